"""Streamlines beside tckgen's, and the registration to the T1. Give the data folder."""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import nibabel as nib
import numpy as np
from densities import ours, simulations
from dipy.tracking.streamline import set_number_of_points
from distortion import STUDY, runs_of
from lib import mrtrix
from lib.bundles import Truth, connection_scores, in_balls, joined_bundles
from lib.common import (
    add_noise,
    crop,
    load,
    print_table,
    report,
    run_parts,
    run_process,
    timed,
)
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, from_matvec
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dipy_kronsc import (
    JointSpatialAngularFit,
    JointSpatialAngularModel,
    Scan,
    preprocess,
)
from dipy_kronsc.align import register_to_anatomy
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.io import save_mrtrix_sh

FEW = 1000
COUNT = 6000
MANY = 100_000
# 0.02 below what DIPY's probabilistic tracker reaches within the same tissues.
MIN_VALID = {"ISBI": 0.616, "random": 0.649}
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


def density_of(scan: Scan) -> JointSpatialAngularFit:
    """Return the default fit with its density, on as many threads as tckgen gets."""
    model = JointSpatialAngularModel(scan.gtab, num_threads=2)
    return model.fit(scan).with_odf("multi_tissue")


def real_densities(folder: Path) -> Iterator[tuple[str, Scan, JointSpatialAngularFit]]:
    """Yield two whole brains, each with its mask cut to the brain."""
    scans = {
        "study_ap_pa": preprocess(*runs_of(folder)),
        "brain_b1000": load(folder / "brain_b1000"),
    }
    for name, scan in scans.items():
        fit = density_of(scan)
        yield name, replace(scan, mask=fit.brain_mask), fit


def phantoms(arguments: argparse.Namespace) -> None:
    """Ours finds its own seeds, and tckgen gets the true white matter."""
    for name, truth in islice(simulations(arguments.folder), 2):
        usual = mrtrix.usual_route(truth.scan).shm_coeff
        runs = {
            "tckgen": mrtrix.tckgen(usual, truth.scan, truth.white, COUNT),
            "ours": list(ours(truth.scan).track(COUNT).streamlines),
        }
        rows = {tracker: scores(lines, truth) for tracker, lines in runs.items()}
        print_table([name, *rows["ours"]], [(n, *r.values()) for n, r in rows.items()])
        theirs, mine = rows.values()
        report("Valid share over tckgen's", mine["valid"] / theirs["valid"], at_least=1)
        report("Valid share", mine["valid"], at_least=MIN_VALID[name])
        report("Overreach", mine["overreach"], at_most=0.22)
        if name == "ISBI":
            report("Bundles", mine["bundles"], at_least=22)
            report("Overlap", mine["overlap"], at_least=0.6)


def speed(arguments: argparse.Namespace) -> None:
    """Kept streamlines a second on the same density and seeds, on 2 threads."""
    for name, scan, fit in real_densities(arguments.folder):
        fit.track(10)  # neither the density nor compiling is timed, but the table is
        mine = MANY / timed(fit.track, MANY)[1]
        line = "tckgen fod.nii out.tck -seed_image seeds.nii -mask mask.nii -select"
        with mrtrix.folder_with(scan.affine, seeds=fit.seed_mask, mask=scan.mask) as at:
            save_mrtrix_sh(at / "fod.nii", fit.shm_coeff, scan.affine)
            start = timed(mrtrix.run, f"{line} 1", at)[1]
            theirs = COUNT / (timed(mrtrix.run, f"{line} {COUNT}", at)[1] - start)
        print_table([name, "a second"], [("tckgen", int(theirs)), ("ours", int(mine))])
        report("Speed over tckgen's (aim: 100)", mine / theirs, at_least=30)


def oedema(arguments: argparse.Namespace) -> None:
    """A ball of 15 mm in the corona radiata keeps its fibres, in 75% of water."""
    scan = crop(load(arguments.folder / "canon_12"), np.s_[:, :, 16:38])
    healthy = density_of(scan)
    tensor = healthy.tensor
    centre = np.array([47, 43, 11])
    places = 3.0 * (np.moveaxis(np.indices(scan.mask.shape), 0, -1) - centre)
    lesion = scan.mask & in_balls(places, [(np.zeros(3), 15)]) & (tensor.md < 1.1e-3)
    tissue = healthy[lesion].predict()
    water = tissue[:, :1] * np.exp(-3e-3 * scan.gtab.bvals)
    data = scan.data.copy()
    data[lesion] = add_noise(1.75 * (0.25 * tissue + 0.75 * water), healthy.sigma)
    ill = density_of(replace(scan, data=data))
    capsule = in_balls(places, [(np.array([-3, -3, -21]), 9)]) & (tensor.fa > 0.45)
    capsule &= abs(tensor.evecs[..., 2, 0]) > 0.7

    def passing(lines: Iterable[NDArray]) -> float:
        to_voxels = np.linalg.inv(scan.affine)
        paths = (3 * (apply_affine(to_voxels, line) - centre) for line in lines)
        return np.mean(
            [np.linalg.norm(p, axis=1).min() < 9 and p[:, 2].max() > 15 for p in paths]
        )

    fits = healthy, ill
    theirs = [passing(mrtrix.tckgen(f.shm_coeff, scan, capsule, FEW)) for f in fits]
    mine = [passing(f.track(FEW, seeds=capsule).streamlines) for f in fits]
    print_table(
        ["share that passes", "healthy", "oedema"],
        [("tckgen", *theirs), ("ours", *mine)],
    )
    report("Through oedema, over healthy", mine[1] / mine[0], at_least=0.7)


def tract_seeds(fit: JointSpatialAngularFit) -> dict[str, NDArray]:
    """Return a seed mask in each tract, by its place beside the callosum's middle."""
    tensor = fit.tensor
    places = apply_affine(fit.affine, np.moveaxis(np.indices(fit.shape), 0, -1))
    axes = abs(tensor.evecs[..., 0] @ voxel_to_world(fit.affine).T)
    along = (axes > 0.8) & (fit.brain_mask & (tensor.fa > 0.4))[..., None]
    offsets = places - places[fit.brain_mask].mean(axis=0)
    midline = along[..., 0] & (abs(offsets[..., 0]) < 4) & (offsets[..., 2] > -5)
    places -= places[midline].mean(axis=0)
    return {
        "callosum": midline,
        "corticospinal": along[..., 2]
        & in_balls(places, [(np.array([-23, 0, -10]), 8)]),
        "arcuate": along[..., 1] & in_balls(places, [(np.array([-37, -8, 8]), 8)]),
    }


def draw(ax: Axes, steps: NDArray, across: int) -> None:
    """Draw `steps`, (n, 2, 3), as seen along an axis, coloured by direction."""
    steps = steps[np.argsort(steps[:, 0, across])]
    along = abs(steps[:, 1] - steps[:, 0])
    along /= along.max(axis=1, keepdims=True)
    plane = np.delete(steps, across, axis=2)
    ax.add_collection(LineCollection(plane, colors=along, lw=0.35, alpha=0.6))
    ax.autoscale()
    ax.set_aspect("equal")


def steps_of(lines: Iterable[NDArray]) -> NDArray:
    """Return both ends of every step, (n, 2, 3)."""
    return np.concatenate([np.stack([line[:-1], line[1:]], 1) for line in lines])


def tracts(arguments: argparse.Namespace) -> None:
    """A picture of three tracts to look at, from the same seeds and density."""
    figure = Figure(figsize=(16, 16), dpi=100, facecolor="k", layout="constrained")
    rows = iter(figure.subplots(4, 4))
    views = ("callosum", 1), ("callosum", 0), ("corticospinal", 1), ("arcuate", 0)
    for name, scan, fit in real_densities(arguments.folder):
        seeds = tract_seeds(fit)
        found = {
            "ours": {t: fit.track(FEW, seeds=s).streamlines for t, s in seeds.items()},
            "tckgen": {
                t: mrtrix.tckgen(fit.shm_coeff, scan, s, FEW) for t, s in seeds.items()
            },
        }
        for tracker, lines in found.items():
            for ax, (tract, across) in zip(next(rows), views, strict=True):
                draw(ax, steps_of(lines[tract]), across)
                ax.set_axis_off()
                ax.set_title(f"{name}, {tracker}: {tract}", color="w")
    figure.savefig(arguments.tracts)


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
    """The BIDS app on the raw study, without streamlines and with a million."""
    program = Path(sys.executable).with_name("dipy_kronsc_bids")
    runs = []
    for flags in ((), ("--track", 10**6)):
        with tempfile.TemporaryDirectory() as out:
            start = program, arguments.folder / "study_ap_pa", out, "participant"
            runs.append(run_process(*start, "--join_runs", *flags))
            files = [p for p in Path(out).rglob("*") if p.is_file()]
            size = sum(p.stat().st_size for p in files if p.suffix != ".trx")
    print_table(["s", "peak GB"], [run[:2] for run in runs])
    report("MB besides the streamlines", size / 1e6, at_most=50)
    report("GB more for a million", runs[1].gigabytes - runs[0].gigabytes, at_most=1)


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
    steps = steps_of(line for line in lines if len(line) > 30)
    for ax, across, offset in ((axes[3], 1, -3), (axes[4], 0, -33)):
        depths = steps[:, 0, across] - middle[across] - offset
        draw(ax, steps[abs(depths) < 7], across)
    titles = "A raw b0", "Corrected", "Colour FA", "A coronal slab", "A sagittal slab"
    for ax, title in zip(axes, titles, strict=True):
        ax.set_axis_off(), ax.set_title(title, color="w", y=0.99), ax.set_anchor("N")
    figure.savefig(arguments.picture, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picture", default="study.jpg")
    parser.add_argument("--tracts", default="tracts.png")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [phantoms, speed, oedema, tracts, anatomy, study, picture])
