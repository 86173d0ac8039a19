"""Samples that are missing: finding the unannounced ones, and a first estimate."""

from collections.abc import Callable

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._estimate.damage.covariance import typical_covariance
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.angular._shells import weighted_bvals
from dipy_kronsc.spatial._base import bounding_box

# Even a fibre's samples differ this little from a smooth curve, over their mean.
_RELATIVE_NOISE = 0.07
# A solid region has at least 3 x 3 zeros, and this share of them has only zeros around.
_SMALLEST_REGION, _SOLID_SHARE = 9, 0.5
_SAME_BVAL = 0.1  # b-values within about this ratio have one typical level
_VOXELS_AT_ONCE = 1024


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
        rows, volumes = rows[counted], volumes[counted]
    suspects = np.flatnonzero(np.bincount(volumes) >= _SMALLEST_REGION)
    if not len(suspects):
        return None
    neighbours = neighbour_rows(mask)
    missing, found = np.zeros(values.shape, bool), False
    for volume in suspects:
        zeros = rows[volumes == volume]
        inner = _inner(zeros, neighbours)
        if len(inner) and len(core := _inner(inner, neighbours)):
            grid = np.zeros(mask.shape, bool)
            grid.flat[np.flatnonzero(mask)[zeros]] = True
            labels = ndimage.label(grid, np.ones((3,) * mask.ndim))[0][mask]
            patches = np.unique(labels[core])
            sizes = np.bincount(labels)[patches]
            solid = np.bincount(labels[inner])[patches]
            is_solid = (sizes >= _SMALLEST_REGION) & (solid >= _SOLID_SHARE * sizes)
            for patch in patches[is_solid]:
                members = np.flatnonzero(labels == patch)
                if are_true is None or not are_true(members, int(volume)):
                    missing[members, volume] = found = True
    return missing if found else None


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

    The estimate is that of a Gaussian process over the voxel's other samples. A voxel
    that has next to none takes after its neighbours.
    """
    weights = weights / weights.max()
    levels = typical_levels(signal, weights, weighted_bvals(gtab))
    covariance = typical_covariance(gtab) + _RELATIVE_NOISE**2 * np.eye(len(levels))
    precision = np.linalg.inv(covariance) / np.outer(levels, levels)
    filled, counts = signal.copy(), np.count_nonzero(weights < 1, axis=1)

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
    neighbours, known = neighbour_rows(mask).reshape(-1, len(known)), known.copy()
    values[~known] = values[known].mean(axis=0)  # for islands that nothing reaches
    while True:
        rows = np.flatnonzero(~known)
        sources = known[neighbours[:, rows]] & (neighbours[:, rows] >= 0)
        rows, sources = rows[sources.any(axis=0)], sources[:, sources.any(axis=0)]
        if not len(rows):
            return values
        total = np.einsum("nv,nvk->vk", sources, values[neighbours[:, rows]])
        values[rows], known[rows] = total / sources.sum(axis=0)[:, None], True


def neighbour_rows(mask: NDArray[np.bool_]) -> NDArray:
    """Return the rows on both sides of each voxel, or -1: (n_long_axes, 2, V)."""
    box = np.pad(np.ascontiguousarray(bounding_box(mask)), 1)
    places, rows = np.flatnonzero(box), np.full(box.size, -1, np.int32)
    rows[places] = np.arange(len(places))
    steps = np.array(box.strides)[np.array(box.shape) > 3]
    return rows.take(places + np.outer(steps, [-1, 1])[..., None])


def typical_levels(signal: NDArray, weights: NDArray, bvals: NDArray) -> NDArray:
    """Return the typical signal at each volume's b-value, (G,), over the largest."""
    distances = np.log(bvals[:, None] / bvals) / _SAME_BVAL
    closeness = np.exp(-np.minimum(distances**2, 50))
    totals = np.einsum("ij,ij->j", signal, weights, dtype=float)
    levels = abs(closeness @ totals) / (closeness @ weights.sum(axis=0, dtype=float))
    return np.maximum(levels / (levels.max() or 1), 1e-3)
