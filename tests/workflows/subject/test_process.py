"""The commands, the BIDS app and three lines of Python are one way to a fit."""

import json
import shlex
from pathlib import Path

import moving_head
import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from helpers import FSL, angle, by_fsl, contents, put, table, write_scan
from moving_head import RIGHT_HANDED, pose
from numpy.testing import assert_allclose, assert_array_equal

import dipy_kronsc as kronsc
from dipy_kronsc.workflows import (
    BidsKronscFlow,
    DenoiseKronscFlow,
    ReconstKronscFlow,
    cli,
)
from dipy_kronsc.workflows.bids.scans import find_scans

pytestmark = pytest.mark.usefixtures("here", "blank_pictures")

GTAB = table((1000, 14))
both_commands = pytest.mark.parametrize("command", [cli.fit, cli.denoise])


def read(pattern):
    (path,) = Path().glob(pattern)
    return json.loads(path.read_text())


def image(pattern):
    (path,) = Path().glob(pattern)
    return nib.load(path).get_fdata()


@pytest.fixture(scope="module")
def head():
    """It turns in volume 4, and loses slice 9 of volume 7."""
    moves = {4: pose((3, -2, 1), (2, -3, 6))}
    head = moving_head.scan(GTAB, moves, eddy=0.02, z_sign=-1)
    data = head.data.copy()
    data[:, :, 9, 7] *= 0.3
    return head._replace(data=data)


@pytest.fixture(scope="module")
def dwi(head, tmp_path_factory):
    """Its image in a raw BIDS study: right-handed, with FSL's vectors."""
    stem = tmp_path_factory.mktemp("raw") / "sub-1/dwi/sub-1_dwi"
    put(f"{stem}.bval", GTAB.bvals[None])
    put(f"{stem}.bvec", (GTAB.bvecs * FSL).T)
    put(f"{stem}.json", {"PhaseEncodingDirection": "j-"})
    return put(f"{stem}.nii", head.data, RIGHT_HANDED)


@pytest.fixture(scope="module")
def expected(dwi):
    scan = kronsc.preprocess(kronsc.read_scan(dwi))
    fit = kronsc.JointSpatialAngularModel(scan.gtab).fit(scan).with_odf("multi_tissue")
    return scan, fit


def assert_is_the_fit_of_python(pattern, expected):
    (path,), (scan, fit) = Path().glob(pattern), expected
    saved = kronsc.load_fit(path)
    assert_allclose(saved.model.gtab.bvecs, scan.gtab.bvecs, atol=1e-6)
    assert_allclose(saved.predict(), fit.predict(), atol=1e-3)
    assert_array_equal(saved.affine, RIGHT_HANDED)
    assert np.argwhere(saved.outliers).tolist() == [[9, 7]]


def test_three_lines_give_the_head_at_rest(head, expected):
    scan, fit = expected
    assert angle(fit.model.gtab.bvecs[1:], head.true_gtab.bvecs[1:]).max() < 0.5
    assert angle(GTAB.bvecs[4], head.true_gtab.bvecs[4]) > 3
    error = (fit.predict() - head.truth)[head.mask & scan.mask][:, 1:]
    assert np.sqrt(np.mean(error**2)) < 11  # the noise is 15


def test_the_fit_command_gives_their_numbers(dwi, expected):
    flags = "--preprocess --odf multi_tissue --save_fit"
    assert cli.fit([str(dwi), *flags.split()]) == 0
    assert_is_the_fit_of_python("fit.h5", expected)
    scan, fit = expected
    assert_allclose(load_pam("peaks.pam5").shm_coeff, fit.shm_coeff, atol=1e-5)
    assert_array_equal(image("computed_mask.nii.gz"), scan.mask)
    motion = np.loadtxt("motion.tsv", skiprows=1, usecols=range(6))
    assert_allclose(motion, scan.motion.parameters, atol=1e-6)
    report = read("report.json")
    assert report["steps"] == list(scan.steps) and not report["warnings"]
    assert report["fsl_bvecs"] and "--preprocess" in shlex.split(report["repeat"])


def test_the_denoising_command_gives_their_numbers(dwi, expected):
    assert cli.denoise([str(dwi), "--preprocess", "--save_fit"]) == 0
    assert_is_the_fit_of_python("*fit.h5", expected)
    scan, fit = expected
    assert_array_equal(
        image("dwi_kronsc.nii.gz")[fit.mask], fit.denoise(scan)[fit.mask]
    )
    assert_allclose(np.loadtxt("dwi_kronsc.bvec").T * FSL, scan.gtab.bvecs, atol=1e-6)


def test_the_bids_app_gives_their_numbers(dwi, expected):
    flags = "out participant --save_fit --exact_files"
    assert cli.bids([str(dwi.parents[2]), *flags.split()]) == 0
    assert_is_the_fit_of_python("out/**/*fit.h5", expected)
    fractions = expected[1].volume_fractions
    assert_allclose(image("out/**/*param-wm_*.gz"), fractions[..., 2], atol=1e-5)


@pytest.mark.parametrize("door", ["fit", "denoise", "bids"])
def test_each_door_saves_the_corrected_scan_of_python(door, dwi, expected):
    arguments = [str(dwi), "--preprocess", "--out_dir", "out", "--small_files"]
    if door == "bids":
        arguments = [str(dwi.parents[2]), "out", "participant"]
    arguments.append("--save_corrected")
    assert getattr(cli, door)(arguments) == 0
    (path,) = {*Path("out").rglob("*corrected*.gz")} - {*Path().rglob("*.*.nii.gz")}
    scan, saved = expected[0], kronsc.read_scan(path)
    for name in ("data", "mask", "weights", "outliers", "steps", "noise_gain"):
        assert_array_equal(getattr(saved, name), getattr(scan, name))
    assert_allclose(saved.gtab.bvecs, scan.gtab.bvecs, atol=1e-12)
    assert getattr(cli, door)([*arguments, "--skip_finished"]) == 0


@both_commands
def test_a_scan_that_is_not_corrected_is_not_saved_as_such(command, dwi, capsys):
    assert command([str(dwi), "--save_corrected"]) == 1
    assert "Add --preprocess" in capsys.readouterr().err and not contents(Path())


def test_keep_outliers_says_when_it_comes_too_late(dwi):
    assert cli.fit([str(dwi), "--preprocess", "--keep_outliers"]) == 0
    report = read("report.json")
    assert report["outliers_repaired"] and "cannot keep" in report["warnings"][0]
    assert cli.fit([str(dwi), "--preprocess", "--keep_motion", "--force"]) == 0
    assert not read("report.json")["motion"]["corrected"]


@pytest.mark.parametrize(("flags", "axis"), [("", 0), ("--phase_axis 2", 2)])
def test_the_correction_takes_the_sidecars_encoding_unless_told(flags, axis, head):
    slab = np.s_[:, :, 8:14]
    files = write_scan(Path(), head.data[slab], GTAB, head.mask[slab])
    put("dwi.json", {"PhaseEncodingDirection": "i-"})  # the data would show j
    assert cli.fit([*files, "--preprocess", "--lam", "50", *flags.split()]) == 0
    assert read("report.json")["motion"]["phase_axis"] == axis


@pytest.mark.parametrize(("kind", "is_raw"), [("raw", True), ("derivative", False)])
def test_a_derivative_dataset_is_not_corrected_again(kind, is_raw, phantom):
    put("in/dataset_description.json", {"DatasetType": kind})
    for path in map(Path, write_scan(Path(), phantom.data, by_fsl(phantom.gtab))):
        put(f"in/sub-1/dwi/sub-1_{path.name}").write_bytes(path.read_bytes())
    (scan,) = find_scans(Path("in").absolute(), [], 50).scans
    assert scan.is_raw == is_raw
    assert cli.bids(["in", "out", "participant"]) == 0
    assert read("out/**/*_report.json")["motion"]["corrected"] == is_raw
    assert ("These are raw scans" in Path("out/report.html").read_text()) == is_raw


@both_commands
@pytest.mark.parametrize("with_mask", [False, True])
def test_the_image_is_enough(command, with_mask, files):
    def outputs(folder, arguments):
        mask = files[3:] * with_mask
        assert command([*arguments, *mask, "--out_dir", folder]) == 0
        written = contents(Path(folder)).items()
        return {n: json.loads(b) if n.endswith(".json") else b for n, b in written}

    assert outputs("found", files[:1]) == outputs("named", files[:3])


def test_each_subject_of_a_wildcard_finds_its_own_tables(phantom, capsys):
    for name, gtab in (("a", phantom.gtab), ("b", table((1500, 30))), ("c", GTAB)):
        write_scan(Path(name), phantom.data, gtab, phantom.mask)
    Path("c/dwi.bval").unlink()
    flags = "--out_strat append --save_fit --lam 200"
    assert cli.fit(["*/dwi.nii.gz", "*/mask.nii.gz", *flags.split()]) == 1
    said = capsys.readouterr().err
    assert "2 finished" in said and "Name its gradient files" in said
    highest = [kronsc.load_fit(f"{n}/fit.h5").model.gtab.bvals.max() for n in "ab"]
    assert highest == [2000, 1500]


@both_commands
def test_a_command_refuses_b0s_alone(command, phantom, capsys):
    assert command([str(put("b0.nii", phantom.data[..., :1]))]) == 1
    (line,) = (s for s in capsys.readouterr().err.splitlines() if "ERROR" in s)
    assert "weighted" in line and set(contents(Path())) == {"b0.nii"}


@pytest.mark.parametrize(
    ("flow", "keyword"),
    [
        (ReconstKronscFlow, "preproces"),
        (ReconstKronscFlow, "out_denoised"),
        (DenoiseKronscFlow, "odf"),
        (DenoiseKronscFlow, "correct_motion"),
        (BidsKronscFlow, "out_fa"),
        (BidsKronscFlow, "fsl_bvecs"),
    ],
)
def test_a_keyword_that_a_workflow_lacks_is_refused(flow, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'"):
        flow().run("in", "out", "participant", **{keyword: True})
