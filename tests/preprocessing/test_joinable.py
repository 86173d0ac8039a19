"""Which runs can be joined."""

from dataclasses import replace

import numpy as np
import pytest
from distorted_head import run

from dipy_kronsc import preprocess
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


@pytest.mark.parametrize(("echo_time", "is_joined"), [(0.0707, True), (0.08, False)])
def test_echo_times_may_differ_as_far_as_the_contrast_stays(echo_time, is_joined):
    first = RunFacts((4, 4, 4), np.eye(4), {"EchoTime": 0.0715}, False)
    second = first._replace(fields={"EchoTime": echo_time})
    assert (obstacle(first, second) is None) == is_joined
