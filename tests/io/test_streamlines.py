"""Files of streamlines, and the transform that is written for ANTs."""

import re
from zipfile import ZipFile

import nibabel as nib
import numpy as np
import pytest
from dipy.io.streamline import load_tractogram
from helpers import both_hands, oblique
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal
from trx import trx_file_memmap

from dipy_kronsc.io.streamlines import write_itk_transform, write_tractogram

PATHS = [np.random.default_rng(n).uniform(0, 4, (n, 3)) for n in (2, 7, 3)]  # in voxels


def image_of(affine, unit="mm"):
    image = nib.Nifti1Image(np.zeros((5, 6, 7), np.uint8), affine)
    image.header.set_xyzt_units(unit)
    return image


@both_hands
@pytest.mark.parametrize("name", ["a.trx", "a.tck", "a.trk"])
@pytest.mark.parametrize(("unit", "per_mm"), [("mm", 1), ("micron", 1000)])
def test_streamlines_lie_on_the_voxels_of_their_maps(
    name, affine, unit, per_mm, tmp_path
):
    image = image_of(np.diag([per_mm] * 3 + [1]) @ affine, unit)
    lines = (apply_affine(affine, path) for path in PATHS)
    write_tractogram(tmp_path / name, lines, image.header)
    read = load_tractogram(str(tmp_path / name), image)
    read.to_vox()
    assert [len(line) for line in read.streamlines] == [2, 7, 3]
    assert_allclose(read.streamlines.get_data(), np.concatenate(PATHS), atol=1e-3)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["a.trx", "a.tck", "a.trk"])
def test_a_file_without_streamlines_opens(name, tmp_path):
    image = image_of(oblique())
    write_tractogram(tmp_path / name, iter([]), image.header)
    assert len(load_tractogram(str(tmp_path / name), image)) == 0


def test_a_trx_has_its_groups_and_its_points_where_older_readers_look(tmp_path):
    path = tmp_path / "a.trx"
    write_tractogram(path, PATHS, image_of(np.eye(4)).header, {"left": [0, 2]})
    trx = trx_file_memmap.load(str(path))
    assert_array_equal(trx.groups["left"], [0, 2])
    trx.close()
    with ZipFile(path) as archive:
        member = archive.getinfo("positions.3.float32")
    # They take the member's own header to hold nothing but its name.
    start = member.header_offset + 30 + len(member.filename)
    points = np.fromfile(path, "<f4", 36, offset=start)
    assert_allclose(points, np.concatenate(PATHS).ravel(), rtol=1e-6)
    assert member.date_time[0] == 2001  # so a rerun gives the same bytes


def test_the_itk_transform_takes_the_anatomys_points_to_the_scans(tmp_path):
    # A quarter turn about x, and a shift: the scan's (1, 2, 3) goes to (11, 17, 32).
    to_anatomy = np.array([[1, 0, 0, 10], [0, 0, -1, 20], [0, 1, 0, 30], [0, 0, 0, 1]])
    write_itk_transform(tmp_path / "xfm.txt", to_anatomy)
    line = re.search(r"^Parameters: (.*)", (tmp_path / "xfm.txt").read_text(), re.M)
    numbers = np.array(line[1].split(), float)
    # ITK's x and y point the other way.
    in_scan = numbers[:9].reshape(3, 3) @ [-11, -17, 32] + numbers[9:]
    assert_allclose(in_scan, [-1, -2, 3])
