"""A folder holds one run's results, whole, wherever it is moved."""

import itertools
import json
import os
import shutil
import signal
from pathlib import Path

import nibabel as nib
import pytest
from helpers import LEFT_HANDED, contents, pages, put, table, write_scan

from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.subject import process

SCAN = make_phantom((8, 7, 3), table((1000, 14)), tissues=True)
NEW = ["--odf", "solid_angle", "--lam", "99"]
pytestmark = pytest.mark.usefixtures("here", "blank_pictures")


@pytest.fixture
def fit(here):
    files = write_scan(here / "in", SCAN.data, SCAN.gtab, SCAN.mask)
    return lambda out, *flags: cli.fit([*files, "--out_dir", out, *flags])


def held(folder):
    return {n: v for n, v in contents(Path(folder)).items() if not n.endswith("pam5")}


def test_force_removes_what_the_earlier_report_lists_and_nothing_else(fit, here):
    assert fit("out", "--save_sigma", "--out_fa", "../beside.nii") == 0
    put("out/notes.txt", "mine"), put("out/kronsc_md.nii.gz.txt", "mine")
    assert fit("out", *NEW, "--force") == fit("fresh", *NEW) == 0
    assert held("out").keys() - held("fresh").keys() == {
        "notes.txt",
        "kronsc_md.nii.gz.txt",
    }
    assert Path("beside.nii").exists()


def names(folder):
    return set(contents(Path(folder)))


@pytest.mark.parametrize("name", ["fit.h5", "my code"])
def test_force_never_removes_a_saved_fit(name, fit):
    assert fit("out", "--out_fit", name, "--save_compressed", "--save_sigma") == 0
    assert fit("out", *NEW, "--force") == fit("fresh", *NEW) == 0
    assert names("out") - names("fresh") == {name, "compressed.h5"}
    (note,) = json.loads(Path("out/report.json").read_text())["notes"]
    assert name in note and "cannot make them again" in note


@pytest.mark.parametrize("command", [cli.fit, cli.denoise])
@pytest.mark.parametrize("source", ["*compressed.h5", "*corrected.nii.gz"])
def test_nor_what_only_the_raw_scan_gives(command, source):
    files = write_scan(Path("in"), SCAN.data, SCAN.gtab)
    flags = "--preprocess --save_fit --save_compressed --save_corrected --save_sigma"
    assert command([*files, *flags.split(), "--save_quality"]) == 0
    before = contents(Path())
    assert command([source, "--force"]) == 0
    after = contents(Path())
    for ending in ("fit.h5", "motion.tsv", "quality.png", "sigma.nii.gz"):
        (name,) = (name for name in before if name.endswith(ending))
        assert after[name] == before[name]


def test_a_compressed_fit_does_not_take_the_place_of_the_whole(fit, capsys):
    assert fit(".", "--save_fit", "--save_compressed") == 0
    before = contents(Path())
    assert cli.fit(["compressed.h5", "--save_fit", "--force"]) == 1
    assert "is compressed" in capsys.readouterr().err and contents(Path()) == before


def test_what_is_still_true_stays_until_it_is_outdated(fit):
    assert fit("out", "--save_sigma") == fit("out", "--save_tensor", "--force") == 0
    report = json.loads(Path("out/report.json").read_text())
    assert {"kronsc_sigma.nii.gz", "kronsc_md.nii.gz"} < set(report["outputs"])
    assert set(report["outputs"]) == names("out") and not report["notes"]
    assert fit("out", *NEW, "--force") == fit("fresh", *NEW) == 0
    assert names("out") == names("fresh")


def test_an_output_that_the_user_has_edited_stays(fit):
    assert fit("out", "--save_tensor") == 0
    later = Path("out/report.json").stat().st_mtime + 1
    os.utime("out/kronsc_md.nii.gz", (later, later))
    assert fit("out", *NEW, "--force") == fit("fresh", *NEW) == 0
    assert names("out") - names("fresh") == {"kronsc_md.nii.gz"}


def test_no_table_of_another_scan_stays_beside_a_denoised_image():
    first = write_scan(Path("a"), SCAN.data, SCAN.gtab, SCAN.mask)
    second = write_scan(Path("b"), 2 * SCAN.data, SCAN.gtab, SCAN.mask)
    assert cli.denoise([*first, "--shells", "1000", "--save_residual"]) == 0
    assert cli.denoise([*second, "--force"]) == 0
    assert Path("dwi_kronsc_residual.nii.gz").exists()
    assert not list(Path().glob("dwi_kronsc.bv*"))


@pytest.mark.parametrize("flag", ["--out_denoised=dwi.nii", "--out_report=dwi.json"])
def test_force_does_not_replace_the_sidecar_of_the_input(flag, capsys):
    files = write_scan(Path(), SCAN.data, SCAN.gtab)
    put("dwi.json", {"EchoTime": 0.08})
    before = contents(Path())
    assert cli.denoise([*files, flag, "--force"]) == 1
    assert "also an output" in capsys.readouterr().err and contents(Path()) == before


def test_the_app_keeps_its_saved_fit_and_what_a_lost_input_gave():
    add("a/sub-1/dwi/sub-1_dwi")
    mask = put("a/sub-1/dwi/sub-1_mask.nii", SCAN.mask.astype("u1"), LEFT_HANDED)
    assert bids("a", "--save_fit", "--save_corrected") == 0
    before = names("a/derivatives")
    mask.unlink()
    assert bids("a", "--force") == 0
    assert before <= names("a/derivatives")
    assert "cannot make them again" in pages("a/derivatives/k")


def test_an_earlier_output_that_is_now_an_input_stays(fit):
    assert fit("out", "--save_sigma") == 0
    assert fit("out", "--sigma_files", "out/kronsc_sigma.nii.gz", "--force") == 0
    assert Path("out/kronsc_sigma.nii.gz").exists()


@pytest.mark.parametrize("moves", [0, 2])
@pytest.mark.parametrize("is_kill", [False, True])
def test_an_interruption_leaves_one_run_or_no_report(moves, is_kill, fit, monkeypatch):
    count = itertools.count()

    def replace(draft, final, real=os.replace):
        if ".kronsc-" in str(draft) and next(count) == moves:
            if is_kill:  # after which nothing more is moved
                raise SystemError
            os.kill(os.getpid(), signal.SIGTERM)
        return real(draft, final)

    assert fit("out", "--save_sigma") == fit("new", *NEW) == 0
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        assert fit("out", *NEW, "--force") == (1 if is_kill else 130)
    if is_kill:
        assert not Path("out/report.json").exists()
        assert fit("out", *NEW, "--skip_finished") == 1
        assert fit("out", *NEW, "--skip_finished", "--force") == 0
    assert held("out") == held("new")


def test_of_two_commands_at_once_the_later_fails_and_replaces_nothing(
    fit, monkeypatch, capsys
):
    def meanwhile(*arguments, real=process.describe):
        shutil.copytree("other", "out", dirs_exist_ok=True)
        return real(*arguments)

    assert fit("other", *NEW) == 0
    monkeypatch.setattr(process, "describe", meanwhile)
    assert fit("out") == 1 and "while this one ran" in capsys.readouterr().err
    assert contents(Path("out")) == contents(Path("other"))


def add(stem):
    put(f"{stem}.nii", SCAN.data, LEFT_HANDED)
    put(f"{stem}.bval", SCAN.gtab.bvals[None]), put(f"{stem}.bvec", SCAN.gtab.bvecs.T)


def bids(root, *flags):
    words = root, f"{root}/derivatives/k", "participant", "--keep_motion", *flags
    return cli.bids([*words, "--skip_finished"])


@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
def test_a_study_goes_on_where_it_stopped_in_any_place(transfer, capsys):
    add("a/sub-1/dwi/sub-1_dwi"), add("a/sub-2/dwi/sub-2_dwi")
    assert bids("a", "--participant_label", "1") == 0
    transfer("a", "elsewhere/b")
    before = contents(Path("elsewhere/b/derivatives/k/sub-1"))
    assert bids("elsewhere/b") == 0
    assert "1 finished, 1 skipped" in capsys.readouterr().err
    assert contents(Path("elsewhere/b/derivatives/k/sub-1")) == before
    text = Path("elsewhere/b/derivatives/k/dataset_description.json").read_text()
    assert json.loads(text)["DatasetLinks"] == {"source": "../.."}


@pytest.mark.parametrize("change", ["nothing", "remark", "image", "table", "encoding"])
def test_an_input_that_has_really_changed_is_noticed(change, fit):
    assert fit("out") == 0
    os.utime("in/dwi.nii.gz", (0, 0))
    if change == "image":
        write_scan(Path("in"), SCAN.data + 1, SCAN.gtab)
    elif change == "table":
        text = Path("in/dwi.bval").read_text()
        put("in/dwi.bval", text.replace("1", "2"))  # of the same size
    elif change != "nothing":
        put(
            "in/dwi.json",
            {"Remark" if change == "remark" else "SliceEncodingDirection": "i"},
        )
    assert fit("out", "--skip_finished") == (change not in ("nothing", "remark"))


def test_every_lookalike_and_every_subject_without_a_scan_is_named(capsys):
    stems = ["sub-2/dwi/sub-2_DWI", "sub-3/dti/sub-3_dwi", "sub-4/sub-4_dwi"]
    stems += [
        "sub-1/dwi/sub-1_run-2_dwi copy",
        "Patient5/ep2d",
        "sub-1/ses-x/sub-1_dti",
    ]
    for stem in ("sub-1/dwi/sub-1_dwi", "sourcedata/old_dwi", *stems):
        add(f"a/{stem}")
    for name in ("sub-6/anat/sub-6_T1w", "sub-1/dwi/sub-1_sbref", "sub-7/DTI 30"):
        put(f"a/{name}.nii", SCAN.data[..., 0])
    assert bids("a") == 0
    for text in (
        capsys.readouterr().err,
        Path("a/derivatives/k/report.html").read_text(),
    ):
        for stem in (*stems, "sub-7/DTI 30"):
            assert f"{stem}.nii: it looks like a diffusion scan" in text
        assert "sub-6: it has no diffusion scan" in text
        assert not any(word in text for word in ("sbref", "old_dwi", "sub-6_T1w"))


def test_every_map_with_a_fourth_axis_says_what_that_encodes():
    scan = make_phantom((16, 16, 5), SCAN.gtab, snr=30, tissues=True)
    (
        add("a/sub-1/dwi/sub-1_dwi"),
        put("a/sub-1/dwi/sub-1_dwi.nii", scan.data, LEFT_HANDED),
    )
    assert bids("a") == 0
    found = {}
    for path in Path("a").rglob("*_dwimap.nii.gz"):
        fields = json.loads(Path(str(path).replace("nii.gz", "json")).read_text())
        assert "Model" in fields
        if len(shape := nib.load(path).shape) > 3:
            encoding = fields["OrientationEncoding"]
            assert (encoding["EncodingAxis"], encoding["Reference"]) == (3, "xyz")
            degree = encoding.get("SphericalHarmonicDegree", 1)  # which also has three
            assert shape[3] == (degree + 1) * (degree + 2) // 2
            found[path.name.split("_")[-2][6:]] = encoding["Type"]
    assert found == dict.fromkeys(("fod", "odf", "gmfod", "csffod"), "sh") | {
        "rgb": "dec"
    }
