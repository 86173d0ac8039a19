"""The registration to a T1."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from folded_head import RADII, run, t1
from moving_head import pose
from nibabel.affines import apply_affine
from tissue_head import anatomy, coil, head

from dipy_kronsc.align import register_to_anatomy

SCAN = run(seconds=0)[0]
NEAR, FAR = pose((15, -16, 12), (10, -8, 8)), pose((90, 140, -200), (-13, 0, 5))
NOISE = np.random.default_rng(0).random(t1().shape)
# Each takes the values, and where they lie outside the brain.
KINDS = {
    "huge, with an offset": lambda v, air: 1e20 * (v - 5000),
    "tiny, with a hot voxel": lambda v, air: 1e-12 * np.where(v == v.max(), 1e9, v),
    "stripped and z-scored": lambda v, air: ~air * (v - v[~air].mean()) / v.std(),
    "MP2RAGE": lambda v, air: np.where(air, NOISE, v / 750) - 0.5,
}


def error(found, move):
    points = np.r_[np.diag(RADII), -np.diag(RADII)]
    return np.linalg.norm(apply_affine(found - move, points), axis=1).max()


@pytest.mark.parametrize(("hand", "move"), [(1, NEAR), (-1, FAR)])
def test_a_move_in_the_header_is_found(hand, move):
    scan = run(hand=hand, seconds=0)[0]
    assert error(register_to_anatomy(scan, t1(move)), move) < 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_the_range_and_the_background_of_the_t1_do_not_matter(kind):
    assert error(register_to_anatomy(SCAN, t1(FAR, change=KINDS[kind])), FAR) < 1


def test_a_nearly_symmetric_head_with_a_scalp_in_a_file_of_other_units(tmp_path):
    image = anatomy(np.diag([1000, 1000, 1000, 1]) @ FAR)
    image.header.set_xyzt_units("micron")
    nib.save(image, tmp_path / "t1.nii")
    found = register_to_anatomy(head(bias=coil()).scan, tmp_path / "t1.nii")
    assert error(found, FAR) < 1


def test_a_slab_of_three_slices_is_placed():
    affine = SCAN.affine @ pose((0, 0, 8))
    part = np.s_[:, :, 8:11]
    slab = replace(SCAN, data=SCAN.data[part], mask=SCAN.mask[part], affine=affine)
    move = pose((2, -1, 1), (1, 0, 2))
    assert error(register_to_anatomy(slab, t1(move)), move) < 1.5


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (t1(seed=1), "No rigid move"),
        (t1(change=lambda values, air: values[::-1]), "left and right swapped"),
        (nib.Nifti1Image(np.zeros((9, 9, 9)), np.eye(4)), "empty"),
        (nib.Nifti1Image(np.ones((9, 9, 9, 2)), np.eye(4)), "one 3D volume"),
    ],
)
def test_what_is_no_t1_of_this_head_is_refused(image, message):
    with pytest.raises(ValueError, match=message):
        register_to_anatomy(SCAN, image)
