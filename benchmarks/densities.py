"""The multi-tissue ODF beside the usual route: dwidenoise, dwi2response and dwi2fod.

The folder holds the data folders that docs/benchmarks.md lists. Both sides find their
own responses, and ours is the default fit.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_sphere
from dipy.reconst.dti import TensorModel
from dipy.reconst.rumba import RumbaSDModel
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import deterministic_tracking, probabilistic_tracking
from dipy.tracking.utils import seeds_from_mask
from lib import details, mrtrix
from lib.bundles import (
    SPHERE,
    Truth,
    connection_scores,
    isbi_geometry,
    peak_scores,
    random_geometry,
    simulate,
)
from lib.common import (
    crop,
    even_table,
    keep_volumes,
    load,
    print_table,
    report,
    run_parts,
    scan_files,
    spread_volumes,
)
from numpy.typing import NDArray

from dipy_kronsc import JointSpatialAngularFit, JointSpatialAngularModel
from dipy_kronsc.core.sphere import sh_basis
from dipy_kronsc.io import Scan, read_scan

STREAMLINES = 10_000
WHITE_MATTER_FA = 0.3


def ours(scan: Scan) -> JointSpatialAngularFit:
    """Return the default fit with its fibre density."""
    model = JointSpatialAngularModel(scan.gtab)
    return model.fit(scan.data, scan.mask, affine=scan.affine).with_odf("multi_tissue")


def rumba(scan: Scan) -> NDArray:
    """Run DIPY's RUMBA-SD with total variation, at its defaults but for the sphere."""
    sphere = get_sphere(name="repulsion200")
    model = RumbaSDModel(scan.gtab, voxelwise=False, use_tv=True, sphere=sphere)
    weights = np.nan_to_num(model.fit(scan.data, mask=scan.mask).odf(sphere))
    return weights @ sh_basis(sphere.vertices, 8)


def two_shell_table() -> object:
    """Return a b0, 24 directions at b=1000 and 36 at b=2500."""
    low = even_table(24, 1000)
    high = even_table(36, 2500)
    return gradient_table(
        np.r_[low.bvals, high.bvals[1:]], bvecs=np.r_[low.bvecs, high.bvecs[1:]]
    )


def simulations(root: Path) -> Iterator[tuple[str, Truth]]:
    """Yield the phantoms; the first three are those of the targets."""
    short = even_table(24, 1000)
    small = random_geometry(0)
    yield "ISBI", simulate(isbi_geometry(root / "isbi2013/geometry.json"), short, 15)
    yield "random", simulate(small, short, 15)
    yield "dispersed", simulate(random_geometry(1), short, 15, dispersion=0.3)
    yield "b=2000", simulate(small, even_table(20, 2000), 30)
    yield "b=3000", simulate(small, even_table(64, 3000), 30)
    yield "two shells", simulate(small, two_shell_table(), 20)


def scores(shm_coeff: NDArray, truth: Truth) -> dict[str, float]:
    """Return the scores of the peaks and of tckgen, and DIPY's valid shares."""
    scan = truth.scan
    found = peak_scores(shm_coeff, truth) | connection_scores(
        mrtrix.tckgen(shm_coeff, scan, truth.white, STREAMLINES), truth
    )
    seeds = seeds_from_mask(truth.white, scan.affine)
    stop = BinaryStoppingCriterion(scan.mask)
    for name, track in (
        ("det", deterministic_tracking),
        ("prob", probabilistic_tracking),
    ):
        lines = track(
            seeds, stop, scan.affine, sh=shm_coeff.astype(float), random_seed=1
        )
        found[f"DIPY {name}"] = connection_scores(list(lines), truth)["valid"]
    return found


def phantoms(arguments: argparse.Namespace) -> None:
    """Peaks and streamlines against known bundles."""
    for number, (name, truth) in enumerate(simulations(arguments.folder)):
        odfs = {"usual": mrtrix.usual_route(truth.scan), "ours": ours(truth.scan)}
        rows = {side: scores(odf.shm_coeff, truth) for side, odf in odfs.items()}
        if name == "random":  # it takes minutes even here
            rows["RUMBA-SD"] = scores(rumba(truth.scan), truth)
        print_table([name, *rows["ours"]], [(n, *r.values()) for n, r in rows.items()])
        if number < 3:
            ratio = {
                key: rows["ours"][key] / rows["usual"][key] for key in rows["ours"]
            }
            report("Error in crossings over the usual", ratio["crossings"], at_most=0.9)
            report("False peaks", ratio["false"], at_most=0.5)
            report("Valid share (aim: 1.2)", ratio["valid"], at_least=1)
            report("Bundles", ratio["bundles"], at_least=1)


def dispersed(_: argparse.Namespace) -> None:
    """The valid share of tckgen, on several sets of bundles with dispersed fibres."""
    rows = []
    for seed in (1, 2, 3):
        truth = simulate(
            random_geometry(seed), even_table(24, 1000), 15, dispersion=0.3
        )
        sides = (make(truth.scan).shm_coeff for make in (ours, mrtrix.usual_route))
        lines = (mrtrix.tckgen(s, truth.scan, truth.white, STREAMLINES) for s in sides)
        rows.append([seed, *(connection_scores(x, truth)["valid"] for x in lines)])
    print_table(["bundles", "ours", "usual"], rows)
    mine, usual = np.mean(rows, axis=0)[1:]
    report("Ours over the usual, on average", mine / usual, at_least=1)


def invention(_: argparse.Namespace) -> None:
    """What continuity could invent or erase; the noise is the spread over voxels."""
    truth = simulate(details.geometry(), even_table(24, 1000), 15)
    usual, found = (
        details.errors(make(truth.scan).shm_coeff, truth)
        for make in (mrtrix.usual_route, ours)
    )
    rows = [(n, found[n].mean(), usual[n].mean(), usual[n].std()) for n in usual]
    print_table(["", "ours", "usual", "its noise"], rows)
    worst = max((mine - theirs) / noise for _, mine, theirs, noise in rows)
    report("Worse than the usual route, in units of its noise", worst, at_most=1)


def correlation(first: NDArray, second: NDArray) -> float:
    """Return the mean angular correlation of ODFs, (V, 45), in the degrees 2 to 8."""
    first = first[:, 1:]
    second = second[:, 1:]
    sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return float(np.mean(np.sum(first * second, axis=1) / np.maximum(sizes, 1e-12)))


def white_matter(scan: Scan, n_slices: int) -> NDArray:
    """Return that of the middle slices; dwi2fod is too slow to run everywhere."""
    middle = np.zeros_like(scan.mask)
    first = max(round(np.nonzero(scan.mask)[2].mean()) - n_slices // 2, 0)
    middle[:, :, first : first + n_slices] = scan.mask[:, :, first : first + n_slices]
    return TensorModel(scan.gtab).fit(scan.data, mask=middle).fa > WHITE_MATTER_FA


def split(scan: Scan, count: int) -> tuple[Scan, Scan]:
    """Return `count` spread directions, and the others."""
    kept = spread_volumes(scan.gtab, count)
    return keep_volumes(scan, kept), keep_volumes(scan, ~kept | scan.gtab.b0s_mask)


def compare(name: str, short: Scan, other: Scan, where: NDArray) -> tuple:
    """Return each side's correlation from `short` with the usual route on `other`."""
    reference, usual = (mrtrix.usual_route(s, where).shm_coeff for s in (other, short))
    sides = ours(short)[where].shm_coeff, usual[where]
    return name, *(correlation(side, reference[where]) for side in sides)


def real(arguments: argparse.Namespace) -> None:
    """The angular correlation in white matter with volumes that were not used."""
    brain = load(arguments.folder / "brain_b1000")
    where = white_matter(brain, 6)
    rows = [compare("16 directions with the other 48", *split(brain, 16), where)]
    first, repeat = (
        read_scan(*scan_files(arguments.folder / name), fsl_bvecs=True)
        for name in ("brain_sagittal", "brain_sagittal_repeat")
    )
    first = replace(first, mask=first.mask & repeat.mask)
    both = white_matter(repeat, 10) & first.mask
    rows.append(compare("brain_sagittal with its repeat", first, repeat, both))
    twice = (ours(scan)[both].shm_coeff for scan in (first, repeat))
    rows.append(("the same, each with its own", correlation(*twice), rows[-1][2]))
    moved = load(arguments.folder / "philips_zero_filled")
    rows.append(
        compare("philips, 16 with 16", *split(moved, 16), white_matter(moved, 3))
    )
    slices = load(arguments.folder / "slices_two_shell")
    shell = keep_volumes(slices, slices.gtab.b0s_mask | (slices.gtab.bvals > 1500))
    (short, other) = split(shell, 20)
    where = white_matter(shell, 2)
    reference, usual = (mrtrix.usual_route(s, where).shm_coeff for s in (other, short))
    boxes = np.s_[:, :, :1], np.s_[:, :, 1:]  # the slices are not adjacent
    mine = np.concatenate([ours(crop(short, box)).shm_coeff for box in boxes], axis=2)
    figures = (correlation(side[where], reference[where]) for side in (mine, usual))
    rows.append(("slices at b=2000, 20 with 40", *figures))
    print_table(["", "ours", "usual"], rows)
    report("Ours less the usual, at least", min(a - b for _, a, b in rows), at_least=0)
    report("Ours less the usual, first row", rows[0][1] - rows[0][2], at_least=0.05)


def directions(arguments: argparse.Namespace) -> None:
    """How many directions the usual route needs; the reference has 24 others."""
    brain = load(arguments.folder / "brain_b1000")
    where = white_matter(brain, 3)
    (other, pool) = split(brain, 24)
    reference = mrtrix.usual_route(other, where).shm_coeff[where]
    rows = [("ours", 16, ours(split(pool, 16)[0])[where].shm_coeff)]
    for count in (16, 24, 32, 40):
        found = mrtrix.usual_route(split(pool, count)[0], where)
        rows.append(("usual", count, found.shm_coeff[where]))
    print_table(
        ["", "directions", "correlation"],
        [(name, count, correlation(odfs, reference)) for name, count, odfs in rows],
    )


def tissues(arguments: argparse.Namespace) -> None:
    """With two shells: the fractions' correlations, and our sizes over MRtrix's."""
    basis = sh_basis(SPHERE.vertices, 8).T
    rows = []
    slices = load(arguments.folder / "slices_two_shell")
    phantom = simulate(random_geometry(0), two_shell_table(), 20).scan
    for name, scan, boxes in (
        ("real slice", slices, [np.s_[:, :, :1], np.s_[:, :, 1:]]),  # not adjacent
        ("phantom", phantom, [np.s_[:]]),
    ):
        usual = mrtrix.usual_route(scan)
        for box in boxes:
            fit = ours(crop(scan, box))
            mine = fit.volume_fractions[fit.mask]
            theirs = usual.fractions[box][fit.mask]
            white = theirs[:, 2] > 0.5
            heights = [
                (odfs[fit.mask][white] @ basis).max(axis=1)
                for odfs in (fit.shm_coeff, usual.shm_coeff[box])
            ]
            rows.append(
                (
                    name,
                    *np.corrcoef(mine.T, theirs.T).diagonal(3),
                    np.median(mine[white, 2] / theirs[white, 2]),
                    np.median(heights[0] / heights[1]),
                )
            )
    print_table(["", "fluid", "grey", "white", "density", "highest peak"], rows)
    figures = np.array([row[1:] for row in rows])
    report("Least correlation", figures[:, :3].min(), at_least=0.95)
    report("Largest difference in size", abs(figures[:, 3:] - 1).max(), at_most=0.2)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(left out|lost signal|axis flipped)")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    run_parts(parser, [phantoms, dispersed, invention, real, directions, tissues])
