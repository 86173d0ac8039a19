"""Which runs of a session are parts of one acquisition."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dipy_kronsc.io.bids.files import without
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.io.tables.gradients import read_gradient_files
from dipy_kronsc.preprocessing.joinable import (
    RunFacts,
    obstacle,
)
from dipy_kronsc.workflows.bids.scans import BidsScan

_MAY_DIFFER = "run", "acq", "dir"  # any other entity is another version of the data


def join_runs(
    scans: list[BidsScan],
    b0_threshold: float,
    judge: Callable[[BidsScan, BidsScan], str | None],
) -> list[BidsScan]:
    """Return `scans` with those that belong together as one; the rest say why not.

    Where only their grids or their distortions may differ, `judge` gives any reason.
    """
    groups: list[list[BidsScan]] = []
    notes: dict[int, list[str]] = {id(scan): [] for scan in scans}
    for scan in scans:
        rivals = [group for group in groups if _is_same_session(group[0], scan)]
        reasons = [
            _obstacle_in_files(group[0], scan, b0_threshold) or judge(group[0], scan)
            for group in rivals
        ]
        if None in reasons:
            rivals[reasons.index(None)].append(scan)
            continue
        groups.append([scan])
        for group, reason in zip(rivals, reasons, strict=True):
            for one, other in ((scan, group[0]), (group[0], scan)):
                name = other.inputs["dwi"].name
                notes[id(one)].append(f"Not joined with {name}, since {reason}.")
    names = Counter(tuple(_common_entities(group).items()) for group in groups)
    joined = []
    for group in groups:
        entities = _common_entities(group)
        if names[tuple(entities.items())] > 1:
            entities = group[0].entities
        joined.append(_as_one(group, entities, notes[id(group[0])]))
    return joined


def _as_one(
    group: list[BidsScan], entities: dict[str, str], notes: list[str]
) -> BidsScan:
    inputs = dict(group[0].inputs)
    for number, scan in enumerate(group[1:], start=2):
        inputs |= {f"{role} {number}": path for role, path in scan.inputs.items()}
    if len(group) > 1:
        names = ", ".join(scan.inputs["dwi"].name for scan in group)
        notes = [f"Joined from {names}.", *notes]
    return replace(group[0], entities=entities, inputs=inputs, notes=notes)


def _common_entities(group: list[BidsScan]) -> dict[str, str]:
    return {
        name: value
        for name, value in group[0].entities.items()
        if all(scan.entities.get(name) == value for scan in group)
    }


def _is_same_session(first: BidsScan, second: BidsScan) -> bool:
    one, other = (without(scan.entities, *_MAY_DIFFER) for scan in (first, second))
    return one == other


def _obstacle_in_files(
    first: BidsScan, second: BidsScan, b0_threshold: float
) -> str | None:
    if first.problem or second.problem:
        return "one of them cannot be read"
    if first.fields.get("MultipartID") != second.fields.get("MultipartID"):
        return "their MultipartID differs"
    if ("bvecs" in first.inputs) != ("bvecs" in second.inputs):
        return "their gradient files are of different kinds"
    try:
        if not all(_has_b0(scan, b0_threshold) for scan in (first, second)):
            return "one of them has no b0 to match their gains by"
        return obstacle(run_of(first), run_of(second))
    except (ValueError, OSError):
        return "one of them cannot be read"


def run_of(scan: BidsScan) -> RunFacts:
    """Return that of its first image, whose header is read."""
    image = ImageFile(scan.inputs["dwi"])
    is_complex = image.dtype.kind == "c" or {"phase", "imaginary"} & {*scan.inputs}
    return RunFacts(image.grid, image.affine, scan.fields, bool(is_complex))


def _has_b0(scan: BidsScan, b0_threshold: float) -> bool:
    files = read_gradient_files(
        scan.inputs["bvals"],
        scan.inputs.get("bvecs"),
        affine=np.eye(4),
        fsl_bvecs=False,
        b0_threshold=b0_threshold,
        bvecs_tol=1,  # the scan's own run checks that
    )
    return bool(files.gtab.b0s_mask.any())
