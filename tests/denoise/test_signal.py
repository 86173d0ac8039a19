"""A signal that keeps only its gaps apart is the weighted signal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_kronsc.denoise.signal import Signal, SignalWithGaps
from dipy_kronsc.solvers.sampling import Weighting


def test_gaps_are_filled_and_counted_as_their_weights_say(rng):
    samples, images, estimate, fitted = rng.random((4, 50, 9), np.float32)
    weights = rng.choice(np.float32([0, 0.3, 1, 1, 1]), samples.shape)
    images[weights == 1] = samples[weights == 1]
    places = np.flatnonzero(weights < 1)
    signal = SignalWithGaps(
        images,
        places=places,
        samples=samples.take(places),
        weights=weights.take(places),
    )
    sampling = Weighting(weights)
    general = Signal(images, sampling, sampling.forward(samples))
    expected = weights * samples + (1 - weights) * estimate
    residual = np.sum(weights * (fitted - samples) ** 2) / np.sum(weights * samples**2)
    for one in general, signal:
        completed = one.completed(estimate)
        assert_allclose(completed.images, expected, atol=1e-6)
        assert completed.relative_residual(fitted) == pytest.approx(residual**0.5, 1e-5)
