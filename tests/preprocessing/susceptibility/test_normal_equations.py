"""One step on the field, against the explicit matrices."""

import numpy as np
from numpy.testing import assert_allclose

from dipy_kronsc.preprocessing.susceptibility import normal_equations
from dipy_kronsc.preprocessing.susceptibility.normal_equations import (
    NormalEquations,
    slope,
)


def test_a_step_solves_the_explicit_least_squares_problem(rng, monkeypatch):
    monkeypatch.setattr(normal_equations, "_TOLERANCE", 1e-6)
    monkeypatch.setattr(normal_equations, "_DAMPING", 0)
    shape = 3, 5, 4
    system = NormalEquations(shape, np.ones(3), [1], 2, bending=rng.random(shape, "f4"))
    local, dense = (rng.normal(size=(n, *shape)).astype("f4") for n in (2, 3))
    local[0] += 4
    system.add(dense[2], local, dense[:2], np.ones(shape, "f4"))
    units = np.eye(60, dtype="f4").reshape(60, *shape)
    rows = np.array([local[0] * u + local[1] * slope(u, 1) for u in units]).reshape(
        60, 60
    )
    design = np.r_[rows, dense[:2].reshape(2, 60)]
    # The penalty is a quadratic form, so its matrix follows from its values.
    values = np.array(
        [
            [system.roughness(u + v) - system.roughness(u - v) for u in units]
            for v in units
        ]
    )
    normal = design @ design.T + np.pad(values / 4, (0, 2))
    expected = np.linalg.solve(normal, -design @ dense[2].ravel())
    field, parameters = system.solve(np.zeros(shape, "f4"), True, 60)
    assert_allclose(
        np.r_[field.ravel(), parameters], expected, atol=0.001 * abs(expected).max()
    )
