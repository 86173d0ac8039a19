"""Many subjects: pairing their files, and running their jobs."""
