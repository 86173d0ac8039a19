import numpy as np
import pytest
from helpers import (
    angular_error,
    dense,
    fourier_matrix,
    quadratic_phases,
    relative_error,
    signal_error,
    table,
    to_kspace,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from dipy_kronsc import ConvergenceWarning, load_fit
from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.phantom import make_phantom

SCAN = make_phantom((24, 24, 2), table((1500, 24)), snr=None)
SIGMA, SHAPE = 25, SCAN.truth.shape
X, Y = np.indices((24, 24, 2))[:2] - 11.5
MAPS = 1 / ((X + 1j * Y)[..., None] - 20 * np.exp(2j * np.pi * np.arange(4) / 4))
MAPS /= np.linalg.norm(MAPS, axis=-1, keepdims=True)


def measure(images, rng, maps=None):
    kspace = to_kspace(
        images if maps is None else images[..., None] * maps[:, :, :, None]
    )
    return kspace + rng.normal(0, SIGMA, (*kspace.shape, 2)) @ [1, 1j]


def some_lines(rng, axis=1, centre=4):
    """Return the centre and a fifth of the other lines, anew for each volume."""
    lines = rng.random((24, 25)) < 0.2
    lines[12 - centre // 2 : 12 + centre // 2] = True
    return np.expand_dims(lines, (1 - axis, 2))


def fit_phantom(kspace, sampled, model=None, **arguments):
    model = model or Model(SCAN.gtab)
    return model.fit_kspace(
        kspace, sampled, **{"mask": SCAN.mask, "phase": 0} | arguments
    )


@pytest.mark.parametrize("n_coils", [1, 2])
def test_one_pass_is_the_lasso_on_the_explicit_matrix(n_coils, rng):
    scan = make_phantom((4, 5, 1), table((1500, 12)))
    mask, phase = np.ones((4, 5, 1), bool), rng.uniform(0, 7, scan.data.shape)
    maps = MAPS[:4, :5, :1, :n_coils] / np.linalg.norm(
        MAPS[:4, :5, :1, :n_coils], axis=-1, keepdims=True
    )
    kspace, sampled = (
        measure(scan.data * np.exp(1j * phase), rng, maps),
        rng.random(phase.shape) < 0.6,
    )
    model = Model(scan.gtab, angular="sh", lam=30, refit=False, tol=1e-6, max_iter=9999)
    fit = model.fit_kspace(kspace, sampled, coil_maps=maps, phase=phase)

    joint = np.kron(dense(fit.spatial[0]), model.angular.matrix)
    matrix = (
        fourier_matrix(mask, sampled[..., 1:], np.exp(1j * phase[..., 1:]), maps)
        @ joint
    )
    wanted = kspace[:, :, :, 1:][sampled[..., 1:]].ravel()
    matrix, wanted = np.r_[matrix.real, matrix.imag], np.r_[wanted.real, wanted.imag]
    peer = Lasso(30 / len(wanted), fit_intercept=False, tol=1e-9, max_iter=10**6)
    ours, theirs = (
        0.5 * np.sum((matrix @ x - wanted) ** 2) + 30 * abs(x).sum()
        for x in (fit.coef.toarray().T.ravel(), peer.fit(matrix, wanted).coef_)
    )
    assert ours == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize("maps", [None, MAPS], ids=["one coil", "four"])
def test_with_everything_sampled_it_is_the_fit_of_the_images(maps, rng):
    images, phase = (
        SCAN.truth + rng.normal(0, SIGMA, SHAPE),
        quadratic_phases(SHAPE, rng),
    )
    phased = images * np.exp(1j * phase)
    model = Model(SCAN.gtab, remove_rician_floor=False)
    kspace = to_kspace(
        phased if maps is None else phased[..., None] * maps[:, :, :, None]
    )
    for given, data in ((phase, images), (None, phased)):
        fit = fit_phantom(kspace, True, coil_maps=maps, phase=given)
        assert (
            relative_error(fit.predict(), model.fit(data, SCAN.mask).predict()) < 1e-3
        )
    # Not only by a shortcut: one sample less goes the long way.
    nearly = np.ones(SHAPE, bool)
    nearly[0, 0, 0, 1] = False
    fit = fit_phantom(kspace, nearly, coil_maps=maps, phase=phase)
    assert relative_error(fit.predict(), model.fit(images, SCAN.mask).predict()) < 0.005


@pytest.mark.parametrize(
    ("axis", "maps", "is_known"),
    [(0, None, True), (1, None, False), (1, MAPS, False)],
    ids=["known", "estimated", "coils"],
)
def test_a_third_of_the_lines_give_the_scan(axis, maps, is_known, rng, tmp_path):
    phase, lines = quadratic_phases(SHAPE, rng, 0.7), some_lines(rng, axis)
    kspace = measure(SCAN.truth * np.exp(1j * phase), rng, maps)
    fit = fit_phantom(kspace, lines, coil_maps=maps, phase=phase if is_known else None)
    zero_filled = to_kspace((to_kspace(SCAN.truth) * lines).conj()).real
    share = 0.4 if is_known else 0.6
    assert signal_error(fit.predict(), SCAN) < share * signal_error(zero_filled, SCAN)
    assert relative_error(fit.predict()[..., 0], SCAN.truth[..., 0]) < 0.1
    assert (
        angular_error(SCAN.directions, fit.with_odf("solid_angle").peaks().peak_dirs)
        < 8
    )
    assert fit.converged and fit.sigma == pytest.approx(SIGMA, rel=0.35)
    assert np.median(fit.noise_map[fit.mask]) == pytest.approx(fit.sigma, rel=1e-4)
    fit.save(tmp_path / "fit.h5")
    assert_array_equal(load_fit(tmp_path / "fit.h5").predict(), fit.predict())


def test_what_was_not_sampled_never_matters(rng):
    kspace, lines = measure(SCAN.truth, rng), some_lines(rng)
    kspace.flags.writeable = False
    one, other = (
        fit_phantom(k, lines, phase=None)
        for k in (kspace, np.where(lines, kspace, np.nan))
    )
    assert_array_equal(one.predict(), other.predict())


def test_tissue_outside_the_mask_does_not_fold_in(rng):
    kspace, lines, half = measure(SCAN.truth, rng), some_lines(rng), SCAN.mask & (Y < 0)
    whole, part = (fit_phantom(kspace, lines, mask=m) for m in (None, half))
    assert_array_equal(part.mask, half)
    errors = [
        relative_error(f.predict()[half][:, 1:], SCAN.truth[half][:, 1:])
        for f in (whole, part)
    ]
    assert errors[1] < 1.2 * errors[0] < 0.08


def test_the_scale_of_the_coil_maps_is_allowed_for(rng):
    kspace, lines = measure(SCAN.truth, rng, MAPS), some_lines(rng)
    plain, scaled = (fit_phantom(g * kspace, lines, coil_maps=g * MAPS) for g in (1, 8))
    assert_allclose(scaled.predict(), plain.predict(), atol=1)
    assert scaled.sigma == pytest.approx(8 * plain.sigma, rel=1e-3)


def test_a_given_sigma_is_that_of_the_samples(rng):
    lines = some_lines(rng)
    fit = fit_phantom(measure(SCAN.truth, rng), lines, Model(SCAN.gtab, sigma=SIGMA))
    assert fit.sigma == SIGMA and np.allclose(fit.noise_map[fit.mask], SIGMA)
    assert fit.lam == pytest.approx(3 * SIGMA * np.sqrt(lines[..., 1:].mean()))


def test_a_lost_slice_is_found_and_repaired(rng):
    images, lines = SCAN.truth.copy(), some_lines(rng)
    images[:, :, 1, 7] *= 0.3
    kspace = measure(images, rng)
    with pytest.warns(UserWarning, match="volume 7: slice 1"):
        ignoring = fit_phantom(kspace, lines, Model(SCAN.gtab, repair_outliers=False))
    repaired = fit_phantom(kspace, lines)
    assert repaired.outliers.sum() == repaired.outliers[1, 7] == 1
    assert signal_error(repaired.predict(), SCAN) < 0.8 * signal_error(
        ignoring.predict(), SCAN
    )


KSPACE, LINES = to_kspace(SCAN.truth), some_lines(np.random.default_rng(0))
COILS = to_kspace(SCAN.truth[..., None] * MAPS[:, :, :, None])


@pytest.mark.parametrize(
    ("kspace", "sampled", "arguments", "message"),
    [
        (KSPACE[..., 1:], True, {}, r"Expected \(X, Y, Z, 25\)"),
        (KSPACE[:, :, 0], True, {}, "Z = 1"),
        (COILS, True, {}, "coil_maps are not given"),
        (KSPACE, True, {"coil_maps": MAPS}, "coil_maps are given"),
        (COILS, True, {"coil_maps": MAPS[..., :3]}, "coil_maps has shape"),
        (COILS, True, {"coil_maps": MAPS * abs(X)[..., None]}, "not normalised"),
        (COILS, True, {"coil_maps": 0 * MAPS}, "zero all over"),
        (KSPACE, LINES[0, :, 0], {}, "sampled has shape"),
        (KSPACE, 0.5 * LINES, {}, "must be boolean"),
        (KSPACE, LINES & (np.arange(25) != 6), {}, "Volume 6 .* no sample"),
        (np.nan * KSPACE, LINES, {}, "NaN"),
        (KSPACE, LINES, {"mask": SCAN.mask[1:]}, "mask has shape"),
        (KSPACE, LINES, {"phase": np.zeros((24, 24))}, "phase has shape"),
        (KSPACE, LINES, {"phase": 1j}, "radians"),
        (KSPACE, LINES, {"phase": np.nan}, "phase holds NaN"),
        (
            KSPACE,
            some_lines(np.random.default_rng(0), centre=2),
            {"phase": None},
            "centre .* too small",
        ),
        (KSPACE, LINES, {"model": Model(SCAN.gtab, solver="admm")}, "solver='fista'"),
        (
            KSPACE,
            LINES,
            {"model": Model(SCAN.gtab, remove_rician_floor=True)},
            "no Rician floor",
        ),
    ],
)
def test_bad_input_is_explained(kspace, sampled, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_phantom(kspace, sampled, **arguments)


def test_a_b0_that_does_not_converge_is_a_warning(rng, monkeypatch):
    arguments = measure(SCAN.truth, rng), some_lines(rng)
    assert fit_phantom(*arguments).converged
    monkeypatch.setattr("dipy_kronsc.reconst.kspace.unfolding._B0_STEPS", 5)
    with pytest.warns(ConvergenceWarning, match="b0 image did not converge"):
        assert not fit_phantom(*arguments).converged


def test_a_b0_that_is_sampled_in_full_is_kept_as_it_was_measured(rng):
    images, lines = SCAN.truth + rng.normal(0, SIGMA, SHAPE), some_lines(rng)
    lines[..., 0] = True
    b0 = fit_phantom(to_kspace(images), lines).predict()[..., 0]
    assert_allclose(b0[SCAN.mask], images[SCAN.mask][:, 0], rtol=1e-4)


def test_the_filter_is_repeated_until_it_has_filled_the_gaps(rng, monkeypatch):
    arguments = measure(SCAN.truth, rng), some_lines(rng)
    usual = signal_error(fit_phantom(*arguments).predict(), SCAN)
    monkeypatch.setitem(vars(TUNING), "filtered_steps", 1)
    assert usual < 0.93 * signal_error(fit_phantom(*arguments).predict(), SCAN)


@pytest.mark.parametrize("is_complete", [False, True])
def test_k_space_has_no_rician_floor(is_complete, rng):
    sampled = some_lines(rng) | is_complete
    model = Model(SCAN.gtab, second_pass=False)
    fit = fit_phantom(measure(SCAN.truth, rng), sampled, model)
    assert fit.rician_floor == "absent"
