"""The calling convention that all solvers share."""

import _thread
import threading
import time

import numpy as np
import pytest

from dipy_kronsc import ConvergenceWarning, sparse_code
from dipy_kronsc.solvers.lasso import columns
from dipy_kronsc.spatial import Haar

RNG = np.random.default_rng(0)
S, GAMMA, PSI = (RNG.standard_normal(shape) for shape in [(6, 12), (6, 9), (12, 16)])
LASSO = {"spatial": PSI, "lam": 0.5}
CALLS = {
    "fista": LASSO,
    "fista_plain": LASSO,
    "admm": LASSO,
    "dadmm": LASSO,
    "omp": {"spatial": PSI, "n_atoms": 9},
    "omp_pgd": {"n_atoms": 9},
    "tv": {"lam": 0.5, "alpha": 0.2, "mask": np.ones((4, 3))},
}


@pytest.mark.parametrize("solver", CALLS)
def test_the_callback_sees_the_history(solver):
    steps = []
    result = sparse_code(
        S, GAMMA, solver=solver, callback=steps.append, **CALLS[solver]
    )
    assert steps == result.history.tolist()
    assert [step.iteration for step in steps] == list(range(1, result.iterations + 1))
    assert steps[-1].objective == pytest.approx(result.objective)
    assert steps[-1].n_atoms == result.coef.nnz
    assert (np.diff(result.history.seconds) >= 0).all()


@pytest.mark.parametrize("solver", CALLS)
def test_the_callback_can_stop_the_solver(solver):
    result = sparse_code(
        S, GAMMA, solver=solver, callback=lambda s: s.iteration == 3, **CALLS[solver]
    )
    assert result.iterations == 3 and not result.converged


@pytest.mark.parametrize("solver", ["fista", "fista_plain", "admm", "dadmm", "tv"])
def test_running_out_of_iterations_warns(solver):
    with pytest.warns(ConvergenceWarning, match="after 2 iterations.*max_iter"):
        result = sparse_code(S, GAMMA, solver=solver, max_iter=2, **CALLS[solver])
    assert not result.converged


@pytest.mark.parametrize(
    ("solver", "option"),
    [
        ("fista", "n_atoms"),
        ("fista", "penalty"),
        ("fista_plain", "max_residual"),
        ("admm", "alpha"),
        ("dadmm", "mask"),
        ("omp", "lam"),
        ("omp", "tol"),
        ("omp_pgd", "max_iter"),
        ("tv", "n_atoms"),
    ],
)
def test_a_meaningless_option_is_an_error(solver, option):
    with pytest.raises(ValueError, match=f"{option} means nothing to solver"):
        sparse_code(S, GAMMA, solver=solver, **CALLS[solver], **{option: 1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": None}, "needs lam"),
        ({"lam": -1}, "positive"),
        ({"lam": np.nan}, "finite"),
        ({"solver": "lars"}, "must be one of"),
        ({"solver": "omp", "lam": None}, "n_atoms or max_residual"),
        ({"solver": "tv", "alpha": 1, "mask": np.ones(12)}, "voxel-wise"),
        ({"S": S.T}, "must be G x V"),
        ({"S": S * np.inf}, "NaN or infinity"),
        ({"S": S + 1j}, "real numbers"),
        ({"spatial": "haar"}, r"Haar\(mask\)"),
        ({"num_threads": 0}, "cannot be 0"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        sparse_code(**{"S": S, "angular": GAMMA, **LASSO, **change})


def test_a_dense_solver_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "0.000005")
    with pytest.raises(MemoryError, match="solver='fista'"):
        sparse_code(S, GAMMA, solver="admm", **LASSO)


@pytest.mark.parametrize("num_threads", [1, 2])
def test_ctrl_c_abandons_the_remaining_blocks(num_threads, monkeypatch):
    calls, solve = [], columns.short_lassos

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            _thread.interrupt_main()
        time.sleep(0.02)
        return solve(*arguments)

    monkeypatch.setattr(columns, "short_lassos", interrupted)
    monkeypatch.setattr(columns, "BLOCK", 4)
    with pytest.raises(KeyboardInterrupt):
        sparse_code(np.tile(S, 100), GAMMA, lam=0.5, num_threads=num_threads)
    assert len(calls) < 100  # of 300


@pytest.mark.parametrize("solver", ["fista", "fista_plain", "admm", "dadmm", "tv"])
def test_a_smaller_tol_takes_longer_and_ends_lower(solver):
    loose, tight = (
        sparse_code(S, GAMMA, solver=solver, tol=tol, **CALLS[solver])
        for tol in (1e-1, 1e-5)
    )
    assert loose.iterations < tight.iterations and tight.objective < loose.objective
    if solver != "fista":
        assert tight.duality_gap <= 1e-5 * tight.objective < loose.duality_gap


@pytest.mark.parametrize("solver", ["admm", "dadmm", "tv"])
def test_the_penalty_changes_the_way_but_not_the_end(solver):
    low, high = (
        sparse_code(S, GAMMA, solver=solver, penalty=penalty, **CALLS[solver])
        for penalty in (0.3, 3)
    )
    assert low.history.objective[2] != pytest.approx(
        high.history.objective[2], rel=0.01
    )
    assert low.objective == pytest.approx(high.objective, rel=2e-4)


def test_the_two_penalties_are_reciprocal():
    primal = sparse_code(S, GAMMA, solver="admm", penalty=4, **LASSO)
    dual = sparse_code(S, GAMMA, solver="dadmm", penalty=0.25, **LASSO)
    assert primal.history.objective[:50] == pytest.approx(dual.history.objective[:50])


@pytest.mark.parametrize("num_threads", [1, 3])
def test_num_threads_is_how_many_work(num_threads, monkeypatch):
    workers, solve = set(), columns.short_lassos
    together = threading.Barrier(num_threads, timeout=60)

    def watched(*arguments):
        workers.add(threading.get_ident())
        together.wait()
        return solve(*arguments)

    monkeypatch.setattr(columns, "short_lassos", watched)
    monkeypatch.setattr(columns, "BLOCK", 1)
    sparse_code(S, GAMMA, lam=0.5, num_threads=num_threads)
    assert len(workers) == num_threads


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_only_float32_is_transformed_in_float32(dtype):
    seen = []

    class Watched(Haar):
        def analysis(self, signal):
            seen.append(signal.dtype)
            return super().analysis(signal)

    sparse_code((9 * S).astype(dtype), GAMMA, Watched(np.ones(12)), lam=5)
    assert seen[-1] == (np.float32 if dtype == np.float32 else np.float64)
