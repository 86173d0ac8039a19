"""The field, and the head's moves between runs, under which the runs agree best.

A run shows the point x at ``x + f(x) e``, where f is the field and e the run's shift
per Hz, and it is dimmer there by the Jacobian ``1 + e . grad f``. As in topup
(Andersson et al., 2003), the corrected runs are made to agree by Gauss-Newton steps,
from coarse to fine.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.limits import is_too_small
from dipy_kronsc.preprocessing.motion.spline import Spline
from dipy_kronsc.preprocessing.motion.transforms import (
    N_PARAMETERS,
    apply,
    generators,
    to_matrices,
)
from dipy_kronsc.preprocessing.susceptibility.stencil import NormalEquations, slope


class FieldLevel(NamedTuple):
    """The distance between samples and the blur, both in voxels, and the most steps."""

    stride: int
    blur: float
    n_steps: int


# Each level brings the runs within reach of the next.
COARSE = FieldLevel(4, 3.0, 8), FieldLevel(2, 1.5, 6)
LEVELS = *COARSE, FieldLevel(2, 0.8, 5), FieldLevel(1, 0.5, 3), FieldLevel(1, 0.0, 3)
# Times the median difference; beyond it a difference counts by its size, as does fat,
# which no field of water puts in its place.
_HUBER = 5.0
_RIM = 4  # voxels around the mask, in which the other runs may show the head
_SETTLED, _MOST_HALVINGS = 0.005, 3  # the share of the cost that a step must still gain
_LEAST_SHARE = 0.2  # of the encoding; along an axis with less, its Jacobian is left out


class View(NamedTuple):
    """What one run shows of the head.

    Attributes
    ----------
    images : dict
        Its mean b0 under 0, and the mean of each shell under that shell's number.
    affine : ndarray, shape (4, 4)
    encoding : ndarray, shape (3,)
        The shift that 1 Hz causes, in mm along the world's axes.
    """

    images: dict[int, NDArray]
    affine: NDArray
    encoding: NDArray


class Agreement(NamedTuple):
    """How the runs fit together.

    Attributes
    ----------
    field : ndarray, shape (X, Y, Z)
        In Hz, on the grid of the first run.
    moves : ndarray, shape (n_runs, 4, 4)
        In world coordinates, from a point of the head in the first run to each run.
    gains : ndarray, shape (n_runs,)
        What brings each run's b0 to that of the first.
    """

    field: NDArray
    moves: NDArray
    gains: NDArray


class _Pair(NamedTuple):
    """Two `runs` of one contrast on the samples, each over its mean `levels`."""

    runs: tuple[int, int]
    moved: list[NDArray]
    levels: list[float]
    mean: NDArray
    difference: NDArray
    overlap: NDArray


def agree(
    views: Sequence[View],
    head: Head,
    field: NDArray | None = None,
    levels: Sequence[FieldLevel] = LEVELS,
    advance: Callable[[float], object] = lambda share: None,
) -> Agreement:
    """Estimate the moves, and the `field` unless it is given, in the first `head`."""
    is_free, to_world = field is None, views[0].affine @ head.to_voxels
    field = np.zeros(head.mask.shape, np.float32) if field is None else field
    parameters = np.zeros((len(views), N_PARAMETERS))
    for level in levels:
        samples = _Samples(views, head, level, is_free)
        field, parameters, pairs = samples.improved(field, parameters)
        advance(1 / len(levels))
    moves = to_world @ to_matrices(parameters) @ np.linalg.inv(to_world)
    gains = [1, *(pair.levels[0] / pair.levels[1] for pair in pairs[: len(views) - 1])]
    return Agreement(field, moves, np.array(gains))


class _Samples:
    """The runs at one level. The field is held as u, a shift in voxels."""

    def __init__(
        self, views: Sequence[View], head: Head, level: FieldLevel, is_free: bool
    ):
        self._n_steps, self._is_free, self._side = level.n_steps, is_free, head.side
        to_world = views[0].affine @ head.to_voxels
        self._to_runs = [np.linalg.inv(view.affine) @ to_world for view in views]
        self._ends = [np.float32(np.c_[list(v.images[0].shape)]) for v in views]
        encodings = np.array([view.encoding for view in views])
        shifts = encodings @ np.linalg.inv(to_world[:3, :3]).T
        sizes = abs(shifts).max(axis=0)
        apart = np.linalg.norm(shifts - shifts[0], axis=1)
        self._axes = np.flatnonzero(sizes > _LEAST_SHARE * sizes.max()).tolist()
        # For opposite runs, u is the shift of each.
        self._voxels_per_hz = np.float32(apart.max() / 2 / head.side if is_free else 1)
        self._shifts = shifts / head.side / self._voxels_per_hz

        is_seen = head.free_parameters(with_eddy=False) & (not is_too_small(head))
        free = np.eye(N_PARAMETERS)[is_seen]
        self._bases = [free[:0], *(free.copy() for _ in views[1:])]
        if is_free:  # a move along the encodings cannot be told from a constant field
            run, along = apart.argmax(), np.zeros(N_PARAMETERS)
            along[:3] = (shifts[run] - shifts[0]) / apart[run]
            self._bases[run] -= np.outer(free @ along, along)
        self._starts = np.cumsum([0, *map(len, self._bases)])

        inside = np.argwhere(head.mask)
        low = np.maximum(inside.min(axis=0) - _RIM, 0)
        high = np.minimum(inside.max(axis=0) + _RIM + 1, head.shape)
        strides = np.round(level.stride * head.side / head.voxel_size).astype(int)
        self._strides = strides.clip(1, np.maximum((high - low) // 6, 1))
        self._low = low + (high - low - 1) % self._strides // 2
        self._box = tuple(map(slice, self._low, high, self._strides))
        self._inside = ndimage.maximum_filter(head.mask, self._strides)[self._box]
        self._spacing = self._strides * head.voxel_size / head.side
        voxels = np.mgrid[self._box].reshape(3, -1).astype(np.float32)
        self._points = apply(np.linalg.inv(head.to_voxels), voxels)

        def splines(key: int) -> dict[int, Spline]:
            blur = level.blur * head.side
            return {
                run: Spline(view.images[key], tuple(blur / voxel_size_of(view.affine)))
                for run, view in enumerate(views)
                if key in view.images
            }

        keys = [key for view in views for key in view.images]
        shared = sorted({key for key in keys if keys.count(key) > 1})
        self._contrasts = map_items(splines, shared)

    def improved(
        self, field: NDArray, parameters: NDArray
    ) -> tuple[NDArray, NDArray, list[_Pair]]:
        """Return both after some damped steps, and the runs as they then agree."""
        u = field[self._box] * self._voxels_per_hz
        pairs = self._compare(u, parameters)
        for _ in range(self._n_steps):
            limits = list(map(self._limit, pairs))
            system = self._linearise(pairs, limits, parameters)
            cost = _cost(pairs, limits) + system.roughness(u) + 1e-9
            change, steps = system.solve(u, self._is_free)
            parts = np.split(steps, self._starts[1:-1])
            moves = np.array([p @ b for p, b in zip(parts, self._bases, strict=True)])
            for share in 0.5 ** np.arange(_MOST_HALVINGS, dtype=np.float32):
                trial = u + share * change, parameters + share * moves
                after = self._compare(*trial)
                gain = 1 - (_cost(after, limits) + system.roughness(trial[0])) / cost
                if gain > 0:
                    (u, parameters), pairs = trial, after
                    break
            if gain < _SETTLED:
                break
        if self._is_free:
            hertz, offset = u / self._voxels_per_hz, -self._low / self._strides
            field = ndimage.affine_transform(
                hertz, 1 / self._strides, offset, field.shape, order=1, mode="nearest"
            )
        return field, parameters, pairs

    def _limit(self, pair: _Pair) -> float:
        """Return Huber's, from the head where both runs have seen it."""
        differences = pair.difference[self._inside & (pair.overlap > 0)]
        return _HUBER * np.median(abs(differences)) + 1e-6

    def _along(self, parameters: NDArray) -> NDArray[np.float32]:
        """Return each run's shift per u as the head met it, (n_runs, 3)."""
        rotations = to_matrices(parameters)[:, :3, :3]
        return np.einsum("ra,rab->rb", self._shifts, rotations).astype(np.float32)

    def _compare(self, u: NDArray, parameters: NDArray) -> list[_Pair]:
        matrices, along = to_matrices(parameters), self._along(parameters)
        slopes = {axis: slope(u, axis, self._spacing[axis]) for axis in self._axes}

        def look(run: int) -> tuple[NDArray, NDArray, list[NDArray]]:
            to_run = self._to_runs[run]
            places = apply(to_run @ matrices[run], self._points)
            shift = np.float32(self._side * to_run[:3, :3] @ self._shifts[run])
            places += np.outer(shift, u)
            in_view = np.minimum(places + 1, self._ends[run] - places).min(axis=0)
            rises = (along[run, axis] * rise for axis, rise in slopes.items())
            jacobian = sum(rises, np.ones_like(u))
            images = [
                splines[run].at(places).reshape(u.shape) if run in splines else u
                for splines in self._contrasts
            ]
            return in_view.clip(0, 1).reshape(u.shape), jacobian, images

        looks = map_items(look, range(len(along)))
        in_view, jacobians, images = zip(*looks, strict=True)
        pairs = []
        for index, (first, *others) in enumerate(self._contrasts):
            for runs in ((first, other) for other in others):
                overlap = in_view[runs[0]] * in_view[runs[1]]
                if not (shared := overlap * self._inside).any():
                    raise ValueError("the runs have no part of the head in common")
                moved = [images[run][index] for run in runs]
                corrected = [jacobians[run] * images[run][index] for run in runs]
                levels = [
                    float(np.average(c, weights=shared)) or 1.0 for c in corrected
                ]
                one, other = (c / k for c, k in zip(corrected, levels, strict=True))
                mean, difference = (one + other) / 2, other - one
                pairs.append(_Pair(runs, moved, levels, mean, difference, overlap))
        return pairs

    def _linearise(
        self, pairs: list[_Pair], limits: list[float], parameters: NDArray
    ) -> NormalEquations:
        system = NormalEquations(self._spacing, self._axes)
        along, shape = self._along(parameters), self._inside.shape
        places = np.r_[self._points, np.ones_like(self._points[:1])]
        for pair, limit in zip(pairs, limits, strict=True):
            local = np.zeros((1 + len(self._axes), *shape), np.float32)
            dense = np.zeros((self._starts[-1] + 1, *shape), np.float32)
            dense[-1], steps = pair.difference, self._side * self._spacing
            gradient = np.array([slope(pair.mean, a, steps[a]) for a in range(3)])
            for side, (run, sign) in enumerate(zip(pair.runs, (-1, 1), strict=True)):
                image = pair.moved[side] * (sign / pair.levels[side])
                for index, axis in enumerate(self._axes, start=1):
                    local[index] += (share := along[run, axis] * image)
                    local[0] += slope(share, axis, self._spacing[axis])
                changes = (sign * self._bases[run] @ generators(None)).astype("f4")
                for row, change in enumerate(changes, self._starts[run]):
                    motion = (change.reshape(3, 4) @ places).reshape(3, *shape)
                    dense[row] = np.einsum("a...,a...->...", motion, gradient)
            weights = pair.overlap * limit / np.maximum(abs(pair.difference), limit)
            system.add(local, dense, weights)
        return system


def _cost(pairs: list[_Pair], limits: list[float]) -> float:
    """Return Huber's, for a limit for each of the `pairs`."""
    total = 0.0
    for pair, limit in zip(pairs, limits, strict=True):
        size = abs(pair.difference)
        least = np.minimum(size, limit)
        total += float(np.vdot(pair.overlap, least * (2 * size - least)))
    return total
