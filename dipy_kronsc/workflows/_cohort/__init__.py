"""Many subjects: which files belong together, and where the work runs."""
