"""What every angular dictionary provides."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite_matrix
from dipy_kronsc._utils.saving import Arrays, Savable
from dipy_kronsc.core.gradients import (
    check_weighted,
    describe_shells,
    find_shells,
    on_shell,
    weighted_bvals,
)
from dipy_kronsc.core.sphere import (
    funk_radon_factors,
    sh_basis,
    shell_table,
    spiral,
)

_PROJECTION_POINTS = 1500
_SAMPLED_ODF_ORDER = 20


class AngularDictionary(Savable, ABC):
    """Atoms over q-space, each with its ODF, tied to a gradient table.

    To bring your own, write `signal_atoms` at any scale. The ODF atoms are then
    its Funk-Radon transform, unless you also write `odf_atoms`.
    ``numpy.asarray(dictionary)`` gives `matrix`.

    Parameters
    ----------
    gtab : GradientTable
        The measurements.

    Attributes
    ----------
    multi_shell : bool
        Whether the atoms depend on the b-value. If not, tables with several
        shells are refused.
    bval : float
        The b-value of the shell on which ODFs are defined.
    """

    multi_shell: bool = False
    _DEFINED_BY: tuple[str, ...] = ()  # the attributes that a saved fit keeps

    def __init__(self, gtab: GradientTable) -> None:
        check_weighted(gtab)
        self.gtab = gtab
        self.bval = _odf_bval(weighted_bvals(gtab))
        check_covers(self, gtab)

    @abstractmethod
    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, N)."""

    def odf_atoms(self, sphere: Sphere) -> NDArray:
        """Return each atom's ODF on `sphere`, (n_vertices, N), at the same scale."""
        order = _SAMPLED_ODF_ORDER
        return sh_basis(sphere.vertices, order) @ _funk_radon_sh(self, order)

    @cached_property
    def norms(self) -> NDArray:
        """What each atom is divided by to have unit norm on `gtab`, (N,)."""
        atoms = self.signal_atoms(self.gtab)
        atoms = finite_matrix("The result of signal_atoms", atoms)
        if len(atoms) != (expected := len(weighted_bvals(self.gtab))):
            raise ValueError(
                f"signal_atoms returned {len(atoms)} rows. It must return one for each "
                f"of the {expected} diffusion-weighted volumes, and none for the b0s."
            )
        norms = np.linalg.norm(atoms, axis=0)
        # An atom that the table cannot see must not be blown up from rounding noise.
        return np.where(norms > 1e-8 * norms.max(), norms, np.inf)

    @property
    def matrix(self) -> NDArray:
        """Gamma: the atoms on `gtab` with unit-norm columns, (G, N)."""
        return self.signal_atoms(self.gtab) / self.norms

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self.matrix, dtype=dtype)

    def _exact_sh(self, sh_order_max: int) -> NDArray | None:
        """Return `signal_sh` in closed form, for this very class's `signal_atoms`."""
        return None

    def _odf_sh(self, sh_order_max: int) -> NDArray:
        if type(self).odf_atoms is AngularDictionary.odf_atoms:
            return _funk_radon_sh(self, sh_order_max)
        directions = spiral(_PROJECTION_POINTS)
        odfs = self.odf_atoms(Sphere(xyz=directions))
        return _project(directions, odfs, sh_order_max)

    def _covers(self, gtab: GradientTable) -> bool:
        bvals = weighted_bvals(gtab)
        one_shell = len(find_shells(bvals)) <= 1 and on_shell(bvals, self.bval).all()
        return bool(self.multi_shell or one_shell)

    def _to_arrays(self) -> Arrays:
        names = ("norms", "bval", *self._DEFINED_BY)
        return {name: getattr(self, name) for name in names}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        dictionary = cls.__new__(cls)
        names = ("gtab", "norms", *cls._DEFINED_BY)
        vars(dictionary).update({name: arrays[name] for name in names})
        dictionary.bval = arrays["bval"].item()
        return dictionary


def signal_sh(dictionary: AngularDictionary, sh_order_max: int) -> NDArray:
    """Return the SH coefficients of the atoms at `bval`, (n_coeff, N)."""
    # A closed form says nothing about the atoms of a subclass that has its own.
    author = next(c for c in type(dictionary).__mro__ if "signal_atoms" in vars(c))
    if "_exact_sh" in vars(author):
        exact = dictionary._exact_sh(sh_order_max)
        if exact is not None:
            return exact
    directions = spiral(_PROJECTION_POINTS)
    samples = dictionary.signal_atoms(shell_table(directions, dictionary.bval))
    return _project(directions, samples, sh_order_max)


def odf_sh(dictionary: AngularDictionary, sh_order_max: int) -> NDArray:
    """Return the SH coefficients of the ODF atoms, (n_coeff, N)."""
    return dictionary._odf_sh(sh_order_max)


def on_table(dictionary: AngularDictionary, gtab: GradientTable) -> AngularDictionary:
    """Return the same atoms, normalised on another table."""
    if gtab is dictionary.gtab:
        return dictionary
    moved = copy.copy(dictionary)
    vars(moved).pop("norms", None)
    AngularDictionary.__init__(moved, gtab)
    return moved


def check_covers(dictionary: AngularDictionary, gtab: GradientTable) -> None:
    """Raise if `gtab` has b-values about which the atoms say nothing."""
    if not dictionary._covers(gtab):
        raise ValueError(
            f"{type(dictionary).__name__} here describes one shell, "
            f"b={dictionary.bval:.0f}, but the table has "
            f"{describe_shells(weighted_bvals(gtab))}. Fit several shells with "
            "angular='auto', or keep one shell (read_scan(shells=...), or --shells)."
        )


def _funk_radon_sh(dictionary: AngularDictionary, sh_order_max: int) -> NDArray:
    factors = funk_radon_factors(sh_order_max)
    return factors[:, None] * signal_sh(dictionary, sh_order_max)


def _odf_bval(bvals: NDArray) -> float:
    """Choose a high shell, for contrast, that still has a good share of the samples."""
    upper = np.quantile(bvals, 0.75, method="lower")
    return float(np.median(bvals[on_shell(bvals, upper)]))


def _project(directions: NDArray, samples: NDArray, sh_order_max: int) -> NDArray:
    return np.linalg.lstsq(sh_basis(directions, sh_order_max), samples, rcond=None)[0]
