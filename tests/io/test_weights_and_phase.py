import numpy as np
import pytest
from helpers import AFFINE, save_image, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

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


def wrapped_phase():
    x, y, z, volume = np.indices((12, 10, 4, 7))
    return np.angle(np.exp(1j * (0.31 * x + 0.17 * y + z + 2 * volume)))


@pytest.mark.parametrize(
    "stored",
    [
        lambda phase: phase,
        lambda phase: phase % (2 * np.pi),
        lambda phase: 2 * np.floor(phase * 2048 / np.pi).astype("i2"),
        lambda phase: np.floor((phase + np.pi) * 2048 / np.pi).astype("u2"),
        lambda phase: np.round(1000 * phase).astype("i2"),
    ],
    ids=["radians", "0 to 2 pi", "Siemens", "12 bits", "milliradians"],
)
def test_phase_in_every_known_range(stored, read, tmp_path):
    phase = wrapped_phase()
    scan = read(phase=save_image(tmp_path / "p.nii", stored(phase)), shells=[1000])
    assert_allclose(scan.data, 100 * np.exp(1j * phase[..., :4]), atol=0.2)


@pytest.mark.parametrize("half_turn", [1, 180, 500, 32767])
def test_an_unknown_range_is_refused(half_turn, read, tmp_path):
    path = save_image(tmp_path / "p.nii", wrapped_phase() * half_turn / np.pi)
    with pytest.raises(ValueError, match=r"no known range.*Scale it to radians"):
        read(phase=path)


def test_noise_is_not_taken_for_a_phase(read, tmp_path, rng):
    path = save_image(tmp_path / "p.nii", rng.uniform(-3.14, 3.14, (12, 10, 4, 7)))
    with pytest.raises(ValueError, match="changes at random"):
        read(phase=path)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_complex_image_is_read_but_takes_no_second_phase(dtype, tmp_path):
    data = (100 * np.exp(1j * wrapped_phase())).astype(dtype)
    files = write_scan(tmp_path, data, GTAB)
    scan = read_scan(*files)
    assert_array_equal(scan.data, data.astype("c8"), strict=True)
    assert scan.mask.all()
    with pytest.raises(ValueError, match="complex already"):
        read_scan(*files, phase=files[0])
