"""Phase images in the ranges that scanners store."""

import numpy as np
import pytest
from helpers import save_image, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc.io import read_scan

GTAB = table((1000, 3), (2000, 3))


@pytest.fixture
def read(tmp_path):
    """Read a scan of 7 volumes, all of magnitude 100, with further files."""

    def write_and_read(n_slices=4, **options):
        data = np.full((12, 10, n_slices, 7), 100, "f4")
        return read_scan(*write_scan(tmp_path, data, GTAB), **options)

    return write_and_read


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
