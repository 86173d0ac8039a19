"""Whether the study's page flags the right scans. Give the folder of all scans."""

import argparse
import json
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from lib.common import add_noise, print_table, report, run_parts, timed
from lib.moving import add_motion
from numpy.typing import NDArray

from dipy_kronsc import Scan, read_scan
from dipy_kronsc.core.axes import swap_fsl_axes, world_axes
from dipy_kronsc.io.tables.records import read_records
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.bids.entry import entry_of
from dipy_kronsc.workflows.bids.page import StudyRun, write_pages
from dipy_kronsc.workflows.bids.verdict import Verdict, judge
from dipy_kronsc.workflows.subject.outputs import OUTPUTS

AP = "study_ap_pa/sub-01/dwi/sub-01_dir-AP_dwi"
SEEDED = "canon_12/dwi", AP, "brain_sagittal/dwi"
SOUND = (
    *SEEDED,
    AP.replace("AP", "PA"),
    "brain_sagittal_hf/dwi",
    "canon_12_later/dwi",
    "brain_b1000/dwi",
)
HARM = 5  # percent of white matter's FA
WHITE_FA = 0.3
N_SCANS = 1000
DRAWINGS = 4  # of each picture, since the garbage collector falls into one of a few


def faults(scan: Scan) -> Iterator[tuple[str, str, Scan]]:
    """Yield each fault's own reason, its strength in words, and the scan with it."""
    data = scan.data
    rng = np.random.default_rng(0)
    level = np.median(data[..., scan.gtab.b0s_mask][scan.mask])
    across = 2 if scan.slice_axis is None else scan.slice_axis
    along = 1 if scan.phase_axis is None else scan.phase_axis
    areas = np.moveaxis(scan.mask, across, 0).sum(axis=(1, 2))
    slices = [
        (index, volume)
        for index in np.flatnonzero(areas > areas.max() / 3)
        for volume in np.flatnonzero(~scan.gtab.b0s_mask)
    ]

    def some_slices(copy: NDArray, percent: float) -> Iterator[NDArray]:
        count = round(percent / 100 * len(areas) * data.shape[3])
        for index, volume in rng.choice(slices, count, replace=False):
            yield np.moveaxis(copy, across, 0)[index, :, :, volume]

    for snr in 25, 10:
        noisy = add_noise(data, level / snr)
        yield "noise", f"of 1/{snr} of the b0", replace(scan, data=noisy)
    for jerk in 2, 8:
        moved = add_motion(scan, jerk, along).scan
        yield "motion", f"jerks of {jerk} mm and degrees", moved
    for share in 0.08, 0.3:
        ghost = share * np.roll(data, data.shape[along] // 2, along)
        yield "ghost", f"of {share}", replace(scan, data=data + ghost)
    for percent in 0.5, 5:
        lost = data.copy()
        for image in some_slices(lost, percent):
            image *= rng.uniform(0.2, 0.6)
        yield "lost slices", f"{percent}% of all", replace(scan, data=lost)
        striped = data.copy()
        for image in some_slices(striped, percent):
            phase = np.indices(image.shape).T @ rng.uniform(0.3, 1.5, 2)
            image[:] = abs(image + 0.15 * level * np.exp(1j * phase.T))
        yield "spikes", f"in {percent}% of slices", replace(scan, data=striped)
    up = world_axes(scan.affine).tolist().index(2)
    heights = np.nonzero(scan.mask)[up]
    for percent in 8, 25:
        top = int(np.percentile(heights, 100 - percent))
        cut = data.take(range(top), up)
        yield "cut brain", f"{percent}% off the top", replace(scan, data=cut)
    gtab = gradient_table(scan.gtab.bvals, bvecs=scan.gtab.bvecs[:, [1, 0, 2]])
    yield "b-vectors", "x and y swapped", replace(scan, gtab=gtab)


def run_app(scans: list[Scan], folder: Path) -> list[dict[str, str]]:
    """Write the scans as a study, run the app, and return the rows of its table."""
    for number, scan in enumerate(scans):
        stem = folder / f"sub-{number:02}/dwi/sub-{number:02}_dwi"
        stem.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(np.float32(scan.data), scan.affine), f"{stem}.nii")
        np.savetxt(f"{stem}.bval", scan.gtab.bvals[None])
        np.savetxt(f"{stem}.bvec", swap_fsl_axes(scan.gtab.bvecs, scan.affine).T)
        Path(f"{stem}.json").write_text(json.dumps(dict(scan.sidecar)))
    flags = "participant --num_threads 1 --skip_finished --log_level error"
    cli.bids([str(folder), str(folder / "derivatives"), *flags.split()])
    return read_records(folder / "derivatives/report_quality.tsv", ["scan"])


def result(folder: Path, number: int, ending: str) -> Path:
    """Return a file of the results of `run_app`."""
    return next(folder.glob(f"derivatives/sub-{number:02}/dwi/*{ending}"))


def alone(path: Path) -> Verdict:
    """Return the verdict on the scan of a report, without a study around it."""
    verdict = entry_of("", json.loads(path.read_text())).verdict
    judge([verdict])
    return verdict


def seeded(arguments: argparse.Namespace) -> None:
    """Each fault's harm to white matter's FA, and the reasons that it is given."""
    missed = {"alone": 0, "in the study": 0}
    n_harmful = 0
    for name in arguments.scans or SEEDED:
        scan = read_scan(arguments.folder / f"{name}.nii.gz")
        cases = [("", "sound", scan), *faults(scan)]
        folder = arguments.work / name.split("/")[0]
        table = run_app([case[2] for case in cases], folder)
        sound = nib.load(result(folder, 0, "-fa_dwimap.nii.gz")).get_fdata()
        white = sound > WHITE_FA
        rows = []
        for number, (reason, strength, _) in enumerate(cases):
            fa = nib.load(result(folder, number, "-fa_dwimap.nii.gz")).get_fdata()
            fa = np.pad(fa, [(0, n) for n in np.subtract(sound.shape, fa.shape)])
            changes = 100 * (fa - sound)[white] / sound[white].mean()
            given = {
                "alone": alone(result(folder, number, "report.json")).reason_names,
                "in the study": table[number]["reasons"].split("; "),
            }
            if abs(changes).mean() > HARM or reason == "b-vectors":
                n_harmful += 1
                for way, reasons in given.items():
                    missed[way] += not any(r.startswith(reason) for r in reasons)
            harms = changes.mean(), abs(changes).mean()
            words = map(", ".join, given.values())
            rows.append((reason, strength, *harms, table[number]["state"], *words))
        print_table([name, "", "mean FA, %", "each voxel's, %", "state", *missed], rows)
    for way, count in missed.items():
        report(f"Of {n_harmful} harmful faults, unnamed {way}", count, at_most=0)


def sound(arguments: argparse.Namespace) -> None:
    """Sound whole brains, each judged alone, and the pictures' share of their time."""
    names = arguments.scans or SOUND
    scans = [read_scan(arguments.folder / f"{name}.nii.gz") for name in names]
    output = OUTPUTS["out_quality"]
    seconds = []

    def draw(*given: object) -> None:
        start = time.process_time()
        for _ in range(DRAWINGS):
            output.write(*given)
        seconds.append(time.process_time() - start)

    OUTPUTS["out_quality"] = output._replace(write=draw)
    rows = []
    # The first run loads the libraries and the kernels, as a study does once.
    for number, scan in enumerate([scans[0], *scans]):
        folder = Path(tempfile.mkdtemp(dir=arguments.work))
        start = time.process_time()
        run_app([scan], folder)
        rest = time.process_time() - start - seconds[-1]
        if number:
            verdict = alone(result(folder, 0, "report.json"))
            reasons = ", ".join(verdict.reason_names)
            rows.append(
                (names[number - 1], reasons, rest, seconds[-1] / DRAWINGS / rest)
            )
    OUTPUTS["out_quality"] = output
    print_table(["scan", "reasons", "CPU s without pictures", "they add"], rows)
    report("Sound scans flagged", sum(bool(row[1]) for row in rows), at_most=0)
    report("The most that pictures add", max(row[3] for row in rows), at_most=0.1)


def overview(arguments: argparse.Namespace) -> None:
    """The overview of many scans, whose reports are those of the seeded faults."""
    paths = sorted(arguments.work.rglob("*report.json"))
    reports = [json.loads(path.read_text()) for path in paths]
    entries = [
        entry_of(f"sub-{number:04}_ses-baseline_dir-AP", reports[number % len(reports)])
        for number in range(N_SCANS)
    ]
    out = arguments.work / "many"
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    page, seconds = timed(write_pages, StudyRun(out, out, "report", "", []), entries)
    megabytes = page.stat().st_size / 1e6
    report(f"MB for {N_SCANS} scans, in {seconds:.1f} s", megabytes, at_most=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", nargs="+", help="such as canon_12/dwi")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=scratch, help="to keep it in")
        run_parts(parser, [seeded, sound, overview])
