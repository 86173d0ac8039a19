"""Atoms that were learned from one scan."""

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
from dipy_kronsc.angular.base import AngularDictionary, signal_sh
from dipy_kronsc.angular.harmonics import SphericalHarmonics
from dipy_kronsc.angular.tabulated import Tabulated
from dipy_kronsc.core.gradients import matching_volumes

# A fitted signal has next to nothing above the first order, unless it has at least so
# many directions, and then not above the second.
_ORDERS, _MANY_DIRECTIONS = (8, 12), 30
_LEAST_NORM = 1e-6  # for an atom that holds only the b0
_MIXING_BITS = 11


@saved_as("learned")
class Learned(AngularDictionary):
    """Atoms that are `samples`, (G, K), on the measured volumes of their `parent`.

    Everywhere else they are its atoms times `mixing`, (N, K).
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
        """Return those atoms in the form that is the smallest to save."""
        atoms = cls.__new__(cls)
        order = max(sh_order_max, _ORDERS[len(samples) >= _MANY_DIRECTIONS])
        norms = np.linalg.norm(samples.astype(float), axis=0).clip(_LEAST_NORM)
        vars(atoms).update(gtab=parent.gtab, bval=parent.bval, norms=norms)
        atoms.parent, atoms.samples, atoms.mixing = copy.copy(parent), samples, mixing
        if isinstance(parent, Tabulated) or not is_savable(parent):  # a user's own
            return Tabulated.of(atoms, sh_order_max)
        if isinstance(parent, Learned):
            atoms.parent, mixing = copy.copy(parent.parent), parent.mixing @ mixing
        elif not parent.multi_shell:
            atoms.parent = SphericalHarmonics(parent.gtab, sh_order_max=order)
            mixing = signal_sh(parent, order) @ mixing
        digits, exponents = np.frexp(mixing)
        digits = np.rint(np.ldexp(digits, _MIXING_BITS))
        atoms.mixing = np.ldexp(digits, exponents - _MIXING_BITS).astype(np.float32)
        return atoms

    @property
    def multi_shell(self) -> bool:  # type: ignore[override]
        """Whether the atoms depend on the b-value."""
        return self.parent.multi_shell

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, K)."""
        shares = matching_volumes(self.parent.gtab, gtab).T
        atoms = shares @ self.samples.astype(float)
        if (is_new := ~shares.any(axis=1)).any():
            atoms[is_new] = self.parent.signal_atoms(gtab)[is_new] @ self.mixing
        return atoms

    def _exact_sh(self, sh_order_max: int) -> NDArray:
        return signal_sh(self.parent, sh_order_max) @ self.mixing

    def _odf_sh(self, sh_order_max: int) -> NDArray:
        return self.parent._odf_sh(sh_order_max) @ self.mixing

    def _to_arrays(self) -> Arrays:
        parent = to_arrays(self.parent) | {"norms": None, "bval": None}
        return super()._to_arrays() | {"parent": parent}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        atoms = super()._from_arrays(arrays)
        shared = {name: arrays[name] for name in ("gtab", "bval")}
        atoms.parent = from_arrays(arrays["parent"] | shared | {"norms": None})
        between = atoms.parent.signal_atoms(atoms.gtab) @ atoms.mixing
        if atoms.samples.shape != between.shape:
            raise ValueError("the learned atoms differ in size")
        return atoms
