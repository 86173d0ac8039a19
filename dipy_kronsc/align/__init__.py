"""Correct head motion and eddy currents, so that a raw scan can be fitted."""

from dipy_kronsc.align._correction import MotionCorrection, correct_motion

__all__ = ["MotionCorrection", "correct_motion"]
