"""Stripes across a slice, from a spike in its k-space."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

# A frequency's amplitude over what the other volumes have there. Sound slices reach 5.
_OVER_OTHERS = 6.5
_SMOOTHING = 5  # frequencies, over which the volumes' mean spectrum is averaged
# It must also be a peak: over the frequencies around it, over the rings that a round
# ventricle makes, and over the ridges that a straight edge lays along the axes.
_OVER_AROUND = 4.5
_OVER_RIDGE = 2.0
_AROUND = 6  # frequencies to each side; the head's own phase spreads a peak over a few
_FEWEST_STRIPES = 3  # across the head; fewer cannot be told from its anatomy
_FAINTEST = 0.03  # of the slice's mean; fainter stripes do no harm
_NOTCH = 5  # frequencies across a peak, which hold its stripes


def find_spikes(deviations: NDArray, totals: NDArray) -> NDArray[np.bool_]:
    """Return in which volumes, (N,), a slice has stripes.

    Parameters
    ----------
    deviations : ndarray, shape (N, height, width)
        The slice less its mean, and zero outside the mask.
    totals : ndarray, shape (N,)
        Its sum in the mask; NaN if it is not to be tried.
    """
    ratios, shape = _over_others(deviations)
    is_spiked = ratios.max(axis=(1, 2)) > _OVER_OTHERS
    for volume in np.flatnonzero(is_spiked):
        peak = np.unravel_index(ratios[volume].argmax(), ratios.shape[1:])
        spectrum = abs(fft.fft2(deviations[volume], shape))
        is_strong = spectrum[peak] > _FAINTEST * totals[volume] / 2
        is_spiked[volume] = is_strong and _is_peak(spectrum, *peak)
    return is_spiked


def stripes_of(deviations: NDArray, volume: int) -> NDArray:
    """Return the stripes, (height, width), that `find_spikes` found in a `volume`."""
    ratios, shape = _over_others(deviations)
    notch = ndimage.maximum_filter(
        ratios[volume] > _OVER_OTHERS, _NOTCH, mode=("wrap", "constant")
    )
    stripes = fft.irfft2(notch * fft.rfft2(deviations[volume], shape), shape)
    return stripes[: deviations.shape[1], : deviations.shape[2]]


def _over_others(deviations: NDArray) -> tuple[NDArray, list[int]]:
    """Return each spectrum over the mean one, at a mean of 1, and the padded shape."""
    shape = [fft.next_fast_len(length, real=True) for length in deviations.shape[1:]]
    ratios = abs(fft.rfft2(deviations, shape))
    ratios /= ndimage.uniform_filter(ratios.mean(axis=0), _SMOOTHING) + 1e-30
    ratios /= ratios.mean(axis=(1, 2), keepdims=True) + 1e-30
    return ratios, shape


def _is_peak(spectrum: NDArray, row: np.intp, column: np.intp) -> bool:
    """Return whether that frequency stands out of a whole `spectrum` of amplitudes."""
    down, across = (fft.fftfreq(length) * length for length in spectrum.shape)
    radii = np.hypot(down[:, None], across)
    ring = spectrum[abs(radii - radii[row, column]) < 1]
    offsets = np.arange(-_AROUND, _AROUND + 1)
    around = spectrum.take(row + offsets, 0, mode="wrap")
    around = around.take(column + offsets, 1, mode="wrap")
    least = max(
        _OVER_AROUND * np.median(around),
        _OVER_AROUND * np.median(ring),
        _OVER_RIDGE * np.median(around[_AROUND]),
        _OVER_RIDGE * np.median(around[:, _AROUND]),
    )
    return radii[row, column] >= _FEWEST_STRIPES and spectrum[row, column] > least
