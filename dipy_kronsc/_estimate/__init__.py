"""From a scan to its code. Start reading at `pipeline`."""
