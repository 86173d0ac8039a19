import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_kronsc import sparse_code


def tv_objective(S, gamma, coef, mask, lam, alpha):
    """Write the objective out voxel by voxel."""
    image = gamma @ coef
    column = {tuple(voxel): index for index, voxel in enumerate(np.argwhere(mask))}
    total = 0.5 * cp.sum_squares(image - S) + lam * cp.sum(cp.abs(coef))
    for voxel, here in column.items():
        ahead = [
            column.get(tuple(voxel + step)) for step in np.eye(mask.ndim, dtype=int)
        ]
        steps = [image[:, n] - image[:, here] for n in ahead if n is not None]
        if steps:
            total += alpha * cp.sum(cp.norm(cp.vstack(steps), axis=0))
    return total


@pytest.mark.parametrize("alpha", [0.05, 0.6])
@pytest.mark.parametrize("shape", [(5, 4), (3, 3, 3)])
def test_it_matches_a_conic_solver(shape, alpha, rng):
    mask = rng.random(shape) < 0.8
    S, gamma = 1 + rng.standard_normal((4, mask.sum())), rng.standard_normal((4, 7))
    coef = cp.Variable((7, mask.sum()))
    objective = tv_objective(S, gamma, coef, mask, 0.3, alpha)
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL", canon_backend="SCIPY")

    result = sparse_code(
        S, gamma, lam=0.3, solver="tv", alpha=alpha, mask=mask, tol=1e-6
    )
    coef.value = result.coef.toarray()
    assert objective.value == pytest.approx(best, rel=1e-5)
    assert result.objective == pytest.approx(objective.value)


@pytest.mark.parametrize("alpha", [0, 1e-9])
def test_without_variation_it_is_the_voxel_wise_fit(alpha, rng):
    S, gamma = rng.standard_normal((4, 20)), rng.standard_normal((4, 7))
    options = {"solver": "tv", "alpha": alpha, "mask": np.ones((5, 4)), "tol": 1e-10}
    assert_allclose(
        sparse_code(S, gamma, lam=0.3, **options).coef.toarray(),
        sparse_code(S, gamma, lam=0.3).coef.toarray(),
        atol=1e-4,
    )
