"""What the BIDS app gives a study: the scan, maps, streamlines, the T1, the page."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.streamline import load_tractogram
from helpers import angle, by_fsl, pages, put, write_scan
from moving_head import pose
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from numpy.testing import assert_allclose
from tissue_head import AFFINE, AXES, BRAIN, GTAB, SCALP, anatomy, coil, head

from dipy_kronsc import load_fit, preprocess, read_scan
from dipy_kronsc.io.bids.files import Folders, find_anatomies
from dipy_kronsc.workflows import cli

HEAD, MOVE = head(bias=coil()), pose((8, -12, 6), (5, -4, 7))
needs_mrtrix = pytest.mark.skipif(not shutil.which("tckgen"), reason="needs MRtrix3")


def image(path):
    return nib.load(path).get_fdata()


def make_study(root, t1):
    put(root / "dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    put(root / "sub-1/dwi/sub-1_dwi.nii", HEAD.scan.data, AFFINE)
    put(root / "dwi.json", {"EchoTime": 0.08, "PhaseEncodingDirection": "j"})
    put(root / "dwi.bval", GTAB.bvals[None])
    put(root / "dwi.bvec", by_fsl(GTAB, AFFINE).bvecs.T)
    put(root / "sub-1/anat/sub-1_T1w.nii", t1.get_fdata(), t1.affine)
    return [str(root), str(root / "out"), "participant"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The arguments, the folder of the results, and the start of their names."""
    root = tmp_path_factory.mktemp("study")
    arguments = [
        *make_study(root, anatomy(MOVE)),
        "--save_compressed",
        "--track",
        "200",
    ]
    assert cli.bids(arguments) == 0
    return arguments, root / "out", f"{root}/out/sub-1/dwi/sub-1_"


def test_the_maps_of_the_tensor_are_right_and_only_in_the_brain(study):
    maps = {
        name: image(f"{study[2]}model-kronsc_param-{name}_dwimap.nii.gz")
        for name in ("md", "rd", "ad", "fa", "rgb", "odf")
    }
    for name, truth in (("ad", 1.6e-3), ("rd", 0.35e-3), ("md", 0.767e-3)):
        assert np.median(maps[name][HEAD.white]) == pytest.approx(truth, rel=0.15)
    white = HEAD.white & (maps["fa"] > 0)
    assert np.median(angle(maps["rgb"][white], abs(AXES[white]))) < 3
    assert not any(values[SCALP].any() for values in maps.values())


def test_the_compressed_fit_holds_the_density(study):
    small = load_fit(f"{study[2]}model-kronsc_compressed.h5")
    white = image(f"{study[2]}model-kronsc_param-wm_dwimap.nii.gz")
    assert abs(small.volume_fractions[..., 2] - white)[BRAIN].mean() < 0.1


def test_we_read_the_corrected_scan_as_it_is_and_do_not_correct_it_again(study, here):
    for ending in ("nii.gz", "bval", "bvec", "json"):  # away from its dataset
        shutil.copy(f"{study[2]}desc-preproc_dwi.{ending}", f"dwi.{ending}")
    scan = read_scan("dwi.nii.gz")
    assert scan.fsl_bvecs and {"motion", "denoising"} <= set(scan.steps)
    assert (scan.sidecar["EchoTime"], scan.phase_axis) == (0.08, None)
    assert angle(scan.gtab.bvecs[1:], GTAB.bvecs[1:]).max() < 2
    reference = image(f"{study[2]}desc-preproc_dwiref.nii.gz")
    assert np.corrcoef(reference[BRAIN], scan.data[BRAIN, 0])[0, 1] > 0.99
    with pytest.raises(ValueError, match="preprocessed already"):
        preprocess(scan)
    assert cli.bids([str(study[1]), "again", "participant"]) == 0
    report = json.loads(next(Path("again").rglob("*report.json")).read_text())
    assert not report["motion"]["corrected"]
    assert not report["model"]["remove_rician_floor"]


def test_the_transform_takes_a_point_of_the_t1_to_the_scan(study):
    text = Path(f"{study[2]}from-dwi_to-T1w_mode-image_xfm.txt").read_text()
    (line,) = (line for line in text.splitlines() if line.startswith("Parameters:"))
    numbers = np.array(line.split()[1:], float)
    matrix, shift = numbers[:9].reshape(3, 3), numbers[9:]
    in_scan = apply_affine(AFFINE, np.argwhere(BRAIN)[::500])
    in_t1 = apply_affine(MOVE, in_scan)
    lps = np.array([-1, -1, 1])  # ITK's axes
    moved = ((lps * in_t1) @ matrix.T + shift) * lps
    assert np.linalg.norm(in_t1 - in_scan, axis=1).min() > 5
    assert np.linalg.norm(moved - in_scan, axis=1).max() < 2


@needs_mrtrix
def test_mrtrix_reads_the_scan_and_applies_the_transform(study, here):
    dwi, t1 = f"{study[2]}desc-preproc_dwi", f"{study[0][0]}/sub-1/anat/sub-1_T1w.nii"
    transform = f"{study[2]}from-dwi_to-T1w_mode-image_xfm.txt"
    for line in (
        f"dwi2tensor {dwi}.nii.gz -fslgrad {dwi}.bvec {dwi}.bval dt.mif",
        "tensor2metric dt.mif -vector v1.nii",
        f"transformconvert {transform} itk_import move.txt",
        f"mrtransform {dwi}ref.nii.gz -linear move.txt -template {t1} moved.nii",
    ):
        subprocess.run([*line.split(), "-quiet", "-nthreads", "1"], check=True)
    assert np.nanmedian(angle(image("v1.nii")[HEAD.white], AXES[HEAD.white])) < 3
    assert_lies_on_the_t1("moved.nii")


def assert_lies_on_the_t1(moved):
    truth = nib.Nifti1Image(HEAD.scan.data[..., 0], MOVE @ AFFINE)
    expected = resample_from_to(truth, nib.load(moved), order=1).get_fdata()
    assert np.corrcoef(image(moved).ravel(), expected.ravel())[0, 1] > 0.97


@pytest.mark.skipif(not shutil.which("antsApplyTransforms"), reason="needs ANTs")
def test_ants_applies_the_transform_as_it_is(study, here):
    t1 = f"{study[0][0]}/sub-1/anat/sub-1_T1w.nii"
    line = (
        f"antsApplyTransforms -i {study[2]}desc-preproc_dwiref.nii.gz -r {t1} -o a.nii"
    )
    transform = f"{study[2]}from-dwi_to-T1w_mode-image_xfm.txt"
    subprocess.run([*line.split(), "-t", transform], check=True)
    assert_lies_on_the_t1("a.nii")


def test_the_streamlines_the_table_and_the_methods(study):
    arguments, out, stem = study
    assert len(load_tractogram(f"{stem}model-kronsc_tractogram.trx", "same")) == 200
    with (out / "report_quality.tsv").open() as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    assert (row["streamlines"], row["registered"], row["distortion_mm"]) == (
        "200",
        "1",
        "n/a",
    )
    assert float(row["brain_ml"]) == pytest.approx(0.072 * BRAIN.sum(), rel=0.1)
    page = (out / "report.html").read_text()
    for phrase in (
        "head motion",
        "bias field",
        "Streamlines were",
        "Schwab E, Vidal R",
        "T1-w",
    ):
        assert phrase in page
    assert "field map (Jezzard" not in page and "Jezzard P" not in page
    for phrase in "The registered T1", "of the 200 streamlines", "--field_from_t1":
        assert phrase in pages(out / "pages")
    assert cli.bids([*arguments, "--skip_finished"]) == 0
    assert cli.bids([*arguments[:-1], "300", "--skip_finished"]) == 1


def test_a_failed_registration_costs_no_other_output_and_files_can_be_exact(
    study, here
):
    noise = nib.Nifti1Image(
        np.random.default_rng(0).random((30, 30, 30)), 5 * np.eye(4)
    )
    assert cli.bids([*make_study(here, noise), "--exact_files"]) == 0
    page = pages("out")
    assert "There is no transform to sub-1_T1w.nii" in page and "rigidly" not in page
    now, before = (
        {p.name: p for p in (r / "sub-1/dwi").iterdir()}
        for r in (Path("out"), study[1])
    )
    lacking = {name.rpartition("_")[2] for name in before.keys() - now.keys()}
    assert lacking == {"compressed.h5", "xfm.txt", "tractogram.trx", "tractogram.json"}
    odf, pam = (
        f"sub-1_model-kronsc_param-{n}"
        for n in ("odf_dwimap.nii.gz", "peaks_dwimap.pam5")
    )
    assert image(now[odf])[SCALP].any()
    kept = image(before[odf])[..., 0] > 0
    assert_allclose(image(before[odf])[kept], image(now[odf])[kept], atol=1e-4)
    assert all(
        before[n].stat().st_size < 0.6 * now[n].stat().st_size for n in (odf, pam)
    )


def test_the_t1_of_the_visit_comes_first(here):
    names = [
        f"sub-1/ses-{v}/anat/sub-1_ses-{v}_{n}T1w.nii"
        for v, n in (("a", ""), ("b", "run-1_"), ("c", "space-MNI_"))
    ]
    for name in names:
        put(name)
    found = [
        find_anatomies(Folders(here), here / f"sub-1/ses-{v}/dwi/sub-1_dwi.nii")
        for v in "abc"
    ]
    first, second, _ = (here / name for name in names)
    assert found == [[first, second], [second, first], [first, second]]


def test_the_fit_command_tracks_and_saves_the_tensor_on_request(here):
    files = write_scan(here / "in", HEAD.scan.data, GTAB, BRAIN, AFFINE)
    assert cli.fit([*files, "--out_tractogram", "a.tck"]) == 1
    assert cli.fit([*files, "--track", "30", "--out_tractogram", "a.vtk"]) == 1
    flags = [
        "--track",
        "30",
        "--out_tractogram",
        "a.tck",
        "--save_tensor",
        "--small_files",
    ]
    assert cli.fit([*files, *flags]) == 0
    assert len(nib.streamlines.load("a.tck").streamlines) == 30
    md = image("kronsc_md.nii.gz")
    assert np.median(md[HEAD.grey]) == pytest.approx(8e-4, rel=0.05)
    assert not np.any(md * 2**22 % 1)
