"""A saved fit is written by one flag, and gives its outputs again."""

import json
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, DATA, both_hands, contents, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import load_fit
from dipy_kronsc.io import read_gradients
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli

pytestmark = pytest.mark.usefixtures("here")


def image(path):
    return nib.load(path).get_fdata()


@both_hands
def test_it_becomes_the_scan_again(files, affine, phantom):
    assert cli.denoise([*files, "--save_compressed"]) == 0
    small = load_fit("dwi_kronsc_compressed.h5")
    assert small.compression.distance < 0.5
    assert cli.denoise(["dwi_kronsc_compressed.h5", "--out_dir", "back"]) == 0
    back = nib.load("back/dwi_kronsc.nii.gz")
    assert_allclose(back.get_fdata(), small.predict().clip(0), atol=1e-3)
    assert_allclose(back.affine, affine, atol=1e-4)
    tables = "back/dwi_kronsc.bval", "back/dwi_kronsc.bvec"
    gtab = read_gradients(*tables, affine=back.affine, fsl_bvecs=True)
    assert_allclose(gtab.gradients, phantom.gtab.gradients, atol=1e-2)


def test_it_becomes_the_same_maps_and_streamlines():
    scan = make_phantom((18, 18, 6), table((1000, 20)), snr=30, tissues=True)
    files = write_scan(Path("in"), scan.data, scan.gtab, scan.mask, AFFINE)
    flags = ["--odf", "multi_tissue", "--track", "20", "--save_tensor"]
    assert cli.fit([*files, *flags, "--remove_bias", "--save_fit"]) == 0
    assert cli.fit(["fit.h5", *flags, "--out_dir", "again"]) == 0
    for name in ("kronsc_wm", "kronsc_md", "shm_mrtrix"):
        assert_array_equal(image(f"again/{name}.nii.gz"), image(f"{name}.nii.gz"))
    assert Path("again/kronsc.trx").stat().st_size == Path("kronsc.trx").stat().st_size
    report = json.loads(Path("again/report.json").read_text())
    assert report["bias_removed"] and not report["warnings"]
    line = shlex.split(report["repeat"])[1:]
    assert cli.fit([*line, "--keep_bias", "--out_dir", "kept"]) == 0
    assert not np.allclose(image("kept/kronsc_wm.nii.gz"), image("kronsc_wm.nii.gz"))


@pytest.mark.parametrize(
    "flags", ["--preprocess", "--shifts 2", "--save_quality", "--sigma_files x.h5"]
)
def test_what_needs_the_raw_scan_is_refused(flags, here, capsys):
    Path("x.h5").write_bytes((DATA / "v4_compressed.h5").read_bytes())
    assert cli.fit(["x.h5", *flags.split()]) == 1
    assert "not fitted again" in capsys.readouterr().err
    assert set(contents(here)) == {"x.h5"}
