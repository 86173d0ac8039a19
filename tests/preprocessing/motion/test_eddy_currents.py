"""Telling the shift of eddy currents from the head's own."""

from dataclasses import replace

import moving_head
import numpy as np
import pytest
from helpers import table
from moving_head import AFFINE, SIDES, in_voxel_axes, pose
from numpy.testing import assert_allclose

from dipy_kronsc import Scan, preprocess
from dipy_kronsc.preprocessing.motion.eddy_currents import eddy_shifts

GTAB = table((1000, 14))


def scan_of(head, **changes):
    return replace(Scan(head.data, head.gtab, head.mask, AFFINE, None), **changes)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_eddy_currents_shift_is_not_the_heads(sign):
    jerk, eddy = 2.0 * (np.arange(15) >= 8), sign * GTAB.bvecs @ [0.2, 1.5, -2]
    moves = {volume: pose((0, shift, 0)) for volume, shift in enumerate(jerk + eddy)}
    motion = preprocess(scan_of(moving_head.scan(GTAB, moves, eddy=0.02))).motion
    assert_allclose(motion.eddy_currents[:, 0], eddy + 0.2 * GTAB.bvecs[:, 0], atol=0.5)
    slopes = motion.eddy_currents[:, 1:] @ (AFFINE[:3, :3] / SIDES)
    assert_allclose(slopes, 0.02 * GTAB.bvecs, atol=0.008)
    assert_allclose(in_voxel_axes(motion.parameters)[:, 1], jerk, atol=0.5)
    assert motion.spread == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("kind", ["drift", "trembling", "jerk"])
def test_a_true_motion_is_not_taken_for_eddy_currents(kind, rng):
    gtab = table((1000, 20))
    shares = []
    for _ in range(20):
        steps = rng.normal(size=21)
        jerk = 3.0 * (np.arange(21) > rng.integers(2, 18)) + steps / 20
        shifts = {"drift": steps.cumsum(), "trembling": steps, "jerk": jerk}[kind]
        shares.append(eddy_shifts(shifts, gtab, np.ones(21, bool)).std() / shifts.std())
    assert np.mean(shares) < 0.15
