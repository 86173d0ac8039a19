"""The computed mask must keep all tissue, and leave out most of the air."""

import numpy as np
import pytest
from helpers import table
from numpy.testing import assert_allclose

from dipy_kronsc.core.mask import average_volumes, compute_mask

GTAB = table((1000, 15))


def scan_of(b0, diffusivity, rng, sigma=15):
    truth = b0[..., None] * np.exp(-np.multiply.outer(diffusivity, GTAB.bvals))
    return abs(truth + rng.normal(0, sigma, (*truth.shape, 2)) @ [1, 1j])


@pytest.mark.parametrize("n_slices", [1, 3, 4, 12])
def test_the_dim_side_of_a_bias_field_is_kept(n_slices, rng):
    x, y, _ = np.indices((48, 40, n_slices))
    head = np.hypot(x - 24, 1.2 * (y - 20)) < 19
    b0 = head * 1500 * 0.1 ** ((x - 5) / 38)
    mask = compute_mask(scan_of(b0, 0.8e-3, rng), GTAB)
    assert mask[head].mean() > 0.995 and mask[~head].mean() < 0.15


@pytest.mark.parametrize("radius", [1.5, 3])
def test_a_fading_spinal_cord_and_its_fluid_are_kept(radius, rng):
    x, y, z = np.indices((40, 40, 24))
    distance = np.hypot(x - 20 - 0.1 * z, y - 20)
    layers = [distance < radius, distance < radius + 2, distance < 15]
    b0 = np.select(layers, [600, 1500, 90]) * 0.2 ** (z / 24)
    diffusivity = np.select(layers, [0.9e-3, 3e-3, 1.5e-3])
    mask = compute_mask(scan_of(b0, diffusivity, rng), GTAB)
    assert mask[layers[1]].mean() > 0.995 and mask[~layers[2]].mean() < 0.1


def test_samples_of_weight_zero_do_not_count(rng):
    head = np.pad(np.ones((8, 8, 4), bool), [(4, 4), (4, 4), (0, 0)])
    data, weights = scan_of(1000.0 * head, 0.8e-3, rng), np.ones((1, 1, 4, 16))
    data[:, :, 2, 5], weights[..., 2, 5] = np.nan, 0
    assert compute_mask(data, GTAB, weights)[head].all()


def test_a_dark_core_is_filled_and_the_scalp_left_out(rng):
    radius = np.linalg.norm(np.indices((44, 44, 44)) - 22, axis=0)
    layers = [radius < 5, radius < 14, radius < 17, radius < 20]
    mask = compute_mask(scan_of(np.select(layers, [0, 1000, 0, 250]), 8e-4, rng), GTAB)
    assert mask[layers[1]].all() and mask[layers[3] & ~layers[2]].mean() < 0.5


def test_a_voxel_that_the_fit_would_leave_out_is_not_in_the_mask(rng):
    data = scan_of(np.full((8, 8, 4), 1000.0), 0.8e-3, rng)
    data[3, 3, 2, 0], data[5, 5, 1, 4] = -7, np.inf
    assert np.argwhere(~compute_mask(data, GTAB)).tolist() == [[3, 3, 2], [5, 5, 1]]


@pytest.mark.parametrize("axis", range(3))
def test_the_mean_volume_leaves_out_slices_of_weight_zero(axis, rng):
    data = rng.random((10, 11, 20, 4), np.float32)
    shape = [length if a in (axis, 3) else 1 for a, length in enumerate(data.shape)]
    weights = rng.random(shape) < 0.7
    weights[..., 0] = True
    expected = np.average(data, axis=-1, weights=np.broadcast_to(weights, data.shape))
    mean = average_volumes(np.where(weights, data, np.nan), weights, np.ones(4, bool))
    assert_allclose(mean, expected, rtol=1e-5)


def test_air_that_many_b0s_make_even_is_no_lesion_of_a_head_without_a_scalp(rng):
    gtab = table((1000, 12), n_b0=40)
    head = np.linalg.norm(np.indices((40, 40, 30)).T - [20, 20, 15], axis=-1).T < 11
    signal = head[..., None] * np.where(gtab.b0s_mask, 400, 150)
    noise = rng.normal(0, 20, (2, *signal.shape))
    mask = compute_mask(np.hypot(signal + noise[0], noise[1]), gtab)
    assert mask[head].all() and mask.sum() < 1.5 * head.sum()
