"""The commands' one-page picture of a fit."""

from collections.abc import Mapping

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import fractional_anisotropy
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.denoise.noise_level import b0_snr
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.plot.distortion import show_distortion
from dipy_kronsc.plot.glyphs import plot_odfs, show_slice
from dipy_kronsc.plot.planes import BRIGHTEST_FA, Views, plane_titles, show_planes
from dipy_kronsc.tensor import plain_tensors

_CLOSEUP = 16  # voxels along each side
_LARGEST_RESIDUAL = 4  # in sigmas, at the ends of its colour bar
_TISSUES = {"Fluid": "#1f5fd0", "Grey": "#b5651d", "White": "#ffffff"}


def quality_page(
    fit: JointSpatialAngularFit,
    data: NDArray,
    density: JointSpatialAngularFit | None = None,
    motion: NDArray | None = None,
    distortion: tuple[Scan, NDArray] | None = None,
    views: Views | None = None,
) -> Figure:
    """Draw the input, fit, residual, GFA, colour FA and ODFs on the widest slice.

    Any slices that lost signal are marked in a last row.

    Parameters
    ----------
    fit : JointSpatialAngularFit
    data : ndarray, shape (X, Y, Z, N)
        The scan that was fitted.
    density : JointSpatialAngularFit, optional
        The same fit with the multi-tissue ODF, to show its tissues and that ODF.
    motion : ndarray, shape (N, 6) or (N, 7), optional
        The shifts in mm, the rotations in radians, and the shift by eddy currents.
    distortion : tuple, optional
        The scan whose distortion was corrected, and its raw b0.
    views : Views, optional
        What to show above the slice, in three planes.

    Returns
    -------
    matplotlib.figure.Figure
    """
    maps = ["input", "fit", "residual", "gfa", "colour fa"]
    if density is not None:
        maps.append("tissues")
    heights = {}  # of the rows, in inches
    if views is not None:
        heights = dict.fromkeys(plane_titles(views), 3.9)
    heights |= {"maps": 2.9, "odfs": 6.2}
    if distortion is not None:
        heights["distortion"] = 2.9
    if motion is not None:
        heights["motion"] = 1.9
    if fit.outliers.any():
        heights["outliers"] = 1.8
    mosaic: list = [maps if row == "maps" else [row] * len(maps) for row in heights]
    figure = Figure(figsize=(12, sum(heights.values())), dpi=110, layout="constrained")
    axes = figure.subplot_mosaic(mosaic, height_ratios=list(heights.values()))

    z = int(fit.brain_mask.sum(axis=(0, 1)).argmax())
    u, v = np.nonzero(fit.mask[:, :, z])
    box = np.s_[u.min() : u.max() + 1, v.min() : v.max() + 1, z]
    part = fit[box]
    sigma = float(np.median(fit[fit.mask].sigma))
    if views is not None:
        show_planes(axes, fit, views)
    _show_maps(axes, part, data[box], sigma, fit.affine)
    if density is None:
        _show_odfs(axes["odfs"], part, part.gfa)
    else:
        part = density[box]
        fractions = part.volume_fractions
        _show_tissues(axes["tissues"], fractions)
        _show_odfs(axes["odfs"], part, fractions[..., 2].clip(max=1))
    if distortion is not None:
        show_distortion(axes["distortion"], *distortion)
    if motion is not None:
        _show_motion(axes["motion"], motion)
    if fit.outliers.any():
        _show_outliers(axes["outliers"], fit.outliers)
    snr = b0_snr(data, fit.brain_mask, fit.model.gtab, sigma)
    figure.suptitle(
        f"Slice {z}: {fit.atoms_per_voxel:.3g} atoms per voxel, noise {sigma:.4g}, "
        f"SNR {snr:.0f} at b=0, relative residual {fit.relative_residual:.3f}, "
        f"{'' if fit.converged else 'NOT '}converged"
    )
    return figure


def _show_maps(
    axes: Mapping[str, Axes],
    part: JointSpatialAngularFit,
    data: NDArray,
    sigma: float,
    affine: NDArray | None,
) -> None:
    """Draw the row of maps, for a slice of a fit and of its `data`, (U, V, N)."""
    gtab = part.model.gtab
    volume = np.flatnonzero(~gtab.b0s_mask)[0]
    measured = np.nan_to_num(np.where(part.mask, data[..., volume], 0))
    predicted = part.predict()
    fitted = predicted[..., volume]
    gfa = part.gfa
    bright = np.percentile(measured[part.mask], 99)
    loud = _LARGEST_RESIDUAL * sigma
    panels = (
        ("input", f"Input, volume {volume}", measured, "gray", 0, bright),
        ("fit", "Fit", fitted, "gray", 0, bright),
        (
            "residual",
            "Residual: should be noise",
            measured - fitted,
            "RdBu",
            -loud,
            loud,
        ),
        ("gfa", "GFA", gfa, "magma", 0, np.percentile(gfa[part.mask], 99)),
    )
    for name, title, image, colour_map, low, high in panels:
        ax = axes[name]
        shown = show_slice(ax, image, cmap=colour_map, vmin=low, vmax=high)
        ax.figure.colorbar(shown, ax=ax, shrink=0.8, location="bottom")
        ax.set_title(title, fontsize=10)
    ax = axes["colour fa"]
    show_slice(ax, _colour_fa(predicted, part.mask, gtab, affine))
    ax.set_title("Colour FA", fontsize=10)
    ax.set_anchor("S")  # in line with the maps that have a colour bar


def _show_odfs(ax: Axes, part: JointSpatialAngularFit, anisotropy: NDArray) -> None:
    """Draw a slice's ODFs over its `anisotropy`, and enlarge where that is highest."""
    local = uniform_filter(anisotropy, _CLOSEUP, mode="constant")
    centre = np.unravel_index(local.argmax(), local.shape)
    left, bottom = np.maximum(np.array(centre) - _CLOSEUP // 2, 0)
    closeup = np.s_[left : left + _CLOSEUP, bottom : bottom + _CLOSEUP]
    plot_odfs(part, background=anisotropy, closeup=closeup, ax=ax)


def _colour_fa(
    signal: NDArray,
    mask: NDArray[np.bool_],
    gtab: GradientTable,
    affine: NDArray | None,
) -> NDArray:
    """Return the colour FA, (U, V, 3), with the world's x, y and z as RGB."""
    colours = np.zeros((*mask.shape, 3))
    eigenvalues, axes = plain_tensors(signal[mask], gtab)
    to_world = np.eye(3) if affine is None else voxel_to_world(affine)
    fa = fractional_anisotropy(eigenvalues.clip(0))
    colours[mask] = abs(axes[..., 2] @ to_world.T) * fa[:, None]
    return (colours / BRIGHTEST_FA).clip(0, 1)


def _show_motion(ax: Axes, motion: NDArray) -> None:
    """Plot the shifts, the rotations and any shift by eddy currents, (N, 6 or 7)."""
    if motion[:, 6:].any():
        ax.plot(motion[:, 6], ":", color="grey", label="eddy currents")
    for axis, colour in enumerate(("tab:red", "tab:green", "tab:blue")):
        name = "xyz"[axis]
        ax.plot(motion[:, axis], color=colour, label=f"along {name}")
        angles = np.degrees(motion[:, 3 + axis])
        ax.plot(angles, "--", color=colour, label=f"about {name}")
    # At least a millimetre each way, or a still head would look restless.
    low, high = ax.get_ylim()
    ax.set(xlim=(-0.5, len(motion) - 0.5), ylim=(min(low, -1), max(high, 1)))
    ax.set(xlabel="Volume", ylabel="mm or degrees")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    ax.set_title("Motion that was corrected", fontsize=10)


def _show_tissues(ax: Axes, fractions: NDArray) -> None:
    """Colour each voxel by its shares of fluid, grey and white matter, (U, V, 3)."""
    shares = fractions / np.maximum(fractions.sum(axis=-1, keepdims=True), 1e-9)
    colours = np.array([to_rgb(colour) for colour in _TISSUES.values()])
    show_slice(ax, (shares @ colours).clip(0, 1))
    keys = [
        Patch(facecolor=colour, edgecolor="black", label=tissue)
        for tissue, colour in _TISSUES.items()
    ]
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        fontsize=8,
        ncols=3,
        frameon=False,
        handlelength=1,
        columnspacing=1,
    )
    ax.set_title("Tissues", fontsize=10)
    ax.set_anchor("S")  # in line with the maps that have a colour bar


def _show_outliers(ax: Axes, outliers: NDArray[np.bool_]) -> None:
    """Mark the lost slices, (slices, volumes), large enough to see in a long scan."""
    slices, volumes = np.nonzero(outliers)
    ax.scatter(volumes, slices, s=25, marker="s", color="crimson", clip_on=False)
    n_slices, n_volumes = outliers.shape
    ax.set(xlim=(-0.5, n_volumes - 0.5), ylim=(-0.5, n_slices - 0.5))
    ax.set(xlabel="Volume", ylabel="Slice")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_title(f"Slices that lost signal: {len(slices)}", fontsize=10)
