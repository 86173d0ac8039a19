"""The Rician floor is removed where there is one, at its true level."""

from dataclasses import replace

import numpy as np
import pytest
import tissue_head
from dipy.reconst.dti import TensorModel
from helpers import table
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.stats import rice

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit, preprocess
from dipy_kronsc.denoise.rician import (
    magnitude_variance,
    magnitudes_of,
    rician_bias,
)

GTAB = table((3000, 24), n_b0=2)
SIGMA = 50


@pytest.fixture(scope="module")
def head():
    return tissue_head.head(GTAB, sigma=0)


def noise(head, seed=0):
    return np.random.default_rng(seed).normal(0, SIGMA, head.scan.data.shape)


def magnitudes(head):
    return np.hypot(head.scan.data + noise(head), noise(head, 1))


def md_error(fit, head):
    inside = ndimage.binary_erosion(head.white) & fit.mask
    true = TensorModel(GTAB).fit(head.scan.data[inside]).md
    return fit[inside].tensor.md.mean() / true.mean() - 1


def local_pca(data):
    """Denoise as other tools do: keep the strong components of each small cube."""
    denoised = data.copy()
    for corner in np.ndindex(*(-(-np.array(data.shape[:3]) // 5))):
        cube = denoised[tuple(slice(5 * c, 5 * c + 5) for c in corner)]
        rows = cube.reshape(-1, data.shape[-1])
        mean = rows.mean(axis=0)
        left, sizes, right = np.linalg.svd(rows - mean, full_matrices=False)
        sizes[sizes < SIGMA * np.sum(np.sqrt(rows.shape))] = 0
        cube[...] = (mean + left * sizes @ right).reshape(cube.shape)
    return denoised


def test_the_polynomials_follow_scipys_distribution():
    signal = np.linspace(0.05, 12, 60)
    mean, variance = rice.stats(signal)
    ours = magnitudes_of(3 * signal, 3.0)
    assert_allclose(ours.mean, 3 * mean, atol=3e-3)
    assert_allclose(ours.variance, variance, atol=5e-3)
    assert_allclose(ours.slope, (rice.mean(signal + 1e-4) - mean) / 1e-4, rtol=0.03)
    assert_allclose(magnitude_variance(mean), variance, atol=5e-3)
    bias = rician_bias(3 * mean[None], np.array([3.0]))[0]
    assert_allclose(bias, 3 * (mean - signal), atol=0.02)
    assert_allclose(magnitudes_of(signal, 0.0).mean, signal)


@pytest.mark.parametrize("has_mask", [True, False])
def test_magnitudes_lose_their_floor_by_default(head, has_mask, tmp_path):
    mask = tissue_head.BRAIN if has_mask else None
    fit = Model(GTAB).fit(magnitudes(head), mask)
    assert abs(md_error(fit, head)) < 0.025
    fit.save(tmp_path / "fit.h5")
    assert load_fit(tmp_path / "fit.h5").rician_floor == fit.rician_floor == "removed"


@pytest.mark.parametrize("kind", ["real", "clipped", "corrected"])
def test_samples_without_a_floor_keep_their_level(head, kind):
    data = head.scan.data + noise(head)
    if kind == "clipped":
        data = data.clip(0)
    if kind == "corrected":
        data = np.sqrt(np.clip(magnitudes(head) ** 2 - SIGMA**2, 0, None))
    fit = Model(GTAB).fit(data, tissue_head.BRAIN)
    assert fit.rician_floor == "absent"

    with pytest.warns(UserWarning, match="show no Rician floor"):
        forced = Model(GTAB, remove_rician_floor=True).fit(data, tissue_head.BRAIN)
    assert forced.rician_floor == "removed"
    assert abs(md_error(fit, head)) < 0.05 < md_error(forced, head)


def test_a_floor_is_kept_on_request_and_in_one_pass(head):
    data = magnitudes(head)
    with pytest.warns(UserWarning, match="It is kept, as you asked"):
        kept = Model(GTAB, remove_rician_floor=False).fit(data, tissue_head.BRAIN)
    one_pass = Model(GTAB, second_pass=False).fit(data, tissue_head.BRAIN)
    for fit in (kept, one_pass):
        assert fit.rician_floor == "kept"
        assert md_error(fit, head) < -0.05


def test_a_scan_whose_floor_is_gone_by_its_history_is_left_alone(head):
    scan = replace(head.scan, data=magnitudes(head), steps=("Rician floor",))
    assert Model(GTAB).fit(scan).rician_floor == "absent"


def test_preprocess_carries_the_raw_noise_across_its_resampling():
    head = tissue_head.head(table((2000, 24), n_b0=2), sigma=0)
    truth = ndimage.gaussian_filter(head.scan.data, (0.7, 0.7, 0.7, 0))
    shifts = np.random.default_rng(2).uniform(-0.5, 0.5, (26, 3))
    volumes = map(ndimage.shift, np.moveaxis(truth, -1, 0), shifts)
    moved = np.hypot(np.stack(list(volumes), -1) + noise(head), noise(head, 1))
    scan = preprocess(replace(head.scan, data=moved.astype("f4")), voxel_size=6)
    assert scan.noise_gain < 0.9

    without_air = replace(scan, data=scan.data * scan.mask[..., None])
    fit = Model(scan.gtab).fit(without_air)
    # No prediction lies below a quarter of the floor's level, and fluid reaches that.
    floor = 4 * np.median(np.sort(fit[fit.mask].predict().min(axis=1))[:100])
    assert_allclose(floor, SIGMA, rtol=0.08)
    assert fit.sigma < 0.9 * SIGMA


@pytest.mark.parametrize("evidence", ["air", "fluid"])
def test_the_floor_of_a_denoised_scan_is_found(evidence):
    head = tissue_head.head(GTAB, ventricle=0.42, sigma=0)
    data = local_pca(magnitudes(head))
    if evidence == "fluid":
        data *= tissue_head.BRAIN[..., None]
    fit = Model(GTAB).fit(data, tissue_head.BRAIN)
    assert fit.sigma < SIGMA / 2
    assert fit.rician_floor == "removed"
    assert abs(md_error(fit, head)) < 0.05  # with its floor it is 0.1 or more


def test_a_denoised_scan_that_hides_its_floor_says_so():
    gtab = table((1000, 24), n_b0=2)
    data = local_pca(tissue_head.head(gtab, sigma=SIGMA).scan.data)
    data *= tissue_head.BRAIN[..., None]
    with pytest.warns(UserWarning, match="denoised already"):
        fit = Model(gtab).fit(data, tissue_head.BRAIN)
    assert fit.rician_floor == "unknown"


@pytest.mark.parametrize("snr", [5, 50])
def test_tissue_that_hardly_decays_is_no_air(snr):
    gtab = table((1000, 20))
    rng = np.random.default_rng(0)
    truth = np.full((14, 14, 6, 21), 850.0)
    truth[..., 0] = 1000
    truth[:3] = 3000 * np.exp(-gtab.bvals * 2e-3)  # the bath of a fixed sample
    real, imaginary = rng.normal(0, 1000 / snr, (2, *truth.shape))
    fitted = Model(gtab).fit(np.hypot(truth + real, imaginary)).predict()
    assert_allclose(fitted[4:, ..., 1:].mean(), 850, rtol=0.01)
