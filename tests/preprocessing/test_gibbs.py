"""Unringing, against the image that did not ring and against DIPY's."""

import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.denoise.gibbs import gibbs_removal
from helpers import oblique, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage

from dipy_kronsc import Scan, preprocess, read_scan
from dipy_kronsc.workflows import cli

GTAB = table((1000, 6))
SHAPE = 41, 36  # odd and even


@pytest.fixture(scope="module")
def truth():
    """A ventricle in tissue, on a grid that is 5 times as fine in the plane."""
    x, y, z = np.ix_(*(np.linspace(-1, 1, 5 * n) for n in SHAPE), range(3))
    is_fluid = np.hypot(x - 0.1 * z, 1.3 * y)[..., None] < 0.4
    return np.where(is_fluid, 3000, 1000) * np.exp(
        -np.where(is_fluid, 3e-3, 1e-3) * GTAB.bvals
    )


@pytest.fixture(scope="module")
def ringing(truth):
    rows, columns = (np.rint(fft.fftfreq(n) * n).astype(int) for n in SHAPE)
    kspace = fft.fft2(truth, axes=(0, 1))[rows][:, columns] / 25
    data = abs(fft.ifft2(kspace, axes=(0, 1)))
    data += np.random.default_rng(0).normal(0, 3, data.shape)
    return Scan(
        data, GTAB, np.ones(data.shape[:3], bool), oblique(np.array([2, 2, 3.0]))
    )


def unringed(scan):
    return preprocess(scan, unring=True, keep_motion=True)


def test_the_ringing_goes_as_it_does_in_dipy(truth, ringing):
    result = unringed(ringing)
    assert result.steps == ("unringing",)
    b0 = truth[::5, ::5, :, 0]
    is_flat = ndimage.morphological_gradient(b0, (5, 5, 1)) == 0
    left, before = ((s.data[..., 0] - b0)[is_flat].std() for s in (result, ringing))
    assert left < 0.35 * before
    theirs = gibbs_removal(ringing.data[..., 0], inplace=False)
    change = np.linalg.norm(theirs - ringing.data[..., 0])
    assert np.linalg.norm(theirs - result.data[..., 0]) < 0.5 * change


@pytest.mark.skipif(not shutil.which("mrdegibbs"), reason="MRtrix is not installed")
def test_it_agrees_with_mrtrix(ringing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nib.save(nib.Nifti1Image(ringing.data, np.eye(4)), "raw.nii")
    subprocess.run(["mrdegibbs", "-quiet", "raw.nii", "theirs.nii"], check=True)
    theirs = nib.load("theirs.nii").get_fdata()
    change = np.linalg.norm(theirs - ringing.data)
    assert np.linalg.norm(theirs - unringed(ringing).data) < 0.2 * change


def test_the_noise_that_is_left_is_told_to_the_fit(ringing, rng):
    noise = rng.normal(0, 20, ringing.data.shape)
    result = unringed(replace(ringing, data=500 + noise))
    assert result.noise_gain == pytest.approx(result.data.std() / 20, abs=0.04)
    assert result.noise_gain < 0.9


@pytest.mark.parametrize(("known", "sides"), [(None, [3, 2, 2]), (0, [2, 2, 2])])
def test_it_keeps_to_the_plane_of_the_slices(known, sides, ringing):
    data, mask = (np.moveaxis(part, 2, 0) for part in (ringing.data, ringing.mask))
    affine = oblique(np.array(sides, float), handedness=-1)
    result = unringed(Scan(data, GTAB, mask, affine, slice_axis=known))
    assert_allclose(np.moveaxis(result.data, 0, 2), unringed(ringing).data, atol=0.01)


def test_what_was_not_measured_stays_and_does_not_spread(ringing):
    data = ringing.data.copy()
    data[:4] = 0
    data[20, 4, 1, 2] = np.nan
    result = unringed(replace(ringing, data=data))
    assert_array_equal(result.data == 0, data == 0)
    assert_array_equal(np.isnan(result.data), np.isnan(data))


def test_a_filtered_image_gets_a_warning(ringing, rng):
    flat = replace(ringing, data=rng.normal(500, 20, ringing.data.shape))
    blurred = ndimage.gaussian_filter(ringing.data, 0.7, axes=(0, 1))
    for scan in (replace(ringing, data=blurred), unringed(flat)):
        with pytest.warns(UserWarning, match="filtered, interpolated or unringed"):
            unringed(scan)


def test_the_flag_gives_what_python_does(ringing, tmp_path):
    write_scan(tmp_path, ringing.data, GTAB, affine=np.diag([-2.0, 2, 3, 1]))
    (image,) = tmp_path.glob("dwi.nii*")
    flags = ["--unring", "--keep_motion", "--save_corrected", "--out_dir"]
    assert cli.denoise([str(image), *flags, str(tmp_path)]) == 0
    saved = read_scan(tmp_path / "dwi_kronsc_corrected.nii.gz")
    assert saved.steps == ("unringing",)
    assert_array_equal(saved.data, unringed(read_scan(image)).data)
