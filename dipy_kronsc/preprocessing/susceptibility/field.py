"""The field, and the head's moves between runs, under which the runs agree best.

A run shows the point x at ``M x + f(x) e``, where M is the head's move, f the field and
e the run's shift per Hz. It is dimmer there by the Jacobian, so its corrected image
is::

    C(x) = (1 + e . grad f(x)) I(M x + f(x) e)

As in topup (Andersson et al., 2003), Gauss-Newton steps from coarse to fine minimise::

    sum over x and pairs of images of huber(C2 / mean C2 - C1 / mean C1) + roughness(f)
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import Spline, linear, smoothed
from dipy_kronsc.preprocessing.motion.transforms import (
    N_PARAMETERS,
    TRANSLATION,
    apply,
    generators,
    homogeneous,
    rotate_back,
    to_matrices,
)
from dipy_kronsc.preprocessing.motion.warp import in_view
from dipy_kronsc.preprocessing.susceptibility.normal_equations import (
    NormalEquations,
    slope,
)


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
_FEWEST_SAMPLES = 6  # along an axis, so that a slab keeps its slopes
_LEAST_GAIN = 0.005  # the share of the cost that a step must gain for another to follow
_STEP_LENGTHS = 1, 0.5, 0.25  # the first that lowers the cost is taken
_LEAST_SHARE = 0.2  # of the encoding; along an axis with less, its Jacobian is left out

_FINEST_DETAIL = 0.6  # voxels of blur, which take the noise away
_COARSEST_DETAIL = 1.5  # voxels of blur; what is smoother, a false field can match
_DETAIL_POINTS = 32768
_OUTLINE = 2  # voxels at the mask's edge, which any two heads share
_LEAST_CORE = 0.1  # of the points; a thinner mask is all outline, so that is kept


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


class FieldEstimate(NamedTuple):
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


def estimate_field(
    views: Sequence[View],
    head: Head,
    given: ArrayLike | None = None,
    levels: Sequence[FieldLevel] = LEVELS,
    advance: Callable[[float], object] = lambda share: None,
) -> FieldEstimate:
    """Estimate the field together with the moves between the runs.

    Parameters
    ----------
    views : sequence of View
    head : Head
        That of the first run.
    given : float or ndarray of shape (X, Y, Z), optional
        A field in Hz that is held fixed, so that only the moves are estimated.
    levels : sequence of FieldLevel, optional
    advance : callable, optional
        It is told each share of the work that is done.

    Raises
    ------
    ValueError
        If two runs do not overlap.
    """
    field = np.full(head.mask.shape, 0 if given is None else given, np.float32)
    parameters = np.zeros((len(views), N_PARAMETERS))
    for level in levels:
        problem = _FieldProblem(views, head, level, is_field_free=given is None)
        field, parameters, pairs = problem.improved(field, parameters, level.n_steps)
        advance(1 / len(levels))
    to_world = views[0].affine @ head.to_voxels
    moves = to_world @ to_matrices(parameters) @ np.linalg.inv(to_world)
    b0_pairs = pairs[: len(views) - 1]
    gains = [1, *(pair.means[0] / pair.means[1] for pair in b0_pairs)]
    return FieldEstimate(field, moves, np.array(gains))


class Lattice:
    """Samples about `stride` voxels apart, in a box around the `head`.

    Attributes
    ----------
    box : tuple of three slices
        Takes the samples from the grid.
    inside : ndarray of bool
        The samples near the mask, in the lattice's shape.
    spacing : ndarray, shape (3,)
        In units of ``head.side``.
    points : ndarray, shape (3, P)
        In the coordinates of a transform.
    """

    def __init__(self, head: Head, stride: float) -> None:
        voxels = np.argwhere(head.mask)
        low = np.maximum(voxels.min(axis=0) - _RIM, 0)
        high = np.minimum(voxels.max(axis=0) + _RIM + 1, head.shape)
        strides = np.round(stride * head.side / head.voxel_size).astype(int)
        self._strides = strides.clip(1, np.maximum((high - low) // _FEWEST_SAMPLES, 1))
        self._corner = low + (high - low - 1) % self._strides // 2  # centres them
        self.box = tuple(map(slice, self._corner, high, self._strides))
        self.inside = ndimage.maximum_filter(head.mask, self._strides)[self.box]
        self.spacing = self._strides * head.voxel_size / head.side
        places = np.mgrid[self.box].reshape(3, -1).astype(np.float32)
        self.points = apply(np.linalg.inv(head.to_voxels), places)

    def on_grid(self, samples: NDArray, shape: tuple[int, ...]) -> NDArray:
        """Interpolate `samples` linearly on the whole grid, which has that `shape`."""
        offset = -self._corner / self._strides
        return ndimage.affine_transform(
            samples, 1 / self._strides, offset, shape, order=1, mode="nearest"
        )


class _Pair(NamedTuple):
    """Two runs' images of one contrast, on the lattice.

    Attributes
    ----------
    runs : tuple of two ints
    moved : list of two ndarrays
        Each image without its Jacobian.
    means : list of two floats
        The mean of each corrected image, where both show the head.
    average, difference : ndarray
        Of the corrected images over those means; the second less the first.
    overlap : ndarray
        From 0 to 1, how far both runs have a sample in view.
    """

    runs: tuple[int, int]
    moved: list[NDArray]
    means: list[float]
    average: NDArray
    difference: NDArray
    overlap: NDArray


class _FieldProblem:
    """The cost at one level.

    Its unknowns are each run's rigid parameters, (n_runs, 9), and the field as u, on
    the lattice. For opposite runs, u is the shift of each in voxels.
    """

    def __init__(
        self, views: Sequence[View], head: Head, level: FieldLevel, is_field_free: bool
    ) -> None:
        self._is_field_free = is_field_free
        self._side = head.side
        self._lattice = Lattice(head, level.stride)
        self._contrasts = _shared_contrasts(views, level.blur * head.side)

        to_world = views[0].affine @ head.to_voxels
        self._to_runs = [np.linalg.inv(view.affine) @ to_world for view in views]
        self._shapes = [np.array(view.images[0].shape, np.float32) for view in views]

        # Each run's shift per Hz, in mm along the head's axes.
        encodings = np.array([view.encoding for view in views])
        shifts = encodings @ np.linalg.inv(to_world[:3, :3]).T
        sizes = abs(shifts).max(axis=0)
        self._axes = np.flatnonzero(sizes > _LEAST_SHARE * sizes.max()).tolist()
        self._bases = _rigid_bases(head, len(views))
        self._u_per_hz = np.float32(1)
        if is_field_free:
            distances = np.linalg.norm(shifts - shifts[0], axis=1)
            run = distances.argmax()
            self._u_per_hz = np.float32(distances[run] / 2 / head.side)
            # A move along the encodings cannot be told from a constant field.
            along = (shifts[run] - shifts[0]) / distances[run]
            translations = self._bases[run][:, TRANSLATION]
            translations -= np.outer(translations @ along, along)
        self._shifts_per_u = shifts / head.side / self._u_per_hz
        self._starts = np.cumsum([0, *map(len, self._bases)])

    def improved(
        self, field: NDArray, parameters: NDArray, n_steps: int
    ) -> tuple[NDArray, NDArray, list[_Pair]]:
        """Return the `field` in Hz, the `parameters` and the pairs after some steps."""
        u = field[self._lattice.box] * self._u_per_hz
        pairs = self._compare(u, parameters)
        for _ in range(n_steps):
            limits = list(map(self._huber_limit, pairs))
            system = self._linearise(pairs, limits, parameters)
            cost = _huber(pairs, limits) + system.roughness(u) + 1e-9
            field_step, steps = system.solve(u, self._is_field_free)
            by_run = zip(np.split(steps, self._starts[1:-1]), self._bases, strict=True)
            rigid_step = np.array([step @ basis for step, basis in by_run])
            for length in _STEP_LENGTHS:
                new_u = u + length * field_step
                new_parameters = parameters + length * rigid_step
                new_pairs = self._compare(new_u, new_parameters)
                gain = 1 - (_huber(new_pairs, limits) + system.roughness(new_u)) / cost
                if gain > 0:
                    u = new_u
                    parameters = new_parameters
                    pairs = new_pairs
                    break
            if gain < _LEAST_GAIN:
                break
        if self._is_field_free:
            field = self._lattice.on_grid(u / self._u_per_hz, field.shape)
        return field, parameters, pairs

    def _huber_limit(self, pair: _Pair) -> float:
        """Return the difference at which the cost turns from square to linear."""
        differences = pair.difference[self._lattice.inside & (pair.overlap > 0)]
        return _HUBER * np.median(abs(differences)) + 1e-6

    def _rotated_shifts(self, parameters: NDArray) -> NDArray[np.float32]:
        """Return each run's shift per u as the head met it, (n_runs, 3)."""
        return rotate_back(self._shifts_per_u, to_matrices(parameters)).astype("f4")

    def _compare(self, u: NDArray, parameters: NDArray) -> list[_Pair]:
        """Correct the runs, and pair each image with the first of its contrast."""
        lattice = self._lattice
        matrices = to_matrices(parameters)
        shifts = self._rotated_shifts(parameters)
        slopes = {axis: slope(u, axis, lattice.spacing[axis]) for axis in self._axes}

        def read(run: int) -> tuple[NDArray, NDArray, dict[int, NDArray]]:
            to_run = self._to_runs[run]
            places = apply(to_run @ matrices[run], lattice.points)
            shift = np.float32(self._side * to_run[:3, :3] @ self._shifts_per_u[run])
            places += np.outer(shift, u)
            depth = np.minimum(places + 1, self._shapes[run][:, None] - places)
            jacobian = np.ones_like(u)
            for axis in self._axes:
                jacobian += shifts[run, axis] * slopes[axis]
            images = {
                contrast: splines[run].at(places).reshape(u.shape)
                for contrast, splines in enumerate(self._contrasts)
                if run in splines
            }
            return depth.min(axis=0).clip(0, 1).reshape(u.shape), jacobian, images

        seen, jacobians, images = zip(*map_items(read, range(len(shifts))), strict=True)
        pairs = []
        for contrast, (first, *others) in enumerate(self._contrasts):
            for other in others:
                runs = first, other
                overlap = seen[first] * seen[other]
                weights = overlap * lattice.inside
                if not weights.any():
                    raise ValueError("the runs have no part of the head in common")
                moved = [images[run][contrast] for run in runs]
                one = jacobians[first] * moved[0]
                two = jacobians[other] * moved[1]
                means = [float(np.average(c, weights=weights)) or 1 for c in (one, two)]
                one /= means[0]
                two /= means[1]
                average = (one + two) / 2
                pairs.append(_Pair(runs, moved, means, average, two - one, overlap))
        return pairs

    def _linearise(
        self, pairs: list[_Pair], limits: list[float], parameters: NDArray
    ) -> NormalEquations:
        """Return the equations of a step, by iteratively reweighted least squares.

        With the moved image I and its shift e per u, a change of u changes the
        corrected image by ``div(e I) du + I e . grad du``.
        """
        spacing = self._lattice.spacing
        shape = self._lattice.inside.shape
        n_parameters = self._starts[-1]
        system = NormalEquations(shape, spacing, self._axes, n_parameters)
        shifts = self._rotated_shifts(parameters)
        places = homogeneous(self._lattice.points)
        for pair, limit in zip(pairs, limits, strict=True):
            by_field = np.zeros((1 + len(self._axes), *shape), np.float32)
            by_parameters = np.zeros((n_parameters, *shape), np.float32)
            gradient = np.array(
                [slope(pair.average, a, self._side * spacing[a]) for a in range(3)]
            )
            for run, moved, mean, sign in zip(
                pair.runs, pair.moved, pair.means, (-1, 1), strict=True
            ):
                image = moved * (sign / mean)
                for index, axis in enumerate(self._axes, start=1):
                    flux = shifts[run, axis] * image
                    by_field[0] += slope(flux, axis, spacing[axis])
                    by_field[index] += flux
                changes = (sign * self._bases[run] @ generators(None)).astype("f4")
                for row, change in enumerate(changes, self._starts[run]):
                    motion = (change.reshape(3, 4) @ places).reshape(3, *shape)
                    by_parameters[row] = np.einsum("a...,a...->...", motion, gradient)
            weights = pair.overlap * limit / np.maximum(abs(pair.difference), limit)
            system.add(pair.difference, by_field, by_parameters, weights)
        return system


def _shared_contrasts(views: Sequence[View], blur: float) -> list[dict[int, Spline]]:
    """Return each contrast that two runs have, by run, blurred by `blur` mm."""

    def splines(key: int) -> dict[int, Spline]:
        return {
            run: Spline(view.images[key], tuple(blur / voxel_size_of(view.affine)))
            for run, view in enumerate(views)
            if key in view.images
        }

    keys = [key for view in views for key in view.images]
    return map_items(splines, sorted({key for key in keys if keys.count(key) > 1}))


def _rigid_bases(head: Head, n_runs: int) -> list[NDArray]:
    """Return the ways in which each run may move, (p, 9); the first has none."""
    is_free = head.free_parameters(with_eddy=False) & (not head.is_too_small)
    basis = np.eye(N_PARAMETERS)[is_free]
    return [basis[:0], *(basis.copy() for _ in range(1, n_runs))]


def _huber(pairs: list[_Pair], limits: list[float]) -> float:
    """Sum ``d^2`` over the differences d, or ``2 limit |d| - limit^2`` beyond it."""
    total = 0.0
    for pair, limit in zip(pairs, limits, strict=True):
        size = abs(pair.difference)
        clipped = np.minimum(size, limit)
        total += float(np.vdot(pair.overlap, clipped * (2 * size - clipped)))
    return total


class Details:
    """The fine detail of the b0s of some `views`, by which an estimate is judged.

    A field along any axis can move enough signal to hide a difference of brightness or
    of contrast. But only the true one brings the folds of the cortex together.
    """

    def __init__(self, views: Sequence[View], head: Head) -> None:
        voxels = head.seen_at(np.eye(4), head.points(_DETAIL_POINTS))
        core = ndimage.binary_erosion(head.mask, iterations=_OUTLINE, border_value=1)
        inside = ndimage.map_coordinates(core, voxels, order=0, mode="nearest")
        self._voxels = voxels[:, inside] if inside.mean() > _LEAST_CORE else voxels
        self._splines = []
        for view in views:
            # The root keeps piled-up signal and fluid from deciding alone.
            image = np.sqrt(abs(view.images[0]))
            widths = head.side / voxel_size_of(view.affine)
            detail = image - smoothed(image, tuple(_COARSEST_DETAIL * widths))
            self._splines.append(Spline(detail, tuple(_FINEST_DETAIL * widths)))

    def correlation(self, views: Sequence[View], estimate: FieldEstimate) -> float:
        """Correct the `views`, and return their mean correlation with the first."""
        hertz = linear(estimate.field, self._voxels)
        points = apply(views[0].affine, self._voxels)
        details = []
        for view, move, spline in zip(
            views, estimate.moves, self._splines, strict=True
        ):
            seen = apply(move, points) + np.outer(view.encoding, hertz)
            places = apply(np.linalg.inv(view.affine), seen)
            is_seen = in_view(places, view.images[0].shape)
            details.append(np.where(is_seen, spline.at(places), np.nan))
        return float(np.mean([_correlation(details[0], d) for d in details[1:]]))


def _correlation(one: NDArray, two: NDArray) -> float:
    """Correlate what is finite in both; squashed, so that no bright edge decides."""
    is_shared = np.isfinite(one + two)
    one, two = (
        np.tanh(x / (np.median(abs(x)) + 1e-30))
        for x in (one[is_shared], two[is_shared])
    )
    return one @ two / (np.sqrt((one @ one) * (two @ two)) + 1e-30)
