"""Lost slices, regions of zeros, b0s that disagree, and scans that are not scans."""

import numpy as np
import pytest
from helpers import relative_error, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.damage.outliers import describe_outliers, find_outliers
from dipy_kronsc.core.samples import gather_samples
from dipy_kronsc.denoise.b0_images import denoised_b0s
from dipy_kronsc.phantom import make_phantom

SCAN = make_phantom((20, 20, 10), table((1000, 20)), snr=25, noise_spread=2)
TWO_RUNS = make_phantom((20, 20, 6), table((1000, 20), n_b0=4), snr=25)


def search(scan, data):
    return find_outliers(gather_samples(data, scan.mask, scan.gtab), scan.gtab)


def dimmed(scan, lost, rng):
    return scan.data * np.where(lost, rng.uniform(0.2, 0.7, lost.shape), 1)


@pytest.mark.parametrize(
    "shells", [[(1000, 12)], [(2000, 30)], [(700, 12), (2000, 24)]], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_scattered_losses_are_found(shells, seed):
    rng = np.random.default_rng(seed)
    scan = make_phantom((24, 24, 16), table(*shells), snr=30, seed=seed)
    lost = (rng.random((16, len(scan.gtab.bvals))) < 0.04) & ~scan.gtab.b0s_mask
    found = search(scan, dimmed(scan, lost, rng))
    assert found[lost].mean() >= 0.9 and not found[~lost].any()


@pytest.mark.parametrize("slices", [np.s_[:], np.s_[::2], np.s_[2:8], np.s_[-1]])
def test_a_loss_that_neighbouring_slices_share_is_found(slices, rng):
    lost = np.zeros((10, 21), bool)
    lost[slices, 7] = True
    assert_array_equal(search(SCAN, dimmed(SCAN, lost, rng)), lost)


@pytest.mark.parametrize("shape", [(14, 13, 5), (6, 7, 12), (24, 24, 10), (20, 20)])
@pytest.mark.parametrize("snr", [None, 8, 30])
@pytest.mark.parametrize("shell", [(1000, 12), (3000, 20), (3000, 64)])
def test_anisotropy_is_not_taken_for_a_loss(shape, snr, shell):
    scan = make_phantom(shape, table(shell), snr=snr)
    assert not search(scan, scan.data).any()


def test_the_default_mends_the_slices_that_a_warning_names_otherwise(rng):
    lost = np.zeros((10, 21), bool)
    lost[[4, 6, 1], [3, 3, 9]] = True
    data, model = dimmed(SCAN, lost, rng), Model(SCAN.gtab)
    clean = model.fit(SCAN.data, SCAN.mask)
    named = "3 slices .*volume 3: slices 4, 6; volume 9: slice 1;.*repair_outliers"
    with pytest.warns(UserWarning, match=named) as caught:
        ignoring = Model(SCAN.gtab, repair_outliers=False).fit(data, SCAN.mask)
    assert len(caught) == 1 and not clean.outliers.any()
    repaired = model.fit(data, SCAN.mask)
    weighted = model.fit(data, SCAN.mask, weights=~lost)
    assert_array_equal([ignoring.outliers, repaired.outliers], [lost, lost])
    assert not weighted.outliers.any()
    assert_array_equal(repaired.predict(), weighted.predict())
    harm, left = (
        relative_error(f.predict(), clean.predict()) for f in (ignoring, repaired)
    )
    assert left < 0.3 * harm


def test_a_long_list_of_outliers_is_cut_short():
    text = describe_outliers(np.ones((60, 64), bool))
    assert len(text) < 900 and text.endswith("11 and 48 more; and 52 more volumes")


@pytest.mark.parametrize(
    "region", [np.s_[:, :, -1], np.s_[:9, :, -1], np.s_[:2], np.s_[:, :, :2]]
)
@pytest.mark.parametrize("options", [{}, {"lam": 100}], ids=str)
def test_a_region_of_zeros_is_missing(region, options):
    data = SCAN.data.copy()
    data[region][..., 12:] = 0
    model = Model(SCAN.gtab, **options)
    known = model.fit(SCAN.data, SCAN.mask, weights=data > 0)
    assert_array_equal(model.fit(data, SCAN.mask).predict(), known.predict())


def test_a_solver_without_weights_gets_an_estimate_for_the_zeros():
    data = SCAN.data.copy()
    data[:, :, -1, 15:] = 0
    fitted = Model(SCAN.gtab, solver="omp").fit(data, SCAN.mask).predict()
    assert relative_error(fitted[:, :, -1], SCAN.truth[:, :, -1]) < 0.06


def test_a_region_of_zeros_in_one_b0_does_not_halve_s0():
    data = TWO_RUNS.data.copy()
    data[:, :, -1, 2:4] = 0
    S0 = Model(TWO_RUNS.gtab).fit(data, TWO_RUNS.mask).predict()[TWO_RUNS.mask][:, 0]
    assert_allclose(S0, 1000, rtol=0.12)


def test_zeros_from_clipping_are_samples(rng, caplog):
    scan = make_phantom((20, 20, 8), table((3000, 30)), snr=None)
    data = (scan.truth + rng.normal(0, 80, scan.truth.shape)).clip(0)
    assert np.mean(data[scan.mask] == 0) > 0.1
    with caplog.at_level("INFO", "dipy_kronsc"):
        Model(scan.gtab).fit(data, scan.mask)
    assert "needs about" in caplog.text and "missing" not in caplog.text


def test_a_gain_between_runs_is_named():
    data = TWO_RUNS.data * np.r_[1, 1, 1.3, 1.3, np.ones(20)]
    with pytest.warns(UserWarning, match=r"volumes 2, 3 .* 1\.30 times .* 0, 1.*gains"):
        Model(TWO_RUNS.gtab).fit(data, TWO_RUNS.mask)
    drifting = TWO_RUNS.data * np.r_[1, 0.98, 0.95, 0.92, np.ones(20)]
    assert Model(TWO_RUNS.gtab).fit(drifting, TWO_RUNS.mask).converged


@pytest.mark.parametrize("level", [40, 0])
def test_noise_scans_labelled_b0_are_named_and_left_out(level, rng):
    data = TWO_RUNS.data.copy()
    data[..., 1:4:2] = level * rng.rayleigh(1, (20, 20, 6, 2)) + 1e-3
    with pytest.warns(UserWarning, match="volumes 1, 3 .*noise scans") as caught:
        fit = Model(TWO_RUNS.gtab).fit(data, TWO_RUNS.mask)
    assert len(caught) == 1
    assert_allclose(
        fit.predict()[..., 0], data[..., 0:4:2].mean(-1) * fit.mask, rtol=1e-6
    )


@pytest.mark.parametrize("n_b0", [1, 4])
def test_each_b0_is_denoised_at_its_own_level(n_b0, rng):
    mask = TWO_RUNS.mask
    anatomy = 1000 + 800 * TWO_RUNS.directions.any(axis=(-1, -2))
    truth = anatomy[..., None] * np.r_[1, 1.3, 1, 1.3][:n_b0]
    truth[5:9, 5:9, :, -1] += 500  # as with reversed phase encoding
    noisy = truth + rng.normal(0, 40, truth.shape)
    sigma = np.full(mask.sum(), 40.0)
    denoised = denoised_b0s(mask, noisy[mask], sigma, np.ones_like(noisy[mask]))
    assert_allclose(denoised.mean(axis=0), truth[mask].mean(axis=0), rtol=0.002)
    assert (denoised - truth[mask]).std(axis=0).max() < 0.8 * 40

    weights = np.ones(noisy.shape, bool)
    weights[:, :, 3, 0] = False
    with_gaps = np.where(weights, noisy, np.nan)[mask]
    filled = denoised_b0s(
        mask, with_gaps, sigma, np.broadcast_to(weights, noisy.shape)[mask]
    )
    assert relative_error(filled, truth[mask]) < 0.07


def test_no_floor_is_removed_from_signed_data(rng):
    scan = make_phantom((16, 16, 4), table((3000, 30)), snr=None)
    data = scan.truth + rng.normal(0, 60, scan.truth.shape)
    with pytest.warns(UserWarning, match="no Rician floor"):
        Model(scan.gtab, remove_rician_floor=True).fit(data, scan.mask)
    kept = Model(scan.gtab, remove_rician_floor=False).fit(data, scan.mask)
    assert_array_equal(kept.predict(), Model(scan.gtab).fit(data, scan.mask).predict())


@pytest.mark.parametrize(
    "kind", ["white phase", "smooth phase", "signed phase", "noise", "noise after a b0"]
)
@pytest.mark.filterwarnings("ignore:.*(left out|lost signal)")
def test_a_scan_of_only_noise_gets_a_warning(kind, rng):
    shape, ramps = SCAN.data.shape, np.indices(SCAN.mask.shape).T.swapaxes(0, 2)
    smooth = (ramps @ rng.normal(0, 0.5, (3, 21)) + rng.uniform(0, 7, 21)) % (2 * np.pi)
    data = {
        "white phase": rng.integers(0, 4096, shape),
        "smooth phase": smooth,
        "signed phase": rng.uniform(-np.pi, np.pi, shape),
        "noise": rng.rayleigh(30, shape),
        "noise after a b0": rng.rayleigh(30, shape) + 1000 * SCAN.gtab.b0s_mask,
    }[kind]
    with pytest.warns(UserWarning, match="only noise"):
        Model(SCAN.gtab).fit(data, SCAN.mask)


def test_a_plain_water_phantom_gets_none(rng):
    data = 1000 * np.exp(-2e-3 * SCAN.gtab.bvals) + rng.normal(0, 20, SCAN.data.shape)
    assert Model(SCAN.gtab).fit(data).gfa.max() < 0.03


def test_a_mild_loss_is_found():
    data = SCAN.data.copy()
    data[:, :, 7, 11] *= 0.79
    assert np.argwhere(search(SCAN, data)).tolist() == [[7, 11]]
