"""The rows of the picture by which a scan is judged."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from dipy_kronsc.core.axes import voxel_to_world, world_axes
from dipy_kronsc.core.scan import Motion, Scan, first_b0
from dipy_kronsc.fit import JointSpatialAngularFit, has_density
from dipy_kronsc.plot.glyphs import glyph_sizes, paint_glyphs
from dipy_kronsc.plot.planes import WIDTH, Plane
from dipy_kronsc.plot.sheet import Panel, Row

_BRIGHTEST_FA = 0.7  # or all but the corpus callosum would be dark
_MOSAIC = np.linspace(0.04, 0.96, 5)  # shares of the brain that lie before each slice
_CLOSEUP = 16  # voxels along each side
_LARGEST_RESIDUAL = 4  # in sigmas, at the ends of its colours
_FLUID, _GREY, _WHITE = map(to_rgb, ("#1f5fd0", "#b5651d", "white"))


def plane_row(
    name: str, title: str, planes: list[Plane], pictures: Sequence[NDArray]
) -> Row:
    """Return a row with a picture of each plane."""
    pairs = zip(planes, pictures, strict=True)
    return Row(name, title, [Panel(p.title, picture, p.sides) for p, picture in pairs])


def mask_rows(b0: NDArray, brain: NDArray[np.bool_], affine: NDArray) -> list[Row]:
    """Return a mosaic of the `brain`'s outline on the `b0`, a row for each axis."""
    middles = np.quantile(np.nonzero(brain), _MOSAIC, axis=1).round()
    rows: list[Row] = []
    for normal, way in (2, "upwards"), (1, "forwards"), (0, "from left to right"):
        axis = world_axes(affine).tolist().index(normal)
        voxels = middles[:: int(np.sign(affine[normal, axis]))]
        planes = [Plane(brain, affine, normal, v, len(voxels)) for v in voxels]
        strip = np.hstack([p.outlined(p.grey(b0), brain) for p in planes])
        panel = Panel(f"{planes[0].title} slices, {way}", strip, planes[0].sides)
        rows.append(Row("mask", "" if rows else "The brain mask on the b0", [panel]))
    return rows


def colour_row(planes: list[Plane], colour_fa: NDArray) -> Row:
    """Return the row of a `colour_fa` in world axes, (X, Y, Z, 3)."""
    title = "Colour FA: red is across, green is forwards, and blue is upwards"
    pictures = [p.enlarged(colour_fa[p.voxels] / _BRIGHTEST_FA) for p in planes]
    return plane_row("colours", title, planes, pictures)


def volume_row(
    scan: Scan, fit: JointSpatialAngularFit, volume: int, index: int, title: str
) -> Row:
    """Return the input, the fit and the residual in the slice `index` of a volume.

    The row's `title` names that volume. A last panel cuts across the slices, where
    damage shows as stripes.
    """
    brain = fit.brain_mask
    voxel = np.median(np.nonzero(brain), axis=1).round()
    voxel[fit.slice_axis] = index
    normal = world_axes(scan.affine)[fit.slice_axis]
    plane = Plane(brain, scan.affine, normal, voxel, 4)
    across = Plane(brain, scan.affine, int(normal == 0), voxel, 4)
    image = scan.data[..., volume]
    part = fit[plane.voxels]
    measured = plane.enlarged(image[plane.voxels])
    fitted = part.predict()[..., volume]
    residual = np.zeros(part.shape)
    np.divide(image[plane.voxels] - fitted, part.noise_map, residual, where=part.mask)
    fitted = plane.enlarged(fitted)
    signed = _signed(plane.enlarged(residual) / _LARGEST_RESIDUAL)
    panels = [
        Panel(f"Input, slice {index}", plane.in_grey(measured, fitted), plane.sides),
        Panel("Fit", plane.in_grey(fitted, fitted), plane.sides),
        Panel(f"Residual, to {_LARGEST_RESIDUAL} times the noise", signed, plane.sides),
        Panel("Input, across the slices", across.grey(image), across.sides),
    ]
    return Row("volume", f"Input and fit of {title}", panels)


def odf_row(planes: list[Plane], fit: JointSpatialAngularFit, fa: NDArray) -> Row:
    """Return the tissues of a density, or else the `fa`, and a close-up of the ODFs."""
    brain = fit.brain_mask
    _, other, plane = sorted(planes, key=lambda p: brain[p.voxels].sum())
    local = uniform_filter(fa[plane.voxels], _CLOSEUP, mode="constant")
    centre = np.unravel_index(local.argmax(), local.shape)
    starts = np.maximum(np.array(centre) - _CLOSEUP // 2, 0)
    # Voxels beyond the grid repeat its last, so that the close-up is always square.
    cells = np.minimum(starts + np.arange(_CLOSEUP)[:, None], np.array(local.shape) - 1)
    closeup = tuple(index[np.ix_(*cells.T)] for index in plane.voxels)
    region = np.zeros_like(brain)
    region[closeup] = True

    coefficients = fit[closeup].shm_coeff
    glyphs = paint_glyphs(
        coefficients,
        glyph_sizes(coefficients),
        0.5 * fa[closeup],
        plane.axes,
        voxel_to_world(np.asarray(fit.affine)),
        WIDTH // 3,
    )
    title = "FA"
    first, second = (p.grey(fa) for p in (other, plane))
    if has_density(fit):
        title = "White matter, grey matter in brown, and fluid in blue"
        first, second = (p.enlarged(_tissues(fit[p.voxels])) for p in (other, plane))
    panels = [
        Panel(other.title, first, other.sides),
        Panel(plane.title, plane.outlined(second, region), plane.sides),
        Panel("ODFs in the frame", glyphs.swapaxes(0, 1) / 255, plane.sides),
    ]
    return Row("odfs", f"{title}; ODFs in the colours of the colour FA", panels)


def distortion_rows(
    scan: Scan, raw_b0: NDArray, brain: NDArray[np.bool_], planes: list[Plane]
) -> list[Row]:
    """Return `raw_b0` and the corrected b0 where most signal had moved; and the field.

    Both planes of a b0 hold the phase encoding.
    """
    assert scan.field is not None and scan.phase_axis is not None
    field = scan.field * brain
    voxel = np.array(
        [np.moveaxis(abs(field), axis, 0).sum((1, 2)).argmax() for axis in range(3)]
    )
    normals = np.delete(world_axes(scan.affine), scan.phase_axis)
    large = [Plane(brain, scan.affine, n, voxel, 2) for n in sorted(normals)]
    rows = []
    for name, b0 in ("before", raw_b0), ("after", first_b0(scan)):
        title = f"{name.upper()} the correction of distortion, with the final mask"
        pictures = [p.outlined(p.grey(b0), brain) for p in large]
        rows.append(plane_row(name, title, large, pictures))
    most = np.percentile(abs(field[brain]), 99) + 1e-9
    title = f"The field, from -{most:.0f} Hz in blue to {most:.0f} Hz in orange"
    pictures = [_signed(p.enlarged(field[p.voxels]) / most) for p in planes]
    return [*rows, plane_row("field", title, planes, pictures)]


def volumes_row(
    numbers: NDArray,
    misfits: NDArray,
    outliers: NDArray[np.bool_],
    motion: Motion | None,
) -> Row:
    """Return charts of any motion, and of the slices' `misfits`, (slices, N).

    The volumes have those `numbers`, (N,), in their raw files.
    """
    charts = [partial(_show_slices, numbers, misfits, outliers)]
    if motion is not None:
        charts.insert(0, partial(_show_motion, numbers, motion))
    return Row("series", "The fitted volumes in turn", charts=charts)


def _signed(values: NDArray) -> NDArray:
    """Return blue for -1, black for 0 and orange for 1, (..., 3)."""
    return np.dstack([values, 0.55 * abs(values).clip(max=1), -values])


def _tissues(density: JointSpatialAngularFit) -> NDArray:
    """Return the colour of each voxel's tissue, (U, V, 3)."""
    shares = density.volume_fractions
    colours = np.zeros(shares.shape)
    colours[density.brain_mask] = _GREY
    colours[2 * shares[..., 0] > shares.sum(axis=-1)] = _FLUID
    colours[density.seed_mask] = _WHITE
    return colours


def _show_motion(numbers: NDArray, motion: Motion, ax: Axes) -> None:
    """Plot the framewise displacement, and how far each volume lies from the first."""
    shifts, turns = np.linalg.norm(motion.measured.reshape(-1, 2, 3), axis=2).T
    ax.plot(motion.framewise_displacement, "k.-", label="framewise displacement")
    ax.plot(shifts, label="shift")
    ax.plot(np.degrees(turns), label="turn")
    ax.plot(abs(motion.eddy_currents[:, 0]), ":", color="grey", label="eddy currents")
    # At least two millimetres, or a still head would look restless.
    ax.set_ylim(0, 1.3 * max(ax.get_ylim()[1], 2))
    ax.legend(loc="upper left", ncols=2, fontsize=8, frameon=False)
    _label(ax, "Motion; a gap is not measured", "mm or degrees", numbers)


def _show_slices(
    numbers: NDArray, misfits: NDArray, outliers: NDArray[np.bool_], ax: Axes
) -> None:
    """Show each slice's residual, and mark the lost ones; both are (slices, N)."""
    ax.imshow(misfits, "Greys", aspect="auto", vmin=0.5, vmax=3, origin="lower")
    slices, volumes = np.nonzero(outliers)
    ax.plot(volumes, slices, "rx")
    title = f"Residual (black is 3 times the noise); {len(slices)} damaged"
    _label(ax, title, "Slice", numbers)


def _label(ax: Axes, title: str, unit: str, numbers: NDArray) -> None:
    ax.set(xlim=(-0.5, len(numbers) - 0.5), xlabel="Volume in its file", ylabel=unit)
    ax.xaxis.set_major_formatter(lambda x, _: str(numbers.take(int(x), mode="clip")))
    ax.set_title(title, y=1, size=10)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(4, integer=True))
