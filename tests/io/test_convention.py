"""Which axes a .bvec file is in, and what the fibres say of wrong ones."""

import itertools
import json
import logging
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    AFFINE,
    FSL,
    LEFT_HANDED,
    angle,
    both_hands,
    fibre_signal,
    put,
    table,
    to_world,
)
from nibabel.affines import voxel_sizes
from numpy.testing import assert_allclose

from dipy_kronsc import load_fit, read_scan
from dipy_kronsc.workflows import cli as _cli

pytestmark = pytest.mark.usefixtures("here")

GTAB = table((1000, 12))
SIDES = tuple(voxel_sizes(AFFINE))
LPS = np.diag([-1.8, -2, 2.5, 1])
DCM2NIIX = {"ConversionSoftware": "dcm2niix"}
RAW = "study/sub-1/dwi/sub-1_dwi"
PREPROCESSED = "study/sub-1/dwi/sub-1_space-ACPC_desc-preproc_dwi"


def noisy(signal):
    return abs(signal + np.random.default_rng(0).normal(0, 15, signal.shape)).astype(
        "f4"
    )


# One fibre everywhere is as continuous one way as another, and so tells nothing.
SILENT = noisy(np.tile(fibre_signal(GTAB, [1, 2, 3]), (5, 4, 3, 1)))


@cache
def bundles(sides=SIDES):
    """Return thin tubes along three directions, which no flip or swap maps to tubes."""
    points = np.moveaxis(np.indices((20, 20, 20)), 0, -1) * sides
    signal = np.tile(1000 * np.exp(-8e-4 * GTAB.bvals), (20, 20, 20, 1))
    for axis in ([4, 2, 1], [-1, 4, 2], [3, -1, 4]):
        across = points @ np.linalg.qr(np.c_[axis, np.eye(3)])[0][:, 1:]
        signal[(across % 12 < 4).all(axis=-1)] = fibre_signal(GTAB, axis)
    return noisy(signal)


def put_scan(stem, data, bvecs, affine=AFFINE, fields=None):
    put(f"{stem}.bval", GTAB.bvals[None])
    put(f"{stem}.bvec", bvecs.T)
    if fields:
        put(f"{stem}.json", fields)
    return put(f"{stem}.nii", data, affine)


def is_right(scan):
    return angle(scan.gtab.bvecs[1:], GTAB.bvecs[1:]).max() < 0.01


@pytest.fixture
def log(caplog):
    """A function that gives the one line about the directions."""
    caplog.set_level(logging.INFO, "dipy_kronsc")

    def line():
        (found,) = (text for text in caplog.messages if "The directions in" in text)
        return found

    return line


@pytest.mark.parametrize(
    ("stem", "fields", "reason"),
    [
        ("dwi", DCM2NIIX, "their converter"),
        ("dwi", {"ConversionSoftware": "dicm2nii.m 20230223"}, "their converter"),
        (RAW, None, "BIDS"),
        ("study/sub-1/dwi/sub-1_desc-preproc_dwi", None, "BIDS"),
    ],
)
def test_the_origin_tells_of_fsls_rule(stem, fields, reason, log):
    scan = read_scan(put_scan(stem, SILENT, GTAB.bvecs * FSL, fields=fields))
    assert is_right(scan) and scan.fsl_bvecs is True
    assert f"{Path(stem).name}.bvec are read by FSL's rule: {reason}" in log()


@pytest.mark.parametrize(("stem", "fields"), [("dwi", DCM2NIIX), (RAW, None)])
def test_in_a_left_handed_image_the_rule_changes_nothing(stem, fields, log):
    assert is_right(read_scan(put_scan(stem, SILENT, GTAB.bvecs, LEFT_HANDED, fields)))
    assert "FSL's rule gives the same" in log()


@pytest.mark.parametrize(
    ("version", "is_fsl"), [("1.0.1", False), ("0.1.0", None), ("99.0.0", None)]
)
def test_the_known_releases_of_qsiprep_write_voxel_axes(version, is_fsl, log):
    maker = {"GeneratedBy": [{"Name": "qsiprep", "Version": version}]}
    put("study/dataset_description.json", maker)
    scan = read_scan(put_scan(PREPROCESSED, SILENT, GTAB.bvecs, LPS))
    assert is_right(scan) and scan.fsl_bvecs is is_fsl
    assert ("QSIPrep" in log()) == (is_fsl is False)


@pytest.mark.parametrize("fields", [None, {"ConversionSoftware": "our own script"}])
@pytest.mark.parametrize("stem", ["dwi", "sub-1_dwi"])
def test_without_evidence_the_file_is_taken_as_it_is(stem, fields, log):
    scan = read_scan(put_scan(stem, SILENT, GTAB.bvecs, fields=fields))
    assert is_right(scan) and scan.fsl_bvecs is None
    assert "in voxel axes: neither their origin nor the fibres tell" in log()


@pytest.mark.parametrize("is_fsl", [True, False])
def test_the_fibres_tell_without_an_origin(is_fsl, log):
    scan = read_scan(put_scan("dwi", bundles(), GTAB.bvecs * (FSL if is_fsl else 1)))
    assert is_right(scan) and scan.fsl_bvecs is is_fsl
    assert log().endswith(
        ("voxel axes", "FSL's rule")[is_fsl] + ": the fibres show it."
    )


def test_the_log_names_both_when_they_agree(log):
    assert is_right(read_scan(put_scan(RAW, bundles(), GTAB.bvecs * FSL)))
    assert "the fibres show it, and BIDS" in log()


@pytest.mark.parametrize(("stem", "fields"), [("dwi", DCM2NIIX), (RAW, None)])
def test_the_fibres_overrule_the_origin_with_a_warning(stem, fields):
    with pytest.warns(UserWarning, match="in voxel axes, as the fibres.*origin says"):
        scan = read_scan(put_scan(stem, bundles(), GTAB.bvecs, fields=fields))
    assert is_right(scan) and scan.fsl_bvecs is False


@pytest.mark.parametrize(("stem", "fields"), [("dwi", DCM2NIIX), (RAW, None)])
def test_the_origin_says_nothing_of_the_users_own_file(stem, fields):
    image = put_scan(stem, SILENT, GTAB.bvecs * FSL, fields=fields)
    mine = read_scan(image, f"{stem}.bval", put("mine.bvec", GTAB.bvecs.T))
    assert is_right(mine) and mine.fsl_bvecs is None
    for name in (f"{stem}.bvec", put("copy.bvec", (GTAB.bvecs * FSL).T)):
        assert is_right(read_scan(image, f"{stem}.bval", name))


@both_hands
def test_a_table_in_world_axes_is_under_no_rule(affine):
    put("dwi.json", DCM2NIIX)
    put("dwi.b", np.c_[to_world(GTAB.bvecs, affine), GTAB.bvals])
    assert is_right(read_scan(put("dwi.nii", bundles(), affine)))


@pytest.mark.parametrize(
    ("is_fsl", "advice"), [(True, "use --no_fsl_bvecs"), (False, "use --fsl_bvecs")]
)
def test_an_explicit_choice_is_obeyed_against_all_evidence(is_fsl, advice):
    written = GTAB.bvecs * (1 if is_fsl else FSL)
    image = put_scan("dwi", bundles(), written, fields=None if is_fsl else DCM2NIIX)
    with pytest.warns(UserWarning, match=f"x axis flipped.*{advice}"):
        scan = read_scan(image, fsl_bvecs=is_fsl)
    assert_allclose(scan.gtab.bvecs, GTAB.bvecs * FSL, atol=1e-9)
    assert scan.fsl_bvecs is is_fsl


@pytest.mark.parametrize(
    ("flag", "signs"), [("", 1), ("--fsl_bvecs", 1), ("--no_fsl_bvecs", FSL)]
)
def test_the_command_decides_alike_and_repeats_its_choice(flag, signs, capsys):
    image = put_scan("dwi", SILENT, GTAB.bvecs * FSL, fields=DCM2NIIX)
    assert _cli.fit([str(image), "--save_fit", *flag.split()]) == 0
    assert_allclose(load_fit("fit.h5").model.gtab.bvecs, GTAB.bvecs * signs, atol=1e-6)
    assert ("by FSL's rule: their converter" in capsys.readouterr().err) == (not flag)
    report = json.loads(Path("report.json").read_text())
    assert report["fsl_bvecs"] == (flag != "--no_fsl_bvecs")
    assert flag in report["repeat"]


def test_both_flags_at_once_are_refused(files, capsys):
    assert _cli.fit([*files, "--fsl_bvecs", "--no_fsl_bvecs"]) == 1
    assert "not both" in capsys.readouterr().err


def repaired(bvecs, message):
    """Do to the vectors of a file what the warning says."""
    if found := re.search(r"\(x, y, z\) as \((.*?)\)", message):
        columns = dict(zip("xyz", bvecs.T, strict=True))
        names = found[1].split(", ")
        return np.transpose([columns[n[-1]] * (-1 if "-" in n else 1) for n in names])
    name = re.search("Negate the (.) component", message)[1]
    return bvecs * [-1 if axis == name else 1 for axis in "xyz"]


@pytest.mark.parametrize(
    ("affine", "options", "stem", "flips"),
    [
        (LEFT_HANDED, {}, "dwi", [None, 0, 1, 2]),
        (AFFINE, {}, "dwi", [1]),
        (AFFINE, {}, RAW, [None, 0]),
        (AFFINE, {"fsl_bvecs": True}, "dwi", [2]),
    ],
    ids=["left-handed", "no origin", "FSL's by origin", "FSL's as told"],
)
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_every_swap_is_noticed_and_its_repair_repairs(
    order, affine, options, stem, flips
):
    image = put_scan(stem, bundles(), GTAB.bvecs, affine)
    mask = put("mask.nii", np.ones(bundles().shape[:3], "u1"), affine)
    is_fsl = bool(options) or stem == RAW
    for flipped in flips:
        if order == (0, 1, 2) and (
            flipped is None or (not flipped and affine is AFFINE)
        ):
            continue  # one of the two rules
        written = GTAB.bvecs[:, order] * [-1 if a == flipped else 1 for a in range(3)]
        written = written * (FSL if is_fsl else 1)
        put(f"{stem}.bvec", written.T)
        with pytest.warns(
            UserWarning, match="fit the anatomy clearly better"
        ) as caught:
            read_scan(image, mask=mask, **options)
        message = str(caught.pop().message)
        assert ("swapped" in message) == (order != (0, 1, 2))
        assert "cannot tell" not in message
        mended = repaired(written, message) * (FSL if is_fsl else 1)
        assert angle(mended[1:], GTAB.bvecs[1:]).max() < 0.01


def test_the_fibres_are_followed_in_millimetres():
    sides = 1.0, 1.5, 4.0
    affine = LEFT_HANDED * [*np.divide(sides, SIDES), 1]
    assert is_right(read_scan(put_scan("dwi", bundles(sides), GTAB.bvecs, affine)))
    with pytest.warns(UserWarning, match=r"as \(y, x, z\)"):
        read_scan(put_scan("dwi", bundles(sides), GTAB.bvecs[:, [1, 0, 2]], affine))
