"""Volumes as registration reads them."""

import numpy as np
import pytest
from scipy import ndimage

from dipy_kronsc.preprocessing.motion import volumes
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.transforms import to_matrices


@pytest.mark.parametrize("blur", [1.5, 3])
def test_half_as_many_voxels_give_the_same_blurred_detail(blur, rng, monkeypatch):
    image = ndimage.gaussian_filter(rng.normal(size=(61, 50, 33)), 1.5)
    mask = np.pad(np.ones((41, 30, 21), bool), [(10, 10), (10, 10), (6, 6)])
    head = Head(mask, np.array([2.0, 2, 3]), np.zeros_like(mask))
    move = to_matrices(np.array([[1, -2, 0.5, 0.05, 0, -0.1]]))[0]

    def read():
        one = volumes.Blurred(image, None, head, blur, only_detail=True)
        return one.read(move, head.points(640))

    quick = read()
    monkeypatch.setattr(volumes, "_FEW", np.inf)
    errors = np.linalg.norm(quick - read(), axis=1) / np.linalg.norm(read(), axis=1)
    assert 1e-4 < errors.max() < 0.09
