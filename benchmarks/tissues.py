"""The brain mask and the bias field, beside dwi2mask, median_otsu and mtnormalise.

Give the folder of all scans. The core is what both peers call brain, less 6 mm.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.segment.mask import median_otsu
from distortion import runs_of
from lib import mrtrix
from lib.common import even_table, print_table, report, run_parts
from matplotlib.figure import Figure
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc import (
    JointSpatialAngularFit,
    JointSpatialAngularModel,
    Scan,
    preprocess,
    read_scan,
)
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


def core_of(scan: Scan) -> NDArray[np.bool_]:
    """Return the brain's core, on which ours has no influence."""
    both = np.logical_and(*map(ndimage.binary_fill_holes, peer_masks(scan).values()))
    depth = ndimage.distance_transform_edt(np.pad(both, 1), voxel_sizes(scan.affine))
    pieces = ndimage.label(depth[1:-1, 1:-1, 1:-1] > CORE_DEPTH)[0]
    return pieces == np.bincount(pieces[pieces > 0]).argmax()


def masks(arguments: argparse.Namespace) -> None:
    """The volume of each mask in mL; brain_masks.png shows them."""
    figure = Figure(figsize=(12, 3.2 * len(WHOLE)), layout="constrained")
    rows = []
    for name, axes in zip(WHOLE, figure.subplots(len(WHOLE), 3), strict=True):
        scan = prepared(arguments.folder, name)
        found = {"ours": fitted(scan).brain_mask} | peer_masks(scan)
        size = np.prod(voxel_sizes(scan.affine)) / 1000
        held = found["ours"][core_of(scan)].mean()
        rows.append((name, held, *(size * mask.sum() for mask in found.values())))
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
            core = core_of(scan)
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [masks, sums, threefold, flat])
