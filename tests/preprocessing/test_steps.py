"""`preprocess`, on a head that is sampled exactly wherever it has moved to."""

import copy
from dataclasses import replace

import moving_head
import numpy as np
import pytest
from helpers import angle, quadratic_phases, relative_error, table, to_world
from moving_head import AFFINE, RIGHT_HANDED, pose, voxels_left
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess

GTAB = table((1000, 14))
SHIFT, TURN = np.array([3, -2, 1]), np.array([2, -3, 4])


def scan_of(head, affine=AFFINE, **changes):
    return replace(Scan(head.data, head.gtab, head.mask, affine, None), **changes)


@pytest.fixture(scope="module")
def head():
    """It moved in volume 4, and lost slice 9 of volume 7. Its arrays are read-only."""
    head = moving_head.scan(GTAB, {4: pose(SHIFT, TURN)}, eddy=0.02)
    data = head.data.copy()
    data[:, :, 9, 7] *= 0.3
    data.flags.writeable = head.mask.flags.writeable = False
    return head._replace(data=data)


@pytest.fixture(scope="module")
def raw(head):
    known = {"phase_axis": 1, "phase_sign": -1, "readout_time": 0.05}
    return scan_of(head, sidecar={"EchoTime": 0.08}, **known)


@pytest.fixture(scope="module")
def done(raw):
    return preprocess(raw)


@pytest.mark.parametrize("trust", [None, 0.7])
def test_a_disposable_scan_is_corrected_alike_in_its_own_memory(raw, trust):
    raw = replace(raw, weights=trust)
    expected = preprocess(raw)
    data = raw.data.astype(np.float32)
    result = preprocess(replace(raw, data=data, is_disposable=True))
    assert result.data is data and not result.is_disposable
    assert_array_equal(result.data, expected.data)
    assert_array_equal(result.weights, expected.weights)
    assert (expected.weights.itemsize, result.weights.itemsize) == (
        4,
        4 if trust else 1,
    )


def test_tissue_outside_the_mask_is_interpolated_too(head, raw):
    half = head.mask.copy()
    half[:12] = False
    error = preprocess(replace(raw, mask=half)).data[..., 4] - head.truth[..., 4]
    assert np.std(error[head.mask & ~half]) < 1.2 * np.std(error[half])


def test_it_undoes_the_motion_and_tells_what_it_did(head, done):
    assert done.steps == ("lost slices", "motion", "eddy currents")
    assert "done: lost slices, motion, eddy currents" in repr(done)
    assert voxels_left(done.motion.transforms, head).max() < 0.12
    assert angle(done.gtab.bvecs[1:], head.true_gtab.bvecs[1:]).max() < 0.5
    assert np.argwhere(done.outliers).tolist() == [[9, 7]] and done.slice_axis == 2
    assert not done.weights[head.mask[:, :, 9], 9, 7].any()
    trusted = head.mask[..., None] & (done.weights > 0)
    assert np.std((done.data - head.truth)[trusted]) < 18  # the noise is 15
    assert done.motion.framewise_displacement.argmax() in (4, 5)


def test_what_is_known_of_the_scan_stays(raw, done):
    for name in ("phase_axis", "phase_sign", "readout_time", "sidecar"):
        assert getattr(done, name) == getattr(raw, name)
    assert_array_equal(done.affine, AFFINE)
    assert_array_equal(done.mask, raw.mask)


def test_the_raw_scan_is_as_it_was(raw, done):
    assert (raw.steps, raw.motion, raw.outliers, raw.weights) == ((), None, None, None)
    assert_array_equal(raw.gtab.bvecs, table((1000, 14)).bvecs)
    assert "as it was read" in repr(raw)


def test_the_motion_is_in_the_world_axes_of_a_right_handed_image_too():
    head, affine = moving_head.scan(GTAB, {4: pose(SHIFT, TURN)}), RIGHT_HANDED
    motion = preprocess(scan_of(head, affine)).motion
    assert voxels_left(motion.transforms, head, affine).max() < 0.12
    assert_allclose(motion.parameters[4, :3], to_world(SHIFT, affine), atol=0.2)
    turn = to_world(TURN, affine)
    assert_allclose(np.degrees(motion.parameters[4, 3:]), turn, atol=0.4)


def test_keep_motion_leaves_a_scan_of_magnitudes_alone(raw):
    kept = preprocess(raw, keep_motion=True)
    assert_array_equal(kept.data, raw.data)
    assert_array_equal(kept.gtab.bvecs, GTAB.bvecs)
    assert (kept.steps, kept.motion, kept.outliers) == ((), None, None)


def test_a_second_resampling_is_refused(raw, done):
    for scans in ([done], [raw, done]):
        with pytest.raises(ValueError, match="preprocessed already"):
            preprocess(*scans)


def test_a_limit_is_a_warning_and_stays_in_the_record(phantom):
    with pytest.warns(UserWarning, match="No motion was corrected") as caught:
        done = preprocess(scan_of(phantom))
    assert done.motion.limits == (str(caught[0].message),) and not done.steps
    assert caught[0].filename == __file__


@pytest.mark.parametrize("keep_motion", [True, False])
def test_complex_data_loses_its_phase(keep_motion, raw, done, rng):
    data = raw.data * np.exp(1j * quadratic_phases(raw.data.shape, rng, 0.5))
    data.flags.writeable = False
    real = preprocess(replace(raw, data=data), keep_motion=keep_motion)
    expected = raw if keep_motion else done
    assert real.steps == ("phase", *expected.steps) and real.data.dtype == np.float32
    assert relative_error(real.data[raw.mask], expected.data[raw.mask]) < 0.01


def test_runs_are_joined_at_the_gain_of_the_first_with_their_weights(head):
    other = moving_head.scan(table((2000, 13), n_b0=2))
    weights = np.ones((1, 1, 22, 15), "f4")
    weights[..., 5, 3] = 0.25
    runs = scan_of(head), scan_of(other, data=1.7 * other.data, weights=weights)
    before = copy.deepcopy(runs)
    joined = preprocess(*runs, keep_motion=True)
    assert joined.steps == ("joining",)
    assert_array_equal(joined.gtab.bvals, np.r_[GTAB.bvals, other.gtab.bvals])
    assert_allclose(joined.gtab.bvecs, np.r_[GTAB.bvecs, other.gtab.bvecs])
    assert_array_equal(joined.data[..., :15], head.data)
    assert_allclose(joined.data[..., 15:], other.data, rtol=2e-3)
    assert (joined.weights[:, :, 5, 18] == 0.25).all()
    assert np.sum(joined.weights != 1) == joined.weights[:, :, 5, 18].size
    assert_array_equal(runs[1].data, before[1].data)
    assert_array_equal(weights, before[1].weights)


def test_a_sample_of_weight_zero_has_no_say_in_the_gain():
    head = moving_head.scan(table((1000, 6), n_b0=2))
    data, weights = 1.5 * head.data, np.ones((1, 1, 22, 8))
    data[:, :, 8:14, 1] = weights[..., 8:14, 1] = 0
    second = scan_of(head, data=data, weights=weights)
    joined = preprocess(scan_of(head), second, keep_motion=True)
    assert_allclose(joined.data[..., 10:], head.data[..., 2:], rtol=0.01)


def test_joined_runs_end_in_the_frame_of_the_first():
    gtab, move = table((1000, 7)), pose(SHIFT, TURN)
    first = moving_head.scan(gtab)
    second = moving_head.scan(gtab, dict.fromkeys(range(8), move))
    own = {"data": 0.6 * second.data, "mask": second.data[..., 0] > 300}
    joined = preprocess(scan_of(first), scan_of(second, **own))
    assert joined.steps[:3] == ("joining", "lost slices", "motion")
    both = first._replace(poses=np.r_[first.poses, second.poses])
    assert voxels_left(joined.motion.transforms, both).max() < 0.15
    assert angle(joined.gtab.bvecs[9:], second.true_gtab.bvecs[1:]).max() < 0.7
    trusted = first.mask[..., None] & (joined.weights[..., 8:] > 0)
    assert relative_error(second.data[trusted], second.truth[trusted]) > 0.2
    assert relative_error(joined.data[..., 8:][trusted], second.truth[trusted]) < 0.05


@pytest.mark.parametrize("is_computed", [True, False])
def test_only_computed_masks_are_united(is_computed, raw):
    halves = [raw.mask & (np.indices(raw.mask.shape)[0] // 15 == n) for n in (0, 1)]
    runs = [replace(raw, mask=half, is_mask_computed=is_computed) for half in halves]
    joined = preprocess(*runs, keep_motion=True)
    assert_array_equal(joined.mask, raw.mask if is_computed else halves[0])


def test_runs_of_another_contrast_are_not_joined(raw):
    with pytest.raises(ValueError, match=r"Scan 3 .* echo times differ"):
        preprocess(raw, raw, replace(raw, sidecar={"EchoTime": 0.12}))
    with pytest.raises(ValueError, match=r"Scan 2 .* complex"):
        preprocess(raw, replace(raw, data=raw.data + 0j))


def test_a_run_without_signal_in_its_b0s_is_named(raw):
    with pytest.raises(ValueError, match=r"Scan 2 .*b0"):
        preprocess(raw, replace(raw, data=raw.data * ~GTAB.b0s_mask), keep_motion=True)


def test_anything_but_scans_is_refused(raw):
    for arguments in ([], ["dwi.nii.gz"], [raw.data], [[raw, raw]], [raw, True]):
        with pytest.raises(TypeError, match=r"one Scan for each run"):
            preprocess(*arguments)
    with pytest.raises(ValueError, match="num_threads"):
        preprocess(raw, num_threads=1.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phase_axis": 3}, "phase_axis"),
        ({"slice_axis": "k"}, "slice_axis"),
        ({"affine": np.eye(3)}, "4 x 4"),
        ({"mask": np.ones((3, 3, 3))}, "mask has shape"),
        ({"data": np.ones((5, 5, 15))}, "For one slice"),
        ({"gtab": table((1000, 20))}, "21 rows"),
        ({"gtab": table((1000, 15), n_b0=0)}, "b0"),
        ({"weights": np.ones(4)}, "does not broadcast"),
    ],
)
def test_a_bad_scan_is_named(changes, message, raw):
    with pytest.raises(ValueError, match=message):
        preprocess(replace(raw, **changes))


def test_the_fit_fills_in_the_lost_slice_and_knows_of_it(head, done):
    fit = JointSpatialAngularModel(done.gtab).fit(done)
    error = (fit.predict() - head.truth)[head.mask[:, :, 9], 9, 7]
    assert np.sqrt(np.mean(error**2)) < 15  # it had lost 400
    assert np.argwhere(fit.outliers).tolist() == [[9, 7]]
    with pytest.raises(ValueError, match=r"preprocess rotates.*scan\.gtab"):
        JointSpatialAngularModel(GTAB).fit(done)
