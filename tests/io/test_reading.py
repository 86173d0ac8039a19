import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import (
    AFFINE,
    LEFT_HANDED,
    angle,
    by_fsl,
    fibre_signal,
    oblique,
    save_image,
    table,
    to_world,
    write_scan,
)
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.io import read_scan
from dipy_kronsc.phantom import make_phantom


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<u2", ">i4", ">f4", "<f8", "u1"])
def test_any_dtype_byte_order_and_scaling(dtype, kind, files, phantom, tmp_path):
    header = kind.header_class(endianness=dtype[0] if dtype[0] in "<>" else None)
    header.set_data_dtype(dtype)
    nib.save(kind(phantom.data, AFFINE, header), tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii", *files[1:])
    assert scan.data.dtype == np.float32
    assert_allclose(scan.data, phantom.data, atol=2.5 if dtype == "u1" else 0.02)


def test_singleton_axes_and_nan_in_the_mask(files, phantom):
    save_image(files[0], phantom.data[:, :, :, None])
    save_image(files[3], np.where(phantom.mask, 7, np.nan)[..., None])
    scan = read_scan(*files)
    assert_array_equal(scan.data, phantom.data)
    assert_array_equal(scan.mask, phantom.mask)


def test_a_mask_of_another_grid_shows_both_shapes(files):
    save_image(files[3], np.ones((28, 26, 10), "u1"))
    with pytest.raises(ValueError, match=r"\(28, 26, 10\).*\(14, 13, 5\)"):
        read_scan(*files)


def test_a_flipped_mask_shows_both_affines(files, phantom):
    save_image(files[3], phantom.mask.astype("u1"), LEFT_HANDED)
    with pytest.raises(ValueError, match=r"(?s)mask.*\[\[ 0\.331.*dwi.*\[\[-0\.331"):
        read_scan(*files)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.99999])
def test_a_truncated_image_is_named(suffix, kept, files, phantom, tmp_path):
    path = save_image(tmp_path / f"cut{suffix}", phantom.data)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut\.nii.*truncated"):
        read_scan(path, *files[1:])


def test_a_flipped_bit_fails_the_checksum(files):
    content = bytearray(Path(files[0]).read_bytes())
    content[len(content) // 2] ^= 1
    Path(files[0]).write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_scan(*files)


def test_a_header_that_claims_terabytes_is_refused(files):
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000, 31))
    Path(files[0]).write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    with pytest.raises(ValueError, match=r"30000.*cannot hold that much"):
        read_scan(*files)


def test_an_image_past_the_memory_limit_is_refused(files, monkeypatch):
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "0.0001")
    with pytest.raises(MemoryError, match="DIPY_KRONSC_MAX_MEMORY_GB"):
        read_scan(*files)


def test_a_count_that_differs_from_the_image(files, phantom):
    save_image(files[0], phantom.data[..., :-1])
    with pytest.raises(ValueError, match=r"30 volumes.*dwi\.bval describes 31"):
        read_scan(*files)


def test_no_b0_names_the_file_and_the_threshold(phantom, tmp_path):
    bvals, bvecs = np.r_[60, phantom.gtab.bvals[1:]], phantom.gtab.bvecs.copy()
    bvecs[0] = 1, 0, 0
    files = write_scan(tmp_path, phantom.data, gradient_table(bvals, bvecs=bvecs))
    with pytest.raises(ValueError, match=r"dwi\.bval.*is 60.*b0_threshold"):
        read_scan(*files)
    assert read_scan(*files, b0_threshold=60).gtab.b0s_mask.sum() == 1


def test_the_computed_mask_finds_the_tissue(phantom, tmp_path, rng):
    truth = np.pad(
        make_phantom((24, 22, 16), phantom.gtab).truth, [(5, 5), (5, 5), (3, 3), (0, 0)]
    )
    data = np.hypot(
        truth + rng.normal(0, 30, truth.shape), rng.normal(0, 30, truth.shape)
    )
    found, tissue = (
        read_scan(*write_scan(tmp_path, data, phantom.gtab)).mask,
        truth.any(-1),
    )
    assert 2 * (found & tissue).sum() / (found.sum() + tissue.sum()) > 0.9


def test_a_crop_without_air_is_kept_whole(phantom, tmp_path):
    files = write_scan(tmp_path, phantom.data[3:11, 3:10, 1:4], phantom.gtab)
    assert read_scan(*files).mask.all()


def test_selecting_shells(tmp_path):
    scan = make_phantom((6, 6, 2), table((995, 12), (2000, 14), (3000, 13)))
    files = write_scan(tmp_path, scan.data, scan.gtab, scan.mask)
    kept = read_scan(*files, shells=[1000, 3000])
    assert_array_equal(kept.data, scan.data[..., scan.gtab.bvals != 2000])
    with pytest.raises(ValueError, match=r"b=1500.*b=995 \(12 volumes\)"):
        read_scan(*files, shells=[1500])


@pytest.fixture(scope="module")
def diagonal_bundles():
    """Thin tubes along (1, 1, 1), in isotropic tissue."""
    gtab, (x, y, z) = table((1000, 20)), np.indices((24, 24, 24))
    tubes = ((x - y) % 8 < 3) & ((y - z) % 8 < 3)
    surround = 1000 * np.exp(-0.8e-3 * gtab.bvals)
    data = np.where(tubes[..., None], fibre_signal(gtab, [1, 1, 1]), surround)
    return gtab, tubes, data + np.random.default_rng(0).normal(0, 20, data.shape)


@pytest.mark.parametrize("axis", range(3))
def test_a_mirrored_axis_is_noticed(axis, diagonal_bundles, tmp_path):
    gtab, tubes, data = diagonal_bundles
    mirrored = gradient_table(gtab.bvals, bvecs=gtab.bvecs * (1 - 2 * np.eye(3)[axis]))
    advice = "--fsl_bvecs" if axis == 0 else "Negate"
    with pytest.warns(UserWarning, match=f"{'xyz'[axis]} axis flipped.*{advice}"):
        files = write_scan(tmp_path, data, mirrored, np.ones_like(tubes))
        read_scan(*files, fsl_bvecs=False)


@pytest.mark.parametrize("x_step", [1, -1])
def test_one_fsl_file_gives_one_world_direction(x_step, diagonal_bundles, tmp_path):
    gtab, tubes, data = diagonal_bundles
    fsl, affine = by_fsl(gtab), oblique((2, 2, 2), handedness=x_step)
    files = write_scan(tmp_path, data[::x_step], fsl, np.ones_like(tubes), affine)
    scan = read_scan(*files, fsl_bvecs=True)
    fit = JointSpatialAngularModel(scan.gtab).fit(scan.data, mask=scan.mask)
    world = fit[tubes[::x_step]].peaks().peak_dirs[:, 0] @ affine[:3, :3].T
    assert np.median(angle(world, to_world(np.ones(3), AFFINE))) < 6


@pytest.mark.parametrize(("perfusion", "n_b0s"), [(0.15, 1), (0, 13)])
def test_low_b_values_are_no_b0s_where_the_signal_decays(perfusion, n_b0s, tmp_path):
    gtab = table((20, 6), (45, 6), (800, 12))
    gtab = gradient_table(gtab.bvals, bvecs=gtab.bvecs, b0_threshold=0)
    decay = (1 - perfusion) * np.exp(-7e-4 * gtab.bvals)
    decay += perfusion * np.exp(-0.03 * gtab.bvals)
    data = np.tile(np.float32(1000 * decay), (6, 6, 4, 1))
    files = write_scan(tmp_path, data, gtab, np.ones((6, 6, 4)))
    assert read_scan(*files).gtab.b0s_mask.sum() == n_b0s
