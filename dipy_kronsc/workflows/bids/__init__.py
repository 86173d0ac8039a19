"""The BIDS app: it finds scans, names their results, and hands over plain jobs."""
