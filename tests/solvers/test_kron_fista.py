import numpy as np
import pytest

from dipy_kronsc import ConvergenceWarning, sparse_code


def test_the_objective_falls_with_the_square_of_the_steps():
    """Beck and Teboulle's bound, on a chain along which plain descent only creeps."""
    size, n_steps = 600, 300
    differences = np.eye(size + 1, size) - np.eye(size + 1, size, -1)
    optimum = np.sin(np.pi * 3 * np.arange(1, size + 1) / (size + 1))[:, None]
    with pytest.warns(ConvergenceWarning):
        result = sparse_code(
            differences @ optimum,
            differences,
            lam=1e-9,
            solver="fista_plain",
            max_iter=n_steps,
        )
    lipschitz = 4
    assert result.objective < 2 * lipschitz * np.sum(optimum**2) / (n_steps + 1) ** 2
