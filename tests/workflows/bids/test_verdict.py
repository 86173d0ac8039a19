"""Which scans are doubted, why, and in what order; on made-up reports."""

import json
from pathlib import Path

import numpy as np
import pytest
from made_up_study import entries_of, report, write

from dipy_kronsc.io.tables.records import read_records
from dipy_kronsc.workflows.bids.marks import MARKS_FILE, read_marks, scan_name, visit_of
from dipy_kronsc.workflows.bids.verdict import judge

SWAPPED = "The directions in a.bvec fit the anatomy clearly better with their axes"
LOST = [{"slice": 3, "volume": volume} for volume in range(20)]


def judged(*reports):
    verdicts = [entry.verdict for entry in entries_of(dict(enumerate(reports)))]
    judge(verdicts)
    return [(verdict.state, *verdict.reason_names) for verdict in verdicts]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, ("fine",)),
        ({"outliers": LOST[:1]}, ("fine",)),
        ({"snr": 14}, ("check", "noise")),
        ({"snr": 9}, ("poor", "noise")),
        ({"quality": {"cnr": {"1000": 2, "3000": 0.1}}}, ("poor", "noise")),
        ({"relative_residual": 0.3}, ("check", "residual")),
        ({"motion": {"spread_mm": 17}}, ("poor", "motion")),
        ({"outliers": LOST}, ("check", "lost slices")),
        ({"outliers": LOST, "steps": ["spikes"]}, ("check", "spikes or lost slices")),
        (
            {"brain_ml": 2000, "quality": {"ghost": 0.3}},
            ("poor", "ghost", "brain volume"),
        ),
        ({"quality": {"spike_left": True}}, ("check", "spikes")),
        ({"quality": {"brain_cut": 0.9}}, ("poor", "cut brain")),
        ({"quality": {"brain_found": False}, "brain_ml": 4000}, ("poor", "no brain")),
        ({"warnings": [SWAPPED]}, ("poor", "b-vectors")),
        ({"warnings": ["There is no transform to a_T1w.nii."]}, ("check", "T1")),
        ({"warnings": ["The b0s disagree: 3 is bright."]}, ("check", "b0s")),
        ({"warnings": ["The sidecar is not used. a.json"]}, ("check", "sidecar")),
        ({"warnings": ["Anything else in acq-lowfield."]}, ("check", "warning")),
    ],
)
def test_a_scan_alone_is_judged_by_the_limits(changes, expected):
    assert judged(report(**changes)) == [expected]


def test_a_study_doubts_the_scan_that_is_worse_than_its_peers_and_no_other(rng):
    def usual(**changes):
        snr, ml, residual, motion = np.exp(0.08 * rng.normal(size=4))
        values = {"snr": 50 * snr, "brain_ml": 1400 * ml}
        values |= {
            "relative_residual": 0.05 * residual,
            "motion": {"spread_mm": motion},
        }
        return report(**values | changes)

    odd = usual(snr=25), usual(brain_ml=800), usual(snr=150)
    # Another site's scans are noisier, and are compared among themselves.
    site = [usual(snr=25, protocol={"voxels": "1.5 mm"}) for _ in range(30)]
    verdicts = judged(*odd, *site, *(usual() for _ in range(100)))
    assert verdicts[:2] == [("check", "noise"), ("check", "brain volume")]
    assert set(verdicts[2:]) == {("fine",)}
    assert set(judged(odd[0], usual(), usual())) == {("fine",)}  # too few to tell


def test_other_directions_and_a_harmless_cut_are_not_held_against_a_scan():
    short = report(protocol={"directions": "12 at b=1000"}, quality={"total_cnr": 5})
    cut = report(quality={"brain_cut": 0.5})
    assert set(judged(cut, *[short] * 4, *[report()] * 6)) == {("fine",)}


def test_motion_that_could_not_be_measured_is_a_reason():
    unaligned = report()
    unaligned["motion"] = {"corrected": True}
    assert judged(unaligned) == [("check", "not aligned")]


def test_a_rare_protocol_is_named():
    short = report(protocol={"directions": "12 at b=1000"})
    verdicts = [e.verdict for e in entries_of({0: short, 1: report(), 2: report()})]
    judge(verdicts)
    (reason,), *others = (verdict.reasons for verdict in verdicts)
    assert "12 at b=1000, where 2 scans have 30 at b=1000" in reason.text
    assert not any(others) and set(judged(short, report())) == {("fine",)}


def test_the_likeliest_to_be_excluded_come_first(tmp_path):
    worst_last = [
        report(outliers=LOST[:1]),
        report(warnings=["There is no transform to a_T1w.nii."]),
        report(outliers=LOST),
        report(snr=9),
        report(motion={"spread_mm": 17}),
        report(warnings=[SWAPPED]),
    ]
    reports = {f"sub-{n}": each for n, each in enumerate(worst_last)}
    text = write(tmp_path, entries_of(reports)).read_text()
    assert sorted(reports, key=lambda name: -text.index(f">{name}<")) == [*reports]


def test_the_table_has_bids_columns_and_a_definition_of_each(tmp_path):
    two = report(quality={"cnr": {"700": 1.5, "2000": 3}, "ghost": None}, snr=9)
    page = write(tmp_path, entries_of({"sub-1": report(), "sub-2_ses-b_run-1": two}))
    rows = read_records(tmp_path / "report_quality.tsv", ["scan"])
    columns = [
        "participant_id",
        "session_id",
        "state",
        "reasons",
        "cnr_b700",
        "cnr_b1000",
        "ghost",
    ]
    assert [[row[column] for column in columns] for row in rows] == [
        ["sub-1", "n/a", "fine", "n/a", "n/a", "2", "0"],
        ["sub-2", "ses-b", "poor", "noise", "1.5", "n/a", "n/a"],
    ]
    sidecar = json.loads((tmp_path / "report_quality.json").read_text())
    assert list(sidecar) == list(rows[0]) and sidecar["motion_mm"]["Units"] == "mm"
    assert sidecar["ghost"]["Description"].endswith("above 0.05, poor above 0.15.")
    assert sidecar["cnr_b700"]["Description"] in page.read_text()


def test_the_overview_takes_under_1_kb_a_scan_however_much_is_said(tmp_path):
    bad = report(snr=9, outliers=LOST, warnings=["A long warning. " * 50] * 9)
    sizes = [
        write(tmp_path, entries_of({f"sub-{n:04}": bad for n in range(count)}))
        .stat()
        .st_size
        for count in (1, 11)
    ]
    assert sizes[0] + 100 * (sizes[1] - sizes[0]) < 1e6


@pytest.mark.parametrize(
    ("content", "cause"),
    [("sub-1\n", "has no header"), ("participant_id,scan\nsub-1,\n", "names no scan")],
)
def test_a_damaged_file_of_marks_is_named_and_left_alone(tmp_path, content, cause):
    (tmp_path / MARKS_FILE).write_text(content)
    text = write(tmp_path, entries_of({"sub-1": report()})).read_text()
    assert f" {MARKS_FILE} {cause}" in text
    assert (tmp_path / MARKS_FILE).read_text() == content


def test_a_spreadsheets_notes_are_read_as_the_page_keeps_them(tmp_path):
    rows = 'Scan;Note\nsub-1;"two\nlines"\nsub-2;n/a\nsub-3;\'-3 slices\n'
    (tmp_path / MARKS_FILE).write_text(rows)
    expected = {"sub-1": "two lines", "sub-2": "", "sub-3": "-3 slices"}
    assert read_marks(tmp_path / MARKS_FILE) == expected


def test_a_name_tells_apart_files_that_lack_their_session():
    name = scan_name(Path("out/sub-1/ses-a/dwi/sub-1_run-2_model-kronsc_report.json"))
    assert name == "sub-1_run-2_ses-a"
    assert visit_of(name) == {"participant_id": "sub-1", "session_id": "ses-a"}


def test_the_name_of_the_output_folder_is_no_part_of_a_scans():
    path = Path("ses-1_results/sub-1/dwi/sub-1_model-kronsc_report.json")
    assert scan_name(path) == "sub-1"
