"""Gibbs ringing, removed by subvoxel shifts (Kellner et al., MRM 76, 2016).

The ringing beside an edge is a sinc. Shifted by the right part of a voxel, the image is
sampled at that sinc's zeros. So each voxel takes the shift that leaves the least
variation on one side of it, and is interpolated back to its place.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dipy_kronsc._utils.kernels.compiler import kernel
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import likely_slice_axis
from dipy_kronsc.core.scan import Scan, data_to_change
from dipy_kronsc.preprocessing.noise_image import noise_image

# In voxels, and the shortest first, which wins a tie. The paper has 41 of them, which
# take nearly twice the time, and change little.
_SHIFTS = np.array(sorted(np.linspace(-0.5, 0.5, 21), key=abs), np.float32)
_WINDOW = 3  # steps between voxels, from the first neighbour on, as in the paper
# In cycles per voxel: the middle of the spectrum, and its edge.
_MIDDLE = 0.15, 0.3
_EDGE = 0.45, 0.5
# The noise's power at the edge over that in the middle. It is 0.4 to 0.8 in raw scans,
# 0.3 after unringing, and under 0.05 after zero-filling.
_FILTERED = 0.36


def unringed(scan: Scan, name: str) -> Scan:
    """Return a `checked` scan without the ringing in the plane of its slices.

    A warning, which calls it `name`, says if it was filtered before.
    """
    logger.info("Removing the Gibbs ringing of %s.", name)
    axis = likely_slice_axis(scan.slice_axis, scan.affine)
    shows_noise = np.sum(~scan.gtab.b0s_mask) >= 2
    before = noise_image(scan) * scan.mask if shows_noise else None
    data = data_to_change(scan)

    def unring_volume(volume: int) -> None:
        image = scan.data[..., volume]
        # Zeros stay, since they mark what lay outside the field of view.
        is_known = np.isfinite(image) & (image != 0)
        if scan.weights is not None:
            is_known &= scan.weights[..., volume] > 0
        known = np.where(is_known, image, 0)
        result = unring(known.real, axis)
        if np.iscomplexobj(known):
            result = result + 1j * unring(known.imag, axis)
        elif known.min() >= 0:
            result = abs(result)
        data[..., volume] = np.where(is_known, result, image)
        bar.update()

    with ProgressBar("Unringing", data.shape[-1]) as bar:
        map_items(unring_volume, range(data.shape[-1]))
    result = replace(scan, data=data, steps=(*scan.steps, "unringing"))
    if before is None:
        return result
    after = noise_image(result) * scan.mask
    if _is_filtered(before, axis):
        warn(
            f"The spectrum of {name} shows that it was filtered, interpolated or "
            "unringed before, so unringing does little but blur it. Leave out "
            "unring=True (--unring)."
        )
    gain = (abs(after).sum() + 1e-30) / (abs(before).sum() + 1e-30)
    return replace(result, noise_gain=scan.noise_gain * min(float(gain), 1))


def unring(image: NDArray, slice_axis: int) -> NDArray[np.float32]:
    """Return a real `image`, (X, Y, Z), without the ringing in each of its slices."""
    slices = np.moveaxis(image, slice_axis, 0).astype(np.float32, "C")
    _, height, width = slices.shape
    # Each axis gets the frequencies that are higher along it than along the other.
    down = 1 + np.cos(2 * np.pi * fft.fftfreq(height))[:, None] + 1e-9
    across = 1 + np.cos(2 * np.pi * fft.rfftfreq(width)) + 1e-9
    share = (across / (down + across)).astype(np.float32)
    for plane in slices:
        part = fft.irfft2(share * fft.rfft2(plane), plane.shape)
        plane[:] = _unring_columns(part) + _unring_columns((plane - part).T).T
    return np.moveaxis(slices, 0, slice_axis)


def _unring_columns(plane: NDArray) -> NDArray[np.float32]:
    frequencies = fft.rfftfreq(len(plane)).astype(np.float32)
    ramps = np.exp(2j * np.pi * np.outer(_SHIFTS, frequencies))
    ramps[1:, frequencies == 0.5] = 0  # its phase is not known, so it cannot be shifted
    spectra = ramps[..., None] * fft.rfft(plane, axis=0)
    return _smoothest(fft.irfft(spectra, len(plane), axis=1), _SHIFTS)


@kernel
def _smoothest(shifted: NDArray, shifts: NDArray) -> NDArray:
    """Return each voxel from the best of the planes, (S, n, m), `shifted` along n."""
    _, n, m = shifted.shape
    result = np.zeros((n, m), np.float32)
    least = np.full((n, m), np.inf, np.float32)
    # Row i holds the variation over the window that begins at voxel i.
    variation = np.empty((n, m), np.float32)
    for index, shift in enumerate(shifts):
        plane = shifted[index]
        variation[:] = 0
        for i in range(n):
            for step in range(i, i + _WINDOW):
                here = plane[step % n]
                beside = plane[(step + 1) % n]
                for j in range(m):
                    variation[i, j] += abs(beside[j] - here[j])
        for i in range(n):
            before = variation[(i - 1 - _WINDOW) % n]
            after = variation[(i + 1) % n]
            beside = plane[(i - 1 if shift > 0 else i + 1) % n]
            for j in range(m):
                own = min(before[j], after[j])
                value = plane[i, j] + abs(shift) * (beside[j] - plane[i, j])
                result[i, j] = value if own < least[i, j] else result[i, j]
                least[i, j] = min(own, least[i, j])
    return result


def _is_filtered(noise: NDArray, slice_axis: int) -> bool:
    """Return whether `noise`, (X, Y, Z), lacks high frequencies in its plane."""
    edge = middle = 0.0
    for axis in {0, 1, 2} - {slice_axis}:
        power = abs(fft.rfft(np.moveaxis(noise, axis, -1), norm="ortho")) ** 2
        frequencies = fft.rfftfreq(noise.shape[axis])
        spectrum = power.mean(axis=(0, 1))
        edge += np.interp(np.linspace(*_EDGE), frequencies, spectrum).sum()
        middle += np.interp(np.linspace(*_MIDDLE), frequencies, spectrum).sum()
    return edge < _FILTERED * middle
