"""The field that distorts a run, from opposite runs or from a field map."""
