"""Streamlines beside tckgen's, and the registration to the T1. Give the data folder."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from densities import ours, simulations
from dipy.tracking.streamline import set_number_of_points
from distortion import STUDY, runs_of
from lib import mrtrix
from lib.bundles import Truth, connection_scores, joined_bundles
from lib.common import print_table, report, run_parts, run_process, timed
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dipy_kronsc import JointSpatialAngularModel, preprocess
from dipy_kronsc.align import register_to_anatomy

COUNT = 6000
MOVES = 8


def scores(streamlines: list, truth: Truth) -> dict[str, float]:
    """Add what the valid ones cover of their bundle, and beside it, over its size."""
    first, second = joined_bundles(streamlines, truth)
    to_voxels = np.linalg.inv(truth.scan.affine)
    overlaps = []
    overreaches = []
    for bundle, shares in enumerate(np.moveaxis(truth.shares, -1, 0)):
        covered = np.zeros(shares.shape, bool)
        inside = shares > 0
        for line in np.flatnonzero((first == bundle) & (second == bundle)):
            points = apply_affine(
                to_voxels, set_number_of_points(streamlines[line], 200)
            )
            covered[tuple(points.round().astype(int).clip(0, len(shares) - 1).T)] = True
        overlaps.append(np.mean(covered[inside]))
        overreaches.append(np.sum(covered & ~inside) / inside.sum())
    figures = connection_scores(streamlines, truth)
    return figures | {"overlap": np.mean(overlaps), "overreach": np.mean(overreaches)}


def phantoms(arguments: argparse.Namespace) -> None:
    """Ours finds its own seeds, and tckgen gets the true white matter."""
    for name, truth in simulations(arguments.folder):
        usual = mrtrix.usual_route(truth.scan).shm_coeff
        fit = ours(truth.scan)
        fit.track(10)  # the density is not timed, on either side
        runs = {
            "tckgen": timed(mrtrix.tckgen, usual, truth.scan, truth.white, COUNT),
            "ours": timed(lambda fit=fit: list(fit.track(COUNT).streamlines)),
        }
        rows = {n: scores(lines, truth) | {"s": s} for n, (lines, s) in runs.items()}
        print_table([name, *rows["ours"]], [(n, *r.values()) for n, r in rows.items()])
        theirs, mine = rows.values()
        if name == "random":
            report(
                "Valid share over tckgen's",
                mine["valid"] / theirs["valid"],
                at_least=1.4,
            )
            report(
                "Overlap over tckgen's", mine["overlap"] / theirs["overlap"], at_least=1
            )
            report("Overreach (aim: 0.1)", mine["overreach"], at_most=0.25)
            report("Speed over tckgen's", theirs["s"] / mine["s"], at_least=2)
            return


def anatomy(arguments: argparse.Namespace) -> None:
    """Moves of 15 degrees and 25 mm in the T1's header, against the result without."""
    scan = preprocess(*runs_of(arguments.folder))
    t1 = nib.load(arguments.folder / STUDY / "anat/sub-01_T1w.nii.gz")
    fit = JointSpatialAngularModel(scan.gtab).fit(scan)
    densities = timed(lambda: fit.with_odf("multi_tissue").seed_mask)[1]
    brain = apply_affine(scan.affine, np.argwhere(fit.brain_mask))
    still = register_to_anatomy(scan, t1)
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(MOVES):
        axis, shift = (v / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
        move = from_matvec(
            Rotation.from_rotvec(15 * axis, degrees=True).as_matrix(), 25 * shift
        )
        moved = nib.Nifti1Image(t1.get_fdata(dtype="f4"), move @ t1.affine)
        found, seconds = timed(register_to_anatomy, scan, moved)
        errors = apply_affine(found, brain) - apply_affine(move @ still, brain)
        rows.append((np.linalg.norm(errors, axis=1).max(), seconds))
    print_table(["largest error in the brain, mm", "s"], rows)
    report("Largest error", max(error for error, _ in rows), at_most=0.5)
    report(
        "Time over the densities'", np.median(rows, axis=0)[1] / densities, at_most=1
    )


def study(arguments: argparse.Namespace) -> None:
    """The BIDS app on the raw study, with a million streamlines."""
    with tempfile.TemporaryDirectory() as out:
        program = Path(sys.executable).with_name("dipy_kronsc_bids")
        flags = "participant", "--join_runs", "--track", 10**6
        run = run_process(program, arguments.folder / "study_ap_pa", out, *flags)
        files = [p for p in Path(out).rglob("*") if p.is_file() and p.suffix != ".trx"]
        report(
            "MB besides them", sum(p.stat().st_size for p in files) / 1e6, at_most=50
        )
    report(f"Peak GB, in {run.seconds:.0f} s", run.gigabytes, at_most=3)


def picture(arguments: argparse.Namespace) -> None:
    """The README's: the raw study, and what becomes of it."""
    runs = runs_of(arguments.folder)
    scan = preprocess(*runs)
    fit = JointSpatialAngularModel(scan.gtab).fit(scan).with_odf("multi_tissue")
    lines = fit.track(30_000).streamlines
    brain = fit.brain_mask
    z = int(brain.sum(axis=(0, 1)).argmax()) - 1
    near = ndimage.binary_dilation(brain[:, :, z], iterations=5)
    box = *ndimage.find_objects(near.astype(int))[0], z
    figure = Figure(figsize=(12, 2.8), dpi=100, facecolor="k", layout="constrained")
    axes = figure.subplots(1, 5, width_ratios=[1, 1, 1, 1.1, 1.5])
    for ax, run in zip(axes, (runs[0], scan), strict=False):
        b0 = run.data[..., 0][box].T
        ax.imshow(b0, "gray", origin="lower", vmax=np.percentile(b0, 99.5))
    colours = (1.5 * fit.tensor.color_fa * brain[..., None])[box].clip(0, 1)
    axes[2].imshow(colours.swapaxes(0, 1), origin="lower")
    middle = apply_affine(fit.affine, np.argwhere(brain)).mean(axis=0)
    steps = np.concatenate([np.stack([s[:-1], s[1:]], 1) for s in lines if len(s) > 40])
    for ax, across, offset in ((axes[3], 1, -3), (axes[4], 0, -33)):
        depths = steps[:, 0, across] - middle[across] - offset
        shown = steps[abs(depths) < 7][np.argsort(depths[abs(depths) < 7])]
        along = abs(shown[:, 1] - shown[:, 0])
        along /= along.max(axis=1, keepdims=True)
        plane = np.delete(shown, across, axis=2)
        ax.add_collection(LineCollection(plane, colors=along, lw=0.35, alpha=0.6))
        ax.autoscale(), ax.set_aspect("equal")
    titles = "A raw b0", "Corrected", "Colour FA", "A coronal slab", "A sagittal slab"
    for ax, title in zip(axes, titles, strict=True):
        ax.set_axis_off(), ax.set_title(title, color="w", y=0.99), ax.set_anchor("N")
    figure.savefig(arguments.picture, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picture", default="study.jpg")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [phantoms, anatomy, study, picture])
