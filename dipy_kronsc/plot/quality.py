"""The commands' one-page picture of a fit."""

from typing import Any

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
from dipy_kronsc.plot.planes import Views, plane_rows
from dipy_kronsc.tensor import plain_tensors

_CLOSEUP = 16
_BRIGHTEST_FA = 0.7  # or all but the corpus callosum would be dark
_TISSUES = {"Fluid": "#1f5fd0", "Grey": "#b5651d", "White": "#ffffff"}


def quality_page(
    fit: JointSpatialAngularFit,
    data: NDArray,
    density: JointSpatialAngularFit | None = None,
    motion: NDArray | None = None,
    distortion: tuple[Scan, NDArray] | None = None,
    views: Views | None = None,
) -> Figure:
    """Show input, fit, residual, GFA, colour FA and ODFs on one slice.

    With the same fit's multi-tissue `density`, it shows the tissues and that ODF. Below
    come the `distortion` of a corrected scan with its raw b0, the `motion`, and the
    slices that lost signal, if there are any. The `views` go above, in three planes.
    """
    outliers = fit.outliers
    z = int(fit.brain_mask.sum(axis=(0, 1)).argmax())
    u, v = np.nonzero(fit.mask[:, :, z])
    box = slice(u.min(), u.max() + 1), slice(v.min(), v.max() + 1), z
    part, gtab = fit[box], fit.model.gtab
    volume = np.flatnonzero(~gtab.b0s_mask)[0]
    measured = np.nan_to_num(np.where(part.mask, data[box][..., volume], 0))
    predicted, gfa = part.predict(), part.gfa
    fitted = predicted[..., volume]
    sigma = float(np.median(fit[fit.mask].sigma))
    loud = 4 * sigma
    bright = np.percentile(measured[part.mask], 99)

    top = "abcdg" if density is None else "abcdgt"
    rows = [] if views is None else plane_rows(fit, views)
    heights = {str(n) * len(top): 3.9 for n in range(len(rows))}
    heights |= {top: 2.9, "e" * len(top): 6.2}
    if distortion is not None:
        heights["s" * len(top)] = 2.9
    if motion is not None:
        heights["m" * len(top)] = 1.9
    if outliers.any():
        heights["f" * len(top)] = 1.8
    figure = Figure(figsize=(12, sum(heights.values())), dpi=110, layout="constrained")
    axes = figure.subplot_mosaic(";".join(heights), height_ratios=[*heights.values()])
    for number, draw in enumerate(rows):
        place: Any = axes[str(number)].get_subplotspec()
        axes[str(number)].remove()
        draw([figure.add_subplot(cell) for cell in place.subgridspec(1, 3)])
    panels = (
        ("a", f"Input, volume {volume}", measured, "gray", 0, bright),
        ("b", "Fit", fitted, "gray", 0, bright),
        ("c", "Residual: should be noise", measured - fitted, "RdBu", -loud, loud),
        ("d", "GFA", gfa, "magma", 0, np.percentile(gfa[part.mask], 99)),
    )
    for key, title, image, colours, low, high in panels:
        shown = show_slice(
            axes[key], image, image.shape, cmap=colours, vmin=low, vmax=high
        )
        figure.colorbar(shown, ax=axes[key], shrink=0.8, location="bottom")
        axes[key].set_title(title, fontsize=10)
    show_slice(axes["g"], _colour_fa(predicted, part.mask, gtab, fit.affine), gfa.shape)
    axes["g"].set_title("Colour FA", fontsize=10)
    for key in set("gt") & axes.keys():  # in line with those that have a colour bar
        axes[key].set_anchor("S")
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
    if distortion is not None:
        show_distortion(axes["s"], *distortion)
    if motion is not None:
        _show_motion(axes["m"], motion)
    if outliers.any():
        _show_outliers(axes["f"], outliers)
    snr = b0_snr(data, fit.brain_mask, gtab, sigma)
    figure.suptitle(
        f"Slice {z}: {fit.atoms_per_voxel:.3g} atoms per voxel, noise {sigma:.4g}, "
        f"SNR {snr:.0f} at b=0, relative residual {fit.relative_residual:.3f}, "
        f"{'' if fit.converged else 'NOT '}converged"
    )
    return figure


def _colour_fa(
    signal: NDArray,
    mask: NDArray[np.bool_],
    gtab: GradientTable,
    affine: NDArray | None,
) -> NDArray:
    """Return (U, V, 3): red, green and blue for the world's x, y and z."""
    colours = np.zeros((*mask.shape, 3))
    sizes, axes = plain_tensors(signal[mask], gtab)
    to_world = np.eye(3) if affine is None else voxel_to_world(affine)
    fa = fractional_anisotropy(sizes.clip(0))
    colours[mask] = abs(axes[..., 2] @ to_world.T) * fa[:, None]
    return (colours / _BRIGHTEST_FA).clip(0, 1)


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
    ax.set_title(f"Slices that lost signal: {len(slices)}", fontsize=10)
