"""Weights from eddy's and SHARD's tables, and from images."""

import numpy as np
import pytest
from helpers import AFFINE, save_image, table, write_scan
from numpy.testing import assert_array_equal

from dipy_kronsc.io import read_scan

GTAB = table((1000, 3), (2000, 3))
EDDY = "One row per scan, one column per slice. Outlier: 1, Non-outlier: 0"


@pytest.fixture
def read(tmp_path):
    """Read a scan of 7 volumes, all of magnitude 100, with further files."""

    def write_and_read(n_slices=4, **options):
        data = np.full((12, 10, n_slices, 7), 100, "f4")
        return read_scan(*write_scan(tmp_path, data, GTAB), **options)

    return write_and_read


@pytest.mark.parametrize("n_slices", [4, 7], ids=["oblong", "square"])
@pytest.mark.parametrize("form", ["eddy", "eddy, bare", "SHARD", "SHARD, 0 or 1"])
def test_slice_weights_land_on_their_slice_and_volume(form, n_slices, read, tmp_path):
    expected = np.ones((n_slices, 7))
    expected[1, 5] = expected[3, 2] = 0.25 if form == "SHARD" else 0
    rows = 1 - expected.T if "eddy" in form else expected
    header = EDDY if form == "eddy" else ""
    np.savetxt(tmp_path / "w", rows, "%.3f", header=header, comments="")
    assert_array_equal(read(n_slices, weights=tmp_path / "w").weights, [[expected]])
    chosen = read(n_slices, weights=tmp_path / "w", shells=[2000]).weights
    assert_array_equal(chosen, [[expected[:, [0, 4, 5, 6]]]])


def test_an_image_of_weights_is_turned_like_a_mask(read, tmp_path, rng):
    weights = rng.random((12, 10, 4, 7), "f4")
    affine = AFFINE @ (np.diag([-1, 1, 1, 1]) + 11 * np.eye(4, k=3))
    weights[0, 1, 2, 3] = 0
    stored = np.where(weights, weights, np.nan)[::-1]
    path = save_image(tmp_path / "w.nii.gz", stored, affine)
    assert_array_equal(read(weights=path, shells=[1000]).weights, weights[..., :4])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((5, 7)), r"shape \(5, 7\).*\(7, 4\) from eddy or \(4, 7\)"),
        (np.ones((12, 10, 4, 6)), r"\(12, 10, 4, 6\).*\(12, 10, 4, 7\)"),
        (np.full((7, 4), -3.2), "-3.2.*from 0 to 1"),
        (np.full((12, 10, 4, 7), 255.0), "255.*from 0 to 1"),
        (np.eye(4, 7), "mostly 0"),
    ],
)
def test_weights_that_do_not_fit_are_refused(values, message, read, tmp_path):
    path = tmp_path / ("w.txt" if values.ndim == 2 else "w.nii")
    (np.savetxt if values.ndim == 2 else save_image)(path, values)
    with pytest.raises(ValueError, match=message):
        read(weights=path)
