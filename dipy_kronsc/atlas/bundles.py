"""Named bundles: an atlas's models say where to start and what to keep, and no more.

In between, a streamline follows the scan's own fibre density.
"""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from dipy.tracking.streamlinespeed import length, set_number_of_points
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc.atlas.catalogue import Atlas
from dipy_kronsc.atlas.profiles import centre_line, nearest_nodes
from dipy_kronsc.atlas.warp import TemplateWarp
from dipy_kronsc.tracking.seeds import Seeds
from dipy_kronsc.tracking.table import FiberDensity
from dipy_kronsc.tracking.tracker import Tracker

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

_SEEDS = 6000  # for each bundle
_FEWEST = 50  # streamlines; fewer give no steady mean, and may come by chance
_JITTER = 1.5  # mm; about the error of the warp
_SPARED_END = 0.1  # of a model; there it fans out, and differs most between heads
_BRAINSTEM = -45.0  # mm; only it and the cerebellum reach below this height
_SMOOTHINGS = 8  # they make a Gaussian of two steps, which is about one voxel
_POINTS = 12  # on which streamlines are compared
_FARTHEST = 9.0  # mm; the rms distance from a model
_SLACK = 1.0  # mm; another bundle may be this much nearer, since atlases overlap
_SHORTEST = 0.8  # of the models' median; even a wrong density gives short pieces


def track_bundles(
    density: FiberDensity, atlas: Atlas, warp: TemplateWarp
) -> dict[str, "StatefulTractogram"]:
    """Return each bundle of `atlas`, with its nodes; empty if it is not found."""
    tracker = Tracker(density)
    models = {name: _imaged_models(lines, warp) for name, lines in atlas.points.items()}
    shapes = {name: _shapes(lines) for name, lines in models.items()}

    def track(name: str) -> "StatefulTractogram":
        own = models[name]
        lines = []
        if own:
            shortest = _SHORTEST * np.median(length(own))
            lines = _without_cord(tracker.follow(_seeds(own)), atlas.points[name], warp)
            lines = list(itertools.compress(lines, np.ravel(length(lines)) > shortest))
            lines = _most_like(name, lines, shapes)
        lines = _smoothed(lines) if len(lines) >= _FEWEST else []
        bundle = tracker.tractogram(lines)
        if lines:
            centre = warp.points_to_scan(centre_line(atlas.points[name]))
            bundle.data_per_point["node"] = nearest_nodes(lines, centre)
        bar.update()
        return bundle

    with ProgressBar("Finding the bundles", len(models)) as bar:
        return dict(zip(models, map_items(track, list(models)), strict=True))


def _imaged_models(models: NDArray, warp: TemplateWarp) -> list[NDArray]:
    """Return the `models` in the scan without their unseen ends, if half is left."""
    lines = []
    for line, imaged in zip(
        warp.points_to_scan(models), warp.imaged(models), strict=True
    ):
        seen = np.flatnonzero(imaged)
        if 2 * len(seen) >= len(line):
            lines.append(line[seen[0] : seen[-1] + 1].astype(np.float32))
    return lines


def _seeds(models: list[NDArray]) -> Seeds:
    """Return starts near the `models`, each with the direction of its model there."""
    rng = np.random.default_rng(0)
    dense = np.array(set_number_of_points(models, nb_points=101))
    line = rng.integers(len(dense), size=_SEEDS)
    spared = round(100 * _SPARED_END)
    place = rng.integers(spared, 100 - spared, size=_SEEDS)
    points = dense[line, place] + rng.normal(0, _JITTER, (_SEEDS, 3))
    return Seeds(points, dense[line, place + 1] - dense[line, place - 1])


def _without_cord(
    lines: list[NDArray], models: NDArray, warp: TemplateWarp
) -> list[NDArray]:
    """Cut `lines` where the `models` end in the brainstem, as their fibres go on."""
    floor = models[..., 2].min()
    if floor > _BRAINSTEM or not lines:
        return lines
    is_above = warp.points_to_template(np.concatenate(lines))[:, 2] > floor
    parts = np.split(is_above, np.cumsum(list(map(len, lines)))[:-1])
    return [line[kept] for line, kept in zip(lines, parts, strict=True)]


def _smoothed(lines: list[NDArray]) -> list[NDArray]:
    """Take the jitter of the random walk out of `lines`; their ends stay."""
    points = np.concatenate(lines)
    ends = np.cumsum(list(map(len, lines)))
    weights = np.full((len(points), 1), 0.25, np.float32)
    weights[np.r_[0, ends - 1, ends[:-1]]] = 0
    for _ in range(_SMOOTHINGS):
        points[1:-1] += weights[1:-1] * np.diff(points, 2, axis=0)
    return np.split(points, ends[:-1])


def _shapes(lines: list[NDArray]) -> NDArray:
    """Return `lines` on as many points each, (n, `_POINTS`, 3)."""
    return np.reshape(set_number_of_points(lines, nb_points=_POINTS), (-1, _POINTS, 3))


def _most_like(
    name: str, lines: list[NDArray], shapes: dict[str, NDArray]
) -> list[NDArray]:
    """Keep the `lines` that lie near the bundle `name`, and not nearer to another."""
    tracked = _shapes(lines)
    distances = _distances(tracked, shapes[name])
    kept = np.flatnonzero(distances < _FARTHEST)
    for rival in (shapes[other] for other in shapes if other != name):
        kept = kept[_distances(tracked[kept], rival) > distances[kept] - _SLACK]
    return [lines[index] for index in kept]


def _distances(lines: NDArray, models: NDArray) -> NDArray:
    """Return each line's rms distance from the nearest model, in either direction."""
    first = lines.reshape(-1, 3 * _POINTS)
    second = np.r_[models, models[:, ::-1]].reshape(-1, 3 * _POINTS)
    squares = first @ (-2 * second.T)
    squares += (second**2).sum(axis=1)
    nearest = squares.min(axis=1, initial=np.inf)
    return np.sqrt((nearest + (first**2).sum(axis=1)).clip(0) / _POINTS)
