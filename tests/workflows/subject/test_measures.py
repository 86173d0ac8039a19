"""The measures of quality, on heads whose truth is known."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import AFFINE, fibre_signal, table, write_scan
from scipy.ndimage import gaussian_filter

from dipy_kronsc import Scan
from dipy_kronsc.odf.msmt import tissues
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.subject.measures import Inspection, describe_protocol

GTAB = table((995, 8), (2010, 10), (3000, 3))
SIGMA = 2.0
RADII = np.linalg.norm((np.indices((40, 44, 34)).T - [19.5, 21.5, 16.5]).T, axis=0)
BALL = RADII < 14


class KnownFit(SimpleNamespace):
    """A fit that has found the `truth`."""

    def __getitem__(self, voxels):
        truth = self.truth[voxels]
        return SimpleNamespace(noise_map=np.full(len(truth), SIGMA), predict=truth.copy)


@pytest.fixture(scope="module")
def head():
    """A ball with texture; the contrast is 3 sigmas in one shell and 1 in the next."""
    rng = np.random.default_rng(0)
    texture = gaussian_filter(rng.normal(size=BALL.shape), 1)
    tissue = BALL * (100 + 20 * texture / texture.std())
    contrast = np.r_[0, [3, -3] * 4, [1, -1] * 5, 0, 0, 0] * SIGMA
    truth = tissue[..., None] + BALL[..., None] * contrast
    real, imaginary = rng.normal(0, SIGMA, (2, *truth.shape))
    return truth, np.hypot(truth + real, imaginary)


def measures(truth, data, brain=BALL, lost=np.s_[:0]):
    outliers = np.zeros(data.shape[2:], bool)
    outliers[lost] = True
    fit = KnownFit(truth=truth, brain_mask=brain, mask=brain, outliers=outliers)
    fit.slice_axis, fit.outliers_repaired = 2, True
    scan = Scan(data, GTAB, brain, AFFINE)
    return Inspection(scan, fit).measures([data[..., 0]], has_brain=True)


def test_a_sound_head_has_its_true_contrast_and_correlation(head):
    found = measures(*head)
    assert found["cnr"] == pytest.approx({1000: 3, 2000: 1})
    assert found["total_cnr"] == pytest.approx(np.sqrt(8 * 9 + 10))
    assert found["worst_volume_residual"] == pytest.approx(1, abs=0.03)
    variance = head[0][BALL, 0].var()
    expected = variance / (variance + SIGMA**2)
    assert found["neighbour_correlation"] == pytest.approx(expected, abs=0.002)
    assert found["ghost"] < 0.01 and found["brain_cut"] < 0.15
    assert not found["spike_left"]


def test_stripes_are_told_from_a_slice_that_is_only_noisy(head, rng):
    x, y = np.indices(BALL.shape[:2])
    stripes = 20 * np.cos(0.9 * x + 1.3 * y)
    for added in stripes, rng.normal(0, stripes.std(), x.shape):
        data = head[1].copy()
        data[:, :, 19, 4] += added
        assert measures(head[0], data)["spike_left"] == (added is stripes)
        repaired = measures(head[0], data, lost=(19, 4))
        assert repaired["spike_found"] == (added is stripes)
        assert not repaired["spike_left"]


@pytest.mark.parametrize(("axis", "volumes"), [(0, np.s_[:]), (1, np.s_[7:8])])
def test_a_ghost_is_measured_also_if_the_mask_has_swallowed_it(head, axis, volumes):
    truth, data = head[0], head[1].copy()
    half = BALL.shape[axis] // 2
    data[..., volumes] += 0.2 * np.roll(truth[..., volumes], half, axis)
    for brain in BALL, BALL | np.roll(BALL, half, axis):
        assert measures(truth, data, brain)["ghost"] == pytest.approx(0.2, abs=0.02)


def test_where_the_air_is_blank_no_ghost_is_measured(head):
    assert measures(head[0], head[1] * BALL[..., None])["ghost"] is None


def test_the_rims_of_a_stripped_brain_are_no_ghosts_of_each_other(head):
    gain = BALL * np.geomspace(1, 5, len(BALL))[:, None, None]  # one rim is dimmer
    assert measures(*(image * gain[..., None] for image in head))["ghost"] is None


@pytest.mark.parametrize("is_found", [True, False])
def test_a_scan_that_is_all_brain_is_told_from_one_without(
    is_found, here, monkeypatch, rng
):
    def all_or_none(b0, *_):
        return np.ones(len(b0), bool) if is_found else None

    monkeypatch.setattr(tissues, "find_brain", all_or_none)
    gtab = table((1000, 12))
    data = fibre_signal(gtab, [1, 0, 0]) + rng.normal(0, 10, (8, 8, 8, 13))
    files = write_scan(here, abs(data), gtab, np.ones((8, 8, 8)), AFFINE)
    assert cli.fit(files[:3]) == 0
    quality = json.loads((here / "report.json").read_text())["quality"]
    assert quality["brain_found"] == is_found
    assert (quality["brain_cut"] is not None) == is_found


def test_a_cut_is_its_section_over_the_widest_also_within_zeros(head):
    areas = BALL.sum(axis=(0, 2))
    cropped = (image[:, 15:] for image in (*head, BALL))
    assert measures(*cropped)["brain_cut"] == areas[16] / areas.max()
    brain = BALL & (np.arange(44) >= 15)[:, None]
    assert measures(*head, brain)["brain_cut"] == areas[15] / areas.max()


def test_a_protocol_ignores_jitter_but_not_the_echo_time(head):
    scan = Scan(head[1], GTAB, BALL, AFFINE, phase_axis=0, sidecar={"EchoTime": 0.0802})
    assert describe_protocol(scan) == {
        "directions": "8 at b=1000, 10 at b=2000, 3 at b=3000",
        "voxels": "1.8 x 2.0 x 2.5 mm",
        "echo time": "80 ms",
        "phase encoding": "front-back",
    }
    assert "echo time" not in describe_protocol(replace(scan, sidecar={}))


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_protocol_between_round_numbers_is_one_protocol(sign):
    affine = np.diag([*np.array([1.25, 1.875, 2]) + sign * 1e-7, 1])
    gtab = table((1250 + 5 * sign, 6))
    scan = Scan(np.ones((2, 2, 2, 7)), gtab, np.ones((2, 2, 2), bool), affine)
    expected = {"directions": "6 at b=1250", "voxels": "1.25 x 1.88 x 2.0 mm"}
    assert describe_protocol(scan) == expected
