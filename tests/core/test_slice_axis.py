"""Slices along any axis, zeros that were measured, and slices within one bundle."""

import json
import shutil
import subprocess

import moving_head
import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, quadratic_phases, signal_error, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import Scan, load_fit, preprocess
from dipy_kronsc.io import read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli as _cli

GTAB = table((1000, 20))
SCAN = make_phantom((16, 14, 12), GTAB, snr=30)


def complex_scan(rng, phases):
    noise = rng.normal(0, 30, (2, *phases.shape))
    return SCAN.truth * np.exp(1j * phases) + noise[0] + 1j * noise[1]


@pytest.mark.parametrize(
    ("axis", "said"), [(0, None), (1, None), (1, 1), (0, 2), (2, 0)]
)
def test_the_phase_shows_the_axis_whatever_the_header_says(axis, said, rng):
    shape = np.moveaxis(SCAN.truth, axis, 2).shape
    data = complex_scan(rng, np.moveaxis(quadratic_phases(shape, rng, 0.5), 2, axis))
    fit = Model(GTAB).fit(data, SCAN.mask, slice_axis=said)
    assert fit.slice_axis == axis and signal_error(fit.predict(), SCAN) < 0.03


def test_a_rough_phase_falls_back_on_the_magnitudes(rng):
    data = complex_scan(rng, rng.normal(0, 0.5, SCAN.truth.shape))
    with pytest.warns(UserWarning, match="too rough"):
        fitted = Model(GTAB).fit(data, SCAN.mask).predict()
    assert fitted[SCAN.mask].mean() == pytest.approx(
        SCAN.truth[SCAN.mask].mean(), rel=0.02
    )


@pytest.mark.parametrize(("axis", "said"), [(0, None), (1, None), (1, 1)])
def test_a_lost_slice_is_found_and_repaired_along_any_axis(axis, said, tmp_path):
    data = SCAN.data.copy()
    np.moveaxis(data, axis, 0)[6, ..., 9] *= 0.3
    fit = Model(GTAB, repair_outliers=True).fit(data, SCAN.mask, slice_axis=said)
    assert signal_error(fit.predict(), SCAN) < 0.03
    fit.save(tmp_path / "fit.h5")
    fit = load_fit(tmp_path / "fit.h5")
    assert fit.slice_axis == axis and fit.outliers.shape == (data.shape[axis], 21)
    assert np.argwhere(fit.outliers).tolist() == [[6, 9]]


def test_a_dim_last_plane_of_the_mask_does_not_choose_the_axis():
    data, mask = SCAN.data.copy(), SCAN.mask.copy()
    data[10, ..., 9] *= 0.3
    mask[11:] = False
    assert (
        Model(GTAB, repair_outliers=True).fit(data, mask, slice_axis=0).outliers.any()
    )
    fit = Model(GTAB).fit(data, mask)
    assert fit.slice_axis == 2 and not fit.outliers.any()


def test_the_correction_of_motion_takes_the_axis_too():
    head = moving_head.scan(table((1000, 12)))
    data = head.data.copy()
    data[14:16, :, :, 5] *= 0.3
    result = preprocess(
        Scan(data, head.gtab, head.mask, moving_head.AFFINE, slice_axis=0)
    )
    assert np.argwhere(result.outliers).tolist() == [[14, 5], [15, 5]]
    assert not result.weights[14:16, 10:20, 5:15, 5].any()


@pytest.mark.parametrize("source", ["header", "sidecar"])
def test_the_files_give_the_axis_of_outliers_and_weights(source, tmp_path):
    files = write_scan(tmp_path, SCAN.data, GTAB, SCAN.mask)
    image = nib.Nifti1Image(SCAN.data, AFFINE)
    image.header.set_dim_info(slice=1 if source == "header" else 0)
    nib.save(image, files[0])
    if source == "sidecar":
        (tmp_path / "dwi.json").write_text('{"SliceEncodingDirection": "j-"}')
    outliers = np.zeros((21, 14))
    outliers[9, 3] = 1
    np.savetxt(tmp_path / "map", outliers)
    weights = read_scan(*files, weights=tmp_path / "map").weights
    assert_array_equal(weights, 1 - outliers.T[None, :, None])
    assert _cli.fit([*files, "--out_dir", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "report.json").read_text())["slice_axis"] == 1


def test_a_broken_sidecar_is_only_a_warning(files, tmp_path):
    (tmp_path / "in/dwi.json").write_text("{")
    with pytest.warns(UserWarning, match="sidecar is not used"):
        assert read_scan(*files).slice_axis is None


@pytest.mark.parametrize(
    ("affine", "place"),
    [
        (np.diag([-2.0, 2, -2, 1]), np.s_[:, :, 10]),
        (np.diag([2.0, -2, 2, 1])[[0, 2, 1, 3]], np.s_[:, 12]),
    ],
)
def test_shards_second_slice_is_the_second_from_below(affine, place, tmp_path):
    files = write_scan(tmp_path, SCAN.data, GTAB, SCAN.mask, affine)
    weights = np.ones((SCAN.mask.shape[len(place) - 1], 21))
    weights[1, 5] = 0
    np.savetxt(tmp_path / "w", weights, header="command_history: dwisliceoutliergmm")
    found = read_scan(*files, weights=tmp_path / "w").weights
    assert not found[place][..., 5].any() and np.sum(found == 0) == 1
    if shutil.which("mrconvert"):  # MRtrix's own slice 1 holds those voxels
        line = ["mrconvert", files[0], tmp_path / "s.nii", "-coord", "2", "1", "-quiet"]
        subprocess.run(line, check=True)
        theirs = nib.load(tmp_path / "s.nii").get_fdata()
        assert_allclose(theirs.mean(), SCAN.data[place].mean(), rtol=1e-5)


@pytest.mark.parametrize("is_missing", [False, True])
def test_thresholded_fluid_stays_dark_and_a_gap_is_still_filled(is_missing, rng):
    gtab = table((1000, 15), (3000, 15))
    truth = make_phantom((16, 16, 8), gtab, snr=None).truth
    region = np.s_[9:14, 8:13, 2:7]
    if not is_missing:
        truth[region] = 2200 * np.exp(-gtab.bvals * 3e-3)
    noise = rng.normal(0, 10, (2, *truth.shape))
    data = np.hypot(truth + noise[0], noise[1])
    data[data < (10 if is_missing else 30)] = 0
    if is_missing:
        data[region][..., 16:] = 0
    fitted = Model(gtab).fit(data, truth[..., 0] > 0).predict()
    true, ours = (x[region][..., 16:].mean() for x in (truth, fitted))
    assert ours == pytest.approx(true, abs=5, rel=0.4)


@pytest.mark.parametrize("shape", [(32, 32, 8), (16, 16, 6)])
def test_slices_that_lie_in_one_bundle_are_sound(shape):
    scan = make_phantom(shape, table((1000, 16), (3000, 16)), snr=100)
    assert not Model(scan.gtab).fit(scan.data, scan.mask, slice_axis=0).outliers.any()


@pytest.mark.parametrize("count", [6, 9])
def test_a_small_high_shell_beside_a_large_low_one_is_sound(count):
    head = moving_head.scan(table((3000, count), (800, 30)))
    data = head.data.copy()
    data[:, :, 10, 20] *= 0.3
    fit = Model(head.gtab, repair_outliers=True).fit(data, head.mask)
    assert np.argwhere(fit.outliers).tolist() == [[10, 20]]
