"""The unit of length in a NIfTI header."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from helpers import oblique, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import load_fit, read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli as _cli

pytestmark = pytest.mark.usefixtures("here")

GTAB = table((1000, 14))
SCAN = make_phantom((12, 12, 4), GTAB, snr=30, tissues=True)
IN_MM = oblique((0.15, 0.2, 0.3))  # a mouse
PER_MM = {"mm": 1, "micron": 1000, "meter": 0.001, "unknown": 1}


def in_unit(unit, affine=IN_MM):
    return np.diag([*[PER_MM[unit]] * 3, 1]) @ affine


def save(path, data, unit, affine=None):
    image = nib.Nifti1Image(data, in_unit(unit) if affine is None else affine)
    image.header.set_xyzt_units(unit, "sec")
    nib.save(image, path)


def scan_in(unit, affine=None):
    files = write_scan(Path(unit), SCAN.data, GTAB, SCAN.mask)
    save(files[0], SCAN.data, unit, affine)
    save(files[3], SCAN.mask.astype("u1"), unit, affine)
    return files


@pytest.mark.parametrize("unit", PER_MM)
def test_the_affine_of_a_scan_is_in_millimetres(unit):
    assert_allclose(read_scan(*scan_in(unit)).affine, IN_MM, rtol=1e-6)


@pytest.mark.parametrize("unit", ["micron", "meter"])
@pytest.mark.parametrize("mask", ["without its unit", "called mm", "converted to mm"])
def test_a_mask_fits_however_its_tool_treated_the_unit(unit, mask):
    files = scan_in(unit)
    affine = IN_MM if mask == "converted to mm" else in_unit(unit)
    save(files[3], SCAN.mask.astype("u1"), "mm" if "mm" in mask else "unknown", affine)
    assert_array_equal(read_scan(*files).mask, SCAN.mask)


def test_a_mask_of_another_size_is_refused_in_any_unit():
    files = scan_in("micron")
    save(files[3], SCAN.mask.astype("u1"), "mm", IN_MM * [2, 2, 2, 1])
    with pytest.raises(ValueError, match="lie in different places"):
        read_scan(*files)


@pytest.mark.parametrize("unit", ["micron", "meter"])
def test_a_unit_that_cannot_be_true_is_taken_for_millimetres(unit):
    assert_allclose(read_scan(*scan_in(unit, oblique())).affine, oblique())


def test_a_code_that_is_no_unit_is_taken_for_millimetres():
    files, image = scan_in("mm"), nib.Nifti1Image(SCAN.data, IN_MM)
    image.header["xyzt_units"] = 7
    nib.save(image, files[0])
    assert _cli.fit(files) == 0
    written = nib.load("kronsc_fa.nii.gz")
    assert_allclose(written.affine, IN_MM)
    assert written.header.get_xyzt_units()[0] == "mm"


def outputs_in(unit):
    files, flags = scan_in(unit), ["--out_dir", f"out_{unit}", "--save_sigma"]
    maps = ["--odf", "multi_tissue", "--extract_pam_values", "--save_fit"]
    assert _cli.fit([*files, *flags, *maps]) == 0
    assert _cli.denoise([*files[:3], *flags, "--save_residual", "--shifts", "1"]) == 0
    return {path.name: nib.load(path) for path in Path(f"out_{unit}").glob("*.nii.gz")}


def test_every_output_keeps_the_unit_and_has_the_values_of_millimetres():
    expected = outputs_in("mm")
    assert expected.keys() > {"shm_mrtrix.nii.gz", "dwi_kronsc_mask.nii.gz"}
    for unit in ("micron", "meter"):
        for name, image in outputs_in(unit).items():
            assert image.header.get_xyzt_units()[0] == unit, name
            assert_allclose(image.affine, in_unit(unit), rtol=1e-6)
            if not name.startswith("peaks"):  # a tie may go either way
                assert_allclose(image.dataobj, expected[name].dataobj, atol=1e-4)
        assert_allclose(load_fit(f"out_{unit}/fit.h5").affine, IN_MM, rtol=1e-6)
        pam = load_pam(f"out_{unit}/peaks.pam5")
        assert_allclose(pam.affine, in_unit(unit), rtol=1e-6)  # as DIPY's trackers need
