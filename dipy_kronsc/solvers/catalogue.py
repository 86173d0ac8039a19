"""One record per solver: what it takes, and what it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dipy_kronsc._utils.checks import check_choice, check_count, check_positive
from dipy_kronsc.solvers.fast_fista import fista
from dipy_kronsc.solvers.kron_admm import kron_admm, kron_dadmm
from dipy_kronsc.solvers.kron_fista import kron_fista
from dipy_kronsc.solvers.kron_omp import kron_omp
from dipy_kronsc.solvers.record import SparseCodeResult
from dipy_kronsc.solvers.tv import split_bregman


@dataclass(frozen=True)
class Solver:
    """One choice of ``solver=``: its function, its options and what it can fit.

    Attributes
    ----------
    run : callable
        ``run(problem, monitor, **options)``; lam is part of the problem.
    defaults : dict
        The options that mean something to it. None is no default.
    required : tuple of str
        The options that `sparse_code` cannot do without.
    greedy : bool
        It adds atoms one by one, and shrinks none.
    voxel_wise : bool
        It needs the identity as Psi, and the mask to find neighbours.
    takes_sampling : bool
        It can fit weighted or undersampled data.
    """

    run: Callable[..., SparseCodeResult]
    defaults: Mapping[str, Any]
    required: tuple[str, ...] = ("lam",)
    greedy: bool = False
    voxel_wise: bool = False
    takes_sampling: bool = False

    @property
    def lasso(self) -> bool:
        """Whether it minimises the squared error plus the l1 norm, and no more."""
        return not (self.greedy or self.voxel_wise)


_LASSO_OPTIONS = {"lam": None, "tol": 1e-4, "max_iter": 20_000}
_ADMM_OPTIONS = {**_LASSO_OPTIONS, "penalty": None}
_GREEDY_OPTIONS = {"n_atoms": None, "max_residual": None}

SOLVERS = {
    "fista": Solver(
        fista, {"lam": None, "tol": 1e-3, "max_iter": 2000}, takes_sampling=True
    ),
    "fista_plain": Solver(kron_fista, _LASSO_OPTIONS, takes_sampling=True),
    "admm": Solver(kron_admm, _ADMM_OPTIONS),
    "dadmm": Solver(kron_dadmm, _ADMM_OPTIONS),
    "omp": Solver(kron_omp, _GREEDY_OPTIONS, required=(), greedy=True),
    "omp_pgd": Solver(
        kron_omp, {**_GREEDY_OPTIONS, "tol": 1e-10}, required=(), greedy=True
    ),
    "tv": Solver(
        split_bregman,
        {**_ADMM_OPTIONS, "alpha": None, "mask": None},
        required=("lam", "alpha", "mask"),
        voxel_wise=True,
    ),
}


def solver_options(solver: str, **given: Any) -> dict[str, Any]:
    """Check the options that are not None, and add the solver's defaults."""
    defaults = SOLVERS[check_choice("solver", solver, SOLVERS)].defaults
    options = dict(defaults)
    for name, value in given.items():
        if value is None:
            continue
        if name not in defaults:
            takers = [
                repr(other) for other in SOLVERS if name in SOLVERS[other].defaults
            ]
            raise ValueError(
                f"{name} means nothing to solver={solver!r}. Leave it out, or use "
                f"{', '.join(takers)}."
            )
        if name in ("max_iter", "n_atoms"):
            value = check_count(name, value)
        elif name != "mask":
            allow_zero = name in ("alpha", "max_residual")
            value = check_positive(name, value, allow_zero=allow_zero)
        options[name] = value
    return options
