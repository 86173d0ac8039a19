"""What every angular dictionary provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from numpy.typing import DTypeLike, NDArray

from dipy_kronsc._utils.checks import finite_matrix
from dipy_kronsc._utils.saving import Arrays, Savable
from dipy_kronsc.core.gradients import (
    check_weighted,
    describe_shells,
    find_shells,
    on_shell,
    weighted_bvals,
)
from dipy_kronsc.core.sphere import funk_radon_factors, sh_basis, shell_table, spiral

_N_PROJECTION_POINTS = 1500  # over six for each coefficient at `FINE_SH_ORDER`
FINE_SH_ORDER = 20  # at which spherical harmonics stand in for the atoms themselves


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

    def __repr__(self) -> str:
        shells = describe_shells(weighted_bvals(self.gtab))
        return f"<{type(self).__name__}: {len(self.norms)} atoms, on {shells}>"

    @abstractmethod
    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, N)."""

    def odf_atoms(self, sphere: Sphere) -> NDArray:
        """Return each atom's ODF on `sphere`, (n_vertices, N), at the same scale."""
        basis = sh_basis(sphere.vertices, FINE_SH_ORDER)
        return basis @ self._funk_radon_sh(FINE_SH_ORDER)

    def signal_sh(self, sh_order_max: int) -> NDArray:
        """Return the SH coefficients of the atoms at `bval`, (n_coeff, N).

        They are fitted to dense samples, unless a subclass has a closed form.
        """
        directions = spiral(_N_PROJECTION_POINTS)
        samples = self.signal_atoms(shell_table(directions, self.bval))
        return np.linalg.lstsq(sh_basis(directions, sh_order_max), samples)[0]

    def odf_sh(self, sh_order_max: int) -> NDArray:
        """Return the SH coefficients of `odf_atoms`, (n_coeff, N)."""
        if not overrides(self, AngularDictionary.odf_atoms):
            return self._funk_radon_sh(sh_order_max)
        directions = spiral(_N_PROJECTION_POINTS)
        samples = self.odf_atoms(Sphere(xyz=directions))
        return np.linalg.lstsq(sh_basis(directions, sh_order_max), samples)[0]

    def _funk_radon_sh(self, sh_order_max: int) -> NDArray:
        """Return `signal_sh` with each degree n multiplied by ``2 pi P_n(0)``."""
        return funk_radon_factors(sh_order_max)[:, None] * self.signal_sh(sh_order_max)

    @cached_property
    def norms(self) -> NDArray:
        """What each atom is divided by to have unit norm on `gtab`, (N,)."""
        atoms = self.signal_atoms(self.gtab)
        atoms = finite_matrix("The result of signal_atoms", atoms)
        n_weighted = len(weighted_bvals(self.gtab))
        if len(atoms) != n_weighted:
            raise ValueError(
                f"signal_atoms returned {len(atoms)} rows. It must return one for each "
                f"of the {n_weighted} diffusion-weighted volumes, and none for the b0s."
            )
        norms = np.linalg.norm(atoms, axis=0)
        # An atom that the table cannot see must not be blown up from rounding noise.
        return np.where(norms > 1e-8 * norms.max(), norms, np.inf)

    @property
    def matrix(self) -> NDArray:
        """Gamma: the atoms on `gtab` with unit-norm columns, (G, N)."""
        return self.signal_atoms(self.gtab) / self.norms

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> NDArray:
        return np.asarray(self.matrix, dtype=dtype)

    def _covers(self, gtab: GradientTable) -> bool:
        """Return whether the atoms are defined at every b-value of `gtab`."""
        if self.multi_shell:
            return True
        bvals = weighted_bvals(gtab)
        return len(find_shells(bvals)) <= 1 and all(on_shell(bvals, self.bval))

    def _to_arrays(self) -> Arrays:
        names = ("norms", "bval", *self._DEFINED_BY)
        return {name: getattr(self, name) for name in names}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        dictionary = cls.__new__(cls)
        for name in ("gtab", "norms", *cls._DEFINED_BY):
            setattr(dictionary, name, arrays[name])
        dictionary.bval = arrays["bval"].item()
        return dictionary


def overrides(dictionary: AngularDictionary, method: Callable) -> bool:
    """Return whether the class of `dictionary` has replaced a parent's `method`.

    A parent's closed form says nothing about a subclass that has atoms of its own.
    """
    return getattr(type(dictionary), method.__name__) != method


def on_table(dictionary: AngularDictionary, gtab: GradientTable) -> AngularDictionary:
    """Return a dictionary with the same atoms, normalised on `gtab`."""
    if gtab is dictionary.gtab:
        return dictionary
    moved = copy.copy(dictionary)
    vars(moved).pop("norms", None)  # cached for the other table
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


def _odf_bval(bvals: NDArray) -> float:
    """Choose a high shell, for contrast, that still has a good share of the samples."""
    upper_quartile = np.quantile(bvals, 0.75, method="lower")
    return float(np.median(bvals[on_shell(bvals, upper_quartile)]))
