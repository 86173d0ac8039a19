"""Masks stored another way, and images that do not say where they lie."""

import itertools
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from helpers import save_image, table, to_world, write_scan
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from dipy_kronsc.io import read_scan
from dipy_kronsc.io.grids import affine_of, to_itk_world

GTAB = table((1000, 6))
MASK = np.random.default_rng(0).random((4, 4, 3)) > 0.5
OBLIQUE = nib.affines.from_matvec(
    Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix() * [-1.5, 2, 3], [90, -120, 40]
)


def scan_at(folder, affine, mask=MASK):
    return write_scan(folder, np.ones((*mask.shape, 7), "f4"), GTAB, mask, affine)


def only_qform(image):
    image.set_qform(image.affine, code=1)
    image.set_sform(None, code=0)
    return image


@pytest.mark.parametrize("store", [lambda image: image, only_qform])
def test_a_mask_in_any_order_of_axes(store, tmp_path):
    files = scan_at(tmp_path, OBLIQUE)
    orders, flips = (
        itertools.permutations(range(3)),
        itertools.product([1, -1], repeat=3),
    )
    for order, flip in itertools.product(orders, flips):
        turned = nib.Nifti1Image(MASK.astype("u1"), OBLIQUE).as_reoriented(
            np.c_[order, flip]
        )
        nib.save(store(turned), files[3])
        assert_array_equal(read_scan(*files).mask, MASK)


@pytest.mark.parametrize("change", ["rounded", "sheared", "registered"])
def test_a_mask_with_only_the_scans_qform(change, tmp_path):
    mask = np.random.default_rng(0).random((200, 3, 2)) > 0.5
    nearly_half = Rotation.from_rotvec([0, 0, np.pi - 6e-4]).as_matrix()
    sform = qform = nib.affines.from_matvec(2 * nearly_half)
    if change == "sheared":
        sform = qform = sform + 0.05 * np.eye(4, k=-1) * [1, 0, 0, 0]
    files = scan_at(tmp_path, OBLIQUE if change == "registered" else sform, mask)
    if change == "registered":
        scan = nib.load(files[0])
        scan.set_qform(qform, code=1, update_affine=False)
        nib.save(nib.Nifti1Image(scan.get_fdata(), None, scan.header), files[0])
    nib.save(only_qform(nib.Nifti1Image(mask.astype("u1"), qform)), files[3])
    assert_array_equal(read_scan(*files).mask, mask)


@pytest.mark.parametrize("store", [lambda image: image, only_qform])
@pytest.mark.parametrize(
    "change",
    [
        nib.affines.from_matvec(np.eye(3), [0, 0.3, 0]),
        nib.affines.from_matvec(np.diag([-1, 1, 1]), [4, 0, 0]),  # a voxel too far
        np.diag([1, 1.2, 1, 1]),
    ],
)
def test_a_mask_elsewhere_is_refused(change, store, tmp_path):
    files = scan_at(tmp_path, OBLIQUE)
    nib.save(store(nib.Nifti1Image(MASK.astype("u1"), OBLIQUE @ change)), files[3])
    with pytest.raises(ValueError, match="lie in different places"):
        read_scan(*files)


@pytest.fixture
def unplaced(tmp_path):
    """A scan and a mask with neither an sform nor a qform."""
    files = scan_at(tmp_path, OBLIQUE)
    for path in (files[0], files[3]):
        image = nib.Nifti1Image(nib.load(path).get_fdata(), None)
        image.header["pixdim"][1:4] = 1.5, 2, 3
        nib.save(image, path)
    return files


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="needs MRtrix3")
def test_without_a_transform_an_image_lies_where_mrtrix_puts_it(unplaced, tmp_path):
    np.savetxt(tmp_path / "grad.b", np.c_[GTAB.bvecs, GTAB.bvals])
    scan = read_scan(unplaced[0], tmp_path / "grad.b", mask=unplaced[3])
    printed = subprocess.check_output(["mrinfo", "-quiet", "-transform", unplaced[0]])
    assert_allclose(scan.affine, np.loadtxt(printed.splitlines()) * [1.5, 2, 3, 1])
    assert_allclose(scan.gtab.bvecs, GTAB.bvecs, atol=1e-9)


def test_without_a_transform_nothing_is_mirrored(unplaced):
    save_image(unplaced[3], MASK.astype("u1"), nib.load(unplaced[0]).affine)
    with pytest.warns(UserWarning, match="neither an sform nor a qform"):
        scan = read_scan(*unplaced, fsl_bvecs=True)
    assert_array_equal(scan.mask, MASK)
    assert_allclose(scan.gtab.bvecs, GTAB.bvecs, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "start", "command"),
    [
        ("a.mif", b"mrtrix image\ndim: 4,4,3,7\n", "mrconvert"),
        ("a.mif.gz", b"mrtrix image\ndim: 4,4,3,7\n", "mrconvert"),
        ("a.nhdr", b"NRRD0005\ntype: float\n", "dcm2niix"),
        ("IM0001", bytes(128) + b"DICM", "dcm2niix"),
    ],
)
def test_another_format_gets_its_converter(name, start, command, tmp_path):
    with nib.openers.Opener(tmp_path / name, "wb") as file:
        file.write(start + bytes(2000))
    with pytest.raises(ValueError, match=f"Convert it: {command} .*{name}") as refusal:
        read_scan(tmp_path / name, *scan_at(tmp_path, OBLIQUE)[1:])
    assert "damaged" not in str(refusal.value)


@pytest.mark.skipif(not shutil.which("mrconvert"), reason="needs MRtrix3")
def test_the_advised_conversion_needs_no_flag(here):
    image, bvals, bvecs = scan_at(here, OBLIQUE)[:3]
    expected = read_scan(image, bvals, bvecs, fsl_bvecs=True)
    subprocess.run(["mrconvert", image, "a.mif", "-fslgrad", bvecs, bvals], check=True)
    with pytest.raises(ValueError, match="Convert it") as refusal:
        read_scan("a.mif")
    subprocess.run(str(refusal.value).partition("Convert it: ")[2].split(), check=True)
    scan = read_scan("out.nii.gz")
    directions = [to_world(s.gtab.bvecs, s.affine) for s in (scan, expected)]
    assert_allclose(*directions, atol=1e-4)


@pytest.mark.parametrize(
    ("codes", "change", "expected"),
    [  # Where ANTs 2.6 was seen to put the voxel (7.5, 3.5, 5.5).
        ((1, 1), np.eye(4), (9, -11, 8)),
        ((2, 1), np.eye(4), (5, -5, 3)),
        ((4, 2), np.eye(4), (5, -5, 3)),
        ((2, 0), np.eye(4), (9, -11, 8)),
        ((1, 1), np.eye(4) + np.diag([0.15, 0, 0], 1), (5, -5, 3)),
        ((1, 1), np.diag([1.1, 1.1, 1.1, 1]), (9, -11, 8)),
        ((0, 0), np.eye(4), (-15, -7, 11)),
    ],
)
def test_where_itk_places_an_image(codes, change, expected):
    header = nib.Nifti1Header()
    header.set_data_shape((12, 12, 12))
    header.set_qform(nib.affines.from_matvec(2 * np.eye(3), [-10, -12, -8]), codes[1])
    sform = nib.affines.from_matvec(2 * np.eye(3), [-6, -18, -3])
    header.set_sform(sform @ change, codes[0])
    place = to_itk_world(header) @ affine_of(header) @ [7.5, 3.5, 5.5, 1]
    assert_allclose(place[:3], expected, atol=1e-4)
