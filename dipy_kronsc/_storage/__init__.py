"""The saved fit, as docs/file-formats.md describes it."""

from dipy_kronsc._storage.fit_file import load_fit, save_fit

__all__ = ["load_fit", "save_fit"]
