"""The glyphs of `plot_odfs`."""

import numpy as np
import pytest
from helpers import fibre_signal, table
from matplotlib import pyplot
from numpy.testing import assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def one_glyph(axis, plane="xy"):
    """Return the lit pixels' positions (right, up) and their mean colour."""
    gtab = table((2000, 40))
    fit = Model(gtab, sigma=1).fit(fibre_signal(gtab, axis)[None, None])
    (image,) = plot.plot_odfs(fit.with_odf("solid_angle"), plane=plane).images
    assert image.origin == "lower"
    pixels = np.asarray(image.get_array())
    up, right = np.nonzero(pixels.any(axis=-1))
    return right, up, pixels[up, right].mean(axis=0)


@pytest.mark.parametrize(
    ("axis", "plane", "runs_right"),
    [(0, "xy", True), (1, "xy", False), (2, "xz", False), (1, "yz", True)],
)
def test_a_glyph_has_its_fibres_direction_and_colour(axis, plane, runs_right):
    right, up, colour = one_glyph(np.eye(3)[axis], plane)
    along, across = (right, up) if runs_right else (up, right)
    assert along.std() > 2 * across.std() and colour.argmax() == axis


@pytest.mark.parametrize("slope", [1, -1])
def test_glyphs_are_not_mirrored(slope):
    right, up, _ = one_glyph([1, slope, 0])
    assert slope * np.corrcoef(right, up)[0, 1] > 0.7


def test_the_closeup_enlarges_its_region(fit):
    whole, closeup = plot.plot_odfs(fit[:, :, 2], closeup=np.s_[2:6, 3:9]).images
    tile = whole.get_array().shape[0] // 13
    region = whole.get_array()[3 * tile : 9 * tile, 2 * tile : 6 * tile]
    assert region.any()
    assert_array_equal(closeup.get_array(), region)


def test_the_background_shows_behind_the_glyphs(fit):
    background = np.zeros((14, 13))
    background[2:5, 7] = 9
    plain, backed = (
        np.asarray(plot.plot_odfs(fit[:, :, 2], background=b).images[0].get_array())
        for b in (None, background)
    )
    changed = (plain != backed).reshape(13, len(plain) // 13, 14, -1).any(axis=(1, 3))
    assert_array_equal(changed.T, background > 0)
    assert_array_equal(plain[plain.any(axis=-1)], backed[plain.any(axis=-1)])


def test_the_frame_surrounds_the_closeup(fit):
    (frame,) = plot.plot_odfs(fit[:, :, 2], closeup=np.s_[2:6, 3:9]).patches
    assert frame.get_bbox().bounds == (1.5, 2.5, 4, 6)


def test_a_less_anisotropic_odf_is_drawn_smaller():
    odfs = np.zeros((3, 1, 6))
    odfs[:, 0, 0], odfs[:, 0, 1] = 1, [0.4, 0.1, 0]
    pixels = np.asarray(plot.plot_odfs(odfs).images[0].get_array()).any(axis=-1)
    large, small, none = pixels.reshape(len(pixels), 3, -1).sum(axis=(0, 2))
    assert large > 5 * small > none == 0


def test_a_glyph_is_its_odf_less_the_minimum():
    odfs = np.zeros((2, 1, 1, 6))
    odfs[..., 0], odfs[..., 1] = [[[1]], [[5]]], 0.4
    low, high = (
        np.asarray(plot.plot_odfs(odf).images[0].get_array()).any(axis=-1)
        for odf in odfs
    )
    assert np.sum(low != high) < 0.02 * low.sum()


@pytest.mark.parametrize(("plane", "index"), [("xy", np.s_[:, :, 1]), ("yz", 1)])
def test_a_fit_with_an_affine_is_coloured_in_world_axes(plane, index):
    gtab = table((2000, 40))
    sagittal = np.eye(4)[[2, 0, 1, 3]]  # the second voxel axis points up
    data = np.tile(fibre_signal(gtab, [0, 1, 0]), (2, 2, 2, 1))
    fit = Model(gtab, sigma=1).fit(data, np.ones((2, 2, 2)), affine=sagittal)
    ax = plot.plot_odfs(fit.with_odf("solid_angle")[index], plane=plane)
    assert ax.images[0].get_array().sum(axis=(0, 1)).argmax() == 2
