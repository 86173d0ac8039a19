"""The T1 in the commands and the BIDS app."""

import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from distorted_head import write
from folded_head import SECONDS, run, t1
from helpers import put
from moving_head import pose
from nibabel.processing import resample_from_to
from numpy.testing import assert_allclose

from dipy_kronsc import preprocess, read_scan
from dipy_kronsc.workflows import cli

pytestmark = pytest.mark.usefixtures("here", "blank_pictures")
SIDECAR = {"PhaseEncodingDirection": "j", "TotalReadoutTime": SECONDS}
GOOD = "raw/sub-1/anat/sub-1_run-2_T1w.nii"


def output(pattern):
    (path,) = Path("out").rglob(pattern)
    return json.loads(path.read_text()) if path.suffix == ".json" else path


def test_every_door_gives_one_field_and_the_transform_is_that_of_the_good_t1():
    scan, hertz, brain = run()
    dwi = write("raw/sub-1/dwi/sub-1_dwi", replace(scan, sidecar=SIDECAR))
    put("raw/sub-1/anat/sub-1_run-1_T1w.nii", "cut short")
    image = t1(pose((0, -22, 15)))  # as after setting the origin to the commissure
    image.set_qform(t1().affine, code=1, update_affine=False)
    nib.save(image, GOOD)
    expected = preprocess(read_scan(dwi), anatomy=GOOD, keep_motion=True).field
    assert np.std((expected - hertz)[brain]) * SECONDS < 0.1

    flags = ["--keep_motion", "--exact_files"]
    named = ["--anatomy_files", GOOD, "--out_field", "field.nii"]
    assert cli.denoise([str(dwi), *flags, *named]) == 0
    assert cli.bids(["raw", "out", "participant", *flags, "--field_from_t1"]) == 0
    for path in ("field.nii", output("*_fieldmap.nii.gz")):
        assert_allclose(nib.load(path).get_fdata(), expected, atol=0.01)

    report = output("*_report.json")
    name = GOOD.removeprefix("raw/")
    assert report["anatomy"] == {"file": name, "registered": True}
    assert report["field_sources"] == {"T1": name}
    said = " ".join(report["warnings"])
    assert "no transform to sub-1_run-1" in said and "qform" in said
    # By its qform, which ITK reads, the T1 lies as the scan does.
    numbers = output("*_xfm.txt").read_text().splitlines()[3].split()[1:]
    assert_allclose(np.array(numbers, float)[9:], 0, atol=1)

    if shutil.which("antsApplyTransforms"):
        maps = output("*desc-preproc_dwi.nii.gz")
        line = ["antsApplyTransforms", "-d", "3", "-e", "3", "-i", maps, "-r", GOOD]
        subprocess.run([*line, "-t", output("*_xfm.txt"), "-o", "a.nii"], check=True)
        b0 = nib.Nifti1Image(run(seconds=0)[0].data[..., 0], scan.affine)
        truth = resample_from_to(b0, t1(), order=1).get_fdata()
        moved = nib.load("a.nii").get_fdata()[..., 0]
        assert np.corrcoef(moved.ravel(), truth.ravel())[0, 1] > 0.98


def test_the_field_cannot_be_both_asked_for_and_declined(capsys):
    flags = ["--field_from_t1", "--keep_distortion"]
    assert cli.bids(["raw", "out", "participant", *flags]) == 1
    assert "field_from_t1 or keep_distortion" in capsys.readouterr().err
