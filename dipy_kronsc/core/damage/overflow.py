"""Samples that were too bright for their integers, and so were wrapped or clipped."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.masked_series import on_whole_grid
from dipy_kronsc.core.samples import b0_rows
from dipy_kronsc.core.scan import Scan, data_to_change

_INT16 = 2**16
_MIRRORED = 0.7  # values that wrap to negative ones reach about as far down as up
_MOST_NEGATIVE = 0.3  # of the large values; a phase or a real part has half
_DEEP = 0.4  # of the lowest value; most wrapped ones lie below, and few signed ones
_NEAR_ZERO = 0.02  # of the largest value; noise may be that negative
_FEWEST_AT_TOP = 10  # samples; a sound scan has one brightest, or a few
_TOP = 0.03  # of the range. A sound scan has under 0.02% of the head's voxels in it
_ABRUPT = 5e-4  # of them, with which the histogram ends too abruptly
_PIT_WIDTH = 0.8  # voxels
_PIT_DEPTH = 0.32  # of the range; it finds 4 in 5 wrapped samples, and few sound ones
_PIT_ROUNDS = 12  # each goes a voxel further into a ventricle
_TAIL = 0.2  # in logarithms, below the ceiling: the values that show how the tail falls
_MOST_CLIPPED = 3  # times as many as those; more is the plateau of a simulation
_STEEPER = 0.7  # the tails of four real scans fall faster beyond a ceiling than below


def unwrapped(scan: Scan) -> Scan:
    """Return `scan` without the jumps of values that overflowed their integers."""
    if np.iscomplexobj(scan.data):
        return scan
    b0s = _known_b0s(scan)
    low = float(b0s.min(initial=0))
    high = float(b0s.max(initial=0))
    if _MIRRORED * high < -low < high / _MIRRORED:
        period = high - low
        if low.is_integer() and _MIRRORED * _INT16 < period < _INT16:
            period = _INT16
        data = scan.data[...]
        is_wrapped = data < -_NEAR_ZERO * high
        n_large = np.sum(abs(data) > _NEAR_ZERO * high)
        is_deep = np.median(b0s[b0s < -_NEAR_ZERO * high]) < _DEEP * low
        if is_wrapped.sum() > _MOST_NEGATIVE * n_large or not is_deep:
            return scan
        # The very brightest come out just below zero, where noise may lie too.
        in_space = np.ones((3,) * scan.mask.ndim + (1,))
        is_wrapped = ndimage.binary_propagation(is_wrapped, in_space, data < 0)
        logger.info("%d values have wrapped around to below zero.", is_wrapped.sum())
    elif _ends_abruptly(b0s, high):
        period = 2 ** np.ceil(np.log2(high))
        is_wrapped = _pits(scan, period)
        if is_wrapped.sum() < _FEWEST_AT_TOP:
            return scan
        warn(
            f"The b0s have wrapped around to zero at {period:g}. The repair finds "
            f"{is_wrapped.sum()} such samples amid bright fluid, but misses some at "
            "its edge. If you can, export the scan again with a lower gain."
        )
    else:
        return scan
    data = scan.data[...] + np.float32(period) * is_wrapped
    return replace(scan, data=data, steps=(*scan.steps, "wrapped values"))


def _known_b0s(scan: Scan) -> NDArray:
    """Return the b0s in the mask, (V, n_b0), with 0 for those that do not count."""
    b0s = finite(b0_rows(scan.data, scan.mask, scan.gtab))
    if scan.weights is not None:
        weights = on_whole_grid(scan.weights, scan.data.shape)
        b0s *= b0_rows(weights, scan.mask, scan.gtab) > 0
    return b0s


def _ends_abruptly(b0s: NDArray, high: float) -> bool:
    """Return whether the `b0s` go on up to a power of two, without piling up there."""
    if high < 2**8 or high % 1 or -np.log2(high) % 1 > _TOP:
        return False
    n_top = np.count_nonzero(b0s > (1 - _TOP) * high)
    n_next = np.count_nonzero(b0s > (1 - 2 * _TOP) * high) - n_top
    least = max(_ABRUPT * b0s.size, _FEWEST_AT_TOP, n_next / 2, 2 * np.sum(b0s == high))
    # A phase image fills its whole range evenly.
    return bool(least < n_top < _TOP * np.sum(b0s > high / 3))


def _pits(scan: Scan, period: float) -> NDArray[np.bool_]:
    """Return the samples of the b0s that lie far below the fluid around them."""
    b0s = finite(scan.data[..., scan.gtab.b0s_mask]).astype(np.float32)
    is_pit = np.zeros(scan.data.shape, bool)
    for _ in range(_PIT_ROUNDS):
        depths = ndimage.gaussian_filter(b0s, _PIT_WIDTH, axes=(0, 1, 2)) - b0s
        b0s[depths > _PIT_DEPTH * period] = period
    is_pit[..., scan.gtab.b0s_mask] = b0s == period
    return is_pit


def unclipped(scan: Scan) -> Scan:
    """Return `scan` with estimates for the b0s' samples that piled up at a ceiling.

    The logarithms have about an exponential tail, whose slope shows below the ceiling.
    That gives the mean excess, of which a sample gets more the more clipped ones
    surround it.
    """
    if np.iscomplexobj(scan.data):
        return scan
    b0s = _known_b0s(scan)
    ceiling = b0s.max()
    n_clipped = np.sum(b0s == ceiling)
    n_below = np.sum(b0s > np.exp(-_TAIL) * ceiling) - n_clipped
    # Coarse integers put many samples on every value.
    n_next = np.sum(b0s == b0s.max(initial=0, where=b0s < ceiling))
    if not _FEWEST_AT_TOP * n_next <= n_clipped < _MOST_CLIPPED * n_below:
        return scan
    clipped = {}  # where they lie and how deep, for each volume that has any
    for volume in range(scan.data.shape[-1]):
        is_clipped = (scan.data[..., volume] == ceiling) & scan.mask
        if is_clipped.any():
            shares = ndimage.uniform_filter(is_clipped.astype(np.float32), 3)
            clipped[volume] = np.nonzero(is_clipped), shares[is_clipped]
    excess = _STEEPER * _TAIL / np.log1p(n_below / n_clipped)
    excess /= np.concatenate([depths for _, depths in clipped.values()]).mean()
    data = data_to_change(scan)
    for volume, (voxels, depths) in clipped.items():
        image = data[..., volume]
        image[voxels] *= np.exp(excess * depths)
        data[..., volume] = image
    warn(
        f"{n_clipped} samples of the b0s were clipped at {ceiling:g}. Their true "
        "values are lost and can only be estimated, so the diffusivities of the "
        "brightest fluid are uncertain. If you can, export the scan with a lower gain."
    )
    return replace(scan, data=data, steps=(*scan.steps, "clipped values"))
