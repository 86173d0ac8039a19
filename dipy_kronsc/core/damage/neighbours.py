"""Slices that are darker or brighter than the slices beside them allow.

Where the volumes of one b-value disagree about a slice, they may be too few to tell
which of them is wrong. But anatomy runs on from slice to slice, and damage does not:
the wrong one is the one that breaks with its own neighbours.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.samples import Samples

# In logarithms: a change that makes a mean suspect or a voxel dim, and one that counts.
SLIGHT_LOSS = 0.13
LEAST_LOSS = 0.2
DIMMED_SHARE = 0.65  # of the voxels; anatomy dims about half
DIMMEST = 0.02  # of the best signal around; below it lies noise about zero
TRIAL_VOXELS = 600  # their median errs by under 0.02, even at an SNR of 3
_SUSPECT = LEAST_LOSS / 2  # each of two volumes lies half a loss from their mean
_REACH = 6  # slices further apart show other anatomy
_FEWEST_PAIRS = 100  # of voxels that face each other; fewer may lie within one bundle
_NEIGHBOURS_VOTE = 1.5  # in volumes: it decides between two, and for one against two
_DEVIATIONS = 7.0  # of the other volumes' steps, which a fibre bundle spreads
# A bundle that darkens one of six directions brightens the others by a fifth as much.
_OVER_RECOIL = 5.0
TISSUE = 0.7  # of a slice's mean; without a mask, what lies below is mostly air


def unlike_neighbours(
    samples: Samples, logs: NDArray, columns: NDArray, axis: int
) -> NDArray[np.bool_]:
    """Return the slices that are too dark or too bright, (slices, K).

    Parameters
    ----------
    samples : Samples
    logs : ndarray, shape (slices, K)
        The logarithm of each slice's mean, or NaN where that is not known.
    columns : ndarray, shape (K,)
        Where those volumes lie in ``samples.signal``. They share one b-value.
    axis : int
        That of the slices.
    """
    means = np.ma.masked_invalid(logs)
    offsets = (means - means.mean(axis=1, keepdims=True)).filled(np.nan)
    rows = np.full(samples.mask.shape, -1, np.int32)
    rows[samples.mask] = np.arange(len(samples.signal))
    rows = np.moveaxis(np.atleast_3d(rows), axis, 0)

    # In a shell of many directions, most suspects of a slice have the same neighbours.
    @lru_cache(_REACH**2)
    def compared(*slices: int) -> tuple[NDArray, NDArray, NDArray] | None:
        known = np.isfinite(logs[list(slices)]).all(axis=0)
        steps = _steps(samples, rows[list(slices)], columns[known])
        if steps.shape[1] < _FEWEST_PAIRS:
            return None
        return known, steps, np.median(steps, axis=1).mean(axis=0)

    wrong = np.zeros(logs.shape, bool)
    for index, volume in np.argwhere(abs(offsets) > _SUSPECT):
        beside = _sound_beside(offsets[:, volume], index)
        if beside and (comparison := compared(index, *beside)):
            known, steps, breaks = comparison
            sign = np.sign(offsets[index, volume])
            wrong[index, volume] = _stands_out(
                steps, breaks, sign, known[:volume].sum()
            )
    return wrong


def _sound_beside(offsets: NDArray, index: int) -> list[int]:
    """Return the nearest slice on each side that does not share the offset at `index`.

    A head that moves dims all the slices that it leaves, and more so towards its end.
    So there is none unless both sides have one, or the last slice stands alone.
    """
    shares = np.pad(offsets / offsets[index], _REACH, constant_values=np.nan)
    distances = np.arange(1, _REACH + 1)
    beside = []
    is_last = False
    for side in (-1, 1):
        outward = shares[index + _REACH + side * distances]
        is_last |= np.isnan(outward).all()
        # One that is further off on the other side is the likelier to be wrong.
        is_sound = (outward > -1) & (outward < 0.5)
        beside += list(index + side * distances[is_sound][:1])
    is_alone = is_last and len(beside) == 1 and abs(beside[0] - index) == 1
    return beside if len(beside) == 2 or is_alone else []


def _steps(samples: Samples, rows: NDArray, columns: NDArray) -> NDArray:
    """Return the logarithm of a slice over each of its neighbours, (sides, n, K).

    `rows` holds that slice and then its neighbours. Only tissue that all have counts.
    """
    rows = rows[:, (rows >= 0).all(axis=0)]
    rows = rows[:, :: 1 + rows.shape[1] // (2 * TRIAL_VOXELS), None]
    if samples.weights is not None:
        rows = rows[:, samples.weights[rows, columns].all(axis=(0, 2))]
    values = samples.signal[rows, columns]
    levels = values.mean(axis=(0, 2))
    is_tissue = levels > max(TISSUE * levels.sum() / max(len(levels), 1), 0)
    logs = np.log(np.maximum(values[:, is_tissue], DIMMEST * levels[is_tissue, None]))
    return logs[0] - logs[1:]


def _stands_out(steps: NDArray, breaks: NDArray, sign: float, volume: int) -> bool:
    """Return whether `volume` steps further than a sound one, in the way of `sign`.

    `steps` are (sides, n, K), and `breaks`, (K,), are their typical values.
    """
    breaks = sign * breaks
    disagreement = abs(breaks[:, None] - breaks).sum(axis=1)
    soundest = np.argmin(disagreement + _NEIGHBOURS_VOTE * abs(breaks))
    own = sign * (steps[..., volume] - steps[..., soundest])
    if np.mean(own.mean(axis=0) > SLIGHT_LOSS) <= DIMMED_SHARE:
        return False
    others = breaks - breaks[soundest]
    others = others[abs(others) < LEAST_LOSS]
    scatter = np.sqrt(np.sum(others**2) / max(len(others) - 1, 1))
    recoil = max(breaks[soundest], 0) - np.quantile(breaks, 0.25, method="lower")
    least = max(LEAST_LOSS, _DEVIATIONS * scatter, _OVER_RECOIL * recoil)
    return np.median(own, axis=1).min() > least
