"""Fibre-shaped atoms over all of q-space."""

from collections.abc import Sequence
from itertools import cycle
from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray
from scipy.special import erf

from dipy_kronsc._utils.checks import check_count, check_positive
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.angular.base import AngularDictionary, overrides
from dipy_kronsc.core.gradients import (
    check_weighted,
    find_shells,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.sphere import spread_directions, zonal_sh

# In mm^2/s. The second anisotropy is sharper than tissue, so that mixtures of the
# two span the responses in between.
_ANISOTROPIES = (1.5e-3, 3e-3)
# The decays d of several shells, beside 0.
_RADIAL_DIFFUSIVITY = 0.5e-3
_ISOTROPIC_DIFFUSIVITIES = (0.2e-3, 0.4e-3, 0.7e-3, 1e-3, 1.4e-3, 2e-3, 3e-3)
# Blood in the capillaries decays far faster.
_PSEUDO_DIFFUSIVITIES = (7e-3, 15e-3, 35e-3, 80e-3)
_PERFUSION_BVAL = 150  # above it, the signal of blood is gone
# Each shape gets its own mirror image of the axes, for a finer grid overall.
_MIRRORS = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
_N_QUADRATURE_NODES = 96


@saved_as("fibers")
class FiberAtoms(AngularDictionary):
    """Isotropic decays, and the signals of single fibres less their mean.

    An atom is ``exp(-b d) (exp(-b a (u . v)^2) - mean over u)`` for a fibre along
    v, or ``exp(-b d)`` alone. No grouping into shells is needed, so jittered
    b-values, sparse shells and Cartesian grids all work. One shell cannot tell
    the decays d apart, and gets d = 0 only. A table with b-values below 150 also gets
    the fast decays of perfusion.

    Parameters
    ----------
    gtab : GradientTable
        Any table, with b-values in s/mm^2.
    n_axes : int, optional
        How many evenly spread axes each fibre shape has.
    scales : sequence of float, optional
        The diffusivities are those of living tissue times each of these in turn.
        Of several, the model uses the one that suits the scan.

    Attributes
    ----------
    axes : ndarray, shape (N, 3)
        v of each atom.
    anisotropies, decays : ndarray, shape (N,)
        a and d of each atom, in mm^2/s; a is 0 for the isotropic ones.
    scales : ndarray, shape (N,)
        The scale that each atom belongs to.
    """

    _DEFINED_BY = ("axes", "anisotropies", "decays", "scales")

    def __init__(
        self,
        gtab: GradientTable,
        *,
        n_axes: int = 150,
        scales: Sequence[float] = (1.0,),
    ) -> None:
        check_weighted(gtab)
        self.multi_shell = len(find_shells(weighted_bvals(gtab))) > 1
        super().__init__(gtab)
        n_axes = check_count("n_axes", n_axes, high=2000)
        scales = [check_positive("scales", scale) for scale in scales]
        check_count("The number of scales", len(scales), high=16)

        isotropic = [0.0]
        radial = [0.0]
        if self.multi_shell:
            isotropic += _ISOTROPIC_DIFFUSIVITIES
            radial.append(_RADIAL_DIFFUSIVITY)
            if weighted_bvals(gtab).min() < _PERFUSION_BVAL:
                isotropic += _PSEUDO_DIFFUSIVITIES
        shapes = [(0.0, decay, 1) for decay in isotropic]
        for decay in radial:
            shapes += [(anisotropy, decay, n_axes) for anisotropy in _ANISOTROPIES]
        anisotropies, decays, counts = zip(*shapes, strict=True)

        self.scales = np.repeat(scales, sum(counts))
        self.anisotropies = np.kron(scales, np.repeat(anisotropies, counts))
        self.decays = np.kron(scales, np.repeat(decays, counts))
        axes = [
            spread_directions(count) * mirror
            for count, mirror in zip(counts, cycle(_MIRRORS))
        ]
        self.axes = np.concatenate(axes * len(scales))

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, N)."""
        cosines = weighted_directions(gtab) @ self.axes.T
        return self._evaluate(weighted_bvals(gtab)[:, None], cosines)

    def signal_sh(self, sh_order_max: int) -> NDArray:
        """Return the SH coefficients at `bval`, (n_coeff, N), by Gauss quadrature."""
        if overrides(self, FiberAtoms.signal_atoms):
            return super().signal_sh(sh_order_max)
        cosines, weights = leggauss(_N_QUADRATURE_NODES)
        samples = self._evaluate(self.bval, cosines[:, None])
        profiles = 2 * np.pi * (samples.T * weights) @ legvander(cosines, sh_order_max)
        return zonal_sh(self.axes, profiles, sh_order_max)

    def _evaluate(self, bvals: NDArray | float, cosines: NDArray) -> NDArray:
        """Return the atoms, (n, N), at `bvals` and at the `cosines` to their axes."""
        sharpness = bvals * self.anisotropies
        # Over the sphere, exp(-k cos^2) has the mean sqrt(pi / k) erf(sqrt(k)) / 2.
        root = np.sqrt(np.maximum(sharpness, 1e-30))
        mean = np.sqrt(np.pi) * erf(root) / (2 * root)
        mean = np.where(self.anisotropies > 0, mean, 0)
        return np.exp(-bvals * self.decays) * (np.exp(-sharpness * cosines**2) - mean)

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        one_scale = {"scales": np.ones(len(arrays["decays"]))}  # if the file has none
        dictionary = super()._from_arrays(one_scale | arrays)
        dictionary.multi_shell = bool(dictionary.decays.any())
        return dictionary
