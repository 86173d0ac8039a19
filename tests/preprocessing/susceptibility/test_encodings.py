"""Encodings that the sidecars lack, or state wrongly."""

import logging
from dataclasses import replace

import pytest
from distorted_head import (
    BRAIN,
    TRUTH,
    run,
)
from helpers import relative_error
from numpy.testing import assert_allclose

from dipy_kronsc import preprocess

TURN = (0.6, 0, -0.8), (1.2, -1, 1.2)  # with no shift along j, which no image shows
UNKNOWN = {"phase_axis": None, "phase_sign": None, "readout_time": None, "sidecar": {}}
NO_POLARITY = {"phase_sign": None, "sidecar": {}}


def still(*runs, **options):
    return preprocess(*runs, keep_motion=True, **options)


def error(data):
    return relative_error(data[BRAIN], TRUTH[BRAIN])


@pytest.fixture(scope="module")
def pair():
    return run("j"), run("j-", move=TURN, gain=1.6)


@pytest.fixture(scope="module")
def done(pair):
    return preprocess(*pair)


@pytest.mark.parametrize(
    "known", [NO_POLARITY, UNKNOWN], ids=["no polarity", "nothing"]
)
@pytest.mark.parametrize("ways", [("j", "j-"), ("i-", "i")])
def test_the_images_show_what_the_sidecars_lack(ways, known, caplog):
    with caplog.at_level(logging.INFO):
        done = still(*(replace(run(way), **known) for way in ways))
    assert "sign or scale is a guess" in caplog.text
    assert error(done.data[..., :9]) < 0.04 and error(done.data[..., 9:]) < 0.04


def test_a_wrong_polarity_is_overruled():
    with pytest.warns(UserWarning, match="another phase encoding than the sidecars"):
        done = still(run("j"), replace(run("j-"), phase_sign=1))
    assert error(done.data[..., 9:]) < 0.04


@pytest.mark.parametrize(
    "known", [{}, NO_POLARITY, UNKNOWN], ids=["all", "axis", "none"]
)
def test_runs_that_are_distorted_alike_get_no_field_and_stay_sharp(known):
    runs = [replace(run("j", seed=seed), **known) for seed in (0, 1)]
    done = still(*runs)
    assert done.field is None and done.steps == ("joining",)
    assert_allclose(done.data[..., 9:], runs[1].data, rtol=2e-3)


def test_a_correction_that_does_not_help_is_dropped():
    with pytest.warns(UserWarning, match="taken to be distorted alike"):
        assert still(run("j"), replace(run("j", seed=1), phase_sign=-1)).field is None


def test_unknown_encodings_at_right_angles_are_not_blended():
    with pytest.raises(ValueError, match=r"Scan 2 .*right angles.*apart"):
        still(replace(run("j"), **UNKNOWN), replace(run("i"), **UNKNOWN))


def test_another_head_is_refused_as_a_run_and_dropped_as_a_reversed_b0():
    first, other = run("j"), run("j-")
    other = replace(other, data=other.data[::-1, ::-1], mask=other.mask[::-1, ::-1])
    with pytest.raises(ValueError, match="two heads"):
        still(first, other)
    with pytest.warns(UserWarning, match="not used.*two heads"):
        done = still(first, field_map=other)
    assert done.field is None and done.data is first.data
