"""The commands on a head that moves."""

import json
from pathlib import Path

import moving_head
import nibabel as nib
import numpy as np
import pytest
from helpers import FSL, angle, pages, save_image, table, to_world, write_scan
from moving_head import pose
from numpy.testing import assert_allclose

from dipy_kronsc.workflows import cli

GTAB = table((1000, 14))
HEAD = moving_head.scan(GTAB, {4: pose((4, 0, 0), (0, 0, 6))}, eddy=0.02)
AFFINE = moving_head.RIGHT_HANDED  # so that FSL's rule negates x
LIKE_THE_APP = ["--preprocess", "--fsl_bvecs", "--phase_axis", "0", "--small_files"]


@pytest.fixture
def moving(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = write_scan(tmp_path / "in", HEAD.data, GTAB, HEAD.mask, AFFINE)
    np.savetxt(files[2], (GTAB.bvecs * FSL).T)
    return [*files, "--fsl_bvecs"]


def read(path):
    return json.loads(Path(path).read_text())


def test_the_denoiser_writes_the_aligned_scan_its_vectors_and_the_motion(moving):
    data = HEAD.data.copy()
    data[:, :, 9, 7] *= 0.3
    save_image(moving[0], data, AFFINE)
    assert cli.denoise([*moving, "--preprocess"]) == 0
    denoised = nib.load("dwi_kronsc.nii.gz").get_fdata()
    assert np.std((denoised - HEAD.truth)[HEAD.mask]) < 12
    bvecs = np.loadtxt("dwi_kronsc.bvec").T * FSL
    assert angle(bvecs[1:], HEAD.true_gtab.bvecs[1:]).max() < 0.5
    motion = np.genfromtxt("dwi_kronsc_motion.tsv", names=True, delimiter="\t")
    row = [motion[f"{kind}_{axis}"][4] for kind in ("trans", "rot") for axis in "xyz"]
    moved = moving_head.in_voxel_axes(np.array(row), AFFINE)
    assert moved[0] == pytest.approx(4, abs=0.2)
    assert moved[5] == pytest.approx(6, abs=0.5)
    shift, turn = abs(to_world(np.array([[4, 0, 0], [0, 0, 6]]), AFFINE)).sum(axis=1)
    expected = shift + 50 * np.radians(turn)
    assert motion["framewise_displacement"][4] == pytest.approx(expected, rel=0.1)
    report = read("dwi_kronsc_report.json")
    assert report["outliers"] == [{"slice": 9, "volume": 7}] and not report["warnings"]
    assert report["motion"]["corrected"] and report["motion"]["phase_axis"] == 1
    true_snr = np.median(HEAD.truth[HEAD.mask, 0]) / 15
    assert report["snr"] == pytest.approx(true_snr, rel=0.3)


def test_a_computed_mask_loses_what_is_empty_after_the_correction(moving):
    data = HEAD.data[:, :, 10:11].copy()  # too small to be moved, so a void stays
    data[15, 17] = [4] + [0] * 14
    save_image(moving[0], data, AFFINE)
    assert cli.fit([*moving[:3], *moving[4:], "--preprocess"]) == 0
    assert "left out" not in " ".join(read("report.json")["warnings"])


def test_without_the_flag_plain_motion_is_a_warning(moving):
    assert cli.fit(moving) == 0
    assert "--preprocess" in " ".join(read("report.json")["warnings"])
    assert not Path("motion.tsv").exists()


def test_the_phase_axis_reaches_the_correction_with_any_solver(moving):
    flags = "--phase_axis 0 --solver omp --preprocess --out_motion m.tsv"
    assert cli.fit([*moving, *flags.split()]) == 0
    assert read("report.json")["motion"]["phase_axis"] == 0 and Path("m.tsv").exists()


@pytest.mark.parametrize("flags", ["--phase_axis 1", "--preprocess --phase_axis 3"])
def test_a_phase_axis_that_cannot_apply_is_refused(moving, flags, capsys):
    assert cli.fit([*moving, *flags.split()]) == 1
    assert "phase_axis" in capsys.readouterr().err


@pytest.mark.usefixtures("blank_pictures")
def test_bids_corrects_raw_scans_alone_unless_told_otherwise(moving, capsys):
    folder = Path("raw/sub-1/dwi")
    save_image(moving[0], HEAD.data[:, :, 8:13], AFFINE)
    folder.mkdir(parents=True)
    for stem in ("sub-1_acq-raw", "sub-1_acq-done_desc-preproc"):
        for path in map(Path, moving[:3]):
            (folder / f"{stem}_{path.name}").write_bytes(path.read_bytes())
    Path("raw/dwi.json").write_text('{"PhaseEncodingDirection": "i-"}')

    def run(out, *flags):
        assert cli.bids(["raw", out, "participant", *flags]) == 0
        return [read(path) for path in sorted(Path(out).rglob("*_report.json"))]

    done, raw = run("a")
    assert (done["motion"]["corrected"], raw["motion"]["corrected"]) == (False, True)
    assert raw["motion"]["phase_axis"] == 0
    assert [path.name[:13] for path in Path("a").rglob("sub*.tsv")] == ["sub-1_acq-raw"]
    assert "That was corrected" in pages("a")
    assert cli.fit([str(folder / "sub-1_acq-raw_dwi.nii.gz"), *LIKE_THE_APP]) == 0
    fa = nib.load(next(Path("a").rglob("*raw*param-fa*.gz"))).get_fdata()
    assert_allclose(nib.load("kronsc_fa.nii.gz").get_fdata(), fa)

    assert not any(r["motion"]["corrected"] for r in run("b", "--keep_motion"))
    assert all(r["motion"]["corrected"] for r in run("c", "--correct_motion"))
