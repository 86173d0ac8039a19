"""One self-contained HTML page that shows every scan of a run, the worst first."""

import base64
import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from dipy_kronsc import __version__
from dipy_kronsc._utils.annex import NotFetchedError, require_fetched
from dipy_kronsc.io.bids.sidecar import read_json
from dipy_kronsc.workflows.bids.methods import methods
from dipy_kronsc.workflows.private_paths import PrivatePaths
from dipy_kronsc.workflows.subject.job import Job, JobResult

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 72em;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
table { border-collapse: collapse; width: 100% }
th, td { padding: .3em .7em; border-bottom: 1px solid #ddd; text-align: right }
th, td + td { overflow-wrap: normal }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left }
small { display: block }
section, footer { border-top: 2px solid #ccc; margin-top: 2em }
h2 { font-size: 1.1em }
img { max-width: 100% }
li { white-space: pre-wrap }
.failed { color: #b3261e } .check { color: #8a5300 } .fine { color: #1b6b33 }
"""
# The figures on the page: their places in a report, and their formats.
_PAGE_FIGURES = {
    "Outlier slices": ("outliers", "d"),
    "Noise": ("sigma", ".4g"),
    "Relative residual": ("relative_residual", ".3f"),
    "SNR": ("snr", ".0f"),
    "Motion in mm": ("motion.spread_mm", ".1f"),
}
# The columns of the table in a file, and their places in a report.
_TABLE_FIGURES = {
    "snr": "snr",
    "noise": "sigma",
    "relative_residual": "relative_residual",
    "lost_slices": "outliers",
    "motion_mm": "motion.spread_mm",
    "mean_framewise_displacement": "motion.mean_framewise_displacement",
    "eddy_shift_mm": "motion.eddy_currents.largest_shift_mm",
    "distortion_mm": "distortion.shift_mm",
    "brain_ml": "brain_ml",
    "registered": "anatomy.registered",
    "streamlines": "streamlines",
    "warnings": "warnings",
}
# Voxels between two volumes. A head that moves further also moves within volumes.
_MUCH_MOTION = 1.5
_MOST_OUTLIERS_LISTED = 40
_FLOORS = {
    "removed": "The Rician floor was removed.",
    "absent": "The samples have no Rician floor.",
    "kept": "The Rician floor was kept.",
    "unknown": "The Rician floor was kept, as the scan does not show its level.",
}


@dataclass(frozen=True)
class PageEntry:
    """One scan: its report and picture, or the `error` for which it has neither."""

    name: str
    error: str | None
    report: dict[str, Any]
    picture: Path | None
    remarks: list[str]

    def figure(self, place: str) -> float | None:
        """Return the number at a `place` of the report, such as "motion.spread_mm".

        A list counts by its length. None means that the report has no such number.
        """
        *path, key = place.split(".")
        section = self.report
        for name in path:
            section = section.get(name, {})
        value = section.get(key)
        return len(value) if isinstance(value, list) else value

    def formatted(self, place: str, form: str, missing: str) -> str:
        """Return a `figure` in the format `form`, or else the text `missing`."""
        value = self.figure(place)
        return missing if value is None else format(value, form)

    @property
    def state(self) -> str:
        """One of "failed", "check" and "fine"."""
        if self.error is not None:
            return "failed"
        has_moved = (self.figure("motion.spread_voxels") or 0) > _MUCH_MOTION
        is_odd = self.report["warnings"] or self.report["outliers"] or has_moved
        return "check" if is_odd else "fine"

    @property
    def badness(self) -> tuple[float, ...]:
        """The key by which scans are ranked."""
        return (
            ("fine", "check", "failed").index(self.state),
            self.figure("outliers") or 0,
            self.figure("warnings") or 0,
            round(self.figure("motion.spread_voxels") or 0, 1),
            self.figure("relative_residual") or 0,
        )


def read_entry(job: Job, result: JobResult | None, remarks: list[str]) -> PageEntry:
    """Return the entry of a job. Without a `result`, an earlier run finished it."""
    hide = job.private_paths.hide
    remarks = list(map(hide, remarks))
    if result is not None and result.error is not None:
        return PageEntry(job.image.name, hide(result.error), {}, None, remarks)
    report = read_json(job.outputs["out_report"])
    picture = job.outputs["out_quality"]
    try:
        require_fetched([picture])
    except NotFetchedError as error:
        remarks.append(hide(str(error)))
        return PageEntry(job.image.name, None, report, None, remarks)
    return PageEntry(job.image.name, None, report, picture, remarks)


def write_table(path: Path, entries: list[PageEntry]) -> None:
    """Write a row of figures for each scan, separated by tabs."""
    with path.open(
        "w", encoding="utf-8", errors="backslashreplace", newline=""
    ) as file:
        rows = csv.writer(file, delimiter="\t", lineterminator="\n")
        rows.writerow(["scan", "state", *_TABLE_FIGURES])
        for entry in entries:
            figures = [
                entry.formatted(p, ".5g", "n/a") for p in _TABLE_FIGURES.values()
            ]
            rows.writerow([entry.name, entry.state, *figures])


def write_page(
    path: Path, root: Path, entries: list[PageEntry], notes: list[str]
) -> None:
    """Write the page of the study `root`, with `notes` on the whole of it."""
    notes = list(map(PrivatePaths(root, []).hide, notes))
    entries = sorted(entries, key=lambda entry: entry.badness, reverse=True)
    reports = [entry.report for entry in entries if entry.error is None]
    states = [entry.state for entry in entries]
    title = escape(f"dipy_kronsc {__version__}: {root.name}")
    headings = _elements("th", ["Scan", "State", *_PAGE_FIGURES])
    with path.open("w", encoding="utf-8", errors="backslashreplace") as page:
        page.write(
            f'<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
            f"<p>Scans, the worst first: {states.count('failed')} failed, "
            f"{states.count('check')} to check, {states.count('fine')} fine.</p>\n"
            f"{_items(notes)}<table>\n<tr>{headings}</tr>\n"
        )
        page.writelines(_row(number, entry) for number, entry in enumerate(entries))
        page.write("</table>\n")
        page.writelines(_section(number, entry) for number, entry in enumerate(entries))
        if reports:
            text, references = methods(reports)
            page.write(
                f"<footer>\n<h3>Methods</h3>\n{_elements('p', [text])}\n"
                f"{_elements('small', references)}\n</footer>\n"
            )
        page.write("</html>\n")


def _elements(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _items(texts: list[str], style: str = "") -> str:
    return f'<ul class="{style}">{_elements("li", texts)}</ul>\n' if texts else ""


def _row(number: int, entry: PageEntry) -> str:
    figures = [
        entry.formatted(*figure, missing="") for figure in _PAGE_FIGURES.values()
    ]
    return (
        f'<tr><td><a href="#scan{number}">{escape(entry.name)}</a></td>'
        f'<td class="{entry.state}">{entry.state}</td>'
        f"{_elements('td', figures)}</tr>\n"
    )


def _section(number: int, entry: PageEntry) -> str:
    html = f'<section id="scan{number}">\n<h2>{escape(entry.name)}</h2>\n'
    if entry.error is not None:
        html += _items([entry.error], "failed")
        html += _items(entry.remarks)
    else:
        html += _items(entry.report["warnings"], "check")
        html += _items(entry.remarks + _facts(entry.report))
    if entry.picture is not None:
        html += (
            '<img alt="Three planes, the fit, the tissues and what was corrected" '
            f'src="data:image/jpeg;base64,{_as_jpeg(entry.picture)}">\n'
        )
    return f"{html}</section>\n"


def _facts(report: dict[str, Any]) -> list[str]:
    """Return sentences on what was found in a scan, and what was done about it."""
    places = [f"slice {o['slice']} of volume {o['volume']}" for o in report["outliers"]]
    if len(places) > _MOST_OUTLIERS_LISTED:
        places[_MOST_OUTLIERS_LISTED:] = ["and more in the report"]
    mask = "computed" if report["mask_computed"] else "given"
    facts = [
        f"{report['n_voxels']} voxels, in a {mask} mask.",
        f"Outliers, counting from 0: {', '.join(places) or 'none'}.",
    ]
    if report["outliers_repaired"]:
        facts.append("The outliers were left out of the fit.")
    facts.append(_FLOORS[report["rician_floor"]])
    if report["bias_removed"]:
        facts.append("The bias field was divided out of the density.")
    facts += report["notes"]
    if "spread_mm" in report["motion"]:
        facts.append(_motion_fact(report["motion"]))
    facts += report["motion"].get("notes", [])
    if report["distortion"]:
        facts.append(_distortion_fact(report["distortion"]))
    return facts


def _motion_fact(motion: dict[str, Any]) -> str:
    fact = f"Two volumes lay up to {motion['spread_mm']:.1f} mm apart. That was "
    if not motion["corrected"]:
        return f"{fact}not corrected."
    mean = motion["mean_framewise_displacement"]
    fact += f"corrected; the mean framewise displacement is {mean:.2f} mm."
    if eddy := motion.get("eddy_currents"):
        fact += (
            " Besides, eddy currents had shifted a volume by up to "
            f"{eddy['largest_shift_mm']:.1f} mm, and stretched or sheared one by "
            f"up to {eddy['largest_slope']:.1%}."
        )
    return fact


def _distortion_fact(distortion: dict[str, Any]) -> str:
    if not distortion["corrected"]:
        return "Susceptibility distortion is not corrected."
    source = "runs with another phase encoding"
    if distortion["source"] == "field map":
        source = "the measured field map"
    fact = (
        f"Susceptibility distortion of up to {distortion['shift_mm']:.1f} mm was "
        f"corrected, by {source}."
    )
    if not distortion["field_is_scaled"]:
        fact += (
            " The sidecar lacks the polarity or the readout time, so the field's "
            "sign or scale is a guess."
        )
    return fact


def _as_jpeg(picture: Path) -> str:
    """Return a picture in base64, small enough that a page can hold hundreds."""
    # Only now, since matplotlib is slow to import.
    from matplotlib.image import imread, imsave

    content = io.BytesIO()
    imsave(content, imread(picture), format="jpeg", pil_kwargs={"quality": 70})
    return base64.b64encode(content.getvalue()).decode()
