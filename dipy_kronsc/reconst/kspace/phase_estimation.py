"""The phase of each image, from undersampled k-space."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.complex_phase import unit
from dipy_kronsc.reconst.kspace.measurements import KSpaceScan

_FEWEST_CENTRAL_LINES = 4
_WIDEST_CENTRE = 0.25  # of k-space; a phase from more would follow the noise
_ALWAYS_ALLOWED_LINES = 12  # a small image needs more than that share

# The refinement. More steps, or finer ones, would take what only one volume shows for
# phase.
_STEPS = 12
_SMOOTHING = 0.18  # the Gaussian's standard deviation, over the field of view
_RELAXATION = 1.5  # only a part of the error is sampled, so each step falls short
_DAMPING = (
    0.01  # of the highest power; it holds the phase still where the image is dark
)
_LEAST_COVERAGE = 0.2  # of the volumes; it bounds the step where few have sampled


def estimate_phase(scan: KSpaceScan) -> NDArray[np.complex64]:
    """Return ``exp(i phase)``, (X, Y, Z, N), or raise if too little is sampled for it.

    A few central lines blur the phase with the anatomy. But the volumes share that
    anatomy, so the phases and their common image are then fitted to all samples.
    """
    phase = _central_phase(scan)

    def refine(z: int) -> None:
        arrays = scan.kspace, scan.sampled, scan.coil_maps, phase
        shifted = [fft.ifftshift(array[:, :, z], (0, 1)) for array in arrays]
        phase[:, :, z] = fft.fftshift(_refine(*shifted), (0, 1))

    map_items(refine, range(scan.mask.shape[-1]))
    return phase


def _refine(
    kspace: NDArray, sampled: NDArray, coil_maps: NDArray, phase: NDArray
) -> NDArray:
    """Fit one real image, times a smooth phase for each volume, to a slice's samples.

    Each step takes the error back to the images and turns it by their phase. Its real
    part then corrects the common image, and its imaginary part e turns the phase by
    ``smooth(image e) / smooth(image^2)``. All arrays have their centre at index 0.

    Parameters
    ----------
    kspace : ndarray, shape (X, Y, N, coils)
    sampled : ndarray of bool, shape (X, Y, N)
    coil_maps : ndarray, shape (X, Y, coils)
    phase : ndarray, shape (X, Y, N)
        ``exp(i phase)``, to start from.

    Returns
    -------
    ndarray, shape (X, Y, N)
        The refined ``exp(i phase)``.
    """
    gains = np.sqrt(np.sum(abs(kspace) ** 2, axis=(0, 1, 3)))
    kspace = kspace / np.where(gains > 0, gains, 1)[:, None]
    # A point of k-space counts for the image as if every volume had sampled it. The
    # phase mixes nearby points, so the best covered of those sets the step.
    coverage = ndimage.maximum_filter(sampled.sum(axis=-1), 5, mode="wrap")
    coverage = np.maximum(coverage, _LEAST_COVERAGE * len(gains)).astype(np.float32)
    image = np.zeros(sampled.shape[:2], np.float32)
    along_x, along_y = map(_smoothing_matrix, image.shape)

    def smooth(values: NDArray) -> NDArray:
        return along_y @ np.tensordot(along_x, values, 1)

    for step in range(_STEPS):
        model = image[..., None] * phase
        error = np.zeros_like(phase)
        for coil in range(coil_maps.shape[-1]):
            sensitivity = coil_maps[..., [coil]]
            fitted = fft.fft2(model * sensitivity, axes=(0, 1), norm="ortho")
            residual = (kspace[..., coil] - fitted) * sampled
            error += fft.ifft2(residual, axes=(0, 1), norm="ortho") * sensitivity.conj()
        error *= phase.conj()
        if step > 0:  # before that there is no image
            power = smooth(image[..., None] ** 2)
            damped = power + _DAMPING * power.max() + 1e-30
            angle = smooth(error.imag * image[..., None]) / damped
            phase = unit(phase * (1 + 1j * (_RELAXATION * angle).clip(-1, 1)))
        image += fft.ifft2(fft.fft2(error.real.sum(axis=-1)) / coverage).real
    return phase


def _smoothing_matrix(length: int) -> NDArray[np.float32]:
    """Return Gaussian smoothing as a matrix, for an axis with its centre at index 0."""
    identity = np.eye(length, dtype=np.float32)
    matrix = ndimage.gaussian_filter1d(identity, _SMOOTHING * length, mode="constant")
    return fft.ifftshift(matrix)


def _central_phase(scan: KSpaceScan) -> NDArray[np.complex64]:
    """Return ``exp(i phase)``, (X, Y, Z, N), from each image's sampled centre."""
    window = np.zeros(scan.sampled.shape, np.float32)
    for z, volume in np.argwhere(scan.sampled.any(axis=(0, 1))):
        sampled = scan.sampled[:, :, z, volume]
        block = _central_block(sampled)
        sizes = sampled[block].shape
        if (sizes < np.minimum(_FEWEST_CENTRAL_LINES, sampled.shape)).any():
            raise ValueError(
                f"The sampled centre of k-space is too small to estimate the phase: "
                f"it is {sizes[0]} x {sizes[1]} in slice {z} of volume {volume} "
                f"(counting from 0). Sample at least {_FEWEST_CENTRAL_LINES} adjacent "
                "lines about index length // 2, or give phase (0 for real images)."
            )
        window[*block, z, volume] = np.outer(*map(_taper, block, sampled.shape))
    return unit(scan.images(window))


def _central_block(sampled: NDArray[np.bool_]) -> tuple[slice, ...]:
    """Grow a wholly sampled rectangle from the centre of (X, Y), a side at a time."""
    block = tuple(slice(length // 2, length // 2 + 1) for length in sampled.shape)
    if not sampled[block].all():
        return np.s_[:0, :0]
    has_grown = True
    while has_grown:
        has_grown = False
        for axis, length in enumerate(sampled.shape):
            widest = max(_WIDEST_CENTRE * length, _ALWAYS_ALLOWED_LINES)
            for before, after in ((1, 0), (0, 1)):
                start = block[axis].start - before
                stop = block[axis].stop + after
                wider = (*block[:axis], slice(start, stop), *block[axis + 1 :])
                fits = start >= 0 and stop <= length and stop - start <= widest
                if fits and sampled[wider].all():
                    block = wider
                    has_grown = True
    return block


def _taper(lines: slice, length: int) -> NDArray:
    """Return a triangle about the centre: it blurs a positive image without ringing."""
    distances = abs(np.arange(length)[lines] - length // 2)
    reach = min(distances[0], distances[-1])
    if reach == 0:  # the lines lie on one side of the centre
        reach = distances.max()
    return np.maximum(1 - distances / (reach + 1), 0)
