"""The time of each stage, beside MRtrix in the same run. Give the data folder."""

import argparse
import os
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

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
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.odf.msmt import density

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


def machine_rates() -> tuple[float, float]:
    """Return the float32 operations and the bytes per second of all cores, at best."""
    square, lines = np.ones((2000, 2000), "f4"), np.ones((2, 2, 2**25), "f4")
    product = min(timed(np.matmul, square, square)[1] for _ in range(5))
    copy = min(timed(map_items, lambda p: np.copyto(*p), lines)[1] for _ in range(5))
    return 2 * len(square) ** 3 / product, lines.nbytes / copy


def floors(arguments: argparse.Namespace) -> None:
    """Each stage beside the least arithmetic and memory traffic of its method."""
    scan, swept = load(arguments.folder / "brain_b1000"), []
    seconds = np.median([stages(scan) for _ in range(ROUNDS)], axis=0)
    solve = density.admm_steps

    def counted(*given: Any) -> Iterator[np.ndarray]:
        for weights in solve(*given):
            swept.append(weights.size)
            yield weights

    with patch.object(density, "admm_steps", counted):
        stages(scan)
    gamma = JointSpatialAngularModel(scan.gtab).angular.matrix
    n_samples, n_weights = scan.mask.sum() * len(gamma), sum(swept)
    least = [
        # Three axes of six taps and two poles; two readings, the data and its weights.
        (3 * (12 + 8) * scan.data.size, 4 * 4 * scan.data.size),
        # A product with Gamma for each pass; each pass and the filter read and write.
        (2 * 2 * gamma.shape[1] * n_samples, 3 * 8 * n_samples),
        # Two products of rank 45, and 18 neighbours; two arrays are read and written.
        ((2 * 2 * 45 + 2 * 18) * n_weights, 2 * 8 * n_weights),
    ]
    bounds = np.divide(least, machine_rates())
    print_table(
        ["", "s", "arithmetic", "traffic", "times the larger"],
        zip(STAGES, seconds, *bounds.T, seconds / bounds.max(axis=1), strict=True),
    )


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
    run_parts(parser, [brain, floors, first_run, growth])
