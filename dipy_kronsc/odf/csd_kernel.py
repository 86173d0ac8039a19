"""Constrained spherical deconvolution of many voxels, compiled and threaded.

It takes the steps of DIPY's `csdeconv`, its plain reference (Tournier, Calamante and
Connelly 2007). With H the rows of the constraint matrix at which the ODF f is below a
threshold, it repeats until H stays the same::

    f = argmin ||X f - signal||^2 + ||H f||^2

The normal matrix is not formed anew: the few rows that enter or leave H update it.
Only its upper triangle is kept, with the right-hand side as one more column.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from dipy_kronsc._utils.kernels.arrays import aligned, padded
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, store, zeros

_WIDTH, _DOUBLE_WIDTH = 16, 32
# As in DIPY: the first guess ends at order 4, and a singular matrix gets this ridge.
_SMOOTH_COEFFICIENTS, _RIDGE = 15, 1e-5


class Deconvolver:
    """Deconvolves signals with one response.

    Parameters
    ----------
    design : ndarray, shape (G, n_coeff)
        X, from the ODF's coefficients to the signal.
    constraint : ndarray, shape (n_directions, n_coeff)
        From the coefficients to the ODF's amplitudes, times the constraint's weight.
    tau : float
        The threshold, as a share of the mean amplitude.
    max_iter : int
        The most solves for a voxel.
    """

    def __init__(
        self, design: NDArray, constraint: NDArray, tau: float, max_iter: int
    ) -> None:
        self.design, self.constraint = design, constraint
        self.tau, self.max_iter = tau, max_iter
        normal = design.T @ design
        try:
            factor = linalg.cho_factor(normal)
        except linalg.LinAlgError:
            normal += _RIDGE * np.eye(len(normal))
            factor = linalg.cho_factor(normal)
        self._unconstrained = linalg.cho_solve(factor, design.T).T
        self._rows = padded(np.c_[constraint, np.zeros(len(constraint))], _WIDTH, float)
        self._columns = padded(constraint.T, _DOUBLE_WIDTH, float)
        # With no row in H, and with all: a voxel starts from the nearer.
        self._normals = np.zeros((2, *2 * self._rows.shape[1:]))
        square = slice(len(normal))
        self._normals[:, square, square] = normal, normal + constraint.T @ constraint

    def __call__(self, signals: NDArray) -> tuple[NDArray, int]:
        """Return the ODFs of `signals`, (V, G), and how many did not converge."""
        odfs = signals @ self._unconstrained
        thresholds = self.tau * self.constraint[0, 0] * odfs[:, :1]
        smooth = slice(_SMOOTH_COEFFICIENTS)
        low = odfs[:, smooth] @ self.constraint[:, smooth].T < thresholds
        clear = ~low.any(axis=1)
        low[clear] = odfs[clear] @ self.constraint.T < thresholds[clear]
        n_directions, width = self._rows.shape
        square = aligned((2 * width + 1, width), float)
        unconverged = _constrain(
            (odfs, signals @ self.design, thresholds.ravel(), low),
            (self._normals, self._rows, self._columns),
            (square[:width], square[width:-1], square[-1]),
            np.empty(self._columns.shape[1]),
            np.empty((2, max(n_directions, width)), np.uint32),
            self.max_iter,
        )
        return odfs, unconverged


@subroutine
def _add_products(
    out: NDArray,
    start: NDArray,
    top: int,
    rows: NDArray,
    chosen: NDArray,
    sign: float,
) -> None:
    """Set four rows from `top` of ``out = start + sign M^T M``, M = rows[chosen]."""
    width = out.shape[1]
    for first in range(top - top % _WIDTH, width, _WIDTH):
        a = b = c = d = zeros(out, _WIDTH)
        for index in range(len(chosen)):
            row = rows[chosen[index]]
            part, weights = load(row, first, _WIDTH), row[top:]
            a += part * weights[0]
            b += part * weights[1]
            c += part * weights[2]
            d += part * weights[3]
        place = top * width + first
        for sums in (a, b, c, d):
            store(out, place, load(start, place, _WIDTH) + sums * sign)
            place += width


@subroutine
def _solve(
    normal: NDArray, factor: NDArray, x: NDArray, size: int, counting: NDArray
) -> None:
    """Solve for `x` by Cholesky's method; `counting` is 0, 1, 2 and so on."""
    width = len(x)
    for top in range(0, size, 4):
        _add_products(factor, normal, top, factor, counting[:top], -1.0)
        for row in range(top, min(top + 4, size)):
            pivot = factor[row, row]
            for above in range(top, row):
                pivot -= factor[above, row] ** 2
            scale = 1 / np.sqrt(pivot)
            for first in range(top - top % _WIDTH, width, _WIDTH):
                part = load(factor, row * width + first, _WIDTH)
                for above in range(top, row):
                    earlier = load(factor, above * width + first, _WIDTH)
                    part -= earlier * factor[above, row]
                store(factor, row * width + first, part * scale)
            x[row] = scale
    # The last column has been through the forward substitution on the way.
    for row in range(size - 1, -1, -1):
        rest = factor[row, size]
        for column in range(size - 1, row, -1):
            rest -= factor[row, column] * x[column]
        x[row] *= rest


@tuned_kernel
def _constrain(
    voxels: tuple[NDArray, ...],
    tables: tuple[NDArray, ...],
    system: tuple[NDArray, ...],
    amplitudes: NDArray,
    lists: NDArray,
    max_iter: int,
) -> int:
    """Iterate each ODF from its `low` directions; count those that never settle."""
    odfs, right_sides, thresholds, low = voxels
    normals, rows, columns = tables
    normal, factor, x = system
    changed, counting = lists[0], lists[1]
    size, n_directions, unconverged = odfs.shape[1], len(rows), 0
    for index in range(len(counting)):
        counting[index] = index
    for voxel in range(len(odfs)):
        is_low, n_low = low[voxel], 0
        for direction in range(n_directions):
            n_low += is_low[direction]
        if n_low == 0:
            continue
        from_all = 2 * n_low > n_directions
        for direction in range(n_directions):
            amplitudes[direction] = -np.inf if is_low[direction] else np.inf
            is_low[direction] = from_all
        for first in range(0, normal.size, _WIDTH):
            store(normal, first, load(normals[int(from_all)], first, _WIDTH))
        for row in range(size):
            normal[row, size] = right_sides[voxel, row]

        for iteration in range(max_iter + 1):
            n_changes = 0
            for entering in (True, False):
                count = 0
                for direction in range(n_directions):
                    below = amplitudes[direction] < thresholds[voxel]
                    changed[count] = direction
                    count += (below == entering) & (below != is_low[direction])
                for index in range(count):
                    is_low[changed[index]] = entering
                sign = 1.0 if entering else -1.0
                for top in range(0, size if count else 0, 4):
                    _add_products(normal, normal, top, rows, changed[:count], sign)
                n_changes += count
            if iteration and n_changes == 0:
                break
            if iteration == max_iter:
                unconverged += 1
                break
            _solve(normal, factor, x, size, counting)
            for first in range(0, len(amplitudes), _DOUBLE_WIDTH):
                sums = zeros(x, _DOUBLE_WIDTH)
                for row in range(size):
                    sums += load(columns[row], first, _DOUBLE_WIDTH) * x[row]
                store(amplitudes, first, sums)
        for row in range(size):
            odfs[voxel, row] = x[row]
    return unconverged
