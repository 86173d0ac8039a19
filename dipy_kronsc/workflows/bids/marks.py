"""The names of a study's scans, and the file of those that a reader has excluded."""

import os
import re
from pathlib import Path

from dipy_kronsc.io.tables.records import MISSING, read_records

MARKS_FILE = "excluded_scans.tsv"


def scan_name(report: Path) -> str:
    """Return the name, such as "sub-01_dir-AP", of the scan that has this `report`."""
    stem = report.name.removesuffix("_report.json").replace("_model-kronsc", "")
    # Files that lack the entity of their folder would otherwise share a name.
    visit = report.parents[1]
    folders = visit.parts[-2:] if visit.name.startswith("ses-") else [visit.name]
    return "_".join(dict.fromkeys([*stem.split("_"), *folders]))


def visit_of(name: str) -> dict[str, str | None]:
    """Return BIDS's columns for the participant and the session of a scan's `name`."""
    found = dict(re.findall(r"(?:^|_)(?=(sub|ses)-)([^_]+)", name))
    return {"participant_id": found.get("sub"), "session_id": found.get("ses")}


def read_marks(path: Path) -> dict[str, str]:
    """Return the note on each excluded scan, by its name. Without a file, none is."""
    if not os.path.lexists(path):
        return {}
    notes = {row["scan"]: row.get("note", "") for row in read_records(path, ["scan"])}
    if "" in notes:
        raise ValueError(f"A row of {path} names no scan. Name one, or delete the row.")
    return {name: _as_typed(note) for name, note in notes.items()}


def _as_typed(note: str) -> str:
    """Return a note as one line, without the apostrophe before a formula's sign."""
    line = " ".join(note.split())
    return "" if line == MISSING else re.sub(r"^'(?=[-=+@])", "", line)
