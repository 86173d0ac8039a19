"""The commands `dipy_fit_kronsc` and `dipy_denoise_kronsc`, as DIPY workflows."""

from dipy_kronsc.workflows._flows import DenoiseKronscFlow, ReconstKronscFlow

__all__ = ["DenoiseKronscFlow", "ReconstKronscFlow"]
