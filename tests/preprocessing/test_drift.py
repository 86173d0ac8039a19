"""Drift is undone where the b0s show it, and nowhere else."""

import moving_head
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import table
from numpy.testing import assert_allclose

from dipy_kronsc import Scan, preprocess

TIME = np.linspace(0, 1, 31)


def corrected(gains, b0s, low_bvals=0):
    """Return the steps, and what is left of the `gains` in each volume."""
    rng = np.random.default_rng(0)
    bvals = np.full(len(TIME), 1000.0)
    bvals[b0s] = low_bvals
    bvecs = rng.normal(size=(len(TIME), 3))
    gtab = gradient_table(bvals, bvecs=bvecs / np.linalg.norm(bvecs, axis=1)[:, None])
    truth = rng.uniform(500, 1500, (10, 10, 6, 1)) * np.exp(-bvals / 1000)
    data = truth * gains + rng.normal(0, 10, truth.shape)
    scan = preprocess(Scan(data, gtab, np.ones(data.shape[:3], bool)), keep_motion=True)
    return scan.steps, np.mean(scan.data / truth, axis=(0, 1, 2))


@pytest.mark.parametrize(
    ("gains", "b0s"),
    [
        (1 - 0.05 * TIME, [0, 30]),
        (1 + 0.03 * TIME, [0, 1, 12, 24]),
        (1 - 0.12 * TIME**2, [0, 10, 20, 30]),
    ],
)
def test_all_volumes_come_to_the_level_of_the_first(gains, b0s):
    steps, left = corrected(gains, b0s)
    assert steps == ("drift",)
    assert_allclose(left, 1, atol=0.005)


@pytest.mark.parametrize(
    ("gains", "b0s", "low_bvals"),
    [
        (np.ones(31), [0, 15, 30], 0),
        (1 - 0.05 * TIME, [0, 1, 2], 0),  # the b0s do not show it
        (np.where(TIME < 0.5, 1, 0.9), [0, 15], 0),  # two runs in one file
        (np.where(TIME < 0.5, 1, 0.9), [0, 7, 14, 15, 22, 30], 0),
        (np.ones(31), [0, 30], [0, 40]),  # a decay with b
        (np.where(TIME < 1, 1, 0.95), [0, 30], 0),  # the weighted volumes deny it
    ],
)
def test_nothing_else_is_taken_for_drift(gains, b0s, low_bvals):
    steps, left = corrected(gains, b0s, low_bvals)
    assert steps == ()
    assert_allclose(left, gains, atol=0.005)


def test_a_head_that_creeps_out_of_its_mask_has_not_drifted():
    six = table((1000, 6))
    order = [*range(7), 0]
    gtab = gradient_table(six.bvals[order], bvecs=six.bvecs[order])
    head = moving_head.scan(gtab)
    # Brighter on one side, so that each voxel changes as the head moves.
    data = head.data * np.linspace(0.5, 1.5, len(head.data))[:, None, None, None]
    data[..., -1] = np.roll(data[..., -1], 2, axis=0)
    assert preprocess(Scan(data, gtab, head.mask), keep_motion=True).steps == ()
