"""Spherical harmonics on the measured directions: as a dictionary, and by degree."""

from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_sh_order
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.angular.base import AngularDictionary, overrides
from dipy_kronsc.core.gradients import (
    TENSOR_AXES,
    count_axes,
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.sphere import sh_basis, sh_degrees

# Of a band's largest singular value. Repeated directions that differ by a slight
# rotation add components below this, which are nothing smooth.
_MIN_SINGULAR_VALUE = 0.1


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

    def signal_sh(self, sh_order_max: int) -> NDArray:
        """Return the atoms' SH coefficients, (n_coeff, N): an identity matrix."""
        if overrides(self, SphericalHarmonics.signal_atoms):
            return super().signal_sh(sh_order_max)
        return np.eye(len(sh_degrees(sh_order_max)), len(sh_degrees(self.sh_order_max)))

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        order = arrays["sh_order_max"].item()
        return super()._from_arrays(arrays | {"sh_order_max": order})


def angular_bands(directions: NDArray | None, count: int) -> list[NDArray]:
    """Split the samples of one shell by how fast they vary over the sphere.

    Parameters
    ----------
    directions : ndarray, shape (count, 3), or None
        Without directions, all but the mean is one band.
    count : int
        The number of samples.

    Returns
    -------
    list of ndarray, shape (count, K) each
        Orthonormal bases of degree 2, of degree 4 and of the rest, as far as the
        samples show them. All are orthogonal to each other and to the mean.
    """
    candidates = []
    if directions is not None:
        harmonics = sh_basis(directions, 4)
        candidates = [harmonics[:, sh_degrees(4) == degree] for degree in (2, 4)]
    candidates.append(np.eye(count))

    spanned = np.full((count, 1), count**-0.5)
    bands = []
    for columns in candidates:
        remainder = columns - spanned @ (spanned.T @ columns)
        vectors, values, _ = np.linalg.svd(remainder, full_matrices=False)
        band = vectors[:, values > _MIN_SINGULAR_VALUE * np.linalg.norm(columns, 2)]
        if band.size:
            bands.append(band)
            spanned = np.c_[spanned, band]
    return bands


def anisotropy_bases(gtab: GradientTable) -> list[NDArray]:
    """Return an orthonormal basis of degree 2, (G, 5), for each shell that shows it."""
    bases = []
    for shell in shell_members(weighted_bvals(gtab)):
        directions = weighted_directions(gtab)[shell]
        if count_axes(directions) >= TENSOR_AXES:
            band = angular_bands(directions, len(directions))[0]
            bases.append(np.eye(len(shell))[:, shell] @ band)
    return bases
