"""Each operation on vectors, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc._utils.kernels.compiler import tuned_kernel
from dipy_kronsc._utils.kernels.simd import (
    any_negative,
    dot,
    first_zero,
    folded,
    load,
    put,
    store,
    top_key,
    total,
    transpose,
    zeros,
)


@tuned_kernel
def write_vectors(square, out, transposed):
    x = load(square, 0, 16)
    y = load(square, 19, 16)
    store(out, 0, 2 * x - y / 4 + x * y)
    store(out, 16, put(x, 3, 7.0))
    store(out, 32, x + load(square, 0, 4))
    store(out, 48, folded(zeros(square, 16), load(square, 0, 64)))
    transpose(square, 0, 16, transposed, 0, 16)


@tuned_kernel
def summarise(square):
    x = load(square, 0, 16)
    return (
        total(x),
        dot(square, 2, square[0]),
        top_key(x, 15, False) & 15,
        top_key(x, 15, True) & 15,
        first_zero(put(x, 5, 0.0)),
        first_zero(x),
        any_negative(x),
        any_negative(x * x),
    )


def test_vectors_behave_like_arrays(rng):
    square = rng.standard_normal((16, 16), np.float32)
    out = np.empty((4, 16))
    transposed = np.empty_like(square)
    write_vectors(square, out, transposed)
    x = square[0]
    y = square.ravel()[19:35]
    assert_allclose(out[0], 2 * x - y / 4 + x * y, atol=1e-6)
    assert_array_equal(out[1], np.where(np.arange(16) == 3, 7, x))
    assert_array_equal(out[2], x + np.tile(x[:4], 4))
    assert_allclose(out[3], square[:4].sum(axis=0), atol=1e-6)
    assert_array_equal(transposed, square.T)


def test_reductions_equal_numpys(rng):
    square = rng.standard_normal((16, 16))
    square[0, 9] = -10
    x = square[0]
    expected = x.sum(), square[2] @ x, x.argmax(), 9, 5, 16, True, False
    assert summarise(square) == pytest.approx(expected)
