"""The tuned Haar transform, against a plain one that fixes the order of its atoms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dipy_kronsc.spatial import Haar
from dipy_kronsc.spatial.haar import haar_plan
from dipy_kronsc.spatial.haar_kernel import add_synthesis, plain_analysis


def plain_scales(mask, offset):
    """Count the levels on which each voxel's row holds the average of its cell."""
    voxels = np.argwhere(mask)
    places = voxels - voxels.min(axis=0) + offset
    rows = np.arange(len(places))
    scales = np.zeros(len(places))
    while places.any():
        # The average goes to the first corner, with the last axis counting most.
        order = np.lexsort((places % 2).T)
        places, first = np.unique(places[order] // 2, axis=0, return_index=True)
        rows = rows[order][first]
        scales[rows] += 1
    return scales


@pytest.mark.parametrize(
    ("shape", "offset", "share"),
    [
        ((1,), (0,), 1),
        ((1, 1), (5, 0), 1),
        ((37,), (3,), 0.7),
        ((9, 1, 14), (2, 3, 7), 0.6),
        ((2, 40), (0, 0), 0.9),
        ((11, 7, 9), (0, 0, 0), 0.1),
        ((5, 4, 3, 6), (1, 0, 2, 1), 0.5),
        ((170, 120), (1, 12), 0.8),  # more than one task
    ],
)
@pytest.mark.parametrize("n_channels", [3, 83])
def test_the_tuned_transform_equals_the_plain_one(
    shape, offset, share, n_channels, rng
):
    mask = np.pad(rng.random(shape) < share, 1)
    signal = rng.standard_normal((mask.sum(), n_channels))
    coef = plain_analysis(mask, offset, signal)
    haar = Haar(mask, offset=offset)
    assert_allclose(haar.analysis(signal), coef, atol=1e-12)
    assert_allclose(haar.synthesis(coef), signal, atol=1e-12)
    assert_array_equal(haar.scales, plain_scales(mask, offset))


@pytest.mark.parametrize("n_channels", [1, 48, 83])
@pytest.mark.parametrize("shape", [(1,), (9, 14), (11, 7, 9)])
def test_a_sparse_code_is_synthesised_like_its_dense_rows(shape, n_channels, rng):
    haar = Haar(rng.random(shape) < (1 if shape == (1,) else 0.7))
    dense = rng.standard_normal((haar.shape[1], 9))
    dense[:, 1:] *= rng.random((len(dense), 8)) < 0.3
    dense[1::3] = 0
    code, atoms = sparse.csr_array(dense), rng.standard_normal((9, n_channels), "f4")
    expected = haar.synthesis(dense @ atoms)
    fresh = add_synthesis(haar_plan(haar), code, atoms, None)
    assert_allclose(fresh, expected, atol=2e-5)
    assert add_synthesis(haar_plan(haar), code, atoms, fresh) is fresh
    assert_allclose(fresh, 2 * expected, atol=4e-5)


def test_a_subclass_keeps_its_own_synthesis():
    class Other(Haar):
        pass

    assert haar_plan(Other(np.ones(4))) is None
