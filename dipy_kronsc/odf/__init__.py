"""From a sparse code to ODFs and their peaks."""
