"""Align a scan's volumes with each other, and the scan with the anatomy."""

from dipy_kronsc.align.anatomy import register_to_anatomy
from dipy_kronsc.preprocessing.correction import MotionCorrection, correct_motion

__all__ = ["MotionCorrection", "correct_motion", "register_to_anatomy"]
