"""Real scans in which slices are made darker or brighter."""

import argparse
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from dipy.reconst.dti import TensorModel, design_matrix
from lib.common import crop, fit_scan, load, print_table, report, run_parts, timed
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.core.gradients import changed_table
from dipy_kronsc.io import Scan

RESTORE_VOXELS = 5000
SLAB = 8  # slices
FASTEST_TISSUE = 1.2e-3  # mm^2/s


def damaged(scan: Scan, seed: int = 0) -> tuple[Scan, NDArray, NDArray]:
    """Scale 4% of the weighted slices to between 20 and 70%.

    Return that scan, its lost slices and its sound ones, (Z, N).
    """
    rng = np.random.default_rng(seed)
    weighted = scan.mask.any(axis=(0, 1))[:, None] & ~scan.gtab.b0s_mask
    lost = weighted & (rng.random(weighted.shape) < 0.04)
    gains = np.where(lost, rng.uniform(0.2, 0.7, lost.shape), 1).astype(np.float32)
    return replace(scan, data=scan.data * gains), lost, weighted & ~lost


def detection(arguments: argparse.Namespace) -> None:
    """The share of lost and of sound slices that are flagged, over three draws."""
    for folder in arguments.folders:
        scan = load(folder)
        counts = np.zeros(4)
        untouched = np.argwhere(fit_scan(scan).outliers).tolist()
        print(f"{folder.name}, untouched; [slice, volume] flagged: {untouched}")
        for seed in range(3):
            broken, lost, sound = damaged(scan, seed)
            found = fit_scan(broken).outliers
            counts += found[lost].sum(), lost.sum(), found[sound].sum(), sound.sum()
        report(f"  found of {counts[1]:.0f}", counts[0] / counts[1], at_least=0.9)
        report("  false", counts[2] / counts[3], at_most=0.01)


def repair_one(folder: Path) -> tuple:
    """Return the harm that is left, FA errors, and the repair's factor of time."""
    scan = load(folder)
    broken, lost, _ = damaged(scan)
    clean = fit_scan(scan)
    ignoring, seconds = timed(fit_scan, broken, repair_outliers=False)
    repaired, repair_seconds = timed(fit_scan, broken)
    told = JointSpatialAngularModel(scan.gtab).fit(
        broken.data, scan.mask, weights=~lost
    )
    reference, *signals = (
        f[clean.mask].predict() for f in (clean, ignoring, repaired, told)
    )
    harm, *left = (np.linalg.norm(signal - reference) for signal in signals)

    # Each method's FA is set against its own on the sound scan.
    some = np.s_[:: 1 + len(reference) // RESTORE_VOXELS]
    tensor = TensorModel(scan.gtab)
    restore = TensorModel(scan.gtab, fit_method="RESTORE", sigma=clean.sigma)
    raw = broken.data[clean.mask], scan.data[clean.mask]
    with threadpool_limits(1, "blas"):
        errors = [
            np.sqrt(
                np.mean((model.fit(after[some]).fa - model.fit(before[some]).fa) ** 2)
            )
            for model, after, before in (
                (tensor, *raw),
                (restore, *raw),
                (tensor, signals[0], reference),
                (tensor, signals[1], reference),
            )
        ]
    return (
        folder.name,
        *(part / harm for part in left),
        *errors,
        repair_seconds / seconds,
    )


def repair(arguments: argparse.Namespace) -> None:
    """The share of the harm to the fitted signal that is left, and the change in FA."""
    rows = [repair_one(folder) for folder in arguments.folders]
    header = "scan, repair, true weights, FA: tensor, RESTORE, ours, repaired, time"
    print_table(header.split(", "), rows)
    report("Most harm left", max(max(row[1:3]) for row in rows), at_most=0.4)
    report("Time with repair over without, first scan", rows[0][-1], at_most=3)


def shortened(scan: Scan, count: int) -> Scan:
    """Return the middle slices, with the b0s and the best `count` directions."""
    weighted = np.flatnonzero(~scan.gtab.b0s_mask)
    design = design_matrix(scan.gtab)[weighted, :6] / scan.gtab.bvals.max()
    chosen: list[int] = []
    while len(chosen) < min(count, len(weighted)):
        known = design[chosen].T @ design[chosen] + 1e-6 * np.eye(6)
        gains = np.sum(design @ np.linalg.inv(known) * design, axis=1)
        gains[chosen] = 0
        chosen.append(int(gains.argmax()))
    volumes = np.r_[np.flatnonzero(scan.gtab.b0s_mask), weighted[chosen]]
    start = scan.mask.shape[2] // 2 - SLAB // 2
    slab = crop(scan, np.s_[:, :, start : start + SLAB])
    gtab = changed_table(scan.gtab, volumes=volumes)
    return replace(slab, data=slab.data[..., volumes], gtab=gtab)


def changes(scan: Scan, volume: int, gain: float) -> list[float]:
    """Return how far the middle slice's mean FA and MD move: unrepaired, repaired."""
    middle = SLAB // 2
    sound = fit_scan(scan)[:, :, middle].tensor
    tissue = scan.mask[:, :, middle] & (sound.md < FASTEST_TISSUE)
    broken = replace(scan, data=scan.data.astype(np.float32))
    broken.data[:, :, middle, volume] *= gain
    ratios = []
    for repairs in (False, None):
        tensor = fit_scan(broken, repair_outliers=repairs)[:, :, middle].tensor
        ratios.append(tensor.fa[tissue].mean() / sound.fa[tissue].mean())
        ratios.append(tensor.md[tissue].mean() / sound.md[tissue].mean())
    return [100 * (ratio - 1) for ratio in ratios]


def short_scans(arguments: argparse.Namespace) -> None:
    """The change in percent of the FA and the MD of one damaged slice."""
    rows = []
    for folder in arguments.folders:
        scan = load(folder)
        for count, gain in product((6, 12), (0.3, 1.6)):
            moved = changes(shortened(scan, count), -1, gain)
            rows.append((folder.name, count, gain, *moved))
    header = "scan, directions, gain, unrepaired: FA, MD, by default: FA, MD"
    print_table(header.split(", "), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # every scan that is not repaired warns
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    run_parts(parser, [detection, repair, short_scans])
