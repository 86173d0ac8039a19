"""Uneven noise that neighbours share."""

import numpy as np
import pytest
from helpers import fibre_signal, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.denoise import noise as noise_stage
from dipy_kronsc.denoise.noise_map import NoiseSubspace, band_gains
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar

SCANNER = {"noise_spread": 2, "zero_filling": 1.6, "fa": (0.85, 0.6, 0.4)}


@pytest.mark.parametrize(
    ("bval", "count", "snr"), [(1000, 30, 20), (1500, 12, 40), (3000, 40, 15)]
)
def test_the_map_follows_uneven_zero_filled_noise(bval, count, snr):
    scan = make_phantom((36, 36, 10), table((bval, count)), snr=snr, **SCANNER)
    fit = Model(scan.gtab).fit(scan.data, mask=scan.mask)
    ratios = fit.noise_map[scan.mask] / scan.noise_map[scan.mask]
    assert np.mean(abs(ratios - 1) < 0.2) > 0.95
    assert not fit.noise_map[~scan.mask].any()
    assert isinstance(fit.sigma, float)
    assert fit.sigma == pytest.approx(scan.sigma, rel=0.08)
    assert_array_equal(fit[:, :, 4].noise_map, fit.noise_map[:, :, 4])


def test_the_map_of_one_pass_is_its_one_number(phantom):
    fit = Model(phantom.gtab, lam=100).fit(phantom.data, mask=phantom.mask)
    assert_array_equal(fit.noise_map, fit.sigma * phantom.mask)


def test_band_gains_are_those_of_the_correlation(rng):
    # Neighbours along x share half their noise: their difference has half the variance.
    white = rng.standard_normal((41, 40, 20, 4))
    noise = (white[1:] + white[:-1]).reshape(-1, 4) / np.sqrt(2)
    haar = Haar(np.ones((40, 40, 20)))
    spatial = [haar, haar.shifted((1, 1, 0))]
    gains = band_gains(NoiseSubspace(noise, None), np.ones(len(noise)), spatial)
    plain, shifted = (gain.reshape(40, 40, 20) for gain in gains)
    assert_allclose([plain[5, 4, 4], shifted[4, 5, 4]], np.sqrt(0.5), rtol=0.05)
    assert_allclose([plain[4, 5, 4], shifted[5, 4, 4]], np.sqrt(1.5), rtol=0.05)


def test_thresholds_that_know_the_correlation_do_better(monkeypatch):
    scan = make_phantom((40, 40, 8), table((1000, 32)), snr=15, zero_filling=2)

    def error():
        fit = Model(scan.gtab).fit(scan.data, mask=scan.mask)
        # Each voxel's mean is the measured one, whatever the thresholds.
        return (fit.predict() - scan.truth)[scan.mask][:, 1:].std(axis=1).mean()

    knowing = error()
    monkeypatch.setattr(noise_stage, "band_gains", lambda *_: [1.0])
    assert knowing < 0.9 * error()


@pytest.mark.parametrize("shape", [(9, 8, 7), (11, 6), (1, 5, 1)])
def test_local_means_keep_a_constant_on_any_mask(shape, rng):
    mask = rng.random(shape) < 0.6
    assert_allclose(CoarseGrid(mask).local_mean(np.full(mask.sum(), 3.0)), 3, rtol=1e-6)


def test_coarse_voxels_interpolate_a_ramp():
    ramp = np.indices((12, 10, 8)).T @ [1.0, -2, 3]
    grid = CoarseGrid(np.ones((12, 10, 8), bool))
    rebuilt = grid.upsample(grid.mean(ramp.T.ravel())).reshape(12, 10, 8)
    assert_allclose(rebuilt[1:-1, 1:-1, 1:-1], ramp.T[1:-1, 1:-1, 1:-1], atol=1e-9)


def test_fibres_that_leak_into_the_noise_components_are_not_noise(rng):
    gtab, axes = table((1500, 12)), rng.standard_normal((24, 12, 6, 3))
    truth = np.tile(1000 * np.exp(-0.8e-3 * gtab.bvals), (24, 24, 6, 1))
    truth[:, :12] = np.apply_along_axis(lambda a: fibre_signal(gtab, a), -1, axes)
    fit = Model(gtab).fit(truth + rng.normal(0, 25, truth.shape))
    assert np.median(fit.noise_map[:, :12]) == pytest.approx(25, rel=0.15)


def test_a_spike_does_not_raise_the_noise_map_around_it():
    scan = make_phantom((24, 24, 8), table((1000, 30)), snr=30)
    data = scan.data.copy()
    data[12, 12, 4, 5] += 100 * scan.sigma
    noise_map = Model(scan.gtab).fit(data, scan.mask).noise_map
    assert noise_map.max() < 1.25 * scan.sigma
