"""Atoms that were learned from one scan, for its compressed fit."""

import copy
from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.saving import (
    Arrays,
    from_arrays,
    is_savable,
    saved_as,
    to_arrays,
)
from dipy_kronsc.angular.base import AngularDictionary
from dipy_kronsc.angular.harmonics import SphericalHarmonics
from dipy_kronsc.angular.tabulated import Tabulated
from dipy_kronsc.core.gradients import matching_volumes

_SH_ORDER = 8  # a fitted signal has next to nothing above it
_MANY_DIRECTIONS = 30  # from so many on, it has finer detail
_SH_ORDER_OF_MANY_DIRECTIONS = 12
_MIN_NORM = 1e-6  # for an atom that holds only the b0
_MIXING_BITS = 11  # of the mantissa; the zeros after them compress well


@saved_as("learned")
class Learned(AngularDictionary):
    """Atoms that are tabled on the measured volumes, and mixtures everywhere else.

    Attributes
    ----------
    parent : AngularDictionary
        The N atoms that are mixed.
    samples : ndarray, shape (G, K)
        The learned atoms on the table of `parent`.
    mixing : ndarray, shape (N, K)
        Off that table, the learned atoms are the parent's times this.
    """

    _DEFINED_BY = ("samples", "mixing")
    parent: AngularDictionary
    samples: NDArray
    mixing: NDArray

    @classmethod
    def of(
        cls,
        parent: AngularDictionary,
        samples: NDArray,
        mixing: NDArray,
        sh_order_max: int,
    ) -> AngularDictionary:
        """Return the learned atoms in the form that is the smallest to save.

        Their ODFs are kept up to `sh_order_max` at least.
        """
        atoms = cls.__new__(cls)
        atoms.gtab = parent.gtab
        atoms.bval = parent.bval
        atoms.norms = np.linalg.norm(samples.astype(float), axis=0).clip(_MIN_NORM)
        atoms.parent = copy.copy(parent)
        atoms.samples = samples
        atoms.mixing = mixing
        if isinstance(parent, Tabulated) or not is_savable(parent):  # a user's own
            return Tabulated.of(atoms, sh_order_max)

        if isinstance(parent, Learned):
            atoms.parent = copy.copy(parent.parent)
            mixing = parent.mixing @ mixing
        elif not parent.multi_shell:  # harmonics are fewer than its atoms
            has_many = len(samples) >= _MANY_DIRECTIONS
            order = _SH_ORDER_OF_MANY_DIRECTIONS if has_many else _SH_ORDER
            order = max(order, sh_order_max)
            atoms.parent = SphericalHarmonics(parent.gtab, sh_order_max=order)
            mixing = parent.signal_sh(order) @ mixing
        mantissas, exponents = np.frexp(mixing)
        mantissas = np.rint(np.ldexp(mantissas, _MIXING_BITS))
        atoms.mixing = np.ldexp(mantissas, exponents - _MIXING_BITS).astype(np.float32)
        return atoms

    @property
    def multi_shell(self) -> bool:  # type: ignore[override]
        """Whether the atoms depend on the b-value."""
        return self.parent.multi_shell

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, K)."""
        shares = matching_volumes(self.parent.gtab, gtab).T
        atoms = shares @ self.samples.astype(float)
        is_new = ~shares.any(axis=1)
        if is_new.any():
            atoms[is_new] = self.parent.signal_atoms(gtab)[is_new] @ self.mixing
        return atoms

    def signal_sh(self, sh_order_max: int) -> NDArray:
        """Return the SH coefficients of the mixtures at `bval`, (n_coeff, K)."""
        return self.parent.signal_sh(sh_order_max) @ self.mixing

    def odf_sh(self, sh_order_max: int) -> NDArray:
        """Return the SH coefficients of the mixtures' ODFs, (n_coeff, K)."""
        return self.parent.odf_sh(sh_order_max) @ self.mixing

    def _to_arrays(self) -> Arrays:
        parent = to_arrays(self.parent) | {"norms": None, "bval": None}
        return super()._to_arrays() | {"parent": parent}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        atoms = super()._from_arrays(arrays)
        omitted = {"gtab": atoms.gtab, "bval": arrays["bval"], "norms": None}
        atoms.parent = from_arrays(arrays["parent"] | omitted)
        mixtures = atoms.parent.signal_atoms(atoms.gtab) @ atoms.mixing
        if atoms.samples.shape != mixtures.shape:
            raise ValueError("the learned atoms differ in size")
        return atoms
