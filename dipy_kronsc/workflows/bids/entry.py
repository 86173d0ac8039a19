"""One scan as the study's pages show it, read from its report and its pictures."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from dipy_kronsc._utils.annex import NotFetchedError
from dipy_kronsc._utils.checks import existing_file
from dipy_kronsc._utils.warn import listed, logger
from dipy_kronsc.io.bids.sidecar import read_json
from dipy_kronsc.workflows.bids.marks import scan_name
from dipy_kronsc.workflows.bids.methods import Report, sentences
from dipy_kronsc.workflows.bids.verdict import (
    CHECK,
    FAILED,
    USELESS,
    Reason,
    Verdict,
    warning_reason,
)
from dipy_kronsc.workflows.subject.job import Job, JobResult

_MOST_VOLUMES_LISTED = 40
_FIT_AGAIN = "Fit this participant again, with --force and without --skip_finished."
_FLOORS = {
    "removed": "The Rician floor was removed.",
    "absent": "The samples have no Rician floor.",
    "kept": "The Rician floor was kept.",
    "unknown": "The Rician floor was kept, as the scan does not show its level.",
}
_FIELD_SOURCES = {
    "runs": "runs with another phase encoding",
    "field map": "the measured field map",
    "T1": "an estimate from the T1",
}


@dataclass
class Strip:
    """A part of a picture: its name, its title, and its place in pixels."""

    name: str
    title: str
    top: int
    height: int


class Picture(NamedTuple):
    """A PNG file, its size in pixels, and the parts that are shown one by one."""

    path: Path
    width: int
    height: int
    strips: list[Strip]


@dataclass
class PageEntry:
    """All that the pages say of one scan.

    Attributes
    ----------
    name : str
        That of its results.
    verdict : Verdict
    facts : list of str
        What was found in it, and what was done about that.
    methods : dict
        Whether each sentence of the methods holds for it. It is empty if it failed.
    command : str
        The one that fits it again.
    pictures : list of Picture
    """

    name: str
    verdict: Verdict
    facts: list[str] = field(default_factory=list)
    methods: dict[str, bool] = field(default_factory=dict)
    command: str = ""
    pictures: list[Picture] = field(default_factory=list)


def read_entry(job: Job, result: JobResult | None, remarks: list[str]) -> PageEntry:
    """Return the entry of a finished job, or of a failed one.

    Without a `result`, an earlier run finished it. A damaged file costs only this
    entry what it holds.
    """
    path = job.outputs["out_report"]
    hide = job.private_paths.hide
    error = result.error if result else None
    if error is None:
        try:
            entry, pictures = read_report(path)
        except (OSError, ValueError) as damage:
            error = str(damage)
    if error is not None:
        reason = Reason(FAILED, "failed", hide(error))
        entry = PageEntry(scan_name(path), Verdict(reasons=[reason]))
        pictures = []
    entry.facts[:0] = map(hide, remarks)
    for picture in pictures:
        try:
            entry.pictures.append(read_picture(picture))
        except NotFetchedError as absence:  # which says nothing against the scan
            entry.facts.append(hide(str(absence)))
        except (OSError, ValueError) as damage:
            logger.warning("%s", damage)
            entry.verdict.reasons.append(Reason(CHECK, "no picture", hide(str(damage))))
    return entry


def read_report(path: Path) -> tuple[PageEntry, list[Path]]:
    """Return the entry of a report and the paths of its pictures, or raise."""
    try:
        report = read_json(path)
        files = [path.with_name(Path(name).name) for name in report["outputs"]]
        entry = entry_of(scan_name(path), report)
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        raise ValueError(
            f"{path} is damaged, or is not a report of this release. {_FIT_AGAIN}"
        ) from None
    return entry, [file for file in files if file.suffix == ".png"]


def entry_of(name: str, report: Report) -> PageEntry:
    """Return the entry of a scan with that `report`, as yet without pictures."""
    protocol = {aspect: str(words) for aspect, words in report["protocol"].items()}
    has_spikes = "spikes" in report["steps"] or report["quality"]["spike_found"]
    verdict = Verdict(_values(report), protocol, _reasons(report), {}, has_spikes)
    return PageEntry(name, verdict, _facts(report), sentences(report), report["repeat"])


def read_picture(path: Path) -> Picture:
    """Return a picture's layout, or raise unless the file is whole."""
    existing_file(path)
    try:
        with Image.open(path) as image:
            image.verify()
    except (OSError, SyntaxError, ValueError):
        raise ValueError(f"{path} is damaged. {_FIT_AGAIN}") from None
    strips: list[Strip] = []
    top = 0
    whole = [("", "The picture", image.height)]
    for name, title, height in json.loads(image.info.get("Rows", "[]")) or whole:
        if title:
            strips.append(Strip(name, title, top, 0))
        top += height
        strips[-1].height += height
    return Picture(path, *image.size, strips)


def _values(report: Report) -> dict[str, float]:
    """Return the measures that were measured, by their columns."""
    quality = report["quality"]
    motion = report["motion"]
    shape = report["shape"]
    n_lost = len(report["outliers"])
    values = {
        "snr": report["snr"],
        **{f"cnr_b{int(bval)}": cnr for bval, cnr in quality["cnr"].items()},
        "total_cnr": quality["total_cnr"],
        "neighbour_correlation": quality["neighbour_correlation"],
        "relative_residual": report["relative_residual"],
        "worst_volume_residual": quality["worst_volume_residual"],
        "motion_mm": motion.get("spread_mm"),
        "mean_framewise_displacement": motion.get("mean_framewise_displacement"),
        "lost_slices_percent": 100 * n_lost / shape[report["slice_axis"]] / shape[3],
        "ghost": quality["ghost"],
        "brain_cut": quality["brain_cut"],
        "brain_ml": report["brain_ml"] if quality["brain_found"] else None,
        "eddy_shift_mm": motion.get("eddy_currents", {}).get("largest_shift_mm"),
        "distortion_mm": report["distortion"].get("shift_mm"),
        "field_coverage": report["distortion"].get("coverage"),
        "noise": report["sigma"],
        "lost_slices": n_lost,
        "registered": report["anatomy"].get("registered"),
        "streamlines": report["streamlines"],
        "warnings": len(report["warnings"]),
    }
    # Adding 0 refuses text, and makes a number of a truth.
    return {name: value + 0 for name, value in values.items() if value is not None}


def _reasons(report: Report) -> list[Reason]:
    """Return the reasons for doubt that are no measures."""
    reasons = list(map(warning_reason, report["warnings"]))
    if not report["quality"]["brain_found"]:
        text = "No brain was found, so the maps are of all that is bright."
        reasons.append(Reason(USELESS, "no brain", text))
    if report["quality"]["spike_left"]:
        text = "The slice that is fitted worst has stripes, which were not repaired."
        reasons.append(Reason(CHECK, "spikes", text))
    if report["motion"]["corrected"] and "spread_mm" not in report["motion"]:
        text = "No weighted volume could be aligned, so any motion is still there."
        reasons.append(Reason(CHECK, "not aligned", text))
    if report.get("template", {}).get("registered") is False:
        text = f"It is not registered to the template. {report['template']['reason']}"
        reasons.append(Reason(CHECK, "template", text))
    return reasons


def _facts(report: Report) -> list[str]:
    """Return sentences on what was found in a scan, and what was done about it."""
    settings = report["settings"]
    mask = "computed" if report["mask_computed"] else "given"
    facts = [f"{report['n_voxels']} voxels were fitted, in a {mask} mask."]
    if report["outliers"]:
        fate = "left out of the fit" if report["outliers_repaired"] else "fitted"
        facts.append(
            f"These slices were damaged, and were {fate}: {_places(report['outliers'])}"
            ". The numbers count from 0, in the raw file."
        )
    facts.append(_FLOORS[report["rician_floor"]])
    motion = report["motion"]
    if "spread_mm" in motion:
        fate = "corrected" if motion["corrected"] else "not corrected"
        spread = motion["spread_mm"]
        facts.append(f"Two volumes lay up to {spread:.1f} mm apart. That was {fate}.")
    if report["distortion"]:
        facts.append(_distortion_fact(report["distortion"]))
    is_wanted = not (settings["keep_distortion"] or settings["field_from_t1"])
    is_distorted = report["distortion"].get("corrected") is False
    if is_wanted and is_distorted and report["anatomy"].get("registered"):
        facts.append("It has a T1, so --field_from_t1 can estimate the field.")
    if missing := report.get("template", {}).get("missing"):
        facts.append(f"These bundles were not found: {', '.join(missing)}.")
    return [*facts, *motion.get("notes", []), *report["notes"]]


def _places(outliers: list[dict[str, Any]]) -> str:
    """Return words such as "slice 3, 5 of volume 7; slice 2 of volume 9"."""
    slices = defaultdict(list)
    for outlier in outliers:
        file = f" in {outlier['file']}" if "file" in outlier else ""
        slices[f"volume {outlier['volume']}{file}"].append(outlier["slice"])
    places = [f"slice {listed(some)} of {volume}" for volume, some in slices.items()]
    if len(places) > _MOST_VOLUMES_LISTED:
        places[_MOST_VOLUMES_LISTED:] = ["and more in the report"]
    return "; ".join(places)


def _distortion_fact(distortion: dict[str, Any]) -> str:
    if not distortion["corrected"]:
        return "Susceptibility distortion is not corrected."
    fact = (
        f"Susceptibility distortion of up to {distortion['shift_mm']:.1f} mm was "
        f"corrected, by {_FIELD_SOURCES[distortion['source']]}."
    )
    if not distortion["field_is_scaled"]:
        fact += (
            " The sidecar lacks the polarity or the readout time, so the field's "
            "sign or scale is a guess."
        )
    return fact
