"""Phase images, in radians or in the ranges that scanners store."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.annex import NotFetchedError
from dipy_kronsc._utils.checks import PathLike, finite
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.io.bids.sidecar import fields_of
from dipy_kronsc.io.images import ImageFile, read_beside

# Ranges that stand for one whole turn, from -pi.
_SIEMENS_SCALED = (-4096, 4096)
_SIEMENS_UNSCALED = (0, 4096)
_MILLIRADIANS = (-1000 * np.pi, 1000 * np.pi)
_NORMALISED = ((-1, 1), (0, 1), (-0.5, 0.5))  # which would pass for radians
_RADIANS_PER_UNIT = {
    "rad": 1.0,
    "radian": 1.0,
    "mrad": 1e-3,
    "deg": np.pi / 180,
    "degree": np.pi / 180,
}
_END_TOLERANCE = 0.01  # of a turn; noise alone takes a scan's phase to both ends
_LEAST_COHERENCE = 0.3  # of neighbouring voxels; a random phase has far less


class UnusablePhaseError(ValueError):
    """The phase file cannot be joined to the magnitudes, which are fine alone."""


def join_phase(
    magnitude: NDArray[np.float32],
    path: PathLike,
    scan: ImageFile,
    kept: NDArray[np.bool_],
) -> NDArray[np.complex64]:
    """Return the `kept` volumes of `scan`, (X, Y, Z, n), with the phase in `path`."""
    try:
        phase = read_beside(path, scan, scan.n_volumes, kept)
    except NotFetchedError:
        raise
    except (ValueError, FileNotFoundError) as error:
        raise UnusablePhaseError(str(error)) from error
    scale, offset = _to_radians(Path(path), phase)
    data = np.empty(magnitude.shape, np.complex64, order="F")

    def join(volume: int) -> None:
        radians = np.float32(scale) * phase[..., volume] + np.float32(offset)
        data.real[..., volume] = magnitude[..., volume] * np.cos(radians)
        data.imag[..., volume] = magnitude[..., volume] * np.sin(radians)

    with np.errstate(invalid="ignore"):
        map_items(join, range(magnitude.shape[-1]))
    brightest = finite(magnitude[::4, ::4]).sum(axis=(0, 1, 2)).argmax()
    if _coherence(np.nan_to_num(data[..., brightest])) < _LEAST_COHERENCE:
        raise UnusablePhaseError(
            f"{path} changes at random from voxel to voxel, even where {scan.path} is "
            "brightest, so it is not that scan's phase. Check the two files."
        )
    return data


def in_radians(path: Path, phase: NDArray) -> NDArray:
    """Return a field map's `phase` in radians; a masked one may miss its ends."""
    try:
        scale, offset = _to_radians(path, phase)
    except UnusablePhaseError:
        low = np.nanmin(phase)
        start, stop = _SIEMENS_UNSCALED if low >= 0 else _SIEMENS_SCALED
        if not start <= low <= np.nanmax(phase) <= stop:
            raise
        scale, offset = _as_turn(start, stop)
    return scale * phase + offset


def _to_radians(path: Path, phase: NDArray) -> tuple[float, float]:
    """Return the scale and the offset that turn `phase` into radians."""
    units = str(fields_of(path).get("Units"))
    low = np.fmin.reduce(phase, axis=None)
    high = np.fmax.reduce(phase, axis=None)

    def spans(start: float, stop: float) -> bool:
        slack = _END_TOLERANCE * (stop - start)
        return abs(low - start) <= slack and abs(high - stop) <= slack

    # Before the units, since converters have written "rad" beside such integers.
    for start, stop in (_SIEMENS_SCALED, _SIEMENS_UNSCALED, _MILLIRADIANS):
        if spans(start, stop):
            return _as_turn(start, stop)
    if scale := _RADIANS_PER_UNIT.get(units.strip().lower().removesuffix("s")):
        return scale, 0.0
    turn = 2 * np.pi * (1 + _END_TOLERANCE)
    is_radians = -turn <= low and high <= turn and high - low <= turn
    if is_radians and not any(spans(*ends) for ends in _NORMALISED):
        return 1.0, 0.0
    if units == "arbitrary" and high > low:  # noise takes a scan's phase to both ends
        return _as_turn(float(low), float(high))
    raise UnusablePhaseError(
        f"{path} runs from {low:.4g} to {high:.4g}, which is no known range of phase: "
        "radians, -4096 to 4095, 0 to 4095, or -3142 to 3142. Scale it to radians, "
        "or give its Units in its sidecar."
    )


def _as_turn(start: float, stop: float) -> tuple[float, float]:
    """Return the scale and the offset that take `start` to -pi, and `stop` to pi."""
    scale = 2 * np.pi / (stop - start)
    return scale, -np.pi - scale * start


def _coherence(volume: NDArray) -> float:
    """Return how well neighbours in a slice agree in phase, from 0 to 1."""
    scores = []
    for axis in range(3):  # any of them may be that of the slices
        planes = np.moveaxis(volume, axis, 0)
        products = planes[1:] * planes[:-1].conj()
        total = abs(products).sum(dtype=float)
        if total > 0:
            sums = products.sum(axis=0)
            scores += [abs(sums.sum(axis=line)).sum() / total for line in (0, 1)]
    return max(scores, default=1.0)
