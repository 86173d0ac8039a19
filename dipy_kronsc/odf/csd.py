"""The fibre ODF: constrained spherical deconvolution of the fitted signal.

The method is that of Tournier, Calamante and Connelly (NeuroImage 35, 2007). X takes
the ODF's SH coefficients f to the signal, by convolving with one fibre's response. H
samples f, with a weight, in the directions where it is below a threshold. This repeats
until H stays the same::

    f = argmin ||X f - signal||^2 + ||H f||^2

The kernel takes the steps of DIPY's `csdeconv`, which is its plain reference. But the
normal matrix is not formed anew: the few rows that enter or leave H update it. Only
its upper triangle is kept, with the right-hand side as one more column.
"""

import copy
from typing import Any, TypeAlias

import numpy as np
from dipy.reconst.csdeconv import (
    AxSymShResponse,
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.dti import TensorModel
from numpy.typing import NDArray
from scipy import linalg

from dipy_kronsc._utils.kernels.arrays import aligned, padded
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, store, zeros
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.sphere import legacy_basis_accepted
from dipy_kronsc.odf.csa import DenseShell
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.solvers.record import ConvergenceWarning

# A tensor's eigenvalues with its S0, or zonal harmonics: what DIPY's CSD takes.
FiberResponse: TypeAlias = tuple[NDArray, float] | AxSymShResponse

_RESPONSE_CANDIDATES = 20_000  # the most voxels whose FA is looked at
_RESPONSE_SHARE = 0.01  # of those, the most anisotropic count as single fibres
_MAX_RESPONSE_RATIO = 0.9  # of a fibre's radial to its axial diffusivity
# A fitted signal needs less regularisation than the noisy ones DIPY's default suits.
_CONSTRAINT_WEIGHT = 0.5
_VOXELS_PER_TASK = 256
_N_SMOOTH_COEFF = 15  # as in DIPY, the first guess ends at order 4
_RIDGE = 1e-5  # as in DIPY, for a singular normal matrix
_WIDTH = 16  # numbers in a vector of the normal matrix
_DOUBLE_WIDTH = 32  # numbers in a vector of the amplitudes


class FiberOdf:
    """Called with n voxel rows, it returns their ODFs' coefficients, (n, n_coeff).

    Without a `response`, one is estimated from the whole fit.
    """

    def __init__(
        self, coded: CodedVolume, sh_order_max: int, response: FiberResponse | None
    ) -> None:
        self.shell = DenseShell(coded, sh_order_max)
        self.response = _estimate_response(self.shell) if response is None else response
        with legacy_basis_accepted():
            model = ConstrainedSphericalDeconvModel(
                self.shell.gtab,
                self.response,
                sh_order_max=sh_order_max,
                lambda_=_CONSTRAINT_WEIGHT,
            )
        self._deconvolve = Deconvolver(
            model.R.diagonal() * model.B_dwi, model.B_reg, model.tau, model.convergence
        )

    def __call__(self, rows: NDArray) -> NDArray:
        def deconvolve_block(block: slice) -> tuple[NDArray, int]:
            return self._deconvolve(self.shell.data(rows[block])[:, 1:])

        results = map_blocks(deconvolve_block, len(rows), _VOXELS_PER_TASK)
        odfs, counts = zip(*results, strict=True)
        if any(counts):
            warn(
                f"The fibre ODF did not converge in {sum(counts)} of {len(rows)} "
                "voxels, which keep their last iterate. Lower sh_order_max, or check "
                "the response.",
                ConvergenceWarning,
            )
        return np.concatenate(odfs)


def _estimate_response(shell: DenseShell) -> tuple[NDArray, float]:
    """Return DIPY's (evals, S0) for the most anisotropic voxels of the whole fit."""
    # Dim voxels at the rim look anisotropic through noise alone.
    rows = np.flatnonzero(0.5 * shell.typical_S0 <= shell.S0)
    data = shell.data(rows[:: 1 + len(rows) // _RESPONSE_CANDIDATES])
    fa = TensorModel(shell.gtab, fit_method="OLS").fit(data).fa
    chosen = fa >= np.quantile(fa, 1 - _RESPONSE_SHARE)
    (evals, mean_S0), ratio = response_from_mask_ssst(shell.gtab, data, chosen)
    if not ratio < _MAX_RESPONSE_RATIO:
        raise ValueError(
            "No voxel is anisotropic enough to estimate a fibre response. Give "
            "one: with_odf('fiber', response=(evals, S0)), or --frf."
        )
    return evals, float(mean_S0 * shell.typical_S0)


def check_response(response: Any, sh_order_max: int | None) -> FiberResponse:
    """Return a copy of the user's `response` as DIPY's CSD takes it, or raise."""
    if isinstance(response, AxSymShResponse):
        _check_harmonics(response, sh_order_max)
        return copy.deepcopy(response)  # it is used later, when an ODF is asked for
    try:
        evals = np.array(response[0], dtype=float)
        S0 = float(response[1])
        is_prolate = evals.shape == (3,) and 0.1 > evals[0] > evals[1:].max()
    except (TypeError, ValueError, IndexError):
        is_prolate = False
    if not (is_prolate and evals.min() >= 0 and 0 < S0 < np.inf):
        raise ValueError(
            "response must be (evals, S0) with three eigenvalues in mm^2/s, the "
            "largest first, as DIPY's auto_response_ssst returns it first; got "
            f"{response!r}."
        )
    return evals, S0


def _check_harmonics(response: AxSymShResponse, sh_order_max: int | None) -> None:
    """Raise unless `response` is finite, not zero, and reaches `sh_order_max`."""
    coefficients = np.asarray(response.dwi_response, dtype=float)
    if not (np.isfinite(coefficients).all() and coefficients[:1].any()):
        raise ValueError(
            "The response's coefficients must be finite, and the first not zero; got "
            f"{response.dwi_response!r}."
        )
    if sh_order_max is not None and response.sh_order_max < sh_order_max:
        raise ValueError(
            f"The response ends at order {response.sh_order_max}, below the fit's "
            f"sh_order_max={sh_order_max}. Estimate it at that order, lower "
            "sh_order_max, or give it as (evals, S0)."
        )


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
        self.design = design
        self.constraint = constraint
        self.tau = tau
        self.max_iter = max_iter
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
        size = len(normal)
        width = self._rows.shape[1]
        self._normals = np.zeros((2, width, width))
        self._normals[:, :size, :size] = normal
        self._normals[1, :size, :size] += constraint.T @ constraint

    def __call__(self, signals: NDArray) -> tuple[NDArray, int]:
        """Return the ODFs of `signals`, (V, G), and how many did not converge."""
        odfs = signals @ self._unconstrained
        thresholds = self.tau * self.constraint[0, 0] * odfs[:, :1]
        smooth = slice(_N_SMOOTH_COEFF)
        is_low = odfs[:, smooth] @ self.constraint[:, smooth].T < thresholds
        # Where the smooth guess is nowhere low, the full one decides.
        is_clear = ~is_low.any(axis=1)
        is_low[is_clear] = odfs[is_clear] @ self.constraint.T < thresholds[is_clear]

        n_directions, width = self._rows.shape
        system = aligned((2 * width + 1, width), float)
        n_unconverged = _constrain(
            (odfs, signals @ self.design, thresholds.ravel(), is_low),
            (self._normals, self._rows, self._columns),
            (system[:width], system[width:-1], system[-1]),
            np.empty(self._columns.shape[1]),
            np.empty((2, max(n_directions, width)), np.uint32),
            self.max_iter,
        )
        return odfs, n_unconverged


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
            part = load(row, first, _WIDTH)
            weights = row[top:]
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
    """Solve the first `size` rows of `normal` for `x`, by Cholesky's method.

    The right-hand side is the column `size`. The upper triangular factor is written to
    `factor`, four rows at a time. `counting` holds 0, 1, 2 and so on.
    """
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
    """Constrain each ODF in place, and return how many never settle.

    Parameters
    ----------
    voxels : tuple of four arrays with a row per voxel
        The unconstrained ODFs, ``X^T signal``, the thresholds, and which directions
        are below those at first.
    tables : tuple of three arrays
        The normal matrices for an empty and a full H, and the constraint matrix by
        rows and by columns, all padded to whole vectors.
    system, amplitudes, lists
        Room to work in: the normal matrix, its factor and the solution; the ODF in
        each direction; and two lists of indices.
    max_iter : int
    """
    odfs, right_sides, thresholds, low = voxels
    normals, rows, columns = tables
    normal, factor, x = system
    changed = lists[0]
    counting = lists[1]
    size = odfs.shape[1]
    n_directions = len(rows)
    n_unconverged = 0
    for index in range(len(counting)):
        counting[index] = index
    for voxel in range(len(odfs)):
        is_low = low[voxel]
        n_low = 0
        for direction in range(n_directions):
            n_low += is_low[direction]
        if n_low == 0:
            continue

        # Start from the nearer table, with amplitudes that call for the wanted H.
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
                    changed[count] = direction  # kept only if counted: no branch
                    count += (below == entering) & (below != is_low[direction])
                for index in range(count):
                    is_low[changed[index]] = entering
                if count > 0:
                    sign = 1.0 if entering else -1.0
                    for top in range(0, size, 4):
                        _add_products(normal, normal, top, rows, changed[:count], sign)
                n_changes += count
            if iteration > 0 and n_changes == 0:
                break
            if iteration == max_iter:
                n_unconverged += 1
                break
            _solve(normal, factor, x, size, counting)
            for first in range(0, len(amplitudes), _DOUBLE_WIDTH):
                sums = zeros(x, _DOUBLE_WIDTH)
                for row in range(size):
                    sums += load(columns[row], first, _DOUBLE_WIDTH) * x[row]
                store(amplitudes, first, sums)
        for row in range(size):
            odfs[voxel, row] = x[row]
    return n_unconverged
