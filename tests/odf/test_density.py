"""The fibre density of a fit, against the phantom's known fibres and tissues."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from dipy.data import default_sphere
from helpers import DATA, angular_error, fibre_signal, relative_error, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import ConvergenceWarning, JointSpatialAngularFit, load_fit
from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.sphere import sh_basis
from dipy_kronsc.odf.msmt import density
from dipy_kronsc.odf.msmt.density import TissueSignal, formulate
from dipy_kronsc.odf.msmt.responses import check_responses
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.reconst.coded import CoarseResidual

SCAN = make_phantom((24, 24, 6), table((1000, 24)), snr=15, tissues=True)
N_FIBRES = SCAN.directions.any(axis=-1).sum(axis=-1)
SPHERE = default_sphere.subdivide(n=1)


@pytest.fixture(scope="module")
def plain():
    return Model(SCAN.gtab).fit(SCAN.data, SCAN.mask)


@pytest.fixture(scope="module")
def tissues(plain):
    return plain.with_odf("multi_tissue")


def crossing_error(fit):
    peaks = fit[N_FIBRES > 1].peaks(SPHERE, relative_peak_threshold=0.3)
    return angular_error(SCAN.directions[N_FIBRES > 1], peaks.peak_dirs)


@pytest.mark.parametrize(
    ("shape", "shells", "options", "error"),
    [
        ((24, 24, 6), [(1000, 24)], {}, 0.12),
        ((24, 24, 6), [(1000, 20), (2500, 30)], {}, 0.04),
        ((24, 24, 6), [(3000, 40)], {"remove_rician_floor": True}, 0.16),
        ((24, 24, 6), [(1000, 24)], {"second_pass": False}, 0.12),
        ((30, 30), [(1000, 24)], {"shifts": 2}, 0.12),
        ((20, 20, 4), [(b, 4) for b in range(300, 3300, 300)], {}, 0.065),
    ],
    ids=str,
)
def test_the_fractions_and_the_fibres_are_the_phantoms(shape, shells, options, error):
    scan = make_phantom(shape, table(*shells), snr=25, tissues=True)
    if len(shells) > 2:  # every shell has its own directions
        bvecs = table((1000, 40)).bvecs[np.r_[0, 1 + np.arange(40) * 11 % 40]]
        scan.gtab.bvecs[:] = bvecs
        scan = make_phantom(shape, scan.gtab, snr=25, tissues=True)
    fit = Model(scan.gtab, **options).fit(scan.data, scan.mask).with_odf("multi_tissue")
    found, true = fit.volume_fractions, scan.volume_fractions
    assert found.min() >= 0 and not found[~scan.mask].any()
    assert abs(found - true)[scan.mask].mean() < error
    assert np.median(found[true[..., 2] > 0.99][:, 2]) == pytest.approx(1, abs=0.07)
    assert found[true[..., 0] > 0.99][:, 2].mean() < 0.06
    assert angular_error(scan.directions, fit.peaks(SPHERE).peak_dirs) < 5


def test_the_odf_integrates_to_the_fraction_of_white_matter(tissues):
    mass = np.sqrt(4 * np.pi) * tissues.shm_coeff[..., 0]
    assert_allclose(mass, tissues.volume_fractions[..., 2], atol=1e-5)
    odfs = tissues[:, :, 3].odf(SPHERE)
    sampled = tissues.shm_coeff[:, :, 3] @ sh_basis(SPHERE.vertices, 8).T
    assert_allclose(odfs, sampled.clip(0), atol=1e-9)
    assert_allclose(
        tissues[:, :, 3].peaks(SPHERE).peak_values[..., 0], odfs.max(axis=-1)
    )


def test_a_voxel_without_fibres_has_no_anisotropy_and_no_peak(tissues):
    fluid = 2000 * np.exp(-3.5e-3 * SCAN.gtab.bvals) * np.ones((4, 4, 4, 1))
    fit = Model(SCAN.gtab, sigma=20).fit(fluid)
    empty = fit.with_odf("multi_tissue", response=tissues.response)
    assert not (empty.shm_coeff.any() or empty.gfa.any() or empty.peaks().qa.any())


def test_it_resolves_crossings_better_than_the_other_odfs(plain, tissues):
    others = [crossing_error(plain.with_odf(kind)) for kind in ("solid_angle", "fiber")]
    assert crossing_error(tissues) < 0.85 * min(others)


def test_the_residual_that_a_fit_keeps_sharpens_a_narrow_crossing(rng):
    axes = np.array([[1, 0.4, 0.1], [1, -0.4, 0]])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    places = np.moveaxis(np.indices((24, 18, 10)), 0, -1) - [11.5, 8.5, 4.5]
    inside = np.linalg.norm(np.cross(places[..., None, :], axes), axis=-1) < 1.8
    shares = inside / np.maximum(inside.sum(axis=-1, keepdims=True), 1)
    truth = shares @ [fibre_signal(SCAN.gtab, axis) for axis in axes]
    truth[~inside.any(axis=-1)] = 1300 * np.exp(-8e-4 * SCAN.gtab.bvals)
    fit, errors = Model(SCAN.gtab).fit(truth + rng.normal(0, 70, truth.shape)), []
    for residual in (fit._coded.coarse_residual, None):
        each = JointSpatialAngularFit(
            fit.model, replace(fit._coded, coarse_residual=residual)
        )
        crossing = each.with_odf("multi_tissue")
        peaks = crossing[inside.all(axis=-1)].peaks(SPHERE).peak_dirs
        errors.append(angular_error(np.broadcast_to(axes, (len(peaks), 2, 3)), peaks))
    assert errors[0] < 0.85 * errors[1]


def test_continuity_steadies_a_noisy_fit(monkeypatch):
    noisy = Model(SCAN.gtab, spatial="identity", lam=30).fit(SCAN.data, SCAN.mask)
    errors = [crossing_error(noisy.with_odf("multi_tissue"))]
    monkeypatch.setattr(density, "_CONTINUITY", 0)
    assert errors[0] < 0.9 * crossing_error(noisy.with_odf("multi_tissue"))


def test_a_bundle_does_not_leak_past_its_end(rng, tissues, monkeypatch):
    gtab, bundle = SCAN.gtab, np.zeros((16, 10, 10), bool)
    bundle[:8, 2:8, 2:8] = True
    grey = 1300 * np.exp(-8e-4 * gtab.bvals)
    truth = np.where(bundle[..., None], fibre_signal(gtab, [1, 0, 0]), grey)
    fit = Model(gtab).fit(truth + rng.normal(0, 60, truth.shape))

    def leak():
        odfs = fit.with_odf("multi_tissue", response=tissues.response).shm_coeff
        along = odfs[:, 3:7, 3:7].mean(axis=(1, 2)) @ sh_basis(np.eye(3)[:1], 8)[0]
        return along[8] / along[4]

    usual = leak()
    # The same continuity in grey matter, but blind to the contrast.
    strength = density._CONTINUITY / density._MIN_CONTRAST**2
    monkeypatch.setattr(density, "_CONTINUITY", strength)
    monkeypatch.setattr(density, "_MIN_CONTRAST", 1)
    assert usual < 0.2 and usual < 0.7 * leak()


def test_the_continuity_follows_the_noise_and_the_voxels(tissues):
    responses = check_responses(tissues.response, SCAN.gtab)

    def strengths(sigma, size):
        """Return the mean weight of the neighbour along each axis."""
        values = SCAN.truth[SCAN.mask]
        signal = TissueSignal(values, SCAN.gtab, SCAN.mask, np.full(len(values), sigma))
        graph = formulate(signal, responses, size and np.array(size))[0].graph
        inner = np.flatnonzero(graph.kinds.all(axis=1))[0]
        return graph.weights[graph.kinds[inner, :6:2]].mean(axis=1)

    usual = strengths(50, None)
    assert_allclose(strengths(50, [2, 2, 2]), usual)
    assert_allclose(strengths(100, None), 2 * usual, rtol=1e-5)
    assert_allclose(strengths(50, [1, 2, 4]), [4, 1, 0.25] * usual, rtol=1e-5)
    assert_allclose(strengths(50, [0.1] * 3), strengths(50, [1.25] * 3), rtol=1e-5)


def test_the_affine_counts_whenever_it_is_set_and_in_every_part(plain, tmp_path):
    tissues = plain.with_odf("multi_tissue", keep_bias=True)
    affine = np.diag([1.0, 1, 5, 1])
    first, later = copy.copy(plain), plain.with_odf("multi_tissue", keep_bias=True)
    first.affine = affine
    assert_array_equal(later.shm_coeff, tissues.shm_coeff)
    later.affine = affine
    whole = first.with_odf("multi_tissue", keep_bias=True).shm_coeff
    assert relative_error(whole, tissues.shm_coeff) > 0.01
    assert_array_equal(later.shm_coeff, whole)
    assert_array_equal(later[3:][:, 5].shm_coeff, whole[3:, 5])
    assert_array_equal(
        first[9, 8, 2].with_odf("multi_tissue", keep_bias=True).shm_coeff,
        whole[9, 8, 2],
    )
    for fit in (first, later):
        fit.save(tmp_path / "fit.h5")
        loaded = load_fit(tmp_path / "fit.h5")
        loaded = (
            loaded.with_odf("multi_tissue", keep_bias=True) if fit is first else loaded
        )
        assert_array_equal(loaded.shm_coeff, whole)
        assert_array_equal(loaded.volume_fractions, later.volume_fractions)
    later.affine = np.zeros((4, 4))
    with pytest.raises(ValueError, match=r"fit\.affine must be"):
        later.peaks()


def test_given_responses_are_saved(plain, tissues, tmp_path):
    response = tissues.response
    usual = plain.with_odf("multi_tissue", response=response, keep_bias=True).shm_coeff
    response.response *= 2
    plain.with_odf("multi_tissue", response=response, keep_bias=True).save(
        tmp_path / "fit.h5"
    )
    assert_allclose(load_fit(tmp_path / "fit.h5").shm_coeff, usual / 2, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["v1_haar", "v1_curvelet", "v2_default", "v2_two_shells"]
)
def test_fits_that_were_saved_earlier_offer_it(name):
    fit = load_fit(DATA / f"{name}.h5").with_odf("multi_tissue")
    assert np.median(fit.volume_fractions[fit.mask].sum(axis=1)) == pytest.approx(
        1, abs=0.25
    )


def test_the_order_is_the_fits(tissues):
    fit = Model(SCAN.gtab, sh_order_max=4).fit(SCAN.data, SCAN.mask)
    assert_allclose(
        fit.with_odf("multi_tissue").shm_coeff, tissues.shm_coeff[..., :15], atol=1e-5
    )


def test_it_shows_progress_and_warns_if_it_does_not_converge(monkeypatch, capsys):
    fit = Model(SCAN.gtab, verbose=True).fit(SCAN.data, SCAN.mask)
    assert fit.with_odf("multi_tissue").gfa.any()
    assert "Deconvolving: 100%" in capsys.readouterr().err
    monkeypatch.setattr(density, "_MAX_STEPS", 10)
    with pytest.warns(ConvergenceWarning, match="fibre density did not converge"):
        assert fit.with_odf("multi_tissue").gfa.any()


def test_too_little_memory_is_said_before_the_work(plain, monkeypatch):
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "0.002")
    with pytest.raises(MemoryError, match="fibre density needs"):
        plain.with_odf("multi_tissue")


def test_only_the_deconvolved_odfs_have_a_response_and_only_one_has_fractions(plain):
    assert plain.response is None and not hasattr(plain, "volume_fractions")
    sharp = plain.with_odf("fiber")
    again = plain.with_odf("fiber", response=sharp.response)
    assert_allclose(again[:, :, 3].shm_coeff, sharp[:, :, 3].shm_coeff, atol=1e-5)


@pytest.mark.parametrize(
    ("shells", "height"), [([(1000, 20), (2500, 30)], 1.6), ([(1000, 48)], 2.5)]
)
def test_a_single_fibre_has_its_documented_height(shells, height):
    """With several shells that is near MRtrix's, which is about 1.4."""
    scan = make_phantom((20, 20, 6), table(*shells), snr=40, tissues=True)
    fit = Model(scan.gtab).fit(scan.data, scan.mask).with_odf("multi_tissue")
    single = (scan.volume_fractions[..., 2] > 0.99) & (
        scan.directions.any(axis=-1).sum(axis=-1) == 1
    )
    heights = fit[single].peaks(SPHERE).peak_values[:, 0]
    assert np.median(heights) == pytest.approx(height, rel=0.12)


def test_artefacts_do_not_come_back_with_the_residual(rng, monkeypatch):
    blotches = rng.normal(1, 0.1, (6, 6, 1, 25)).repeat(4, 0).repeat(4, 1)
    scan = make_phantom((24, 24, 6), SCAN.gtab, snr=60, tissues=True)
    fit = Model(scan.gtab).fit(scan.data * blotches, scan.mask)
    clean = Model(scan.gtab).fit(scan.data, scan.mask).with_odf("multi_tissue")

    def error():
        found = fit.with_odf("multi_tissue", response=clean.response)
        return relative_error(found.shm_coeff, clean.shm_coeff)

    usual = error()
    monkeypatch.setattr(CoarseResidual, "excess", lambda *_: 1.0)
    assert usual < 0.85 * error()


def test_a_start_from_coarse_voxels_ends_as_near_to_the_optimum(monkeypatch):
    scan = make_phantom((18, 18, 6), table((1000, 24)), tissues=True)
    fit = Model(scan.gtab).fit(scan.data, scan.mask)

    def solved(**constants):
        with monkeypatch.context() as patch:
            for name, value in constants.items():
                patch.setattr(f"dipy_kronsc.odf.msmt.density.{name}", value)
            return fit.with_odf("multi_tissue").shm_coeff

    best = solved(_FROM_ZERO=density._FROM_ZERO._replace(tolerance=2e-3))
    cold, warm = solved(), solved(_MANY_VOXELS=0)
    assert np.linalg.norm(warm - best) < 2 * np.linalg.norm(cold - best)
    hasty = density._FROM_COARSE._replace(n_steps=10, tolerance=0.99)
    early = (
        solved(_MANY_VOXELS=0, _FROM_COARSE=hasty, _COARSE_STEPS=n) for n in (31, 1)
    )
    with_start, without = (np.linalg.norm(one - best) for one in early)
    assert with_start < 0.9 * without
