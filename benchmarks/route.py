"""The time of each stage, beside MRtrix in the same run. Give the data folder."""

import argparse
import os
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrtrix
import numpy as np
from common import (
    load,
    print_table,
    report,
    run_parts,
    run_process,
    scan_files,
    slab,
    timed,
)

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess

SAMPLED_EVERY, ROUNDS = 8, 3
COMMAND = Path(sys.executable).with_name("dipy_fit_kronsc")
FLAGS = "--preprocess", "--odf", "multi_tissue", "--log_level", "ERROR"
STAGES: dict[str, Callable[[Any], Any]] = {
    "motion": preprocess,
    "fit": lambda scan: JointSpatialAngularModel(scan.gtab).fit(scan),
    "densities": lambda fit: fit.with_odf("multi_tissue").seed_mask,
}


def command(folder: Path, **environment: str) -> Any:
    """Run the whole route from files to files, into an empty folder."""
    with tempfile.TemporaryDirectory() as out:
        line = COMMAND, *scan_files(folder), *FLAGS, "--out_dir", out
        return run_process(*line, env=os.environ | environment)


def stages(scan: Scan) -> list[float]:
    """Return the seconds of each of the `STAGES`."""
    result, seconds = scan, []
    for stage in STAGES.values():
        result, spent = timed(stage, result)
        seconds.append(spent)
    return seconds


def brain(arguments: argparse.Namespace) -> None:
    """On brain_b1000; ours are medians, and dwi2fod runs on a sample of the voxels."""
    scan = load(folder := arguments.folder / "brain_b1000")
    sample = scan.mask.copy()
    sample[scan.mask] = np.arange(scan.mask.sum()) % SAMPLED_EVERY == 0
    runs, rounds = [], []
    for number in range(ROUNDS):
        runs.append(command(folder))
        rounds.append(stages(scan))
        if number == 0:  # between ours, since the machine's speed drifts
            peer = mrtrix.usual_route(scan, sample).seconds
    peer["dwi2fod"] *= SAMPLED_EVERY
    ours = dict(zip(STAGES, np.median(rounds, axis=0), strict=True))
    rows = [
        ("command", np.median([run.seconds for run in runs]), sum(peer.values()), 25),
        ("motion", ours["motion"], peer["dwidenoise"], 6),
        ("fit", ours["fit"], peer["dwidenoise"], 35),
        ("fit and densities", ours["fit"] + ours["densities"], peer["dwi2fod"], 50),
    ]
    print_table(["", "s", "the peer's"], (row[:3] for row in rows))
    for name, own, theirs, target in rows:
        report(f"{name}, times as fast", theirs / own, at_least=target)
    report("Peak GB", max(run.gigabytes for run in runs), at_most=2.5)


def first_run(arguments: argparse.Namespace) -> None:
    """On uih_16, with an empty cache and then a full one."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (
            command(arguments.folder / "uih_16", NUMBA_CACHE_DIR=cache).seconds
            for _ in range(1 + ROUNDS)
        )
    print(f"{first:.1f} s, then {np.median(later):.1f} s")
    report("The first over a later one", first / np.median(later), at_most=3)


def growth(arguments: argparse.Namespace) -> None:
    """A slab of the brain, and ten of it in a pile: the ratios of time and memory."""
    one = slab(load(arguments.folder / "brain_b1000"), 12)
    data, mask = (np.concatenate([part] * 10, 2) for part in (one.data, one.mask))
    figures = []
    for scan in (one, replace(one, data=np.asfortranarray(data), mask=mask)):
        stages(one)
        seconds, peaks, result = stages(scan), [], scan
        for stage in STAGES.values():
            tracemalloc.start()
            result = stage(result)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        figures.append(np.c_[seconds, peaks])
    ratios = figures[1] / figures[0]
    print_table(["", "time", "memory"], zip(STAGES, *ratios.T, strict=True))
    report("The most", ratios.max(), at_most=11)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [brain, first_run, growth])
