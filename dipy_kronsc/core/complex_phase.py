"""The smooth phase of complex images, and its removal."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import USUAL_AXIS

# Of the Gaussians that are tried, in voxels.
_WIDTHS = (1.0, 1.7, 3.0, 5.0)
_MARGIN = 8
# Neighbours share noise if differences two voxels apart have this much more power.
_SHARED = 1.3
# The imaginary part may hold this many times the noise, whose estimate from magnitudes
# is low near their floor. Beyond that, it may darken the real part by this share.
_NOISE_ALLOWED, _MOST_DARKENING = 3.0, 0.015
_APART, _FEWEST_SAMPLES, _MEDIAN_DEVIATE = 3, 40, 0.6745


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
    if not data.imag.any() and np.nansum(data.real[mask]) > 0:  # as `correct_motion`'s
        return data.real.astype(np.float32)
    real = np.empty(data.shape, np.float32)
    trust = np.broadcast_to(1.0 if weights is None else weights, data.shape)
    slices, inside, trust, result = (
        np.moveaxis(
            part.reshape(*mask.shape[:2], -1, part.shape[-1]),
            USUAL_AXIS if axis is None else axis,
            2,
        )
        for part in (data, mask[..., None], trust, real)
    )
    inside, is_rough = inside[..., 0], np.zeros(slices.shape[2:], bool)

    def convert(block: slice) -> None:
        z = block.start
        with np.errstate(over="ignore", invalid="ignore"):
            result[:, :, z] = abs(slices[:, :, z])
            if not inside[:, :, z].any():
                return
            box = *ndimage.find_objects(inside[:, :, z].astype(np.uint8))[0], z
            values, here = slices[box].astype(np.complex64), inside[box][..., None]
            counts = here & np.isfinite(values) & (trust[box] > 0)
            known = np.where(counts, values * trust[box], 0)
            rephased = values * smooth_phase(known.astype(np.complex64)).conj()
            is_rough[z] = _is_darkened(np.where(known != 0, rephased, 0))
        np.copyto(result[box], rephased.real, where=here & ~is_rough[z])

    map_blocks(convert, slices.shape[2], 1)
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
    sizes, known = abs(rephased), rephased != 0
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
    spectra, is_shared = fft.fft2(level, shape, axes=(0, 1)), _shares_noise(level)
    x, y = (fft.fftfreq(length, 1 / length) for length in shape)
    squares = x[:, None] ** 2 + y**2
    best, best_scores = np.ones_like(level), np.full(level.shape[2], -np.inf)
    for width in _WIDTHS:
        kernel = np.exp(-squares / (2 * width**2)) * (squares > 2 * is_shared)
        response = fft.fft2(kernel).real.astype(np.float32)[..., None]
        # The phase's own noise shortens the real part. This much say for the voxel
        # itself lengthens it by as much, whatever the noise level.
        own = np.float32((0.75 + 0.9 * is_shared) * np.sum(kernel**2) / kernel.sum())
        smooth = fft.ifft2(spectra * response, axes=(0, 1))[crop]
        for is_second in range(1 + is_shared):
            if is_second:  # without the nearest voxels, smoothing lags where it bends
                first, own = unit(smooth), 2 * own
                rest = fft.fft2(level * first.conj(), shape, axes=(0, 1))
                smooth = first * fft.ifft2(rest * response, axes=(0, 1))[crop]
            scores = (level * unit(smooth).conj()).real.sum(axis=(0, 1), dtype=float)
            better = scores > best_scores
            best[..., better] = smooth[..., better] + own * level[..., better]
            best_scores[better] = scores[better]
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
