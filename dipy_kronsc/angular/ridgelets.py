"""Spherical ridgelets: the paper's angular dictionary, "SR".

Their ODFs are the spherical wavelets of `dipy_kronsc.odf.spherical_wavelet`.
"""

from collections.abc import Sequence

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import HemiSphere, Sphere
from numpy.polynomial.legendre import legval
from numpy.typing import NDArray
from scipy.special import eval_legendre

from dipy_kronsc._utils.checks import check_count, check_positive
from dipy_kronsc._utils.saving import saved_as
from dipy_kronsc.angular.base import AngularDictionary, overrides
from dipy_kronsc.core.gradients import weighted_directions
from dipy_kronsc.core.sphere import spread_directions, zonal_sh

_AXES_PER_LEVEL = (16, 49, 169)
_MOST_AXES = 2000  # of one level; their Gram matrix must stay small
_MAX_DEGREE = 200
_NEGLIGIBLE_KAPPA = 1e-12  # the series ends where even the finest level is below this


@saved_as("ridgelets")
class Ridgelets(AngularDictionary):
    """The paper's spherical ridgelets, after one constant atom.

    With the Legendre polynomials P_n, the ridgelet of level j about the axis v is::

        gamma(u)   = sum over even n of (2n + 1) / (4 pi) P_n(0) w_j(n) P_n(u . v)
        w_j(n)     = kappa_j(n) - kappa_(j-1)(n),    with kappa_-1 = 0
        kappa_j(n) = exp(-rho (n / 2^j) (n / 2^j + 1))

    It is a ridge along the great circle about v, like the signal of a fibre along v.

    Parameters
    ----------
    gtab : GradientTable
        A table with one shell.
    rho : float, optional
        Smaller values give sharper atoms.
    axes_per_level : sequence of int, optional
        How many evenly spread axes each level has; by default 16, 49 and 169.
    spheres : sequence of Sphere or HemiSphere, optional
        In place of that, the axes of each level, from the coarsest to the finest.
        Opposite vertices are one axis.

    Attributes
    ----------
    axes : ndarray, shape (N, 3)
        The axis v of each atom.
    profiles : ndarray, shape (N, n_degrees)
        ``P_n(0) w_j(n)`` of each atom, for n = 0, 1, 2, ...
    """

    _DEFINED_BY = ("axes", "profiles")

    def __init__(
        self,
        gtab: GradientTable,
        *,
        rho: float = 0.5,
        axes_per_level: Sequence[int] | None = None,
        spheres: Sequence[Sphere] | None = None,
    ) -> None:
        super().__init__(gtab)
        rho = check_positive("rho", rho)
        levels = _axes_of_levels(axes_per_level, spheres)
        check_count("The number of levels", len(levels), high=5)

        n = np.arange(_MAX_DEGREE + 1)
        j = np.arange(len(levels))[:, None]
        scaled = n / 2.0**j
        kappa = np.exp(-rho * scaled * (scaled + 1))
        w = np.diff(kappa, axis=0, prepend=0)

        constant = n == 0
        profiles = np.vstack([constant, w * eval_legendre(n, 0)])
        profiles[:, 1::2] = 0  # P_n(0) of an odd n is zero only up to rounding
        profiles = profiles[:, kappa[-1] > _NEGLIGIBLE_KAPPA]
        levels = [spread_directions(1), *levels]
        self.profiles = np.repeat(profiles, [len(axes) for axes in levels], axis=0)
        self.axes = np.concatenate(levels)

    @property
    def spheres(self) -> list[HemiSphere]:
        """The axes of each level, as the argument `spheres` takes them."""
        starts = 1 + np.flatnonzero(np.diff(self.profiles, axis=0).any(axis=1))
        _, *levels = np.split(self.axes, starts)
        return [HemiSphere(xyz=axes) for axes in levels]

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the ridgelets on the diffusion-weighted rows of `gtab`, (G, N)."""
        n = np.arange(self.profiles.shape[1])
        series = self.profiles * ((2 * n + 1) / (4 * np.pi))
        cosines = weighted_directions(gtab) @ self.axes.T
        return legval(cosines, series.T, tensor=False)

    def signal_sh(self, sh_order_max: int) -> NDArray:
        """Return the SH coefficients ``P_n(0) w_j(n) Y_nm(v)``, (n_coeff, N)."""
        if overrides(self, Ridgelets.signal_atoms):
            return super().signal_sh(sh_order_max)
        return zonal_sh(self.axes, self.profiles, sh_order_max)


def _axes_of_levels(
    axes_per_level: Sequence[int] | None, spheres: Sequence[Sphere] | None
) -> list[NDArray]:
    """Return the axes, (n, 3), of each level."""
    if spheres is None:
        counts = _AXES_PER_LEVEL if axes_per_level is None else axes_per_level
        return [
            spread_directions(check_count("axes_per_level", count, high=_MOST_AXES))
            for count in counts
        ]
    if axes_per_level is not None:
        raise ValueError("Give axes_per_level or spheres, not both.")
    if isinstance(spheres, Sphere) or not all(isinstance(s, Sphere) for s in spheres):
        raise TypeError("spheres must be a list with one DIPY Sphere for each level.")
    levels = [HemiSphere.from_sphere(sphere).vertices for sphere in spheres]
    for axes in levels:
        check_count("The number of a sphere's axes", len(axes), high=_MOST_AXES)
    return levels
