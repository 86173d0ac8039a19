"""Plots of sparse codes, and what all plots have in common."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import plot, sparse_code


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_atom_counts_add_up(fit, phantom):
    bars = plot.plot_atom_counts(fit).patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(fit.atoms_per_voxel)
    voxel_wise = Model(phantom.gtab, spatial="identity").fit(phantom.data, phantom.mask)
    maps = [
        plot.plot_atom_counts(voxel_wise, z=z).images[0].get_array() for z in range(5)
    ]
    assert np.sum(maps) == voxel_wise.coef.nnz
    assert_array_equal(np.transpose(maps) > 0, phantom.mask)


def test_a_joint_atom_is_drawn_on_its_support(fit):
    column = np.flatnonzero(fit.spatial[0].scales == 0)[300]
    pixels = np.asarray(plot.plot_joint_atom(fit, 30, column).images[0].get_array())
    tiles = pixels.reshape(13, len(pixels) // 13, 14, -1, 3)
    assert 1 <= np.ptp(tiles, axis=-1).any(axis=(1, 3)).sum() <= 4


def test_curves_show_the_given_runs(phantom, rng):
    fits = [Model(phantom.gtab, lam=lam).fit(phantom.data) for lam in (100, 400)]
    points = plot.plot_tradeoff({"Haar": fits}).lines[0].get_xydata()
    assert_allclose(
        points, [(f.atoms_per_voxel, f.relative_residual) for f in fits[::-1]]
    )

    S, gamma = rng.standard_normal((6, 12)), rng.standard_normal((6, 9))
    runs = {
        name: sparse_code(S, gamma, lam=1, solver=name) for name in ("admm", "fista")
    }
    excess = plot.plot_convergence(runs).lines[0].get_ydata()
    expected = runs["admm"].history.objective / runs["fista"].objective - 1
    assert_allclose(excess, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plot.plot_odfs(fit), "Index the fit first"),
        (lambda fit: plot.plot_odfs(fit[0], background=np.ones((2, 2))), "background"),
        (lambda fit: plot.plot_odfs(fit[0], closeup=np.s_[50:60, :]), "closeup"),
        (lambda fit: plot.plot_atom_counts(fit[0]), "whole volume"),
        (lambda fit: plot.plot_joint_atom(fit, 0, 10**6), "spatial_index"),
    ],
)
def test_bad_requests_are_explained(call, message, fit):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_a_joint_atom_has_its_axis_its_shift_and_its_slice(phantom):
    model = Model(phantom.gtab, lam=200, shifts=2)
    fit = model.fit(phantom.data, phantom.mask)
    psi, axes = fit.spatial[1], model.angular.axes
    column = np.flatnonzero(psi.scales == 0)[-1]
    pattern = np.zeros(fit.shape)
    pattern[fit.mask] = psi.analysis(np.eye(psi.shape[0]))[column]
    pattern = pattern[:, :, np.argwhere(abs(pattern) == abs(pattern).max())[0, 2]]
    for axis in (0, 1):
        atom = 66 + abs(axes[66:, axis]).argmax()
        (image,) = plot.plot_joint_atom(fit, atom, psi.shape[1] + column).images
        pixels = np.asarray(image.get_array())
        tile = len(pixels) // 13
        assert pixels[np.ptp(pixels, axis=-1) > 0].mean(axis=0).argmax() == axis
        corners = pixels[::tile, ::tile, 0].T.astype(int)
        assert_array_equal(np.sign(corners - np.median(corners)), np.sign(pattern))


def test_the_map_of_atoms_is_the_middle_slice_by_default(phantom):
    fit = Model(phantom.gtab, spatial="identity", lam=100).fit(phantom.data)
    default, first, middle = (
        plot.plot_atom_counts(fit, z=z).images[0].get_array() for z in (None, 0, 2)
    )
    assert (default == middle).all() and (default != first).any()


@pytest.mark.parametrize("against", ["iteration", "seconds"])
def test_convergence_is_drawn_against_what_was_asked(against, rng):
    S, gamma = rng.standard_normal((6, 12)), rng.standard_normal((6, 9))
    run = sparse_code(S, gamma, lam=1, solver="admm")
    ax = plot.plot_convergence({"ADMM": run}, against=against)
    assert_array_equal(ax.lines[0].get_xdata(), run.history[against])
    assert ax.get_xlabel() == against
    assert [text.get_text() for text in ax.get_legend().texts] == ["ADMM"]


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit, ax: plot.plot_odfs(fit[0], ax=ax),
        lambda fit, ax: plot.plot_atom_counts(fit, ax=ax),
        lambda fit, ax: plot.plot_joint_atom(fit, 3, 3, ax=ax),
        lambda fit, ax: plot.plot_tradeoff({"one": [fit]}, ax=ax),
        lambda fit, ax: plot.plot_convergence({"one": fit}, ax=ax),
    ],
)
def test_a_plot_goes_into_the_given_axes(draw, fit):
    ax = Figure().subplots()
    assert draw(fit, ax) is ax and ax.has_data() and not pyplot.get_fignums()


def test_each_bar_counts_the_atoms_of_its_scale(fit):
    scales = fit.spatial[0].scales[fit.coef.nonzero()[1]]
    for scale, bar in enumerate(plot.plot_atom_counts(fit).patches):
        assert bar.get_center()[0] == pytest.approx(scale)
        assert bar.get_height() * fit.mask.sum() == pytest.approx(
            np.sum(scales == scale)
        )
