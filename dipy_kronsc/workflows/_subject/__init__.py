"""One subject, from its files to the outputs of a command."""
