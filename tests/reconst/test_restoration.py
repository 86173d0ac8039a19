"""No fit comes out worse than its scan went in, against a known truth."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from helpers import relative_error, signal_error, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit
from dipy_kronsc.phantom import make_phantom

SWEEP = runpy.run_path(Path(__file__).parents[2] / "benchmarks/lib/textured.py")
shells = SWEEP["shells"]
pytestmark = pytest.mark.filterwarnings("ignore:The table has only")


def rician(truth, sigma):
    real, imaginary = np.random.default_rng(0).normal(0, sigma, (2, *truth.shape))
    return np.hypot(truth + real, imaginary).astype("f4")


def textured(gtab, snr):
    phantom = SWEEP["textured"](gtab, (22, 22, 10), seed=1)
    return phantom, rician(phantom.truth, 1000 / snr)


def over_raw(measure, phantom, noisy, denoised):
    true, raw, ours = (
        measure(data[phantom.tissue][::3]) for data in (phantom.truth, noisy, denoised)
    )
    return relative_error(ours, true) / relative_error(raw, true)


@pytest.mark.parametrize(
    ("gtab", "snr"),
    [
        (shells((1000, 6)), 30),
        (shells((1000, 6)), 200),
        (shells((1000, 9)), 200),
        (shells((1000, 30)), 15),
        (SWEEP["ivim"](), 100),
    ],
)
def test_no_error_is_above_the_raw_scans(gtab, snr):
    phantom, noisy = textured(gtab, snr)
    fit, tensors = Model(gtab).fit(noisy), TensorModel(gtab)
    assert np.median(fit.noise_map) == pytest.approx(1000 / snr, rel=0.3)
    for measure in (
        lambda signal: signal[:, 1:],
        lambda signal: tensors.fit(signal).fa,
        lambda signal: tensors.fit(signal).md,
    ):
        assert over_raw(measure, phantom, noisy, fit.predict()) < 1.08


@pytest.fixture(scope="module")
def clean():
    gtab = shells((1000, 20), (2500, 30))
    phantom, noisy = textured(gtab, 100)
    return phantom, noisy, Model(gtab).fit(noisy)


def test_kurtosis_is_kept_where_there_is_little_noise(clean):
    phantom, noisy, fit = clean
    model = DiffusionKurtosisModel(fit.model.gtab)
    assert over_raw(lambda x: model.fit(x).rk(), phantom, noisy, fit.predict()) < 1.05


def test_what_was_restored_is_saved_and_follows_its_volumes(clean, tmp_path):
    fit, gtab = clean[2], clean[2].model.gtab
    whole = fit.predict()
    code = fit.spatial[0].synthesis((fit.model.angular.matrix @ fit.coef).T)
    assert abs(code - whole[fit.mask][:, 1:]).max() > 10
    fit.save(tmp_path / "fit.h5")
    assert_array_equal(load_fit(tmp_path / "fit.h5").predict(), whole)
    some = gradient_table(gtab.bvals[::-3], bvecs=-gtab.bvecs[::-3])
    assert_allclose(fit[4].predict(some), whole[4][..., ::-3], atol=0.01)


def test_a_small_lesion_keeps_its_contrast():
    gtab = shells((1000, 12))
    phantom, noisy = textured(gtab, 15)
    change, raw, ours = (
        (data - phantom.healthy)[phantom.lesions][:, 1:]
        for data in (phantom.truth, noisy, Model(gtab).fit(noisy).predict())
    )
    assert np.sum(change * ours) > 0.9 * np.sum(change * raw)


def test_a_faint_lesion_in_flat_tissue_is_kept_too():
    truth = np.tile(np.r_[1000, np.full(12, 450.0)], (16, 16, 8, 1))
    truth[7:9, 5:7, 3:5, 1:] += 50
    fitted = Model(shells((1000, 12))).fit(rician(truth, 60)).predict()
    assert fitted[7:9, 5:7, 3:5, 1:].mean() - 450 > 40


def test_mixed_encodings_are_kept_apart_and_named():
    linear = table((1000, 20))
    scan = make_phantom((20, 20, 6), linear, snr=None)
    spherical = scan.truth[..., 1:].mean(axis=-1, keepdims=True).repeat(20, -1)
    truth, rows = np.concatenate([scan.truth, spherical], -1), np.r_[:21, 1:21]
    gtab, noisy = (
        gradient_table(linear.bvals[rows], bvecs=linear.bvecs[rows]),
        rician(truth, 20),
    )
    with pytest.warns(UserWarning, match=r"Some volumes \(\d+, .*encodings"):
        fitted = Model(gtab).fit(noisy, scan.mask).predict()
    raw, ours = (
        relative_error(x[scan.mask], truth[scan.mask]) for x in (noisy, fitted)
    )
    assert ours < 0.9 * raw


def test_one_volume_that_differs_in_a_region_is_restored():
    scan = make_phantom((20, 20, 6), table((1000, 60)), snr=30)
    data = scan.data.copy()
    data[5:15, 5:15, :, 9] += 100
    fitted = Model(scan.gtab).fit(data, scan.mask).predict()
    assert np.mean((fitted - scan.truth)[6:14, 6:14, 1:5, 9]) > 65


def perfusion(bvals):
    return 1000 * (0.2 * np.exp(-bvals * 0.05) + 0.8 * np.exp(-bvals * 1.2e-3))


def test_perfusion_is_fitted_also_between_the_measured_b_values():
    gtab = SWEEP["ivim"]()
    fit = Model(gtab).fit(rician(np.tile(perfusion(gtab.bvals), (8, 8, 4, 1)), 40))
    others = shells((15, 6), (30, 6), (60, 6))
    predicted = fit.predict(others).mean(axis=(0, 1, 2))
    assert_allclose(predicted, perfusion(others.bvals), atol=8)


def test_decay_among_the_b0s_is_not_blamed_on_joined_runs():
    low = SWEEP["ivim"]()
    gtab = gradient_table(low.bvals, bvecs=low.bvecs, b0_threshold=50)
    with pytest.warns(UserWarning, match="IVIM.*b0_threshold=0") as caught:
        Model(gtab).fit(rician(np.tile(perfusion(gtab.bvals), (8, 8, 4, 1)), 20))
    assert not any("gains" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("spatial", ["curvelet", "db2"])
def test_a_frame_does_as_well_as_haar(spatial):
    scan = make_phantom((24, 24, 4), table((1000, 20)))
    haar, frame = (
        signal_error(
            Model(scan.gtab, spatial=s).fit(scan.data, scan.mask).predict(), scan
        )
        for s in ("haar", spatial)
    )
    assert frame < 1.15 * haar


def test_few_noisy_directions_keep_the_fa_of_white_matter():
    gtab = shells((1000, 7))
    phantom, noisy = textured(gtab, 8)
    true, ours = (
        TensorModel(gtab).fit(data[phantom.tissue]).fa
        for data in (phantom.truth, Model(gtab).fit(noisy).predict())
    )
    # It is -0.053, and -0.078 if none of the data is mixed into the filter's guide.
    assert np.mean((ours - true)[true > 0.6]) > -0.065


def test_removing_the_floor_leaves_no_zero_to_spoil_a_tensor(tmp_path):
    gtab = shells((3000, 64))
    phantom, noisy = textured(gtab, 50)
    Model(gtab, remove_rician_floor=True).fit(noisy).save(tmp_path / "fit.h5")
    fit = load_fit(tmp_path / "fit.h5")
    for wanted in (gtab, shells((3000, 10))):
        assert np.min(fit.predict(wanted) / fit.noise_map[..., None]) > 0.249

    def md(data):
        return TensorModel(gtab).fit(data).md

    assert over_raw(md, phantom, noisy, fit.predict()) < 0.8
