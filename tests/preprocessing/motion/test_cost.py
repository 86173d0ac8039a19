"""The shrinkage of estimates by their errors."""

import numpy as np
from numpy.testing import assert_allclose

from dipy_kronsc.preprocessing.motion.cost import posterior_means


def test_a_number_that_varies_by_its_error_alone_is_shrunk_away(rng):
    truth = rng.normal(0, [5, 0], (300, 2))
    estimates = truth + rng.standard_normal(truth.shape)
    (means,) = posterior_means([estimates], [np.eye(2)], [np.empty((300, 0))])
    assert_allclose(means[:, 0], estimates[:, 0] * 25 / 26, rtol=0.02)
    assert means[:, 1].std() < 0.2
