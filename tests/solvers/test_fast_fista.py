"""The warm-up of the default solver on frames; test_lasso.py has its optimum."""

import cvxpy as cp
import numpy as np
import pytest

from dipy_kronsc import ConvergenceWarning, sparse_code
from dipy_kronsc.spatial import Curvelet, Wavelet

DISC = np.hypot(*np.mgrid[-10:10, -10:10]) < 8.5
PSI = Wavelet(DISC, "db3")
GAMMA = np.linalg.qr(np.vander(np.linspace(-1, 1, 4), 2, increasing=True))[0]
S = 1000 + np.random.default_rng(0).standard_normal((4, DISC.sum()))


def test_a_signal_far_above_lam_reaches_the_optimum_soon_on_a_masked_frame():
    psi = PSI.synthesis(np.eye(PSI.shape[1]))
    C = cp.Variable((2, psi.shape[1]))
    objective = cp.sum_squares(GAMMA @ C @ psi.T - S) / 2 + cp.sum(cp.abs(C))
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    result = sparse_code(S, GAMMA, PSI, lam=1)
    assert result.converged
    assert len(result.history) <= 400  # 16 steps of warm-up would leave over 1000
    assert result.objective == pytest.approx(optimum, rel=1e-3)


def test_few_steps_still_end_at_the_lam_that_was_asked_for():
    with pytest.warns(ConvergenceWarning):
        short = sparse_code(S, GAMMA, PSI, lam=1, max_iter=30)
    assert short.objective < 1.2 * sparse_code(S, GAMMA, PSI, lam=1).objective


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_signal_below_lam_has_an_empty_code(level):
    faint = np.full(S.shape, level, np.float32)
    result = sparse_code(faint, GAMMA, Curvelet(DISC), lam=1)
    assert result.converged and result.coef.nnz == 0
