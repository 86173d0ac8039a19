"""One subject, from files to files."""
