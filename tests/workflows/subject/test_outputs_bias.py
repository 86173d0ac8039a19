"""The brain mask and the bias field in the commands and the BIDS app."""

import json
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import by_fsl, pages, put, write_scan
from tissue_head import AFFINE, BRAIN, EYES, GTAB, SCALP, coil, head

from dipy_kronsc.workflows import cli

DATA = head(bias=coil()).scan.data
QUICK = ["participant", "--keep_motion"]
OUT = "out/sub-1/dwi/sub-1_"
pytestmark = pytest.mark.usefixtures("blank_pictures")


def image(path):
    return nib.load(path).get_fdata()


def spread(*paths):
    total = sum(map(image, paths))[BRAIN]
    return np.subtract(*np.percentile(total, [90, 10]))


@pytest.fixture
def study(here):
    put("raw/sub-1/dwi/sub-1_dwi.nii", DATA, AFFINE)
    put("raw/dwi.bval", GTAB.bvals[None])
    put("raw/dwi.bvec", by_fsl(GTAB, AFFINE).bvecs.T)
    return ["raw", "out", *QUICK]


@pytest.mark.parametrize("is_kept", [False, True])
def test_the_app_writes_the_brain_and_removes_the_bias(is_kept, study):
    assert cli.bids([*study, *["--keep_bias"] * is_kept]) == 0
    brain = image(f"{OUT}desc-brain_mask.nii.gz") > 0
    assert brain[BRAIN].mean() > 0.95 and not brain[SCALP | EYES].any()
    assert json.loads(Path(f"{OUT}desc-brain_mask.json").read_text())["Type"] == "Brain"
    maps = {
        n: f"{OUT}model-kronsc_param-{n}_dwimap.nii.gz"
        for n in ("wm", "gm", "csf", "bias")
    }
    assert Path(maps.pop("bias")).exists() != is_kept
    assert (spread(*maps.values()) > 0.4) == is_kept
    report = json.loads(Path(f"{OUT}model-kronsc_report.json").read_text())
    assert (report["bias_removed"], report["brain_voxels"]) == (
        not is_kept,
        brain.sum(),
    )
    assert cli.bids([*study, "--skip_finished", *["--keep_bias"] * (not is_kept)]) == 1


@pytest.mark.parametrize("folder", ["masks", "out"])
def test_the_app_obeys_a_folder_of_masks(folder, study):
    mask = BRAIN & (np.arange(BRAIN.shape[2]) > 10)
    path = f"{folder}/sub-1/dwi/sub-1_desc-brain_mask.nii.gz"
    put(path, mask.astype("u1"), AFFINE)
    assert cli.bids([*study, "--mask_dir", folder]) == 0
    assert (image(f"{OUT}desc-brain_mask.nii.gz") == mask).all()
    assert not image(f"{OUT}model-kronsc_param-wm_dwimap.nii.gz")[~mask].any()
    line = json.loads(Path(f"{OUT}model-kronsc_report.json").read_text())["repeat"]
    assert "--mask_dir" in shlex.split(line)


def test_a_folder_without_the_mask_is_named(study, capsys):
    assert cli.bids([*study, "--mask_dir", "nowhere"]) == 1
    assert not Path("out").exists()
    assert cli.bids([*study, "--mask_dir", "raw"]) == 0
    assert "--mask_dir has no mask for this scan" in pages("out")


@pytest.mark.parametrize(
    ("flags", "is_removed"),
    [
        ("", True),
        ("--remove_bias", True),
        ("--keep_bias", False),
        ("--preprocess --keep_bias", False),
    ],
)
def test_the_fit_command_removes_it_unless_told_to_keep_it(flags, is_removed, here):
    files = write_scan(here / "in", DATA, GTAB, affine=AFFINE)
    assert cli.fit([*files, "--odf", "multi_tissue", *flags.split()]) == 0
    assert Path("kronsc_bias.nii.gz").exists() == is_removed
    assert not image("brain_mask.nii.gz")[SCALP].any()
    width = spread(*(f"kronsc_{name}.nii.gz" for name in ("wm", "gm", "csf")))
    assert (width < 0.4) == is_removed
    line = json.loads(Path("report.json").read_text())["repeat"]
    assert ("--keep_bias" in line) == ("--keep_bias" in flags)


def test_two_tissues_leave_mtnormalise_no_empty_map_and_notes_are_kept(here):
    files = write_scan(here / "in", DATA, GTAB, head().white, AFFINE)
    assert cli.fit([*files, "--odf", "multi_tissue"]) == 0
    notes = json.loads(Path("report.json").read_text())["notes"]
    assert "no fluid, so its response is a typical one" in notes[0]
    flags = [
        "--response_files",
        "response_wm.txt",
        "response_csf.txt",
        "--out_dir",
        "two",
    ]
    assert cli.fit([*files, "--odf", "multi_tissue", *flags]) == 0
    assert [path.name for path in Path("two").glob("?[ms]*_mrtrix*")] == [
        "csf_mrtrix.nii.gz"
    ]
    assert cli.fit([*files, "--remove_bias", "--out_dir", "none"]) == 1
