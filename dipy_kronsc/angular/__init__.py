"""Angular dictionaries: the Gamma in ``S = Gamma C Psi^T``."""

from dipy_kronsc.angular.base import AngularDictionary
from dipy_kronsc.angular.fibers import FiberAtoms
from dipy_kronsc.angular.harmonics import SphericalHarmonics
from dipy_kronsc.angular.ridgelets import Ridgelets

__all__ = ["AngularDictionary", "FiberAtoms", "Ridgelets", "SphericalHarmonics"]
