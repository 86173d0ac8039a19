"""The template, regions and named bundles, beside ANTs' SyN and DIPY's RecoBundles.

    python benchmarks/template_space.py data

Beside the scans, `data` holds atlas_hcp1065/bundles, and in mni/lobes.nii.gz the lobes
as `LOBES` numbers them. JHU's labels are those of Debian's mricron-data.
"""

import argparse
import itertools
import logging
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from dipy.segment.bundles import RecoBundles
from dipy.tracking.streamline import Streamlines
from lib.common import print_table, report, run_parts
from nibabel.affines import apply_affine
from numpy.typing import NDArray
from scipy import ndimage

import dipy_kronsc as kronsc
from dipy_kronsc.atlas import TemplateWarp, find_bundles, measure_regions
from dipy_kronsc.atlas.affine import affine_to_template
from dipy_kronsc.atlas.catalogue import read_atlas
from dipy_kronsc.atlas.maps import TensorMaps
from dipy_kronsc.atlas.profiles import (
    bundle_profile,
    centre_line,
    nearest_nodes,
    visited_voxels,
)
from dipy_kronsc.atlas.registration import register, without_rim
from dipy_kronsc.atlas.template import Volume, template
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.io.streamlines import write_itk_transform
from dipy_kronsc.workflows import BidsKronscFlow

JHU = Path("/usr/share/mricron/templates/JHU-WhiteMatter-labels-2mm.nii.gz")
POSTERIOR_LIMBS = "19", "20"
HEADS = "AP", "brain_sagittal", "canon_12", "brain_b1000"
REPEATS = ("AP", "PA"), ("brain_sagittal", "brain_sagittal_repeat")
WHOLE = *REPEATS[0], *REPEATS[1], "brain_sagittal_hf", "brain_b1000"
LOBES = {"central": 1, "frontal": 2, "parietal": 3, "temporal": 4, "occipital": 5}
LOBES["stem"] = 6
# The major bundles, by a part of their files' names, and where their ends belong.
ENDS = {
    "Corticospinal": ("stem", "central"),
    "Arcuate": ("temporal", "frontal central"),
    "Uncinate": ("temporal", "frontal"),
    "InferiorLongitudinal": ("temporal", "occipital parietal"),
    "FrontoOccipital": ("frontal", "occipital parietal"),
    "_FrontalParietal": ("frontal", "parietal"),
    "ForcepsMajor": ("occipital parietal", "occipital parietal"),
    "ForcepsMinor": ("frontal", "frontal"),
}
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)


class Head(NamedTuple):
    """A scan, and all that we make of it up to its warp."""

    scan: kronsc.Scan
    fit: kronsc.JointSpatialAngularFit
    maps: TensorMaps
    warp: TemplateWarp
    seconds: float


def cpu_timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Return the result of a call, and its seconds on the CPU with its children's."""
    start = sum(os.times()[:4])
    return function(*args), sum(os.times()[:4]) - start


def fitted(scan: kronsc.Scan) -> kronsc.JointSpatialAngularFit:
    """Return the default fit, with its density."""
    model = kronsc.JointSpatialAngularModel(scan.gtab, num_threads=1)
    return model.fit(scan).with_odf("multi_tissue")


@cache
def head(root: Path, name: str) -> Head:
    """Fit and register a scan; a run of the study is corrected by the other one."""
    if name in ("AP", "PA"):
        own, other = (
            kronsc.read_scan(root / f"study_ap_pa/sub-01/dwi/sub-01_dir-{d}_dwi.nii.gz")
            for d in (name, name[::-1])
        )
        scan = kronsc.preprocess(own, reversed=[other])
    else:
        scan = kronsc.read_scan(root / name / "dwi.nii.gz")
    fit = fitted(scan)
    maps = TensorMaps.of(fit)
    template(2, 1.0)  # reading it is no part of the time
    return Head(scan, fit, maps, *cpu_timed(register, maps))


@cache
def major_bundles(root: Path) -> Path:
    """Return a folder with the 14 major bundles."""
    folder = FOLDER / "major"
    folder.mkdir()
    for part in ENDS:
        for path in (root / "atlas_hcp1065/bundles").glob(f"*{part}*"):
            shutil.copy(path, folder)
    return folder


@cache
def found_in(root: Path, name: str) -> dict[str, Any]:
    """Return the major bundles of a scan."""
    one = head(root, name)
    return find_bundles(one.fit, major_bundles(root), one.warp)


def by_ants(maps: TensorMaps) -> NDArray:
    """Return the FA after ANTs' SyN with CC; it starts from our affine, its best."""
    fa = Volume(maps.images["fa"] * maps.brain.values, maps.brain.affine)
    images = {"fa": fa, "white": template(2, 1.0)}
    for name, image in images.items():
        nib.save(nib.Nifti1Image(*image), FOLDER / f"{name}.nii")
    write_itk_transform(
        FOLDER / "start.txt", affine_to_template(without_rim(maps), maps.brain.values)
    )
    line = (
        "antsRegistration -d 3 --float -o [ants,moved.nii] -r start.txt "
        "-t SyN[0.2,3,0] -m CC[white.nii,fa.nii,1,2] -c [40x20x5] -f 4x2x1 -s 2x1x0vox"
    )
    one_thread = os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
    subprocess.run(line.split(), check=True, cwd=FOLDER, env=one_thread)
    return nib.load(FOLDER / "moved.nii").get_fdata()


def agreement(images: list[NDArray], is_compared: list[NDArray]) -> float:
    """Return the mean correlation between two heads."""
    correlations = []
    for first, second in itertools.combinations(range(len(images)), 2):
        both = is_compared[first] & is_compared[second]
        correlations.append(
            np.corrcoef(images[first][both], images[second][both])[0, 1]
        )
    return float(np.mean(correlations))


def region_fa(one: Head) -> dict[str, float]:
    """Return the FA in each of JHU's regions."""
    rows = measure_regions(one.fit, JHU, one.warp)
    return {name: row["fa"] for name, row in rows.items()}


def registration(arguments: argparse.Namespace) -> None:
    """How well four heads agree in the template's white matter."""
    heads = [head(arguments.data, name) for name in HEADS]
    white = template(2, 1.0).values > 0.5
    inside = [
        white & (h.warp.to_template(h.maps.brain.values)[0] > 0.99) for h in heads
    ]
    ours = agreement(
        [h.warp.to_template(h.maps.images["fa"])[0] for h in heads], inside
    )
    seconds = np.mean([h.seconds for h in heads])
    report("Correlation of FA", ours, at_least=0.72)
    limbs = [np.mean([region_fa(h)[n] for n in POSTERIOR_LIMBS]) for h in heads]
    print("FA of the posterior limbs:", np.round(limbs, 3))
    report("The least of those", min(limbs), at_least=0.6)
    least = min(h.warp.least_jacobian for h in heads)
    report("Least Jacobian over the median", least, at_least=0.15)
    print(f"CPU seconds: {seconds:.2f}")
    if shutil.which("antsRegistration"):
        images, times = zip(*(cpu_timed(by_ants, h.maps) for h in heads), strict=True)
        theirs = agreement(list(images), inside)
        print(f"ANTs: correlation {theirs:.3f}, in {np.mean(times):.1f} CPU seconds")
        report("Its lead", theirs - ours, at_most=0.02)
        report("Its time over ours", np.mean(times) / seconds, at_least=5)


def regions(arguments: argparse.Namespace) -> None:
    """The coefficient of variation of the regions' FA between repeats, in percent."""
    for pair in REPEATS:
        fa = [list(region_fa(head(arguments.data, name)).values()) for name in pair]
        variation = 100 * np.std(fa, axis=0, ddof=1) / np.mean(fa, axis=0)
        report(f"{pair[0]}, median", np.nanmedian(variation), at_most=1.6)
        report(f"{pair[0]}, worst", np.nanmax(variation), at_most=8)


def right_ends(root: Path, name: str, lines: Any, warp: TemplateWarp) -> float:
    """Return the share of streamlines with an end within 6 mm of each right lobe."""
    image = nib.load(root / "mni/lobes.nii.gz")
    ends = warp.points_to_template([line[[0, -1]] for line in lines]).reshape(-1, 3)
    first, second = (
        Volume(near_lobes(root, lobes), image.affine).nearest(ends.T).reshape(-1, 2)
        for lobes in next(ENDS[part] for part in ENDS if part in name)
    )
    return float((first & second[:, ::-1]).any(axis=1).mean())


@cache
def near_lobes(root: Path, lobes: str) -> NDArray:
    """Return the voxels within 6 mm of the named lobes."""
    image = nib.load(root / "mni/lobes.nii.gz")
    inside = np.isin(image.get_fdata(), [LOBES[lobe] for lobe in lobes.split()])
    return ndimage.distance_transform_edt(~inside, image.header.get_zooms()) <= 6


def repeatability(root: Path, found: list[dict[str, Any]]) -> NDArray:
    """Return the median weighted Dice, gap in FA and correlation of the profiles."""
    images = [head(root, run).maps.images["fa"] for run in REPEATS[0]]
    rows = []
    for pair in zip(*(bundles.values() for bundles in found), strict=True):
        if not all(pair):
            continue
        counts = np.zeros((2, *images[0].shape))
        for count, bundle in zip(counts, pair, strict=True):
            np.add.at(count, tuple(visited_voxels(bundle)), 1 / len(bundle))
        dice = counts[:, counts.all(axis=0)].sum() / counts.sum()
        fa = [np.average(i, weights=c) for i, c in zip(images, counts, strict=True)]
        profiles = np.array(list(map(bundle_profile, pair, images)))
        profiles = profiles[:, np.isfinite(profiles).all(axis=0)]
        rows.append([dice, 100 * np.ptp(fa) / np.mean(fa), np.corrcoef(profiles)[0, 1]])
    return np.median(rows, axis=0)


def tensor_angle(one: Head, found: dict[str, Any]) -> NDArray:
    """Return the steps' median angle to a plain tensor: of all, and at FA over 0.3."""
    tensor = TensorModel(one.scan.gtab).fit(one.scan.data, mask=one.fit.brain_mask)
    axes = tensor.evecs[..., 0] @ voxel_to_world(one.scan.affine).T
    lines = [line for bundle in found.values() for line in bundle.streamlines[:200]]
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    middles = np.concatenate([line[:-1] for line in lines]) + steps / 2
    voxels = np.rint(apply_affine(np.linalg.inv(one.scan.affine), middles)).astype(int)
    products = (axes[tuple(voxels.T)] * steps).sum(axis=1)
    cosines = abs(products) / np.linalg.norm(steps, axis=1)
    is_clear = tensor.fa[tuple(voxels.T)] > 0.3
    return np.degrees(np.arccos([np.median(cosines), np.median(cosines[is_clear])]))


def bundles(arguments: argparse.Namespace) -> None:
    """The 14 major bundles: whether they are found, end rightly, and repeat."""
    root = arguments.data

    def rows() -> Iterator[list[Any]]:
        for name in (*WHOLE, "canon_12"):
            one = head(root, name)
            found = {key: lines for key, lines in found_in(root, name).items() if lines}
            ends = [
                right_ends(root, k, b.streamlines, one.warp) for k, b in found.items()
            ]
            fewest = min(map(len, found.values()))
            figures = np.median(ends), min(ends), list(found)[np.argmin(ends)][-24:]
            yield [name, len(found), fewest, *figures, *tensor_angle(one, found)]

    titles = "found", "fewest", "right ends, median", "least", "in"
    print_table(["scan", *titles, "angle to a tensor", "at FA over 0.3"], rows())
    dice, gap, correlation = repeatability(
        root, [found_in(root, r) for r in REPEATS[0]]
    )
    report("Weighted Dice between AP and PA", dice, at_least=0.85)
    report("Gap in mean FA, %", gap, at_most=3)
    report("Correlation of the profiles", correlation, at_least=0.9)


def with_hole(one: Head, radius: float) -> kronsc.Scan:
    """Return the scan with an isotropic ball in its left internal capsule."""
    offsets = one.maps.brain.points().T - one.warp.points_to_scan([-22, -18, 8])
    hole = (np.linalg.norm(offsets, axis=1) < radius).reshape(one.fit.shape)
    data = one.scan.data.copy()
    samples = data[hole]
    weighted = ~one.scan.gtab.b0s_mask
    samples[:, weighted] = samples[:, weighted].mean(axis=1, keepdims=True)
    noise = np.random.default_rng(0).normal(0, one.fit.sigma, samples.shape)
    data[hole] = abs(samples + noise)
    return replace(one.scan, data=data)


def controls(arguments: argparse.Namespace) -> None:
    """What is found with the b-vectors' axes rolled, and with a hole in one tract."""
    folder = major_bundles(arguments.data)
    for name in ("AP", "brain_sagittal"):
        one = head(arguments.data, name)
        scan = one.scan
        rolled = gradient_table(scan.gtab.bvals, bvecs=np.roll(scan.gtab.bvecs, 1, 1))
        found = find_bundles(fitted(replace(scan, gtab=rolled)), folder, one.warp)
        report(f"{name}, rolled: found", sum(map(bool, found.values())), at_most=2)

        for radius in (10, 14):
            found = find_bundles(fitted(with_hole(one, radius)), folder, one.warp)
            missing = [key for key in found if not found[key]]
            print(f"{name}, a hole of {radius} mm: missing {missing}")


def by_recobundles(root: Path, name: str) -> dict[str, Any]:
    """Recognise the bundles in 100,000 streamlines, from the models after our warp."""
    one = head(root, name)
    whole = one.fit.track(100_000)
    finder = RecoBundles(whole.streamlines, rng=np.random.default_rng(0))
    found = {}
    for key, models in read_atlas(major_bundles(root)).points.items():
        moved = Streamlines(one.warp.points_to_scan(models).astype(np.float32))
        # These are the defaults of dipy_recobundles.
        _, kept = finder.recognize(moved, 5.0, reduction_thr=15.0, pruning_thr=8.0)
        lines = [whole.streamlines[index] for index in kept]
        found[key] = whole.from_sft(lines if len(lines) >= 50 else [], whole)
        if found[key]:
            centre = one.warp.points_to_scan(centre_line(models))
            found[key].data_per_point = {"node": nearest_nodes(lines, centre)}
    return found


def recobundles(arguments: argparse.Namespace) -> None:
    """The same bundles of the AP and the PA run, by DIPY's RecoBundles."""
    root = arguments.data
    logging.getLogger("dipy").setLevel(logging.ERROR)
    runs = [cpu_timed(by_recobundles, root, run) for run in REPEATS[0]]
    for run, (found, seconds) in zip(REPEATS[0], runs, strict=True):
        one = head(root, run)
        ends = [
            right_ends(root, k, b.streamlines, one.warp) for k, b in found.items() if b
        ]
        ours = cpu_timed(find_bundles, one.fit, major_bundles(root), one.warp)[1]
        print(
            f"{run}: {len(ends)} found, with right ends in {np.median(ends):.2f} at "
            f"the median, in {seconds:.1f} CPU seconds; ours takes {ours:.1f}"
        )
    figures = repeatability(root, [found for found, _ in runs])
    print("Weighted Dice, gap in FA and correlation of profiles:", figures.round(3))


def speed(arguments: argparse.Namespace) -> None:
    """The app on brain_b1000, the atlases on top, and 1,000 scans in `group`."""
    study = FOLDER / "study"
    out = FOLDER / "out"
    (study / "sub-0/dwi").mkdir(parents=True)
    scan = kronsc.read_scan(arguments.data / "brain_b1000/dwi.nii.gz")
    scan_stem = study / "sub-0/dwi/sub-0_dwi"
    nib.save(nib.Nifti1Image(scan.data, scan.affine), f"{scan_stem}.nii.gz")
    np.savetxt(f"{scan_stem}.bval", scan.gtab.bvals[None])
    np.savetxt(f"{scan_stem}.bvec", scan.gtab.bvecs.T * [[-1], [1], [1]])  # FSL's rule

    def run(level: str, atlas: list[Path] | None = None) -> None:
        BidsKronscFlow().run(study, out, level, atlas=atlas, num_threads=1)

    rest = cpu_timed(run, "participant")[1]
    added = cpu_timed(run, "participant", [JHU, major_bundles(arguments.data)])[1]
    print(f"CPU seconds: {rest:.1f} without the atlases, and {added:.1f} for them")
    report("Their time over the rest", added / rest, at_most=1)

    endings = "report.json", "regions.tsv", "profiles.tsv", "response.txt"
    files = [path for path in out.glob("sub-0/dwi/*") if path.name.endswith(endings)]
    for number, path in itertools.product(range(1, 1000), files):
        copy = out / str(path.relative_to(out)).replace("sub-0", f"sub-{number}")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(path.read_text().replace("sub-0", f"sub-{number}"))
    report("CPU seconds of group", cpu_timed(run, "group")[1], at_most=60)


if __name__ == "__main__":
    logging.getLogger("dipy_kronsc").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    run_parts(parser, [registration, regions, bundles, controls, recobundles, speed])
