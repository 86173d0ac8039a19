"""Kron-FISTA with a sampling, against a lasso on the explicit matrix."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import dense
from sklearn.linear_model import Lasso

from dipy_kronsc.solvers.catalogue import SOLVERS
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.problem import Problem
from dipy_kronsc.solvers.record import Monitor
from dipy_kronsc.solvers.sampling import Weighting
from dipy_kronsc.spatial import Curvelet, Haar, Identity, Wavelet

MASK = np.ones((5, 3), bool)
TAKERS = [name for name, solver in SOLVERS.items() if solver.takes_sampling]


def weighted_problem(spatial, rng):
    S, gamma = rng.standard_normal((15, 8)), rng.standard_normal((8, 13))
    weights = rng.random(S.shape) * (rng.random(S.shape) < 0.8)
    sampling, lams = Weighting(weights), np.full(spatial.shape[1], 0.4)
    columns = ColumnSolver(gamma)
    problem = Problem(sampling.forward(S), columns, spatial, lams, sampling=sampling)
    roots = np.sqrt(weights).ravel()
    return problem, roots[:, None] * np.kron(dense(spatial), gamma), roots * S.ravel()


@pytest.mark.parametrize("solver", TAKERS)
@pytest.mark.parametrize(
    "spatial",
    [Identity(15), Haar(MASK), Wavelet(MASK, "db2"), Curvelet(MASK)],
    ids=lambda spatial: type(spatial).__name__,
)
def test_weights_give_the_weighted_lasso(solver, spatial, rng):
    problem, matrix, target = weighted_problem(spatial, rng)

    def objective(x):
        return 0.5 * np.sum((matrix @ x - target) ** 2) + 0.4 * abs(x).sum()

    peer = Lasso(0.4 / len(target), fit_intercept=False, tol=1e-7, max_iter=10**6)
    optimum = objective(peer.fit(matrix, target).coef_)
    result = SOLVERS[solver].run(problem, Monitor(), tol=1e-6, max_iter=20_000)
    reached = objective(result.coef.toarray().T.ravel())
    assert reached == pytest.approx(optimum, rel=1e-5)
    assert result.objective == pytest.approx(reached)
    assert result.objective - result.duality_gap <= optimum * (1 + 1e-9)


def test_a_start_near_the_solution_saves_steps(rng):
    problem = weighted_problem(Haar(MASK), rng)[0]
    cold = SOLVERS["fista"].run(problem, Monitor(), tol=1e-4, max_iter=999)
    near = replace(problem, start=cold.coef.T)
    warm = SOLVERS["fista"].run(near, Monitor(), tol=1e-4, max_iter=999)
    assert warm.iterations < cold.iterations / 2
    assert warm.objective <= cold.objective * (1 + 1e-9)
