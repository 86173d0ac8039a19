"""Shells that show little anatomy."""

from dataclasses import replace

import distorted_head
import moving_head
import numpy as np
import pytest
from helpers import table
from moving_head import AFFINE, pose, voxels_left

from dipy_kronsc import Scan, preprocess


def scan_of(head, **changes):
    return replace(Scan(head.data, head.gtab, head.mask, AFFINE, None), **changes)


def tract_at(bval):
    """Return a smooth head, in which only one bright tract is left at a high b."""
    gtab, rng = table((bval, 24), n_b0=2), np.random.default_rng(0)
    points = distorted_head.GRID / moving_head.RADII
    radii, axes = (
        np.linalg.norm(points, axis=-1),
        np.sin(1.5 * points[..., [1, 2, 0]] + [0, 1, 2]),
    )
    along = (axes @ gtab.bvecs.T) ** 2 / np.sum(axes**2, axis=-1, keepdims=True)
    white = np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * along))
    truth = np.where(radii[..., None] < 0.7, white, 1.3 * np.exp(-gtab.bvals * 0.8e-3))
    noise = rng.normal(0, 30, (2, *truth.shape))
    data = np.hypot(1000 * truth * (radii < 1)[..., None] + noise[0], noise[1])
    return Scan(np.float32(data), gtab, radii < 1, AFFINE, None)


@pytest.mark.filterwarnings("ignore:The volumes at b")
@pytest.mark.parametrize("bval", [3000, 5000, 7000])
def test_a_still_head_stays_at_a_high_b_value(bval):
    scan = tract_at(bval)
    still = moving_head.Head(None, None, scan.mask, np.eye(4), None, None)
    assert voxels_left(preprocess(scan).motion.transforms, still).max() < 0.3


def test_a_shell_of_noise_follows_its_neighbours():
    moves = dict.fromkeys(range(6, 20), pose((3, 0, -2)))
    head = moving_head.scan(table((1000, 10), (20_000, 9)), moves)
    with pytest.warns(UserWarning, match="follow the nearest volume"):
        assert (
            voxels_left(preprocess(scan_of(head)).motion.transforms, head).max() < 0.15
        )
