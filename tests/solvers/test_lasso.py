"""The lasso solvers, against scikit-learn on the explicit Kronecker matrix."""

import numpy as np
import pytest
from helpers import dense, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import Lasso

from dipy_kronsc import sparse_code
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.spatial import (
    Curvelet,
    Haar,
    Identity,
    Matrix,
    Separable,
    SpatialDictionary,
    Wavelet,
)

SOLVERS = ["fista", "fista_plain", "admm", "dadmm"]
MASK = np.ones((4, 3), bool)


class Opaque(SpatialDictionary):
    """A user's dictionary that guarantees nothing."""

    def __init__(self, matrix):
        self.hidden, self.shape = matrix, matrix.shape

    def synthesis(self, coef):
        return self.hidden @ coef

    def analysis(self, signal):
        return self.hidden.T @ signal


SPATIAL = {
    "identity": lambda rng: Identity(12),
    "haar": lambda rng: Haar(MASK),
    "tight": lambda rng: Wavelet(MASK),
    "curvelet": lambda rng: Curvelet(MASK),
    "undercomplete": lambda rng: Matrix(rng.standard_normal((12, 7))),
    "square": lambda rng: Matrix(rng.standard_normal((12, 12))),
    "overcomplete": lambda rng: Matrix(rng.standard_normal((12, 20))),
    "sparse": lambda rng: Matrix(
        sparse.random_array((12, 16), density=0.4, random_state=rng)
    ),
    "separable": lambda rng: Separable(
        rng.standard_normal((4, 6)), rng.standard_normal((3, 2))
    ),
    "wide separable": lambda rng: Separable(
        rng.standard_normal((4, 6)), rng.standard_normal((3, 4))
    ),
    "own class": lambda rng: Opaque(3 * rng.standard_normal((12, 15))),
}


def objective(S, gamma, psi, coef, lam):
    return 0.5 * np.sum((gamma @ coef @ psi.T - S) ** 2) + lam * abs(coef).sum()


def optimum(S, gamma, psi, lam):
    lasso = Lasso(lam / S.size, fit_intercept=False, tol=1e-9, max_iter=10**6)
    coef = lasso.fit(np.kron(gamma, psi), S.ravel()).coef_
    return objective(S, gamma, psi, coef.reshape(gamma.shape[1], -1), lam)


@pytest.mark.parametrize("n_angular", [4, 6, 11])
@pytest.mark.parametrize("spatial", SPATIAL)
def test_all_reach_the_optimum_for_every_shape(spatial, n_angular, rng):
    S, gamma = rng.standard_normal((6, 12)), rng.standard_normal((6, n_angular))
    S.flags.writeable = gamma.flags.writeable = False
    psi = SPATIAL[spatial](rng)
    lam = 0.15 * abs(gamma.T @ S @ dense(psi)).max()
    best = optimum(S, gamma, dense(psi), lam)
    for solver in SOLVERS:
        tol = 1e-7 if solver == "fista" else 1e-5  # only the others stop on the gap
        result = sparse_code(S, gamma, psi, lam=lam, solver=solver, tol=tol)
        reached = objective(S, gamma, dense(psi), result.coef.toarray(), lam)
        assert result.converged and sparse.issparse(result.coef)
        assert reached == pytest.approx(best, rel=1e-5), solver
        assert result.objective == pytest.approx(reached, rel=1e-6), solver
        assert result.objective - result.duality_gap <= best * (1 + 1e-7), solver


@pytest.mark.parametrize("seed", range(25))
def test_optimality_conditions_hold_on_degenerate_dictionaries(seed):
    rng = np.random.default_rng(seed)
    gamma = Ridgelets(table((1000, int(rng.integers(3, 40))))).matrix
    twins = gamma[:, rng.integers(0, 235, 20)]
    gamma = np.c_[gamma, twins, -twins, twins + 1e-7, 0 * twins[:, 0]]
    code = rng.standard_normal((gamma.shape[1], 60)) * (rng.random((1, 60)) < 0.9)
    S = gamma @ (code * (rng.random(code.shape) < 0.03))
    lam = 10 ** rng.uniform(-4, 0)

    result = sparse_code(S, gamma, lam=lam)
    coef = result.coef.toarray()
    gradient = gamma.T @ (S - gamma @ coef) / lam
    assert result.converged
    assert abs(gradient).max() <= 1 + 1e-3
    assert_allclose(gradient[coef != 0], np.sign(coef[coef != 0]), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_defaults_suit_any_scale_of_the_data(solver, scale, rng):
    S, gamma = rng.standard_normal((6, 12)), rng.standard_normal((6, 11))
    psi = Wavelet(MASK)
    plain = sparse_code(S, gamma, psi, lam=0.5, solver=solver)
    scaled = sparse_code(scale * S, gamma, psi, lam=0.5 * scale, solver=solver)
    assert scaled.iterations == plain.iterations
    assert_allclose(scaled.coef.toarray() / scale, plain.coef.toarray(), atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("psi", [None, Wavelet(MASK)])
@pytest.mark.parametrize("size", [0, 1])
def test_a_large_lam_gives_the_empty_code(solver, psi, size, rng):
    S = size * rng.standard_normal((6, 12))
    result = sparse_code(S, rng.standard_normal((6, 9)), psi, lam=1e3, solver=solver)
    assert result.converged and result.coef.nnz == 0
    assert result.objective == pytest.approx(0.5 * np.sum(S**2))


@pytest.mark.parametrize("kind", [Haar, Wavelet])
def test_the_thread_count_changes_no_bit(kind, rng):
    mask = rng.random((24, 24, 12)) < 0.8
    S = rng.standard_normal((20, mask.sum())).astype(np.float32)
    gamma = Ridgelets(table((1000, 20)))
    one, several = (
        sparse_code(S, gamma, kind(mask), lam=2.5, num_threads=count)
        for count in (1, 3)
    )
    assert one.coef.nnz > 100 and one.objective == several.objective
    assert_array_equal(one.coef.toarray(), several.coef.toarray())


@pytest.mark.parametrize("solver", ["admm", "dadmm"])
def test_no_large_decomposition_is_needed_with_structure(solver, rng, monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: sizes.append(len(a)) or eigh(a))
    S, gamma = rng.standard_normal((5, 99)), rng.standard_normal((5, 8))
    separable = Separable(rng.standard_normal((9, 10)), rng.standard_normal((11, 12)))
    for psi in (Curvelet(np.ones((9, 11))), Haar(np.ones((9, 11))), separable):
        sparse_code(S, gamma, psi, lam=3, solver=solver, tol=0.1)
    assert 0 < max(sizes) <= 12
