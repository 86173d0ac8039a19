"""One small fit per column of C: by the tuned kernels, and the plain for the rest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import padded, read_only
from dipy_kronsc._utils.kernels.simd import DOUBLES
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.rows import energy
from dipy_kronsc.solvers.lasso.active_set import (
    lasso_rows,
    ridge_rows,
    solve_on_supports,
)
from dipy_kronsc.solvers.lasso.codes import (
    BLOCK,
    Code,
    Entries,
    empty_code,
    expand,
    per_entry,
    stack_rows,
    with_values,
)
from dipy_kronsc.solvers.lasso.simd import SLOTS, make_tables, make_work, short_lassos
from dipy_kronsc.solvers.lasso.simd_ridge import make_systems, short_ridges


class ColumnFit(NamedTuple):
    """A code with its half squared residual and duality gap."""

    code: Code
    misfit: float
    gap: float


class ColumnSolver:
    """Fits many targets on one angular dictionary `gamma`, (G, N_angular).

    Targets are arrays (N_spatial, G), and a code is C^T, (N_spatial, N_angular).

    Attributes
    ----------
    gamma, atoms, gram : ndarray
        Gamma, Gamma^T and Gamma^T Gamma, in float64.
    longest_atom : float
        The largest norm of an atom.
    """

    def __init__(self, gamma: NDArray) -> None:
        self.gamma = np.array(gamma, dtype=np.float64, order="C")
        self.atoms = np.ascontiguousarray(self.gamma.T)
        self.gram = self.atoms @ self.gamma
        self.longest_atom = float(np.sqrt(self.gram.diagonal().max())) or 1.0
        self._tables = make_tables(self.gamma, self.gram, self.longest_atom)

    def peaks(self, targets: NDArray) -> NDArray:
        """Return each target's largest correlation with an atom, (N_spatial,)."""
        parts = map_blocks(
            lambda block: abs(targets[block] @ self.gamma).max(axis=1),
            len(targets),
            BLOCK,
        )
        return np.concatenate([np.empty(0), *parts])

    def lasso(
        self, targets: NDArray, lams: NDArray, warm: Code | None = None
    ) -> ColumnFit:
        """Minimise ``1/2 ||Gamma c - target||^2 + lam ||c||_1`` exactly, row by row.

        Each target has its own weight in `lams`. A `warm` code only saves time.
        """
        start = empty_code(len(targets), len(self.gram)) if warm is None else warm
        lams = np.asarray(lams, np.float64)
        self._check_shapes(targets, start, len(lams))
        if len(targets) == 0:
            return ColumnFit(start, 0.0, 0.0)
        is_declined = np.zeros(len(targets), bool)

        def solve_block(block: slice) -> tuple[Entries, float, float]:
            n_rows = block.stop - block.start
            counts = np.zeros(n_rows, np.int32)
            indices = np.empty(n_rows * SLOTS, np.int32)
            values = np.empty(n_rows * SLOTS)
            stored, misfit, gap = short_lassos(
                read_only(targets[block]),
                read_only(lams[block]),
                self._tables,
                make_work(self._tables, n_rows),
                (start.indptr[block.start : block.stop + 1], start.indices, start.data),
                (counts, indices, values),
                is_declined[block],
            )
            entries = counts, indices[:stored].copy(), values[:stored].copy()
            return entries, misfit, gap

        parts = map_blocks(solve_block, len(targets), 2 * BLOCK)
        entries, misfits, gaps = zip(*parts, strict=True)
        fit = ColumnFit(stack_rows(entries, len(self.gram)), sum(misfits), sum(gaps))
        if is_declined.any():
            fit = self._finish(fit, np.flatnonzero(is_declined), targets, lams)
        fit.code.has_sorted_indices = True  # which SciPy would take a while to find out
        return fit

    def _finish(
        self, fit: ColumnFit, declined: NDArray, targets: NDArray, lams: NDArray
    ) -> ColumnFit:
        """Solve the `declined` rows with the plain active set, from where they are."""
        code = fit.code

        def solve_batch(some: slice) -> tuple[Entries, float, float]:
            rows = declined[some]
            residuals = targets[rows].astype(np.float64, order="C")
            sizes, atoms, found, gap = lasso_rows(
                residuals,
                residuals @ self.gamma,
                self.atoms,
                self.gram,
                lams[rows],
                code.indptr[rows],
                code.indptr[rows + 1],
                code.indices,
                code.data,
            )
            order = np.lexsort((atoms, np.repeat(rows, sizes)))
            return (sizes, atoms[order], found[order]), 0.5 * energy(residuals), gap

        # Ctrl-C waits for the running batches, and a row may cost G^3.
        batch = min(32 + 2**25 // min(self.gamma.shape) ** 3, BLOCK)
        parts = map_blocks(solve_batch, len(declined), batch)
        entries, misfits, gaps = zip(*parts, strict=True)

        # Append the new rows, and then pick them in place of the declined ones.
        order = np.arange(len(targets))
        order[declined] = len(targets) + np.arange(len(declined))
        own = np.diff(code.indptr), code.indices, code.data
        code = stack_rows([own, *entries], len(self.gram))[order]
        return ColumnFit(code, fit.misfit + sum(misfits), fit.gap + sum(gaps))

    def lasso_target(self, code: Code, lams: NDArray) -> NDArray:
        """Return targets that meet the lasso's conditions on the support of `code`."""
        # Solving the Gram system for lam * sign gives what the shrinkage took away.
        removed = np.sign(code.data) * per_entry(code, lams)
        no_ridge = np.zeros(code.nnz)
        solve_on_supports(self.gram, code.indptr, code.indices, no_ridge, removed)
        return expand(with_values(code, code.data + removed), self.atoms, np.float32)

    def ridge(self, targets: NDArray, support: Code, weights: NDArray) -> Code:
        """Minimise ``||Gamma c - target||^2 + sum(weights c^2)`` on each `support`.

        `weights` has one number for each stored entry of `support`.
        """
        self._check_shapes(targets, support, len(targets))
        values = np.empty(support.nnz)
        atoms = padded(self.atoms, DOUBLES, np.float64)

        def solve_block(block: slice) -> None:
            indptr = support.indptr[block.start : block.stop + 1]
            is_complete = short_ridges(
                read_only(targets[block]),
                atoms,
                self.gram,
                indptr,
                support.indices,
                weights,
                values,
                make_systems(),
                np.zeros(atoms.shape[1]),
            )
            if is_complete:
                return
            # The rows that it declined are NaN throughout.
            is_declined = np.isnan(values[indptr[0] : indptr[-1]])
            entries = indptr[0] + np.flatnonzero(is_declined)
            row_of_entry = np.searchsorted(indptr, entries, "right") - 1
            rows, starts = np.unique(row_of_entry, return_index=True)
            values[entries] = ridge_rows(
                targets[block][rows].astype(np.float64),
                self.atoms,
                self.gram,
                np.append(starts, len(entries)),
                support.indices[entries],
                weights[entries],
            )

        map_blocks(solve_block, len(targets), 4 * BLOCK)
        return with_values(support, values)

    def _check_shapes(self, targets: NDArray, code: Code, n_rows: int) -> None:
        """Raise on a mismatch, since the kernels would read beyond their arrays."""
        n_samples, n_angular = self.gamma.shape
        if (targets.shape, code.shape) != ((n_rows, n_samples), (n_rows, n_angular)):
            raise ValueError(
                f"Targets {targets.shape} and a code {code.shape} do not suit {n_rows} "
                f"spatial atoms and Gamma {self.gamma.shape}."
            )
