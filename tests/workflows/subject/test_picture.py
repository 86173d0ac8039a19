"""What the rows of a subject's picture show."""

import json
from pathlib import Path

import numpy as np
import pytest
from distorted_head import B0, BRAIN, run
from helpers import both_hands, by_fsl, fibre_signal, table, write_scan
from matplotlib import rc_context
from matplotlib.figure import Figure
from nibabel.affines import apply_affine

from dipy_kronsc import preprocess
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.scan import Motion
from dipy_kronsc.plot import quality, sheet
from dipy_kronsc.plot.planes import three_planes
from dipy_kronsc.workflows import cli

GTAB = table((1000, 20))
SHAPE = 12, 12, 10


@pytest.fixture
def rows_of(here, affine, monkeypatch):
    """Fit a scan with the command, and return its picture's rows by their names."""

    def fit(data, *flags):
        rows = []

        def keep(drawn, path):
            rows.extend(drawn)
            path.touch()

        monkeypatch.setattr(sheet, "save_sheet", keep)
        mask = np.ones(SHAPE)
        files = write_scan(here, data.astype("f4"), by_fsl(GTAB, affine), mask, affine)
        assert cli.fit([*files, "--fsl_bvecs", "--save_quality", *flags]) == 0
        return {row.name: row for row in rows}

    return fit


def fibres(affine, rng):
    """Return a scan of fibres that run from left to right."""
    signal = fibre_signal(GTAB, voxel_to_world(affine)[0])
    return abs(signal + rng.normal(0, 10, (*SHAPE, 21)))


@both_hands
def test_fibres_from_left_to_right_are_red_and_a_left_lesion_is_left(
    rows_of, affine, rng
):
    data = fibres(affine, rng)
    x = apply_affine(affine, np.indices(SHAPE).T).T[0]
    data[x < np.median(x)] *= 2
    rows = rows_of(data)
    glyphs = rows["odfs"].panels[-1]
    for panel in (*rows["colours"].panels, glyphs):
        red, *others = (panel.picture - panel.picture.min(axis=2)[..., None]).sum(
            (0, 1)
        )
        assert red > 2 * max(others)
    shown = [panel for panel in rows["volume"].panels if panel.sides == "LR"]
    shown = [panel for panel in shown if not panel.title.startswith("Residual")]
    assert shown
    for panel in shown:
        left, right = np.hsplit(panel.picture, 2)
        assert left.mean() > 1.3 * right.mean()


@both_hands
def test_fibres_that_run_right_forwards_and_up_rise_in_their_glyphs(
    rows_of, affine, rng
):
    signal = fibre_signal(GTAB, voxel_to_world(affine).sum(axis=0) / np.sqrt(3))
    rows = rows_of(abs(signal + rng.normal(0, 10, (*SHAPE, 21))))
    picture = rows["odfs"].panels[-1].picture
    tiles = np.ptp(picture, axis=2).reshape(16, 20, 16, 20)
    up, right = np.nonzero(tiles.mean(axis=(0, 2)) > 0.02)
    assert np.corrcoef(up, right)[0, 1] > 0.3


@pytest.mark.parametrize("fault", ["lost slice", "noise"])
def test_the_worst_volume_is_shown_at_its_worst_slice(rows_of, affine, rng, fault):
    data = fibres(affine, rng)
    if fault == "noise":
        data[:, :, 3, 17] += rng.normal(0, 60, SHAPE[:2])
    else:
        data[:, :, 3, 17] *= 0.3
    rows = rows_of(data)
    assert "volume 17," in rows["volume"].title
    assert rows["volume"].panels[0].title == "Input, slice 3"
    ax = Figure().subplots()
    rows["series"].charts[-1](ax)
    if fault == "noise":
        assert ax.images[0].get_array().argmax() == 3 * 21 + 17
    else:
        assert ax.lines[0].get_xydata().tolist() == [[17, 3]]
        outliers = json.loads(Path("report.json").read_text())["outliers"]
        assert outliers == [{"slice": 3, "volume": 17}]


def test_the_trace_has_the_framewise_displacement_and_a_gap_for_the_unmeasured():
    parameters = np.zeros((5, 6))
    parameters[2] = 3, 0, 4, 0, 0.02, 0
    motion = Motion(None, parameters, np.zeros((5, 4)), unaligned=(4,))
    ax = Figure().subplots()
    quality.volumes_row(np.array([0, 2, 3, 0, 1]), None, None, motion).charts[0](ax)
    assert [ax.xaxis.major.formatter(x) for x in (2, 3)] == ["3", "0"]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(lines["framewise displacement"], [0, 0, 8, 8, np.nan])
    assert (lines["shift"][2], lines["turn"][2]) == (5, np.degrees(0.02))


def test_before_and_after_differ_by_the_distortion_alone():
    raw = run("j")
    done = preprocess(raw, run("j-", B0), keep_motion=True)
    planes = three_planes(BRAIN, done.affine)
    before, after, field = quality.distortion_rows(
        done, raw.data[..., 0], BRAIN, planes
    )
    same, *_ = quality.distortion_rows(done, done.data[..., 0], BRAIN, planes)
    assert (before.name, after.name) == ("before", "after")
    for one, other, again in zip(before.panels, after.panels, same.panels, strict=True):
        assert abs(one.picture - other.picture).max() > 0.2
        assert np.array_equal(again.picture, other.picture)
    most = np.percentile(abs(done.field[BRAIN]), 99)
    assert most > 20 and f"to {most:.0f} Hz" in field.title


def test_the_users_style_of_plots_leaves_the_sheet_as_it_is(tmp_path):
    rows = [sheet.Row("a", "Title", [sheet.Panel("", np.ones((9, 960, 3)), "LR")])]
    sheet.save_sheet(rows, tmp_path / "plain.png")
    with rc_context({"savefig.bbox": "tight", "text.color": "white"}):
        sheet.save_sheet(rows, tmp_path / "own.png")
    assert (tmp_path / "own.png").read_bytes() == (tmp_path / "plain.png").read_bytes()
