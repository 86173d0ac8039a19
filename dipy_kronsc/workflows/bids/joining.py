"""Which runs of a session are parts of one acquisition, for --join_runs.

The runs must be meant as one by their names and sidecars, and `preprocess` must be able
to join them, which its own rule decides.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.io.bids.files import without
from dipy_kronsc.io.bids.sidecar import phase_encoding
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.io.reading import read_b0s
from dipy_kronsc.io.tables.gradients import read_gradient_files
from dipy_kronsc.preprocessing.joinable import (
    RunFacts,
    is_same_grid,
    obstacle,
    obstacle_in_images,
)
from dipy_kronsc.preprocessing.susceptibility.encodings import DIFFERS
from dipy_kronsc.workflows.bids.scans import BidsScan
from dipy_kronsc.workflows.options import Options

# Returns why two runs stay apart, as a clause that can follow "since", or None.
_Judge = Callable[[BidsScan, BidsScan, Options], str | None]

_MAY_DIFFER = ("run", "acq", "dir")  # any other entity is another version of the data
_UNREADABLE = "one of them cannot be read"


@dataclass
class _RunGroup:
    """Runs that belong together, and why the others of their session do not."""

    scans: list[BidsScan]
    notes: list[str] = field(default_factory=list)

    def common_entities(self) -> tuple[tuple[str, str], ...]:
        """Return the entities that all their names share, in order."""
        return tuple(
            entity
            for entity in self.scans[0].entities.items()
            if all(entity in scan.entities.items() for scan in self.scans)
        )


def joined(scans: list[BidsScan], options: Options) -> list[BidsScan]:
    """Return `scans` with those that belong together as one; the rest say why not."""
    groups = _groups(scans, options, _obstacle_in_runs)
    uses = Counter(group.common_entities() for group in groups)
    merged = []
    for group in groups:
        first, *others = group.scans
        common = group.common_entities()
        if others:
            names = ", ".join(scan.image.name for scan in group.scans)
            group.notes.insert(0, f"Joined from {names}.")
        merged.append(
            replace(
                first,
                entities=dict(common) if uses[common] == 1 else first.entities,
                later_runs=[scan.inputs for scan in others],
                notes=group.notes,
            )
        )
    return merged


def with_hints(scans: list[BidsScan], options: Options) -> list[BidsScan]:
    """Return `scans`, having noted in each the runs that it could be fitted with."""
    for group in _groups(scans, options, _obstacle_in_files):
        for scan in group.scans:
            others = [run.image.name for run in group.scans if run.image != scan.image]
            if others:
                scan.notes.append(
                    f"--join_runs would fit it together with {', '.join(others)}, "
                    "which gives one result with less noise."
                )
    return scans


def _groups(scans: list[BidsScan], options: Options, judge: _Judge) -> list[_RunGroup]:
    """Put each scan into the first group of its session that `judge` allows."""
    groups: list[_RunGroup] = []
    for scan in scans:
        session = without(scan.entities, *_MAY_DIFFER)
        refusals = []
        for group in groups:
            if without(group.scans[0].entities, *_MAY_DIFFER) != session:
                continue
            try:
                reason = judge(group.scans[0], scan, options)
            except (ValueError, OSError):
                reason = _UNREADABLE
            if reason is None:
                group.scans.append(scan)
                break
            refusals.append((group, reason))
        else:
            alone = _RunGroup([scan])
            groups.append(alone)
            for group, reason in refusals:
                other = group.scans[0].image.name
                alone.notes.append(f"Not joined with {other}, since {reason}.")
                group.notes.append(
                    f"Not joined with {scan.image.name}, since {reason}."
                )
    return groups


def _obstacle_in_files(
    first: BidsScan, second: BidsScan, options: Options
) -> str | None:
    """Return why two runs stay apart, as far as that shows without their voxels."""
    if first.problem or second.problem:
        return _UNREADABLE
    if first.fields.get("MultipartID") != second.fields.get("MultipartID"):
        return "their MultipartID differs"
    if ("bvecs" in first.inputs) != ("bvecs" in second.inputs):
        return "their gradient files are of different kinds"
    if not all(_has_b0(scan, options.b0_threshold) for scan in (first, second)):
        return "one of them has no b0 to match their gains by"
    one, other = map(_facts, (first, second))
    reason = obstacle(one, other)
    if reason is not None or not options.keep_distortion:
        return reason
    if not is_same_grid(one, other):
        return "their grids differ"
    if first.is_raw and phase_encoding(first.fields) != phase_encoding(second.fields):
        return DIFFERS
    return None


def _obstacle_in_runs(
    first: BidsScan, second: BidsScan, options: Options
) -> str | None:
    """Return why two runs stay apart, by their files and then by their b0s."""
    reason = _obstacle_in_files(first, second, options)
    if reason is not None:
        return reason
    # The scan's own job will warn again.
    with warnings.catch_warnings(action="ignore"), thread_limit(options.num_threads):
        one, other = (
            replace(read_b0s(scan.image), is_undistorted=not scan.is_raw)
            for scan in (first, second)
        )
        return obstacle_in_images(one, other, options.keep_distortion)


def _facts(scan: BidsScan) -> RunFacts:
    image = ImageFile(scan.image)
    has_other_part = "phase" in scan.inputs or "imaginary" in scan.inputs
    is_complex = image.dtype.kind == "c" or has_other_part
    return RunFacts(image.grid, image.affine, scan.fields, is_complex)


def _has_b0(scan: BidsScan, b0_threshold: float) -> bool:
    files = read_gradient_files(
        scan.inputs["bvals"],
        scan.inputs.get("bvecs"),
        affine=np.eye(4),
        fsl_bvecs=False,
        b0_threshold=b0_threshold,
        bvecs_tol=1,  # the scan's own job checks that
    )
    return bool(files.gtab.b0s_mask.any())
