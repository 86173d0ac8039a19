"""The mean image of each group, and the slices that have lost signal beside it."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.damage.outliers import search_slices
from dipy_kronsc.core.rows import file_order
from dipy_kronsc.core.samples import Samples
from dipy_kronsc.preprocessing.motion.group import Group
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import Spline
from dipy_kronsc.preprocessing.motion.volumes import Blurred, Volumes
from dipy_kronsc.preprocessing.motion.warp import Warp, resample

_SUMMED_AT_ONCE = 6  # volumes for one thread
_ENOUGH = 24  # volumes; all 64 of a brain would move it by about 0.01 mm
_RIM = 3  # voxels around the mask, as far as any comparison of two means reads
_ENOUGH_VOXELS = 40_000  # of the head, to show which slices are lost
_FULL_SLICE = 1500  # voxels; a slice with fewer needs them all
_STRIPE = 8  # voxels; most of a stripe then faces itself in the next slices


class MeanImage(NamedTuple):
    """The mean, (X, Y, Z), of a group's aligned volumes, and where any saw the head."""

    image: NDArray
    known: NDArray[np.bool_]
    head: Head

    def blurred(self, blur: float) -> Blurred:
        """Return the mean as registration reads it, blurred by `blur` voxels."""
        return Blurred(self.image, self.known, self.head, blur)

    def as_seen(self, transform: NDArray) -> NDArray[np.float32]:
        """Return the mean, (X, Y, Z), as a volume with `transform` would show it."""
        warp = Warp.within(self.head, np.linalg.inv(transform))
        return warp.fill(Spline(self.image).at)


def mean_image(volumes: Volumes, group: Group) -> MeanImage:
    """Average the aligned volumes of `group`, each where it is known.

    Beyond the box of the head, they are averaged as they lie.
    """
    head = volumes.head
    chosen = np.unique(np.arange(_ENOUGH) * len(group.volumes) // _ENOUGH)
    members = list(zip(group.volumes[chosen], group.transforms[chosen], strict=True))
    tissue = ndimage.maximum_filter(head.mask[head.box].T, 2 * _RIM + 1).T
    tissue = np.asfortranarray(tissue)

    def add(block: slice) -> NDArray:
        # Three images, each in NIfTI's order.
        sums = np.zeros((3, *head.shape[::-1]), np.float32).transpose(0, 3, 2, 1)
        unaligned, aligned, total_weight = sums
        for volume, transform in members[block]:
            image = volumes.images[..., volume]
            known = volumes.known(volume)
            if known is not None:
                image = np.where(known, image, 0)
                known = known[head.box]
            unaligned += image
            image = image[head.box]
            matrix = head.to_box @ transform @ np.linalg.inv(head.to_box)
            warp = Warp(image.shape, matrix, np.linalg.det(transform))
            image, weights = resample(image, known, warp, tissue)
            aligned[head.box] += weights * image
            total_weight[head.box] += weights
        return sums

    sums = map_blocks(add, len(members), _SUMMED_AT_ONCE)
    unaligned, aligned, total_weight = reduce(np.add, sums)
    is_known = total_weight > 0
    image = np.divide(aligned, total_weight, unaligned / len(members), where=is_known)
    return MeanImage(image, is_known, head)


def find_lost_slices(
    volumes: Volumes, gtab: GradientTable, groups: list[Group], means: list[MeanImage]
) -> tuple[NDArray[np.bool_], int]:
    """Find the slices that lost signal in a head that moves, before any resampling.

    A slice also darkens when the head leaves it. So each volume is first given what
    its motion took from the mean image, which leaves its slices where they are.

    Returns
    -------
    outliers : ndarray of bool, shape (slices, N)
    slice_axis : int
    """
    head = volumes.head
    mask = _stripes(head.mask)
    is_b0 = gtab.b0s_mask
    if is_b0.all():  # b0s alone are never searched
        axis = USUAL_AXIS if volumes.slice_axis is None else volumes.slice_axis
        return np.zeros((mask.shape[axis], len(is_b0)), bool), axis

    # Voxels are read in the file's order, for speed, and then put in that of the mask.
    voxels, rows = file_order(mask)
    in_mask_order = np.argsort(rows)
    places = np.transpose(np.unravel_index(voxels, mask.shape, "F"))
    points = head.in_mm(places).T.astype(np.float32, "C")
    # The weighted volumes come first, so that the b0s can be split off without a copy.
    row_of = np.argsort(np.argsort(is_b0, kind="stable"))
    signal = np.zeros((len(is_b0), len(voxels)), np.float32)
    trust = np.zeros_like(signal)

    def fill_row(mean: Spline, at_rest: NDArray, member: tuple[int, NDArray]) -> None:
        volume, transform = member
        moved = mean.at(head.seen_at(np.linalg.inv(transform), points))
        values = volumes.images[..., volume].T.take(voxels) + (at_rest - moved)
        weights = volumes.weights(volume)
        row = row_of[volume]
        trust[row] = 1 if weights is None else weights[mask]
        signal[row] = np.where(trust[row], values[in_mask_order], 0)

    for group, mean in zip(groups, means, strict=True):
        if group.directions is not None or len(group.volumes) > 1:
            map_items(
                partial(fill_row, Spline(mean.image), mean.image.T.take(voxels)),
                list(zip(group.volumes, group.transforms, strict=True)),
            )
    n_weighted = np.sum(~is_b0)
    weights = [
        None if part.min(initial=1) == 1 else part.T
        for part in np.split(trust, [n_weighted])
    ]
    parts = [part.T for part in np.split(signal, [n_weighted])]
    signal, references = map_items(np.ascontiguousarray, parts)
    samples = Samples(signal, references, mask, *weights)
    return search_slices(samples, gtab, volumes.slice_axis)


def _stripes(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return enough of `mask`, in diagonal stripes that every slice cuts alike."""
    period = max(mask.sum() // _ENOUGH_VOXELS, 1)
    is_kept = sum(np.indices(mask.shape, sparse=True)) // _STRIPE % period == 0
    for in_plane in (1, 2), (0, 2), (0, 1):
        is_kept |= mask.sum(axis=in_plane, keepdims=True) < _FULL_SLICE
    return mask & is_kept
