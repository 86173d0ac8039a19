"""Images that are written a few volumes at a time."""

import nibabel as nib
import numpy as np
import pytest
from helpers import oblique
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc.io.images import write_like
from dipy_kronsc.io.masked_image import MaskedImage


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("byte_order", "<>")
def test_parts_give_the_file_that_nibabel_writes(kind, byte_order, tmp_path):
    data = np.random.default_rng(0).normal(size=(4, 5, 3, 19)).astype(np.float32)
    affine = oblique((1, 2, 3))
    scan = kind(data.astype("i2"), affine, kind.header_class(endianness=byte_order))
    scan.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a name"))
    scan.header.set_data_offset(1024)
    scan.header.set_slope_inter(3, 5)

    mask = data[..., 0] > 0
    image = MaskedImage(data[mask], mask, np.where(mask[..., None], 0, data))
    write_like(tmp_path / "parts.nii", image, scan.header)
    written = nib.load(tmp_path / "parts.nii")
    assert_array_equal(written.dataobj, data)
    assert_allclose(written.affine, affine, atol=1e-5)
    written.to_filename(tmp_path / "whole.nii")
    whole = (tmp_path / "whole.nii").read_bytes()
    assert (tmp_path / "parts.nii").read_bytes() == whole
