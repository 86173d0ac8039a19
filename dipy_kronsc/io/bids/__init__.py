"""The files that belong to an image in BIDS."""
