"""The angular atoms that one fit uses, and their way back into the dictionary."""

from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc.angular import AngularDictionary, FiberAtoms
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.solvers.lasso.codes import Code, per_entry
from dipy_kronsc.solvers.lasso.columns import ColumnSolver


@dataclass(frozen=True)
class Atoms:
    """The columns `used` of `angular`, on some table, each divided by its `lengths`."""

    angular: AngularDictionary
    used: NDArray
    columns: ColumnSolver
    lengths: NDArray

    @classmethod
    def of(cls, angular: AngularDictionary) -> "Atoms":
        """Return the whole dictionary, on its own table."""
        n_atoms, columns = len(angular.norms), ColumnSolver(angular.matrix)
        return cls(angular, np.arange(n_atoms), columns, np.ones(n_atoms))

    def on(self, gtab: GradientTable, row_weights: NDArray) -> "Atoms":
        """Return these atoms on another table, with rows times the weights' roots."""
        matrix = (self.angular.signal_atoms(gtab) / self.angular.norms)[:, self.used]
        matrix *= np.sqrt(row_weights)[:, None]
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        return Atoms(self.angular, self.used, ColumnSolver(matrix / lengths), lengths)

    def in_dictionary(self, code: Code) -> Code:
        """Return `code` as coefficients of ``angular.matrix``, rounded to float32."""
        # Rounded now, so that a saved fit predicts exactly what this one does.
        values = (code.data / self.lengths.take(code.indices)).astype(np.float32)
        indices = self.used.astype(code.indices.dtype).take(code.indices)
        shape = code.shape[0], len(self.angular.norms)
        return sparse.csr_array((values.astype(float), indices, code.indptr), shape)


def choose_atoms(
    angular: AngularDictionary, images: NDArray, sigma: NDArray, grid: CoarseGrid
) -> Atoms:
    """Return all atoms; or of several scales, the one with the cheapest lasso."""
    if not (isinstance(angular, FiberAtoms) and np.ptp(angular.scales)):
        return Atoms.of(angular)
    signal = grid.mean(images, TUNING.scale_trial_voxels)
    lams = grid.mean(sigma.astype(float), TUNING.scale_trial_voxels)
    matrix, candidates = angular.matrix, []
    for scale in dict.fromkeys(angular.scales):
        used = np.flatnonzero(angular.scales == scale)
        columns = ColumnSolver(matrix[:, used])
        code, misfit, _ = columns.lasso(signal, lams)
        cost = misfit + per_entry(code, lams) @ abs(code.data)
        candidates.append((cost, Atoms(angular, used, columns, np.ones(len(used)))))
    return min(candidates, key=lambda candidate: candidate[0])[1]
