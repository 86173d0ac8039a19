"""The joint deconvolution, against its definition and against CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import directions
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.odf.msmt import admm as solver
from dipy_kronsc.odf.msmt.admm import Deconvolution, admm_steps, continuity_graph


def derivatives(mask, step):
    """Return the matrix whose squared norm is the continuity along `step`."""
    rows = {place: row for row, place in enumerate(map(tuple, np.argwhere(mask)))}
    blocks = []
    for signs in itertools.product((-1, 1), repeat=mask.ndim):
        block = np.zeros((len(rows), len(rows)))
        for (place, row), axis in itertools.product(rows.items(), range(mask.ndim)):
            other = tuple(place + signs[axis] * np.eye(mask.ndim, dtype=int)[axis])
            if other in rows:
                block[row, rows[other]] += signs[axis] * step[axis]
                block[row, row] -= signs[axis] * step[axis]
        blocks.append(block)
    return np.vstack(blocks) / np.sqrt(len(blocks))


def run(problem, n_steps, penalty=1.0):
    steps = itertools.islice(admm_steps(problem, penalty), n_steps, None)
    return next(steps) / problem.graph.gains[:, None]


def random_problem(rng, mask, n_axes=15):
    axes, seen = directions(n_axes), directions(8)
    atoms = np.c_[np.exp(-2 * (seen @ axes.T) ** 2), np.ones(8)]
    steps = np.r_[axes / [1, 1.5, 3], np.zeros((1, 3))]
    truth = rng.random((mask.sum(), n_axes + 1)) ** 6
    signal = np.float32(7 * (truth @ atoms.T + rng.normal(0, 0.2, (mask.sum(), 8))))
    graph = continuity_graph(mask, steps, rng.uniform(1, 3, mask.sum()))
    return Deconvolution(
        atoms, signal, 7, np.r_[np.full(n_axes, 0.05), 0], graph
    ), steps


@pytest.mark.parametrize("shape", [(5, 4, 6), (6, 7), (1, 5, 4), (1, 1, 1)])
def test_the_graph_is_the_squared_derivative_along_each_axis(shape, rng):
    mask = rng.random(shape) < 0.7
    mask.flat[0] = True
    steps, values = rng.standard_normal((3, 3)), rng.standard_normal(mask.sum())
    graph = continuity_graph(np.asfortranarray(mask), steps, np.ones(mask.sum()))
    squares = (values[:, None] - values[graph.neighbours]) ** 2
    found = 0.5 * np.einsum("vn,vna->a", squares, graph.weights[graph.kinds])
    expected = [np.sum((derivatives(mask, step) @ values) ** 2) for step in steps]
    assert_allclose(found, expected, rtol=1e-5)


def test_the_tuned_sweep_is_the_plain_one(rng, monkeypatch):
    problem = random_problem(rng, rng.random((5, 4, 4)) < 0.8, n_axes=79)[0]
    tuned = run(problem, 3)
    monkeypatch.setattr(solver, "_sweep", solver._plain_sweep)
    assert_allclose(tuned, run(problem, 3), atol=1e-4)


@pytest.mark.parametrize("shape", [(4, 3, 3), (5, 4)])
def test_it_finds_the_optimum_of_cvxpy(shape, rng):
    mask = rng.random(shape) < 0.8
    problem, steps = random_problem(rng, mask)
    w = cp.Variable((mask.sum(), len(steps)), nonneg=True)
    terms = cp.sum_squares(w @ problem.atoms.T - problem.signal / problem.unit)
    for atom, step in enumerate(steps[:-1]):
        matrix = derivatives(mask, step) * problem.graph.gains
        terms += cp.sum_squares(matrix @ w[:, atom])
    objective = 0.5 * terms + cp.sum(w @ problem.costs)
    best = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    theirs, w.value = w.value, run(problem, 600)
    assert objective.value == pytest.approx(best, rel=1e-4)
    assert_allclose(w.value, theirs, atol=0.01)


def test_threads_change_nothing(rng, monkeypatch):
    monkeypatch.setattr(solver, "_THINNEST_SLAB", 1)
    problem, results = random_problem(rng, rng.random((40, 12, 12)) < 0.8)[0], []
    for count in (1, 3):
        with thread_limit(count):
            results.append(run(problem, 5))
    assert_array_equal(*results)
