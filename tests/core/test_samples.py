"""Voxel values and masks that have broken other tools."""

import logging

import numpy as np
import pytest
from helpers import table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar


@pytest.mark.parametrize("options", [{}, {"shifts": 2}, {"spatial": "db2"}], ids=str)
def test_unusable_voxels_act_as_if_unmasked(options, phantom):
    data, smaller = phantom.data.copy(), phantom.mask.copy()
    data[5, 5, 2] = data[6, 5, 2, 0] = 0
    data[7, 5, 2, 9], data[8, 5, 2, 0] = np.nan, np.inf
    smaller[5:9, 5, 2] = False
    model = Model(phantom.gtab, **options)
    with pytest.warns(UserWarning, match="^4 of .* 2 with NaN.* 2 with no") as caught:
        fit = model.fit(data, mask=phantom.mask)
    assert len(caught) == 1
    assert_array_equal(fit.mask, smaller)
    assert_array_equal(fit.shm_coeff, model.fit(phantom.data, mask=smaller).shm_coeff)
    assert not fit.peaks().peak_values[5:9, 5, 2].any()


def test_a_users_dictionary_survives_a_bad_voxel(phantom, fit):
    data = phantom.data.copy()
    data[5, 5, 2, 3] = np.nan
    with pytest.warns(UserWarning, match="^1 of"):
        other = Model(phantom.gtab, spatial=Haar(phantom.mask)).fit(data, phantom.mask)
    assert np.median(abs(other.gfa - fit.gfa)[other.mask]) < 0.005


@pytest.mark.parametrize("options", [{}, {"shifts": 2}, {"spatial": "db2"}], ids=str)
@pytest.mark.parametrize("outside", [np.nan, -np.inf, 1e300])
def test_values_outside_the_mask_never_matter(outside, options, phantom):
    data = np.where(phantom.mask[..., None], phantom.data.astype(float), outside)
    model = Model(phantom.gtab, **options)
    assert_array_equal(
        model.fit(data, mask=np.where(phantom.mask, 0.5, np.nan)).predict(),
        model.fit(phantom.data, mask=phantom.mask).predict(),
    )


def test_a_tiny_b0_does_not_ring_into_its_neighbours(phantom):
    data = phantom.data.copy()
    data[7, 0, 2, 1:] = 40
    normal = Model(phantom.gtab).fit(data, mask=phantom.mask)
    data[7, 0, 2, 0] = 0.1
    dim = Model(phantom.gtab).fit(data, mask=phantom.mask)
    assert dim.mask[7, 0, 2] and dim.lam == normal.lam
    assert_array_equal(dim.shm_coeff, normal.shm_coeff)
    for kind in ("solid_angle", "fiber"):
        assert np.isfinite(dim.with_odf(kind).shm_coeff).all()


@pytest.mark.parametrize("dtype", ["i2", "u2", ">i2", "i8", "f4", ">f8"])
def test_integers_near_their_limit_do_not_wrap(dtype):
    scan = make_phantom((8, 8), table((1000, 20), n_b0=4), snr=100)
    data, model = np.rint(30 * scan.data), Model(scan.gtab)
    predicted = model.fit(data.astype(dtype, order="F"), mask=scan.mask).predict()
    assert_array_equal(predicted, model.fit(data, mask=scan.mask).predict())
    assert_allclose(predicted[scan.mask][:, :4], 30_000, rtol=0.03)


def test_singleton_axes_are_squeezed(phantom, fit):
    other = fit.model.fit(phantom.data[:, :, :, None], mask=phantom.mask[..., None])
    assert_array_equal(other.shm_coeff, fit.shm_coeff)


def test_the_memory_estimate_is_logged(phantom, caplog):
    with caplog.at_level(logging.INFO, "dipy_kronsc"):
        Model(phantom.gtab).fit(phantom.data, mask=phantom.mask)
    assert f"{phantom.mask.sum()} voxels needs about" in caplog.text
