"""Where each aligned run lies in the result, and the field that distorts them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.gradients import on_shell
from dipy_kronsc.io.field_maps import FieldMap
from dipy_kronsc.preprocessing.runs import AlignedRun
from dipy_kronsc.preprocessing.susceptibility.agreement import View, agree
from dipy_kronsc.preprocessing.susceptibility.details import Details
from dipy_kronsc.preprocessing.susceptibility.encodings import (
    encoded_like,
    matched_b0s,
    stated_encodings,
    with_encoding,
)
from dipy_kronsc.preprocessing.susceptibility.measured import place_field_map

_FEWEST_DIRECTIONS = 6  # for a shell's mean to be the same whichever they are


def place_runs(
    runs: list[AlignedRun],
    differ: list[bool],
    field_map: FieldMap | None,
    advance: Callable[[float], object],
) -> tuple[list[AlignedRun], NDArray | None]:
    """Return the `runs` with their moves and gains, and the field on the first's grid.

    Those that `differ` from the first in their distortion have settled encodings.
    """
    first, head, field = runs[0].scan, runs[0].alignment.volumes.head, None
    steps, placed = first.steps, None
    if field_map is not None:
        placed = place_field_map(field_map, first, runs[0].alignment.mean_of(0), head)
    if placed is not None:
        field, first = placed[0], with_encoding(first, placed[1])
        first = replace(first, steps=(*steps, "field map"))
        runs = [replace(runs[0], scan=first), *runs[1:]]
    if len(runs) == 1:
        advance(1)
        return runs, field
    if field is not None or any(differ):
        for n in (n for n in range(1, len(runs)) if not differ[n]):
            runs[n] = replace(runs[n], scan=encoded_like(first, runs[n].scan))
    views, none = _views(runs), np.zeros(head.mask.shape, np.float32)
    result = None if field is None else agree(views, head, field, advance=advance)
    if result is not None and field_map is not None and any(differ):
        details = Details(views, head)
        before = details.correlation(views, agree(views, head, none))
        if details.correlation(views, result) < before:
            warn(
                f"The field map {field_map.path} is not used: it makes the runs agree "
                "less."
            )
            result = None
    if result is None:
        runs[0] = replace(runs[0], scan=replace(runs[0].scan, steps=steps))
        logger.info("Estimating the field." if any(differ) else "Aligning the runs.")
        advance = advance if field is None else lambda share: None
        result = agree(views, head, None if any(differ) else none, advance=advance)
    runs = [
        replace(run, move=move, gain=gain)
        for run, move, gain in zip(runs, result.moves, result.gains, strict=True)
    ]
    return runs, result.field if result.field is not none else None


def _views(runs: list[AlignedRun]) -> list[View]:
    """Return what the runs are compared by: their b0s, and the shells they share."""
    b0s = [run.alignment.mean_of(0) for run in runs]
    views, shells = list[View](), np.empty(0)
    for run, b0 in zip(runs, matched_b0s([r.scan for r in runs], b0s), strict=True):
        scan, images = run.scan, {0: b0}
        for index, group in enumerate(run.alignment.groups[1:], start=1):
            bval = float(np.median(scan.gtab.bvals[group.volumes]))
            # Another contrast in the b0 means another one in the shells.
            is_fit = b0 is b0s[len(views)] and not group.is_noise
            if is_fit and len(group.volumes) >= _FEWEST_DIRECTIONS:
                shells = np.r_[shells, bval]
                key = 1 + int(on_shell(shells, bval).argmax())
                images[key] = run.alignment.mean_of(index)
        encoding = stated_encodings(scan)[0].in_world(scan)
        views.append(View(images, scan.affine, encoding))
    return views
