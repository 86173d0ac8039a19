"""The fibre ODF, against DIPY's deconvolution voxel by voxel."""

import _thread
import warnings

import numpy as np
import pytest
from dipy.reconst.csdeconv import (
    AxSymShResponse,
    ConstrainedSphericalDeconvModel,
    csdeconv,
)
from helpers import fibre_signal, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import ConvergenceWarning, JointSpatialAngularModel
from dipy_kronsc.core.sphere import shell_table, spiral
from dipy_kronsc.odf import csd as fiber
from dipy_kronsc.odf.csd import Deconvolver

TENSOR = (np.array([1.7e-3, 2e-4, 2e-4]), 1000.0)
HARMONICS = [1000.0, -500, 150, -30, 5]


def fit_with(phantom, **options):
    model = JointSpatialAngularModel(phantom.gtab, lam=100, sigma=40, **options)
    return model.fit(phantom.data, mask=phantom.mask)


@pytest.mark.parametrize(
    ("order", "response"),
    [
        (2, TENSOR),
        (4, TENSOR),
        (6, AxSymShResponse(1000, np.array(HARMONICS))),
        (8, TENSOR),
        (8, AxSymShResponse(1000, np.array([*HARMONICS[:4], 0]))),  # singular
        (10, TENSOR),
    ],
)
def test_it_is_dipys_csd_of_the_fitted_signal(order, response, phantom):
    fit = fit_with(phantom, sh_order_max=order)
    fit = fit.with_odf("fiber", response=response)[phantom.mask][::3]
    gtab = shell_table(spiral(max(150, (order + 1) * (order + 2))), 2000)
    csd = ConstrainedSphericalDeconvModel(
        gtab, response, sh_order_max=order, lambda_=0.5
    )
    expected = csd.fit(fit.predict(gtab).astype(float)).shm_coeff
    expected *= 0.5 / np.sqrt(np.pi) / expected[:, :1]
    assert_allclose(fit.shm_coeff, expected, atol=1e-5)


@pytest.mark.parametrize("max_iter", [1, 3, 50])
def test_every_branch_and_the_count_of_unsettled_voxels_are_dipys(max_iter, rng):
    model = ConstrainedSphericalDeconvModel(shell_table(spiral(70), 2000), TENSOR)
    design = model.R.diagonal() * model.B_dwi
    odfs = rng.standard_normal((200, 45)) * np.geomspace(0.01, 3, 200)[:, None]
    odfs[::2, :15] = 0  # the first guess sees nothing low
    odfs[:, 0] = np.where(np.arange(200) % 7, 1, -1)
    odfs[0] = 0
    signals = odfs @ design.T
    with warnings.catch_warnings(record=True) as unsettled:
        warnings.simplefilter("always")
        results = [
            csdeconv(signal, design, model.B_reg, convergence=max_iter)
            for signal in signals
        ]
    found, count = Deconvolver(design, model.B_reg, 0.1, max_iter)(signals)
    assert {0, min(max_iter, 4)} <= {steps for _, steps in results}
    assert_allclose(found, [odf for odf, _ in results], atol=1e-8)
    assert count == len(unsettled)


def test_voxels_that_do_not_settle_are_reported(fit, monkeypatch):
    monkeypatch.setattr(fiber, "Deconvolver", lambda *args: Deconvolver(*args[:3], 1))
    with pytest.warns(ConvergenceWarning, match="fibre ODF did not converge in"):
        assert np.isfinite(fit.with_odf("fiber").shm_coeff).all()


def test_the_thread_count_changes_no_bit(phantom, monkeypatch):
    monkeypatch.setattr(fiber, "_VOXELS_PER_TASK", 50)
    one, three = (
        fit_with(phantom, num_threads=count).with_odf("fiber").shm_coeff
        for count in (1, 3)
    )
    assert_array_equal(one, three)


def test_ctrl_c_abandons_the_remaining_voxels(phantom, monkeypatch):
    calls, constrain = [], fiber._constrain

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            _thread.interrupt_main()
        return constrain(*arguments)

    monkeypatch.setattr(fiber, "_constrain", interrupted)
    monkeypatch.setattr(fiber, "_VOXELS_PER_TASK", 4)
    fit = fit_with(phantom, num_threads=1).with_odf("fiber")
    with pytest.raises(KeyboardInterrupt):
        np.asarray(fit.shm_coeff)
    assert len(calls) == 3
    assert_array_equal(fit.shm_coeff, fit.with_odf("fiber").shm_coeff)


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        (HARMONICS[:4], "ends at order 6, below the fit's sh_order_max=8"),
        ([np.nan, *HARMONICS], "must be finite"),
        ([0, *HARMONICS], "the first not zero"),
    ],
)
def test_an_unusable_harmonic_response_is_refused_at_once(coefficients, message, fit):
    with pytest.raises(ValueError, match=message):
        fit.with_odf("fiber", response=AxSymShResponse(1000, np.array(coefficients)))


def test_the_estimated_response_is_that_of_the_purest_voxels(rng):
    gtab = table((1500, 60))
    purity = np.r_[np.ones(8), np.full(192, 0.5)][:, None]
    fibres = np.array([fibre_signal(gtab, axis) for axis in rng.normal(size=(200, 3))])
    data = purity * fibres + (1 - purity) * 1000 * np.exp(-8e-4 * gtab.bvals)
    model = JointSpatialAngularModel(gtab, spatial="identity", lam=1, sigma=1)
    coded = model.fit(data.reshape(20, 10, -1))._coded
    evals, S0 = fiber.FiberOdf(coded, 8, None).response
    assert_allclose(evals, [17e-4, 3e-4, 3e-4], rtol=0.03)
    assert pytest.approx(1000) == S0


def test_an_odf_without_positive_mass_becomes_uniform():
    gtab = table((1500, 60))
    data = np.array([[fibre_signal(gtab, [1, 0, 0])] * 2])
    data[0, 1, 1:] *= -1
    model = JointSpatialAngularModel(gtab, spatial="identity", lam=1, sigma=1)
    real, negative = model.fit(data, mask=np.ones((1, 2))).shm_coeff[0]
    assert real[1:].any() and not negative[1:].any() and negative[0] == real[0]
