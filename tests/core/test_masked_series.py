"""A scan without its air gives the fit and the denoised scan of the whole one."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import oblique, table
from numpy.testing import assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import Scan
from dipy_kronsc.core.damage.mending import mended
from dipy_kronsc.core.masked_series import MaskedSeries
from dipy_kronsc.phantom import make_phantom


@pytest.mark.parametrize(
    "index",
    [
        np.s_[...],
        np.s_[..., 2],
        np.s_[..., [True, False, True, False]],
        np.s_[:, 3],
        np.s_[1:4, 2:5, 0],
        np.s_[[0, 4, 2], [1, 1, 5], [2, 0, 1]],
    ],
    ids=str,
)
def test_it_is_indexed_like_the_array_with_zeros_outside(index, rng):
    volume = np.asfortranarray(rng.random((5, 6, 3, 4), np.float32))
    kept = rng.random(volume.shape[:3]) < 0.5
    series = MaskedSeries(volume, kept)
    assert_array_equal(series[index], (volume * kept[..., None])[index])
    assert series.nbytes == volume[kept].nbytes


def spike(data):
    x, y = np.indices(data.shape[:2])
    data[:, :, 6, 5] = abs(data[:, :, 6, 5] + 150 * np.cos(0.9 * x + 1.3 * y))


def alternate_slices(data):
    data[:, :, ::2, 4] *= 0.7


def lost_b0_slice(data):
    data[:, :, 5, 0] *= 0.4


def clipping(data):
    np.minimum(data, np.quantile(data[..., 0], 0.99), out=data)


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("damage", [spike, alternate_slices, lost_b0_slice, clipping])
def test_a_damaged_scan_is_fitted_alike_without_its_air(damage, handedness, rng):
    phantom = make_phantom((30, 28, 12), table((1000, 14)), snr=30)
    data = np.asfortranarray(phantom.data)
    damage(data)
    mask = phantom.mask.copy()
    mask[:3] = False
    weights = np.float16(rng.random(data.shape) < 0.999)
    affine = oblique(handedness=handedness)
    whole = Scan(data, phantom.gtab, mask, affine, weights=weights, slice_axis=2)
    assert mask.sum() > 4000  # or its surroundings would be read
    cut = replace(
        whole, data=MaskedSeries(data, mask), weights=MaskedSeries(weights, mask)
    )
    assert mended(whole) is not whole
    fits = [Model(whole.gtab).fit(scan) for scan in (whole, cut)]
    assert_array_equal(fits[0].outliers, fits[1].outliers)
    assert_array_equal(fits[0].denoise(whole), fits[1].denoise(cut))
    assert_array_equal(cut.data[mask], data[mask])
