"""The paragraph of methods says what a run did, and nothing else."""

import re

import pytest
from made_up_study import report

from dipy_kronsc.workflows.bids.methods import methods, sentences

LOST = [{"slice": 3, "volume": 7}]


def paragraph(*reports):
    return methods([sentences(each) for each in reports])


@pytest.mark.parametrize(
    ("changes", "gained", "lost"),
    [
        ({"model": {"spatial": "identity"}}, "of each voxel", "joint spatial"),
        ({"outliers": LOST, "outliers_repaired": True}, "were left out", None),
        ({"steps": ["noise volumes"]}, "were dropped", "were aligned"),
        ({"earlier_steps": ["motion", "eddy currents"]}, None, "Eddy currents"),
        ({"mask_computed": False}, "A given brain mask", "mask was computed"),
        ({"quality": {"brain_found": False}}, None, "mask was computed"),
        ({"settings": {"response_files": ["a"]}}, "Given tissue", "were estimated"),
    ],
)
def test_a_sentence_comes_and_goes_with_its_step(changes, gained, lost):
    usual, changed = (paragraph(report(**each))[0] for each in ({}, changes))
    assert gained is None or (gained in changed and gained not in usual)
    assert lost is None or (lost in usual and lost not in changed)


@pytest.mark.parametrize(
    ("source", "words"),
    [("runs", "runs with"), ("field map", "a measured"), ("T1", "a nonlinear")],
)
def test_the_distortion_has_the_one_sentence_of_its_source(source, words):
    text, _ = paragraph(report(distortion={"corrected": True, "source": source}))
    assert text.count("Susceptibility") == 1 and f"corrected by {words}" in text


def test_what_holds_for_some_scans_is_counted():
    unaligned = report()
    del unaligned["motion"]["spread_mm"]
    text, _ = paragraph(report(version="0.6"), unaligned, report())
    assert "Jones, 2009), in 2 of 3 scans." in text
    assert "to the first order, in 2 of 3 scans." in text
    assert "Head motion was not corrected, in 1 of 3 scans." in text
    assert re.search(r"dipy_kronsc 0\.6 [^(]*\([^)]*\), in 1 of 3", text)


def test_each_citation_has_its_full_reference_and_no_other_is_listed():
    every = dict.fromkeys(sentences(report()), True)
    for text, references in methods([every]), paragraph(report()):
        cited = set(re.findall(r"(\w+) (?:et al\.|and \w+), (\d{4})", text))
        listed = [re.match(r"(\w+) .*? \((\d{4})\)\. ", r).groups() for r in references]
        assert sorted(cited) == listed and len(listed) > 5
