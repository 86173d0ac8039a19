"""The phase of each image, from undersampled k-space."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.complex_phase import unit
from dipy_kronsc.reconst.kspace.measurements import KSpaceScan

_FEWEST_CENTRAL_LINES = 4
# A phase from more of k-space than this share would follow the noise.
_WIDEST_CENTRE, _ALWAYS_ALLOWED = 0.25, 12
# The steps that refine it, and their smoothing as a share of the field of view. More or
# finer steps would take what only one volume shows for phase.
_STEPS, _SMOOTHING, _RELAXATION = 12, 0.18, 1.5


def estimate_phase(scan: KSpaceScan) -> NDArray[np.complex64]:
    """Return ``exp(i phase)``, (X, Y, Z, N), or raise if too little is sampled for it.

    A few central lines blur the phase with the anatomy. But the volumes share that
    anatomy, so the phases and their common image are then fitted to all samples.
    """
    phase = _central_phase(scan)

    def refine(z: int) -> None:
        parts = (scan.kspace, scan.sampled, scan.coil_maps, phase)
        centred = (fft.ifftshift(part[:, :, z], (0, 1)) for part in parts)
        phase[:, :, z] = fft.fftshift(_refine(*centred), (0, 1))

    map_items(refine, range(scan.mask.shape[-1]))
    return phase


def _refine(
    kspace: NDArray, sampled: NDArray, maps: NDArray, phase: NDArray
) -> NDArray:
    """Fit ``gain * image * phase`` to one slice, whose centre is at index 0."""
    gains = np.sqrt(np.sum(abs(kspace) ** 2, axis=(0, 1, 3)))
    kspace = kspace / np.where(gains > 0, gains, 1)[:, None]
    # A point of k-space counts for the image as if every volume had sampled it. The
    # phase mixes nearby points, so the best covered of those sets the step.
    coverage = ndimage.maximum_filter(sampled.sum(axis=-1), 5, mode="wrap")
    coverage = np.maximum(coverage, 0.2 * len(gains)).astype(np.float32)
    image = np.zeros(sampled.shape[:2], np.float32)
    along_x, along_y = map(_smoother, image.shape)

    def smooth(values: NDArray) -> NDArray:
        return along_y @ np.tensordot(along_x, values, 1)

    for step in range(_STEPS):
        model = image[..., None] * phase
        error = np.zeros_like(phase)
        for coil in range(maps.shape[-1]):
            fitted = fft.fft2(model * maps[..., [coil]], axes=(0, 1), norm="ortho")
            missing = (kspace[..., coil] - fitted) * sampled
            image_error = fft.ifft2(missing, axes=(0, 1), norm="ortho")
            error += image_error * maps[..., [coil]].conj()
        error *= phase.conj()
        if step:
            power = smooth(image[..., None] ** 2)
            damped = power + 0.01 * power.max() + 1e-30
            angle = smooth(error.imag * image[..., None]) / damped
            phase = unit(phase * (1 + 1j * (_RELAXATION * angle).clip(-1, 1)))
        image += fft.ifft2(fft.fft2(error.real.sum(axis=-1)) / coverage).real
    return phase


def _smoother(length: int) -> NDArray[np.float32]:
    """Return Gaussian smoothing as a matrix, for an axis with its centre at index 0."""
    identity = np.eye(length, dtype=np.float32)
    matrix = ndimage.gaussian_filter1d(identity, _SMOOTHING * length, mode="constant")
    return fft.ifftshift(matrix)


def _central_phase(scan: KSpaceScan) -> NDArray[np.complex64]:
    """Return ``exp(i phase)``, (X, Y, Z, N), from each image's sampled centre."""
    window = np.zeros(scan.sampled.shape, np.float32)
    for z, volume in np.ndindex(scan.sampled.shape[2:]):
        sampled = scan.sampled[:, :, z, volume]
        if not sampled.any():
            continue
        block = _central_block(sampled)
        sizes = [part.stop - part.start for part in block]
        if (sizes < np.minimum(_FEWEST_CENTRAL_LINES, sampled.shape)).any():
            raise ValueError(
                f"The sampled centre of k-space is too small to estimate the phase: "
                f"it is {sizes[0]} x {sizes[1]} in slice {z} of volume {volume} "
                f"(counting from 0). Sample at least {_FEWEST_CENTRAL_LINES} adjacent "
                "lines about index length // 2, or give phase (0 for real images)."
            )
        window[(*block, z, volume)] = np.outer(*map(_taper, block, sampled.shape))
    return unit(scan.images(window))


def _central_block(sampled: NDArray[np.bool_]) -> list[slice]:
    """Grow a wholly sampled rectangle from the centre, a side at a time."""
    centre = [length // 2 for length in sampled.shape]
    if not sampled[tuple(centre)]:
        return [slice(0, 0)] * 2
    block, grown = [slice(c, c + 1) for c in centre], True
    while grown:
        grown = False
        for axis, side in np.ndindex(2, 2):
            length, trial = sampled.shape[axis], list(block)
            trial[axis] = slice(block[axis].start - 1 + side, block[axis].stop + side)
            widest = min(max(_WIDEST_CENTRE * length, _ALWAYS_ALLOWED), length)
            start, stop = trial[axis].start, trial[axis].stop
            fits = start >= 0 and stop <= length and stop - start <= widest
            if fits and sampled[tuple(trial)].all():
                block, grown = trial, True
    return block


def _taper(part: slice, length: int) -> NDArray:
    """Return a triangle about the centre: it blurs a positive image without ringing."""
    distances = abs(np.arange(part.start, part.stop) - length // 2)
    reach = min(distances[0], distances[-1]) or distances.max()
    return np.maximum(1 - distances / (reach + 1), 0)
