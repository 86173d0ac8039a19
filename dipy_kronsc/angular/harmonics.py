"""Spherical harmonics as a dictionary."""

from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_sh_order
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.angular.base import AngularDictionary
from dipy_kronsc.core.gradients import weighted_directions
from dipy_kronsc.core.sphere import sh_basis, sh_degrees


@saved_as("sh")
class SphericalHarmonics(AngularDictionary):
    """Even spherical harmonics: the baseline in which signals are not sparse.

    Parameters
    ----------
    gtab : GradientTable
        A table with one shell.
    sh_order_max : int, optional
        The highest degree.
    """

    _DEFINED_BY = ("sh_order_max",)

    def __init__(self, gtab: GradientTable, *, sh_order_max: int = 8) -> None:
        super().__init__(gtab)
        self.sh_order_max = check_sh_order(sh_order_max)

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the harmonics on the diffusion-weighted rows of `gtab`, (G, N)."""
        return sh_basis(weighted_directions(gtab), self.sh_order_max)

    def _exact_sh(self, sh_order_max: int) -> NDArray:
        return np.eye(len(sh_degrees(sh_order_max)), len(sh_degrees(self.sh_order_max)))

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        order = arrays["sh_order_max"].item()
        return super()._from_arrays(arrays | {"sh_order_max": order})
