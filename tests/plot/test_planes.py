"""Planes lie the same way round, however a head is stored."""

import json

import numpy as np
import pytest
from helpers import both_hands, oblique
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose
from PIL import Image

from dipy_kronsc.plot.planes import WIDTH, Plane, three_planes
from dipy_kronsc.plot.quality import mask_rows
from dipy_kronsc.plot.sheet import Panel, Row, save_sheet

SHAPE = 30, 26, 22
BRAIN = np.zeros(SHAPE, bool)
BRAIN[2:-2, 2:-2, 2:-2] = True


def world(affine):
    return apply_affine(affine, np.indices(SHAPE).T).T


@both_hands
@pytest.mark.parametrize("signs", [(1, 1, 1, 1), (1, -1, -1, 1)])
def test_the_right_the_front_and_the_top_lie_right_and_up(affine, signs):
    affine = affine * signs
    places = world(affine)
    planes = three_planes(BRAIN, affine)
    assert [plane.sides for plane in planes] == ["PA", "LR", "LR"]
    for plane, (right, up) in zip(planes, [(1, 2), (0, 2), (0, 1)], strict=True):
        inner = np.s_[130:190, 130:190]
        for axis, along in ((right, 1), (up, 0)):
            pixels = plane.enlarged(places[axis][plane.voxels])[inner]
            assert np.diff(pixels, axis=along).min() > 0
        # A millimetre is as long across as it is upwards.
        points = plane.enlarged(np.moveaxis(places, 0, -1)[plane.voxels])[inner]
        steps = [np.linalg.norm(np.diff(points, axis=a), axis=2).mean() for a in (0, 1)]
        assert steps[0] == pytest.approx(steps[1], rel=1e-3)


@both_hands
def test_another_grid_and_a_streamline_land_on_the_same_pixels(affine):
    voxel = np.array([9, 15, 8])
    point = apply_affine(affine, voxel)
    other = oblique((2.1, 1.7, 2.3), -1)[:, [1, 2, 0, 3]]
    other[:3, 3] += point - apply_affine(other, [14.3, 12.6, 10.2])

    def blob(grid):
        return np.exp(-np.sum((world(grid).T - point).T ** 2, axis=0) / 18)

    def centre(picture):
        values = picture.sum(axis=2) ** 4
        return (np.indices(values.shape) * values).sum(axis=(1, 2)) / values.sum()

    for normal in range(3):
        plane = Plane(BRAIN, affine, normal, voxel)
        own = plane.grey(blob(affine))
        assert_allclose(centre(plane.grey(blob(other), other)), centre(own), atol=1.5)
        line = point + np.array([[0, -0.1, 0], [0, 0.1, 0]])
        far = line + 30 * affine[:3, :3] @ plane.axes[2] + 9
        drawn = plane.with_streamlines(0 * own, [line, far])
        assert_allclose(centre(drawn), centre(own), atol=1.5)
        assert drawn.max(axis=(0, 1)).tolist() == [0, 1, 0]
        assert not plane.with_streamlines(0 * own, []).any()


@both_hands
def test_the_mosaic_runs_as_its_titles_say(affine):
    for row, axis in zip(range(3), (2, 1, 0), strict=True):
        places = world(affine)[axis]
        # A bright block on the far side shows in the last slices alone.
        b0 = (places > np.quantile(places[BRAIN], 0.8)).astype(float)
        (panel,) = mask_rows(b0, BRAIN, affine)[row].panels
        blue = [tile.max() for tile in np.hsplit(panel.picture[..., 2], 5)]
        assert blue[0] < 0.3 < 0.8 < blue[-1]


def test_a_sheet_has_each_row_where_it_says(tmp_path):
    lower_left = np.zeros((100, WIDTH // 2, 3))
    lower_left[:30, :200, 0] = 1
    panels = [Panel("a", lower_left, "LR"), Panel("b", 0 * lower_left, "PA")]
    rows = [Row("chart", "A chart", charts=[lambda ax: None]), Row("x", "X", panels)]
    save_sheet(rows, tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        listed = json.loads(image.info["Rows"])
        is_red = (np.asarray(image) == [255, 0, 0, 255]).all(axis=2)
    assert [name for name, _, _ in listed] == ["chart", "x"]
    assert sum(height for _, _, height in listed) == len(is_red)
    assert is_red[-30:, :200].all() and is_red.sum() == 30 * 200
    for suffix in "pdf", "svg", "jpg":
        save_sheet(rows[1:], tmp_path / f"a.{suffix}")
        assert (tmp_path / f"a.{suffix}").stat().st_size > 1000
