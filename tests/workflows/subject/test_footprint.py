"""The memory of a whole job: what is announced, what is taken, and what is let go."""

import json
import re
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, table, write_scan

from dipy_kronsc._utils.memory import _PROGRAM_BYTES
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.subject import footprint, process


@pytest.fixture
def head():
    """Return a scan's data, its table and its mask, with much air around them."""
    phantom = make_phantom((30, 30, 20), table((1000, 60)), snr=25)
    data = np.pad(phantom.data, [(0, 30), (0, 30), (0, 5), (0, 0)])
    return data, phantom.gtab, np.pad(phantom.mask, [(0, 30), (0, 30), (0, 5)])


@pytest.mark.parametrize("has_mask", [True, False])
def test_a_job_is_refused_before_its_scan_is_read(
    has_mask, head, here, monkeypatch, capsys
):
    files = write_scan(here, *head, AFFINE)
    # The scan alone would fit.
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", str(1.1 * head[0].nbytes / 1e9))
    read = ImageFile.read

    def read_only_maps(image, *kept):
        assert image.n_volumes == 1
        return read(image, *kept)

    monkeypatch.setattr(ImageFile, "read", read_only_maps)
    assert cli.fit(files if has_mask else files[:3]) == 1
    assert re.search("This scan needs about .* tighter mask", capsys.readouterr().err)


def test_the_fit_holds_the_mask_alone_and_one_figure_is_announced(
    head, here, monkeypatch, capsys
):
    files = write_scan(here, *head, AFFINE)
    assert cli.fit(files) == 0  # which loads the kernels
    estimates, held = [], []
    announce, with_odfs = footprint.announced_memory, process._with_odfs

    def noting_estimate(n_bytes, *words):
        estimates.append(n_bytes)
        return announce(n_bytes, *words)

    def noting_memory(*arguments):
        held.append(tracemalloc.get_traced_memory()[0])
        return with_odfs(*arguments)

    monkeypatch.setattr(footprint, "announced_memory", noting_estimate)
    monkeypatch.setattr(process, "_with_odfs", noting_memory)
    capsys.readouterr()
    tracemalloc.start()
    try:
        assert cli.fit([*files, "--force", "--num_threads", "2"]) == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert held[0] < 0.6 * head[0].nbytes
    assert estimates[0] == pytest.approx(peak, rel=0.3)
    (announced,) = re.findall(r"needs about (\S+) GB", capsys.readouterr().err)
    assert float(announced) == pytest.approx((peak + _PROGRAM_BYTES) / 1e9, rel=0.1)


def test_a_ghost_of_one_volume_is_measured_after_the_air_is_let_go(head, here, rng):
    data, gtab, mask = head
    data += abs(rng.normal(0, 5, data.shape))
    data[..., 7] += 0.2 * np.roll(data[..., 7], 30, axis=1)
    assert cli.fit(write_scan(here, data, gtab, mask, AFFINE)) == 0
    quality = json.loads(Path("report.json").read_text())["quality"]
    assert quality["ghost"] == pytest.approx(0.2, abs=0.03)
    assert nib.load("kronsc_fa.nii.gz").get_fdata()[mask].all()
