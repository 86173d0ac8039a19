"""One self-contained HTML page that shows every scan of a run, the worst first."""

import base64
import csv
import io
from collections.abc import Mapping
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
_COLUMNS = (
    *("Scan", "State", "Outlier slices", "Noise", "Relative residual"),
    *("SNR", "Motion in mm"),
)
# The columns of the table, and their places in a report. A list counts by its length.
_FIGURES = {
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
class _Entry:
    """One scan: its report and picture, or why it has none."""

    name: str
    error: str | None
    report: dict[str, Any]
    picture: Path | None
    remarks: list[str]

    @property
    def state(self) -> str:
        if self.error is not None:
            return "failed"
        has_moved = self.motion.get("spread_voxels", 0) > _MUCH_MOTION
        is_odd = self.report["warnings"] or self.outliers or has_moved
        return "check" if is_odd else "fine"

    @property
    def motion(self) -> dict[str, Any]:
        return self.report.get("motion", {})

    @property
    def outliers(self) -> list[dict[str, int]]:
        return self.report.get("outliers", [])

    @property
    def badness(self) -> tuple[float, ...]:
        return (
            ("fine", "check", "failed").index(self.state),
            len(self.outliers),
            len(self.report.get("warnings", [])),
            round(self.motion.get("spread_voxels", 0), 1),
            self.report.get("relative_residual") or 0,
        )

    @property
    def figures(self) -> list[str]:
        if self.error is not None:
            return [""] * (len(_COLUMNS) - 2)
        values = {
            ".4g": self.report["sigma"],
            ".3f": self.report["relative_residual"],
            ".0f": self.report.get("snr"),
            ".1f": self.motion.get("spread_mm"),
        }
        texts = ("" if v is None else format(v, form) for form, v in values.items())
        return [str(len(self.outliers)), *texts]

    @property
    def corrections(self) -> list[str]:
        """A sentence on each of the outliers, the floor and the bias that it has."""
        report = self.report
        facts = []
        if report.get("outliers_repaired"):
            facts.append("The outliers were left out of the fit.")
        if "rician_floor" in report:
            facts.append(_FLOORS[report["rician_floor"]])
        if report.get("bias_removed"):
            facts.append("The bias field was divided out of the density.")
        return facts

    @property
    def motion_facts(self) -> list[str]:
        motion = self.motion
        if "spread_mm" not in motion:
            return motion.get("notes", [])
        fact = f"Two volumes lay up to {motion['spread_mm']:.1f} mm apart. That was "
        if not motion["corrected"]:
            return [f"{fact}not corrected."]
        mean = motion["mean_framewise_displacement"]
        fact += f"corrected; the mean framewise displacement is {mean:.2f} mm."
        if (eddy := motion.get("eddy_currents")) and eddy["largest_slope"]:
            fact += (
                " Besides, eddy currents had shifted a volume by up to "
                f"{eddy['largest_shift_mm']:.1f} mm, and stretched or sheared one by "
                f"up to {eddy['largest_slope']:.1%}."
            )
        return [fact, *motion["notes"]]

    @property
    def distortion_facts(self) -> list[str]:
        distortion = self.report.get("distortion", {})
        if not distortion.get("corrected"):
            return ["Susceptibility distortion is not corrected."] * bool(distortion)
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
        return [fact]


def write_page(
    path: Path,
    root: Path,
    jobs: list[Job],
    results: dict[str, JobResult],
    notes: list[str],
    remarks: Mapping[str, list[str]] | None = None,
    table: Path | None = None,
) -> None:
    """Write the page. Jobs without a result were finished by an earlier run.

    The `notes` are on the whole study, and the `remarks` on the jobs that they name.
    The `table` gets a row of figures for each scan.
    """
    entries = [
        _entry(job, results.get(job.name), (remarks or {}).get(job.name, []))
        for job in jobs
    ]
    notes = list(map(PrivatePaths(root, []).hide, notes))
    if table is not None:
        _write_table(table, entries)
    text, references = methods([e.report for e in entries if e.error is None])
    entries.sort(key=lambda entry: entry.badness, reverse=True)
    title = escape(f"dipy_kronsc {__version__}: {root.name}")
    states = [entry.state for entry in entries]
    with path.open("w", encoding="utf-8", errors="backslashreplace") as page:
        page.write(
            f'<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
            f"<p>Scans, the worst first: {states.count('failed')} failed, "
            f"{states.count('check')} to check, {states.count('fine')} fine.</p>\n"
            f"{_items(notes)}<table>\n<tr>{_elements('th', _COLUMNS)}</tr>\n"
        )
        page.writelines(_row(number, entry) for number, entry in enumerate(entries))
        page.write("</table>\n")
        page.writelines(_section(number, entry) for number, entry in enumerate(entries))
        if states.count("failed") < len(states):
            page.write(
                f"<footer>\n<h3>Methods</h3>\n{_elements('p', [text])}\n"
                f"{_elements('small', references)}\n</footer>\n"
            )
        page.write("</html>\n")


def _write_table(path: Path, entries: list[_Entry]) -> None:
    def cell(report: Any, place: str) -> str:
        for key in place.split("."):
            report = report.get(key) if isinstance(report, dict) else None
        report = len(report) if isinstance(report, list) else report
        return "n/a" if report is None else f"{report:.5g}"

    with path.open(
        "w", encoding="utf-8", errors="backslashreplace", newline=""
    ) as file:
        rows = csv.writer(file, delimiter="\t", lineterminator="\n")
        rows.writerow(["scan", "state", *_FIGURES])
        for entry in entries:
            figures = (cell(entry.report, place) for place in _FIGURES.values())
            rows.writerow([entry.name, entry.state, *figures])


def _entry(job: Job, result: JobResult | None, remarks: list[str]) -> _Entry:
    name = job.inputs["dwi"].name
    picture = job.outputs["out_quality"]
    hide = job.private_paths.hide
    remarks = list(map(hide, remarks))
    if result is not None and result.error is not None:
        return _Entry(name, hide(result.error), {}, None, remarks)
    report = read_json(job.outputs["out_report"])
    try:
        require_fetched([picture])
    except NotFetchedError as error:
        return _Entry(name, None, report, None, [*remarks, hide(str(error))])
    return _Entry(name, None, report, picture, remarks)


def _elements(tag: str, texts: Any) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _items(texts: list[str], style: str = "") -> str:
    return f'<ul class="{style}">{_elements("li", texts)}</ul>\n' if texts else ""


def _row(number: int, entry: _Entry) -> str:
    return (
        f'<tr><td><a href="#scan{number}">{escape(entry.name)}</a></td>'
        f'<td class="{entry.state}">{entry.state}</td>'
        f"{_elements('td', entry.figures)}</tr>\n"
    )


def _section(number: int, entry: _Entry) -> str:
    start = f'<section id="scan{number}">\n<h2>{escape(entry.name)}</h2>\n'
    if entry.error is not None:
        start += _items([entry.error], "failed") + _items(entry.remarks)
        return f"{start}</section>\n"
    places = [f"slice {o['slice']} of volume {o['volume']}" for o in entry.outliers]
    if len(places) > _MOST_OUTLIERS_LISTED:
        places[_MOST_OUTLIERS_LISTED:] = ["and more in the report"]
    facts = [
        f"{entry.report['n_voxels']} voxels, in a "
        f"{'computed' if entry.report['mask_computed'] else 'given'} mask.",
        f"Outliers, counting from 0: {', '.join(places) or 'none'}.",
        *entry.corrections,
        *entry.report.get("notes", []),
        *entry.motion_facts,
        *entry.distortion_facts,
    ]
    start += _items(entry.report["warnings"], "check") + _items(entry.remarks + facts)
    if entry.picture is None:
        return f"{start}</section>\n"
    return (
        f'{start}<img alt="Three planes, the fit, the tissues and what was corrected" '
        f'src="data:image/jpeg;base64,{_as_jpeg(entry.picture)}">\n</section>\n'
    )


def _as_jpeg(picture: Path) -> str:
    """Return it in base64, small enough that a page can hold hundreds."""
    # Only now, since matplotlib is slow to import.
    from matplotlib.image import imread, imsave

    content = io.BytesIO()
    imsave(content, imread(picture), format="jpeg", pil_kwargs={"quality": 70})
    return base64.b64encode(content.getvalue()).decode()
