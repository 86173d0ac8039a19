import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from dipy_kronsc.preprocessing.motion import blurred, spline
from dipy_kronsc.preprocessing.motion.evidence import shrink
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.transforms import generators, to_matrices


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


@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_the_generators_are_the_derivatives_of_a_pose(axis):
    slopes = (to_matrices(1e-6 * np.eye(9), axis) - np.eye(4))[:, :3] / 1e-6
    assert_allclose(slopes.reshape(9, 12), generators(axis), atol=1e-5)


def test_a_number_that_varies_by_its_error_alone_is_shrunk_away(rng):
    truth = rng.normal(0, [5, 0], (300, 2))
    estimates = truth + rng.standard_normal(truth.shape)
    (means,) = shrink([estimates], [np.eye(2)], [np.empty((300, 0))])
    assert_allclose(means[:, 0], estimates[:, 0] * 25 / 26, rtol=0.02)
    assert means[:, 1].std() < 0.2


@pytest.mark.parametrize("blur", [1.5, 3])
def test_half_as_many_voxels_give_the_same_blurred_detail(blur, rng, monkeypatch):
    image = ndimage.gaussian_filter(rng.normal(size=(61, 50, 33)), 1.5)
    mask = np.pad(np.ones((41, 30, 21), bool), [(10, 10), (10, 10), (6, 6)])
    head = Head(mask, np.array([2.0, 2, 3]), np.zeros_like(mask))
    move = to_matrices(np.array([[1, -2, 0.5, 0.05, 0, -0.1]]))[0]

    def read():
        one = blurred.Blurred(image, None, head, blur, only_detail=True)
        return one.read(move, head.points(640))

    quick = read()
    monkeypatch.setattr(blurred, "_FEW", np.inf)
    errors = np.linalg.norm(quick - read(), axis=1) / np.linalg.norm(read(), axis=1)
    assert 1e-4 < errors.max() < 0.09
