"""Samples that are missing: finding the unannounced ones, and a first estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.gradients import on_shell, weighted_bvals, weighted_directions
from dipy_kronsc.core.rows import bounding_box, some_rows
from dipy_kronsc.core.sphere import zonal_covariance

# In the degrees 2 to 8, over the squared mean: about those of white matter at b=1000.
_POWERS = 0.05 * 0.07 ** np.arange(4)
_MEAN_VARIANCE = 10  # so far above the rest that a voxel's mean is free
_FADING = 0.25  # with the squared log ratio of two b-values: b=1000 and 2000 share 0.89
# Even a fibre's samples differ this little from a smooth curve, over their mean.
_RELATIVE_NOISE = 0.07
_SAME_BVAL = 0.1  # b-values within about this ratio have one typical level
_VOXELS_AT_ONCE = 1024  # whose small systems stay in the cache

_SMALLEST_REGION = 9  # a solid region has at least 3 x 3 zeros
_SOLID_SHARE = 0.5  # of its zeros have only zeros around them
_NEAREST = 3  # directions, of which the darkest says what to expect
_OVER_FAINTEST = 2.5  # times the faintest kept samples; below that, zero is no surprise
_OF_TYPICAL = 0.1  # of a shell's typical signal; nor is it below that
_FAINTEST_SHARE = 0.002  # of the positive samples, which stand for the faintest
_TRIAL_VOXELS = 300  # of a region; for speed


def typical_covariance(gtab: GradientTable) -> NDArray:
    """Return the covariance of the samples, each over its shell's mean, (G, G)."""
    directions = weighted_directions(gtab)
    logs = np.log(weighted_bvals(gtab))
    similarity = np.exp(-_FADING * (logs[:, None] - logs) ** 2)
    angular = zonal_covariance(_POWERS, directions, directions)
    return (_MEAN_VARIANCE + angular) * similarity


@dataclass(frozen=True)
class TrueZeros:
    """Tells the zeros that were measured from those that are missing.

    Some scans are set to zero below a threshold. Fluid at high b then is a solid patch
    of zeros, as is what lay outside the field of view. But the voxel's other samples
    show that nothing brighter was to be expected there.

    Attributes
    ----------
    signal : ndarray, shape (V, G)
    S0 : ndarray, shape (V,)
    gtab : GradientTable
    """

    signal: NDArray
    S0: NDArray
    gtab: GradientTable

    def __call__(self, rows: NDArray, column: int) -> bool:
        """Return whether the zeros in those `rows` of a `column` are measurements."""
        rows = rows[:: 1 + len(rows) // _TRIAL_VOXELS]
        bvals = weighted_bvals(self.gtab)
        shell = on_shell(bvals, bvals[column])
        expected = self._from_nearest(rows, column, shell)
        lower = ~shell & (bvals < bvals[column])
        if lower.any():
            # One exponential decays faster than any tissue, so this is a lower bound.
            # It needs no margin, which the factor below takes out again.
            below = bvals[lower].max()
            S0 = self.S0[rows].astype(float).clip(1e-30)
            decay = self._from_nearest(rows, column, on_shell(bvals, below)) / S0
            further = S0 * decay.clip(0, 1) ** (bvals[column] / below)
            expected = np.where(expected > 0, expected, _OVER_FAINTEST * further)
        levels = some_rows(self.signal)[:, shell]
        typical = np.median(levels[levels > 0]) if np.any(levels > 0) else np.inf
        dark = max(_OVER_FAINTEST * self._threshold, _OF_TYPICAL * typical)
        # A volume that is zero throughout is missing, whatever the others hold.
        return bool(self.signal[:, column].any() and np.median(expected) < dark)

    @cached_property
    def _threshold(self) -> float:
        """The level below which samples were set to zero; 0 if there is no such gap."""
        values = some_rows(self.signal)
        if values.min() < 0 or not values.any():
            return 0.0
        values = values[values > 0]
        faintest = float(np.quantile(values, _FAINTEST_SHARE))
        # Without a threshold, the faintest sample of a clean scan may be bright.
        return min(faintest, 2 * _OF_TYPICAL * float(np.median(values)))

    def _from_nearest(self, rows: NDArray, column: int, among: NDArray) -> NDArray:
        """Return the least of the nearest positive samples, (n,), or else 0."""
        directions = weighted_directions(self.gtab)
        columns = np.flatnonzero(among)
        columns = columns[np.argsort(-abs(directions[columns] @ directions[column]))]
        values = self.signal[np.ix_(rows, columns)]
        chosen = (values > 0) & (np.cumsum(values > 0, axis=1) <= _NEAREST)
        return np.where(chosen, values, np.inf).min(axis=1).clip(max=values.max(axis=1))


def outside_the_view(
    values: NDArray,
    mask: NDArray[np.bool_],
    weights: NDArray | None,
    are_true: Callable[[NDArray, int], bool] | None = None,
) -> NDArray[np.bool_] | None:
    """Return which `values`, (V, K), lie in a solid region of zeros; None if none do.

    Motion correction leaves such regions where the head had left the field of view.
    Rounding and clipping leave zeros too, but scattered ones. `are_true` may say that
    the zeros in some rows of a column were measured.
    """
    rows, volumes = np.divmod(np.flatnonzero(values == 0), values.shape[1])
    if weights is not None:
        counted = weights[rows, volumes] > 0
        rows = rows[counted]
        volumes = volumes[counted]
    suspects = np.flatnonzero(np.bincount(volumes) >= _SMALLEST_REGION)
    if not len(suspects):
        return None
    neighbours = neighbour_rows(mask)
    missing = np.zeros(values.shape, bool)
    for volume in suspects:
        for members in _solid_regions(rows[volumes == volume], mask, neighbours):
            if are_true is None or not are_true(members, int(volume)):
                missing[members, volume] = True
    return missing if missing.any() else None


def _solid_regions(
    zeros: NDArray, mask: NDArray[np.bool_], neighbours: NDArray
) -> list[NDArray]:
    """Return the rows of each connected region of `zeros` that is mostly interior."""
    inner = _inner(zeros, neighbours)
    core = _inner(inner, neighbours)
    if not len(core):
        return []
    image = np.zeros(mask.shape, bool)
    image.flat[np.flatnonzero(mask)[zeros]] = True
    labels, _ = ndimage.label(image, np.ones((3,) * mask.ndim))
    labels = labels[mask]
    regions = np.unique(labels[core])
    sizes = np.bincount(labels)[regions]
    inner_sizes = np.bincount(labels[inner])[regions]
    is_solid = (sizes >= _SMALLEST_REGION) & (inner_sizes >= _SOLID_SHARE * sizes)
    return [np.flatnonzero(labels == region) for region in regions[is_solid]]


def _inner(rows: NDArray, neighbours: NDArray) -> NDArray:
    """Return those of `rows` whose neighbours in some plane are all among them."""
    around = neighbours[:, :, rows]
    is_member = np.zeros(neighbours.shape[-1] + 1, bool)  # the last stands for -1
    is_member[rows] = True
    among = is_member[around]
    flat = (among | (around < 0)).all(axis=1) & among.any(axis=1)
    return rows[flat.sum(axis=0) >= max(len(neighbours) - 1, 1)]


def fill_samples(
    signal: NDArray, weights: NDArray, mask: NDArray[np.bool_], gtab: GradientTable
) -> NDArray:
    """Move each sample of `signal`, (V, G), to its estimate as its weight falls.

    The estimate is that of a Gaussian process over the voxel's other samples. With its
    precision matrix Q, the samples M whose weights w are below 1 change by
    ``-(Q_MM + diag(Q_MM) w / (1 - w))^-1 (Q y)_M``. A voxel that has next to no samples
    takes after its neighbours.
    """
    weights = weights / weights.max()
    levels = typical_levels(signal, weights, weighted_bvals(gtab))
    covariance = typical_covariance(gtab) + _RELATIVE_NOISE**2 * np.eye(len(levels))
    precision = np.linalg.inv(covariance) / np.outer(levels, levels)
    filled = signal.copy()
    counts = np.count_nonzero(weights < 1, axis=1)

    def fill(rows: NDArray) -> None:
        count = counts[rows[0]]
        voxels = rows[:, None]
        columns = np.nonzero(weights[rows] < 1)[1].reshape(-1, count)
        trust = weights[voxels, columns].astype(float)
        system = precision[columns[:, :, None], columns[:, None, :]]
        system[:, np.arange(count), np.arange(count)] /= 1 - trust
        gradient = np.take_along_axis(signal[rows] @ precision, columns, axis=1)
        filled[voxels, columns] -= np.linalg.solve(system, gradient[..., None])[..., 0]

    groups = []  # of voxels that lack equally many samples
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        groups += np.array_split(members, 1 + len(members) // _VOXELS_AT_ONCE)
    map_items(fill, groups)
    evidence = weights.sum(axis=1)
    return fill_voxels(filled, evidence >= min(1, evidence.max()), mask)


def fill_voxels(
    values: NDArray, known: NDArray[np.bool_], mask: NDArray[np.bool_]
) -> NDArray:
    """Overwrite the rows of `values`, (V, K), that are not `known` by nearby ones."""
    if known.all():
        return values
    neighbours = neighbour_rows(mask).reshape(-1, len(known))
    known = known.copy()
    values[~known] = values[known].mean(axis=0)  # for islands that nothing reaches
    while True:
        rows = np.flatnonzero(~known)
        sources = known[neighbours[:, rows]] & (neighbours[:, rows] >= 0)
        is_reached = sources.any(axis=0)
        rows = rows[is_reached]
        sources = sources[:, is_reached]
        if not len(rows):
            return values
        total = np.einsum("nv,nvk->vk", sources, values[neighbours[:, rows]])
        values[rows] = total / sources.sum(axis=0)[:, None]
        known[rows] = True


def neighbour_rows(mask: NDArray[np.bool_]) -> NDArray:
    """Return the rows on both sides of each voxel, or -1: (n_long_axes, 2, V)."""
    box = np.pad(np.ascontiguousarray(bounding_box(mask)), 1)
    places = np.flatnonzero(box)
    rows = np.full(box.size, -1, np.int32)
    rows[places] = np.arange(len(places))
    steps = np.array(box.strides)[np.array(box.shape) > 3]
    return rows.take(places + np.outer(steps, [-1, 1])[..., None])


def typical_levels(signal: NDArray, weights: NDArray, bvals: NDArray) -> NDArray:
    """Return the typical signal at each volume's b-value, (G,), over the largest."""
    distances = np.log(bvals[:, None] / bvals) / _SAME_BVAL
    closeness = np.exp(-np.minimum(distances**2, 50))
    totals = np.einsum("ij,ij->j", signal, weights, dtype=float)
    levels = abs(closeness @ totals) / (closeness @ weights.sum(axis=0, dtype=float))
    if levels.any():
        levels /= levels.max()
    return np.maximum(levels, 1e-3)
