"""Which runs --join_runs fits together, where that takes a look at their images."""

import warnings
from dataclasses import replace
from functools import partial

from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.io.bids.sidecar import phase_encoding
from dipy_kronsc.io.reading import read_b0s
from dipy_kronsc.preprocessing.joinable import is_same_grid
from dipy_kronsc.preprocessing.susceptibility.encodings import (
    DIFFERS,
    MismatchError,
    settle,
)
from dipy_kronsc.workflows.bids.run_groups import join_runs, run_of
from dipy_kronsc.workflows.bids.scans import BidsScan
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.job import split_runs


def joined(scans: list[BidsScan], options: Options) -> list[BidsScan]:
    """Return `scans` with those that belong together as one."""

    def judge(first: BidsScan, second: BidsScan) -> str | None:
        reason = _by_sidecars(options, first, second)
        return reason or _by_images(options, first, second)

    return join_runs(scans, options.b0_threshold, judge)


def with_hints(scans: list[BidsScan], options: Options) -> list[BidsScan]:
    """Return `scans`, each with a note of those that it could be fitted with."""
    hints = {}
    for scan in join_runs(scans, options.b0_threshold, partial(_by_sidecars, options)):
        paths = [files["dwi"] for files in split_runs(scan.inputs)]
        for path in paths:
            if others := ", ".join(other.name for other in paths if other != path):
                hints[path] = [
                    f"--join_runs would fit it together with {others}, which gives one "
                    "result with less noise."
                ]
    return [replace(s, notes=s.notes + hints.get(s.inputs["dwi"], [])) for s in scans]


def _by_sidecars(options: Options, first: BidsScan, second: BidsScan) -> str | None:
    if not options.keep_distortion:
        return None
    if not is_same_grid(run_of(first), run_of(second)):
        return "their grids differ"
    is_same = phase_encoding(first.fields) == phase_encoding(second.fields)
    return None if is_same or not first.is_raw else DIFFERS


def _by_images(options: Options, first: BidsScan, second: BidsScan) -> str | None:
    """Return why `preprocess` would refuse them, while they can still be parted."""
    one, other = (scan.fields.get("PhaseEncodingDirection") for scan in (first, second))
    if not first.is_raw or (one is not None and one == other):
        return None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            thread_limit(options.num_threads),
        ):
            b0s = [read_b0s(scan.inputs["dwi"]) for scan in (first, second)]
            encodings = settle(b0s[0], b0s[1], second.inputs["dwi"].name)
    except MismatchError as error:
        return str(error)
    except (ValueError, OSError):
        return "one of them cannot be read"
    return DIFFERS if encodings and options.keep_distortion else None
