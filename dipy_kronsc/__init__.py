"""Joint spatial-angular sparse coding of diffusion MRI, for DIPY."""

from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._reconst.loading import load_fit
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._sparse.api import sparse_code
from dipy_kronsc._sparse.record import ConvergenceWarning, SparseCodeResult
from dipy_kronsc.align._preprocessing import preprocess
from dipy_kronsc.io import Scan, read_scan

__version__ = "0.5.0"

__all__ = [
    "ConvergenceWarning",
    "JointSpatialAngularFit",
    "JointSpatialAngularModel",
    "Scan",
    "SparseCodeResult",
    "load_fit",
    "preprocess",
    "read_scan",
    "sparse_code",
]
