"""The commands' one-page picture of a fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc.plot._glyphs import plot_odfs, show_slice

_CLOSEUP = 16
_TISSUES = {"Fluid": "#1f5fd0", "Grey": "#b5651d", "White": "#ffffff"}


def quality_page(
    fit: JointSpatialAngularFit,
    data: NDArray,
    density: JointSpatialAngularFit | None = None,
) -> Figure:
    """Show input, fit, residual, GFA and ODFs on one slice, and all outliers.

    With the same fit's multi-tissue `density`, it shows the tissues and that ODF.
    """
    z = int(fit.mask.sum(axis=(0, 1)).argmax())
    u, v = np.nonzero(fit.mask[:, :, z])
    box = slice(u.min(), u.max() + 1), slice(v.min(), v.max() + 1), z
    part, gtab = fit[box], fit.model.gtab
    volume = np.flatnonzero(~gtab.b0s_mask)[0]
    measured = np.nan_to_num(np.where(part.mask, data[box][..., volume], 0))
    fitted, gfa = part.predict()[..., volume], part.gfa
    sigma = float(np.median(fit[fit.mask].sigma))
    bright = np.percentile(measured[part.mask], 99)

    figure = Figure(figsize=(12, 12), dpi=110, layout="constrained")
    layout = "abcd;eeee;ffff" if density is None else "abcdt;eeeee;fffff"
    axes = figure.subplot_mosaic(layout, height_ratios=[1, 1.9, 0.55])
    panels = (
        ("a", f"Input, volume {volume}", measured, "gray", 0, bright),
        ("b", "Fit", fitted, "gray", 0, bright),
        (
            "c",
            "Residual: should show no anatomy",
            measured - fitted,
            "RdBu",
            -4 * sigma,
            4 * sigma,
        ),
        ("d", "GFA", gfa, "magma", 0, np.percentile(gfa[part.mask], 99)),
    )
    for key, title, image, colours, low, high in panels:
        shown = show_slice(
            axes[key], image, image.shape, cmap=colours, vmin=low, vmax=high
        )
        figure.colorbar(shown, ax=axes[key], shrink=0.8, location="bottom")
        axes[key].set_title(title, fontsize=10)
    background = gfa
    if density is not None:
        part = density[box]
        fractions = part.volume_fractions
        background = fractions[..., 2].clip(max=1)
        _show_tissues(axes["t"], fractions)
    # Close in on the most anisotropic region.
    local = uniform_filter(background, _CLOSEUP, mode="constant")
    centre = np.unravel_index(local.argmax(), local.shape)
    left, bottom = (max(0, int(place) - _CLOSEUP // 2) for place in centre)
    closeup = slice(left, left + _CLOSEUP), slice(bottom, bottom + _CLOSEUP)
    plot_odfs(part, background=background, closeup=closeup, ax=axes["e"])
    _show_outliers(axes["f"], fit.outliers)
    figure.suptitle(
        f"Slice {z}: {fit.atoms_per_voxel:.3g} atoms per voxel, noise {sigma:.4g}, "
        f"relative residual {fit.relative_residual:.3f}, "
        f"{'' if fit.converged else 'NOT '}converged"
    )
    return figure


def _show_tissues(ax: Axes, fractions: NDArray) -> None:
    """Colour each voxel by its shares of fluid, grey and white matter, (U, V, 3)."""
    shares = fractions / np.maximum(fractions.sum(axis=-1, keepdims=True), 1e-9)
    colours = np.array([to_rgb(colour) for colour in _TISSUES.values()])
    show_slice(ax, (shares @ colours).clip(0, 1), fractions.shape)
    keys = [Patch(facecolor=c, edgecolor="black", label=n) for n, c in _TISSUES.items()]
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


def _show_outliers(ax: Axes, outliers: NDArray[np.bool_]) -> None:
    """Mark them among (slices, volumes), large enough to see in a long scan."""
    slices, volumes = np.nonzero(outliers)
    ax.scatter(volumes, slices, s=25, marker="s", color="crimson", clip_on=False)
    n_slices, n_volumes = outliers.shape
    ax.set(xlim=(-0.5, n_volumes - 0.5), ylim=(-0.5, n_slices - 0.5))
    ax.set(xlabel="Volume", ylabel="Slice")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_title(f"Slices that lost signal: {len(slices) or 'none'}", fontsize=10)
