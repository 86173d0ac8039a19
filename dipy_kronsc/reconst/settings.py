"""The model's options, as one frozen and checked record."""

from dataclasses import dataclass, field, fields
from typing import Any, cast

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import (
    check_choice,
    check_count,
    check_positive,
    check_sh_order,
    check_threads,
    real_array,
)
from dipy_kronsc.angular import (
    AngularDictionary,
    FiberAtoms,
    Ridgelets,
    SphericalHarmonics,
)
from dipy_kronsc.angular.base import on_table
from dipy_kronsc.core.axes import AS_STORED, VoxelOrder
from dipy_kronsc.core.gradients import changed_table, find_shells, weighted_bvals
from dipy_kronsc.solvers.catalogue import SOLVERS, Solver, solver_options
from dipy_kronsc.spatial import Curvelet, Identity, SpatialDictionary
from dipy_kronsc.spatial.choice import check_spatial, is_movable

_ANGULAR = {"ridgelets": Ridgelets, "fibers": FiberAtoms, "sh": SphericalHarmonics}
_MOST_SHIFTS = 64
# From living tissue and an infant's to fixed, cold tissue.
_DIFFUSIVITY_SCALES = (1, 2, 1 / 2, 1 / 4, 1 / 8, 1 / 16)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The options of `JointSpatialAngularModel`, which documents them.

    A field with ``compare=False`` changes no result, and is never saved.
    """

    spatial: str | SpatialDictionary
    angular: str | AngularDictionary
    lam: float | None
    atoms_per_voxel: float | None
    sigma: float | NDArray | None
    solver: str
    refit: bool
    shifts: int
    second_pass: bool | None
    remove_rician_floor: bool | None
    repair_outliers: bool | None
    alpha: float | None
    sh_order_max: int
    tol: float | None
    max_iter: int | None
    num_threads: int | None = field(compare=False)
    verbose: bool = field(compare=False)

    def __post_init__(self) -> None:
        # This is how a frozen record gives its fields their checked form.
        assign = super().__setattr__
        assign("shifts", check_count("shifts", self.shifts, high=_MOST_SHIFTS))
        assign("spatial", check_spatial(self.spatial, self.shifts))
        assign("sigma", _check_sigma(self.sigma))
        assign("sh_order_max", check_sh_order(self.sh_order_max))
        assign("refit", bool(self.refit))
        assign("verbose", bool(self.verbose))
        for name in ("remove_rician_floor", "repair_outliers"):
            if getattr(self, name) is not None:  # None leaves the choice to the fit
                assign(name, bool(getattr(self, name)))
        _check_angular(self.angular)
        check_threads(self.num_threads)
        self.solver_options()
        if self.atoms_per_voxel is not None:
            check_positive("atoms_per_voxel", self.atoms_per_voxel)
        self._check_combination()
        if self.repair_outliers:
            self.require_sampling("repair_outliers=True")

    def _check_combination(self) -> None:
        """Raise if options that exclude each other are given, or one lacks another."""
        voxel_wise = isinstance(self.spatial, Identity) or self.spatial == "identity"
        if self.algorithm.voxel_wise and (self.alpha is None or not voxel_wise):
            raise ValueError(
                f"solver={self.solver!r} needs alpha, and spatial='identity'."
            )
        if self.lam is not None and self.atoms_per_voxel is not None:
            raise ValueError("Give lam or atoms_per_voxel, not both.")
        if self.second_pass and not self._allows_second_pass:
            raise ValueError(
                "second_pass=True chooses its own atoms and refits them: it needs a "
                "lasso solver and refit=True."
            )

    @property
    def algorithm(self) -> Solver:
        """The function that `solver` names, and what it can do."""
        return SOLVERS[self.solver]

    @property
    def _allows_second_pass(self) -> bool:
        return self.refit and self.algorithm.lasso

    @property
    def two_passes(self) -> bool:
        """Whether the second pass runs, by choice or by default."""
        if self.second_pass is not None:
            return bool(self.second_pass)
        is_curvelet = isinstance(self.spatial, Curvelet) or self.spatial == "curvelet"
        return (
            self.lam is None
            and self.atoms_per_voxel is None
            and (is_curvelet or is_movable(self.spatial))
            and self._allows_second_pass
        )

    @property
    def repairs_outliers(self) -> bool:
        """Whether slices that lost signal are left out, by choice or by default."""
        if self.repair_outliers is not None:
            return self.repair_outliers
        return self.two_passes and self.algorithm.takes_sampling

    @property
    def n_passes(self) -> int:
        """How often each shift is coded: removing the floor takes a pilot too."""
        return 2 if self.two_passes or self.remove_rician_floor else 1

    def require_sampling(self, cause: str) -> None:
        """Raise unless the solver can fit the partial data that `cause` brings."""
        if not self.algorithm.takes_sampling:
            raise ValueError(
                f"solver={self.solver!r} cannot take weights or missing samples, so it "
                f"cannot be used with {cause}. Use solver='fista'."
            )

    def require_no_floor(self, data: str) -> None:
        """Raise if a Rician floor is to be removed from `data`, which has none."""
        if self.remove_rician_floor:
            raise ValueError(
                f"{data} is fitted by its real part, whose noise has no Rician floor. "
                "Leave out remove_rician_floor, or give magnitude images."
            )

    def solver_options(self) -> dict[str, Any]:
        """Return the solver's own options, with its defaults."""
        return solver_options(
            self.solver,
            lam=self.lam,
            tol=self.tol,
            max_iter=self.max_iter,
            alpha=self.alpha,
        )


OPTION_NAMES = tuple(option.name for option in fields(Settings))


def plain_options(settings: Settings) -> dict[str, Any]:
    """Return the options that decide a fit, for JSON; None stands for an object."""
    options = {}
    for option in fields(settings):
        value = getattr(settings, option.name)
        if isinstance(value, np.generic):
            value = value.item()
        if option.compare:
            options[option.name] = (
                value if isinstance(value, str | int | float) else None
            )
    return options | {"second_pass": settings.two_passes}


def build_angular(settings: Settings, gtab: GradientTable) -> AngularDictionary:
    """Return Gamma for `gtab`, or raise if the settings cannot work on that table."""
    bvals = weighted_bvals(gtab)
    most_atoms = settings.shifts * len(bvals)
    if settings.atoms_per_voxel is not None and settings.atoms_per_voxel > most_atoms:
        raise ValueError(
            f"atoms_per_voxel={settings.atoms_per_voxel} cannot be reached: no fit has "
            f"more than one atom per sample and shift, which is {most_atoms}."
        )
    angular = settings.angular
    if isinstance(angular, AngularDictionary):
        return on_table(angular, gtab)
    if angular == "auto":
        angular = "ridgelets" if len(find_shells(bvals)) == 1 else "fibers"
    if angular == "fibers" and settings.two_passes:
        return FiberAtoms(gtab, scales=_DIFFUSIVITY_SCALES)
    return _ANGULAR[angular](gtab)


def angular_in_order(
    angular: AngularDictionary, settings: Settings, order: VoxelOrder
) -> tuple[AngularDictionary, AngularDictionary]:
    """Return Gamma for a grid whose axes are put in `order`.

    Ridgelets and fibre atoms lie along fixed axes, without mirror symmetry. So they are
    laid out in the coded axes, and the result does not depend on the stored ones.
    Harmonics and a user's own atoms stay as they are.

    Returns
    -------
    coded, stored : AngularDictionary
        The same matrix, with its directions in the coded axes and in the stored ones.
    """
    if order == AS_STORED or settings.angular not in ("auto", "ridgelets", "fibers"):
        return angular, angular
    gtab = angular.gtab
    coded_table = changed_table(gtab, bvecs=gtab.bvecs @ order.matrix.T)
    stored = cast(Ridgelets | FiberAtoms, build_angular(settings, gtab))
    stored.axes = stored.axes @ order.matrix
    return build_angular(settings, coded_table), stored


def _check_angular(angular: object) -> None:
    if isinstance(angular, str):
        check_choice("angular", angular, ("auto", *_ANGULAR))
    elif not isinstance(angular, AngularDictionary):
        raise TypeError(
            "angular must be a name or an AngularDictionary, which also gives ODFs, "
            f"not {type(angular).__name__}. For a bare matrix, use sparse_code."
        )


def _check_sigma(sigma: ArrayLike | None) -> float | NDArray | None:
    """Return a positive number, or our own copy of a map, or None."""
    if sigma is None:
        return None
    if np.ndim(sigma) == 0:
        return check_positive("sigma", np.asarray(sigma).item())
    return real_array("sigma", sigma).astype(np.float64)
