"""A b0 before and after the correction of its distortion, and the field."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from dipy_kronsc.core.axes import in_world_order, voxel_size_of, world_axes
from dipy_kronsc.core.scan import Scan, first_b0
from dipy_kronsc.plot.glyphs import show_slice, split_row


def show_distortion(row: Axes, scan: Scan, raw_b0: NDArray) -> None:
    """Fill the place of `row` with the two planes in which most signal had moved.

    Both planes hold the phase encoding, and both show `raw_b0`, (X, Y, Z), beside the
    b0 of the corrected `scan`.
    """
    assert scan.field is not None and scan.phase_axis is not None
    before = in_world_order(raw_b0, scan.affine)
    after = in_world_order(first_b0(scan), scan.affine)
    mask = in_world_order(scan.mask, scan.affine)
    field = in_world_order(scan.field, scan.affine) * mask
    order = world_axes(scan.affine)
    sides = voxel_size_of(scan.affine)[order.argsort()]
    grey = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(after[mask], 99)}
    strongest = np.percentile(abs(field[mask]), 99) + 1e-9
    signed = {"cmap": "RdBu_r", "vmin": -strongest, "vmax": strongest}

    first, second = (axis for axis in (0, 2, 1) if axis != order[scan.phase_axis])
    panels = [
        (first, "Before", before, grey),
        (first, "After", after, grey),
        (second, "Before", before, grey),
        (second, "After", after, grey),
        (second, "Field in Hz", field, signed),
    ]
    axes = split_row(row, len(panels))
    for ax, (normal, title, image, style) in zip(axes, panels, strict=True):
        index = np.moveaxis(abs(field), normal, 0).sum(axis=(1, 2)).argmax()
        plane = image.take(index, normal)
        across, up = np.delete(sides, normal)
        shown = show_slice(ax, plane, aspect=up / across, **style)
        if min(plane.shape) > 1:  # the corrected head's outline, on every panel
            outline = mask.take(index, normal).T
            ax.contour(outline, [0.5], colors="tab:orange", linewidths=0.6)
        ax.set_title(title, fontsize=10)
    ax.figure.colorbar(shown, ax=ax, shrink=0.8)
