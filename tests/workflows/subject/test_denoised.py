"""What denoising must not do to a scan."""

import nibabel as nib
import numpy as np
import pytest
from helpers import table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli

GTAB = table((2000, 20))


@pytest.fixture
def denoise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(data, gtab, mask, *flags):
        files = write_scan(tmp_path, data.astype("f4"), gtab, mask)
        assert cli.denoise([*files, "--shifts", "2", "--force", *flags]) == 0
        return image("dwi_kronsc.nii.gz")

    return run


def image(path):
    return nib.load(path).get_fdata(dtype="f4")


def test_only_a_given_mask_erases_what_is_outside(denoise, rng):
    truth = np.pad(
        make_phantom((9, 9, 4), GTAB).truth, [(4, 4), (4, 4), (0, 0), (0, 0)]
    )
    data = abs(truth + rng.normal(0, 20, truth.shape)).astype("f4")
    result = denoise(data, GTAB, None, "--save_residual")
    outside = image("dwi_kronsc_mask.nii.gz") == 0
    assert outside.mean() > 0.5
    assert_array_equal(result[outside], data[outside])
    assert_allclose(result + image("dwi_kronsc_residual.nii.gz"), data, atol=1e-3)
    assert not denoise(data, GTAB, ~outside)[outside].any()


def test_magnitudes_stay_positive_and_signed_values_signed(denoise, rng):
    scan = make_phantom((14, 14, 4), GTAB, snr=None)
    truth = scan.truth.copy()
    truth[4:11, 4:11] = 2500 * np.exp(-3e-3 * GTAB.bvals)  # a ventricle
    signed = truth + rng.normal(0, 15, truth.shape)
    magnitude = np.hypot(signed, rng.normal(0, 15, truth.shape))
    assert denoise(magnitude, GTAB, scan.mask, "--remove_rician_floor").min() == 0
    target = ["--target_bvals", "dwi.bval", "--target_bvecs", "dwi.bvec"]
    assert (
        denoise(magnitude, GTAB, scan.mask, "--remove_rician_floor", *target).min() == 0
    )
    weights = np.ones((4, 21))
    weights[:2, 3], magnitude[:, :, :2, 3] = 0, -1  # rubbish makes no scan signed
    np.savetxt("w", weights)
    flags = ["--remove_rician_floor", "--weight_files", "w"]
    assert denoise(magnitude, GTAB, scan.mask, *flags).min() == 0
    assert denoise(signed, GTAB, scan.mask).min() < 0


def test_each_b0_is_denoised_at_its_own_level(denoise, rng):
    gtab = table((2000, 20), n_b0=4)
    scan = make_phantom((14, 14, 5), gtab, snr=None)
    truth = scan.truth * np.r_[1, 1, 1.1, 1.1, np.ones(20)]
    data = abs(truth + rng.normal(0, 40, truth.shape))
    error = (denoise(data, gtab, scan.mask) - truth)[scan.mask][:, :4]
    assert abs(error.mean(axis=0)).max() < 10 and error.std() < 25
    weights = np.ones((5, 24))
    weights[2, 1] = 0
    data[:, :, 2, 1] *= 0.3
    np.savetxt("w", weights)
    filled = denoise(data, gtab, scan.mask, "--weight_files", "w")
    assert abs((filled - truth)[scan.mask[:, :, 2], 2, 1].mean()) < 15
