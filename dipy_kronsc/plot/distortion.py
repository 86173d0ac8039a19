"""A b0 before and after the correction of its distortion, and the field."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from dipy_kronsc.core.axes import in_world_order, voxel_size_of, world_axes
from dipy_kronsc.core.scan import Scan, first_b0
from dipy_kronsc.plot.glyphs import show_slice


def show_distortion(row: Axes, scan: Scan, raw_b0: NDArray) -> None:
    """Fill the place of `row` with the two planes in which most signal had moved."""
    assert scan.field is not None and scan.phase_axis is not None
    order = world_axes(scan.affine)
    before, after, field, mask = (
        in_world_order(image, scan.affine)
        for image in (raw_b0, first_b0(scan), scan.field * scan.mask, scan.mask)
    )
    sides = voxel_size_of(scan.affine)[order.argsort()]
    grey = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(after[mask], 99)}
    most = np.percentile(abs(field[mask]), 99) + 1e-9
    figure, place = row.figure, row.get_subplotspec()
    assert place is not None
    row.remove()
    cells = iter(place.subgridspec(1, 5))  # type: ignore[call-overload]
    normals = [axis for axis in (0, 2, 1) if axis != order[scan.phase_axis]]
    for normal in normals:
        moved = np.moveaxis(abs(field) * mask, normal, 0)
        index = int(moved.sum(axis=(1, 2)).argmax())
        panels = [("Before", before, grey), ("After", after, grey)]
        if normal == normals[-1]:
            colours = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
            panels.append(("Field in Hz", field, colours))
        across, up = np.delete(sides, normal)
        for title, image, style in panels:
            ax, plane = figure.add_subplot(next(cells)), image.take(index, normal)
            shown = show_slice(ax, plane, plane.shape, aspect=up / across, **style)
            if min(plane.shape) > 1:  # the corrected head, on both
                outline = mask.take(index, normal).T
                ax.contour(outline, [0.5], colors="tab:orange", linewidths=0.6)
            ax.set_title(title, fontsize=10)
    figure.colorbar(shown, ax=ax, shrink=0.8)
