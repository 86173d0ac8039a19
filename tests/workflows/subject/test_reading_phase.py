"""Complex scans through all three commands."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from helpers import AFFINE, save_image, table, write_scan
from numpy.testing import assert_allclose

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli

GTAB = table((3000, 20))
SCAN = make_phantom((16, 16, 2), GTAB, snr=None)


@pytest.fixture
def data(tmp_path, monkeypatch, rng):
    """A noisy complex scan. Its magnitudes and its phase are in the current folder."""
    monkeypatch.chdir(tmp_path)
    x, y, z, volume = np.indices(SCAN.truth.shape)
    phase = 0.2 * x * np.cos(volume) + 0.1 * y + z + volume
    noise = rng.normal(0, 120, (*x.shape, 2)) @ [1, 1j]
    data = (SCAN.truth * np.exp(1j * phase) + noise).astype("c8")
    write_scan(tmp_path, abs(data), GTAB, SCAN.mask)
    save_image("phase.nii", np.floor(np.angle(data) * 4096 / np.pi).astype("i2"))
    save_image("complex.nii", data)
    return data


FILES = ["dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz"]


def bias(flags, image="dwi.nii.gz"):
    """Denoise, and return the mean error of the weighted volumes and of the b0."""
    assert cli.denoise([image, *FILES[1:], "--force", *flags]) == 0
    denoised, truth = (
        nib.load("dwi_kronsc.nii.gz").get_fdata()[SCAN.mask],
        SCAN.truth[SCAN.mask],
    )
    return [
        denoised[:, part].mean() / truth[:, part].mean() - 1 for part in (np.s_[1:], 0)
    ]


def test_the_phase_takes_away_the_floor(data):
    assert bias(["--keep_rician_floor"])[0] > 0.2
    assert_allclose(bias(["--phase_files", "phase.nii"]), 0, atol=0.05)
    assert_allclose(
        bias(["--save_residual", "--save_quality"], "complex.nii"), 0, atol=0.05
    )
    residual = nib.load("dwi_kronsc_residual.nii.gz").get_fdata()[SCAN.mask]
    assert residual.std() == pytest.approx(120, rel=0.15)


def test_the_fit_command_takes_a_phase_but_then_removes_no_floor(data, capsys):
    assert cli.fit([*FILES, "--phase_files", "phase.nii"]) == 0
    expected = Model(GTAB).fit(data, SCAN.mask, affine=AFFINE).shm_coeff
    assert_allclose(load_pam("peaks.pam5").shm_coeff, expected, atol=0.01)
    for files in ([*FILES, "--phase_files", "phase.nii"], ["complex.nii", *FILES[1:]]):
        assert cli.fit([*files, "--remove_rician_floor", "--force"]) == 1
        assert "floor" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.usefixtures("blank_pictures")
def test_bids_joins_a_usable_phase_and_only_then_keeps_the_floor(data):
    for label in "ab":
        stem = f"raw/sub-{label}/dwi/sub-{label}"
        Path(stem).parent.mkdir(parents=True)
        shutil.copy("dwi.nii.gz", f"{stem}_part-mag_dwi.nii.gz")
        save_image(f"{stem}_part-phase_dwi.nii", np.angle(data, deg=label == "b"))
    for name in FILES[1:3]:
        shutil.copy(name, "raw")
    assert cli.bids(["raw", "out", "participant"]) == 0
    joined, alone = (
        json.loads(
            Path(f"out/sub-{n}/dwi/sub-{n}_model-kronsc_report.json").read_text()
        )
        for n in "ab"
    )
    assert "phase" in joined["inputs"] and joined["rician_floor"] == "absent"
    assert "phase" not in alone["inputs"]
    assert "magnitudes were fitted alone" in alone["warnings"][0]
