"""Nothing that is done afterwards to a model, its table or the arrays changes a fit."""

import threading

import h5py
import numpy as np
import pytest
from dipy.reconst.csdeconv import AxSymShResponse
from helpers import table
from numpy.testing import assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar, Matrix

SCAN = make_phantom((7, 6), table((2000, 20)))


def everything(fit, path):
    fit.save(path)
    loaded = load_fit(path)
    maps = [
        values
        for each in (fit, loaded)
        for values in (
            each.predict(),
            each.shm_coeff,
            each.noise_map,
            each.mask,
            each.affine,
            each.with_odf("solid_angle").gfa,
        )
    ]
    with h5py.File(path) as file:
        return [*maps, file.attrs["summary"]]


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        assert_array_equal(one, other)


@pytest.mark.parametrize("through_the_fit", [False, True])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("shifts", 1),
        ("shifts", 8),
        ("angular", "sh"),
        ("second_pass", False),
        ("sh_order_max", 4),
        ("sigma", 3),
        ("gtab", table((1000, 30))),
    ],
)
def test_a_changed_option_does_not_reach_the_fit(
    name, value, through_the_fit, tmp_path
):
    model = Model(SCAN.gtab, shifts=3)
    fit, twin = (model.fit(SCAN.data, SCAN.mask) for _ in range(2))
    before = everything(twin, tmp_path / "twin.h5")
    setattr(fit.model if through_the_fit else model, name, value)
    assert_same(everything(fit, tmp_path / "fit.h5"), before)
    if not through_the_fit:
        assert fit.model.shifts == 3 and fit.model.angular.matrix.shape[0] == 20
        assert fit.model.angular.matrix.shape[1] == fit.coef.shape[0]


def test_changed_arrays_do_not_reach_the_fit(tmp_path):
    def fit_and_its_arrays():
        gtab, data, mask = table((2000, 20)), SCAN.data.copy(), SCAN.mask.copy()
        angular, spatial = Ridgelets(gtab), Matrix(np.eye(42))
        sigma, affine = np.full(mask.shape, 50.0), np.eye(4)
        response = AxSymShResponse(1, np.array([9, -5, 2, -1, 0.2]))
        model = Model(gtab, angular=angular, spatial=spatial, sigma=sigma)
        fit = model.fit(data, mask).with_odf("fiber", response=response)
        fit.affine = affine
        arrays = [gtab.bvals, gtab.bvecs, gtab.gradients, gtab.b0s_mask, data, mask]
        arrays += [angular.profiles, angular.norms, spatial.matrix, sigma, model.sigma]
        arrays += [affine, response.dwi_response, fit.model.gtab.bvecs]
        return fit, [*arrays, fit.model.angular.profiles, fit.model.spatial.matrix]

    before = everything(fit_and_its_arrays()[0], tmp_path / "twin.h5")
    fit, arrays = fit_and_its_arrays()
    for array in arrays:
        array[...] = 0
    assert_same(everything(fit, tmp_path / "fit.h5"), before)


def test_a_dictionary_that_cannot_be_copied_still_fits():
    spatial = Haar(SCAN.mask)
    spatial.lock = threading.Lock()
    ours, usual = (
        Model(SCAN.gtab, spatial=s).fit(SCAN.data, SCAN.mask) for s in (spatial, "haar")
    )
    assert_array_equal(ours.predict(), usual.predict())


def test_a_model_fits_with_the_table_that_it_was_given_last():
    model, other = Model(SCAN.gtab), make_phantom((7, 6), table((1000, 30)))
    model.gtab = other.gtab
    expected = Model(other.gtab).fit(other.data, other.mask)
    assert_array_equal(model.fit(other.data, other.mask).predict(), expected.predict())
