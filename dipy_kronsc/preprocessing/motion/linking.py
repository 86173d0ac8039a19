"""Aligning the mean of one group with that of another, from coarse to fine."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.preprocessing.motion.blurred import Blurred
from dipy_kronsc.preprocessing.motion.evidence import Evidence, shrink
from dipy_kronsc.preprocessing.motion.group import Group, MotionLevel
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.motion_model import MotionModel
from dipy_kronsc.preprocessing.motion.multimodal import compare_multimodal, patch_points
from dipy_kronsc.preprocessing.motion.transforms import rigid_parameters, to_matrices

# The last is sharp: any blur mixes three tissues at the rim, where fluid makes the b0's
# brain look larger. That moves an estimate by about 0.3 of the blur.
LEVELS = (
    MotionLevel(3.0, 27_000, 0.05),
    MotionLevel(1.5, 27_000, 0.03),
    MotionLevel(0.7, 54_000, 0.02),
    MotionLevel(0.0, 108_000, 0.003),
)
_BIAS_PER_BLUR = 0.3
# What is left of that bias in real scans, in voxels; most is in the scale.
_BIAS, _SCALE_BIAS = 0.03, 0.1
_MOST_ROUNDS = 30  # the steps fall short, as the noise adds to the curvature
# The noise floor eats into a faint image's rim, which adds to the bias. Real scans
# share this much information. With noise added, the bias grew as that power of the
# shortfall.
_CLEAR, _FAINT_POWER = 1.0, 3
_NEAREST_PAIRS = 3  # of volumes, so that one jerk does not decide

Means = tuple[Callable[[float], Blurred], Callable[[float], Blurred]]


def link(
    lower: Group, higher: Group, means: Means, head: Head, phase_axis: int | None
) -> NDArray:
    """Return the parameters, (1, 9), with which `lower` saw the mean of `higher`.

    `higher` has the higher b-value, and `means` makes each group's mean at a blur.
    """
    model = MotionModel(head, phase_axis)
    expected = model.in_voxels(_without_a_move(lower, higher))
    best, information = _register(means, head, model, expected, LEVELS)
    shared = np.clip(information / _CLEAR, 0.01, 1)
    errors = np.diag((_biases(model) * (shared**-_FAINT_POWER - 1)) ** 2)
    return model.parameters(_shrunk(best, errors, expected))


def rigid_move(
    means: Means, head: Head, levels: Sequence[MotionLevel]
) -> tuple[NDArray, float]:
    """Return how the first image saw the second, (4, 4), and what they share."""
    model = MotionModel(head, None)
    at_rest = np.zeros((1, len(model.basis)))
    best, shared = _register(means, head, model, at_rest, levels)
    return model.matrix(best), shared


def _register(
    means: Means,
    head: Head,
    model: MotionModel,
    expected: NDArray,
    levels: Sequence[MotionLevel],
) -> tuple[NDArray, float]:
    searches, best = [_Search(means, head, model, level) for level in levels], expected
    for search in searches:
        best = search.improved(best, expected)
    blurred = searches[-1 if levels[-1].blur else -2]  # in which noise hides less
    return best, blurred.compare(best)[1]


class _Search:
    """The two means at one level; transforms are (1, p) in the `model`."""

    def __init__(
        self, means: Means, head: Head, model: MotionModel, level: MotionLevel
    ):
        self._model, self._level = model, level
        self._points, self._size = patch_points(head, level.n_points, level.blur)
        self._moving, guide = map_items(lambda mean: mean(level.blur), means)
        self._fixed = guide.read(np.eye(4), self._points)

    def compare(self, transform: NDArray) -> tuple[Evidence, float]:
        matrix = self._model.matrix(transform)
        moving = self._moving.read(matrix, self._points, with_slopes=False)
        return compare_multimodal(self._fixed, moving, self._points, self._size)

    def improved(self, transform: NDArray, expected: NDArray) -> NDArray:
        """Return the best one near `transform`, shrunk by its error to `expected`."""
        model, level = self._model, self._level
        # A coarse level finds a far move, but in a plain head it can also lead astray.
        transform = max(transform, expected, key=lambda start: self.compare(start)[1])
        best, most = transform, -np.inf
        for _ in range(_MOST_ROUNDS):
            evidence, shared = self.compare(transform)
            step, errors = evidence.solve(model.basis)
            if shared > most or not level.blur:
                best, most = transform, shared
            length = np.linalg.norm(step)
            if length < level.settled:
                break
            transform = transform + step / max(length, 1)  # slopes hold for a voxel
        errors += np.diag((_biases(model) + _BIAS_PER_BLUR * level.blur) ** 2)
        return _shrunk(best, errors, expected)


def _biases(model: MotionModel) -> NDArray:
    return np.where(model.is_scale, _SCALE_BIAS, _BIAS)


def _shrunk(transform: NDArray, errors: NDArray, expected: NDArray) -> NDArray:
    return expected + shrink([transform - expected], [errors], [np.empty((1, 0))])[0]


def _without_a_move(lower: Group, higher: Group) -> NDArray:
    """Return those parameters if the head lay still where the groups meet in time."""
    gaps = abs(lower.volumes[:, None] - higher.volumes)
    pairs = np.nonzero(gaps <= np.sort(gaps, axis=None)[:_NEAREST_PAIRS].max())
    before, after = (
        to_matrices(group.parameters[rows])
        for group, rows in zip((lower, higher), pairs, strict=True)
    )
    rigid = np.median(rigid_parameters(np.linalg.inv(before) @ after), axis=0)
    return np.r_[rigid, _eddy_at_b0(higher) - _eddy_at_b0(lower)][None]


def _eddy_at_b0(group: Group) -> NDArray:
    """Return the eddy parameters, (3,), of no gradient, about the group's mean.

    Eddy currents are nearly linear in the gradient. So directions on half of the sphere
    share a distortion, which a comparison among themselves does not show.
    """
    if group.directions is None:
        return np.zeros(3)
    return -group.directions.mean(axis=0) @ group.eddy_slopes()
