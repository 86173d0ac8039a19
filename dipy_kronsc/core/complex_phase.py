"""The smooth phase of complex images, and its removal."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import USUAL_AXIS

_WIDTHS = (1.0, 1.7, 3.0, 5.0)  # voxels; of the Gaussians that each image chooses from
_MARGIN = 8  # voxels of padding, so that the smoothing does not wrap around
# Neighbours share noise if differences two voxels apart have this much more power.
_SHARED = 1.3
# The imaginary part may hold this many times the noise, whose estimate from magnitudes
# is low near their floor.
_NOISE_ALLOWED = 3.0
_MOST_DARKENING = 0.015  # of the real part, by the signal that is left beyond that
_APART = 3  # voxels so far apart share no noise
_FEWEST_SAMPLES = 40  # fewer cannot show the noise of an image
_MEDIAN_DEVIATE = 0.6745  # the median size of a standard normal deviate
# The phase's own noise shortens the real part. So much say for the voxel itself
# lengthens it by as much, whatever the noise level.
_OWN_SAY = 0.75
_OWN_SAY_IF_SHARED = 1.65  # the phase is then noisier, since fewer voxels count


def remove_phase(
    data: NDArray,
    mask: NDArray[np.bool_],
    weights: NDArray | None = None,
    axis: int | None = None,
) -> NDArray[np.float32]:
    """Return the real part of complex images, after taking out a smooth phase.

    Parameters
    ----------
    data : ndarray, shape (X, Y, Z, N) or (X, Y, N)
        Each slice of each volume has its own phase.
    mask : ndarray of bool, shape ``data.shape[:-1]``
        The voxels that the phase is estimated from. Elsewhere the result is the
        magnitude.
    weights : ndarray, optional
        They broadcast to ``data.shape``; a sample of weight 0 has no say.
    axis : int, optional
        That of the slices; by default the third.

    Returns
    -------
    ndarray of float32, shape ``data.shape``
        Where the phase is too rough to follow, it is the magnitude, with a warning.
    """
    if not data.imag.any() and np.nansum(data.real[mask]) > 0:  # it has no phase
        return data.real.astype(np.float32)

    def by_slices(array: NDArray) -> NDArray:
        volumes = array.reshape(*mask.shape[:2], -1, array.shape[-1])
        return np.moveaxis(volumes, USUAL_AXIS if axis is None else axis, 2)

    real = np.empty_like(data, np.float32)
    result = by_slices(real)
    slices = by_slices(data)
    inside = by_slices(mask[..., None])[..., 0]
    trust = by_slices(np.broadcast_to(1.0 if weights is None else weights, data.shape))
    is_rough = np.zeros(slices.shape[2:], bool)

    def convert(z: int) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            result[:, :, z] = abs(slices[:, :, z])
            if not inside[:, :, z].any():
                return
            [in_plane] = ndimage.find_objects(inside[:, :, z].astype(np.uint8))
            box = (*in_plane, z)
            values = slices[box].astype(np.complex64)
            here = inside[box][..., None]
            has_say = here & np.isfinite(values) & (trust[box] > 0)
            known = np.where(has_say, values * trust[box], 0)
            rephased = values * smooth_phase(known.astype(np.complex64)).conj()
            is_rough[z] = _is_darkened(np.where(known != 0, rephased, 0))
        np.copyto(result[box], rephased.real, where=here & ~is_rough[z])
        bar.update(here.sum())

    with ProgressBar("Removing the phase", inside.sum()) as bar:
        map_items(convert, range(slices.shape[2]))
    if is_rough.any():
        share = is_rough[inside.any(axis=(0, 1))].mean()
        warn(
            f"In {is_rough.sum()} slices ({share:.0%} of all) the phase is too rough "
            "to follow, and the real part would be too dark. Their magnitudes are "
            "used, which have a Rician floor. Check that this is the scan's phase."
        )
    return real


def _is_darkened(rephased: NDArray) -> NDArray[np.bool_]:
    """Return which images, (X, Y, N), have imaginary signal; a 0 is unknown."""
    sizes = abs(rephased)
    known = rephased != 0
    # Anatomy cancels between volumes, and voxels this far apart share no noise.
    steps = np.diff(sizes[_APART:] - sizes[:-_APART], axis=2)
    pairs = known[_APART:] & known[:-_APART]
    steps = steps[pairs[..., 1:] & pairs[..., :-1]]
    if len(steps) < _FEWEST_SAMPLES:
        return np.zeros(rephased.shape[2], bool)
    variance = (np.median(abs(steps)) / (2 * _MEDIAN_DEVIATE)) ** 2
    counts = known.sum(axis=(0, 1))
    lost = np.square(rephased.imag, dtype=float).sum(axis=(0, 1))
    whole = np.square(sizes, dtype=float).sum(axis=(0, 1))
    allowed = _NOISE_ALLOWED * variance * counts + 2 * _MOST_DARKENING * whole
    return (lost > allowed) & (counts >= _FEWEST_SAMPLES)


def smooth_phase(images: NDArray) -> NDArray[np.complex64]:
    """Return ``exp(i phase)`` of `images`, (X, Y, N), which are 0 where unknown.

    A phase that followed a voxel's noise would bring the Rician floor back, so it is
    taken from the voxels around, less those that share that noise. This also makes
    the real part a fair score, by which each image picks how far to smooth.
    """
    shape = [fft.next_fast_len(length + _MARGIN) for length in images.shape[:2]]
    crop = slice(images.shape[0]), slice(images.shape[1])
    ramps = _ramps(images, shape)
    level = images * ramps.conj()
    spectra = fft.fft2(level, shape, axes=(0, 1))
    is_shared = _shares_noise(level)
    x, y = (fft.fftfreq(length, 1 / length) for length in shape)
    squares = x[:, None] ** 2 + y**2
    best = np.ones_like(level)
    best_scores = np.full(level.shape[2], -np.inf)

    def consider(smooth: NDArray, own_share: np.float32) -> None:
        scores = (level * unit(smooth).conj()).real.sum(axis=(0, 1), dtype=float)
        better = scores > best_scores
        best[..., better] = smooth[..., better] + own_share * level[..., better]
        best_scores[better] = scores[better]

    # The voxel itself is left out, and its eight neighbours if they share its noise.
    counts = squares > (2 if is_shared else 0)
    own_say = _OWN_SAY_IF_SHARED if is_shared else _OWN_SAY
    for width in _WIDTHS:
        kernel = np.exp(-squares / (2 * width**2)) * counts
        response = fft.fft2(kernel).real.astype(np.float32)[..., None]
        own_share = np.float32(own_say * np.sum(kernel**2) / kernel.sum())
        smooth = fft.ifft2(spectra * response, axes=(0, 1))[crop]
        consider(smooth, own_share)
        if is_shared:  # without the nearest voxels, smoothing lags where it bends
            first = unit(smooth)
            rest = fft.fft2(level * first.conj(), shape, axes=(0, 1))
            second = fft.ifft2(rest * response, axes=(0, 1))[crop]
            consider(first * second, 2 * own_share)
    return ramps * unit(best)


def unit(values: NDArray) -> NDArray:
    """Return complex `values` at magnitude 1; 0 becomes 1."""
    sizes = abs(values)
    return np.divide(values, sizes, out=np.ones_like(values), where=sizes > 1e-30)


def _ramps(images: NDArray, shape: list[int]) -> NDArray[np.complex64]:
    """Return each image's ramp of phase: motion moves the echo in k-space."""
    spectra = abs(fft.fft2(images, shape, axes=(0, 1))).reshape(-1, images.shape[2])
    echoes = np.unravel_index(spectra.argmax(axis=0), shape)
    along_x, along_y = (
        np.exp(2j * np.pi * np.outer(np.arange(length), echo) / padded)
        for length, echo, padded in zip(images.shape, echoes, shape, strict=False)
    )
    return along_x.astype(np.complex64)[:, None] * along_y.astype(np.complex64)


def _shares_noise(images: NDArray) -> bool:
    """Return whether neighbours share noise in `images`, (X, Y, N)."""
    some = images[..., :: 1 + images.shape[2] // 16]
    for lines in (some, some.swapaxes(0, 1)):
        known = (lines[:-2] != 0) & (lines[1:-1] != 0) & (lines[2:] != 0)
        if known.any():
            near, far = (
                np.median(abs(lines[:-2] - other)[known])
                for other in (lines[1:-1], lines[2:])
            )
            if far > _SHARED**0.5 * near:
                return True
    return False
