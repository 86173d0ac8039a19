"""Joint spatial-angular sparse coding of diffusion MRI, for DIPY."""

from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._reconst.loading import load_fit
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._sparse.api import sparse_code
from dipy_kronsc._sparse.record import ConvergenceWarning, SparseCodeResult

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "JointSpatialAngularFit",
    "JointSpatialAngularModel",
    "SparseCodeResult",
    "load_fit",
    "sparse_code",
]
