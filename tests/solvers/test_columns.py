"""The tuned column kernels, against the plain active set and dense algebra."""

import numpy as np
import pytest
from helpers import relative_error, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.solvers import problem
from dipy_kronsc.solvers.fast_fista import fista, refit
from dipy_kronsc.solvers.lasso import columns
from dipy_kronsc.solvers.lasso.active_set import lasso_rows, ridge_rows
from dipy_kronsc.solvers.lasso.codes import accumulate, expand, stack_rows
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.record import Monitor
from dipy_kronsc.spatial import Haar, Identity, Matrix


def plain_lasso(solver, targets, lams):
    residuals, nothing = targets.astype(float), np.zeros(len(targets), np.int64)
    *entries, _ = lasso_rows(
        residuals,
        residuals @ solver.gamma,
        solver.atoms,
        solver.gram,
        lams,
        nothing,
        nothing,
        np.empty(0, np.int32),
        np.empty(0),
    )
    return stack_rows([entries], len(solver.gram)), 0.5 * np.sum(residuals**2)


def random_code(rng, shape, density):
    return sparse.csr_array(rng.standard_normal(shape) * (rng.random(shape) < density))


@pytest.fixture
def declined(monkeypatch):
    """Counts the rows that the tuned kernel hands to the plain one."""
    counts = []

    def counting(targets, *args):
        counts.append(len(targets))
        return lasso_rows(targets, *args)

    monkeypatch.setattr(columns, "lasso_rows", counting)
    return counts


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("n_samples", [7, 45])
def test_the_tuned_lasso_equals_the_plain_one(n_samples, warm, dtype, rng, declined):
    solver = ColumnSolver(3 * Ridgelets(table((1000, n_samples))).matrix)
    targets = rng.standard_normal((1500, n_samples)) * rng.random((1500, 1))
    targets, lams = targets.astype(dtype), rng.uniform(1, 3, 1500)
    other = (targets + 0.3 * rng.standard_normal(targets.shape)).astype(dtype)
    start = plain_lasso(solver, other, lams)[0] if warm else None
    code, misfit, gap = solver.lasso(targets, lams, start)
    expected, expected_misfit = plain_lasso(solver, targets, lams)
    sizes = np.diff(code.indptr)
    assert sizes.min() == 0 and sizes.max() >= 4 and code.data.all()
    assert_allclose(code @ solver.atoms, expected @ solver.atoms, atol=1e-6)
    assert misfit == pytest.approx(expected_misfit, rel=1e-9)
    assert abs(gap) < 1e-8 * misfit
    # The plain solver would hide a tuned one that gives up.
    assert sum(declined) < 0.03 * len(targets)


def test_long_codes_among_short_ones_are_finished(rng, declined):
    solver = ColumnSolver(rng.standard_normal((50, 90)))
    targets, lams = rng.standard_normal((60, 50)), rng.choice([0.01, 9, 100], 60)
    code, misfit, _ = solver.lasso(targets, lams)
    expected, expected_misfit = plain_lasso(solver, targets, lams)
    assert_array_equal(code.indices, np.nonzero(code.toarray())[1])
    assert declined == [np.sum(lams == 0.01)] and np.diff(code.indptr).max() > 40
    assert_allclose(code.toarray(), expected.toarray(), atol=1e-8)
    assert misfit == pytest.approx(expected_misfit)


def test_a_violation_below_single_precision_is_found():
    lams = np.ones(2)
    targets = np.array([[5, 1 + 5e-8, 0], [0, 0, 1 + 5e-8]])
    code = ColumnSolver(np.eye(3)).lasso(targets, lams).code
    assert_allclose(code.toarray(), [[4, 5e-8, 0], [0, 0, 5e-8]], rtol=1e-6)


def test_an_atom_that_only_single_precision_wants_is_left_out():
    targets, lams = np.array([[5, 1 + 7e-8]]), np.array([1 + 9e-8])
    assert np.float32(targets[0, 1]) > lams[0]
    warm = sparse.csr_array(np.ones((1, 2)))
    code = ColumnSolver(np.eye(2)).lasso(targets, lams, warm).code
    assert_allclose(code.toarray(), [[5 - lams[0], 0]], rtol=1e-9)


def test_a_refinement_that_does_not_settle_is_declined(declined):
    solver = ColumnSolver(np.eye(2))
    solver._tables.gram[0, 0] = 1.5
    code = solver.lasso(np.array([[1.3, 0]]), np.ones(1)).code
    assert declined == [1] and code[0, 0] == pytest.approx(0.3, rel=1e-12)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_the_lasso_works_beyond_the_range_of_float32(scale, rng):
    solver = ColumnSolver(rng.standard_normal((6, 9)))
    targets, lams = rng.standard_normal((20, 6)), np.ones(20)
    scaled = solver.lasso(scale * targets, scale * lams).code.toarray() / scale
    assert_allclose(scaled, plain_lasso(solver, targets, lams)[0].toarray(), atol=1e-9)


def test_ridge_solves_the_normal_equations_of_any_support(rng):
    gamma = rng.standard_normal((50, 70))
    gamma[:, 1] = gamma[:, 0] + 1e-4 * rng.standard_normal(50)
    support = random_code(rng, (40, 70), rng.choice([0, 0.1, 0.6], (40, 1)))
    support = (support + sparse.csr_array(([1, 1], ([7, 7], [0, 1])), (40, 70))).tocsr()
    targets, weights = rng.standard_normal((40, 50)), rng.random(support.nnz)
    weights[support.indices < 2] = 0
    code = ColumnSolver(gamma).ridge(targets, support, weights)
    for row, target in enumerate(targets):
        part = slice(*code.indptr[row : row + 2])
        atoms = gamma[:, code.indices[part]]
        normal = atoms.T @ atoms + np.diag(weights[part])
        assert_allclose(normal @ code.data[part], target @ atoms, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_tuned_ridge_equals_the_plain_one(dtype, rng, monkeypatch):
    monkeypatch.setattr(columns, "ridge_rows", lambda *_: pytest.fail("declined"))
    solver = ColumnSolver(rng.standard_normal((21, 70)))
    support = random_code(rng, (43, 70), rng.choice([0, 0.05, 0.3], (43, 1)))
    targets = rng.standard_normal((43, 21)).astype(dtype)
    weights = rng.uniform(0.1, 1, support.nnz)
    expected = ridge_rows(
        targets, solver.atoms, solver.gram, support.indptr, support.indices, weights
    )
    assert_allclose(solver.ridge(targets, support, weights).data, expected, atol=1e-10)


def test_mismatched_shapes_never_reach_a_kernel(rng):
    solver = ColumnSolver(rng.standard_normal((6, 9)))
    for shape in [(4, 7), (5, 6)]:
        with pytest.raises(ValueError, match="do not suit"):
            solver.lasso(np.ones(shape), np.ones(4))


@pytest.mark.parametrize("n_channels", [1, 63, 64, 150])
def test_expand_and_accumulate_are_matrix_products(n_channels, rng):
    code, atoms = random_code(rng, (30, 9), 0.2), rng.standard_normal((9, n_channels))
    assert_allclose(expand(code, atoms, np.float32), code @ atoms, atol=1e-5)
    before = rng.standard_normal((30, n_channels))
    after = accumulate(before.copy(), code, atoms, -0.5)
    assert_allclose(after, before - 0.5 * code @ atoms, atol=1e-12)


@pytest.mark.parametrize("entries_at_once", [10, 10**6])
def test_synthesise_averages_the_shifts(entries_at_once, rng, monkeypatch):
    monkeypatch.setattr(problem, "_ENTRIES_AT_ONCE", entries_at_once)
    spatial = [Haar(np.ones((5, 4)), offset=(step, 0)) for step in range(3)]
    codes = [random_code(rng, (20, 9), 0.3) for _ in spatial]
    atoms = rng.standard_normal((9, 70))
    parts = [psi.synthesis(c @ atoms) for psi, c in zip(spatial, codes, strict=True)]
    assert_allclose(
        problem.synthesise(codes, spatial, atoms), sum(parts) / 3, atol=1e-5
    )


@pytest.mark.parametrize("n_rows", [10, 700])  # in one batch, and in several
def test_declined_rows_count_towards_the_certificate(n_rows, rng, monkeypatch):
    def doubtful(targets, *args):
        return *lasso_rows(targets, *args)[:3], float(len(targets))

    monkeypatch.setattr(columns, "lasso_rows", doubtful)
    solver = ColumnSolver(rng.standard_normal((50, 90)))
    targets, lams = rng.standard_normal((n_rows, 50)), np.resize([0.01, 9], n_rows)
    code, misfit, gap = solver.lasso(targets, lams)
    assert gap == pytest.approx(n_rows / 2)
    assert misfit == pytest.approx(0.5 * np.sum((code @ solver.atoms - targets) ** 2))
    assert (1.001 * lams >= abs((targets - code @ solver.atoms) @ solver.gamma).T).all()


def test_the_objective_weighs_each_spatial_atom_by_its_own_lam(rng):
    gamma, signal = rng.standard_normal((6, 9)), rng.standard_normal((12, 6))
    lams = np.linspace(0.1, 2, 12)
    task = problem.Problem(signal, ColumnSolver(gamma), Identity(12), lams)
    result = fista(task, Monitor(), tol=1e-6, max_iter=1)
    coef = result.coef.toarray()
    expected = 0.5 * np.sum((gamma @ coef - signal.T) ** 2) + np.sum(abs(coef) * lams)
    assert result.objective == pytest.approx(expected)


def test_the_refit_on_any_psi_is_the_ridge_fit_on_the_kronecker_matrix(rng):
    gamma, signal = rng.standard_normal((6, 9)), rng.standard_normal((12, 6))
    psi, support = 3 * rng.standard_normal((12, 15)), random_code(rng, (15, 9), 0.1)
    weights = rng.uniform(300, 900, support.nnz)
    task = problem.Problem(signal, ColumnSolver(gamma), Matrix(psi), np.zeros(15))
    code, converged = refit(task, support, weights, Monitor())
    atoms = np.kron(psi, gamma)[:, np.flatnonzero(support.toarray())]
    normal = atoms.T @ atoms + np.diag(weights)
    expected = np.linalg.solve(normal, signal.ravel() @ atoms)
    assert converged and relative_error(code.data, expected) < 0.05


def assert_optimal(solver, targets, lams, code):
    pulls = (targets - code @ solver.atoms) @ solver.gamma / lams[:, None]
    signs = np.sign(code.toarray())
    assert abs(pulls).max() < 1 + 1e-6 and abs(signs * (pulls - signs)).max() < 1e-6


@pytest.mark.parametrize("n_samples", [3, 6, 10, 40])
@pytest.mark.parametrize("n_atoms", [5, 300, 600])
def test_coherent_atoms_are_solved_over_six_decades_of_lam(n_samples, n_atoms, rng):
    # Float32 cannot tell which of these atoms depend on each other.
    spread = np.geomspace(1, 1e-2, n_samples)[:, None]
    solver = ColumnSolver(1 + spread * rng.standard_normal((n_samples, n_atoms)))
    targets = rng.standard_normal((300, n_atoms)) @ solver.atoms
    lams = np.linalg.norm(targets, axis=1) * np.geomspace(1e-6, 1, 300)
    cold = solver.lasso(targets, lams).code
    assert_optimal(solver, targets, lams, cold)
    assert_optimal(solver, targets, lams, solver.lasso(targets, lams, cold[::-1]).code)


def test_the_plain_solver_takes_a_start_with_more_atoms_than_samples(rng):
    solver = ColumnSolver(rng.standard_normal((3, 200)))
    target, lams = rng.standard_normal((1, 3)), np.array([0.1])
    start = np.array([0]), np.array([200]), np.arange(200, dtype=np.int32), np.ones(200)
    *entries, _ = lasso_rows(
        target.copy(), target @ solver.gamma, solver.atoms, solver.gram, lams, *start
    )
    assert_optimal(solver, target, lams, stack_rows([entries], 200))


def test_the_tuned_ridge_declines_only_long_and_dependent_supports(rng, monkeypatch):
    handed, plain = [], columns.ridge_rows

    def noting(targets, *arguments):
        handed.extend(targets[:, 0])
        return plain(targets, *arguments)

    monkeypatch.setattr(columns, "ridge_rows", noting)
    gamma, targets = rng.standard_normal((70, 60)), rng.standard_normal((61, 70))
    gamma[:, 59] = gamma[:, 0] + 1e-4 * gamma[:, 59]
    used = np.tri(61, 60, -1)
    used[3, 59], targets[:, 0] = 1, np.arange(61)
    support = sparse.csr_array(used)
    code = ColumnSolver(gamma).ridge(targets, support, np.zeros(support.nnz))
    assert handed == [3, *range(49, 61)]
    assert_allclose(used * ((targets - code @ gamma.T) @ gamma), 0, atol=1e-7)
