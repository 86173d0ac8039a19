"""Slices whose gain is wrong, where the other volumes alone cannot tell.

Both searches take `logs`, (slices, N): the logarithm of each slice's level, or NaN.
"""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.core.damage.neighbours import LEAST_LOSS
from dipy_kronsc.core.gradients import on_shell

_FEWEST_SLICES = 6
# In logarithms. The alternate slices of sound volumes differ by up to 0.04.
_LEAST_ALTERNATION = 0.06
_NEARLY_ALL = 0.2  # the quantile of the slices that must show that
# Of their step. If alternate slices outshine their shell by more, they are too bright.
_TOO_BRIGHT = 0.7
_LEAST_BREAK = 0.16  # twice as much as the slices of sound brains reach
_REACH = 7  # slices, whose median outvotes three that are lost
_OVER_NEXT_STEP = 4.0  # by so much the step to a last slice must exceed the one before


def alternate_losses(logs: NDArray, gtab: GradientTable) -> tuple[NDArray, NDArray]:
    """Return the logarithms of what every other slice has lost.

    Returns
    -------
    common : ndarray, shape (slices, 1)
        In all volumes alike, as when slices excite their neighbours.
    own : ndarray, shape (slices, N)
        In single volumes, as when the head moves between two interleaved halves.
    """
    signs = (-1.0) ** np.arange(len(logs))[:, None]
    # By how much the even slices lie below the odd ones, around each slice.
    steps = np.diff(logs, 2, axis=0) * signs[1:-1] / 2
    steps = steps[np.isfinite(steps).all(axis=1)]
    if len(steps) < _FEWEST_SLICES - 2:
        return np.zeros_like(signs), np.zeros_like(logs)
    shared = np.median(steps, axis=1, keepdims=True)
    common = _shown_throughout(shared)
    own = _shown_throughout(steps - shared)

    losses = (signs * own).clip(0)
    levels = (logs + losses)[np.isfinite(logs).all(axis=1)].mean(axis=0)
    for volume in np.flatnonzero(own):
        excess = levels[volume] - np.median(
            levels[on_shell(gtab.bvals, gtab.bvals[volume])]
        )
        if excess > _TOO_BRIGHT * abs(own[volume]):
            losses[:, volume] -= abs(own[volume])
    return (signs * common).clip(0), losses


def _shown_throughout(steps: NDArray) -> NDArray:
    """Return the median of each column of `steps`, or 0 unless nearly all show it."""
    medians = np.median(steps, axis=0)
    least = np.quantile(steps * np.sign(medians), _NEARLY_ALL, axis=0)
    return medians * (least > _LEAST_ALTERNATION)


def broken_in_only_b0(logs: NDArray, gtab: GradientTable) -> NDArray[np.bool_]:
    """Return which slices of a scan's only b0 are too dark or too bright, (slices,).

    Anatomy may make a slice of the b0 unlike its neighbours, and so may it make the
    slice's decay. Damage does both, and by the same amount.
    """
    is_known = np.isfinite(logs).all(axis=1)
    is_broken = np.zeros(len(logs), bool)
    if is_known.sum() >= _FEWEST_SLICES:
        b0 = logs[is_known, gtab.b0s_mask.argmax()]
        weighted = logs[is_known][:, ~gtab.b0s_mask]
        decay = b0 - np.median(weighted - np.median(weighted, axis=0), axis=1)
        in_b0 = _breaks(b0)
        in_decay = _breaks(decay)
        is_same = abs(in_b0 - in_decay) < abs(in_b0 + in_decay) / 3  # within twofold
        is_broken[is_known] = is_same & (abs(in_decay) > _LEAST_BREAK)
    return is_broken


def _breaks(profile: NDArray) -> NDArray:
    """Return how far each slice lies from the course of the others."""
    breaks = profile - ndimage.median_filter(profile, _REACH, mode="nearest")
    for end, inward in ((0, 1), (-1, -1)):
        step, next_step = -np.diff(profile[end::inward][:3])
        if abs(step) > max(LEAST_LOSS, _OVER_NEXT_STEP * abs(next_step)):
            breaks[end] = step
    return breaks
