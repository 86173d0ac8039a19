"""The grid of the result, and what lies outside the field of view."""

from dataclasses import replace

import distorted_head
import moving_head
import nibabel as nib
import numpy as np
import pytest
from helpers import relative_error, table
from moving_head import AFFINE, RIGHT_HANDED, SIDES, pose
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess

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


@pytest.mark.parametrize(("first", "is_measured"), [(1, False), (8, True)])
def test_slices_that_left_the_view_are_not_made_up(first, is_measured, recwarn):
    head = moving_head.scan(GTAB, dict.fromkeys(range(first, 15), pose((0, 0, -5))))
    raw = scan_of(head, data=head.data[:, :, 6:18], mask=head.mask[:, :, 6:18])
    done = preprocess(raw)
    assert_array_equal(done.mask[:, :, 2:], raw.mask[:, :, 2:])
    assert done.mask[:, :, :2].any() == is_measured
    assert done.data[:, :, :2, 1:][raw.mask[:, :, :2]].any() == is_measured
    assert any("field of view" in str(w.message) for w in recwarn) != is_measured
