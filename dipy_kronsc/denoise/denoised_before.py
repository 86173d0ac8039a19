"""Scans that another tool has denoised: their noise no longer tells their floor."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.denoise.rician import FLOOR_MEAN, magnitude_variance
from dipy_kronsc.denoise.signal import Signal

_N_CUBES = 300  # that are drawn; their median is then steady
_SIDE = 5  # voxels: the patch of the usual denoisers
_FEWEST_CUBES = 60  # the reference takes each volume's noise from another one
_FEWEST_VOLUMES = 12  # fewer leave no component to noise alone
_MOST_VOLUMES = 24  # more would need larger cubes
_MEASURED = 0.98  # of a volume's weight; what was filled in has no noise either
# The weakest local components over those of noise. Raw scans have 1.05 or more, also if
# they are zero-filled or resampled; noisy ones have 0.55 to 0.95 once denoised.
_EMPTIED = 0.96
# Artefacts that pass for noise lower all weak components alike. A denoiser leaves the
# weakest quarter below this share of the next.
_FALLING = 0.93
_TINY = 1e-12  # keeps a quotient finite in a cube that is constant
_NOISELESS_SNR = 300.0  # of the b0: a simulation, or a floor too low to matter
_FLUID_GONE = 1900.0  # from this b-value on, fluid has under 0.4% of its signal left
_FLUID_BRIGHTNESS = 1.5  # times the median b0; tissue is darker
_FEWEST_FLUID = 100  # voxels, for the quantiles below
_FLUID_QUANTILES = 0.02, 0.1  # the purest fluid, and nearly pure fluid
_PLATEAU = 1.3  # both lie on the floor if they are within this factor


def was_denoised(
    signal: Signal, S0: NDArray, sigma: NDArray, mask: NDArray[np.bool_]
) -> bool:
    """Return whether small cubes of `signal` lack some components of their noise.

    A denoiser keeps a few patterns in each place, and they differ from place to place.
    So the scan as a whole seems to have noise in every component, and no cube has.
    `S0` and the noise level `sigma` are (V,).
    """
    volumes = np.arange(signal.images.shape[1])
    if signal.coverage is not None:
        volumes = volumes[signal.coverage.of_volumes > _MEASURED]
    volumes = volumes[:_MOST_VOLUMES]
    if len(volumes) < _FEWEST_VOLUMES or np.median(S0 / sigma) > _NOISELESS_SNR:
        return False
    rows = _whole_cubes(mask)
    if len(rows) < _FEWEST_CUBES:
        return False
    cubes = signal.images[rows[..., None], volumes] / sigma[rows, None]
    cubes /= np.sqrt(magnitude_variance(cubes.mean(axis=1, keepdims=True)))

    # Noise that neighbours share also leaves weak components. To allow for that, the
    # reference has the scan's own noise, from another cube in each volume.
    samples = cubes.reshape(-1, len(volumes)).astype(float)
    _, components = np.linalg.eigh(samples.T @ samples)
    noise = cubes @ components[:, 0]
    noise /= noise.std(axis=1, keepdims=True) + _TINY
    others = (np.arange(len(cubes))[:, None] + np.arange(len(volumes))) % len(cubes)
    reference = noise[others].swapaxes(1, 2)
    weakest, weak = np.sqrt(_weak_energies(cubes) / _weak_energies(reference))
    return bool(weakest < _EMPTIED and weakest < _FALLING * weak)


def _whole_cubes(mask: NDArray[np.bool_]) -> NDArray:
    """Return the rows of some random cubes that lie within `mask`, (n, voxels)."""
    if min(mask.shape) < _SIDE or mask.ndim < 3:
        return np.empty((0, 0), int)
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.arange(np.count_nonzero(mask))
    windows = sliding_window_view(numbers, (_SIDE,) * 3)
    corners = np.argwhere(
        (windows[..., 0, 0, 0] >= 0) & (windows[..., -1, -1, -1] >= 0)
    )
    corners = np.random.default_rng(0).permutation(some_rows(corners))[:_N_CUBES]
    cubes = windows[tuple(corners.T)].reshape(-1, _SIDE**3)
    return cubes[(cubes >= 0).all(axis=1)]


def _weak_energies(cubes: NDArray) -> NDArray:
    """Return the typical energy in the weakest quarter of components, and the next.

    `cubes` is (n, voxels, G).
    """
    centred = cubes - cubes.mean(axis=1, keepdims=True)
    energies = np.linalg.eigvalsh(centred.swapaxes(1, 2) @ centred)
    quarter = cubes.shape[2] // 4
    sums = energies[:, : 2 * quarter].reshape(-1, 2, quarter).sum(axis=2)
    return np.median(sums, axis=0)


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
