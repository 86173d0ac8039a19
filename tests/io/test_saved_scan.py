"""`Scan.save`, and reading what it wrote."""

import json
import os
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import (
    AFFINE,
    both_hands,
    by_fsl,
    contents,
    fibre_signal,
    put,
    save_image,
    table,
)
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows.bids.scans import find_scans

pytestmark = pytest.mark.usefixtures("here")

GTAB = table((1000, 14), (2000, 14))
PHANTOM = make_phantom((8, 7, 5), GTAB)
PLAIN = Scan(PHANTOM.data, GTAB, PHANTOM.mask, AFFINE, None)
LOST = np.zeros((7, 29), bool)
LOST[2, 20] = True
FULL = replace(
    PLAIN,
    weights=0.9 * np.float32(~LOST)[None, :, None],
    slice_axis=1,
    phase_axis=0,
    phase_sign=-1,
    readout_time=0.05,
    is_mask_computed=True,
    steps=("lost slices", "motion"),
    outliers=LOST,
    noise_gain=0.8,
)


def again(scan, **options):
    scan.save("a.nii.gz")
    return read_scan("a.nii.gz", **options)


def prediction(scan):
    return JointSpatialAngularModel(scan.gtab).fit(scan).predict()


@both_hands
def test_all_that_decides_a_fit_comes_back(affine):
    scan = replace(FULL, affine=affine)
    read = again(scan)
    for name in (
        *("mask", "slice_axis", "phase_axis", "phase_sign", "readout_time"),
        *("is_mask_computed", "steps", "outliers", "noise_gain"),
    ):
        assert_array_equal(getattr(read, name), getattr(scan, name))
    assert_array_equal(read.weights, np.broadcast_to(scan.weights, scan.data.shape))
    assert_array_equal(read.affine, affine)
    assert_allclose(np.loadtxt("a.bvec").T, by_fsl(GTAB, affine).bvecs)
    assert_allclose(prediction(read), prediction(scan), atol=1e-2)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"mask": None},
        {"data": PHANTOM.data * np.exp(0.7j)},
        {"gtab": gradient_table(GTAB.bvals + 80, bvecs=GTAB.bvecs, b0_threshold=90)},
    ],
    ids=["plain", "no mask", "complex", "high b0"],
)
def test_so_does_a_scan_from_arrays(change):
    scan = replace(PLAIN, **change)
    if scan.mask is None:
        scan = replace(scan, data=scan.data + 5)
    read = again(scan)
    assert read.weights is None and read.outliers is None
    assert not Path("a.weights.nii.gz").exists()
    assert_allclose(prediction(read), prediction(scan), atol=1e-2)


def test_its_directions_come_back_whatever_the_fibres_say():
    x, y, _ = np.indices((20, 20, 6))
    is_tube = ((x - y) % 8 < 3)[..., None]
    data = np.where(
        is_tube, fibre_signal(GTAB, [1, 1, 0]), 1000 * np.exp(-8e-4 * GTAB.bvals)
    )
    data += np.random.default_rng(0).normal(0, 15, data.shape)
    mirrored = Scan(data, by_fsl(GTAB), None, AFFINE, None)
    with pytest.warns(UserWarning, match="x axis flipped"):
        read = again(mirrored)
    assert_allclose(read.gtab.bvecs, mirrored.gtab.bvecs, atol=1e-12)


def test_a_corrected_distortion_is_not_offered_for_correction():
    read = again(replace(FULL, steps=("distortion",)))
    assert read.phase_axis is None and read.readout_time is None


def test_the_arguments_of_read_scan_still_count():
    save_image("mask.nii", np.ones(PHANTOM.mask.shape))
    save_image("weights.nii", np.full(PHANTOM.data.shape, 0.5))
    read = again(FULL, mask="mask.nii", weights="weights.nii", shells=[2000])
    assert read.mask.all() and not read.is_mask_computed
    assert read.weights.max() == pytest.approx(0.45) and read.weights.shape[-1] == 15
    assert np.argwhere(read.outliers).tolist() == [[2, 6]]


def test_the_weights_of_an_earlier_scan_are_not_read():
    FULL.save("a.nii.gz")
    assert again(PLAIN).weights is None


def test_in_a_study_it_is_one_scan_and_not_raw():
    FULL.save(put("study/sub-1/dwi/sub-1_dwi.nii.gz"))
    study = find_scans(Path("study").absolute(), [], 50)
    assert [scan.is_raw for scan in study.scans] == [False] and not study.passed_over


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        ("a.mif", {}, "must end in .nii"),
        ("nowhere/a.nii", {}, "folder does not exist"),
        ("a.nii.gz", {"data": PHANTOM.data[..., 1:]}, "has 29 rows"),
        ("a.nii.gz", {"weights": np.ones(3)}, "does not broadcast"),
        ("a.nii.gz", {"affine": np.zeros((4, 4))}, "invertible"),
        ("a.nii.gz", {"data": PHANTOM.data[0], "mask": None}, "For one slice"),
    ],
)
def test_what_cannot_be_saved_harms_no_earlier_file(path, change, message):
    FULL.save("a.nii.gz")
    before = contents(Path())
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        replace(PLAIN, **change).save(path)
    assert contents(Path()) == before


@pytest.mark.parametrize("part", ["mask", "weights"])
def test_a_part_that_is_gone_is_named(part):
    FULL.save("a.nii.gz")
    os.remove(f"a.{part}.nii.gz")
    with pytest.raises(FileNotFoundError, match=rf"a\.{part}\.nii\.gz was saved with"):
        read_scan("a.nii.gz")


def test_so_is_a_sidecar_that_does_not_fit():
    FULL.save("a.nii.gz")
    save_image("a.nii.gz", nib.load("a.nii.gz").get_fdata()[:, :2])
    with pytest.raises(ValueError, match="lost slices that the image does not have"):
        read_scan("a.nii.gz")
    put("a.json", json.loads(Path("a.json").read_text()) | {"SavedScan": 3})
    with pytest.raises(ValueError, match="SavedScan is damaged"):
        read_scan("a.nii.gz")
