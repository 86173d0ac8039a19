"""Step 3 of both pursuits: least squares on a support that grows by one atom."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import inlined, kernel
from dipy_kronsc.solvers.lasso.active_set import (
    DEPENDENT,
    solve_factored,
    solve_lower,
)

MAX_DESCENT_STEPS = 100_000
# Ctrl-C cannot stop a kernel, so a long descent pauses after this many products.
_PRODUCTS_AT_ONCE = 10**9


class CholeskyFit:
    """Kron-OMP's exact fit: the Gram matrix's Cholesky factor gains a row."""

    def __init__(self, capacity: int) -> None:
        self.factor = np.zeros((capacity, capacity))

    def add(self, overlaps: NDArray, correlations: NDArray) -> NDArray | None:
        """Return the coefficients, (k + 1,), or None if the new unit atom adds nothing.

        `overlaps`, (k,), are the new atom's with the earlier ones, and
        `correlations`, (k + 1,), are those of all of them with the signal.
        """
        size, row, x = len(overlaps), overlaps.copy(), correlations.copy()
        _solve_lower(self.factor, row, size)
        if (outside := 1 - row @ row) <= DEPENDENT:
            return None
        self.factor[size, : size + 1] = np.append(row, np.sqrt(outside))
        _solve_factored(self.factor, x, size + 1)
        return x


class DescentFit:
    """Kron-OMP-PGD's fit: gradient descent from the previous coefficients."""

    def __init__(self, capacity: int, tol: float) -> None:
        self.gram, self.x, self.tol = np.eye(capacity), np.zeros(capacity), tol

    def add(self, overlaps: NDArray, correlations: NDArray) -> NDArray:
        """Do what `CholeskyFit.add` does, but take any atom."""
        size = len(overlaps)
        self.gram[size, :size] = self.gram[:size, size] = overlaps
        steps = min(1 + _PRODUCTS_AT_ONCE // (size + 1) ** 2, MAX_DESCENT_STEPS)
        for _ in range(MAX_DESCENT_STEPS // steps):
            if _descend(self.gram, correlations, self.x, size + 1, self.tol, steps):
                break
        return self.x[: size + 1]


@inlined
def descend(
    gram: NDArray, target: NDArray, x: NDArray, size: int, tol: float, max_steps: int
) -> bool:
    """Solve ``gram x = target`` on the first `size` unknowns by gradient descent.

    This is the inner loop of Algorithm 2, with the projection built in. It starts
    from `x`, uses Nesterov's momentum with restarts, and backtracks on the step size.
    It returns whether the gradient fell to `tol` of the target.
    """
    point, gradient = x[:size].copy(), np.empty(size)
    goal = 0.0
    for row in range(size):
        goal += (tol * target[row]) ** 2
    momentum, lipschitz = 1.0, 1.0
    for _ in range(max_steps):
        steepness, curvature, uphill = 0.0, 0.0, 0.0
        for row in range(size):
            total = -target[row]
            for column in range(size):
                total += gram[row, column] * point[column]
            gradient[row] = total
            steepness += total * total
        for row in range(size):
            total = 0.0
            for column in range(size):
                total += gram[row, column] * gradient[column]
            curvature += total * gradient[row]
        while curvature > lipschitz * steepness:
            lipschitz *= 1.5
        for row in range(size):
            uphill += gradient[row] * (point[row] - gradient[row] / lipschitz - x[row])
        momentum = 1.0 if uphill > 0 else momentum
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        for row in range(size):
            moved = point[row] - gradient[row] / lipschitz
            point[row] = moved + (momentum - 1) / following * (moved - x[row])
            x[row] = moved
        momentum = following
        if steepness <= goal:
            return True
    return False


_descend = kernel(descend)
_solve_lower, _solve_factored = kernel(solve_lower), kernel(solve_factored)
