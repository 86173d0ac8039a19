"""Which runs of a session are parts of one acquisition."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.io._bids.files import without
from dipy_kronsc.io._bids.scans import BidsScan
from dipy_kronsc.io._bids.sidecar import positive_number
from dipy_kronsc.io._images import ImageFile
from dipy_kronsc.io._tables.gradients import read_gradient_files

_MAY_DIFFER = "run", "acq", "dir"  # any other entity is another version of the data
_SAME_PLACE = 1e-3  # of a voxel's side, in any entry of two affines
_SAME_ECHO_TIME = 5e-4  # s; scanners round it


class Run(NamedTuple):
    """What decides whether a run can be joined with another."""

    grid: tuple[int, ...]
    affine: NDArray
    fields: Mapping[str, Any]
    is_complex: bool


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


def split_runs(inputs: dict[str, Path]) -> list[dict[str, Path]]:
    """Return the files of each run, which a joined scan lists as "dwi", "dwi 2", ..."""
    runs: dict[str, dict[str, Path]] = {}
    for key, path in inputs.items():
        role, _, number = key.partition(" ")
        runs.setdefault(number, {})[role] = path
    return list(runs.values())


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


def is_same_grid(first: Run, second: Run) -> bool:
    """Return whether their voxels lie in the same places."""
    slack = _SAME_PLACE * np.linalg.norm(first.affine[:3, 0])
    is_near = abs(first.affine - second.affine).max() <= slack
    return first.grid == second.grid and is_near


def obstacle(first: Run, second: Run) -> str | None:
    """Return why no correction makes one scan of the two, if none does."""
    one, other = (positive_number(run.fields, "EchoTime") for run in (first, second))
    if one and other and abs(one - other) > _SAME_ECHO_TIME:
        return "their echo times differ"
    is_mixed = first.is_complex != second.is_complex
    return "only one of them is complex" if is_mixed else None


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


def run_of(scan: BidsScan) -> Run:
    """Return that of its first image, whose header is read."""
    image = ImageFile(scan.inputs["dwi"])
    is_complex = image.dtype.kind == "c" or {"phase", "imaginary"} & {*scan.inputs}
    return Run(image.grid, image.affine, scan.fields, bool(is_complex))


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
