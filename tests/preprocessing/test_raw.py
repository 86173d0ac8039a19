"""Scans that are made from arrays, and what is mended in a run before its alignment."""

from dataclasses import replace

import moving_head
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import by_fsl, fibre_signal, table
from moving_head import AFFINE, RIGHT_HANDED, pose
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess, read_scan

GTAB = table((1000, 14))
MIRRORED = by_fsl(GTAB, RIGHT_HANDED)


@pytest.fixture(scope="module")
def tubes():
    """Return thin tubes along three directions, which no flip maps to tubes."""
    points = 2 * np.moveaxis(np.indices((20, 20, 20)), 0, -1)
    signal = np.tile(1000 * np.exp(-8e-4 * GTAB.bvals), (20, 20, 20, 1))
    for axis in ([4, 2, 1], [-1, 4, 2], [3, -1, 4]):
        across = points @ np.linalg.qr(np.c_[axis, np.eye(3)])[0][:, 1:]
        signal[(across % 12 < 4).all(axis=-1)] = fibre_signal(GTAB, axis)
    return signal + np.random.default_rng(0).normal(0, 15, signal.shape)


@pytest.mark.parametrize("affine", [RIGHT_HANDED, None])
def test_fsls_vectors_are_brought_into_voxel_axes(tubes, affine):
    with pytest.warns(UserWarning, match="follow FSL's rule"):
        scan = preprocess(Scan(tubes, MIRRORED, affine=affine), keep_motion=True)
    assert_allclose(scan.gtab.bvecs, GTAB.bvecs, atol=1e-12)
    assert scan.fsl_bvecs


@pytest.mark.parametrize(
    ("gtab", "known"),
    [
        (GTAB, {"affine": RIGHT_HANDED}),
        (MIRRORED, {"affine": AFFINE}),
        (MIRRORED, {"affine": RIGHT_HANDED, "fsl_bvecs": False}),
        (MIRRORED, {"affine": RIGHT_HANDED, "are_bvecs_checked": True}),
    ],
)
def test_other_vectors_stay(tubes, gtab, known):
    scan = preprocess(Scan(tubes, gtab, **known), keep_motion=True)
    assert_array_equal(scan.gtab.bvecs, gtab.bvecs)


def test_a_run_whose_fibres_do_not_tell_follows_the_other(tubes):
    clear = Scan(tubes, MIRRORED, affine=RIGHT_HANDED, is_undistorted=True)
    few = np.pad(np.ones((4, 4, 4), bool), 8)
    with pytest.warns(UserWarning, match="follow FSL's rule"):
        scan = preprocess(clear, replace(clear, mask=few), keep_motion=True)
    assert_allclose(scan.gtab.bvecs[15:], GTAB.bvecs, atol=1e-12)


def test_without_an_affine_voxels_are_taken_for_cubes_of_2_mm():
    head = moving_head.scan(GTAB, {4: pose((3, 0, 0))})
    scan = preprocess(Scan(head.data, GTAB))
    assert scan.affine is None
    assert_allclose(scan.motion.parameters[4, :3], [3, 0, 0], atol=0.2)


def test_what_needs_an_affine_asks_for_it(tubes):
    bare = Scan(tubes, GTAB)
    with pytest.raises(ValueError, match="its affine"):
        preprocess(bare, voxel_size=3)
    for other in (replace(bare, affine=AFFINE), Scan(tubes[1:], GTAB)):
        with pytest.raises(ValueError, match="its affine"):
            preprocess(bare, other)


def test_a_scan_of_arrays_is_fitted_as_its_arrays_are(phantom):
    model = JointSpatialAngularModel(phantom.gtab)
    fit = model.fit(Scan(phantom.data, phantom.gtab))
    assert fit.affine is None
    assert_array_equal(fit.predict(), model.fit(phantom.data).predict())


def test_a_scan_of_arrays_can_be_saved(tubes, tmp_path):
    Scan(tubes, GTAB).save(tmp_path / "dwi.nii")
    scan = read_scan(tmp_path / "dwi.nii")
    assert_array_equal(scan.data, np.float32(tubes))
    assert_allclose(scan.gtab.bvecs, GTAB.bvecs, atol=1e-12)
    assert_array_equal(scan.affine, np.diag([2, 2, 2, 1]))


def scan_of(head, **changes):
    return replace(Scan(head.data, head.gtab, head.mask, AFFINE, None), **changes)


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
