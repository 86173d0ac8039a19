"""Scans that another tool has denoised: their noise no longer tells their floor."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate.noise.rician import FLOOR_MEAN

# So many cubes, of this reach about their centre, are tried on at most so many volumes.
_N_CUBES, _REACH, _MOST_VOLUMES = 60, 2, 24
_FEWEST_VOLUMES, _FEWEST_VOXELS = 12, 70  # fewer leave no component to noise alone
# The weakest local components over those of white noise. Raw scans have 0.97 or more,
# also if they are zero-filled or resampled; noisy ones have 0.5 to 0.85 once denoised.
_EMPTIED = 0.88
_NOISELESS_SNR = 300.0  # of the b0: a simulation, or a floor too low to matter
_FLUID_GONE = 1900.0  # from this b-value on, fluid has under 0.4% of its signal left
_FLUID_BRIGHTNESS, _FEWEST_FLUID = 1.5, 100  # times the median b0; voxels
# Pure fluid lies on the floor, so these two quantiles of it are then this close.
_FLUID_QUANTILES, _PLATEAU = (0.02, 0.1), 1.3


def was_denoised(
    measured: NDArray, S0: NDArray, sigma: NDArray, mask: NDArray[np.bool_]
) -> bool:
    """Return whether small cubes of `measured`, (V, G), lack components of noise.

    A denoiser keeps a few patterns in each place, and they differ from place to place.
    So the scan as a whole seems to have noise in every component, and no cube has.
    `S0` and the noise level `sigma` are (V,).
    """
    n_volumes = min(measured.shape[1], _MOST_VOLUMES)
    if n_volumes < _FEWEST_VOLUMES or np.median(S0 / sigma) > _NOISELESS_SNR:
        return False
    rng = np.random.default_rng(0)
    numbers = np.full(mask.shape, -1)
    numbers[mask] = np.arange(len(measured))
    ratios = []
    for centre in rng.choice(np.argwhere(mask), _N_CUBES):
        cube = numbers[tuple(slice(max(c - _REACH, 0), c + _REACH + 1) for c in centre)]
        rows = cube[cube >= 0]
        if len(rows) >= _FEWEST_VOXELS:
            values = measured[rows, :n_volumes] / sigma[rows, None]
            white_noise = rng.standard_normal(values.shape)
            ratios.append(_weakest_energy(values) / _weakest_energy(white_noise))
    return bool(ratios) and bool(np.median(ratios) < _EMPTIED**2)


def _weakest_energy(values: NDArray) -> float:
    """Return the variance of `values`, (n, G), in their weakest quarter."""
    variances = np.linalg.eigvalsh(np.cov(values.T))
    return float(variances[: len(variances) // 4].sum())


def floor_in_fluid(means: NDArray, S0: NDArray, bval: float) -> float | None:
    """Return the noise level whose floor the ventricles lie on, or None if they do not.

    `means` are those of the shell at `bval`; they and `S0` are (n,).
    """
    is_fluid = _FLUID_BRIGHTNESS * np.median(S0) < S0
    if bval < _FLUID_GONE or is_fluid.sum() < _FEWEST_FLUID:
        return None
    darkest, dark = np.quantile(means[is_fluid], _FLUID_QUANTILES)
    if dark > _PLATEAU * darkest:
        return None
    return float(darkest + dark) / 2 / FLOOR_MEAN
