"""How the b0s of two runs differ: by a smooth gain, or by their contrast.

A gain, such as the scanner's normalisation of its coils, is the same in all volumes and
can be divided out. Another contrast cannot.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.core.axes import resized_grid
from dipy_kronsc.core.damage.gains import smooth_log_gain
from dipy_kronsc.core.scan import Scan, first_b0
from dipy_kronsc.preprocessing.motion.spline import subsampled
from dipy_kronsc.preprocessing.motion.volumes import head_of
from dipy_kronsc.preprocessing.motion.warp import Shift, Warp, resample
from dipy_kronsc.preprocessing.susceptibility.encodings import Encoding, MismatchError
from dipy_kronsc.preprocessing.susceptibility.field import (
    COARSE,
    Details,
    View,
    estimate_field,
)

_SIDE = 5.0  # mm, of the voxels that are compared; they hide the runs' own resolution
# In those voxels. A coil's field is mostly so smooth, but finer near the scalp.
_WIDE = 4.0
_NARROW = 2.0
_INSIDE = 0.5  # of such a voxel must be known in both runs
_DIMMEST = 0.3  # of the typical b0; below it lie bone and the noise floor
_FEWEST_VOXELS = 300  # fewer show neither gain nor contrast
_TISSUE_AND_FLUID = 0.5, 0.97  # the quantiles of a b0 at which they lie


class Difference(NamedTuple):
    """How the b0 of a run differs from that of the first.

    Attributes
    ----------
    gain : ndarray, shape (X, Y, Z)
        What makes it as bright everywhere, on its own grid; typically 1.
    unevenness : float
        The typical size of that gain's logarithm.
    contrast : float
        The logarithm by which fluid stands out more from tissue, or less.
    correlation : float
        That of their detail.
    """

    gain: NDArray[np.float32]
    unevenness: float
    contrast: float
    correlation: float


def compare_b0s(
    first: Scan,
    other: Scan,
    encodings: tuple[Encoding, Encoding] | None,
    is_fine: bool = False,
) -> Difference:
    """Compare two runs after a coarse correction by their `encodings`, or a move.

    A gain that `is_fine` follows more detail. Raises MismatchError if they lie apart.
    """
    head = head_of(first)
    nothing = Difference(np.ones(other.mask.shape, np.float32), 0, 0, 0)
    scans = first, other
    pairs = list(zip(scans, encodings or [Encoding(0, 0)] * 2, strict=True))
    views = [View({0: first_b0(s)}, s.affine, e.in_world(s)) for s, e in pairs]
    has_signal = all(view.images[0].any() for view in views)
    if head.is_too_small or not has_signal:
        return nothing
    try:
        estimate = estimate_field(views, head, None if encodings else 0, COARSE)
    except ValueError as error:
        raise MismatchError(str(error)) from None

    shape, affine = resized_grid(first.affine, first.mask.shape, np.full(3, _SIDE))
    widths = head.widths(_SIDE / 2 / head.side)
    images = []
    known = np.ones(shape, bool)
    for (scan, encoding), view, move in zip(pairs, views, estimate.moves, strict=True):
        matrix = np.linalg.solve(scan.affine, move @ first.affine)
        warp = Warp(first.mask.shape, matrix, 1, Shift.of(estimate.field, *encoding))
        image, weights = resample(view.images[0], scan.mask, warp)
        images.append(subsampled(image, widths, shape))
        known &= subsampled(weights, widths, shape) > _INSIDE
        known &= images[-1] > _DIMMEST * np.median(view.images[0][scan.mask].clip(0))
    if known.sum() < _FEWEST_VOXELS:
        return nothing

    gain = smooth_log_gain(images[0], images[1], known, _NARROW if is_fine else _WIDE)
    gain -= np.median(gain[known])
    to_coarse = np.linalg.solve(estimate.moves[1] @ affine, other.affine)
    on_own_grid = ndimage.affine_transform(
        np.exp(gain),
        to_coarse,
        0,
        other.mask.shape,
        np.float32,
        order=1,
        mode="nearest",
    )
    contrasts = [_contrast(image, known) for image in images]
    correlation = Details(views, head).correlation(views, estimate)
    return Difference(
        on_own_grid, abs(gain[known]).mean(), np.ptp(contrasts), correlation
    )


def _contrast(image: NDArray, known: NDArray[np.bool_]) -> float:
    """Return the logarithm by which fluid outshines the tissue around it."""
    flattening = smooth_log_gain(np.ones_like(image), image, known, _WIDE)
    flat = np.log(image[known]) + flattening[known]
    return float(np.ptp(np.quantile(flat, _TISSUE_AND_FLUID)))


def with_gain(scan: Scan, gain: NDArray) -> Scan:
    """Return `scan` with all its volumes multiplied by a `gain`, (X, Y, Z)."""
    steps = tuple(dict.fromkeys([*scan.steps, "coil gains"]))
    return replace(
        scan, data=scan.data * np.asfortranarray(gain)[..., None], steps=steps
    )
