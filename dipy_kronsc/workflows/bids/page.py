"""The pages of a study: an overview, one for each scan, its table and its methods."""

import os
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from dipy_kronsc import __version__
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io.bids.sidecar import write_json
from dipy_kronsc.io.tables.records import write_records
from dipy_kronsc.workflows.bids import verdict
from dipy_kronsc.workflows.bids.entry import PageEntry
from dipy_kronsc.workflows.bids.marks import MARKS_FILE, read_marks, visit_of
from dipy_kronsc.workflows.bids.methods import methods
from dipy_kronsc.workflows.private_paths import PrivatePaths

PAGES = "pages"  # the folder of the scans' own
_TEXT_COLUMNS = {
    "scan": "The name with which the scan's results start",
    "state": "fine; check, for a measure beyond its first limit or far from the other "
    "scans', a warning or a rare protocol; poor, for a measure beyond its second "
    "limit, wrong b-vectors or no brain; or failed, for a scan without results",
    "participant_id": "The participant",
    "session_id": "The session",
    "reasons": "Why it is not fine, the gravest first",
}
_TEMPLATES = Environment(
    loader=PackageLoader(__package__),
    autoescape=select_autoescape(),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["url"] = lambda path: quote(os.fsencode(Path(path).as_posix()))


class StudyRun(NamedTuple):
    """One run of the app.

    Attributes
    ----------
    root, out : Path
        The study, and the folder of its results.
    stem : str
        The start of the names of the run's overview, table and methods.
    command : str
    notes : list of str
        What is said of the whole of it.
    """

    root: Path
    out: Path
    stem: str
    command: str
    notes: list[str]


def write_pages(run: StudyRun, entries: list[PageEntry]) -> Path:
    """Judge the scans, write all that shows them, and return the overview's path."""
    verdicts = [entry.verdict for entry in entries]
    verdict.judge(verdicts)
    columns = verdict.columns_of(verdicts)
    known = {name for each in verdicts for name in each.values}
    ranked = sorted(
        entries, key=lambda e: [r.severity for r in e.verdict.reasons], reverse=True
    )
    text, references = methods([entry.methods for entry in entries if entry.methods])

    notes = list(run.notes)
    marks = {}
    marked_at = 0.0
    try:
        if marks := read_marks(run.out / MARKS_FILE):
            marked_at = (run.out / MARKS_FILE).stat().st_mtime
    except (OSError, ValueError) as error:
        notes.insert(0, f"The saved marks are not shown. {error}")
        logger.warning("%s", notes[0])

    render = partial(
        _render,
        run=run,
        columns=columns,
        rules=verdict,
        marks_file=MARKS_FILE,
        marked_at=marked_at,
        version=__version__,
        date=date.today().isoformat(),
        methods=text,
        references=references,
    )
    pages = {entry.name: Path(PAGES, f"{entry.name}.html") for entry in ranked}
    files = {name: run.out / page for name, page in pages.items()}
    for ending in "_quality.tsv", "_quality.json", "_methods.md", ".html":
        files[ending] = run.out / (run.stem + ending)
    (run.out / PAGES).mkdir(exist_ok=True)
    with staged(files) as drafts:
        _write_table(drafts["_quality.tsv"], drafts["_quality.json"], entries, columns)
        render(drafts["_methods.md"], "methods.md")
        render(
            drafts[".html"],
            "overview.html",
            entries=ranked,
            pages=pages,
            judged=[name for name in columns if columns[name].limits and name in known],
            marks=marks,
            notes=list(map(PrivatePaths(run.root, [run.out]).hide, notes)),
        )
        for place, entry in enumerate(ranked):
            own = {name: note for name, note in marks.items() if name == entry.name}
            render(
                drafts[entry.name], "scan.html", entries=ranked, place=place, marks=own
            )
    return files[".html"]


def _render(path: Path, template: str, **values: object) -> None:
    text = _TEMPLATES.get_template(template).render(values)
    path.write_text(text, "utf-8", errors="backslashreplace")


def _write_table(
    path: Path,
    sidecar: Path,
    entries: list[PageEntry],
    columns: dict[str, verdict.Measure],
) -> None:
    """Write a row for each scan, and the definition of each column."""
    rows = [
        {
            "scan": entry.name,
            "state": entry.verdict.state,
            **visit_of(entry.name),
            "reasons": "; ".join(entry.verdict.reason_names) or None,
            **entry.verdict.values,
        }
        for entry in entries
    ]
    write_records(path, [*_TEXT_COLUMNS, *columns], rows)
    fields = {name: {"Description": words} for name, words in _TEXT_COLUMNS.items()}
    for name, measure in columns.items():
        fields[name] = {
            "LongName": measure.title,
            "Description": f"{measure.definition}. {measure.rule}",
        }
        if measure.units:
            fields[name]["Units"] = measure.units
    write_json(sidecar, fields)
