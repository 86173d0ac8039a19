"""Whether the atoms or the Gaussian process predict a scan's hidden directions best."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.adaptive.filtering import Filtered
from dipy_kronsc._estimate.adaptive.process import GaussianProcess
from dipy_kronsc._estimate.adaptive.shell import Shell
from dipy_kronsc._estimate.coding.coder import Coder
from dipy_kronsc._sparse.columns.codes import energy, per_entry
from dipy_kronsc._sparse.columns.solver import ColumnSolver
from dipy_kronsc._utils.parallel import map_items

# Directions go to the folds in the order of their height along this axis, so that the
# order of the volumes does not matter. It is oblique, so that heights do not tie.
_OBLIQUE_AXIS = (0.3, 0.5, 0.81)
_TIE = 0.99  # goes to the process, which is safe between the directions


def atoms_predict_better(coder: Coder, filtered: Filtered, shells: list[Shell]) -> bool:
    """Cross-validate over directions, on coarse voxels: those are nearly clean."""
    coarse = partial(coder.grid.mean, most=TUNING.trial_voxels)
    means, sigma = coarse(filtered.measured), coarse(coder.noise.sigma)
    noise_variances = [coarse(shell.noise_variance) for shell in shells]
    folds = np.empty(means.shape[1], int)
    for shell in shells:
        order = np.argsort(abs(shell.directions @ _OBLIQUE_AXIS))
        folds[shell.columns[order]] = np.arange(len(order)) % TUNING.folds

    def error(predicted: NDArray, columns: NDArray) -> float:
        """In units of the noise, or the brightest part of the head would decide."""
        return energy((predicted - means[:, columns]) / sigma[:, None])

    def errors(fold: int) -> tuple[float, float]:
        by_process = 0.0
        for shell, noise_variance in zip(shells, noise_variances, strict=True):
            hidden = folds[shell.columns] == fold
            seen, wanted = shell.directions[~hidden], shell.directions[hidden]
            process = GaussianProcess(shell.spectrum, seen, wanted)
            values = means[:, shell.columns[~hidden]]
            precisions = process.precisions(noise_variance)
            predicted = process.interpolate(values, precisions, sigma)
            by_process += error(predicted, shell.columns[hidden])
        hidden = folds == fold
        predicted = _predict_by_atoms(coder.atoms.columns.gamma, means, sigma, hidden)
        return error(predicted, hidden), by_process

    by_atoms, by_process = np.sum(map_items(errors, range(TUNING.folds)), axis=0)
    return bool(by_atoms < _TIE * by_process)


def _predict_by_atoms(
    gamma: NDArray, signal: NDArray, sigma: NDArray, hidden: NDArray[np.bool_]
) -> NDArray:
    """Predict the `hidden` columns of `signal`, (n, G), by a lasso and its refit."""
    columns = ColumnSolver(gamma[~hidden])
    seen = np.ascontiguousarray(signal[:, ~hidden])
    code = columns.lasso(seen, TUNING.threshold * sigma.astype(float)).code
    sizes = abs(code.data) / per_entry(code, sigma) + TUNING.threshold
    refitted = columns.ridge(seen, code, (TUNING.filtered_noise / sizes) ** 2)
    return refitted @ gamma[hidden].T
