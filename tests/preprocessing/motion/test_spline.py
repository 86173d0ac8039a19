"""The spline's kernel, against SciPy."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

from dipy_kronsc.preprocessing.motion import spline


def test_the_spline_is_scipys(rng):
    image = rng.random((19, 17, 18))
    points = rng.uniform(-0.5, 16.5, (3, 500))
    expected = ndimage.map_coordinates(image, points, order=5, mode="reflect")
    assert_allclose(spline.Spline(image).at(points), expected, atol=1e-4)
    inner = points.clip(0, 16)
    slopes = spline.Spline(image).read(inner, with_slopes=True)[1:]
    for slope, step in zip(slopes, 1e-4 * np.eye(3)[..., None], strict=True):
        ahead, behind = (
            ndimage.map_coordinates(image, inner + nudge, order=5, mode="reflect")
            for nudge in (step, -step)
        )
        assert_allclose(slope, (ahead - behind) / 2e-4, atol=2e-3)
