"""Real scans in which slices are made darker or brighter, and other damage."""

import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dti import TensorModel, design_matrix
from lib.common import crop, fit_scan, load, print_table, report, run_parts, timed
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.core.damage.mending import mended
from dipy_kronsc.core.gradients import changed_table
from dipy_kronsc.core.mask import compute_mask
from dipy_kronsc.io import Scan
from dipy_kronsc.preprocessing.drift import without_drift
from dipy_kronsc.preprocessing.gibbs import unring, unringed

RESTORE_VOXELS = 5000
THREADS = 2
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


def sound(arguments: argparse.Namespace) -> None:
    """What the mending changes in untouched scans, in their own and a computed mask."""
    n_changed = 0
    for folder in arguments.folders:
        scan = load(folder)
        for mask in (scan.mask, compute_mask(scan.data, scan.gtab)):
            raw = replace(scan, mask=mask)
            result = without_drift(mended(raw), folder.name)
            if result.data is not raw.data or raw.steps:
                n_changed += 1
                print(f"{folder.name} is changed: {result}")
    report("Scans that are changed", n_changed, at_most=0)


def kinds_of_damage(scan: Scan) -> Iterator[tuple[str, NDArray]]:
    """Yield the data with each kind of damage, for a scan that begins with its b0."""
    x, y, z, volume = np.ix_(*map(range, scan.data.shape))
    data = scan.data
    is_middle = z == data.shape[2] // 2
    yield "A slice of the b0 at 50%", data * np.where(is_middle & (volume == 0), 0.5, 1)
    yield (
        "A slice of the b0 at 150%",
        data * np.where(is_middle & (volume == 0), 1.5, 1),
    )
    for name, hit in (("the b0", 0), ("another volume", 5)):
        is_dark = (z % 2 == 1) & (volume == hit)
        yield f"Alternate slices of {name} at 85%", data * np.where(is_dark, 0.85, 1)
        wave = 0.7 * np.median(data[scan.mask, hit]) * np.exp(1j * (0.5 * x + 1.3 * y))
        is_spiked = (z % 8 == 4) & (volume == hit)
        yield f"Spikes in {name}", abs(data + is_spiked * wave)
    top = np.quantile(data[scan.mask, 0], 0.98)
    yield "2% of the b0 clipped", np.minimum(data, top)
    integers = np.round(data / top * 2**15).clip(max=2**16 - 1)
    yield "2% wrapped to negative values", ((integers + 2**15) % 2**16 - 2**15)
    yield "2% wrapped to zero", integers % 2**15


def tensor_maps(scan: Scan, repairs: bool | None) -> NDArray:
    """Return the FA and the MD in the scan's mask, (2, V)."""
    tensor = fit_scan(scan, repair_outliers=repairs).tensor
    return np.array([tensor.fa[scan.mask], tensor.md[scan.mask]])


def kinds(arguments: argparse.Namespace) -> None:
    """The share of each damage's harm to FA and MD that is left after the mending."""
    for folder in arguments.folders:
        scan = load(folder)
        clean, kept = (tensor_maps(scan, repairs) for repairs in (None, False))
        rows = []
        for name, data in kinds_of_damage(scan):
            broken = replace(scan, data=data.astype(np.float32))
            left = np.linalg.norm(tensor_maps(broken, None) - clean, axis=1)
            harm = np.linalg.norm(tensor_maps(broken, False) - kept, axis=1)
            rows.append((name, *left / harm))
        print_table([folder.name, "FA", "MD"], rows)


def unringing(arguments: argparse.Namespace) -> None:
    """The difference from mrdegibbs over its own change, and both tools' seconds."""
    unring(np.ones((8, 8, 1)), 2)  # compiles the kernel
    rows = []
    for folder in arguments.folders:
        scan = replace(load(folder), slice_axis=2)
        with thread_limit(THREADS):
            ours, seconds = timed(unringed, scan, folder.name)
        with tempfile.TemporaryDirectory() as scratch:
            paths = [f"{scratch}/{name}.nii" for name in ("raw", "unringed")]
            nib.save(nib.Nifti1Image(scan.data, np.eye(4)), paths[0])
            command = ["mrdegibbs", "-quiet", "-nthreads", str(THREADS), *paths]
            _, peer_seconds = timed(subprocess.check_call, command)
            theirs = nib.load(paths[1]).get_fdata(dtype="f4")[scan.mask]
        change = np.linalg.norm(theirs - scan.data[scan.mask])
        difference = np.linalg.norm(theirs - ours.data[scan.mask]) / change
        rows.append((folder.name, difference, seconds, peer_seconds))
    print_table(["scan", "difference", "seconds", "mrdegibbs"], rows)
    report("Largest difference", max(row[1] for row in rows), at_most=0.35)
    report("Speed over mrdegibbs", min(row[3] / row[2] for row in rows), at_least=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # every scan that is not repaired warns
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    run_parts(parser, [detection, repair, short_scans, sound, kinds, unringing])
