"""One calling convention for all solvers."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dipy_kronsc._utils.checks import (
    boolean_mask,
    check_count,
    check_threads,
    finite_matrix,
)
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.solvers.catalogue import SOLVERS, solver_options
from dipy_kronsc.solvers.lasso.active_set import INDEX_MASK
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.problem import Problem
from dipy_kronsc.solvers.record import (
    Callback,
    ConvergenceWarning,
    Monitor,
    SparseCodeResult,
)
from dipy_kronsc.spatial import Identity, SpatialDictionary
from dipy_kronsc.spatial.explicit import as_spatial


def sparse_code(
    S: ArrayLike,
    angular: ArrayLike,
    spatial: SpatialDictionary | ArrayLike | sparse.sparray | None = None,
    *,
    lam: float | None = None,
    solver: str = "fista",
    tol: float | None = None,
    max_iter: int | None = None,
    n_atoms: int | None = None,
    max_residual: float | None = None,
    penalty: float | None = None,
    alpha: float | None = None,
    mask: ArrayLike | None = None,
    callback: Callback | None = None,
    num_threads: int | None = None,
) -> SparseCodeResult:
    """Find a sparse C with ``S ~ Gamma C Psi^T``.

    The lasso solvers minimise ``1/2 ||Gamma C Psi^T - S||_F^2 + lam ||C||_1``,
    "tv" adds ``alpha TV(Gamma C)``, and the greedy solvers add one atom at a
    time. An option that the solver has no use for is an error.

    Parameters
    ----------
    S : array_like, shape (G, V)
        The samples. float32 is transformed in float32; all else in float64.
    angular : array_like, shape (G, N_angular), or AngularDictionary
        Gamma, used as given.
    spatial : matrix, shape (V, N_spatial), or SpatialDictionary, optional
        Psi, dense or sparse, used as given. None is the identity.
    lam : float
        The weight of the l1 norm; required by all but the greedy solvers.
    solver : str, optional
        Lasso: "fista" (tuned), "fista_plain" (as in the paper), "admm", "dadmm".
        Greedy: "omp", "omp_pgd". Voxel-wise with total variation: "tv".
    tol : float, optional
        The duality gap to reach, as a share of the objective (default 1e-4).
        "fista" is exact for an orthonormal Psi; for others it stops when the last
        third of its steps gained less than this share (default 1e-3). For
        "omp_pgd" it is the relative gradient that ends a descent (default 1e-10).
    max_iter : int, optional
        The most iterations: by default 2000 for "fista", else 20000.
    n_atoms : int, optional
        Greedy solvers stop at this many atoms.
    max_residual : float, optional
        Greedy solvers stop once ``||Gamma C Psi^T - S||_F`` is this small.
    penalty : float, optional
        mu of "admm" and "tv", or eta of "dadmm". The default suits any data scale.
    alpha : float
        The weight of the total variation; required by "tv".
    mask : array_like
        Where the V voxels lie, in the order of ``data[mask]``; required by "tv".
    callback : callable, optional
        Called after each iteration with a named tuple of `iteration`,
        `objective`, `n_atoms` and `seconds`. Return True to stop.
    num_threads : int, optional
        All cores by default. The result does not depend on it.

    Returns
    -------
    SparseCodeResult

    Warns
    -----
    ConvergenceWarning
        If the solver gives up before its stopping rule is met.

    References
    ----------
    Schwab, Vidal and Charon. Joint Spatial-Angular Sparse Coding for dMRI with
    Separable Dictionaries. Medical Image Analysis 48, 2018. arXiv:1612.05846.
    """
    options = solver_options(
        solver,
        lam=lam,
        tol=tol,
        max_iter=max_iter,
        n_atoms=n_atoms,
        max_residual=max_residual,
        penalty=penalty,
        alpha=alpha,
        mask=mask,
    )
    check_threads(num_threads)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
    algorithm = SOLVERS[solver]
    for name in algorithm.required:
        if options[name] is None:
            raise ValueError(f"solver={solver!r} needs {name}.")
    if algorithm.greedy and n_atoms is None and max_residual is None:
        raise ValueError(
            f"solver={solver!r} needs n_atoms or max_residual, to know when to stop."
        )

    samples = finite_matrix("S", S)
    gamma = finite_matrix("The angular dictionary", angular)
    psi = Identity(samples.shape[1]) if spatial is None else as_spatial(spatial)
    if samples.shape != (len(gamma), psi.shape[0]):
        raise ValueError(
            f"S has shape {samples.shape}, but Gamma is {gamma.shape} and Psi is "
            f"{psi.shape}. They must be G x V, G x N_angular and V x N_spatial."
        )
    if algorithm.voxel_wise:
        options["mask"] = boolean_mask(options["mask"])
        if not isinstance(psi, Identity) or options["mask"].sum() != psi.shape[0]:
            raise ValueError(
                f"solver={solver!r} is voxel-wise: leave spatial out, and give a mask "
                f"with one voxel for each of the {psi.shape[0]} columns of S."
            )
    check_count("The number of angular atoms", gamma.shape[1], high=INDEX_MASK)
    # The Gram matrix in both precisions, and two arrays of transformed samples.
    require_memory(
        12.0 * gamma.shape[1] ** 2 + 2.0 * samples.itemsize * len(gamma) * psi.shape[1],
        "This sparse code",
        "Use smaller dictionaries.",
    )

    monitor = Monitor(callback)
    with thread_limit(num_threads):
        lams = np.full(psi.shape[1], options.pop("lam", 0.0))
        signal = np.ascontiguousarray(samples.T)
        problem = Problem(signal, ColumnSolver(gamma), psi, lams)
        result = algorithm.run(problem, monitor, **options)
    if not (result.converged or monitor.interrupted):
        warn(unconverged_message(solver, result), ConvergenceWarning)
    return result


def unconverged_message(solver: str, result: SparseCodeResult) -> str:
    """Say how far `result` is from converging, and what to do."""
    if result.duality_gap is None:
        state = "short of its target. Raise max_residual, or use solver='fista'"
    else:
        share = result.duality_gap / result.objective
        state = f"with a relative duality gap of {share:.1e}. Raise max_iter or tol"
    return (
        f"solver={solver!r} did not converge: it stopped after {result.iterations} "
        f"iterations {state}."
    )
