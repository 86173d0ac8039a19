"""Slices that have lost signal, or are too bright.

First come those that break with their neighbouring slices. Then each slice's mean in
each volume is compared with what the other directions say that it should be, which
shows the losses that its neighbours share. The few suspects are tried voxel by voxel:
a true loss dims nearly all of them, where anatomy dims some.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.warn import listed
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.damage.b0s import b0_weights
from dipy_kronsc.core.damage.missing import typical_covariance, typical_levels
from dipy_kronsc.core.damage.neighbours import (
    DIMMED_SHARE,
    DIMMEST,
    LEAST_LOSS,
    SLIGHT_LOSS,
    TRIAL_VOXELS,
    unlike_neighbours,
)
from dipy_kronsc.core.gradients import (
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.samples import Samples
from dipy_kronsc.core.sphere import sh_basis

_FEWEST_VOXELS = 12  # with fewer, a slice's mean is too noisy
_FEWEST_VOLUMES = 8  # with fewer, the others cannot predict a volume
# The least size of a loss, in standard deviations of the sound volumes' misfit.
_DEVIATIONS_OF_MEANS = 7.0  # among the slices' means, of which very many are tried
_DEVIATIONS = 4.0  # in the voxels of one suspect
_LEAST_SCATTER = 0.01  # in logarithms: the misfit of even a flawless scan
_ROUGHNESS = 0.15  # in logarithms: what no smooth curve follows
_LEAST_SOUND = 0.67  # of the volumes, or the lost ones would pass for the norm
_LEAST_KNOWN = 0.7  # of a slice: a mean over less cannot be compared with the others
_LEAST_NEIGHBOUR = 0.7  # of a slice's signal; planes shrink faster at a mask's edge
_LEAST_PLANE = 0.5  # of the largest plane's signal; the eyes and the scalp hold less
_AS_SHARP = 0.7  # of a b-value; from there up, fibres darken about the same directions
_FREE = 1e3  # a prior variance that constrains nothing
_MOST_LISTED = 12


def slice_of_voxels(mask: NDArray[np.bool_], axis: int) -> tuple[NDArray, int]:
    """Return each voxel's slice along `axis`, (V,), and how many slices there are."""
    grid = mask.reshape(*mask.shape[:2], -1)
    n_slices = grid.shape[axis]
    stride = math.prod(grid.shape[axis + 1 :])
    return np.flatnonzero(grid) // stride % n_slices, n_slices


def search_slices(
    samples: Samples, gtab: GradientTable, axis: int | None
) -> tuple[NDArray[np.bool_], int]:
    """Return the outliers and their axis, which is found if it is not given.

    It is the third, unless that shows no loss and another shows one of single slices.
    """
    usual = USUAL_AXIS if axis is None else axis
    outliers = find_outliers(samples, gtab, usual)
    is_volume = samples.mask.ndim == 3 and min(samples.mask.shape) > 1
    if axis is None and is_volume and not outliers.any():
        others = map_items(partial(find_outliers, samples, gtab), (0, 1))
        lone = [_count_lone(o, samples, axis) for axis, o in enumerate(others)]
        if max(lone):
            best = int(np.argmax(lone))
            return others[best], best
    return outliers, usual


def find_outliers(
    samples: Samples, gtab: GradientTable, axis: int = USUAL_AXIS
) -> NDArray[np.bool_]:
    """Return which slices have lost signal or are too bright, (slices, volumes)."""
    slices, n_slices = slice_of_voxels(samples.mask, axis)
    outliers = np.zeros((n_slices, len(gtab.bvals)), bool)
    if np.count_nonzero(samples.references.any(axis=0)) > 1:
        trust = b0_weights(samples.references, samples.mask, samples.reference_weights)
        b0s = replace(samples, signal=samples.references, weights=trust)
        logs = _slice_logarithms(b0s, slices, n_slices)
        columns = np.arange(logs.shape[1])
        outliers[:, gtab.b0s_mask] = unlike_neighbours(b0s, logs, columns, axis)
    logs = _slice_logarithms(samples, slices, n_slices)
    wrong = np.zeros(logs.shape, bool)
    for members in shell_members(weighted_bvals(gtab)):
        columns = np.flatnonzero(members)
        wrong[:, members] = unlike_neighbours(samples, logs[:, members], columns, axis)
    logs[wrong] = np.nan  # beside one that is too bright, the sound would seem lost
    wrong |= _unlike_directions(samples, logs, slices, gtab)
    outliers[:, ~gtab.b0s_mask] = wrong
    return outliers


def _unlike_directions(
    samples: Samples, logs: NDArray, slices: NDArray, gtab: GradientTable
) -> NDArray[np.bool_]:
    """Return the slices that are darker than other directions allow, (slices, G)."""
    outliers = np.zeros(logs.shape, bool)
    tested = np.flatnonzero(np.isfinite(logs).sum(axis=1) >= _FEWEST_VOLUMES)
    if len(tested):
        logs = logs[tested]
        losses, scatter = _against_directions(logs, gtab)
        lost = losses > np.maximum(_DEVIATIONS_OF_MEANS * scatter, LEAST_LOSS)
        for index in np.flatnonzero(lost.any(axis=1)):
            rows = np.flatnonzero(slices == tested[index])
            signal = samples.signal[rows[:: 1 + len(rows) // TRIAL_VOXELS]]
            known = np.isfinite(logs[index])
            lost[index] &= _dims_most_voxels(signal, known & ~lost[index], gtab)
            lost[index] &= _darker_than_tensors(signal, known, lost[index], gtab)
        outliers[tested] = lost
    return outliers


def describe_outliers(outliers: NDArray[np.bool_], names: NDArray | None = None) -> str:
    """Return, for instance, "volume 3: slices 4, 6; volume 9: slice 1".

    The volumes go by their `names`, (N,), or else by their places.
    """
    volumes = np.flatnonzero(outliers.any(axis=0))
    parts = []
    for volume in volumes[:_MOST_LISTED]:
        slices = np.flatnonzero(outliers[:, volume])
        noun = "slices" if len(slices) > 1 else "slice"
        name = volume if names is None else names[volume]
        parts.append(f"volume {name}: {noun} {listed(slices)}")
    if len(volumes) > _MOST_LISTED:
        parts.append(f"and {len(volumes) - _MOST_LISTED} more volumes")
    return "; ".join(parts)


def _count_lone(outliers: NDArray[np.bool_], samples: Samples, axis: int) -> int:
    """Return how many `outliers` lie amid the head, between sound slices of their size.

    The planes at the edge of a head or of a mask change when the head or the eyes move.
    """
    if not outliers.any():
        return 0
    slices, n_slices = slice_of_voxels(samples.mask, axis)
    sizes = np.bincount(slices, samples.signal.sum(axis=1), n_slices)[:, None]
    is_inside = np.minimum(sizes[:-2], sizes[2:]) >= _LEAST_NEIGHBOUR * sizes[1:-1]
    is_inside &= sizes[1:-1] >= _LEAST_PLANE * sizes.max()
    return int(np.sum(is_inside & outliers[1:-1] & ~outliers[:-2] & ~outliers[2:]))


def _slice_logarithms(samples: Samples, slices: NDArray, n_slices: int) -> NDArray:
    """Return each mean's logarithm, (slices, G), or NaN where too little is known."""
    entries = np.ones(len(slices), np.float32), slices, np.arange(len(slices) + 1)
    sums = sparse.csc_array(entries, shape=(n_slices, len(slices)))
    counts = np.bincount(slices, minlength=n_slices)[:, None]
    if samples.weights is None:
        totals = sums @ samples.signal
        known = counts
    else:
        totals = sums @ (samples.signal * samples.weights)
        known = sums @ samples.weights / samples.weights.max()
    means = totals.astype(float) / np.maximum(known, 1e-9)
    usable = known > _LEAST_KNOWN * known.max(axis=1, keepdims=True)
    usable &= counts >= _FEWEST_VOXELS
    floors = DIMMEST * means.max(axis=1, keepdims=True)
    return np.log(np.where(usable & (floors > 0), np.maximum(means, floors), np.nan))


def _against_directions(logs: NDArray, gtab: GradientTable) -> tuple[NDArray, NDArray]:
    """Compare each slice's mean with what its other directions predict.

    The logarithms y of one slice are a Gaussian process over the directions. With its
    precision matrix Q, sample i lies ``(Q y)_i / Q_ii`` above what the others predict.
    The darkest is left out, again and again, until all that remain agree.

    Parameters
    ----------
    logs : ndarray, shape (slices, G)
        NaN where a mean is not known.
    gtab : GradientTable

    Returns
    -------
    losses : ndarray, shape (slices, G)
        How far each volume that was left out lies below the prediction; 0 for the rest.
    scatter : ndarray, shape (slices, G)
        The standard deviation of that prediction.
    """
    prior = typical_covariance(gtab) + _FREE + _ROUGHNESS**2 * np.eye(logs.shape[1])
    bvals = weighted_bvals(gtab) / gtab.bvals.max()
    prior += _FREE * np.outer(bvals, bvals)  # any level and any decay
    losses = np.zeros_like(logs)
    inflation = np.ones_like(logs)
    scatter = np.empty(len(logs))
    whole = np.linalg.inv(prior)
    for index, row in enumerate(logs):
        known = np.flatnonzero(np.isfinite(row))
        values = row[known] - row[known].mean()
        sound = np.ones(len(known), bool)
        covariance = prior[np.ix_(known, known)]
        is_whole = len(known) == len(row)
        precision = whole.copy() if is_whole else np.linalg.inv(covariance)
        while True:
            gradient = precision @ values
            left_out = -gradient[sound] / precision.diagonal()[sound]
            worst = np.argmax(left_out * np.sqrt(precision.diagonal()[sound]))
            if left_out[worst] < SLIGHT_LOSS or sound.mean() < _LEAST_SOUND:
                break
            worst = np.flatnonzero(sound)[worst]
            sound[worst] = False
            # This leaves the precision of the other volumes among themselves.
            pivot_row = precision[worst]
            precision -= np.outer(pivot_row, pivot_row / pivot_row[worst])
        losses[index, known[~sound]] = (covariance @ gradient - values)[~sound]
        # A volume in a gap between the sound ones is predicted less surely than they.
        explained = np.einsum("ij,ij->i", covariance @ precision, covariance)
        variances = covariance.diagonal() - explained
        ratios = variances * precision.diagonal()[sound].mean()
        inflation[index, known] = np.maximum(ratios, 1)
        scatter[index] = np.sqrt(np.mean(left_out**2))
    scatter = np.maximum(scatter, max(np.median(scatter), _LEAST_SCATTER))
    return losses, scatter[:, None] * np.sqrt(inflation)


def _dims_most_voxels(
    signal: NDArray, sound: NDArray[np.bool_], gtab: GradientTable
) -> NDArray[np.bool_]:
    """Return which volumes of `signal`, (n, G), lie below what the `sound` predict."""
    weights = np.broadcast_to(sound, signal.shape)
    levels = typical_levels(signal, weights, weighted_bvals(gtab))
    covariance = typical_covariance(gtab) * np.outer(levels, levels)
    roughness = np.diag((_ROUGHNESS * levels[sound]) ** 2)
    precision = np.linalg.inv(covariance[np.ix_(sound, sound)] + roughness)
    gradient = signal[:, sound] @ precision
    expected = gradient @ covariance[sound]
    bright = expected >= np.median(expected, axis=0)
    dimmed = signal < np.exp(-SLIGHT_LOSS) * expected
    # A sharp fibre is predicted badly in every volume, which is no loss.
    misfits = gradient.mean(axis=0) / precision.diagonal() / levels[sound]
    least = max(_DEVIATIONS * misfits.std(), SLIGHT_LOSS)
    is_beyond = np.median(expected - signal, axis=0) / levels > least
    return is_beyond & (np.mean(dimmed, axis=0, where=bright) > DIMMED_SHARE)


def _darker_than_tensors(
    signal: NDArray,
    known: NDArray[np.bool_],
    suspects: NDArray[np.bool_],
    gtab: GradientTable,
) -> NDArray[np.bool_]:
    """Return which `suspects` of `signal`, (n, G), are darker than any fibre explains.

    A slice that lies within one bundle, as at the edge of a mask, is dark in all the
    directions near its axis. That is sharp in the signal, but smooth in its logarithm.
    """
    bvals = weighted_bvals(gtab)
    harmonics = sh_basis(weighted_directions(gtab), 2)
    floor = DIMMEST * signal.max(axis=1, keepdims=True).clip(1e-30)
    logs = np.log(np.maximum(signal, floor))
    result = suspects.copy()
    for members in shell_members(bvals) & known:
        sound = members & ~suspects
        tried = members & suspects
        if not tried.any():
            continue
        if sound.sum() <= harmonics.shape[1]:
            # No tensor can tell, and lower shells are too smooth to compare with.
            sharp = suspects[known & (bvals >= _AS_SHARP * bvals[tried].min())]
            is_enough = len(sharp) >= _FEWEST_VOLUMES
            result[tried] = is_enough and np.mean(~sharp) >= _LEAST_SOUND
            continue
        # Where no bundle is, a true loss shows in full.
        spreads = logs[:, sound].std(axis=1)
        plain = logs[spreads <= np.median(spreads)]
        prediction = harmonics @ np.linalg.pinv(harmonics[sound])
        losses = np.median(plain[:, sound] @ prediction.T - plain, axis=0)
        spare = sound.sum() - harmonics.shape[1]
        variance = np.sum(losses[sound] ** 2) / spare
        errors = np.sqrt(variance * (1 + np.sum(prediction**2, axis=1)))
        result[tried] = (losses > np.maximum(_DEVIATIONS * errors, SLIGHT_LOSS))[tried]
    return result
