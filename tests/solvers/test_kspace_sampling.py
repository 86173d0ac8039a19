"""The k-space sampling against its explicit matrix."""

import numpy as np
import pytest
from helpers import fourier_matrix
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.solvers.kspace_sampling import FourierSampling

PATTERNS = {
    "points": (0, 1, 2, 3),
    "rows": (0, 3),
    "columns": (1, 2, 3),
    "shared": (1,),
}


@pytest.fixture(params=[(6, 4, 2), (5, 7, 3), (4, 1, 1)], ids=str)
def grid(request):
    return request.param


@pytest.fixture(params=[(p, n) for p in PATTERNS for n in (1, 3)], ids=str)
def parts(request, grid, rng):
    (pattern, n_coils), shape = request.param, (*grid, 3)
    varying = [n if axis in PATTERNS[pattern] else 1 for axis, n in enumerate(shape)]
    sampled, mask = rng.random(varying) < 0.5, rng.random(grid) < 0.8
    sampled.flat[0] = mask.flat[0] = True
    maps = rng.standard_normal((*grid, n_coils, 2)) @ [1, 1j]
    maps /= np.linalg.norm(maps, axis=-1, keepdims=True)
    return mask, np.broadcast_to(sampled, shape), np.exp(7j * rng.random(shape)), maps


def as_matrix(sampling, shape):
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([sampling.forward(impulse).ravel() for impulse in impulses]).T


def test_it_has_the_data_term_of_the_explicit_matrix(parts, rng):
    mask, sampled, _, maps = parts
    sampling, explicit = FourierSampling(*parts), fourier_matrix(*parts)
    ours = as_matrix(sampling, (mask.sum(), 3))
    assert_allclose(ours.T @ ours, (explicit.conj().T @ explicit).real, atol=1e-12)
    assert np.linalg.norm(ours, 2) <= 1 + 1e-9
    kspace = rng.standard_normal((*sampled.shape, maps.shape[-1], 2)) @ [1, 1j]
    measured, wanted = sampling.measure(kspace), kspace[sampled].ravel()
    assert_allclose(
        ours.T @ measured.ravel(), (wanted.conj() @ explicit).real, atol=1e-5
    )
    assert np.linalg.norm(measured) == pytest.approx(np.linalg.norm(wanted), rel=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_adjoint_is_exact_and_inputs_are_kept(parts, dtype, rng):
    sampling = FourierSampling(*parts)
    images = rng.standard_normal((parts[0].sum(), 3), dtype)
    images.flags.writeable = False
    forward = sampling.forward(images)
    samples = rng.standard_normal(forward.shape, dtype)
    samples.flags.writeable = False
    adjoint = sampling.adjoint(samples)
    assert forward.dtype == adjoint.dtype == dtype
    difference = np.vdot(forward, samples) - np.vdot(images, adjoint)
    assert abs(difference) < 500 * np.finfo(dtype).eps
    with thread_limit(1):
        assert_array_equal(sampling.forward(images), forward)
        assert_array_equal(sampling.adjoint(samples), adjoint)
