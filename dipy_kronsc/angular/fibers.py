"""Fibre-shaped atoms over all of q-space."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray
from scipy.special import erf

from dipy_kronsc._utils.checks import check_count, check_positive
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.angular.base import AngularDictionary
from dipy_kronsc.angular.ridgelets import zonal_sh
from dipy_kronsc.core.gradients import (
    check_weighted,
    find_shells,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.sphere import spread_directions

# In mm^2/s. The second anisotropy is sharper than tissue, so that mixtures of the
# two span the responses in between.
_ANISOTROPIES = (1.5e-3, 3e-3)
_RADIAL_DIFFUSIVITIES = (0.0, 0.5e-3)
_ISOTROPIC_DIFFUSIVITIES = (0.0, 0.2e-3, 0.4e-3, 0.7e-3, 1e-3, 1.4e-3, 2e-3, 3e-3)
# Blood in the capillaries decays far faster, and is gone above this b-value.
_PSEUDO_DIFFUSIVITIES, _PERFUSION_SHOWS = (7e-3, 15e-3, 35e-3, 80e-3), 150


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
        n_decays = None if self.multi_shell else 1
        shapes = [(0.0, decay, 1) for decay in _ISOTROPIC_DIFFUSIVITIES[:n_decays]]
        if self.multi_shell and weighted_bvals(gtab).min() < _PERFUSION_SHOWS:
            shapes += [(0.0, decay, 1) for decay in _PSEUDO_DIFFUSIVITIES]
        for decay in _RADIAL_DIFFUSIVITIES[:n_decays]:
            shapes += [(anisotropy, decay, n_axes) for anisotropy in _ANISOTROPIES]
        anisotropies, decays, counts = zip(*shapes, strict=True)
        factors = [check_positive("scales", scale) for scale in scales]
        check_count("The number of scales", len(factors), high=16)
        self.scales = np.repeat(factors, sum(counts))
        self.anisotropies = np.kron(factors, np.repeat(anisotropies, counts))
        self.decays = np.kron(factors, np.repeat(decays, counts))
        # Each shape gets its own mirror image of the axes, for a finer grid overall.
        mirrors = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
        axes = [spread_directions(n) * mirrors[i % 4] for i, n in enumerate(counts)]
        self.axes = np.concatenate(axes * len(factors))

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, N)."""
        cosines = weighted_directions(gtab) @ self.axes.T
        return self._evaluate(weighted_bvals(gtab)[:, None], cosines)

    def _evaluate(self, bvals: NDArray | float, cosines: NDArray) -> NDArray:
        sharpness = bvals * self.anisotropies
        root = np.sqrt(np.maximum(sharpness, 1e-30))
        mean = (self.anisotropies > 0) * np.sqrt(np.pi) * erf(root) / (2 * root)
        return np.exp(-bvals * self.decays) * (np.exp(-sharpness * cosines**2) - mean)

    def _exact_sh(self, sh_order_max: int) -> NDArray:
        cosines, weights = leggauss(96)
        samples = self._evaluate(self.bval, cosines[:, None])
        profiles = 2 * np.pi * (samples.T * weights) @ legvander(cosines, sh_order_max)
        return zonal_sh(self.axes, profiles, sh_order_max)

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        one_scale = {"scales": np.ones(len(arrays["decays"]))}  # if the file has none
        dictionary = super()._from_arrays(one_scale | arrays)
        dictionary.multi_shell = bool(dictionary.decays.any())
        return dictionary
