"""The brain mask, bias field and seeds, beside dwi2mask, median_otsu and mtnormalise.

Give the folder of all scans. The core is what both peers call brain, less 6 mm. The
scalp is what lies over 6 mm outside that brain, above its centre. The seeds need ANTs.
"""

import argparse
import subprocess
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.segment.mask import median_otsu
from distortion import STUDY, runs_of
from lib import mrtrix
from lib.common import even_table, print_table, report, run_parts
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage
from skimage.transform import downscale_local_mean

from dipy_kronsc import (
    JointSpatialAngularFit,
    JointSpatialAngularModel,
    Scan,
    preprocess,
    read_scan,
)
from dipy_kronsc.align import register_to_anatomy
from dipy_kronsc.core.axes import in_world_order
from dipy_kronsc.phantom import make_phantom

CORE_DEPTH = 6.0
LEAST_EVEN = {"study_ap_pa": 0.9, "uih_16": 0.9, "canon_12": 0.85}
WHOLE = (*LEAST_EVEN, "canon_12_later", "brain_sagittal", "brain_b1000")


@cache
def prepared(folder: Path, name: str) -> Scan:
    """Return that scan, preprocessed without any mask."""
    if name == "study_ap_pa":
        return preprocess(*runs_of(folder))
    return preprocess(read_scan(folder / name / "dwi.nii.gz"))


def fitted(scan: Scan) -> JointSpatialAngularFit:
    """Return the default fit."""
    return JointSpatialAngularModel(scan.gtab).fit(scan)


def peer_masks(scan: Scan) -> dict[str, NDArray[np.bool_]]:
    """Return MRtrix's and DIPY's, at their commands' defaults."""
    with mrtrix.folder_with(scan.affine, dwi=scan.data) as folder:
        np.savetxt(folder / "grad", np.c_[scan.gtab.bvecs, scan.gtab.bvals])
        mrtrix.run("dwi2mask dwi.nii mask.nii -grad grad", folder)
        theirs = nib.load(folder / "mask.nii").get_fdata() > 0
    b0 = scan.data[..., scan.gtab.b0s_mask].mean(axis=-1)
    return {
        "dwi2mask": theirs,
        "median_otsu": median_otsu(b0, median_radius=2, numpass=5)[1],
    }


def core_and_scalp(scan: Scan, peers: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
    """Return the brain's core and the scalp, on which ours has no influence."""
    sides = voxel_sizes(scan.affine)
    both = np.logical_and(*map(ndimage.binary_fill_holes, peers.values()))
    depth = ndimage.distance_transform_edt(np.pad(both, 1), sides)
    pieces = ndimage.label(depth[1:-1, 1:-1, 1:-1] > CORE_DEPTH)[0]
    core = pieces == np.bincount(pieces[pieces > 0]).argmax()
    is_away = ndimage.distance_transform_edt(~core, sides) > 2 * CORE_DEPTH
    places = np.moveaxis(np.indices(core.shape), 0, -1)
    heights = apply_affine(scan.affine, places)[..., 2]
    is_above = heights > heights[core].mean()
    return core, is_above & ~ndimage.binary_fill_holes(~is_away)


def masks(arguments: argparse.Namespace) -> None:
    """The volume of each mask, and of the scalp in it, in mL; see brain_masks.png."""
    figure = Figure(figsize=(12, 3.2 * len(WHOLE)), layout="constrained")
    rows = []
    for name, axes in zip(WHOLE, figure.subplots(len(WHOLE), 3), strict=True):
        scan = prepared(arguments.folder, name)
        peers = peer_masks(scan)
        core, scalp = core_and_scalp(scan, peers)
        found = {"ours": fitted(scan).brain_mask} | peers
        size = np.prod(voxel_sizes(scan.affine)) / 1000
        volumes = (
            f"{size * mask.sum():.0f}, {size * mask[scalp].sum():.1f}"
            for mask in found.values()
        )
        rows.append((name, found["ours"][core].mean(), *volumes))
        b0 = scan.data[..., scan.gtab.b0s_mask.argmax()] ** 2
        b0, *shown = (in_world_order(i, scan.affine) for i in (b0, *found.values()))
        middle = np.argwhere(shown[0]).mean(axis=0).astype(int) + np.array([2, 0, 0])
        middle[2] *= 0.6
        for axis, ax in enumerate(axes):
            ax.imshow(b0.take(middle[axis], axis).T ** 0.25, "gray", origin="lower")
            for mask, colour in zip(shown, "rcy", strict=True):
                ax.contour(
                    mask.take(middle[axis], axis).T,
                    [0.5],
                    colors=colour,
                    linewidths=0.8,
                )
            ax.set_axis_off()
    figure.suptitle("Red: ours. Cyan: dwi2mask. Yellow: median_otsu.")
    figure.savefig("brain_masks.png")
    print_table(["scan", "core held", *found], rows)
    report("Share of the core held", min(row[1] for row in rows), at_least=0.995)


def normalised(fractions: NDArray, scan: Scan, brain: NDArray) -> NDArray:
    """Return the sum of the `fractions`, (X, Y, Z, 3), after mtnormalise."""
    maps = {f"t{n}": fractions[..., [n]] / np.sqrt(4 * np.pi) for n in range(3)}
    with mrtrix.folder_with(scan.affine, mask=brain, **maps) as folder:
        pairs = " ".join(f"{name}.nii out_{name}.nii" for name in maps)
        mrtrix.run(f"mtnormalise {pairs} -mask mask.nii -balanced", folder)
        total = sum(nib.load(folder / f"out_{name}.nii").get_fdata() for name in maps)
    return np.sqrt(4 * np.pi) * np.reshape(total, brain.shape)


def sums(arguments: argparse.Namespace) -> None:
    """The share of the core whose fractions sum to within 0.2 of 1."""

    def rows() -> Iterator[tuple]:
        for name in WHOLE:
            scan = prepared(arguments.folder, name)
            fit = fitted(scan)
            core = core_and_scalp(scan, peer_masks(scan))[0]
            kept = fit.with_odf("multi_tissue", keep_bias=True).volume_fractions
            totals = (
                fit.with_odf("multi_tissue").volume_fractions.sum(axis=-1),
                normalised(kept, scan, fit.brain_mask),
                kept.sum(axis=-1),
            )
            yield name, *(np.mean(abs(total[core] - 1) < 0.2) for total in totals)

    table = list(rows())
    print_table(["scan", "ours", "mtnormalise", "the bias kept"], table)
    for (name, share, *_), least in zip(table, LEAST_EVEN.values(), strict=False):
        report(name, share, at_least=least)


def added_fields(brain: NDArray[np.bool_]) -> dict[str, NDArray]:
    """Return smooth fields that have a threefold range in the `brain`."""
    places = np.argwhere(brain)
    x = (np.moveaxis(np.indices(brain.shape), 0, -1) - places.mean(0)) / places.std(0)
    shapes = {"ramp": x @ [1, 2, 1], "coil": np.exp(-np.sum((x - 1) ** 2, -1) / 8)}
    return {
        name: (1 + 2 * (v - v[brain].min()) / np.ptp(v[brain])).clip(0.5).astype("f4")
        for name, v in shapes.items()
    }


def threefold(arguments: argparse.Namespace) -> None:
    """What a further field changes: the seeds' Dice, and the white matter's density."""

    def rows() -> Iterator[tuple]:
        for name in LEAST_EVEN:
            scan = prepared(arguments.folder, name)
            plain = fitted(scan).with_odf("multi_tissue")
            seeds = plain.seed_mask
            odfs = plain.shm_coeff[plain.seed_mask]
            for kind, field in added_fields(plain.brain_mask).items():
                biased = replace(scan, data=scan.data * field[..., None])
                fit = fitted(biased).with_odf("multi_tissue")
                dice = (
                    2 * np.sum(seeds & fit.seed_mask) / np.sum([seeds, fit.seed_mask])
                )
                change = fit.shm_coeff[seeds] - odfs
                amount = np.linalg.norm(change[:, 0]) / np.linalg.norm(odfs[:, 0])
                yield (
                    name,
                    kind,
                    dice,
                    amount,
                    np.linalg.norm(change) / np.linalg.norm(odfs),
                )

    table = list(rows())
    print_table(["scan", "field", "Dice", "change in amount", "with its shape"], table)
    report("Least Dice", min(row[2] for row in table), at_least=0.95)
    report("Largest change in amount", max(row[3] for row in table), at_most=0.05)
    report("With its shape", max(row[4] for row in table), at_most=0.05)


def flat(_: argparse.Namespace) -> None:
    """A phantom without bias, and with a tenth of it brighter by 40%."""
    phantom = make_phantom((40, 40, 24), even_table(30, 1000), snr=25, tissues=True)
    depth = np.linalg.norm(np.moveaxis(np.indices((40, 40, 24)), 0, -1) - 13, axis=-1)
    lesion = phantom.mask & (depth <= np.quantile(depth[phantom.mask], 0.1))
    for name, gain in (("healthy", 1), ("lesion", 1.4)):
        data = phantom.data * np.where(lesion, gain, 1)[..., None]
        fit = JointSpatialAngularModel(phantom.gtab).fit(data, phantom.mask)
        fit = fit.with_odf("multi_tissue", keep_bias=False)
        field = fit.bias_field[phantom.mask]
        report(
            f"{name}: field from flat",
            abs(field / np.median(field) - 1).max(),
            at_most=0.03,
        )
    total = fit.volume_fractions[lesion].sum(axis=1).mean()
    print(f"The lesion's fractions sum to {total:.3f}.")


def white_matter_of_t1(scan: Scan, brain: NDArray[np.bool_], path: Path) -> NDArray:
    """Return each voxel's share of the brightest of ANTs' three classes in the T1."""
    t1 = nib.load(path)
    fine = scan.affine @ from_matvec(np.eye(3) / 2, np.full(3, -1 / 4))
    inside = brain.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    matrix = np.linalg.solve(t1.affine, register_to_anatomy(scan, path) @ fine)
    values = ndimage.affine_transform(t1.get_fdata(), matrix, 0, inside.shape, order=1)
    with mrtrix.folder_with(fine, t1=values, mask=inside) as folder:
        for line in (
            "N4BiasFieldCorrection -d 3 -i t1.nii -x mask.nii -o even.nii",
            "Atropos -d 3 -a even.nii -x mask.nii -i KMeans[3] -c [3,0] -m [0.1,1x1x1] "
            "-r 0 -o classes.nii",
        ):
            subprocess.run(line.split(), cwd=folder, check=True)
        white = nib.load(folder / "classes.nii").get_fdata() == 3
    return downscale_local_mean(white.astype(float), 2)


def seeds(arguments: argparse.Namespace) -> None:
    """The share of the brain that the seeds cover, and their Dice with the T1."""
    rows = []
    for name in WHOLE:
        scan = prepared(arguments.folder, name)
        fit = fitted(scan).with_odf("multi_tissue")
        fractions = fit.volume_fractions
        found = (fit.seed_mask, fractions[..., 2] > fractions.sum(axis=-1) / 2)
        rows.append((name, *(mask[fit.brain_mask].mean() for mask in found)))
        if name == "study_ap_pa":
            path = next((arguments.folder / STUDY / "anat").glob("*.nii.gz"))
            white = white_matter_of_t1(scan, fit.brain_mask, path) > 0.5
            dices = [2 * np.sum(m & white) / np.sum([m, white]) for m in found]
            print(f"The T1 has {white[fit.brain_mask].mean():.1%} white matter.")
    print_table(["scan", "seeds", "over half of the signal is white"], rows)
    report("Least share", min(row[1] for row in rows), at_least=0.32)
    report("Largest share", max(row[1] for row in rows), at_most=0.48)
    report(f"Dice ({dices[1]:.3f} by the signal alone)", dices[0], at_least=0.81)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [masks, seeds, sums, threefold, flat])
