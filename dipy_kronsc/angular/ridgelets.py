"""Spherical ridgelets, whose ODFs are spherical wavelets."""

from collections.abc import Sequence

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.polynomial.legendre import legval
from numpy.typing import NDArray
from scipy.special import eval_legendre

from dipy_kronsc._utils.checks import check_count, check_positive
from dipy_kronsc._utils.saving import saved_as
from dipy_kronsc.angular.base import AngularDictionary
from dipy_kronsc.core.gradients import weighted_directions
from dipy_kronsc.core.sphere import sh_basis, sh_degrees, spread_directions

_MAX_DEGREE = 200


@saved_as("ridgelets")
class Ridgelets(AngularDictionary):
    """The paper's spherical ridgelets, after one constant atom.

    With ``kappa_j(n) = exp(-rho (n / 2^j) (n / 2^j + 1))``, ``kappa_-1 = 0`` and
    ``w_j = kappa_j - kappa_(j-1)``, the ridgelet of level j about the axis v is
    the sum over even n of ``(2n + 1) / (4 pi) P_n(0) w_j(n) P_n(u . v)``.

    Parameters
    ----------
    gtab : GradientTable
        A table with one shell.
    rho : float, optional
        Smaller values give sharper atoms.
    axes_per_level : sequence of int, optional
        How many evenly spread axes each level has.

    Attributes
    ----------
    axes : ndarray, shape (N, 3)
        The axis of each atom.
    profiles : ndarray, shape (N, n_degrees)
        ``P_n(0) w_j(n)`` of each atom, for n = 0, 1, 2, ...
    """

    _DEFINED_BY = ("axes", "profiles")

    def __init__(
        self,
        gtab: GradientTable,
        *,
        rho: float = 0.5,
        axes_per_level: Sequence[int] = (16, 49, 169),
    ) -> None:
        super().__init__(gtab)
        rho = check_positive("rho", rho)
        counts = [check_count("axes_per_level", n, high=2000) for n in axes_per_level]
        check_count("The number of levels", len(counts), high=5)
        degrees = np.arange(_MAX_DEGREE + 1)
        scaled = degrees / 2.0 ** np.arange(len(counts))[:, None]
        kappa = np.exp(-rho * scaled * (scaled + 1))
        levels = np.diff(kappa, axis=0, prepend=0) * eval_legendre(degrees, 0)
        levels = np.r_[[degrees == 0], levels][:, kappa[-1] > 1e-12]
        levels[:, 1::2] = 0
        self.profiles = np.repeat(levels, [1, *counts], axis=0)
        self.axes = np.concatenate([spread_directions(n) for n in (1, *counts)])

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the ridgelets on the diffusion-weighted rows of `gtab`, (G, N)."""
        weights = (2 * np.arange(self.profiles.shape[1]) + 1) / (4 * np.pi)
        cosines = weighted_directions(gtab) @ self.axes.T
        return legval(cosines, (self.profiles * weights).T, tensor=False)

    def _exact_sh(self, sh_order_max: int) -> NDArray:
        return zonal_sh(self.axes, self.profiles, sh_order_max)


def zonal_sh(axes: NDArray, profiles: NDArray, sh_order_max: int) -> NDArray:
    """Return the SH coefficients of axially symmetric atoms, (n_coeff, N)."""
    padded = np.pad(profiles, [(0, 0), (0, sh_order_max)])
    return (padded[:, sh_degrees(sh_order_max)] * sh_basis(axes, sh_order_max)).T
