"""The group level: the tables and the responses of a study's finished scans."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dipy_kronsc._utils.annex import NotFetchedError
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import existing_file
from dipy_kronsc._utils.warn import listed, logger
from dipy_kronsc.io.bids.sidecar import read_json, write_json
from dipy_kronsc.io.mrtrix import (
    ResponseFiles,
    mean_responses,
    read_mrtrix_responses,
    write_response,
)
from dipy_kronsc.io.tables.records import read_records, write_records
from dipy_kronsc.workflows.bids.derivatives import folder_names
from dipy_kronsc.workflows.bids.marks import MARKS_FILE, read_marks, scan_name, visit_of
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.job import Paths, describe_error
from dipy_kronsc.workflows.subject.tables import PROFILE_COLUMNS, REGION_COLUMNS

Record = dict[str, Any]

_SCAN_COLUMNS = {
    "participant_id": {"Description": "The participant, as in participants.tsv"},
    "session_id": {"Description": "The session, if the study has any"},
    "scan": {"Description": "The start of the names of the scan's results"},
}
_WHITE_MATTER = "tissues", "white_matter"  # its atlas and its region
_TISSUES = "wm", "gm", "csf"
_SAME_SHELL = 0.05  # scanners vary their b-values by less between scans
# What a damaged or foreign file can raise.
_DAMAGE = OSError, ValueError, KeyError, TypeError, AttributeError


@dataclass(frozen=True)
class _Finished:
    """What one scan adds to the group. `problem` says why it lacks a row."""

    name: str
    regions: dict[tuple[str, str], Record]
    problem: str
    profiles: Path | None = None
    responses: ResponseFiles | None = None
    atlases: dict[str, str] = field(default_factory=dict)

    @property
    def identity(self) -> Record:
        """The first cells of its rows."""
        return {"scan": self.name, **visit_of(self.name)}


def run_group(out: Path, options: Options) -> Paths:
    """Write the group's files into `out`, and return them."""
    if options.uses_template:
        raise ValueError("--atlas and --save_mni are flags of the participant level.")
    reports = {scan_name(path): path for path in _find_reports(out)}
    marks = _exclusions(out, options, reports)
    chosen = (
        folder_names("sub", options.participant_label),
        folder_names("ses", options.session_label),
    )
    scans = [
        _read_scan(name, path)
        for name, path in reports.items()
        if name not in marks
        and all(set(folders) & set(name.split("_")) for folders in chosen if folders)
    ]
    if not scans:
        raise FileNotFoundError(
            f"{out} has no finished scan that is chosen and not excluded. Run the "
            "participant level first, with this output folder."
        )
    _refuse_mixed_atlases(scans)

    tables = {"regions": _region_rows(scans), "profiles": _profile_rows(scans)}
    responses = _group_responses(scans)
    names = [f"{table}.{ending}" for table in tables for ending in ("tsv", "json")]
    files = {name: out / f"group_{name}" for name in [*names, *responses]}
    with staged(files) as drafts:
        for table, own in (("regions", REGION_COLUMNS), ("profiles", PROFILE_COLUMNS)):
            columns = _SCAN_COLUMNS | own
            write_records(drafts[f"{table}.tsv"], list(columns), tables[table])
            write_json(drafts[f"{table}.json"], columns | {"ExcludedScans": marks})
        for name, (response, tissue) in responses.items():
            write_response(drafts[name], response, tissue)
    logger.info(
        "Scans: %d gathered, and %d excluded. Wrote %s.",
        len(scans),
        len(marks),
        ", ".join(map(str, files.values())),
    )
    return files


def _find_reports(out: Path) -> list[Path]:
    name = "dwi/sub-*_model-kronsc*_report.json"
    return sorted([*out.glob(f"sub-*/{name}"), *out.glob(f"sub-*/ses-*/{name}")])


def _exclusions(out: Path, options: Options, reports: Paths) -> dict[str, str]:
    """Return the note on each finished scan that is to be left out."""
    given = options.exclude_scans
    path = out / MARKS_FILE if given is None else existing_file(given)
    marks = read_marks(path)
    if unknown := sorted(marks.keys() - reports):
        logger.warning(
            "%s names scans that are not among the finished ones, which are named like "
            "%s: %s.",
            path,
            min(reports, default="sub-01"),
            listed(unknown),
        )
    return {name: note for name, note in marks.items() if name in reports}


def _read_scan(name: str, path: Path) -> _Finished:
    """Read what a report lists. A damaged file costs only its own scan."""
    try:
        report = read_json(path)
        template = report.get("template", {})

        def listed_files(ending: str) -> list[Path]:
            names = [name for name in report["outputs"] if name.endswith(ending)]
            return [path.with_name(name) for name in names]

        white = report["white_matter"] or {"reason": "No white matter was found."}
        regions = {_WHITE_MATTER: white | {"imaged": template.get("imaged")}}
        for table in listed_files("_regions.tsv"):
            for row in read_records(table, list(REGION_COLUMNS)):
                regions[row["atlas"], row["region"]] = row
        responses = listed_files("_response.txt")
        return _Finished(
            name,
            regions,
            "The scan was not run with this atlas.",
            next(iter(listed_files("_profiles.tsv")), None),
            read_mrtrix_responses(responses) if responses else None,
            template.get("atlases", {}),
        )
    except NotFetchedError:
        raise
    except _DAMAGE as error:
        logger.warning("The rows of %s are n/a. %s", name, describe_error(error))
        return _Finished(name, {}, "Its results cannot be read. Run the scan again.")


def _refuse_mixed_atlases(scans: list[_Finished]) -> None:
    versions = {version for scan in scans for version in scan.atlases.items()}
    for name, count in Counter(name for name, _ in versions).items():
        if count > 1:
            raise ValueError(
                f"The scans were measured with {count} different atlases that are all "
                f"called {name}. Run the participant level again for everyone, with "
                "one of them and --skip_finished."
            )


def _region_rows(scans: list[_Finished]) -> Iterator[Record]:
    """Yield a row for each scan and for each region that any scan has."""
    keys = dict.fromkeys([_WHITE_MATTER, *(k for scan in scans for k in scan.regions)])
    for scan in scans:
        identity = scan.identity
        for atlas, region in keys:
            row = scan.regions.get((atlas, region), {"reason": scan.problem})
            yield identity | row | {"atlas": atlas, "region": region}


def _profile_rows(scans: list[_Finished]) -> Iterator[Record]:
    for scan in scans:
        if scan.profiles is None:
            continue
        identity = scan.identity
        try:
            rows = read_records(scan.profiles, list(PROFILE_COLUMNS))
        except NotFetchedError:
            raise
        except _DAMAGE as error:
            logger.warning("%s has no profiles. %s", scan.name, error)
        else:
            yield from (identity | row for row in rows)


def _group_responses(scans: list[_Finished]) -> dict[str, tuple[ResponseFiles, str]]:
    """Return the mean and the tissue for each file, by its name after "group_".

    Scans with other shells get a mean of their own.
    """
    protocols: list[list[ResponseFiles]] = []
    for own in filter(None, (scan.responses for scan in scans)):
        alike = next((same for same in protocols if _is_alike(same[0], own)), None)
        if alike is None:
            protocols.append([own])
        else:
            alike.append(own)
    files = {}
    for mean in map(mean_responses, protocols):
        shells = "".join(f"b{bval:.0f}" for bval in np.asarray(mean.shells)[1:])
        start = f"acq-{shells}_" if len(protocols) > 1 else ""
        for tissue in _TISSUES:
            files[f"{start}label-{tissue.upper()}_response.txt"] = mean, tissue
    return files


def _is_alike(first: ResponseFiles, second: ResponseFiles) -> bool:
    return first.response.shape == second.response.shape and np.allclose(
        np.asarray(first.shells), np.asarray(second.shells), _SAME_SHELL
    )
