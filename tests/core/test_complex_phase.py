import numpy as np
import pytest
from helpers import quadratic_phases, relative_error, signal_error, table
from numpy.testing import assert_array_equal
from scipy.signal import resample

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.complex_phase import remove_phase
from dipy_kronsc.phantom import make_phantom

SCAN = make_phantom((32, 32, 4), table((2500, 30)), snr=None)


def complex_scan(sigma, rng, coarse=32):
    noise = rng.standard_normal((coarse, coarse, 4, 31, 2)) @ [1, 1j]
    noise = resample(resample(noise, 32, axis=0), 32, axis=1)
    ramps = np.arange(32)[:, None, None, None] * rng.normal(0, 0.4, (4, 31))
    phase = quadratic_phases(SCAN.truth.shape, rng) + ramps
    return SCAN.truth * np.exp(1j * phase) + sigma * noise


@pytest.mark.parametrize(("coarse", "bias"), [(32, 0.015), (22, 0.03)])
def test_the_real_part_beats_magnitudes_without_their_floor(coarse, bias, rng):
    data = complex_scan(125, rng, coarse)
    data.flags.writeable = False
    fit = Model(SCAN.gtab).fit(data, SCAN.mask)
    floorless = Model(SCAN.gtab, remove_rician_floor=True).fit(abs(data), SCAN.mask)
    assert signal_error(fit.predict(), SCAN) < signal_error(floorless.predict(), SCAN)
    mean, true_mean = (s[SCAN.mask][:, 1:].mean() for s in (fit.predict(), SCAN.truth))
    assert mean == pytest.approx(true_mean, rel=bias)
    assert fit.sigma == pytest.approx(125, rel=0.08)


@pytest.mark.parametrize("coarse", [32, 20])
def test_the_phase_does_not_follow_the_noise(coarse, rng):
    noise = complex_scan(1e7, rng, coarse) / 1e7
    real = remove_phase(noise, SCAN.mask)[SCAN.mask]
    assert real.mean() < 0.4  # magnitudes have 1.25


@pytest.mark.parametrize(
    "index", [np.s_[...], np.s_[:, :, 1], np.s_[9:10, 9:10], np.s_[9:11, 4:9, 1]]
)
def test_without_noise_the_magnitude_comes_back(index, rng):
    mask = SCAN.mask[index]
    real = remove_phase(complex_scan(0, rng)[index], mask)
    assert relative_error(real[mask], SCAN.truth[index][mask]) < 0.02


def test_what_is_masked_or_unweighted_has_no_say(rng):
    data, model = complex_scan(30, rng), Model(SCAN.gtab)
    known = (rng.random(data.shape) < 0.95) & SCAN.mask[..., None]
    first, second = (
        model.fit(np.where(known, data, junk), SCAN.mask, weights=known).predict()
        for junk in (np.nan, 1e6j)
    )
    assert_array_equal(first, second)


def test_a_nan_takes_out_its_voxel_alone(rng):
    data = complex_scan(30, rng)
    data[16, 16, 1, 5] = np.nan
    with pytest.warns(UserWarning, match="^1 of"):
        fit = Model(SCAN.gtab).fit(data, SCAN.mask)
    assert signal_error(fit.predict(), SCAN) < 0.06
