"""The quick check for plain motion."""

import moving_head
import numpy as np
import pytest
from helpers import table
from moving_head import SIDES, pose

from dipy_kronsc.preprocessing.motion import check
from dipy_kronsc.preprocessing.motion.check import estimate_spread


@pytest.mark.parametrize("first", [2, 10], ids=["after the b0s", "between the shells"])
def test_the_quick_check_sees_a_move_between_contrasts(first):
    gtab = table((700, 8), (1800, 12), n_b0=2)
    moved = moving_head.scan(gtab, dict.fromkeys(range(first, 22), pose((0, 4, 0))))
    assert estimate_spread(moved.data, gtab, moved.mask, SIDES) == pytest.approx(
        4, abs=0.5
    )
    assert estimate_spread(moving_head.scan(gtab).data, gtab, moved.mask, SIDES) < 0.5


def test_the_quick_check_measures_a_move_within_a_shell():
    gtab = table((1000, 14))
    still = moving_head.scan(gtab)
    moved = moving_head.scan(gtab, {4: pose((3, 0, 0))})
    assert estimate_spread(still.data, gtab, still.mask, SIDES) < 0.3
    spread = estimate_spread(moved.data, gtab, moved.mask, SIDES)
    assert spread == pytest.approx(3, abs=0.4)


def test_coarse_voxels_may_hold_any_number_of_fine_ones(monkeypatch):
    monkeypatch.setattr(check, "_steps", lambda *_: np.array([8, 8, 4]))  # 256 in each
    gtab = table((1000, 6))
    data = np.ones((16, 16, 8, 7), np.float32)
    assert estimate_spread(data, gtab, data[..., 0] > 0, SIDES) is None
