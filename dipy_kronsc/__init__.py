"""Joint spatial-angular sparse coding of diffusion MRI, for DIPY."""

from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.io import Scan, read_scan
from dipy_kronsc.model import JointSpatialAngularModel, load_fit
from dipy_kronsc.preprocessing.steps import preprocess
from dipy_kronsc.solvers.api import sparse_code
from dipy_kronsc.solvers.record import ConvergenceWarning, SparseCodeResult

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
