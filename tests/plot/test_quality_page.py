import numpy as np
from helpers import fibre_signal, table
from numpy.testing import assert_allclose

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.plot.quality import quality_page


def panels(figure):
    """Return each panel's picture, as (x, y), by the first word of its title."""
    return {
        ax.get_title().split()[0].strip(",:"): np.asarray(ax.images[0].get_array()).T
        for ax in figure.axes
        if ax.get_title() and ax.images
    }


def test_each_panel_shows_what_its_title_says(fit, phantom):
    figure = quality_page(fit, phantom.data)
    shown, z = panels(figure), int(figure.get_suptitle().split()[1].strip(":"))
    inside = phantom.mask[:, :, z]
    assert inside.sum() == phantom.mask.sum(axis=(0, 1)).max()
    box = np.ix_(inside.any(axis=1), inside.any(axis=0))
    measured = (phantom.data[:, :, z, 1] * inside)[box]
    fitted = fit.predict()[:, :, z, 1][box]
    assert_allclose(shown["Input"], measured)
    assert_allclose(shown["Fit"], fitted)
    assert_allclose(shown["Residual"], measured - fitted, atol=1e-3)
    assert_allclose(shown["GFA"], fit.gfa[:, :, z][box])


def test_a_dropout_is_marked_at_its_volume_and_slice(phantom):
    data = phantom.data.copy()
    data[:, :, 3, 17] *= 0.3
    fit = JointSpatialAngularModel(phantom.gtab).fit(data, mask=phantom.mask)
    (ax,) = [ax for ax in quality_page(fit, data).axes if "lost" in ax.get_title()]
    assert ax.collections[0].get_offsets().tolist() == [[17, 3]]


def test_motion_and_outliers_take_room_only_if_there_are_any(fit, phantom):
    def titles(figure):
        return {ax.get_title().split(" ")[0]: ax for ax in figure.axes}

    motion = np.zeros((31, 6))
    motion[5] = [1, 2, 3, 0.01, 0.02, 0.03]
    plain, moved = (quality_page(fit, phantom.data, motion=m) for m in (None, motion))
    assert not {"Motion", "Slices"} & titles(plain).keys()
    assert plain.get_figheight() < moved.get_figheight()
    shown = {
        line.get_label(): line.get_ydata()[5] for line in titles(moved)["Motion"].lines
    }
    assert (shown["along y"], shown["about z"]) == (2, np.degrees(0.03))


def test_the_colour_fa_is_in_world_axes(rng):
    gtab = table((1000, 20))
    data = fibre_signal(gtab, [1, 0, 0]) + rng.normal(0, 5, (6, 6, 3, 21))
    fit = JointSpatialAngularModel(gtab).fit(data)
    fit.affine = np.eye(4)[[2, 1, 0, 3]]  # the first voxel axis points up
    assert_allclose(
        panels(quality_page(fit, data))["Colour"][:, 3, 3], [0, 0, 1], atol=0.05
    )
