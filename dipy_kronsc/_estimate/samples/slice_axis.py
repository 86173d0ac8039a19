"""The axis along which the slices of a complex scan follow each other."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_count

USUAL_AXIS = 2
_TRIAL_VOLUMES = 6
_CLEARLY = 1.25  # times the coherence within the slices of the expected axis


def check_slice_axis(axis: int | None) -> int | None:
    """Return the user's axis, or raise."""
    return None if axis is None else check_count("slice_axis", axis, low=0, high=2)


def axis_by_phase(
    data: NDArray, mask: NDArray[np.bool_], expected: int | None
) -> int | None:
    """Return the axis across which the phase of `data`, (..., N), jumps.

    Each slice has its own phase. A header may be stale, so only where the phase shows
    nothing is the result the `expected` axis.
    """
    if mask.ndim < 3:
        return expected
    count, sizes = data.shape[-1], np.zeros(3)
    agreement = np.zeros((3, 3))  # by the axis of the slices, and that of the step
    for volume in np.unique(np.linspace(0, count - 1, _TRIAL_VOLUMES).astype(int)):
        image = data[..., volume]
        image = np.where(mask & np.isfinite(image), image, 0).astype(complex)
        for step in range(3):
            lines = np.moveaxis(image, step, 0)
            products = lines[1:] * lines[:-1].conj()
            sizes[step] += abs(products).sum()
            sums = products.sum(axis=0)
            for other, axis in enumerate(np.delete(np.arange(3), step)):
                agreement[axis, step] += abs(sums.sum(axis=1 - other)).sum()
    coherence = np.divide(agreement, sizes, out=np.ones((3, 3)), where=sizes > 0)
    np.fill_diagonal(coherence, 1)
    scores = coherence.min(axis=1)
    usual = USUAL_AXIS if expected is None else expected
    return int(scores.argmax()) if scores.max() > _CLEARLY * scores[usual] else expected
