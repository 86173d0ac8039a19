"""Plots of sparse codes and of their solvers."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_choice, check_count
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.fit import JointSpatialAngularFit, require_whole
from dipy_kronsc.plot.glyphs import axes_or_new, paint_glyphs, show_slice
from dipy_kronsc.solvers.record import SparseCodeResult
from dipy_kronsc.spatial import Identity

_FAINTEST_GLYPH = 0.05  # of a spatial atom's peak; a smaller glyph would be a speck


def plot_atom_counts(
    fit: JointSpatialAngularFit, *, z: int | None = None, ax: Axes | None = None
) -> Axes:
    """Show where a fit spends its atoms: a map if it is voxel-wise, else by scale.

    Parameters
    ----------
    fit : JointSpatialAngularFit
        A whole fit, not an indexed part.
    z : int, optional
        The slice of a 3D map; by default the middle one.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_whole(fit, "A part of a fit cannot be drawn")
    counts = np.diff(fit.coef.indptr)
    ax = axes_or_new(ax)
    if isinstance(fit.spatial[0], Identity):
        image = _slice_of(fit, counts, z)
        shown = show_slice(ax, image, cmap="magma", vmin=0)
        ax.figure.colorbar(shown, ax=ax, label="atoms in the voxel")
    else:
        scales = np.concatenate([dictionary.scales for dictionary in fit.spatial])
        per_scale = np.bincount(scales, counts) / fit.mask.sum()
        ax.bar(np.arange(len(per_scale)), per_scale)
        ax.set(xlabel="scale (0 is the finest)", ylabel="atoms per voxel")
        ax.set_xticks(range(len(per_scale)))
    return ax


def plot_joint_atom(
    fit: JointSpatialAngularFit,
    angular_index: int,
    spatial_index: int,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one atom ``Psi_j (x) Gamma_i``: its ODF, scaled by the spatial atom.

    The spatial atom is the grey image, on the slice where it is strongest.

    Parameters
    ----------
    fit : JointSpatialAngularFit
        A whole fit, for its dictionaries.
    angular_index, spatial_index : int
        The atom's row and column in ``fit.coef``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_whole(fit, "A part of a fit cannot be drawn")
    odf_atoms = fit.model.angular.odf_sh(fit.model.sh_order_max)
    n_spatial = fit.spatial[0].shape[1]
    check_count("angular_index", angular_index, low=0, high=odf_atoms.shape[1] - 1)
    last = len(fit.spatial) * n_spatial - 1
    check_count("spatial_index", spatial_index, low=0, high=last)
    shift, column = divmod(spatial_index, n_spatial)
    impulse = np.zeros((n_spatial, 1))
    impulse[column] = 1
    values = fit.spatial[shift].synthesis(impulse)[:, 0]
    strongest = np.argwhere(fit.mask)[abs(values).argmax()]
    image = _slice_of(fit, values / (abs(values).max() or 1), strongest[-1])
    odf = odf_atoms[:, angular_index]
    is_flat = np.linalg.norm(odf[1:]) <= 1e-8 * abs(odf[0])
    coefficients = np.broadcast_to(odf, (*image.shape, len(odf)))
    ax = axes_or_new(ax, figsize=(5, 5))
    sizes = np.where(abs(image) > _FAINTEST_GLYPH, abs(image), 0)
    if is_flat:  # an isotropic atom has no glyph
        sizes[:] = 0
    backdrop = 0.4 + 0.35 * image
    to_world = np.eye(3) if fit.affine is None else voxel_to_world(fit.affine)
    glyphs = paint_glyphs(coefficients, sizes, backdrop, np.eye(3), to_world)
    show_slice(ax, glyphs, image.shape)
    return ax


def plot_tradeoff(
    fits: Mapping[str, Sequence[JointSpatialAngularFit]], *, ax: Axes | None = None
) -> Axes:
    """Plot the relative residual against the atoms per voxel.

    Parameters
    ----------
    fits : dict
        For each label, fits of the same data at several sparsities.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes_or_new(ax)
    for label, series in fits.items():
        points = sorted((fit.atoms_per_voxel, fit.relative_residual) for fit in series)
        atoms, residuals = np.transpose(points)
        ax.loglog(atoms, residuals, "o-", label=label, markersize=4)
    ax.axvline(1, color="grey", linewidth=0.5)
    ax.set(xlabel="atoms per voxel", ylabel="relative residual")
    ax.legend()
    return ax


def plot_convergence(
    results: Mapping[str, SparseCodeResult | JointSpatialAngularFit],
    *,
    against: str = "iteration",
    ax: Axes | None = None,
) -> Axes:
    """Plot each run's relative distance to the best objective that any reached.

    Parameters
    ----------
    results : dict
        For each label, a `SparseCodeResult` or a fit of the same problem.
    against : {"iteration", "seconds"}, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("against", against, ("iteration", "seconds"))
    best = min(result.history.objective.min() for result in results.values())
    ax = axes_or_new(ax)
    for label, result in results.items():
        excess = np.maximum(result.history.objective / (best or 1) - 1, 1e-9)
        steps = result.history[against]
        ax.loglog(steps, excess, marker="o", markevery=[-1], label=label)
    ax.set(xlabel=against, ylabel="objective / best - 1 (at least 1e-9)")
    ax.legend()
    return ax


def _slice_of(fit: JointSpatialAngularFit, values: NDArray, z: int | None) -> NDArray:
    """Lay one value per fitted voxel out on the grid, and return one slice."""
    volume = np.zeros(fit.shape)
    volume[fit.mask] = values
    if volume.ndim == 2:
        return volume
    if z is None:
        z = volume.shape[2] // 2
    return volume[:, :, z]
