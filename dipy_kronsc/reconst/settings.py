"""The model's options, as one frozen and checked record."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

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
from dipy_kronsc.core.gradients import find_shells, weighted_bvals
from dipy_kronsc.solvers.catalogue import SOLVERS, Solver, solver_options
from dipy_kronsc.spatial import Curvelet, Identity
from dipy_kronsc.spatial.choice import check_spatial, is_movable

_ANGULAR = {"ridgelets": Ridgelets, "fibers": FiberAtoms, "sh": SphericalHarmonics}
_MOST_SHIFTS = 64
_SWITCHES = "remove_rician_floor", "repair_outliers"  # None leaves them to the fit
# From living tissue and an infant's to fixed, cold tissue.
_DIFFUSIVITY_SCALES = (1, 2, 1 / 2, 1 / 4, 1 / 8, 1 / 16)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The options of `JointSpatialAngularModel`, which documents them.

    A field with ``compare=False`` changes no result, and is never saved.
    """

    spatial: Any
    angular: str | AngularDictionary
    lam: float | None
    atoms_per_voxel: float | None
    sigma: Any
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
        shifts = check_count("shifts", self.shifts, high=_MOST_SHIFTS)
        switches = {name: getattr(self, name) for name in _SWITCHES}
        vars(self).update(
            {name: bool(on) for name, on in switches.items() if on is not None},
            refit=bool(self.refit),
            verbose=bool(self.verbose),
            shifts=shifts,
            spatial=check_spatial(self.spatial, shifts),
            sigma=_check_sigma(self.sigma),
            sh_order_max=check_sh_order(self.sh_order_max),
        )
        _check_angular(self.angular)
        check_threads(self.num_threads)
        self.solver_options()
        if self.atoms_per_voxel is not None:
            check_positive("atoms_per_voxel", self.atoms_per_voxel)
        self._check_combination()
        if self.repair_outliers:
            self.require_sampling("repair_outliers=True")

    def _check_combination(self) -> None:
        """Say which options exclude or need each other."""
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
        """The record of `solver`."""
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
        is_free = self.lam is None and self.atoms_per_voxel is None
        wanted = is_free and (is_curvelet or is_movable(self.spatial))
        return wanted and self._allows_second_pass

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
        names = "lam", "tol", "max_iter", "alpha"
        return solver_options(self.solver, **{n: getattr(self, n) for n in names})


OPTION_NAMES = tuple(option.name for option in fields(Settings))


def plain_options(settings: Settings) -> dict[str, Any]:
    """Return the options that decide a fit, for JSON; None stands for an object."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, str | int | float) else None

    names = [f.name for f in fields(settings) if f.compare]
    options = {name: plain(getattr(settings, name)) for name in names}
    return options | {"second_pass": settings.two_passes}


def build_angular(settings: Settings, gtab: GradientTable) -> AngularDictionary:
    """Return Gamma for `gtab`, or raise if the settings cannot work on that table."""
    bvals, angular = weighted_bvals(gtab), settings.angular
    if (settings.atoms_per_voxel or 0) > (most := settings.shifts * len(bvals)):
        raise ValueError(
            f"atoms_per_voxel={settings.atoms_per_voxel} cannot be reached: no fit has "
            f"more than one atom per sample and shift, which is {most}."
        )
    if isinstance(angular, AngularDictionary):
        return on_table(angular, gtab)
    if angular == "auto":
        angular = "ridgelets" if len(find_shells(bvals)) == 1 else "fibers"
    if angular == "fibers" and settings.two_passes:
        return FiberAtoms(gtab, scales=_DIFFUSIVITY_SCALES)
    return _ANGULAR[angular](gtab)


def _check_angular(angular: Any) -> None:
    if isinstance(angular, str):
        check_choice("angular", angular, ("auto", *_ANGULAR))
    elif not isinstance(angular, AngularDictionary):
        raise TypeError(
            "angular must be a name or an AngularDictionary, which also gives ODFs, "
            f"not {type(angular).__name__}. For a bare matrix, use sparse_code."
        )


def _check_sigma(sigma: Any) -> Any:
    if sigma is None:
        return None
    if np.ndim(sigma) == 0:
        return check_positive("sigma", np.asarray(sigma).item())
    return real_array("sigma", sigma).astype(np.float64)
