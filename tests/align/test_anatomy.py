"""The registration to a T1."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from moving_head import pose
from nibabel.affines import apply_affine
from tissue_head import BRAIN, WORLD, anatomy, coil, head

from dipy_kronsc.align import register_to_anatomy

SCAN = head(bias=coil()).scan
FLIP = np.array([[-1, 0, 0, 25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
MIRRORED = replace(
    SCAN, data=SCAN.data[::-1], mask=SCAN.mask[::-1], affine=SCAN.affine @ FLIP
)


def error(found, move):
    return np.linalg.norm(apply_affine(found - move, WORLD[BRAIN]), axis=1).max()


@pytest.mark.parametrize("scan", [SCAN, MIRRORED], ids=["right-handed", "left-handed"])
@pytest.mark.parametrize(
    "move", [pose((15, -16, 12), (10, -8, 8)), pose((90, 140, -200), (-13, 0, 5))]
)
def test_a_move_in_the_header_is_found(move, scan):
    assert error(register_to_anatomy(scan, anatomy(move)), move) < 1


def test_a_file_in_other_units_gives_the_same(tmp_path):
    move = pose((5, 0, 3), (0, 4, 0))
    image = anatomy(np.diag([1000, 1000, 1000, 1]) @ move)
    image.header.set_xyzt_units("micron")
    nib.save(image, tmp_path / "t1.nii")
    for t1 in (image, tmp_path / "t1.nii"):
        assert error(register_to_anatomy(SCAN, t1), move) < 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.random.default_rng(0).random((40, 40, 40)), "No rigid move"),
        (np.zeros((9, 9, 9)), "empty"),
        (np.ones((9, 9, 9, 2)), "one 3D volume"),
    ],
)
def test_what_is_no_t1_of_this_head_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        register_to_anatomy(SCAN, nib.Nifti1Image(values, np.diag([4, 4, 4, 1])))
