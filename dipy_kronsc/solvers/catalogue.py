"""One record per solver: what it takes, and what it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dipy_kronsc._utils.checks import check_choice, check_count, check_positive
from dipy_kronsc.solvers.kron_admm import admm, dual_admm
from dipy_kronsc.solvers.kron_fista import fista, plain_fista
from dipy_kronsc.solvers.kron_omp import omp
from dipy_kronsc.solvers.record import SparseCodeResult
from dipy_kronsc.solvers.tv import split_bregman


@dataclass(frozen=True)
class Solver:
    """A solver.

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


_ON_THE_GAP = {"lam": None, "tol": 1e-4, "max_iter": 20_000}
_SPLIT = {**_ON_THE_GAP, "penalty": None}
_GREEDY = {"n_atoms": None, "max_residual": None}

SOLVERS = {
    "fista": Solver(
        fista, {"lam": None, "tol": 1e-3, "max_iter": 2000}, takes_sampling=True
    ),
    "fista_plain": Solver(plain_fista, _ON_THE_GAP, takes_sampling=True),
    "admm": Solver(admm, _SPLIT),
    "dadmm": Solver(dual_admm, _SPLIT),
    "omp": Solver(omp, _GREEDY, required=(), greedy=True),
    "omp_pgd": Solver(omp, {**_GREEDY, "tol": 1e-10}, required=(), greedy=True),
    "tv": Solver(
        split_bregman,
        {**_SPLIT, "alpha": None, "mask": None},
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
            takers = [repr(s) for s in SOLVERS if name in SOLVERS[s].defaults]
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
