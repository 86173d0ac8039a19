"""From a scan to its sparse code, in one pass or in two."""
