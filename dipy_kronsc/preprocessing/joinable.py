"""The one rule for which runs can be joined, for `preprocess` and for its planners.

`obstacle` needs only the runs' headers and sidecars. `obstacle_in_images` looks at
their b0s, which takes about a second.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.scan import Scan, is_complex
from dipy_kronsc.io.bids.sidecar import has_other_shim, positive_number
from dipy_kronsc.preprocessing.joining import join
from dipy_kronsc.preprocessing.likeness import compare_b0s, with_gain
from dipy_kronsc.preprocessing.susceptibility.encodings import (
    DIFFERS,
    Encoding,
    MismatchError,
    encoded_like,
    infer_phase_encoding,
    is_stated_alike,
    of_one_polarity,
    with_encoding,
)

_SAME_PLACE = 1e-3  # of a voxel's side, in any entry of two affines
# In seconds, of white matter, grey matter and fluid at 3 T.
_T1 = np.array([0.85, 1.35, 4.0])
_T2 = np.array([0.07, 0.09, 2.0])
_MATTERS = np.array([1, 1, 0.5])  # fluid fills at most half of a voxel that is of use
# The most by which tissues may change against each other, in logarithms. Each run is
# then within 2% of their mean. That allows 5 ms more of the echo time.
_SAME_RELAXATION = 0.04
# The rest bound what `compare_b0s` finds. Real runs of one contrast differ by 0.02.
_SAME_CONTRAST = 0.06
_EVEN = 0.03  # a real repeat has 0.016
_BEYOND_DISTORTION = 0.1  # piled-up signal gives real pairs up to 0.08
_SAME_HEAD = 0.4  # with a lower correlation, the gain would be that of two anatomies
_OTHER_CONTRAST = "their b0s differ in contrast, as with other echo or repetition times"


class RunFacts(NamedTuple):
    """What the header and the sidecar of a run tell, without its voxels.

    Attributes
    ----------
    grid : tuple of three ints
    affine : ndarray, shape (4, 4)
    fields : mapping
        Those of its JSON sidecars.
    is_complex : bool
    """

    grid: tuple[int, ...]
    affine: NDArray
    fields: Mapping[str, Any]
    is_complex: bool


class SortedRuns(NamedTuple):
    """The runs that `preprocess` goes on with.

    Attributes
    ----------
    scans : list of Scan
        The runs that give volumes to the result.
    references : list of Scan
        The runs that only show the field.
    differ : list of bool
        For each of ``scans + references``, whether it is distorted unlike the first.
        If any is, it and the first state their whole phase encoding.
    used : list of int
        Which of the reversed scans are among the `references`.
    """

    scans: list[Scan]
    references: list[Scan]
    differ: list[bool]
    used: list[int]


def is_same_grid(first: RunFacts, second: RunFacts) -> bool:
    """Return whether the voxels of two runs lie in the same places."""
    slack = _SAME_PLACE * np.linalg.norm(first.affine[:3, 0])
    is_near = abs(first.affine - second.affine).max() <= slack
    return first.grid == second.grid and is_near


def obstacle(first: RunFacts, second: RunFacts) -> str | None:
    """Return why the headers of two runs forbid joining them, or None if they do not.

    The reason is a clause that can follow "since".
    """
    changes = {
        "echo": _change(first, second, "EchoTime", lambda time: -time / _T2),
        "repetition": _change(
            first, second, "RepetitionTime", lambda time: np.log(-np.expm1(-time / _T1))
        ),
    }
    total = sum(changes.values(), np.zeros(3))
    if np.ptp(_MATTERS * (total - total[0])) > _SAME_RELAXATION:
        cause = max(changes, key=lambda name: np.ptp(changes[name]))
        return f"their {cause} times differ enough to change the contrast"
    if first.is_complex != second.is_complex:
        return "only one of them is complex"
    return None


def _change(
    first: RunFacts, second: RunFacts, name: str, log_signal: Callable[[float], NDArray]
) -> NDArray:
    """Return what the field `name` does to each tissue's logarithm, (3,), if known."""
    one, other = (positive_number(run.fields, name) for run in (first, second))
    return log_signal(other) - log_signal(one) if one and other else np.zeros(3)


def obstacle_in_images(first: Scan, second: Scan, keep_distortion: bool) -> str | None:
    """Return why `preprocess` would refuse two runs for their b0s, or None.

    The scans need hold only their b0s. The reason is a clause that can follow "since".
    """
    try:
        _, encodings, reason = _matched(
            first, second, "the second run", keep_distortion
        )
    except MismatchError as error:
        return str(error)
    return DIFFERS if keep_distortion and encodings is not None else reason


def sort_runs(
    scans: list[Scan], reversed_scans: list[Scan], keep_distortion: bool
) -> SortedRuns:
    """Decide which runs give volumes, which only the field, and which are left out.

    If all that give volumes are distorted alike and lie on one grid, they are joined
    into one series. Raises ValueError if a run with weighted volumes does not fit in.
    """
    # The others are compared with a run that is sure to stay.
    anchor_index = [scan.gtab.b0s_mask.all() for scan in scans].index(False)
    anchor = scans[anchor_index]
    kept = []
    references: list[Scan] = []
    differ: list[bool] = []
    used = []
    given = scans + reversed_scans
    # A reversed scan of another shim comes last, and counts only if there is no other.
    is_reshimmed = [False] * len(scans)
    is_reshimmed += [has_other_shim(anchor.sidecar, s.sidecar) for s in reversed_scans]
    for index in sorted(range(len(given)), key=is_reshimmed.__getitem__):
        scan = given[index]
        is_reversed = index >= len(scans)
        is_spare = is_reversed and any(is_stated_alike(s, scan) for s in references)
        if is_spare or (is_reshimmed[index] and (references or any(differ))):
            continue
        name = "the reversed scan" if is_reversed else f"scan {index + 1}"
        may_stay_out = is_reversed or scan.gtab.b0s_mask.all()
        encodings = reason = None
        try:
            if index != anchor_index:
                scan = of_one_polarity(anchor, scan)
                scan, encodings, reason = _matched(anchor, scan, name, keep_distortion)
        except MismatchError as error:
            if not may_stay_out:
                raise _refusal(name, str(error)) from None
            warn(f"{name.capitalize()} is not used with the first, since {error}.")
            continue
        if encodings is not None:
            if keep_distortion:
                raise _refusal(name, DIFFERS)
            anchor = with_encoding(anchor, encodings[0])
            scan = with_encoding(scan, encodings[1])
        if encodings is not None and may_stay_out:
            references.append(scan)
            if is_reversed:
                used.append(index - len(scans))
        elif is_reversed:
            logger.info(
                "A scan that is distorted alike shows no field, and is not used."
            )
        elif reason := obstacle(_facts(anchor), _facts(scan)) or reason:
            raise _refusal(name, reason)
        else:
            kept.append(scan)
            differ.append(encodings is not None)
    if references or any(differ):
        kept[0] = encoded_like(anchor, kept[0])
    is_one_grid = all(is_same_grid(_facts(anchor), _facts(scan)) for scan in kept)
    if is_one_grid and not any(differ):
        kept = [join(kept)]
        differ = [False]
    return SortedRuns(kept, references, differ + [True] * len(references), used)


def _matched(
    first: Scan, other: Scan, name: str, keep_distortion: bool
) -> tuple[Scan, tuple[Encoding, Encoding] | None, str | None]:
    """Return `other` without a smooth gain, their encodings, and any obstacle."""
    difference = compare_b0s(first, other, None)
    evened = other
    if difference.unevenness > _EVEN:
        evened = with_gain(other, difference.gain)
    is_plain = difference.unevenness > _BEYOND_DISTORTION
    try:
        encodings = _encodings(
            first, evened if is_plain else other, name, keep_distortion
        )
    except MismatchError:
        if not is_plain:
            raise
        encodings = _encodings(first, other, name, keep_distortion)

    if encodings is not None and (is_plain or difference.contrast > _SAME_CONTRAST):
        difference = compare_b0s(first, other, encodings)
    if evened is not other and (is_plain or encodings is None):
        # Distortion can pass for a gain, but dividing that out spoils the field.
        rest = compare_b0s(first, evened, encodings, is_fine=True)
        if rest.correlation > (difference.correlation if encodings else _SAME_HEAD):
            logger.info("The coils' gain differs in %s, and is divided out.", name)
            other = with_gain(evened, rest.gain)
            difference = rest
    is_alike = difference.contrast <= _SAME_CONTRAST
    return other, encodings, None if is_alike else _OTHER_CONTRAST


def _encodings(
    first: Scan, other: Scan, name: str, keep_distortion: bool
) -> tuple[Encoding, Encoding] | None:
    """Return the encodings of two runs, or None if they are distorted alike.

    Raises MismatchError if no correction makes them match.
    """
    if first.is_undistorted and other.is_undistorted:
        return None
    if keep_distortion and is_stated_alike(first, other):
        return None
    return infer_phase_encoding(first, other, name)


def _facts(scan: Scan) -> RunFacts:
    return RunFacts(scan.mask.shape, scan.affine, scan.sidecar, is_complex(scan))


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"{name.capitalize()} cannot be joined with the first, since {reason}. "
        "Preprocess and fit them apart."
    )
