import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dipy_kronsc.core.rows import copy_masked


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["i2", "u2", "f4", "f8", ">f4", "u1"])
@pytest.mark.parametrize("shape", [(19, 23, 17), (5, 4)])
def test_the_masked_voxels_are_copied_from_any_array(shape, dtype, order, rng):
    volume = (200 * rng.random((*shape, 21))).astype(dtype, order=order)
    volume.flags.writeable = False
    mask, groups = rng.random(shape) < 0.7, [np.r_[1:7, 8:21], np.array([0, 7])]
    for part, group in zip(copy_masked(volume, mask, groups), groups, strict=True):
        assert_array_equal(part, volume[mask][:, group].astype("f4"), strict=True)
