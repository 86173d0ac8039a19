"""Spatial dictionaries: the Psi in ``S = Gamma C Psi^T``."""

from dipy_kronsc.spatial.base import Identity, SpatialDictionary
from dipy_kronsc.spatial.curvelet import Curvelet
from dipy_kronsc.spatial.explicit import Matrix, Separable
from dipy_kronsc.spatial.haar import Haar
from dipy_kronsc.spatial.wavelet import Wavelet

__all__ = [
    "Curvelet",
    "Haar",
    "Identity",
    "Matrix",
    "Separable",
    "SpatialDictionary",
    "Wavelet",
]
