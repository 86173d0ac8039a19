"""Rows of panels as one picture, which a page can take apart again."""

import json
import threading
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dipy_kronsc.plot.planes import WIDTH

# The places are fixed, and a row of panels is one image: a layout engine, or axes for
# each panel, would take longer than all the rest. Lengths are in pixels.
_DPI = 100
_HEADING = 30
_LABELS = 20  # the height of the panels' titles
_CHART_HEIGHT = 250
_CHART_MARGINS = np.array([58, 44, -72, -68])  # of its left, bottom, width and height
_DRAWING = threading.Lock()  # matplotlib is not thread-safe


class Panel(NamedTuple):
    """A `picture`, (H, W, 3), from 0 to 1, with the head's `sides` at its two edges."""

    title: str
    picture: NDArray
    sides: str


class Row(NamedTuple):
    """`panels` of one size, or else `charts`, which are functions that fill their axes.

    The page of a scan knows a row by its `name`, and shows rows of one name together.
    """

    name: str
    title: str
    panels: Sequence[Panel] = ()
    charts: Sequence[Callable[[Axes], None]] = ()

    @property
    def height(self) -> int:
        """In pixels, with the title."""
        body = _LABELS + len(self.panels[0].picture) if self.panels else _CHART_HEIGHT
        return _HEADING * bool(self.title) + body


def save_sheet(rows: list[Row], path: Path) -> None:
    """Write the `rows`, one below the other. A PNG lists their names and heights."""
    options: dict[str, Any] = {}
    if path.suffix == ".png":
        listed = [(row.name, row.title, row.height) for row in rows]
        options["metadata"] = {"Rows": json.dumps(listed)}
        options["pil_kwargs"] = {"compress_level": 1}
    bottom = sum(row.height for row in rows)
    size = np.array([WIDTH, bottom])
    # The user's own style could crop the sheet, and hints take long.
    with _DRAWING, style.context(["default", {"text.hinting": "none"}]):
        figure = Figure(size / _DPI, _DPI)
        for row in rows:
            bottom -= row.height
            height = row.height - _HEADING * bool(row.title)
            ax = figure.add_axes((0, bottom / size[1], 1, height / size[1]))
            ax.set_axis_off()
            ax.set_title(row.title, x=0.006, y=1, ha="left", size=11)
            if row.panels:
                _show_panels(ax, row.panels)
            for column, chart in enumerate(row.charts):
                width = WIDTH / len(row.charts)
                place = _CHART_MARGINS + np.array(
                    [column * width, bottom, width, height]
                )
                chart(figure.add_axes(tuple(place / np.tile(size, 2))))
        figure.savefig(path, dpi=_DPI, **options)


def _show_panels(ax: Axes, panels: Sequence[Panel]) -> None:
    height, width, _ = panels[0].picture.shape
    strip = np.hstack([panel.picture for panel in panels], dtype=np.float32)
    pixels = np.zeros((height + _LABELS, WIDTH, 4), np.uint8)
    pixels[:height, :, :3] = 255 * strip.clip(0, 1)
    pixels[..., 3] = 255  # RGB alone is drawn slower
    ax.imshow(pixels, origin="lower", aspect="auto", interpolation="none")
    write = partial(ax.text, color="white", size=10, ha="center", va="center")
    for left, panel in zip(range(0, WIDTH, width), panels, strict=True):
        write(left + width / 2, height + _LABELS / 2, panel.title)
        write(left + 10, height / 2, panel.sides[0])
        write(left + width - 10, height / 2, panel.sides[1])
