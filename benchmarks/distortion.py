"""The correction of distortion, beside unpile. Give the folder of all scans."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import nibabel as nib
import numpy as np
from dipy.segment.mask import median_otsu
from lib.common import keep_volumes, load, print_table, report, run_parts, run_process
from lib.distorting import READOUT_TIME, distorted, known_shift
from lib.moving import fa, rms, sharpness
from nibabel.affines import voxel_sizes
from nibabel.processing import resample_from_to
from numpy.typing import NDArray
from scipy import ndimage
from skimage.restoration import unwrap_phase

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess, read_scan
from dipy_kronsc.preprocessing import steps as _preprocessing

STUDY = "study_ap_pa/sub-01"
WHITE_FA = 0.3  # in the mean of the two maps, which favours neither


def runs_of(folder: Path) -> list[Scan]:
    """Return the study's AP and PA run."""
    return [
        read_scan(path) for path in sorted((folder / STUDY / "dwi").glob("*.nii.gz"))
    ]


def brain_of(scan: Scan) -> NDArray[np.bool_]:
    """Return DIPY's mask of the first b0, less its rim and what some volume missed."""
    mask = median_otsu(scan.data[..., scan.gtab.b0s_mask.argmax()])[1]
    seen = True if scan.weights is None else (scan.weights > 0).mean(axis=-1) > 0.9
    return ndimage.binary_erosion(ndimage.binary_fill_holes(mask) & seen, iterations=2)


def fa_correlations(joined: Scan, count: int, brain: NDArray) -> list[float]:
    """Return those of fitted and of raw FA, between `count` volumes and the others."""
    first = np.arange(len(joined.gtab.bvals)) < count
    maps = []
    for part in (first, ~first):
        weights = None if joined.weights is None else joined.weights[..., part]
        run = replace(keep_volumes(joined, part), weights=weights)
        fitted = JointSpatialAngularModel(run.gtab).fit(run).predict()
        maps.append([fa(replace(run, data=fitted), brain), fa(run, brain)])
    pairs = np.swapaxes(maps, 0, 1)
    return [np.corrcoef(p[:, p.mean(axis=0) > WHITE_FA])[0, 1] for p in pairs]


def measured_field(folder: Path, scan: Scan) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return the study's field in Hz on the grid of `scan`, and where it is known."""
    phase, magnitude = (
        nib.load(folder / STUDY / f"fmap/sub-01_{name}.nii.gz")
        for name in ("phasediff", "magnitude1")
    )
    fields = json.loads((folder / STUDY / "fmap/sub-01_phasediff.json").read_text())
    head = magnitude.get_fdata() > 0.08 * np.percentile(magnitude.get_fdata(), 99)
    turns = unwrap_phase(np.ma.array(phase.get_fdata() * np.pi / 4096, mask=~head))
    hertz = turns.filled(0) / (2 * np.pi * (fields["EchoTime2"] - fields["EchoTime1"]))
    field, known = (
        resample_from_to(
            nib.Nifti1Image(image, phase.affine),
            (scan.mask.shape, scan.affine),
            order=1,
        ).get_fdata()
        for image in (hertz, head.astype(float))
    )
    return field, known > 0.99


def by_field(runs: list[Scan], field: NDArray, **options: object) -> Scan:
    """Correct and join the `runs` by that field in Hz, whatever it is worth."""

    def place(aligned: list, *_: object) -> tuple[list, NDArray]:
        return aligned, field.astype(np.float32)

    with patch.object(_preprocessing, "place_runs", place):
        return preprocess(*runs, voxel_size=voxel_sizes(runs[0].affine), **options)


def with_field_seconds(*runs: Scan, **options: object) -> tuple[Scan, float]:
    """Return their `preprocess`, and the CPU seconds that the field took of it."""
    spent = []

    def clocked(name: str) -> object:
        function = getattr(_preprocessing, name)

        def call(*arguments: object) -> object:
            start = time.process_time()
            result = function(*arguments)
            spent.append(time.process_time() - start)
            return result

        return patch.object(_preprocessing, name, call)

    with clocked("sort_runs"), clocked("place_runs"):
        return preprocess(*runs, num_threads=1, **options), sum(spent)


def unpile(runs: list[Scan], mask: NDArray) -> tuple[NDArray, float]:
    """Return its field from the two b0s, and its CPU seconds."""
    images = {"epi": runs[0].data[..., 0], "reverse-epi": runs[1].data[..., 0]}
    with tempfile.TemporaryDirectory() as folder:
        line = [Path(sys.executable).with_name("unpile"), "fit", "--out", folder]
        for flag, image in (images | {"mask": mask.astype(np.uint8)}).items():
            nib.save(nib.Nifti1Image(image, runs[0].affine), f"{folder}/{flag}.nii")
            line += f"--{flag}", f"{folder}/{flag}.nii"
        line += "--total-readout-time", runs[0].readout_time, "--threads", 1
        line += "--blip-pose", "--blip-gain"
        line += "--pe-dir", runs[0].sidecar["PhaseEncodingDirection"]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(list(map(str, line)), check=True, capture_output=True)
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        return nib.load(next(Path(folder).glob("field_hz*"))).get_fdata(), seconds


def study(arguments: argparse.Namespace) -> None:
    """The AP and the PA run, corrected by each means, against the measured field."""
    ap, pa = runs = runs_of(arguments.folder)
    both = preprocess(*runs)
    # DIPY's mask of this unevenly bright head takes in skull and scalp at the vertex.
    loose = brain_of(both)
    fit = JointSpatialAngularModel(both.gtab).fit(both)
    brain = loose & fit.with_odf("multi_tissue").brain_mask
    measured, known = measured_field(arguments.folder, ap)
    field_map = arguments.folder / STUDY / "fmap/sub-01_phasediff.nii.gz"
    only_b0, b0_seconds = with_field_seconds(ap, keep_volumes(pa, pa.gtab.b0s_mask))
    results = {
        "no field": (by_field(runs, 0 * measured), np.nan),
        "both runs": with_field_seconds(*runs),
        "the reversed b0 alone": (by_field(runs, only_b0.field), b0_seconds),
        "the field map alone": with_field_seconds(*runs, field_map=field_map),
    }
    if not arguments.no_peer:
        field, seconds = unpile(runs, ap.mask | pa.mask)
        results["unpile"] = by_field(runs, field), seconds
    figures = {
        name: (
            *fa_correlations(scan, len(ap.gtab.bvals), brain),
            np.std((scan.field - measured)[loose & known]),
            seconds,
            fa_correlations(scan, len(ap.gtab.bvals), loose)[0],
        )
        for name, (scan, seconds) in results.items()
    }
    header = (
        "field from",
        "fitted FA correlates",
        "raw FA",
        "Hz from the measured",
        "CPU seconds",
        "fitted FA, with skull and scalp",
    )
    print_table(header, ((name, *row) for name, row in figures.items()))
    correlation, _, hertz, seconds, _ = figures["both runs"]
    report("the correlation of FA", correlation, at_least=0.9)
    report("Hz from the measured field", hertz, at_most=5)
    if not arguments.no_peer:
        report("that over unpile's", hertz / figures["unpile"][2], at_most=1)
        report("CPU time over unpile's", seconds / figures["unpile"][3], at_most=0.01)


def as_raw(*runs: Scan) -> Scan:
    """Return them preprocessed, as a still scan that may be preprocessed again."""
    done = preprocess(*runs)
    return replace(done, motion=None, weights=None, outliers=None, steps=())


def known_field(arguments: argparse.Namespace) -> None:
    """A field of up to 4 voxels, and one reversed b0 after a turn of 2 degrees."""

    def rows() -> Iterator[tuple]:
        for name, axes in (
            ("canon_12", (0, 1)),
            ("uih_16", (0, 1)),
            ("brain_sagittal", (0, 1, 2)),
        ):
            still = as_raw(load(arguments.folder / name))
            brain = brain_of(still)
            shift = known_shift(still)
            truth = fa(still, brain)
            b0 = keep_volumes(still, still.gtab.b0s_mask)
            noise = np.random.default_rng(0).normal(
                0, b0.data[brain].mean() / 40, b0.data.shape
            )
            for axis, sign in ((axis, sign) for axis in axes for sign in (1, -1)):
                run = distorted(still, shift, axis, sign)
                other = distorted(
                    replace(b0, data=b0.data + noise), shift, axis, -sign, 2
                )
                done = preprocess(run, other, keep_motion=True)
                ideal = by_field([run], shift / READOUT_TIME, keep_motion=True)
                harm = [rms(fa(scan, brain) - truth) for scan in (run, done, ideal)]
                left = rms((done.field * READOUT_TIME - shift)[brain])
                hand = "right" if np.linalg.det(still.affine) > 0 else "left"
                yield (
                    name,
                    hand,
                    "ijk"[axis] + "-" * (sign < 0),
                    rms(shift[brain]),
                    left,
                    *np.divide(harm[1:], harm[0]),
                )

    table = list(rows())
    print_table(
        [
            "scan",
            "hand",
            "encoding",
            "voxels",
            "left",
            "harm left in FA",
            "with the true field",
        ],
        table,
    )
    report("voxels left, at most", max(row[4] for row in table), at_most=0.13)
    report("harm left in FA, at most", max(row[5] for row in table), at_most=0.35)


def two_noisy_runs(arguments: argparse.Namespace) -> None:
    """That field on brain_sagittal and, reversed, on its repeat with its own noise."""
    runs = [load(arguments.folder / f"brain_sagittal{end}") for end in ("", "_repeat")]
    both = as_raw(*runs)
    count = len(runs[0].gtab.bvals)
    shift = known_shift(both)
    first = np.arange(2 * count) < count
    up, down = (
        distorted(keep_volumes(both, part), shift, 1, sign)
        for part, sign in ((first, 1), (~first, -1))
    )
    field = preprocess(up, down, keep_motion=True).field
    left = np.std((field * READOUT_TIME - shift)[brain_of(both)])
    report("voxels left", left, at_most=0.13)


def right_angles(arguments: argparse.Namespace) -> None:
    """brain_sagittal with the run that is encoded from head to foot."""
    runs = [load(arguments.folder / f"brain_sagittal{end}") for end in ("", "_hf")]
    joined = preprocess(*runs)
    count = len(runs[0].gtab.bvals)
    brain = brain_of(joined)
    repeat = preprocess(runs[0], load(arguments.folder / "brain_sagittal_repeat"))
    figures = [fa_correlations(scan, count, brain) for scan in (joined, repeat)]
    rows = (
        (n, *row) for n, row in zip(("head to foot", "the same"), figures, strict=True)
    )
    print_table(["the second run's encoding", "fitted FA correlates", "raw FA"], rows)
    report("the correlation of FA", figures[0][0], at_least=0.55)


def same_encoding(arguments: argparse.Namespace) -> None:
    """Two runs that are distorted alike, whatever their sidecars say."""
    first, second = (
        load(arguments.folder / f"brain_sagittal{end}") for end in ("", "_repeat")
    )
    alone = preprocess(first)
    brain = brain_of(alone)
    own = np.arange(2 * len(first.gtab.bvals)) < len(first.gtab.bvals)

    def rows() -> Iterator[tuple]:
        for said, sign in ("the same", 1), ("nothing", 0), ("opposite", -1):
            stated = {
                "phase_axis": first.phase_axis if sign else None,
                "phase_sign": sign * first.phase_sign or None,
            }
            runs = (
                replace(first, **stated) if not sign else first,
                replace(second, readout_time=first.readout_time, **stated),
            )
            done = preprocess(*runs)
            shift = (
                0.0
                if done.field is None
                else rms(done.field[brain]) * done.readout_time
            )
            yield (
                said,
                shift,
                sharpness(keep_volumes(done, own), brain) / sharpness(alone, brain),
            )

    print_table(
        ["the sidecars say", "voxels of field", "sharpness over the run's alone"],
        rows(),
    )


_TWO_BRAINS = """
import sys, dataclasses, numpy as np, dipy_kronsc as kronsc
runs = [kronsc.read_scan(path, *sys.argv[3:]) for path in sys.argv[1:3]]
runs = [dataclasses.replace(run, phase_axis=1, phase_sign=sign, readout_time=0.05)
        for run, sign in zip(runs, (1, -1))]
assert kronsc.preprocess(*runs, verbose=True).field is not None
"""


def memory(arguments: argparse.Namespace) -> None:
    """Two opposite runs of the size of brain_b1000."""
    folder = arguments.folder / "brain_b1000"
    scan = load(folder)
    with tempfile.TemporaryDirectory() as name:
        paths = [f"{name}/{way}.nii" for way in ("up", "down")]
        for path, sign in zip(paths, (1, -1), strict=True):
            data = distorted(scan, known_shift(scan), 1, sign).data
            nib.save(nib.Nifti1Image(data, scan.affine), path)
        tables = folder / "dwi.bval", folder / "dwi.bvec"
        run = run_process(sys.executable, "-c", _TWO_BRAINS, *paths, *tables)
    print(f"{run.seconds:.0f} s")
    report("peak memory in GB", run.gigabytes, at_most=4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no_peer", action="store_true", help="skip the slow peer")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    parts = [study, known_field, two_noisy_runs, right_angles, same_encoding, memory]
    run_parts(parser, parts)
