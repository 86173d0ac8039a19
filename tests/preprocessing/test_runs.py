"""Another grid, volumes of noise, and what is told apart from the head's motion."""

from dataclasses import replace

import distorted_head
import moving_head
import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import relative_error, table
from moving_head import AFFINE, RIGHT_HANDED, SIDES, in_voxel_axes, pose, voxels_left
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess
from dipy_kronsc.preprocessing.motion.check import estimate_spread
from dipy_kronsc.preprocessing.motion.eddy_shift import eddy_shifts
from dipy_kronsc.preprocessing.motion.series import split_by_contrast

GTAB = table((1000, 14))


def scan_of(head, **changes):
    return replace(Scan(head.data, head.gtab, head.mask, AFFINE, None), **changes)


@pytest.mark.parametrize("affine", [AFFINE, RIGHT_HANDED], ids=["left", "right"])
@pytest.mark.parametrize("sides", [1.5, (2, 1.6, 2.2)])
def test_another_grid_shows_the_same_head_in_the_same_place(sides, affine):
    runs = [distorted_head.run(way, affine=affine) for way in ("j", "j-")]
    header = nib.Nifti1Image(runs[0].data, runs[0].affine).header
    done = preprocess(
        replace(runs[0], header=header), runs[1], voxel_size=sides, keep_motion=True
    )
    assert_allclose(np.linalg.norm(done.affine[:3, :3], axis=0), sides, rtol=1e-6)
    assert_allclose(done.header.get_best_affine(), done.affine, atol=1e-4)
    assert done.header.get_data_shape() == done.data.shape and done.steps[-1] == "grid"
    to_head = np.linalg.solve(distorted_head.in_world(affine), done.affine)
    points = apply_affine(to_head, np.moveaxis(np.indices(done.mask.shape), 0, -1))
    radii = np.linalg.norm(points / moving_head.RADII, axis=-1)
    assert (done.mask ^ (radii < 1)).sum() < 0.1 * done.mask.sum()
    truth = moving_head.signal(points, 1000, done.gtab.bvecs[3])
    assert relative_error(done.data[radii < 0.9, 3], truth[radii < 0.9]) < 0.05
    assert np.std((done.field - distorted_head.hertz(points))[radii < 0.9]) < 1


def test_larger_voxels_average_the_noise(rng):
    data = rng.normal(100, 10, (*moving_head.SHAPE, 15)).astype("f4")
    scan = Scan(data, GTAB, np.ones(data.shape[:3], bool), AFFINE, None)
    done = preprocess(scan, voxel_size=2 * SIDES, keep_motion=True)
    assert done.data.shape == (15, 17, 11, 15) and done.data.std() < 5


@pytest.mark.parametrize("sides", [0, -1, np.nan, (1, 2), "2", 1e-3])
def test_a_bad_voxel_size_is_refused(sides):
    with pytest.raises((ValueError, MemoryError), match=r"voxel_size|larger voxels"):
        preprocess(distorted_head.run("j"), voxel_size=sides)


def test_a_lost_slice_is_told_on_the_new_grid():
    head = moving_head.scan(GTAB)
    data = head.data.copy()
    data[:, :, 9, 7] *= 0.3
    done = preprocess(scan_of(head, data=data), voxel_size=SIDES * [1, 1, 2 / 3])
    assert np.argwhere(done.outliers).tolist() == [[14, 7]]
    assert JointSpatialAngularModel(done.gtab).fit(done).outliers[14, 7]


@pytest.fixture(params=[0, 1000], ids=["as b0s", "as weighted volumes"])
def with_noise(request, rng):
    head = moving_head.scan(GTAB, {4: pose((2, 0, 1))})
    noise = np.hypot(*rng.normal(0, 15, (2, *head.mask.shape, 2))).astype("f4")
    bvals = np.r_[GTAB.bvals, [request.param] * 2]
    gtab = gradient_table(
        bvals, bvecs=np.r_[GTAB.bvecs, GTAB.bvecs[1:3] * (bvals[-1] > 0)]
    )
    return head, scan_of(head, data=np.concatenate([head.data, noise], -1), gtab=gtab)


def test_volumes_of_noise_are_left_out(with_noise):
    head, scan = with_noise
    with pytest.warns(
        UserWarning, match=r"\(15, 16; counting from 0\) hold only noise"
    ):
        done = preprocess(scan)
    assert done.steps[0] == "noise volumes"
    assert_array_equal(done.data, preprocess(scan_of(head)).data)
    with pytest.warns(UserWarning, match="of scan 2"):
        joined = preprocess(scan_of(head), scan, keep_motion=True)
    assert_allclose(joined.data[..., 15:], head.data, rtol=1e-6)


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
    groups, shares = split_by_contrast(gtab, np.ones(21, bool)), []
    for _ in range(20):
        steps = rng.normal(size=21)
        jerk = 3.0 * (np.arange(21) > rng.integers(2, 18)) + steps / 20
        shifts = {"drift": steps.cumsum(), "trembling": steps, "jerk": jerk}[kind]
        shares.append(eddy_shifts(shifts, gtab, groups).std() / shifts.std())
    assert np.mean(shares) < 0.15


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


@pytest.mark.parametrize("first", [2, 10], ids=["after the b0s", "between the shells"])
def test_the_quick_check_sees_a_move_between_contrasts(first):
    gtab = table((700, 8), (1800, 12), n_b0=2)
    moved = moving_head.scan(gtab, dict.fromkeys(range(first, 22), pose((0, 4, 0))))
    assert estimate_spread(moved.data, gtab, moved.mask, SIDES) == pytest.approx(
        4, abs=0.5
    )
    assert estimate_spread(moving_head.scan(gtab).data, gtab, moved.mask, SIDES) < 0.5


@pytest.mark.parametrize(("first", "is_measured"), [(1, False), (8, True)])
def test_slices_that_left_the_view_are_not_made_up(first, is_measured, recwarn):
    head = moving_head.scan(GTAB, dict.fromkeys(range(first, 15), pose((0, 0, -5))))
    raw = scan_of(head, data=head.data[:, :, 6:18], mask=head.mask[:, :, 6:18])
    done = preprocess(raw)
    assert_array_equal(done.mask[:, :, 2:], raw.mask[:, :, 2:])
    assert done.mask[:, :, :2].any() == is_measured
    assert done.data[:, :, :2, 1:][raw.mask[:, :, :2]].any() == is_measured
    assert any("field of view" in str(w.message) for w in recwarn) != is_measured
