import pickle

import numpy as np
import pytest
from dipy.core.sphere import unit_icosahedron
from dipy.data import default_sphere, get_sphere
from dipy.direction import peaks_from_model
from dipy.io.peaks import load_pam, save_pam
from dipy.reconst.odf import OdfFit, OdfModel, gfa
from dipy.reconst.shm import CsaOdfModel, QballModel, sh_to_sf
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import eudx_tracking
from helpers import (
    angle,
    angular_error,
    directions,
    fibre_signal,
    relative_error,
    signal_error,
    table,
)
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.phantom import make_phantom

KINDS = ["funk_radon", "solid_angle", "fiber"]
SPHERE = get_sphere(name="repulsion724")


@pytest.mark.parametrize("kind", KINDS)
def test_odfs_are_normalised_and_point_along_the_fibres(kind, fit, phantom):
    fit = fit.with_odf(kind)
    odfs = fit.odf(SPHERE)
    expected = sh_to_sf(fit.shm_coeff, SPHERE, sh_order_max=8, legacy=True)
    assert isinstance(fit, OdfFit) and isinstance(fit.model, OdfModel)
    assert_allclose(4 * np.pi * expected[phantom.mask].mean(axis=1), 1, rtol=5e-3)
    assert_allclose(odfs, expected.clip(0) if kind == "fiber" else expected, atol=1e-9)
    assert_allclose(fit.gfa[phantom.mask], gfa(expected[phantom.mask]), atol=5e-3)
    assert not odfs[~phantom.mask].any() and not fit.gfa[~phantom.mask].any()
    single = phantom.directions.any(axis=-1).sum(axis=-1) == 1
    assert angular_error(phantom.directions[single], fit[single].peaks().peak_dirs) < 6


@pytest.mark.parametrize(
    ("kind", "peer"), [("funk_radon", QballModel), ("solid_angle", CsaOdfModel)]
)
@pytest.mark.parametrize("angular", ["ridgelets", "fibers", "sh"])
def test_without_noise_the_odfs_are_dipys(kind, peer, angular):
    scan = make_phantom((8, 8), table((1500, 90)), snr=None)
    fit = Model(scan.gtab, angular=angular, sigma=0.1).fit(scan.data, mask=scan.mask)
    theirs = peer(scan.gtab, 8, smooth=0.001).fit(scan.data[scan.mask]).odf(SPHERE)
    theirs /= 4 * np.pi * theirs.mean(axis=1, keepdims=True)
    assert relative_error(fit.with_odf(kind).odf(SPHERE)[scan.mask], theirs) < 0.02


def test_sharper_odfs_resolve_a_narrow_crossing():
    gtab, axes = table((2000, 64)), np.array([[1, 0, 0], [0.6, 0.8, 0]])
    signal = np.mean([fibre_signal(gtab, axis) for axis in axes], axis=0)
    fit = Model(gtab, sigma=1).fit(np.tile(signal, (2, 2, 1)))[0, 0]
    response = (np.array([17, 3, 3]) * 1e-4, 1000)
    assert np.count_nonzero(fit.peaks().peak_values) == 1
    for sharp in (
        fit.with_odf("solid_angle"),
        fit.with_odf("fiber", response=response),
    ):
        assert angular_error(axes, sharp.peaks().peak_dirs) < 7


class Replay:
    """Hands given ODFs to DIPY's peak finder."""

    def fit(self, samples):
        self.samples = samples
        return self

    def odf(self, sphere):
        return self.samples


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("sphere", "threshold", "separation", "npeaks"),
    [(default_sphere, 0.5, 25, 5), (unit_icosahedron.subdivide(n=3), 0.1, 50, 2)],
)
def test_peaks_are_dipys(kind, sphere, threshold, separation, npeaks, fit):
    fit = fit.with_odf(kind)
    theirs = peaks_from_model(
        Replay(),
        fit.odf(sphere),
        sphere,
        threshold,
        separation,
        mask=fit.mask,
        npeaks=npeaks,
        return_sh=False,
    )
    ours = fit.peaks(
        sphere,
        relative_peak_threshold=threshold,
        min_separation_angle=separation,
        npeaks=npeaks,
    )
    anisotropic = ours.gfa > 1e-5
    for name in ("peak_values", "qa", "gfa"):
        expected = getattr(theirs, name)[anisotropic]
        assert_allclose(getattr(ours, name)[anisotropic], expected, atol=1e-8)
    found = ours.peak_values > 0
    assert angle(ours.peak_dirs[found], theirs.peak_dirs[found]).max() < 1e-3


def test_dipy_saves_the_peaks_and_tracks_on_them(tmp_path, rng):
    gtab = table((2000, 30))
    data = fibre_signal(gtab, [1, 1, 0]) + rng.normal(0, 30, (12, 12, 5, 31))
    fit = Model(gtab).fit(data)
    fit.affine = np.eye(4)
    save_pam(tmp_path / "peaks.pam5", fit.peaks())
    pam = load_pam(tmp_path / "peaks.pam5")
    inside = BinaryStoppingCriterion(fit.mask)
    (line,) = eudx_tracking(np.array([[6.0, 6, 2]]), inside, fit.affine, pam=pam)
    assert np.linalg.norm(line[-1] - line[0]) > 12
    assert angle(line[-1] - line[0], [1, 1, 0]) < 6
    assert_allclose(pam.shm_coeff @ pam.B, fit.odf(pam.sphere), atol=1e-9)


@pytest.mark.parametrize(
    "index",
    [
        np.s_[6, 6, 2],
        np.s_[0, 0, 0],
        np.s_[:, :, 2],
        np.s_[2:9:3, -4],
        np.s_[..., 1:2],
        np.s_[[3, 5], [4, 6]],
        np.s_[0:0],
        np.random.default_rng(0).random((14, 13, 5)) < 0.1,
    ],
    ids=lambda index: str(index)[:30],
)
@pytest.mark.parametrize("kind", ["funk_radon", "fiber"])
def test_indexing_the_fit_is_indexing_its_maps(kind, index, fit):
    whole, part = fit.with_odf(kind), fit.with_odf(kind)[index]
    voxels = (*np.index_exp[index], slice(None))
    assert part.shape == whole.mask[index].shape
    assert_allclose(part.gfa, whole.gfa[index], atol=1e-6)
    assert_allclose(
        part.odf(default_sphere), whole.odf(default_sphere)[voxels], atol=1e-6
    )
    assert_array_equal(part.predict(), whole.predict()[voxels])
    assert_allclose(
        part.peaks().peak_values, whole.peaks().peak_values[voxels], atol=1e-6
    )


def test_it_predicts_unseen_directions(fit, phantom):
    unseen = make_phantom(fit.shape, table((2000, 77), n_b0=2), snr=25)
    predicted = fit.predict(unseen.gtab)
    assert signal_error(predicted, unseen) < 0.65 * signal_error(unseen.data, unseen)
    assert_array_equal(predicted[..., 1], phantom.data[..., 0] * phantom.mask)
    with pytest.raises(ValueError, match="one shell, b=2000"):
        fit.predict(table((1000, 20)))


def test_s0_rescales_the_prediction(fit, rng):
    plain, S0 = fit.predict()[fit.mask], rng.random(fit.shape)
    assert_allclose(fit.predict(S0=1)[fit.mask], plain / plain[:, :1])
    assert_allclose(fit.predict(S0=S0), fit.predict(S0=1) * S0[..., None])
    with pytest.raises(ValueError, match="S0 must be"):
        fit.predict(S0=np.ones(3))


def test_changing_a_result_does_not_change_the_fit(fit):
    before = pickle.loads(pickle.dumps(fit))
    for array in (fit.shm_coeff, fit.predict(), fit.mask, fit.coef.data):
        array[...] = 0
    assert_array_equal(fit.shm_coeff, before.shm_coeff)
    assert_array_equal(fit.predict(), before.predict())


def test_an_empty_code_gives_uniform_odfs_without_peaks(phantom):
    fit = Model(phantom.gtab, lam=1e9).fit(phantom.data, mask=phantom.mask)
    assert_allclose(fit.odf(SPHERE)[phantom.mask], 1 / (4 * np.pi))
    assert not fit.peaks().peak_values.any()
    with pytest.raises(ValueError, match="No voxel is anisotropic"):
        fit.with_odf("fiber").peaks()


def test_a_users_angular_dictionary_gives_odfs(rng):
    class Sticks(AngularDictionary):
        def signal_atoms(self, gtab):
            return np.exp(-3 * (gtab.bvecs[~gtab.b0s_mask] @ directions(80).T) ** 2)

    gtab = table((2000, 30))
    data = fibre_signal(gtab, [3, 1, 2]) + rng.normal(0, 20, (6, 6, 31))
    pam = Model(gtab, angular=Sticks(gtab)).fit(data).peaks()
    assert angle(pam.peak_dirs[..., 0, :], [3, 1, 2]).max() < 9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.with_odf("fod"), "must be one of"),
        (lambda fit: fit.with_odf("solid_angle", response=1), "means nothing"),
        (lambda fit: fit.with_odf("fiber", response=([15, 4, 4], 1)), "mm"),
        (lambda fit: fit.peaks(relative_peak_threshold=50), "from 0 to 1"),
        (lambda fit: fit.peaks(npeaks=0), "npeaks"),
    ],
)
def test_bad_requests_are_explained(call, message, fit):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_sampled_odfs_past_the_memory_limit_are_refused(fit, monkeypatch):
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "0.002")
    with pytest.raises(MemoryError, match="Index the fit first"):
        fit.odf(SPHERE)
    assert fit[:, :, 2].odf(SPHERE).shape == (14, 13, 724)
