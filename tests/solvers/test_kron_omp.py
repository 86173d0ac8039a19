import numpy as np
import pytest
from helpers import dense
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import orthogonal_mp

from dipy_kronsc import ConvergenceWarning, sparse_code
from dipy_kronsc.spatial import Curvelet, Haar, Identity, Matrix, Separable, Wavelet

pytestmark = pytest.mark.parametrize("solver", ["omp", "omp_pgd"])

SPATIAL = {
    "identity": lambda rng: Identity(15),
    "haar": lambda rng: Haar(np.ones((5, 3))),
    "tight": lambda rng: Wavelet(np.ones((5, 3)), "db3"),
    "undercomplete": lambda rng: Matrix(rng.standard_normal((15, 9))),
    "overcomplete": lambda rng: Matrix(rng.standard_normal((15, 22))),
    "separable": lambda rng: Separable(
        rng.standard_normal((5, 7)), rng.standard_normal((3, 3))
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spatial", SPATIAL)
def test_the_atoms_are_those_of_scikit_learn(solver, spatial, seed):
    rng = np.random.default_rng(seed)
    S, gamma = rng.standard_normal((8, 15)), rng.standard_normal((8, 13))
    psi = SPATIAL[spatial](rng)
    explicit = np.kron(gamma, dense(psi))
    norms = np.linalg.norm(explicit, axis=0)
    path = orthogonal_mp(
        explicit / norms, S.ravel(), n_nonzero_coefs=25, return_path=True
    )
    misfits = 0.5 * np.sum((explicit / norms @ path - S.reshape(-1, 1)) ** 2, axis=0)

    result = sparse_code(S, gamma, psi, solver=solver, n_atoms=25)
    coef = result.coef.toarray().ravel()
    assert result.converged and result.duality_gap is None
    assert_array_equal(np.flatnonzero(coef), np.flatnonzero(path[:, -1]))
    assert_allclose(coef, path[:, -1] / norms, atol=1e-6)
    assert_allclose(result.history.objective, misfits, rtol=1e-7)


@pytest.mark.parametrize("spatial", ["haar", "overcomplete"])
def test_it_stops_at_the_first_atom_that_meets_the_error(solver, spatial, rng):
    S, gamma = rng.standard_normal((8, 15)), rng.standard_normal((8, 13))
    psi = SPATIAL[spatial](rng)
    result = sparse_code(S, gamma, psi, solver=solver, max_residual=6.0)
    assert np.linalg.norm(gamma @ result.coef @ dense(psi).T - S) <= 6.0
    assert np.sqrt(2 * result.history.objective[-2]) > 6.0


@pytest.mark.parametrize("spatial", ["haar", "undercomplete"])
def test_an_error_out_of_reach_warns(solver, spatial, rng):
    S, gamma = rng.standard_normal((8, 15)), rng.standard_normal((8, 2))
    with pytest.warns(ConvergenceWarning, match="Raise max_residual"):
        result = sparse_code(
            S, gamma, SPATIAL[spatial](rng), solver=solver, max_residual=0.01
        )
    assert not result.converged


def test_a_run_of_hours_is_refused(solver, rng):
    psi = Curvelet(np.ones((64, 64)))
    S, gamma = rng.standard_normal((30, 64**2)), rng.standard_normal((30, 200))
    with pytest.raises(ValueError, match=r"hours.*solver='fista'"):
        sparse_code(S, gamma, psi, solver=solver, n_atoms=50_000)


@pytest.mark.parametrize("spatial", ["haar", "overcomplete"])
def test_only_the_descent_is_inexact_and_tol_says_how_much(solver, spatial, rng):
    S, gamma = rng.standard_normal((8, 15)), 1 + rng.standard_normal((8, 13))
    psi = SPATIAL[spatial](rng)

    def gradient_on_the_support(**options):
        coef = sparse_code(S, gamma, psi, solver=solver, n_atoms=50, **options).coef
        gradient = gamma.T @ (gamma @ coef @ dense(psi).T - S) @ dense(psi)
        return abs(gradient[coef.nonzero()]).max()

    if solver == "omp":
        assert gradient_on_the_support() < 1e-11
    else:
        loose, tight = (gradient_on_the_support(tol=tol) for tol in (1e-2, 1e-6))
        assert 1e-8 < tight < 1e-4 and loose > 1e-3


def test_pausing_a_long_descent_changes_no_atom(solver, rng, monkeypatch):
    S, gamma = rng.standard_normal((8, 15)), rng.standard_normal((8, 13))
    psi = SPATIAL["overcomplete"](rng)
    whole = sparse_code(S, gamma, psi, solver=solver, n_atoms=25).coef
    monkeypatch.setattr("dipy_kronsc.solvers.kron_omp._PRODUCTS_AT_ONCE", 2000)
    paused = sparse_code(S, gamma, psi, solver=solver, n_atoms=25).coef
    assert_allclose(paused.toarray(), whole.toarray(), atol=1e-7)
