"""From the raw runs of a head to one scan that is ready to fit."""

from dipy_kronsc.core.scan import Motion
from dipy_kronsc.preprocessing.steps import preprocess

__all__ = ["Motion", "preprocess"]
