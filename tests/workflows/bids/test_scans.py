"""Studies as they are kept: in an annex, from QSIPrep, in parts and in runs."""

import json
import os
import re
import shlex
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path

import moving_head
import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.io.peaks import load_pam
from helpers import LEFT_HANDED, angle, contents, fibre_signal, pages, save_image, table
from numpy.testing import assert_allclose

from dipy_kronsc import load_fit
from dipy_kronsc._utils import progress
from dipy_kronsc.io import read_gradients, read_scan
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.bids.derivatives import study_options
from dipy_kronsc.workflows.bids.joining import joined
from dipy_kronsc.workflows.bids.scans import find_scans

GTAB, FIBRE = table((1000, 14)), [1, 1, 0.2]
NOISE = np.random.default_rng(0).normal(0, 10, (6, 6, 4, 15))
DATA = (fibre_signal(GTAB, FIBRE) + NOISE).astype("f4")
LPS = np.diag([-2.0, -2, 2, 1])
PREPROCESSED = "sub-1_space-ACPC_desc-preproc"
pytestmark = pytest.mark.usefixtures("here")


def add(name, data=DATA, gtab=GTAB, affine=LEFT_HANDED, root="raw", **fields):
    folders = [part for part in name.split("_") if part[:3] in ("sub", "ses")]
    stem = Path(root, *folders, "dwi", f"{name}_dwi")
    stem.parent.mkdir(parents=True, exist_ok=True)
    save_image(f"{stem}.nii", data, affine)
    np.savetxt(f"{stem}.bval", gtab.bvals[None])
    np.savetxt(f"{stem}.bvec", gtab.bvecs.T)
    Path(f"{stem}.json").write_text(json.dumps(fields))
    return stem


def bids(*flags, root="raw"):
    return cli.bids([root, "out", "participant", *flags])


def found(**options):
    return find_scans(Path("raw").absolute(), [], 50, **options)


def read(pattern):
    return json.loads(next(Path("out").rglob(pattern)).read_text())


def unfetch(path):
    Path(path).unlink(missing_ok=True)
    os.symlink("../../.git/annex/objects/aa/bb/key/key", path)


@pytest.mark.skipif(not shutil.which("git-annex"), reason="needs git-annex")
def test_results_in_a_real_annex_are_never_changed(request):
    def git(line):
        user = "-c user.name=test -c user.email=test@example.invalid"
        words = ["git", "-C", "out", *user.split(), *line.split()]
        return subprocess.check_output(words, text=True, stderr=subprocess.STDOUT)

    add("sub-1"), add("sub-2")
    first = "--participant-label", "1", "--save_fit", "--log_file", "out/log.txt"
    Path("out").mkdir()
    assert bids(*first) == 0
    for line in ("init", "annex init", "annex add .", "commit -m saved"):
        git(line)
    saved = contents(Path("out/.git/annex/objects"))
    assert bids(*first, "--force") == bids("--participant-label", "2") == 0
    request.getfixturevalue("blank_pictures")
    for line in ("annex add .", "commit -m again"):
        git(line)
    assert saved.items() <= contents(Path("out/.git/annex/objects")).items()
    saved = contents(Path("out/.git/annex/objects"))
    git("annex drop --force sub-1/dwi --include *.png --or --include *.nii.gz")
    saved = {
        k: v for k, v in saved.items() if Path("out/.git/annex/objects", k).exists()
    }
    assert bids("--skip_finished") == 0
    assert "datalad get" in pages("out")
    assert bids(*first, "--force", "--lam", "50") == 0
    assert "param-fa" in git("diff --name-only")
    assert contents(Path("out/.git/annex/objects")) == saved


def test_an_ordinary_link_is_still_written_through(fit):
    Path("real.h5").write_text("old")
    os.symlink("real.h5", "link.h5")
    fit.save("link.h5")
    assert Path("link.h5").is_symlink() and load_fit("real.h5").shape == fit.shape


@pytest.mark.parametrize(
    "ending",
    ["dwi.nii", "dwi.bvec", "dwi.json", "dwi.b", "mask.nii", "part-phase_dwi.nii"],
)
def test_a_file_that_was_not_fetched_is_named_with_its_command(ending, capsys):
    path = add(PREPROCESSED).with_name(f"{PREPROCESSED}_{ending}")
    unfetch(str(path).replace("preproc_mask", "brain_mask"))
    assert bids() == 1
    said = capsys.readouterr().err
    assert "datalad get" in said and ending in said.partition("datalad get")[2]
    assert "Check the path" not in said


def test_so_are_a_description_a_pointer_and_a_subdataset(capsys):
    stem = add("sub-1")
    Path("raw/sub-2").mkdir(), Path("raw/.gitmodules").touch()
    assert "datalad get" in found().passed_over[Path("raw/sub-2").absolute()]
    Path(f"{stem}.bval").write_text("/annex/objects/MD5E-s9--ab.bval\n")
    unfetch(f"{stem}.nii")
    assert cli.fit([f"{stem}.{end}" for end in ("nii", "bval", "bvec")]) == 1
    assert capsys.readouterr().err.partition("datalad get")[2].count("sub-1_dwi") == 2
    unfetch("raw/dataset_description.json")
    assert bids() == 1 and "datalad get" in capsys.readouterr().err


@pytest.mark.usefixtures("blank_pictures")
def test_a_second_source_and_the_users_entries_keep_their_places():
    add("sub-1"), add("sub-2", root="other")
    assert bids() == 0
    path = Path("out/dataset_description.json")
    theirs = read(path.name)
    theirs["GeneratedBy"].append({"Name": "Manual"})
    theirs["DatasetLinks"]["atlas"], theirs["Authors"] = "../atlas", ["A lab"]
    path.write_text(json.dumps(theirs))
    assert bids(root="other") == bids("--skip_finished") == 0
    theirs["DatasetLinks"]["source2"] = "../other"
    assert read(path.name) == theirs and Path("out/report_source2.html").exists()
    sources = [read(f"sub-{n}*fa_dwimap.json")["Sources"][0] for n in (1, 2)]
    assert [source.split(":")[1] for source in sources] == ["source", "source2"]


@pytest.mark.usefixtures("blank_pictures")
def test_qsipreps_bvec_is_in_voxel_axes_and_doubt_is_refused(capsys):
    add(PREPROCESSED, affine=LPS)
    assert bids() == 1 and "fibres do not tell" in capsys.readouterr().err
    maker = {"GeneratedBy": [{"Name": "qsiprep", "Version": "1.0.1"}]}
    Path("raw/dataset_description.json").write_text(json.dumps(maker))
    assert bids() == 0
    pam = load_pam(next(Path("out").rglob("*param-peaks*.pam5")))
    assert angle(pam.peak_dirs[3, 3, 2, 0], FIBRE) < 10


def flat_bundles():
    x, y, _ = np.indices((20, 20, 6))
    tubes = ((x - y) % 8 < 3)[..., None]
    data = np.where(
        tubes, fibre_signal(GTAB, [1, 1, 0]), 1000 * np.exp(-8e-4 * GTAB.bvals)
    )
    return data + np.random.default_rng(0).normal(0, 15, data.shape)


@pytest.mark.parametrize("is_fsl", [False, True])
@pytest.mark.usefixtures("blank_pictures")
def test_in_doubt_the_fibres_decide(is_fsl):
    written = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs * [1 - 2 * is_fsl, 1, 1])
    add(PREPROCESSED, flat_bundles(), written, LPS)
    assert bids() == 0
    assert read("*report.json")["fsl_bvecs"] == is_fsl


def test_the_flip_warning_says_when_two_axes_do_the_same():
    written = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs * [-1, 1, 1])
    stem = add("sub-1", flat_bundles(), written, LPS)
    with pytest.warns(UserWarning, match="x axis flipped.*--fsl_bvecs.*flip of y"):
        read_scan(
            *(f"{stem}.{end}" for end in ("nii", "bval", "bvec")), fsl_bvecs=False
        )


@pytest.mark.parametrize(
    "text",
    [
        "0;0;0;0\n1.000;0,6;0,8;0\n2.500;0;0,6;0,8",
        "0 0 0 0\n1.000 0,6 0,8 0\n2.500,0 0 0,6 0,8",
        "0\t0\t0\t0\n1,000\t0.6\t0.8\t0\n2500\t0\t0.6\t0.8",
    ],
)
def test_a_thousands_mark_is_told_from_the_decimal_one(text):
    Path("table").write_text(text)
    gtab = read_gradients("table")
    assert gtab.bvals.tolist() == [0, 1000, 2500]
    assert_allclose(gtab.bvecs[2], [0, 0.6, 0.8])


@pytest.mark.parametrize(
    ("bvals", "data", "is_passed_over"),
    [
        ([5] * 15, DATA, True),
        ([0] + [5] * 14, 900 + NOISE, True),
        ([0] + [1] * 14, DATA, False),
    ],
)
def test_small_b_values_are_b0s_unless_the_signal_decays(bvals, data, is_passed_over):
    unit_vectors = np.r_[[[1, 0, 0]], GTAB.bvecs[1:]]
    add("sub-1_dir-AP")
    add("sub-1_dir-PA", data, gradient_table(bvals, bvecs=unit_vectors))
    assert len(found().passed_over) == is_passed_over


def test_real_and_imaginary_parts_are_joined(capsys):
    add("sub-1_part-real", 0.6 * DATA)
    assert bids() == 1 and "has no part-imag" in capsys.readouterr().err
    add("sub-1_part-imag", -0.8 * DATA)
    assert bids("--save_fit") == 0 and not found().passed_over
    fitted = load_fit(next(Path("out").rglob("*.h5"))).predict()
    assert_allclose(fitted, DATA - NOISE, atol=40)
    real, imaginary = (
        f"raw/sub-1/dwi/sub-1_part-{p}_dwi.nii" for p in ("real", "imag")
    )
    flags = ["--imaginary_files", imaginary, "--preprocess", "--save_fit"]
    assert cli.fit([real, *flags]) == 0
    assert_allclose(load_fit("fit.h5").predict(), fitted)


@pytest.mark.parametrize(
    ("units", "end", "radians"),
    [("rad", 4, 4), ("deg", 90, np.pi / 2), ("arbitrary", 70, np.pi)],
)
def test_an_inherited_sidecar_gives_the_units_of_the_phase(units, end, radians):
    ramp = np.linspace(-1, 1, 6)[:, None, None, None] + 0 * DATA
    stem, phase = add("sub-1_part-mag"), add("sub-1_part-phase", end * ramp)
    Path("raw/part-phase_dwi.json").write_text(json.dumps({"Units": units}))
    scan = read_scan(
        f"{stem}.nii", f"{stem}.bval", f"{stem}.bvec", phase=f"{phase}.nii"
    )
    assert_allclose(scan.data, DATA * np.exp(1j * radians * ramp), atol=0.01)


@pytest.mark.usefixtures("blank_pictures")
def test_sessions_are_chosen_by_label(capsys):
    add("sub-1_ses-a"), add("sub-1_ses-b"), add("sub-2_ses-a")
    assert bids("--session-label", "c") == 1 and "ses-c" in capsys.readouterr().err
    assert bids("--session-label", "ses-b") == 0
    assert [p.name[:11] for p in Path("out").rglob("*report.json")] == ["sub-1_ses-b"]
    assert Path("out/ses-b.html").exists()


def test_the_tracking_line_steps_by_the_voxels_of_a_mouse(capsys):
    stem = add("sub-1", affine=np.diag([-0.1, 0.1, 0.1, 1]))
    assert cli.fit([f"{stem}.{end}" for end in ("nii", "bval", "bvec")]) == 0
    assert "--step_size 0.025 --minlen 0" in capsys.readouterr().err


@pytest.mark.usefixtures("blank_pictures")
def test_runs_are_joined_with_one_gain_and_in_one_frame():
    low, high = table((700, 12)), table((1400, 12))
    still = moving_head.scan(low)
    shift = moving_head.pose((3, 0, 2))
    moved = moving_head.scan(high, dict.fromkeys(range(13), shift))
    add("sub-1_acq-low", still.data, low, moving_head.AFFINE)
    add("sub-1_acq-high", 1.4 * moved.data, high, moving_head.AFFINE)
    assert bids("--join_runs", "--save_fit") == 0
    report = read("sub-1_model-kronsc_report.json")
    assert "--join_runs" in report["repeat"] and "b0s" not in str(report["warnings"])
    assert "Joined from sub-1_acq-high" in pages("out")
    motion = np.loadtxt(
        next(Path("out").rglob("*timeseries.tsv")), skiprows=1, usecols=range(6)
    )
    shifts = moving_head.in_voxel_axes(motion[13:])[:, [0, 2]]
    assert_allclose(shifts, np.tile([-3, -2], (13, 1)), atol=0.3)
    fit = load_fit(next(Path("out").rglob("*.h5")))
    # The first run is the high shell, so its frame and its gain are those of the fit.
    expected = moving_head.scan(low, dict.fromkeys(range(13), shift)).data
    level = fit.predict()[fit.mask][:, 14:].sum() / expected[fit.mask][:, 1:].sum()
    assert level == pytest.approx(1.4, rel=0.03)
    with chdir("raw"):
        assert cli.bids([*shlex.split(report["repeat"])[1:], "--skip_finished"]) == 0


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"EchoTime": 0.0801}, None),
        ({"EchoTime": 0.1}, "echo times"),
        ({"PhaseEncodingDirection": "j-"}, "phase encoding"),
        ({"MultipartID": "other"}, "MultipartID"),
        ({"affine": LEFT_HANDED * [1, 1, 1.5, 1]}, "grids"),
        ({"gtab": table((1000, 15), n_b0=0)}, "no b0"),
        ({"data": DATA + 1j}, "complex"),
    ],
)
def test_what_cannot_be_joined_says_why(other, reason):
    same = {"EchoTime": 0.08, "PhaseEncodingDirection": "j", "MultipartID": "dwi"}
    add("sub-1_ses-a_run-1", **same), add("sub-1_ses-a_run-2", **same | other)
    add("sub-1_ses-b_run-1", **same)
    *first, last = joined(found().scans, study_options({"keep_distortion": True}))
    assert len(first) == (2 if reason else 1) and not last.notes
    assert all((reason or "Joined") in scan.notes[0] for scan in first)


def test_long_work_leaves_its_progress_in_the_log(files, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_WAIT", 0)
    assert cli.denoise([*files, "--log_file", "log"]) == 0
    for stage in "Reading", "Fitting", "Writing dwi_kronsc.nii.gz":
        assert re.search(rf"{stage}: \d+%, about \d+ s left", Path("log").read_text())
    assert nib.load("dwi_kronsc.nii.gz").shape[-1] == 31
