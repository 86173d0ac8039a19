"""Align a scan with the anatomy."""

from dipy_kronsc.align.anatomy import register_to_anatomy

__all__ = ["register_to_anatomy"]
