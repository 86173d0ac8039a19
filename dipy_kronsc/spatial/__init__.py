"""Spatial dictionaries: the Psi in ``S = Gamma C Psi^T``."""

from dipy_kronsc.spatial._base import Identity, SpatialDictionary
from dipy_kronsc.spatial._curvelet import Curvelet
from dipy_kronsc.spatial._explicit import Matrix, Separable
from dipy_kronsc.spatial._haar import Haar
from dipy_kronsc.spatial._wavelet import Wavelet

__all__ = [
    "Curvelet",
    "Haar",
    "Identity",
    "Matrix",
    "Separable",
    "SpatialDictionary",
    "Wavelet",
]
