"""The parameters of a transform."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_kronsc.preprocessing.motion.transforms import generators, to_matrices


@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_the_generators_are_the_derivatives_of_a_pose(axis):
    slopes = (to_matrices(1e-6 * np.eye(9), axis) - np.eye(4))[:, :3] / 1e-6
    assert_allclose(slopes.reshape(9, 12), generators(axis), atol=1e-5)
