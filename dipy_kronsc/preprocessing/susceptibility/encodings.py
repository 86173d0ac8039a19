"""How each run is encoded, and whether it is distorted as the first one is.

The sidecars propose, and the b0s decide: a sidecar may lack the polarity, or be wrong.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.scan import Scan, first_b0, with_volumes
from dipy_kronsc.io.bids.sidecar import positive_number
from dipy_kronsc.preprocessing.motion.volumes import head_of
from dipy_kronsc.preprocessing.susceptibility.field import (
    COARSE,
    Details,
    View,
    estimate_field,
)

DIFFERS = "their phase encoding differs, and with it their distortion"
_TWO_HEADS = "no distortion or move makes them match, as if they were two heads"
# Seconds. Where no run tells its own, any common time gives the same corrected images.
_USUAL_READOUT = 0.05
_READOUTS = 0.002, 0.3  # seconds: from a small animal's in many shots, to none at all
_SAME_READOUT = 0.05  # as a share
_SAME_VOLUME = 0.99  # b0s that correlate more differ by under a tenth of a voxel
_SAME_SHIFT = 0.2  # of the shift per Hz, as between slabs that are 11 degrees apart
# A field that the sidecars do not announce must take this share of the detail's
# mismatch away. False ones on real scans take none.
_LEAST_GAIN = 0.15
_LEAST_SHIFT = 0.1  # voxels, by which such a field must shift the head
_LEAST_ANNOUNCED_SHIFT = 0.03  # voxels; the same for one that they announce
# Corrected runs of one real head correlate 0.66 or more, and those of two 0.44 or less.
_SAME_HEAD = 0.5
_PLAIN_REPEAT = 0.7  # to overrule the sidecars takes nearly the 0.84 of a plain repeat
_THICK = 1.2  # times the median side: such voxels are slices
_SAME_TIME = 0.1  # echo and repetition times within this ratio give one contrast
_QUANTILES = np.linspace(0.1, 1, 19)  # at which the histograms of two b0s are matched


class Encoding(NamedTuple):
    """The voxel axis along which a run is shifted, and by how many voxels per Hz."""

    axis: int
    seconds: float

    def in_world(self, scan: Scan) -> NDArray:
        """Return the shift per Hz in mm, (3,)."""
        return scan.affine[:3, self.axis] * self.seconds


class _Match(NamedTuple):
    """The encodings of two runs, and the correlation of their detail once corrected."""

    correlation: float
    encodings: tuple[Encoding, Encoding]


class MismatchError(ValueError):
    """A run cannot be brought to agree with the first; the text says why."""


def stated_encodings(scan: Scan, readout_time: float | None = None) -> list[Encoding]:
    """Return each encoding that the scan's sidecar allows: one, if it is complete.

    `readout_time` stands in if the scan has none of its own.
    """
    sizes = voxel_size_of(scan.affine)
    in_plane = [
        axis
        for axis in range(3)
        if sizes[axis] <= _THICK * np.median(sizes)
        and axis != scan.slice_axis
        and scan.mask.shape[axis] > 1
    ]
    axes = in_plane if scan.phase_axis is None else [scan.phase_axis]
    signs = [scan.phase_sign] if scan.phase_sign else [1, -1]
    seconds = scan.readout_time
    if seconds is None:
        seconds = readout_time or _USUAL_READOUT
    return [Encoding(axis, sign * seconds) for axis in axes for sign in signs]


def with_encoding(scan: Scan, encoding: Encoding) -> Scan:
    """Return `scan` as if its sidecar had stated the `encoding`."""
    axis, seconds = encoding
    sign = -1 if seconds < 0 else 1
    return replace(scan, phase_axis=axis, phase_sign=sign, readout_time=abs(seconds))


def encoded_like(first: Scan, other: Scan) -> Scan:
    """Return `other` with the encoding of `first`, whose own is settled."""
    wanted = stated_encodings(first)[0].in_world(first)
    steps = np.linalg.solve(other.affine[:3, :3], wanted)
    axis = int(abs(steps).argmax())
    return with_encoding(other, Encoding(axis, steps[axis]))


def with_plausible_readout(scan: Scan, first: Scan | None = None) -> Scan:
    """Return `scan` with a readout time in seconds, or with none if its own is absurd.

    `first` is the run that it is compared with, whose time is plausible. Beside that,
    b0s with next to no time are not distorted at all, as Synb0's are marked.
    """
    time = scan.readout_time
    low, high = _READOUTS
    if time is None or low <= time <= high:
        return scan
    if first is not None and time < low and scan.gtab.b0s_mask.all():
        is_slip = np.isclose(1000 * time, first.readout_time or 1, _SAME_READOUT)
        if not is_slip:
            logger.info("By its readout time, a b0 is taken to be undistorted.")
            return replace(scan, readout_time=0.0, phase_sign=1)
    times = (time * prefix for prefix in (1e-3, 1e-6, 1e3))
    meant = next((one for one in times if low <= one <= high), None)
    verdict = f"taken for {meant:.3g} s" if meant else "ignored"
    warn(f"No scan has a readout time of {time:.3g} s, so that is {verdict}.")
    return replace(scan, readout_time=meant)


def of_one_polarity(first: Scan, other: Scan) -> Scan:
    """Return `other`; of b0s in both polarities, those that are unlike `first`.

    GE's pepolar series and topup's input are such files.
    """
    if not other.gtab.b0s_mask.all() or len(other.gtab.bvals) == 1:
        return other
    likeness = np.corrcoef(finite(abs(other.data[other.mask])).T)
    furthest = likeness[0].argmin()
    if likeness[0, furthest] > _SAME_VOLUME:
        return other
    is_like_first = likeness[0] >= likeness[furthest]
    other_way = replace(other, phase_sign=None)
    trial = _EncodingTrial(
        with_volumes(other_way, is_like_first), with_volumes(other_way, ~is_like_first)
    )
    if not trial.best_match(_differing(other_way, other_way), is_announced=False):
        return other
    logger.info("A file of b0s holds both polarities, and the reversed one is used.")
    halves = (with_volumes(other, kept) for kept in (is_like_first, ~is_like_first))
    reverse = min(halves, key=lambda half: _EncodingTrial(first, half).baseline)
    if first.phase_sign and first.phase_axis is not None:
        alike = encoded_like(first, reverse)
        assert alike.phase_sign
        return replace(
            reverse, phase_axis=alike.phase_axis, phase_sign=-alike.phase_sign
        )
    return reverse


def is_stated_alike(first: Scan, other: Scan) -> bool:
    """Return whether their sidecars rule out that they are distorted differently."""
    return _have_polarity(first, other) and not _differing(first, other)


def infer_phase_encoding(
    first: Scan, other: Scan, name: str
) -> tuple[Encoding, Encoding] | None:
    """Find out from their b0s whether two runs are distorted differently, and how.

    ================  ==========================  =====================================
    The sidecars      A field helps               The runs are taken to be
    ================  ==========================  =====================================
    any               as the sidecars allow       encoded so
    lack a polarity   never                       alike
    are complete      only against the sidecars   encoded as the b0s show, with warning
    are complete      never                       alike; with a warning if they differ
    ================  ==========================  =====================================

    Parameters
    ----------
    first, other : Scan
    name : str
        What the messages call `other`.

    Returns
    -------
    tuple of two Encodings, or None if the runs are distorted alike

    Raises
    ------
    MismatchError
        If they do not match either way.
    """
    if not all(first_b0(scan)[scan.mask].any() for scan in (first, other)):
        raise MismatchError("one of them has no signal in its b0s")
    stated = _differing(first, other)
    is_complete = _have_polarity(first, other)
    if head_of(first).is_too_small:
        if is_complete and stated:
            raise MismatchError(f"{DIFFERS}, which so small a mask does not show")
        return None

    trial = _EncodingTrial(first, other)
    match = trial.best_match(stated, is_announced=is_complete)
    if match is not None:
        _check_match(first, other, match)
        if not (is_complete and first.readout_time):
            logger.info(
                "The images show that %s has another phase encoding. The sidecars lack "
                "the polarity or the readout time, so the field's sign or scale is a "
                "guess; the corrected scan does not depend on that.",
                name,
            )
        return match.encodings
    if not is_complete:
        if stated and trial.baseline < _SAME_HEAD:
            raise MismatchError(_TWO_HEADS)
        return None

    # Doubt the polarity, and also the axis if the sidecars announced a field in vain.
    first, other = (
        replace(scan, phase_sign=None, phase_axis=None if stated else scan.phase_axis)
        for scan in (first, other)
    )
    match = trial.best_match(_differing(first, other), is_announced=False)
    if match is not None:
        _check_match(first, other, match)
        warn(
            f"The images show that {name} has another phase encoding than the sidecars "
            "say. They are trusted, but check PhaseEncodingDirection. A b0 that is not "
            "distorted at all needs a TotalReadoutTime of 0."
        )
        return match.encodings
    if stated:
        if trial.baseline < _PLAIN_REPEAT:
            raise MismatchError(_TWO_HEADS)
        warn(
            f"The sidecars say that {name} has another phase encoding, but a "
            "correction makes the runs agree less, so it is taken to be distorted "
            "alike. Check their PhaseEncodingDirection."
        )
    return None


class _EncodingTrial:
    """The b0s of two runs, on which encodings are tried coarsely.

    Attributes
    ----------
    baseline : float
        The correlation of their detail after a rigid move alone.
    """

    def __init__(self, first: Scan, other: Scan) -> None:
        scans = [first, other]
        b0s = list(map(first_b0, scans))
        head = head_of(first)
        self._scans = scans
        self._head = head
        self._views = [
            View({0: b0}, scan.affine, np.zeros(3))
            for scan, b0 in zip(scans, matched_b0s(scans, b0s), strict=True)
        ]
        self._details = Details(self._views, head)
        try:
            rigid = estimate_field(self._views, head, given=0, levels=COARSE)
        except ValueError as error:
            raise MismatchError(str(error)) from None
        self.baseline = self._details.correlation(self._views, rigid)

    def best_match(
        self, candidates: list[tuple[Encoding, Encoding]], is_announced: bool
    ) -> _Match | None:
        """Return the candidate whose field helps most, or None if none helps enough."""
        least_gain = 0 if is_announced else _LEAST_GAIN * (1 - self.baseline)
        least_shift = _LEAST_ANNOUNCED_SHIFT if is_announced else _LEAST_SHIFT
        matches = []
        for pair in candidates:
            views = [
                View(view.images, view.affine, encoding.in_world(scan))
                for view, scan, encoding in zip(
                    self._views, self._scans, pair, strict=True
                )
            ]
            estimate = estimate_field(views, self._head, levels=COARSE)
            correlation = self._details.correlation(views, estimate)
            shift = estimate.field[self._head.mask].std() * abs(pair[0].seconds)
            if correlation - self.baseline > least_gain and shift > least_shift:
                matches.append(_Match(correlation, pair))
        return max(matches, default=None)


def _check_match(first: Scan, other: Scan, match: _Match) -> None:
    """Raise MismatchError if even the best `match` is poor or ambiguous."""
    if match.correlation < _SAME_HEAD:
        raise MismatchError(_TWO_HEADS)
    one, two = match.encodings
    # At right angles, two pairs of encodings match the runs equally well.
    is_parallel = encoded_like(with_encoding(first, one), other).phase_axis == two.axis
    if two.seconds and not is_parallel and None in (first.phase_axis, other.phase_axis):
        raise MismatchError(
            "they seem to have their phase encodings at right angles, which cannot be "
            "corrected without the right PhaseEncodingDirection in both sidecars"
        )


def has_same_contrast(first: Scan, other: Scan) -> bool:
    """Return False if their sidecars state different echo or repetition times."""
    for name in ("EchoTime", "RepetitionTime"):
        one, two = (positive_number(scan.sidecar, name) for scan in (first, other))
        if one and two and abs(two / one - 1) > _SAME_TIME:
            return False
    return True


def matched_b0s(scans: list[Scan], b0s: list[NDArray]) -> list[NDArray]:
    """Return the `b0s`; one of another contrast gets the histogram of the first."""

    def quantiles(run: int) -> NDArray:
        return np.r_[0, np.quantile(b0s[run][scans[run].mask], _QUANTILES)]

    matched = list(b0s)
    for run, scan in enumerate(scans):
        if not has_same_contrast(scans[0], scan):
            matched[run] = np.interp(b0s[run], quantiles(run), quantiles(0)).astype(
                "f4"
            )
    return matched


def _have_polarity(first: Scan, other: Scan) -> bool:
    return bool(first.phase_sign and other.phase_sign)


def _differing(first: Scan, other: Scan) -> list[tuple[Encoding, Encoding]]:
    """Return the encodings that their sidecars allow, and that distort differently."""
    ones = stated_encodings(first, other.readout_time)
    if not (first.phase_sign or other.phase_sign):  # only the field's sign would differ
        ones = [one for one in ones if one.seconds > 0]
    pairs = []
    for one, two in itertools.product(
        ones, stated_encodings(other, first.readout_time)
    ):
        shift = one.in_world(first)
        difference = shift - two.in_world(other)
        if np.linalg.norm(difference) > _SAME_SHIFT * np.linalg.norm(shift):
            pairs.append((one, two))
    return pairs
