"""Which runs can be joined."""

from dataclasses import replace

import moving_head
import numpy as np
import pytest
from distorted_head import run
from helpers import table

from dipy_kronsc import Scan, preprocess
from dipy_kronsc.core.gradients import changed_table
from dipy_kronsc.preprocessing.joinable import RunFacts, obstacle, obstacle_in_images


def test_a_planner_is_told_the_reason_for_which_preprocess_refuses():
    runs = run("j"), run("j-")
    assert obstacle_in_images(*runs, keep_distortion=False) is None
    reason = obstacle_in_images(*runs, keep_distortion=True)
    with pytest.raises(ValueError, match=f"since {reason}"):
        preprocess(*runs, keep_distortion=True)


def test_runs_that_were_corrected_elsewhere_are_joined_whatever_their_encoding():
    runs = [replace(run(way), is_undistorted=True) for way in ("j", "j-")]
    joined = preprocess(*runs, keep_motion=True)
    assert joined.steps[-1] == "joining" and joined.field is None


@pytest.mark.parametrize(
    ("echo_time", "repetition_time", "cause"),
    [
        (0.0707, 8, None),
        (0.075, 8.5, None),
        (0.08, 8, "echo"),
        (0.072, 4, "repetition"),
    ],
)
def test_times_may_differ_as_far_as_the_contrast_stays(
    echo_time, repetition_time, cause
):
    first = RunFacts(
        (4, 4, 4), np.eye(4), {"EchoTime": 0.0715, "RepetitionTime": 8}, False
    )
    fields = {"EchoTime": echo_time, "RepetitionTime": repetition_time}
    reason = obstacle(first, first._replace(fields=fields))
    assert reason is None if cause is None else f"{cause} times differ" in reason


@pytest.fixture(scope="module")
def pair():
    """Two runs with voxels of 4 mm, between which the head has moved."""
    gtab = table((1000, 3))
    move = moving_head.pose((2, -1, 1), (2, 0, 3))
    heads = [
        moving_head.scan(gtab, moves) for moves in ({}, dict.fromkeys(range(4), move))
    ]
    affine = moving_head.AFFINE @ np.diag([2, 2, 2, 1])
    return [Scan(head.data, gtab, heads[0].mask, affine) for head in heads]


def test_a_smooth_gain_is_divided_out_and_a_move_is_not_taken_for_one(pair):
    first, second = pair
    assert preprocess(*pair, keep_motion=True).steps == ("joining",)
    x, y, _ = np.indices(first.mask.shape)[..., None]
    coil = np.exp(((x - 15) / 18) ** 2 + y / 80, dtype="f4")
    joined = preprocess(
        first, replace(second, data=second.data * coil), keep_motion=True
    )
    assert joined.steps == ("coil gains", "joining")
    errors = np.log(joined.data[..., 4:] / second.data)[first.mask]
    assert np.median(abs(errors)) < 0.02 and np.log(coil[first.mask]).std() > 0.1


def test_runs_whose_b0s_show_another_contrast_stay_apart(pair):
    first, second = pair
    longer_echo = replace(second, data=second.data * (second.data / 1000).clip(1))
    reason = obstacle_in_images(first, longer_echo, keep_distortion=False)
    with pytest.raises(ValueError, match=f"since {reason}"):
        preprocess(first, longer_echo)
    assert "contrast" in reason


def test_each_volume_knows_its_run_and_its_number_there(pair):
    first, second = pair
    gtab = changed_table(first.gtab, volumes=np.array([0, 0, 1, 2, 3]))
    noise = np.random.default_rng(0).rayleigh(15, first.mask.shape)[..., None]
    noisy = replace(first, data=np.concatenate([noise, first.data], -1), gtab=gtab)
    with pytest.warns(UserWarning, match="only noise"):
        joined = preprocess(noisy, second, keep_motion=True)
    assert joined.origins.T.tolist() == [[0] * 4 + [1] * 4, [1, 2, 3, 4, 0, 1, 2, 3]]
