import numpy as np
import pytest
from helpers import relative_error
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc._utils.kernels.arrays import padded
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.denoise import wiener
from dipy_kronsc.denoise.wiener_kernel import (
    VECTOR,
    plain_subtract_noise,
    subtract_noise,
)

SHAPES = [(14, 15, 13), (21, 1, 17), (40,), (1, 1)]


def slabs(mask, n_tilings):
    found = []
    with thread_limit(1):
        wiener.Patches(mask).visit(found.append, n_tilings)
    return found


def random_mask(rng, shape):
    mask = rng.random(shape) < 0.7
    mask.flat[0] = True
    return mask


@pytest.mark.parametrize("shape", SHAPES)
def test_each_tiling_covers_every_voxel_once_with_compact_patches(shape, rng):
    mask = np.asfortranarray(np.pad(random_mask(rng, shape), 2))
    voxels, side = np.argwhere(mask), {3: 3, 2: 5}.get(sum(n > 1 for n in shape), 27)
    for n_tilings in (1, 2, wiener.Patches(mask).n_tilings):
        members = np.concatenate(slabs(mask, n_tilings))
        assert_array_equal(
            np.bincount(members[members >= 0]), [n_tilings] * len(voxels)
        )
    assert n_tilings in (9, 10, 27) and len(np.unique(members, axis=0)) == len(members)
    assert max(np.ptp(voxels[rows[rows >= 0]], axis=0).max() for rows in members) < side


def test_slabs_that_may_run_together_share_no_voxel(rng, monkeypatch):
    rounds = []

    def one_round(function, starts):
        rounds.append([])
        for start in starts:
            function(start)

    monkeypatch.setattr(wiener, "_THINNEST_SLAB", 1)
    monkeypatch.setattr(wiener, "map_items", one_round)
    wiener.Patches(random_mask(rng, (20, 6, 7))).visit(
        lambda members: rounds[-1].append(np.unique(members[members >= 0])), 9
    )
    for together in rounds:
        assert len(together) > 3 and np.bincount(np.concatenate(together)).max() == 1


@pytest.mark.parametrize("n_channels", [1, 16, 33])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernel_is_the_plain_filter(shape, n_channels, rng):
    mask = random_mask(rng, shape)
    signal, pilot = rng.standard_normal((2, mask.sum(), n_channels), np.float32)
    variance, members = rng.uniform(0.2, 3, mask.sum()), np.concatenate(slabs(mask, 3))
    plain = np.ones_like(signal)
    tuned, *wide = (padded(rows, VECTOR, np.float32) for rows in (plain, signal, pilot))
    subtract_noise(tuned, 0.4, *wide, variance, members, n_channels)
    plain_subtract_noise(plain, 0.4, signal, pilot, variance, members)
    assert_allclose(tuned[:, :n_channels], plain, atol=5e-4)
    assert not tuned[:, n_channels:].any()


def test_the_filter_improves_on_both_the_data_and_a_shrunken_pilot(rng):
    # Every voxel has its own amount of one pattern, and the pilot only half of that.
    mask = np.ones((12, 12, 12), bool)
    truth = np.outer(rng.normal(0, 1, mask.size), rng.normal(0, 1, 30)).astype("f4")
    data = truth + rng.standard_normal(truth.shape, np.float32)
    filtered = wiener.local_wiener(data, truth / 2, np.ones(mask.size), mask)
    assert relative_error(filtered, truth) < 1.1 * relative_error(data, truth) / 30**0.5


def test_the_filter_is_two_rounds_of_the_plain_one(rng):
    mask = random_mask(rng, (9, 8, 7))
    signal, pilot = rng.standard_normal((2, mask.sum(), 5), np.float32)
    sigma, guide = rng.uniform(0.5, 2, mask.sum()), pilot
    for n_tilings in (3, 9):
        members, filtered = np.concatenate(slabs(mask, n_tilings)), signal.copy()
        plain_subtract_noise(filtered, 1 / n_tilings, signal, guide, sigma**2, members)
        guide = filtered
    assert_allclose(wiener.local_wiener(signal, pilot, sigma, mask), guide, atol=2e-4)


def test_far_above_the_noise_the_filter_returns_the_data(rng):
    # More components than a patch has voxels, so only the identity keeps it invertible.
    mask = np.ones((6, 6, 6), bool)
    signal = rng.normal(500, 100, (mask.size, 40)).astype(np.float32)
    filtered = wiener.local_wiener(signal, signal, np.full(mask.size, 0.01), mask)
    assert relative_error(filtered, signal) < 1e-3
