"""The one pipeline from a scan to a coded volume, and its two ways in."""
