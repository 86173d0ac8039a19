"""The one resampling, beside SciPy's."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from dipy_kronsc.preprocessing.motion.warp import Warp, resample

SHAPE = 14, 12, 9
MATRIX = np.eye(4)
MATRIX[:3] += [[0.02, 0.1, 0, 1.313], [-0.1, 0, 0.03, -0.623], [0.01, 0, 0, 0.233]]


def test_tissue_is_a_quintic_spline_and_air_the_nearest_voxel(rng):
    image = rng.random(SHAPE, np.float32)
    tissue = rng.random(SHAPE) < 0.5
    values, weights = resample(image, None, Warp(SHAPE, MATRIX), tissue)
    spline = ndimage.affine_transform(image, MATRIX, order=5, mode="reflect")
    nearest = ndimage.affine_transform(image, MATRIX, order=0, mode="nearest")
    seen = (
        ndimage.affine_transform(image + 1, MATRIX, order=0, mode="grid-constant") > 0
    )
    assert_array_equal(weights, seen)
    assert_allclose(values[tissue & seen], spline[tissue & seen], atol=1e-3)
    assert_array_equal(values[~tissue], nearest[~tissue])


def test_what_is_partly_made_of_a_gap_gets_no_weight(rng):
    known = np.ones(SHAPE, np.float32)
    known[:, :, 4] = 0
    _, weights = resample(rng.random(SHAPE, np.float32), known, Warp(SHAPE, MATRIX))
    shares = ndimage.affine_transform(known, MATRIX, order=1, mode="nearest")
    seen = (
        ndimage.affine_transform(known + 1, MATRIX, order=0, mode="grid-constant") > 0
    )
    assert_allclose(weights, seen & (shares >= 0.85), atol=1e-6)
