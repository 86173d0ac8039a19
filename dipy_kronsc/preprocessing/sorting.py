"""Which runs give volumes, which only the field, and which are distorted alike."""

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.scan import Scan, is_complex
from dipy_kronsc.preprocessing.joinable import RunFacts, is_same_grid, obstacle
from dipy_kronsc.preprocessing.joining import join
from dipy_kronsc.preprocessing.susceptibility.encodings import (
    DIFFERS,
    MismatchError,
    encoded_like,
    is_stated_alike,
    settle,
    with_encoding,
)


def sort_runs(
    scans: list[Scan],
    references: list[Scan],
    keep_distortion: bool,
    is_undistorted: bool,
) -> tuple[list[Scan], list[Scan], list[bool]]:
    """Return both kinds, and whether each of them is distorted unlike the first.

    Those that are, and the first, come with whole encodings. Where all that give
    volumes are alike and on one grid, they come as one series.
    """
    # The others are compared with a run that is sure to stay.
    place = [scan.gtab.b0s_mask.all() for scan in scans].index(False)
    anchor, kept, others = scans[place], [], []
    for index, scan in enumerate(scans + references):
        is_reference = index >= len(scans)
        name = "the reversed scan" if is_reference else f"scan {index + 1}"
        may_stay_out = is_reference or scan.gtab.b0s_mask.all()
        is_trusted = is_undistorted or index == place
        is_trusted |= keep_distortion and is_stated_alike(anchor, scan)
        try:
            encodings = None if is_trusted else settle(anchor, scan, name)
        except MismatchError as error:
            if not may_stay_out:
                raise _refusal(name, str(error)) from None
            warn(f"{name.capitalize()} is not used with the first, since {error}.")
            continue
        if encodings is not None:
            if keep_distortion:
                raise _refusal(name, DIFFERS)
            anchor, scan = map(with_encoding, (anchor, scan), encodings)
        if encodings is not None and may_stay_out:
            others.append(scan)
        elif is_reference:
            logger.info(
                "A scan that is distorted alike shows no field, and is not used."
            )
        elif reason := obstacle(_outline(anchor), _outline(scan)):
            raise _refusal(name, reason)
        else:
            kept.append((scan, encodings is not None))
    scans, differ = ([*column] for column in zip(*kept, strict=True))
    if others or any(differ):
        scans[0] = encoded_like(anchor, scans[0])
    is_one_grid = all(is_same_grid(_outline(anchor), _outline(s)) for s in scans)
    if is_one_grid and not any(differ):
        scans, differ = [join(scans)], [False]
    return scans, others, differ + [True] * len(others)


def _outline(scan: Scan) -> RunFacts:
    return RunFacts(scan.mask.shape, scan.affine, scan.sidecar, is_complex(scan))


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"{name.capitalize()} cannot be joined with the first, since {reason}. "
        "Preprocess and fit them apart."
    )
