"""Angular dictionaries: the Gamma in ``S = Gamma C Psi^T``."""

from dipy_kronsc.angular._base import AngularDictionary
from dipy_kronsc.angular._fibers import FiberAtoms
from dipy_kronsc.angular._harmonics import SphericalHarmonics
from dipy_kronsc.angular._ridgelets import Ridgelets

__all__ = ["AngularDictionary", "FiberAtoms", "Ridgelets", "SphericalHarmonics"]
