"""Distortion in the BIDS app and the commands: what is found, written and told."""

import json
import shlex
from contextlib import chdir
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from distorted_head import B0, BRAIN, TRUTH, run, voxels_left, write, write_field_map
from helpers import contents, pages, put, relative_error
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import preprocess, read_scan
from dipy_kronsc.io.bids.files import Folders
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.bids.fields import find_field_sources
from dipy_kronsc.workflows.bids.scans import find_scans

pytestmark = pytest.mark.usefixtures("here", "blank_pictures")
AP, PA = "sub-1_dir-AP_dwi", "sub-1_dir-PA_dwi"
NO_ENCODING = {"PhaseEncodingDirection": None, "TotalReadoutTime": None}


def place(name):
    folders = [part for part in name.split("_") if part[:3] in ("sub", "ses")]
    return Path("raw", *folders, "dwi" if name.endswith("dwi") else "fmap", name)


def add(name, way="j", **fields):
    return write(
        place(name), run(way) if name.endswith("dwi") else run(way, B0), **fields
    )


def bids(*flags):
    return cli.bids(["raw", "out", "participant", "--keep_motion", *flags])


def output(pattern):
    (path,) = Path("out").rglob(pattern)
    return (
        json.loads(path.read_text())
        if path.suffix == ".json"
        else nib.load(path).get_fdata()
    )


def page():
    return pages("out")


def sources():
    root = Path("raw").absolute()
    found = find_field_sources(Folders(root), find_scans(root, [], 50).scans[0])
    paths = [*found.reversed_runs, *found.field_maps]
    return [path.stem for path in paths], found.warnings


def test_each_run_is_corrected_by_the_other_and_the_page_says_so():
    add(AP), add(PA, "j-")
    assert bids() == 0
    for way in "AP", "PA":
        assert voxels_left(output(f"*{way}*_fieldmap.nii.gz")) < 0.05
        sidecar = output(f"*{way}*_fieldmap.json")
        assert (
            sidecar["Units"] == "Hz"
            and sum(".nii" in s for s in sidecar["Sources"]) == 2
        )
    maps = [output(f"*{way}*-fa_dwimap.nii.gz")[BRAIN] for way in ("AP", "PA")]
    assert np.corrcoef(maps)[0, 1] > 0.97
    assert (
        page().count("was corrected, by runs") == page().count("--join_runs would") == 2
    )
    assert "*_fieldmap.*" in Path("out/.bidsignore").read_text()
    report, before = output("*AP*report.json"), contents(Path("out/sub-1"))
    assert report["distortion"]["shift_mm"] == pytest.approx(3, abs=0.6)
    with chdir("raw"):
        assert cli.bids([*shlex.split(report["repeat"])[1:], "--skip_finished"]) == 0
    assert contents(Path("out/sub-1")) == before


def test_keep_distortion_gives_the_fit_of_the_run_alone_and_leaves_no_stale_field():
    add(AP)
    assert bids() == 0 and "not corrected in 1 of 1 raw scans" in page()
    alone = output("*-fa_dwimap.nii.gz")
    add("sub-1_dir-PA_epi", "j-")
    assert bids("--skip_finished") == 1  # the means are new, so it is not finished
    assert bids("--force") == 0 and voxels_left(output("*_fieldmap.nii.gz")) < 0.06
    assert bids("--force", "--keep_distortion") == 0
    assert_array_equal(output("*-fa_dwimap.nii.gz"), alone)
    assert not list(Path("out").rglob("*fieldmap*"))
    assert "because of --keep_distortion" in page()


@pytest.mark.parametrize("fields", [{}, NO_ENCODING], ids=["stated", "not stated"])
def test_opposite_runs_are_joined_only_if_they_are_corrected(fields):
    add(AP, **fields), add(PA, "j-", **fields)
    assert bids("--join_runs") == 0
    assert output("*report.json")["steps"] == ["joining", "distortion"]
    assert abs(output("sub-1_model*_fieldmap.nii.gz")[BRAIN]).max() > 20
    assert ("is a guess" in page()) == bool(fields)
    assert bids("--join_runs", "--keep_distortion") == 0
    assert len(list(Path("out").rglob("*dir-*report.json"))) == 2
    assert "their phase encoding differs" in page()


def test_runs_that_cannot_be_corrected_stay_apart():
    add(AP, **NO_ENCODING), add(PA, "i", **NO_ENCODING)
    assert bids("--join_runs") == 0
    assert len(list(Path("out").rglob("*report.json"))) == 2
    assert "right angles" in page() and not list(Path("out").rglob("*fieldmap*"))


def test_a_field_map_corrects_and_a_broken_one_costs_only_a_warning():
    add(AP)
    path = write_field_map(place("sub-1"), IntendedFor=f"dwi/{AP}.nii")
    # These two come first, and are of no use.
    add("sub-1_dir-PA_epi", "j", PhaseEncodingDirection="j-")
    write_field_map(place("sub-1"), "fieldmap", move=((0, 24, 0),))
    assert bids() == 0 and "by the measured field map" in page()
    assert voxels_left(output("*_fieldmap.nii.gz")) < 0.05
    report = output("*report.json")
    used = {"field_map": "phasediff", "magnitude": "magnitude1"}
    used = {role: f"sub-1/fmap/sub-1_{end}.nii" for role, end in used.items()}
    assert report["field_sources"] == used and report["distortion"]["coverage"] > 0.95
    cited = [uri for uri in output("*_fieldmap.json")["Sources"] if "/fmap/" in uri]
    assert [uri.rpartition(":")[2] for uri in cited] == list(used.values())
    path.write_bytes(b"")
    assert (
        bids("--force") == 0 and not output("*report.json")["distortion"]["corrected"]
    )
    assert "not used for the field" in page()


def test_a_preprocessed_study_is_not_corrected_again():
    add(AP), add(PA, "j-")
    put("raw/dataset_description.json", {"DatasetType": "derivative"})
    assert bids("--join_runs") == 0
    assert set(output("*report.json")["steps"]) - {"coil gains"} == {"joining"}
    assert "usceptibility" not in page()


def test_a_map_is_kept_in_reserve_beside_a_run_of_another_encoding():
    add(AP)
    write_field_map(place("sub-1"))
    assert sources() == (["sub-1_phasediff"], [])
    add(PA, "j-")
    assert sources() == ([PA, "sub-1_phasediff"], [])


def test_an_identifier_rules_out_all_else():
    add(AP, B0FieldSource="mine"), add(PA, "j-")
    add("sub-1_acq-a_dir-PA_epi", "j-", B0FieldIdentifier="other")
    add("sub-1_acq-b_dir-PA_epi", "j-", B0FieldIdentifier=["x", "mine"])
    write_field_map(place("sub-1"), IntendedFor=f"dwi/{AP}.nii")
    assert sources() == (["sub-1_acq-b_dir-PA_epi"], [])


@pytest.mark.parametrize(
    ("target", "is_used"),
    [
        (f"dwi/{AP}.nii", True),
        ([f"bids::sub-1/dwi/{AP}.nii.gz"], True),
        (["func/sub-1_task-a_bold.nii", f"sub-1\\dwi\\{AP}.nii"], True),
        ("dwi/a_name_from_before.nii", True),
        (None, True),
        ("func/sub-1_task-a_bold.nii", False),
    ],
)
def test_intended_for_is_read_as_people_write_it(target, is_used):
    add(AP), put("raw/sub-1/func/sub-1_task-a_bold.nii")
    add("sub-1_dir-PA_epi", "j-", IntendedFor=target)
    assert sources() == (["sub-1_dir-PA_epi"] * is_used, [])


def test_nothing_is_taken_from_another_visit():
    scan = "sub-1_ses-a_dir-AP_dwi"
    add(scan), add("sub-1_ses-b_dir-PA_dwi", "j-")
    assert sources() == ([], [])
    write_field_map(place("sub-1_ses-b"), IntendedFor=f"ses-a/dwi/{scan}.nii")
    found, (warning,) = sources()
    assert (
        not found
        and "sub-1_ses-b_phasediff.nii" in warning
        and "another visit" in warning
    )


def test_each_other_encoding_is_taken_once_from_the_nearest_run():
    for number in 2, 3:
        add(f"sub-1_dir-AP_run-{number}_dwi")
    for number in 1, 2:
        add(f"sub-1_dir-PA_run-{number}_dwi", "j-")
    add("sub-1_dir-PA_epi", "j-"), add("sub-1_dir-LR_epi", "i")
    in_reserve = "sub-1_dir-PA_epi"
    assert sources() == (["sub-1_dir-PA_run-2_dwi", in_reserve, "sub-1_dir-LR_epi"], [])


def test_a_reversed_sbref_counts_and_the_scans_own_does_not():
    add(AP, B0FieldSource="pair", **NO_ENCODING)
    _, (warning,) = sources()
    assert "has the B0FieldIdentifier pair" in warning
    for way in "AP", "PA":
        put(f"raw/sub-1/dwi/sub-1_dir-{way}_sbref.nii")
        put(f"raw/sub-1/dwi/sub-1_dir-{way}_sbref.json", {"B0FieldIdentifier": "pair"})
    assert sources() == (["sub-1_dir-PA_sbref"], [])


def test_what_has_the_scans_own_shim_comes_first():
    add(AP, ShimSetting=[1, 2]), add(PA, "j-", ShimSetting=[1, 9])
    add("sub-1_acq-a_dir-PA_epi", "j-", ShimSetting=[1, 9])
    add("sub-1_acq-b_dir-PA_epi", "j-", ShimSetting=[1, 2])
    write_field_map(place("sub-1"), "fieldmap", ShimSetting=[1, 9])
    write_field_map(place("sub-1"), ShimSetting=[1, 2])
    runs, maps = ["sub-1_acq-b_dir-PA_epi", PA], ["sub-1_phasediff", "sub-1_fieldmap"]
    assert sources() == (runs + maps, [])


@pytest.mark.parametrize("flag", ["--reversed_files", "--field_map_files"])
def test_the_commands_take_either_means_and_give_the_numbers_of_python(flag):
    dwi, is_map = write("ap", run("j")), flag == "--field_map_files"
    means = write_field_map("map") if is_map else write("pa", run("j-"))
    assert cli.denoise([str(dwi), flag, str(means), "--out_dir", "out"]) == 0
    given = {"field_map": means} if is_map else {"reversed": read_scan(means)}
    scan = preprocess(read_scan(dwi), **given)
    assert_allclose(output("*fieldmap.nii.gz"), scan.field, atol=1e-4)
    assert relative_error(output("dwi_kronsc.nii.gz")[BRAIN], TRUTH[BRAIN]) < 0.05
    assert flag in output("*report.json")["repeat"]


def test_a_reversed_run_needs_no_tables():
    dwi, other = write("ap", run("j")), write("pa", run("j-"))
    Path("pa.bval").unlink()
    assert (
        cli.fit([str(dwi), "--reversed_files", str(other), "--out_field", "out/f.nii"])
        == 0
    )
    assert voxels_left(output("f.nii")) < 0.06
