"""Damage that is mended in the images, before anything is aligned or fitted.

That is alternate slices that are darker, a slice of a scan's only b0, and the stripes
of a spike. What other volumes can stand in for also gets the weight 0.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.warn import listed, logger, warn
from dipy_kronsc.core.axes import likely_slice_axis
from dipy_kronsc.core.damage.gains import smooth_log_gain
from dipy_kronsc.core.damage.neighbours import DIMMEST, LEAST_LOSS, TISSUE
from dipy_kronsc.core.damage.overflow import unclipped, unwrapped
from dipy_kronsc.core.damage.repair import HOW_TO_REPAIR
from dipy_kronsc.core.damage.slice_gains import alternate_losses, broken_in_only_b0
from dipy_kronsc.core.damage.spikes import find_spikes, stripes_of
from dipy_kronsc.core.scan import Scan, data_to_change, origins_of, volume_names

_FEWEST_VOXELS = 200  # of a slice; the mean of fewer follows single structures
_LEAST_KNOWN = 0.9  # of them, or a mean cannot be compared with the others
_MOST_SPIKED = 0.1  # of all slices; more are no accidents, but as in a phase image
_ENOUGH_VOXELS = 1200  # their median errs by about 1%
_SLOWEST = 0.1  # of a slice's tissue; so much holds no fluid, even in the midline
_GAIN_WIDTH = 12.0  # voxels, over which a slice's loss is taken to be even
_ONLY_NOISE = 0.12  # of its signal; a slice with less is worse than a guess


def mended(scan: Scan) -> Scan:
    """Return a real scan with all such damage mended, unless `preprocess` did that."""
    if scan.outliers is not None or scan.data.ndim != 4:
        return scan
    kept = replace(scan, is_disposable=False)  # a fit never changes its scan
    result = mended_slices(unclipped(unwrapped(kept)))
    return scan if result is kept else result


def warn_of_damage(scan: Scan) -> None:
    """Warn of what `mended` would change in a real scan that is fitted as it is."""
    result = mended(scan)
    if result is not scan:
        kinds = result.steps[len(scan.steps) :] or ["slices of its only b0"]
        warn(f"The scan is damaged ({listed(kinds)}). {HOW_TO_REPAIR}")


def mended_slices(scan: Scan) -> Scan:
    """Return a real scan with its slices mended, and marked in its `outliers`.

    Any weights have the shape of the data. A sound scan is returned as it is.
    """
    axis = likely_slice_axis(scan.slice_axis, scan.affine)
    slices = _Slices(scan, axis)
    (medians, means, slowest), is_spiked = slices.survey()
    if is_spiked.mean() > _MOST_SPIKED:
        return scan
    # A gain shows in both. A move brings air into a mean, and fluid can tip a median.
    common, own = alternate_losses(medians, scan.gtab)
    common_in_means, own_in_means = alternate_losses(means, scan.gtab)
    common *= common_in_means.any()
    own *= own_in_means.any(axis=0)
    losses = common + own
    is_b0 = scan.gtab.b0s_mask
    is_only_b0 = is_b0 & (is_b0.sum() == 1)
    is_broken = np.zeros(len(means), bool)
    if is_only_b0.any() and len(is_b0) > 1:
        # A sheet of fluid, as between the hemispheres, spares the slowest tissue.
        levels = medians, means, slowest
        votes = [broken_in_only_b0(logs + losses, scan.gtab) for logs in levels]
        is_broken = np.logical_and.reduce(votes)
    if not (is_spiked.any() or losses.any() or is_broken.any()):
        return scan

    in_plane = np.delete(range(3), axis).tolist()
    data = data_to_change(scan)
    for index in np.flatnonzero(is_spiked.any(axis=1) | losses.any(axis=1)).tolist():
        plane = data[slices.whole(index)]
        deviations, _ = slices.deviations(index)
        for volume in np.flatnonzero(is_spiked[index]).tolist():
            stripes = stripes_of(deviations, volume)
            plane[slices.in_plane][..., volume] -= (stripes * slices.masks[index]).T
        data[slices.whole(index)] = plane * np.exp(losses[index])
    if losses.any():
        volumes = listed(volume_names(origins_of(scan))[losses.any(axis=0)])
        logger.info("Alternate slices differ in brightness in volumes %s.", volumes)
    b0 = data[..., is_b0.argmax()]
    _mend_b0_in_place(slices.planes_of(b0), slices.masks, is_broken)
    data[..., is_b0.argmax()] = b0

    outliers = is_spiked | (abs(own) > LEAST_LOSS) | np.outer(is_broken, is_only_b0)
    outliers[~slices.masks.any(axis=(1, 2))] = False
    weights = scan.weights
    if outliers[:, ~is_only_b0].any():
        trust = np.expand_dims(~outliers | is_only_b0, in_plane).astype(np.float32)
        weights = trust if weights is None else trust * weights[...]
        weights = np.broadcast_to(weights, data.shape)
    done = {"spikes": is_spiked.any(), "alternate slices": losses.any()}
    return replace(
        scan,
        data=data,
        weights=weights,
        slice_axis=axis,
        outliers=outliers,
        steps=(*scan.steps, *filter(done.get, done)),
    )


class _Slices:
    """The slices of a scan along an `axis`, in the box of their `masks`."""

    def __init__(self, scan: Scan, axis: int) -> None:
        self._axis = axis
        box = list(ndimage.find_objects(scan.mask.astype(np.uint8))[0])
        box[axis] = slice(None)
        self._box = tuple(box)
        self.in_plane = tuple(box[:axis] + box[axis + 1 :])
        self._scan = scan
        self.masks = self.planes_of(scan.mask)

    def planes_of(self, image: NDArray) -> NDArray:
        """Return a view of `image`, (X, Y, Z), as (slices, height, width)."""
        return np.moveaxis(image[self._box].T, 2 - self._axis, 0)

    def whole(self, index: int) -> tuple:
        """Return the index of all voxels of one slice."""
        return (slice(None),) * self._axis + (index,)

    def _plane(self, data: NDArray, index: int) -> NDArray:
        """Return one slice of `data`, (X, Y, Z, N), as (N, height, width)."""
        box: list = list(self.in_plane)
        box.insert(self._axis, index)
        return np.ascontiguousarray(data[tuple(box)].T)

    def deviations(self, index: int) -> tuple[NDArray, NDArray]:
        """Return a slice less its means, (N, height, width), and those means, (N,).

        What is not known is zero. A mean of too few voxels is NaN.
        """
        values = self._plane(self._scan.data, index)
        is_known = np.isfinite(values) & (values != 0) & self.masks[index].copy()
        if self._scan.weights is not None:
            is_known &= self._plane(self._scan.weights, index) > 0
        values = np.where(is_known, values, 0).astype(np.float32, copy=False)
        counts = np.array([np.count_nonzero(plane) for plane in is_known], np.float32)
        means = values.sum(axis=(1, 2)) / counts.clip(1)
        values -= means[:, None, None] * is_known
        fewest = max(_LEAST_KNOWN * counts.max(), _FEWEST_VOXELS)
        return values, np.where((counts >= fewest) & (means > 0), means, np.nan)

    def survey(self) -> tuple[NDArray, NDArray[np.bool_]]:
        """Return each slice's `_log_levels`, and its stripes, (slices, N)."""

        b0 = int(self._scan.gtab.b0s_mask.argmax())

        def survey_one(index: int) -> tuple[NDArray, NDArray[np.bool_]]:
            deviations, means = self.deviations(index)
            mask = self.masks[index]
            is_spiked = find_spikes(deviations, mask.sum() * means)
            return _log_levels(deviations, means, mask, b0), is_spiked

        logs, is_spiked = zip(
            *map_items(survey_one, range(len(self.masks))), strict=True
        )
        return np.stack(logs, axis=1), np.array(is_spiked)


def _log_levels(
    deviations: NDArray, means: NDArray, mask: NDArray[np.bool_], b0: int
) -> NDArray:
    """Return three logarithms of a slice's level in each volume, (3, N), or NaN.

    They are the median of its tissue, the mean of all of it, and the mean of the tissue
    that decays least from the volume `b0`.
    """
    if np.isnan(means).all():
        return np.tile(means, (3, 1))
    voxels = np.argwhere(mask)[:: 1 + mask.sum() // _ENOUGH_VOXELS]
    shares = np.maximum(1 + deviations[:, *voxels.T] / means[:, None], DIMMEST)
    levels = np.nanmean(shares, axis=0)
    logs = np.log(shares * means[:, None])
    is_tissue = levels >= TISSUE * levels.mean()
    tissue = logs[:, is_tissue]
    by_decay = np.argsort((shares[b0] / levels)[is_tissue])
    slowest = tissue[:, by_decay[: 1 + int(_SLOWEST * len(by_decay))]]
    return np.array([np.median(tissue, 1), logs.mean(axis=1), slowest.mean(axis=1)])


def _mend_b0_in_place(b0: NDArray, masks: NDArray, is_broken: NDArray) -> None:
    """Make the broken slices of `b0`, (slices, height, width), as bright as the next.

    Each keeps its own detail, unless only noise is left of that.
    """
    is_known = masks & np.isfinite(b0) & (b0 > 0)
    sound = np.flatnonzero(~is_broken)
    for index in np.flatnonzero(is_broken):
        beside = np.r_[sound[sound < index][-1:], sound[sound > index][:1]]
        known = is_known[[index, *beside]].all(axis=0)
        if known.any():
            nearness = 1 / abs(beside - index)
            expected = np.average(np.where(is_known, b0, 0)[beside], 0, nearness)
            gain = np.exp(smooth_log_gain(expected, b0[index], known, _GAIN_WIDTH))
            is_noise = (gain > 1 / _ONLY_NOISE) & known
            b0[index] = np.where(is_noise, expected, gain * b0[index])
