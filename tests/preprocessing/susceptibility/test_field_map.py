"""A measured field map, of each of BIDS's kinds."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from distorted_head import BRAIN, FIELD, TRUTH, run, voxels_left, write_field_map
from helpers import put, relative_error
from moving_head import AFFINE, RIGHT_HANDED

from dipy_kronsc import preprocess
from dipy_kronsc.io.field_maps import read_field_map

pytestmark = pytest.mark.usefixtures("here")
RIPPLES = 25 * np.sin(np.indices((28, 30, 26)).sum(axis=0) / 4)  # of no head


def correct(path, *runs):
    return preprocess(*runs or [run("j")], field_map=path, keep_motion=True)


def change(path, function):
    image = nib.load(path, mmap=False)
    put(path, np.float32(function(image.get_fdata())), image.affine)


@pytest.mark.parametrize(
    ("kind", "units", "way", "affine"),
    [
        ("phasediff", "", "j", AFFINE),
        ("phase1", "", "k", AFFINE),
        ("fieldmap", "Hz", "j-", RIGHT_HANDED),
    ],
)
def test_each_kind_corrects_a_head_that_has_moved_since(kind, units, way, affine):
    path = write_field_map("sub-1", kind, units, ((2, -1, 2), (3, 0, -4)), affine)
    raw = run(way, affine=affine)
    done = correct(path, raw)
    assert done.steps == ("field map", "distortion") and voxels_left(done.field) < 0.05
    assert abs(np.mean((done.field - FIELD)[BRAIN])) < 1
    errors = [relative_error(s.data[BRAIN], TRUTH[BRAIN]) for s in (done, raw)]
    assert errors[0] < 0.3 * errors[1]


def test_the_magnitude_shows_a_polarity_that_the_sidecar_lacks():
    done = correct(write_field_map("sub-1"), replace(run("j-"), phase_sign=None))
    assert done.phase_sign == -1 and voxels_left(done.field) < 0.05


def test_a_guessed_encoding_suits_the_runs_but_no_map():
    runs = [replace(run(way), readout_time=None) for way in ("j", "j-")]
    with pytest.warns(UserWarning, match="not used, since .* readout time"):
        done = correct(write_field_map("sub-1"), *runs)
    assert done.steps == ("joining", "distortion")


def test_one_map_corrects_opposite_runs_unless_it_makes_them_agree_less():
    path, runs = write_field_map("sub-1", "fieldmap"), (run("j"), run("j-"))
    done = correct(path, *runs)
    assert "field map" in done.steps
    assert relative_error(done.data[BRAIN][:, 9:], TRUTH[BRAIN]) < 0.05
    Path("sub-1_magnitude.nii").unlink()
    change(path, lambda field: field + RIPPLES)
    with pytest.warns(UserWarning, match="makes the runs agree less"):
        done = correct(path, *runs)
    assert "field map" not in done.steps and voxels_left(done.field) < 0.05


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("field", "match the map's own magnitude less"),
        ("head", "is not used"),
        ("visit", "another head or visit"),
        ("sidecar", "lacks the phase encoding or the readout time"),
    ],
)
def test_a_map_that_does_not_fit_is_dropped(fault, cause):
    move = ((0, 24, 0),) if fault == "visit" else ()
    path, raw = write_field_map("sub-1", "fieldmap", move=move), run("j")
    if fault == "field":
        change(path, lambda field: field + RIPPLES)
    if fault == "head":
        noise = np.random.default_rng(0).uniform(0.3, 1, (28, 30, 26))
        change(
            "sub-1_magnitude.nii", lambda image: noise * np.where(image > 100, 1000, 10)
        )
    if fault == "sidecar":
        raw = replace(raw, readout_time=None)
    with pytest.warns(UserWarning, match=cause):
        done = correct(path, raw)
    assert done.field is None and done.data is raw.data


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ("phasediff.json", "EchoTime1 and EchoTime2"),
        ("magnitude1.nii", "needs its magnitude"),
    ],
)
def test_what_a_map_lacks_is_named(lost, message):
    path = write_field_map("sub-1")
    Path(f"sub-1_{lost}").unlink()
    with pytest.raises(ValueError, match=message):
        correct(path)


@pytest.mark.parametrize(("way", "uses_map"), [("j-", False), ("j", True)])
def test_a_map_stands_in_for_a_reversed_run_that_shows_no_field(way, uses_map):
    field_map = read_field_map(write_field_map("sub-1"))
    done = preprocess(
        run("j"), reversed=run(way), field_map=field_map, keep_motion=True
    )
    assert ("field map" in done.steps) == uses_map
    assert voxels_left(done.field) < 0.1
