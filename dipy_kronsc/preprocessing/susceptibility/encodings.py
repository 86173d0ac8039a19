"""How each run is encoded, and whether it is distorted as the first one is.

The sidecars propose, and the b0s decide: a sidecar may lack the polarity, or be wrong.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.scan import Scan, first_b0
from dipy_kronsc.io.bids.sidecar import positive_number
from dipy_kronsc.preprocessing.motion.limits import is_too_small
from dipy_kronsc.preprocessing.motion.volumes import head_of
from dipy_kronsc.preprocessing.susceptibility.agreement import COARSE, View, agree
from dipy_kronsc.preprocessing.susceptibility.details import Details

DIFFERS = "their phase encoding differs, and with it their distortion"
# Seconds. Where no run tells its own, any common time gives the same corrected images.
_USUAL_READOUT = 0.05
_SAME_SHIFT = 0.2  # of the shift per Hz, as between slabs that are 11 degrees apart
# A field must take this share of the detail's mismatch away, and shift the head by so
# many voxels, unless the sidecars announce it. False ones on real scans take none.
_LEAST_GAIN, _LEAST_SHIFT, _LEAST_ANNOUNCED_SHIFT = 0.15, 0.1, 0.03
# Corrected runs of one real head correlate 0.66 or more, and those of two 0.44 or less.
# To overrule the sidecars takes nearly the 0.84 of a plain repeat.
_SAME_HEAD, _PLAIN_REPEAT = 0.5, 0.7
_THICK = 1.2  # times the median side: such voxels are slices
_SAME_TIME = 0.1  # echo and repetition times within this ratio give one contrast


class Encoding(NamedTuple):
    """The voxel axis along which a run is shifted, and by how many voxels per Hz."""

    axis: int
    seconds: float

    def in_world(self, scan: Scan) -> NDArray:
        """Return the shift per Hz in mm, (3,)."""
        return scan.affine[:3, self.axis] * self.seconds


class MismatchError(ValueError):
    """A run cannot be brought to agree with the first; the text says why."""


def stated_encodings(scan: Scan, readout_time: float | None = None) -> list[Encoding]:
    """Return all that the scan's sidecar allows: one, if it is complete."""
    sizes = voxel_size_of(scan.affine)
    axes = [a for a in range(3) if sizes[a] <= _THICK * np.median(sizes)]
    axes = [a for a in axes if a != scan.slice_axis and scan.mask.shape[a] > 1]
    seconds = scan.readout_time or readout_time or _USUAL_READOUT
    return [
        Encoding(axis, sign * seconds)
        for axis in (axes if scan.phase_axis is None else [scan.phase_axis])
        for sign in ([scan.phase_sign] if scan.phase_sign else [1, -1])
    ]


def with_encoding(scan: Scan, encoding: Encoding) -> Scan:
    """Return `scan` as if its sidecar had stated that."""
    axis, seconds = encoding
    sign = int(np.sign(seconds))
    return replace(scan, phase_axis=axis, phase_sign=sign, readout_time=abs(seconds))


def encoded_like(first: Scan, other: Scan) -> Scan:
    """Return `other` with the encoding of `first`, whose own is settled."""
    wanted = stated_encodings(first)[0].in_world(first)
    steps = np.linalg.solve(other.affine[:3, :3], wanted)
    axis = int(abs(steps).argmax())
    return with_encoding(other, Encoding(axis, steps[axis]))


def is_stated_alike(first: Scan, other: Scan) -> bool:
    """Return whether their sidecars rule out that they are distorted differently."""
    return bool(first.phase_sign and other.phase_sign) and not _differing(first, other)


def settle(first: Scan, other: Scan, name: str) -> tuple[Encoding, Encoding] | None:
    """Return the encodings of both, or None if they are distorted alike.

    Raises MismatchError if neither can be said of `other`, which is called `name`.
    """
    scans, b0s = [first, other], [first_b0(first), first_b0(other)]
    if not (b0s[0][first.mask].any() and b0s[1][other.mask].any()):
        raise MismatchError("one of them has no signal in its b0s")
    stated, head = _differing(first, other), head_of(first)
    is_complete = bool(first.phase_sign and other.phase_sign)
    if is_too_small(head):
        if is_complete and stated:
            raise MismatchError(f"{DIFFERS}, which so small a mask does not show")
        return None
    b0s = matched_b0s(scans, b0s)
    still = [View({0: b0s[run]}, scans[run].affine, np.zeros(3)) for run in (0, 1)]
    details = Details(still, head)
    try:
        rigid = agree(still, head, np.zeros(head.mask.shape, np.float32), COARSE)
    except ValueError as error:
        raise MismatchError(str(error)) from None
    before = details.correlation(still, rigid)

    def best(pairs: list[tuple[Encoding, Encoding]], is_stated: bool) -> tuple | None:
        found, least_gain = [], 0 if is_stated else _LEAST_GAIN
        least_shift = _LEAST_ANNOUNCED_SHIFT if is_stated else _LEAST_SHIFT
        for pair in pairs:
            shifts = pair[0].in_world(first), pair[1].in_world(other)
            views = [View({0: b0s[n]}, scans[n].affine, shifts[n]) for n in (0, 1)]
            result = agree(views, head, levels=COARSE)
            after = details.correlation(views, result)
            shift = result.field[head.mask].std() * abs(pair[0].seconds)
            if after - before > least_gain * (1 - before) and shift > least_shift:
                found.append((after, pair))
        return max(found, default=None)

    known, winner = scans, best(stated, is_complete)
    if winner is None and is_complete:  # try what else could be true
        unknown: Any = {"phase_sign": None} | ({"phase_axis": None} if stated else {})
        known = [replace(scan, **unknown) for scan in scans]
        winner = best(_differing(*known), False)
    least = _PLAIN_REPEAT if winner is None and is_complete else _SAME_HEAD
    if (before if winner is None else winner[0]) < least and (stated or winner):
        raise MismatchError(
            "no distortion or move makes them match, as if they were two heads"
        )
    if winner is None:
        if stated and is_complete:
            warn(
                f"The sidecars say that {name} has another phase encoding, but a "
                "correction makes the runs agree less, so it is taken to be distorted "
                "alike. Check their PhaseEncodingDirection."
            )
        return None
    one, two = winner[1]
    # At right angles, two such pairs match the runs equally well.
    is_parallel = encoded_like(with_encoding(first, one), other).phase_axis == two.axis
    if not is_parallel and None in (scan.phase_axis for scan in known):
        raise MismatchError(
            "they seem to have their phase encodings at right angles, which cannot be "
            "corrected without the right PhaseEncodingDirection in both sidecars"
        )
    if known[0] is not first:
        warn(
            f"The images show that {name} has another phase encoding than the sidecars "
            "say. They are trusted, but check PhaseEncodingDirection."
        )
    elif not (is_complete and first.readout_time):
        logger.info(
            "The images show that %s has another phase encoding. The sidecars lack "
            "the polarity or the readout time, so the field's sign or scale is a "
            "guess; the corrected scan does not depend on that.",
            name,
        )
    return one, two


def matched_b0s(scans: Sequence[Scan], b0s: list[NDArray]) -> list[NDArray]:
    """Return the `b0s`; one of another contrast gets the histogram of the first."""

    def quantiles(run: int) -> NDArray:
        return np.r_[0, np.quantile(b0s[run][scans[run].mask], np.linspace(0.1, 1, 19))]

    def matched(run: int) -> NDArray:
        for name in ("EchoTime", "RepetitionTime"):
            one, other = (positive_number(scans[i].sidecar, name) for i in (0, run))
            if one and other and abs(other / one - 1) > _SAME_TIME:
                return np.interp(b0s[run], quantiles(run), quantiles(0)).astype("f4")
        return b0s[run]

    return list(map(matched, range(len(scans))))


def _differing(first: Scan, other: Scan) -> list[tuple[Encoding, Encoding]]:
    """Return the encodings that their sidecars allow, and that distort differently."""
    ones = stated_encodings(first, other.readout_time)
    if not (first.phase_sign or other.phase_sign):  # only the field's sign would differ
        ones = ones[::2]

    def differ(pair: tuple[Encoding, Encoding]) -> bool:
        one, two = pair[0].in_world(first), pair[1].in_world(other)
        return bool(np.linalg.norm(one - two) > _SAME_SHIFT * np.linalg.norm(one))

    others = stated_encodings(other, first.readout_time)
    return list(filter(differ, itertools.product(ones, others)))
