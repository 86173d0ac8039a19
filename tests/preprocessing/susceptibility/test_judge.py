"""Every source of the field goes before one judge."""

import re

import numpy as np
import pytest
from distorted_head import B0, BRAIN, FIELD, SECONDS, run, write_field_map
from known_field import FLAWED, FORMS, HANDS, WAYS, Visit, outcome

from dipy_kronsc import preprocess

pytestmark = pytest.mark.usefixtures("here")
# The rest differ from these only in their numbers, or in what test_field_map.py tries.
SAMPLE = [
    form
    for form in FORMS
    if re.search(
        "without a magnitude|masked|GE's|echoes swapped|in one file|spacing in ms"
        "|b0 in ks|scan's first|next to no|another|slab|unknown|readout time",
        form,
    )
]


@pytest.mark.parametrize("form", SAMPLE)
def test_each_form_gives_the_same_scan_or_names_its_flaw(form):
    number = SAMPLE.index(form)
    found = outcome(form, WAYS[number % 6], list(HANDS)[number // 6 % 2])
    assert found.is_told_rightly, found.warnings
    assert found.share <= 1 and found.error <= 1
    assert form in FLAWED or (found.voxels < 0.1 and found.error < 0.35)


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
