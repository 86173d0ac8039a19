"""Lesions that are seeded in real heads, and slabs, beside dwi2mask and median_otsu.

Give the folder of all scans. A lesion is the part of our healthy brain mask that is
nearest to a random centre. Each method's slabs are judged by its own whole brain.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from dipy.reconst.dti import TensorModel
from distortion import runs_of
from lib.common import print_table, report, run_parts
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage
from tissues import fitted, peer_masks

from dipy_kronsc import Scan, read_scan
from dipy_kronsc.core.mask import average_volumes, compute_mask
from dipy_kronsc.odf.msmt.brain import find_brain

# The b0 over the brain's median, and the diffusivity in mm^2/s.
NEW_TISSUES = {
    "glioma": (1.7, 1.7e-3),
    "bleed": (0.3, 0.7e-3),
    "abscess": (1.3, 0.4e-3),
    "dark and fast": (0.4, 1.5e-3),
    "resection or ventricle": (3.0, 3e-3),
}
# The factors on the b0 and on the diffusivities of the tissue that is there.
CHANGED_TISSUES = {"infarct": (1.2, 0.6), "only brighter": (1.4, 1.0)}
# The volume in mL, and the range of the centre's depth in mm.
CORTEX = (0, 10)
DEEP = (25, 100)
PLACES = [(1, CORTEX), (10, CORTEX), (40, CORTEX), (130, CORTEX), (130, DEEP)]
ILL = ("canon_12", "study_ap_pa")
WHOLE = (*ILL, "brain_sagittal", "canon_12_later", "brain_b1000")
THICKNESSES = (3, 5, 8, 12, 20, 32)
PEER_STEP = 12  # the peers are slow, so they get one of so many slabs


def raw(folder: Path, name: str) -> Scan:
    """Return that scan, or the study's first run, with a computed mask."""
    if name == "study_ap_pa":
        return runs_of(folder)[0]
    return read_scan(folder / name / "dwi.nii.gz")


def with_data(scan: Scan, data: NDArray) -> Scan:
    """Return `scan` as if it had been read with these `data`."""
    return replace(scan, data=data, mask=compute_mask(data, scan.gtab))


def lesion_in(
    brain: NDArray, sides: NDArray, ml: float, depths: tuple, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Return so many `ml` of `brain`, about a centre at those `depths`."""
    depth = ndimage.distance_transform_edt(brain, sides)
    centre = rng.choice(np.argwhere((depths[0] < depth) & (depth < depths[1])))
    places = np.moveaxis(np.indices(brain.shape), 0, -1)
    distance = np.linalg.norm((places - centre) * sides, axis=-1)
    share = 1000 * ml / np.prod(sides) / brain.sum()
    return brain & (distance <= np.quantile(distance[brain], share))


def ill_samples(
    samples: NDArray, scan: Scan, kind: str, level: float, noise: NDArray
) -> NDArray:
    """Return a lesion of that `kind` in place of `samples`; `noise` is complex."""
    if kind in NEW_TISSUES:
        b0, diffusivity = NEW_TISSUES[kind]
        return abs(b0 * level * np.exp(-diffusivity * scan.gtab.bvals) + noise)
    gain, speed = CHANGED_TISSUES[kind]
    b0 = samples[:, scan.gtab.b0s_mask].mean(axis=1, keepdims=True).clip(1)
    return gain * b0 * (samples / b0).clip(1e-3) ** speed


def lesions_of(scan: Scan, with_peers: bool) -> Iterator[tuple]:
    """Yield each lesion's kind and size, and then the figures of `lesions`."""
    rng = np.random.default_rng(0)
    healthy = fitted(scan).with_odf("multi_tissue")
    brain = healthy.brain_mask
    sides = voxel_sizes(scan.affine)
    level = np.median(scan.data[brain][:, scan.gtab.b0s_mask])
    for kind, (ml, depths) in itertools.product(NEW_TISSUES | CHANGED_TISSUES, PLACES):
        where = lesion_in(brain, sides, ml, depths, rng)
        data = scan.data.astype(np.float32)
        noise = rng.normal(0, healthy.sigma, (*data[where].shape, 2)) @ [1, 1j]
        data[where] = ill_samples(data[where], scan, kind, level, noise)
        ill = with_data(scan, data)
        fit = fitted(ill).with_odf("multi_tissue")

        raw_md = np.median(TensorModel(scan.gtab).fit(data[where]).md)
        md = np.median(fit[where].tensor.md * fit.brain_mask[where])
        rest = healthy.seed_mask & ~ndimage.binary_dilation(where, iterations=2)
        rest &= fit.mask
        ratio = fit.bias_field[rest] / healthy.bias_field[rest]
        moved = np.quantile(abs(ratio / np.median(ratio) - 1), 0.95)
        masks = [fit.brain_mask, *(peer_masks(ill).values() if with_peers else ())]
        yield kind, ml, md / raw_md - 1, moved, *(mask[where].mean() for mask in masks)


def lesions(arguments: argparse.Namespace) -> None:
    """The change of MD, and of the field in 95% of white matter; the share kept."""
    rows = []

    def measured() -> Iterator[tuple]:
        for name in arguments.scans or ILL:
            for row in lesions_of(raw(arguments.folder, name), not arguments.no_peers):
                rows.append(row)
                yield name, *row

    header = ["scan", "lesion", "mL", "MD", "field", "ours", "dwi2mask", "median_otsu"]
    print_table(header, measured())
    md, moved, *kept = np.array([row[2:] for row in rows]).T
    print(f"Of {len(rows)}, kept to 99%: {np.sum(np.array(kept) >= 0.99, axis=1)}")
    report("Least share kept", kept[0].min(), at_least=0.99)
    report("Largest change of MD", abs(md).max(), at_most=0.05)
    report("Largest move of the field", moved.max(), at_most=0.05)


def our_brain(scan: Scan) -> NDArray[np.bool_]:
    """Return the brain as a fit finds it, but in the scan's means, to save the fit."""
    mask = scan.mask
    volumes = (scan.gtab.b0s_mask, ~scan.gtab.b0s_mask)
    b0, weighted = (average_volumes(scan.data, None, v)[mask] for v in volumes)
    found = find_brain(b0, weighted, 0 * b0, mask, voxel_sizes(scan.affine))
    brain = mask.copy()
    brain[mask] = True if found is None else found
    return brain


def boxes_of(brain: NDArray[np.bool_]) -> Iterator[tuple]:
    """Yield slabs that hold some `brain`: all the thinnest, and tilings of others."""
    for axis, count in itertools.product(range(3), THICKNESSES):
        step = 1 if count == THICKNESSES[0] else count
        for start in range(0, brain.shape[axis] - count + 1, step):
            box = (*[slice(None)] * axis, slice(start, start + count))
            if brain[box].any():
                yield box


def slabs(arguments: argparse.Namespace) -> None:
    """How many slabs keep 98% of the whole scan's brain; and the least share."""
    rows = []
    least = 1.0
    for name in arguments.scans or WHOLE:
        scan = raw(arguments.folder, name)
        whole = {"ours": our_brain(scan)}
        if not arguments.no_peers:
            whole |= peer_masks(scan)
        kept: dict[str, list] = {method: [] for method in whole}
        for number, box in enumerate(boxes_of(whole["ours"])):
            slab = with_data(scan, scan.data[box])
            found = {"ours": our_brain(slab)}
            if not (arguments.no_peers or number % PEER_STEP):
                found |= peer_masks(slab)
            for method, mask in found.items():
                if whole[method][box].any():
                    kept[method].append(mask[whole[method][box]].mean())
        cells = (
            f"{np.sum(np.array(shares) >= 0.98)} of {len(shares)}; {min(shares):.3f}"
            for shares in kept.values()
        )
        rows.append((name, *cells))
        least = min(least, *kept["ours"])
    print_table(["scan", *whole], rows)
    report("Least share kept", least, at_least=0.98)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", nargs="+", choices=WHOLE)
    parser.add_argument("--no_peers", action="store_true")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [lesions, slabs])
