"""The field from runs with different phase encodings."""

import logging
from dataclasses import replace

import moving_head
import numpy as np
import pytest
from distorted_head import (
    B0,
    BRAIN,
    FIELD,
    GRID,
    GTAB,
    SECONDS,
    TRUTH,
    run,
    voxels_left,
)
from helpers import angle, relative_error
from moving_head import AFFINE, RIGHT_HANDED, pose, signal
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import preprocess

TURN = (0.6, 0, -0.8), (1.2, -1, 1.2)  # with no shift along j, which no image shows
UNKNOWN = {"phase_axis": None, "phase_sign": None, "readout_time": None, "sidecar": {}}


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


@pytest.mark.parametrize("affine", [AFFINE, RIGHT_HANDED], ids=["left", "right"])
@pytest.mark.parametrize("way", ["i", "i-", "j", "j-", "k", "k-"])
def test_one_reversed_b0_corrects_every_encoding(way, affine):
    other = way[0] + "-" * (len(way) == 1)
    first = run(way, affine=affine)
    done = still(first, run(other, B0, affine, move=((0, 0, 0), TURN[1])))
    assert voxels_left(0) > 0.45 and voxels_left(done.field) < 0.06
    assert error(done.data) < 0.3 * error(first.data)
    assert done.data.shape == first.data.shape and done.steps == ("distortion",)


def test_opposite_runs_become_one_scan_in_the_frame_and_gain_of_the_first(pair, done):
    assert done.field.dtype == np.float32 and voxels_left(done.field) < 0.04
    assert done.steps == (
        "joining",
        "lost slices",
        "motion",
        "eddy currents",
        "distortion",
    )
    assert_array_equal(done.affine, pair[0].affine)
    assert_array_equal(done.gtab.bvals, np.tile(GTAB.bvals, 2))
    met = GTAB.bvecs @ pose(*TURN)[:3, :3]
    assert angle(GTAB.bvecs[1:], met[1:]).max() > 1.5
    assert angle(done.gtab.bvecs[10:], met[1:]).max() < 0.4
    second = np.stack(
        [signal(GRID, b, g) for b, g in zip(GTAB.bvals, met, strict=True)], -1
    )
    assert error(done.data[..., :9]) < 0.035
    assert relative_error(done.data[BRAIN][:, 9:], second[BRAIN]) < 0.045
    moved = moving_head.in_voxel_axes(done.motion.parameters[9])
    assert_allclose(moved, np.ravel(TURN), atol=0.25)


def test_a_run_counts_less_where_it_piled_signal_up(done):
    stretch = SECONDS * np.gradient(FIELD, axis=1)
    piled, spread = BRAIN & (stretch < -0.2), BRAIN & (stretch > 0.2)
    assert np.median(done.weights[piled, 0]) < 0.9 < done.weights[piled, 9].min()
    assert np.median(done.weights[spread, 9]) < 0.9 < done.weights[spread, 0].min()


def test_the_given_mask_follows_the_head():
    first = run("j", seconds=0.09)
    done = still(first, run("j-", B0, seconds=0.09))
    inner = BRAIN & (FIELD > 25)
    moved = still(replace(first, mask=first.mask & ~inner), run("j-", B0, seconds=0.09))
    hole = np.argwhere(done.mask & ~moved.mask).mean(axis=0) - np.argwhere(inner).mean(
        axis=0
    )
    assert_allclose(hole, [0, -2.6, 0], atol=0.7)


@pytest.mark.parametrize(
    "others",
    [
        [{"way": "i-"}],
        [{"way": "j", "seconds": 0.015}],
        [{"way": "j-", "seconds": 0.03}],
        [{"way": "j-"}, {"way": "i"}, {"way": "j", "seed": 1}],
    ],
    ids=["right angles", "a shorter readout", "opposite and shorter", "four runs"],
)
def test_any_other_encoding_will_do(others):
    done = still(run("j"), *(run(**other) for other in others))
    assert done.data.shape[-1] == 9 * (1 + len(others))
    assert voxels_left(done.field) < 0.07
    assert all(error(part) < 0.05 for part in np.split(done.data, 1 + len(others), -1))


def test_a_run_on_another_grid_is_brought_to_the_first():
    # Its first axis is the other's second, and its slab is tilted.
    slab, grid = (
        ((1, 2, 0), (8, -5, 90)),
        {"shape": (30, 26, 24), "sides": (2.4, 2.4, 2.4)},
    )
    done = still(run("j"), run("i-", slab=slab, **grid))
    met = GTAB.bvecs @ pose(*slab)[:3, :3].T
    assert done.data.shape == (*BRAIN.shape, 18) and voxels_left(done.field) < 0.06
    assert angle(done.gtab.bvecs[10:], met[1:]).max() < 0.5
    truth = signal(GRID, 1000, met[3])
    assert relative_error(done.data[..., 12][BRAIN], truth[BRAIN]) < 0.06


@pytest.mark.parametrize("keyword", ["reversed", "field_map"])
def test_a_run_that_is_given_for_the_field_adds_no_volume(keyword, pair, done):
    for given in pair[1], [run("j", seed=1), pair[1]]:
        alone = preprocess(pair[0], **{keyword: given})
        assert_array_equal(alone.data, done.data[..., :9])


def test_the_reversed_b0_may_come_first_and_have_another_contrast():
    b0 = run("j-", B0)
    b0 = replace(b0, data=b0.data * (1 - b0.data / 6000), sidecar={"EchoTime": 0.05})
    done = still(b0, replace(run("j"), sidecar={"EchoTime": 0.09}))
    assert done.data.shape[-1] == 9 and voxels_left(done.field) < 0.1


def test_keep_distortion_blends_nothing_that_differs(pair):
    for runs in pair, [replace(one, **UNKNOWN) for one in pair]:
        with pytest.raises(ValueError, match="phase encoding differs"):
            still(*runs, keep_distortion=True)
    with pytest.raises(ValueError, match="not both"):
        still(pair[0], field_map=pair[1], keep_distortion=True)


def test_the_log_says_when_there_is_no_means(caplog):
    with caplog.at_level(logging.INFO):
        assert still(run("j")).field is None
    assert "distortion is not corrected" in caplog.text


def test_threads_change_nothing_and_a_corrected_scan_is_not_corrected_again(pair):
    one, two = (still(*pair, num_threads=count) for count in (1, 2))
    assert_array_equal(one.data, two.data)
    with pytest.raises(ValueError, match="preprocessed already"):
        preprocess(one)
