"""A BIDS study in, a derivative dataset out."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dipy_kronsc import __version__
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc.io._bids import BidsScan, find_scans, read_json
from dipy_kronsc.io._mrtrix import sidecar_path
from dipy_kronsc.io._tables.text import read_text, write_json
from dipy_kronsc.workflows._cohort.plan import refuse_collisions
from dipy_kronsc.workflows._cohort.run import run_cohort
from dipy_kronsc.workflows._study.maps import DESCRIPTIONS, ENDINGS, BidsMaps
from dipy_kronsc.workflows._study.page import write_page
from dipy_kronsc.workflows._subject.job import Job, JobResult
from dipy_kronsc.workflows._subject.options import (
    OdfOptions,
)

logger = logging.getLogger("dipy_kronsc")

_NOT_YET_BIDS = (
    "*_dwimap.*",
    "*_fit.h5",
    "*_quality.png",
    "*_report.json",
    "*.html",
    "*_response.txt",
    "*_timeseries.*",
)
_UNCORRECTED = (
    "These are raw scans: motion and distortion are not corrected. For results to rely "
    "on, preprocess them first, as with QSIPrep, and run this on its output."
)
_PARTLY_CORRECTED = (
    "These are raw scans. Motion between volumes and eddy currents are corrected. "
    "Susceptibility distortion and motion within a volume are not corrected; those "
    "need topup and eddy, or QSIPrep."
)
_LONGEST_PAGE_NAME = 100


def run_study(
    root: Path, out: Path, labels: Sequence[str], options: OdfOptions, overwrite: bool
) -> list[Job]:
    """Fit the scans of the participants `labels`, or of all; return the jobs."""
    # An MRtrix table is in world axes; a BIDS .bvec always follows FSL's rule.
    products = {
        has_bvecs: BidsMaps(replace(options, fsl_bvecs=has_bvecs), root)
        for has_bvecs in (False, True)
    }
    study = find_scans(root, labels, options.b0_threshold)
    _refuse_other_dataset(root, out)
    jobs = [_job(products["bvecs" in s.inputs], s, root, out) for s in study.scans]
    refuse_collisions(
        jobs,
        products[True].other_inputs(),
        "Keep one image of each scan in the dataset.",
    )
    notes = [
        f"Passed over {path.relative_to(root)}: {reason}."
        for path, reason in study.passed_over.items()
    ]
    for note in notes:
        logger.info("%s", note)
    if any(scan.acquisition.is_raw for scan in study.scans):
        is_kept = options.correct_motion is False
        notes.insert(0, _UNCORRECTED if is_kept else _PARTLY_CORRECTED)
        logger.log(logging.WARNING if is_kept else logging.INFO, notes[0])

    def conclude(results: dict[str, JobResult]) -> None:
        page = out / _page_name(labels)
        with staged({"page": page}) as drafts:
            write_page(drafts["page"], root, jobs, results, notes)
        logger.info("Every scan is shown in %s.", page)

    run_cohort(
        jobs,
        options,
        overwrite=overwrite,
        prepare=lambda: _describe_dataset(root, out),
        conclude=conclude,
    )
    return jobs


def _job(product: BidsMaps, scan: BidsScan, root: Path, out: Path) -> Job:
    entities = dict(scan.entities)
    desc = entities.pop("desc", "preproc")
    source = "_".join(f"{name}-{value}" for name, value in entities.items())
    stem = f"{source}_model-kronsc" + ("" if desc == "preproc" else f"_desc-{desc}")
    names = {flag: f"{stem}_{ending}" for flag, ending in ENDINGS.items()}
    names["out_mask"] = f"{source}_desc-{desc.replace('preproc', '')}kronsc_mask.nii.gz"
    folder = out / scan.inputs["dwi"].parent.relative_to(root)
    outputs = {}
    for flag in product.output_flags("mask" in scan.inputs, scan.acquisition.is_raw):
        outputs[flag] = path = folder / names[flag]
        if flag in DESCRIPTIONS:
            is_image = path.suffix not in (".pam5", ".tsv")
            sidecar = sidecar_path(path) if is_image else path.with_suffix(".json")
            outputs[f"{flag}_json"] = sidecar
    return Job(product, scan.inputs, outputs, scan.problem, scan.acquisition)


def _page_name(labels: Sequence[str]) -> str:
    """Name it after the participants, so that runs side by side keep their own."""
    names = sorted({f"sub-{label.removeprefix('sub-')}" for label in labels})
    name = "_".join(names) or "report"
    if len(name) > _LONGEST_PAGE_NAME:
        name = f"{names[0]}_and_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return f"{name}.html"


def _refuse_other_dataset(root: Path, out: Path) -> None:
    description = out / "dataset_description.json"
    if out.resolve() == root.resolve() or (
        description.exists()
        and "dipy_kronsc" not in str(read_json(description).get("GeneratedBy"))
    ):
        raise FileExistsError(
            f"{out} holds another dataset. Give the results a folder of their own, "
            f"such as {root / 'derivatives' / 'kronsc'}."
        )


def _describe_dataset(root: Path, out: Path) -> None:
    """Write the two files at the top, keeping what the user has added to them."""
    out.mkdir(parents=True, exist_ok=True)
    description, ignore = out / "dataset_description.json", out / ".bidsignore"
    fields = {"Name": "Joint spatial-angular sparse coding of diffusion MRI"}
    fields |= read_json(description) if description.exists() else {}
    ours = {
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "dipy_kronsc", "Version": __version__}],
        "DatasetLinks": {"source": root.as_uri()},
    }
    ignored = read_text(ignore).splitlines() if ignore.exists() else []
    ignored += [line for line in _NOT_YET_BIDS if line not in ignored]
    with staged({"description": description, "ignore": ignore}) as drafts:
        write_json(drafts["description"], fields | ours)
        drafts["ignore"].write_text("\n".join(ignored) + "\n", "utf-8")
