"""Weighted samples, and the estimate of a fit's memory."""

import tracemalloc

import numpy as np
import pytest
from helpers import dense, relative_error, signal_error, table
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.reconst import memory


def test_one_pass_is_the_weighted_lasso_on_the_explicit_matrix(rng):
    scan = make_phantom((5, 4), table((1500, 14)))
    weights = rng.random(scan.data.shape) * (rng.random(scan.data.shape) < 0.8)
    model = Model(scan.gtab, angular="sh", lam=40, refit=False, tol=1e-7, max_iter=9999)
    fit = model.fit(scan.data, weights=weights)
    roots = np.sqrt(weights[..., 1:]).ravel()
    matrix = np.kron(dense(fit.spatial[0]), model.angular.matrix)
    target = roots * scan.data[..., 1:].ravel()
    peer = Lasso(40 / len(roots), fit_intercept=False, tol=1e-10, max_iter=10**6)
    expected = matrix @ peer.fit(roots[:, None] * matrix, target).coef_
    fitted = fit.predict()[..., 1:].ravel()
    assert relative_error(fitted, expected) < 1e-3
    assert fit.relative_residual == pytest.approx(
        relative_error(roots * fitted, target), rel=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shifts": 2, "remove_rician_floor": True},
        {"lam": 100},
        {"second_pass": False, "remove_rician_floor": True},
    ],
    ids=str,
)
def test_a_sample_of_weight_zero_has_no_influence(options, phantom, rng):
    known = rng.random(phantom.data.shape) < 0.85
    known[6, 6, 2] = known[..., 9] = False
    first, *others = (
        Model(phantom.gtab, **options).fit(
            np.where(known, phantom.data, junk), phantom.mask, weights=known
        )
        for junk in (phantom.data, np.nan, 0, -1e30)
    )
    for other in others:
        assert_array_equal(other.predict(), first.predict())
    assert_array_equal(first.mask, phantom.mask)
    hidden = ~known & phantom.mask[..., None]
    noise = relative_error(phantom.data[hidden], phantom.truth[hidden])
    assert relative_error(first.predict()[hidden], phantom.truth[hidden]) < noise
    assert first.sigma == pytest.approx(phantom.sigma, rel=0.15)


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_the_noise_level_allows_for_what_is_missing(share, phantom, rng):
    known = rng.random(phantom.data.shape) > share
    fit = Model(phantom.gtab).fit(phantom.data, phantom.mask, weights=known)
    assert fit.sigma == pytest.approx(phantom.sigma, rel=0.2)
    assert signal_error(fit.predict(), phantom) < 0.7 * signal_error(
        phantom.data, phantom
    )


def test_a_slice_missing_from_every_volume_takes_after_its_neighbours():
    scan = make_phantom((20, 20, 9), table((1000, 20)), snr=30)
    weights = (np.arange(9) != 4)[:, None]
    data = np.where(weights, scan.data, np.nan)
    filled = Model(scan.gtab).fit(data, scan.mask, weights=weights).predict()
    inside = scan.mask[:, :, 4]
    assert relative_error(filled[:, :, 4][inside], scan.truth[:, :, 4][inside]) < 0.07


def test_a_low_weight_lessens_a_bad_samples_pull(phantom, fit):
    data, errors = phantom.data.copy(), []
    data[4:9, 4:9, 1:4, 5] += 400
    for weight in (1, 0.3, 0.01):
        weights = np.where(data == phantom.data, 1, weight)
        other = fit.model.fit(data, phantom.mask, weights=weights)
        errors.append(relative_error(other.predict()[..., 5], fit.predict()[..., 5]))
    assert errors[0] > 1.5 * errors[1] > 2 * errors[2]


@pytest.mark.parametrize(
    "weights", [1, True, np.ones(31), np.ones((5, 31), bool), np.ones((14, 13, 5, 1))]
)
def test_weights_of_one_change_nothing(weights, phantom, fit):
    other = fit.model.fit(phantom.data, phantom.mask, weights=weights)
    assert_array_equal(other.predict(), fit.predict())


def test_a_nan_that_has_weight_still_takes_its_voxel_out(phantom):
    data, weights = phantom.data.copy(), np.full(31, 0.5)
    data[5, 5, 2, 3] = np.nan
    with pytest.warns(UserWarning, match="^1 of"):
        assert (
            not Model(phantom.gtab)
            .fit(data, phantom.mask, weights=weights)
            .mask[5, 5, 2]
        )


def test_b0s_are_weighted_too():
    scan = make_phantom((8, 8), table((1000, 20), n_b0=3), snr=50)
    weights = np.r_[1, 0.5, 0, np.ones(20)]
    S0 = Model(scan.gtab).fit(scan.data, scan.mask, weights=weights).predict()[..., 0]
    assert_allclose(S0, scan.mask * (scan.data[..., :2] @ [2 / 3, 1 / 3]), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({}, np.ones((14, 13, 5)), r"\(14, 13, 5\).*\(14, 13, 5, 31\)"),
        ({}, 2, "from 0 to 1"),
        ({}, np.r_[np.nan, np.ones(30)], "from 0 to 1"),
        ({}, np.arange(31) == 0, "Every diffusion-weighted sample"),
        ({}, np.arange(31) > 0, "Every b0 sample"),
        ({"solver": "admm"}, 1, "'admm' cannot take weights"),
        ({"solver": "omp"}, 1, "'omp' cannot take weights"),
        ({"solver": "omp", "repair_outliers": True}, None, "repair_outliers"),
    ],
)
def test_bad_weights_are_explained(options, weights, message, phantom):
    with pytest.raises(ValueError, match=message):
        Model(phantom.gtab, **options).fit(phantom.data, phantom.mask, weights=weights)


def test_only_the_ratios_of_weights_matter_to_the_default_fit(phantom, fit, rng):
    weights = np.where(rng.random(phantom.data.shape) < 0.1, 0.3, 1)
    whole, quarter = (
        fit.model.fit(phantom.data, phantom.mask, weights=scale * weights).predict()
        for scale in (1, 0.25)
    )
    assert relative_error(quarter, whole) < 1e-4


@pytest.fixture
def sizes(monkeypatch):
    """The bytes that each estimate asked for."""
    sizes = []
    monkeypatch.setattr(memory, "announce_memory", lambda size, *_: sizes.append(size))
    return sizes


@pytest.mark.parametrize(
    "more",
    [
        {"shells": [(1000, 60)]},
        {"shells": [(1000, 15), (2000, 15)]},
        {"shifts": 2},
        {"second_pass": True},
        {"remove_rician_floor": True},
        {"is_partial": True},
    ],
    ids=str,
)
def test_the_estimate_counts_what_takes_memory(more, sizes):
    def estimate(shells=((1000, 30),), is_partial=False, **options):
        model = Model(table(*shells), **{"second_pass": False} | options)
        memory.check_memory(
            model.settings, np.ones((60, 60, 60), bool), model.gtab, is_partial
        )

    estimate()
    estimate(**more)
    assert 1.2 * sizes[0] < sizes[1] < 2.5 * sizes[0]


def test_the_scan_that_is_held_counts_too(monkeypatch):
    head = make_phantom((8, 8, 2))
    mask = np.pad(head.mask, [(0, 60), (0, 60), (0, 30)])
    data = np.pad(head.data, [(0, 60), (0, 60), (0, 30), (0, 0)])
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", str(data.nbytes / 1e9))
    assert Model(head.gtab).fit(head.data, head.mask).converged
    with pytest.raises(MemoryError, match="This fit"):
        Model(head.gtab).fit(data, mask)


@pytest.mark.parametrize("spatial, copies", [("curvelet", 25), ("db2", 20)])
def test_frames_of_short_scans_need_many_times_the_samples(spatial, copies, sizes):
    model, mask = Model(table((1000, 15)), spatial=spatial), np.ones((90, 90, 90), bool)
    memory.check_memory(model.settings, mask, model.gtab, False)
    assert sizes[0] > copies * 4 * 16 * mask.size


@pytest.mark.parametrize(
    ("shells", "options", "has_weights"),
    [
        ([(1000, 30)], {}, False),
        ([(1000, 90)], {"remove_rician_floor": True}, False),
        ([(1000, 20), (2500, 30)], {}, False),
        ([(1000, 30)], {"shifts": 4}, False),
        ([(1000, 30)], {}, True),
        ([(1000, 30)], {"second_pass": False}, False),
    ],
    ids=str,
)
def test_the_estimate_is_near_what_a_fit_allocates(
    shells, options, has_weights, sizes, rng
):
    scan = make_phantom((40, 40, 30), table(*shells))
    # Flat regions would need far fewer atoms than a real scan does.
    scan.data[scan.mask] = rng.permutation(scan.data[scan.mask])
    weights = np.arange(len(scan.gtab.bvals)) != 3 if has_weights else None
    model = Model(scan.gtab, num_threads=2, **options)
    model.fit(scan.data[17:23, 17:23, 12:18], weights=weights)  # loads the kernels
    tracemalloc.start()
    try:
        model.fit(scan.data, scan.mask, weights=weights)
        allocated = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 / 1.5 < sizes[-1] / allocated < 1.5
