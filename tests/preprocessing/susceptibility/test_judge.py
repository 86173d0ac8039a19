"""Every source of the field goes before one judge."""

from pathlib import Path

import numpy as np
import pytest
from distorted_head import B0, BRAIN, FIELD, SECONDS, run, write_field_map
from known_field import FLAWED, HANDS, WAYS, Visit, outcome

from dipy_kronsc import preprocess
from dipy_kronsc.io.field_maps import field_map_files

pytestmark = pytest.mark.usefixtures("here")
# benchmarks/field_forms.py tries them all.
SAMPLE = [
    "masked",
    "GE's, wrapped",
    "wrapped, without a magnitude",
    "with its magnitude in one file",
    "negated",
    "negated, without a magnitude",
    "rad/s as Hz, without a magnitude",
    "Hz as rad/s, without a magnitude",
    "no polarity, without a magnitude",
    "echo spacing in ms",
    "reversed b0 in ks",
    "both polarities, the scan's first",
    "undistorted b0 of next to no time",
    "another shim and the scan's",
    "another shim and a map",
    "a slab and a map",
    "another shim",
    "a third of the readout time",
    "an unknown unit",
    "another field",
]


@pytest.mark.parametrize("form", SAMPLE)
def test_each_form_gives_the_same_scan_or_names_its_flaw(form):
    number = SAMPLE.index(form)
    found = outcome(form, WAYS[number % 6], list(HANDS)[number // 6 % 2])
    assert found.is_told_rightly, found.warnings
    assert found.share <= 1 and found.error <= 1
    assert form in FLAWED or (found.voxels < 0.1 and found.error < 0.35)


def test_a_stated_unit_that_is_too_weak_loses_its_trust():
    found = outcome("Hz as rad/s", "j-", "left")  # where it gains half as much
    assert found.is_told_rightly, found.warnings
    assert found.voxels < 0.1


def test_a_slab_leaves_what_is_far_from_it_as_it_was_and_says_how_much_it_covers():
    slab = Visit("j", HANDS["left"], np.random.default_rng(0)).slab()
    with pytest.warns(UserWarning, match="covers only"):
        done = preprocess(run("j"), keep_motion=True, **slab)
    assert done.distortion.coverage == pytest.approx(0.5, abs=0.05)
    assert abs(done.field[..., -1]).max() < 0.1 * abs(FIELD[..., -1]).max()
    errors = (done.field - FIELD)[..., :10][BRAIN[..., :10]]
    assert errors.std() * SECONDS < 0.05


def test_the_scan_records_which_source_was_used():
    runs = run("j", B0, seed=1), run("j-", B0), run("j-", B0, seed=1)
    path = write_field_map("sub-1")
    done = preprocess(run("j"), reversed=runs, field_map=path, keep_motion=True)
    assert (done.distortion.source, done.distortion.used) == ("runs", (1,))
    assert done.distortion.coverage == 1 and done.distortion.is_scaled


@pytest.mark.parametrize(
    ("field", "beside", "companions"),
    [
        ("a_fieldmap", "a_magnitude a_magnitude1 a_phasediff", "a_magnitude"),
        ("a_fieldmap", "a_magnitude1 a_phasediff", ""),
        ("a_fieldmap", "a_magnitude1", "a_magnitude1"),
        ("a_phasediff", "a_magnitude a_magnitude1 a_fieldmap", "a_magnitude1"),
        ("a_e2_fieldmaphz", "a_e1", "a_e1"),
        ("a_e2_ph", "a a_e2", "a"),
        ("a_e1_ph", "a_e1 a_e2 a_e2_ph", "a_e1 a_e2_ph"),
    ],
)
def test_a_map_finds_its_own_files_and_no_others(field, beside, companions):
    for stem in field, *beside.split():
        Path(f"{stem}.nii").touch()
    found = field_map_files(Path(f"{field}.nii")).values()
    assert [path.stem for path in found] == [field, *companions.split()]
