"""Known motion of a head that is sampled exactly, with no interpolation of ours."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import angle, quadratic_phases, relative_error, table, to_world
from moving_head import AFFINE, SHAPE, SIDES, in_voxel_axes, pose, scan, voxels_left
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess

GTAB = table((1000, 14))
MOVES = {4: pose((3, -2, 1), (0, 0, 5)), 9: pose((0, 1, -4), (-4, 2, 0))}
MOVES |= {
    v: pose((0.3 * (v - 10), 0, 0), (0, 0.4 * (v - 10), 0)) for v in range(11, 15)
}


def correct(head, data=None, **options):
    data = head.data if data is None else data
    return preprocess(Scan(data, head.gtab, head.mask, AFFINE, **options))


@pytest.fixture(scope="module")
def head():
    return scan(GTAB, MOVES, eddy=0.02)


@pytest.fixture(scope="module")
def result(head):
    return correct(head)


def test_motion_and_shear_are_found_and_undone(head, result):
    assert voxels_left(np.eye(4)[None], head).max() > 2
    assert voxels_left(result.motion.transforms, head).max() < 0.12
    assert angle(result.gtab.bvecs[1:], head.true_gtab.bvecs[1:]).max() < 0.5
    assert result.motion.phase_axis == 1 and not result.outliers.any()
    # Little more than the noise of 15 is left, so nothing was blurred either.
    assert np.std((result.data - head.truth)[head.mask]) < 18
    assert_array_equal(result.data[..., 0], head.data[..., 0])


def test_the_motion_is_in_world_axes_with_its_framewise_displacement(result):
    moved = in_voxel_axes(result.motion.parameters[4])
    assert_allclose(moved[[0, 2]], [3, 1], atol=0.1)
    assert_allclose(moved[3:], [0, 0, 5], atol=0.3)
    shift, turn = to_world(np.array([[3, -2, 1], [0, 0, 5]]), AFFINE)
    expected = abs(shift).sum() + 50 * np.radians(abs(turn).sum())
    assert result.motion.framewise_displacement[[0, 4]] == pytest.approx(
        [0, expected], rel=0.1
    )


def test_what_lay_outside_the_view_has_no_weight(head, result):
    assert not result.weights[10:20, 12:22, 0, 9].any()
    assert result.weights[10:20, 12:22, 3:, 9].min() == 1
    model = JointSpatialAngularModel(result.gtab)
    fitted = model.fit(result.data, head.mask, weights=result.weights).predict()
    assert np.std((fitted - head.truth)[head.mask][:, 1:]) < 11  # the noise is 15


def test_threads_do_not_change_it_and_verbose_shows_progress(head, result, capsys):
    alone = preprocess(
        Scan(head.data, GTAB, head.mask, AFFINE), num_threads=1, verbose=True
    )
    assert_array_equal(alone.data, result.data)
    assert "Aligning: 100%" in capsys.readouterr().err


def test_the_phase_axis_is_found_or_taken_as_given():
    head = scan(GTAB, eddy=0.03, axis=0)
    found, wrong = correct(head), correct(head, phase_axis=1)
    assert (found.motion.phase_axis, wrong.motion.phase_axis) == (0, 1)
    assert voxels_left(found.motion.transforms, head).max() < 0.12
    assert voxels_left(wrong.motion.transforms, head).max() > 0.15


def test_a_still_head_stays_even_without_a_mask():
    head = scan(GTAB)
    result = preprocess(Scan(head.data, GTAB, affine=AFFINE))
    assert result.is_mask_computed and result.mask[head.mask].all()
    assert result.mask.mean() < 0.6
    assert voxels_left(result.motion.transforms, head).max() < 0.08
    assert relative_error(result.data, head.data) < 0.01
    assert result.motion.phase_axis is None


def test_shells_and_b0s_end_in_the_frame_of_the_first_b0():
    plain = table((700, 10), (1400, 10), n_b0=2)
    order = np.r_[2:12, 0, 12:22, 1]  # the first b0 is not the first volume
    gtab = gradient_table(plain.bvals[order], bvecs=plain.bvecs[order])
    moves = dict.fromkeys(range(10), pose((2, 0, 1), (0, 3, 0)))
    moves |= dict.fromkeys(range(11, 21), pose((0, -3, 0), (2, 0, -2)))
    head = scan(gtab, moves | {21: pose((1, 1, 3))}, eddy=0.01)
    left = voxels_left(correct(head).motion.transforms, head)
    assert left.mean() < 0.12 and left.max() < 0.2


def test_a_lost_slice_is_found_where_it_was_measured_and_pulls_nothing(head, result):
    data = head.data.copy()
    data[:, :, [8, 14], 9] *= 0.2
    mended = correct(head, data)
    assert np.argwhere(mended.outliers).tolist() == [[8, 9], [14, 9]]
    assert voxels_left(mended.motion.transforms, head).max() < 0.12
    trusted = head.mask & (mended.weights[..., 9] > 0)
    assert 0.6 < trusted.sum() / head.mask.sum() < 0.9
    assert abs(mended.data - result.data)[trusted, 9].max() < 100


def test_weights_follow_their_samples_which_may_hold_anything(head):
    data, weights = head.data.copy(), np.ones(head.data.shape)
    data[12:16, 14:18, 10:14, 9], weights[12:16, 14:18, 10:14, 9] = np.nan, 0
    weights[..., 6] = 0.5
    moved = correct(head, data, weights=weights)
    assert np.isfinite(moved.data).all()
    assert voxels_left(moved.motion.transforms, head).max() < 0.12
    gap = np.argwhere(head.mask & (moved.weights[..., 9] == 0)).mean(axis=0)
    assert_allclose(gap, [13.5, 15, 11.5 + 4 / SIDES[2]], atol=0.5)
    assert_allclose(moved.weights[head.mask, 6], 0.5, atol=1e-6)


def test_complex_data_loses_its_phase_and_no_signal(head, result, rng):
    data = head.data * np.exp(1j * quadratic_phases(head.data.shape, rng, 0.5))
    moved = correct(head, data)
    assert "phase" in moved.steps and np.isrealobj(moved.data)
    assert relative_error(moved.data[head.mask], result.data[head.mask]) < 0.01
    fit = JointSpatialAngularModel(moved.gtab).fit(moved)
    assert relative_error(fit.predict()[head.mask], head.truth[head.mask]) < 0.03


def test_six_directions_get_rigid_motion_only():
    head = scan(table((1000, 6)), {4: MOVES[4]})
    with pytest.warns(UserWarning, match="only rigid motion"):
        result = correct(head)
    assert voxels_left(result.motion.transforms, head).max() < 0.15
    assert_allclose(np.linalg.det(result.motion.transforms), 1)


def test_a_few_slices_move_only_in_their_plane():
    head = scan(GTAB, {4: pose((3, 0, 0))})
    with pytest.warns(UserWarning, match="only a few slices"):
        result = preprocess(
            Scan(head.data[:, :, 9:13], GTAB, head.mask[..., 9:13], AFFINE)
        )
    moved = in_voxel_axes(result.motion.parameters)
    assert_allclose(moved[:, 2:5], 0, atol=1e-5)
    assert moved[4, 0] == pytest.approx(3, abs=0.2)


def test_a_cord_only_shifts_across_itself():
    head = scan(GTAB, {4: pose((2, 0, 0))})
    cord = np.zeros(SHAPE, bool)
    cord[11:18, 13:20] = True
    with pytest.warns(UserWarning, match="spinal cord"):
        result = preprocess(Scan(head.data, GTAB, cord, AFFINE))
    moved = in_voxel_axes(result.motion.parameters)
    assert_allclose(moved[:, 2:], 0, atol=1e-5)
    assert moved[4, 0] == pytest.approx(2, abs=0.3)


def test_volumes_of_noise_are_left_where_they_are():
    plain = table((1000, 10), (20_000, 9))
    head = scan(gradient_table(np.r_[plain.bvals[:-1], 40_000], bvecs=plain.bvecs))
    with pytest.warns(UserWarning, match="b=20000 show too little anatomy"):
        result = correct(head)
    assert voxels_left(result.motion.transforms, head).max() < 0.15


def test_a_tiny_scan_comes_back_as_it_is(phantom):
    with pytest.warns(UserWarning, match="No motion was corrected"):
        result = preprocess(Scan(phantom.data, phantom.gtab, phantom.mask, AFFINE))
    assert_array_equal(result.data, phantom.data)
    assert result.weights is None and not result.motion.parameters.any()


def test_a_far_move_is_a_warning():
    head = scan(GTAB, {v: pose(degrees=(0, 0, 3 * (v - 6))) for v in range(7, 15)})
    with pytest.warns(UserWarning, match=r"\(13, 14; .* more than 20 degrees"):
        correct(head)


def test_a_move_within_a_volume_is_a_warning():
    head, moved = scan(GTAB), scan(GTAB, {5: pose((6, 0, 0))})
    data = head.data.copy()
    data[:, :, ::2, 5] = moved.data[:, :, ::2, 5]
    with pytest.warns(UserWarning, match=r"\(5; .* still differ"):
        correct(head, data)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phase_axis": 3}, "phase_axis"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
        ({"mask": np.ones((3, 3, 3))}, "mask has shape"),
        ({"data": np.ones((5, 5, 15))}, "For one slice"),
        ({"weights": 2}, "from 0 to 1"),
        ({"gtab": table((1000, 15), n_b0=0)}, "b0"),
    ],
)
def test_bad_input_is_named(head, changes, message):
    arguments = {"data": head.data, "gtab": GTAB, "affine": AFFINE} | changes
    with pytest.raises(ValueError, match=message):
        preprocess(Scan(**arguments))
