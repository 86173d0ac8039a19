"""The tuned curvelet transform and its FFT, against the plain ones."""

import math

import numpy as np
import pytest
from helpers import table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft

from dipy_kronsc import sparse_code
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.solvers.fast_fista import fista, refit
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.problem import Problem
from dipy_kronsc.solvers.record import Monitor
from dipy_kronsc.solvers.sampling import Weighting
from dipy_kronsc.spatial import Curvelet
from dipy_kronsc.spatial.curvelet import tuned_transform
from dipy_kronsc.spatial.curvelet_fft import fourier


class Plain(Curvelet):
    """The same atoms; a subclass never takes the tuned path."""


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("share", [0.02, 1])
@pytest.mark.parametrize("shape", [(1, 2), (30, 15, 8), (7, 44), (9, 1, 25)])
def test_the_fft_equals_scipys(shape, share, inverse, rng):
    grids = rng.standard_normal((2, math.prod(shape), 32), np.float32)
    filled = rng.random(grids.shape[1]) < share
    filled[-1] = True
    values = (grids[..., :16] + 1j * grids[..., 16:]) * filled[:, None]
    expected = (fft.ifftn if inverse else fft.fftn)(
        values.reshape(2, *shape, 16), axes=range(1, len(shape) + 1), norm="ortho"
    )
    grids[:, ~filled] = np.nan
    fourier(grids, filled, shape, inverse=inverse)
    found = grids[..., :16] + 1j * grids[..., 16:]
    assert_allclose(found, expected.reshape(found.shape), atol=1e-5)


@pytest.mark.parametrize("n_channels", [1, 20, 70])
@pytest.mark.parametrize("shape", [(3,), (27, 19), (10, 7, 6)])
def test_chosen_rows_equal_those_of_the_plain_transform(shape, n_channels, rng):
    psi = Curvelet(rng.random(shape) < 0.9)
    tuned = tuned_transform(psi, np.float32)
    signal = rng.standard_normal((psi.shape[0], n_channels), np.float32)
    coef = psi.analysis(signal)
    norms = np.linalg.norm(coef, axis=1)
    floors = (norms + 1e-4) * rng.choice([0, 1.01, 1.01, np.inf], len(coef))
    floors[::5] = 0.99 * (norms[::5] - 1e-4)
    rows, values = tuned.strong_rows(signal, floors)
    assert_array_equal(rows, np.flatnonzero(norms >= floors))
    assert_allclose(values, coef[rows], atol=1e-5)
    for some in (rows, rows[::37], rows[:0]):
        dense = np.zeros_like(coef)
        dense[some] = rng.standard_normal((len(some), n_channels))
        found = tuned.from_rows(some, dense[some])
        assert_allclose(found, psi.synthesis(dense), atol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_fista_and_its_refit_take_the_same_steps_on_either(weighted, phantom, rng):
    signal = phantom.data[phantom.mask][:, ~phantom.gtab.b0s_mask].astype(np.float32)
    sampling = Weighting(rng.uniform(0.5, 1, signal.shape)) if weighted else None
    columns = ColumnSolver(2 * Ridgelets(phantom.gtab).matrix)

    def solve(psi):
        lams = np.linspace(150, 300, psi.shape[1])
        problem = Problem(signal, columns, psi, lams, sampling=sampling)
        result = fista(problem, Monitor(), tol=1e-2, max_iter=30)
        code = result.coef.T
        refitted, _ = refit(problem, code, (20 / code.data) ** 2, Monitor())
        return result, problem.forward(refitted)

    assert tuned_transform(Plain(np.ones((4, 4))), np.float32) is None
    (ours, our_refit), (plain, plain_refit) = (
        solve(kind(phantom.mask)) for kind in (Curvelet, Plain)
    )
    assert_allclose(ours.history.objective, plain.history.objective, rtol=1e-5)
    assert ours.duality_gap == pytest.approx(plain.duality_gap, rel=1e-2)
    assert_allclose(our_refit, plain_refit, atol=1e-3 * signal.max())


def test_the_thread_count_changes_no_bit_and_a_large_lam_leaves_no_atom(rng):
    psi, gamma = Curvelet(np.ones((9, 8, 5))), Ridgelets(table((1000, 40)))
    S = rng.standard_normal((40, 360), np.float32)
    one, three = (
        sparse_code(S, gamma, psi, lam=1, tol=0.1, num_threads=n) for n in (1, 3)
    )
    assert one.coef.nnz > 50
    assert_array_equal(one.coef.toarray(), three.coef.toarray())
    empty = sparse_code(S, gamma, psi, lam=1e3)
    assert empty.converged and empty.coef.nnz == 0
    assert empty.duality_gap < 1e-5 * empty.objective
