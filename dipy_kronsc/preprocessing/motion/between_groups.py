"""Aligning two images of different contrast, such as the means of two shells."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.preprocessing.motion.cost import LinearizedCost, posterior_means
from dipy_kronsc.preprocessing.motion.group import Group, MotionLevel
from dipy_kronsc.preprocessing.motion.head import Head, MotionModel
from dipy_kronsc.preprocessing.motion.misfit import compare_multimodal, patch_points
from dipy_kronsc.preprocessing.motion.transforms import rigid_parameters, to_matrices
from dipy_kronsc.preprocessing.motion.volumes import Blurred

# The last is sharp: any blur mixes three tissues at the rim, where fluid makes the b0's
# brain look larger.
LEVELS = (
    MotionLevel(3.0, 27_000, 0.05),
    MotionLevel(1.5, 27_000, 0.03),
    MotionLevel(0.7, 27_000, 0.02),
    MotionLevel(0.0, 108_000, 0.003),
)
_BIAS_PER_BLUR = 0.3  # by about this share of the blur, that moves an estimate
_BIAS = 0.03  # voxels; what is left of it without blur, in real scans
_SCALE_BIAS = 0.1  # voxels; the same for the stretch along the phase encoding
_CLEAR_INFORMATION = 1.0  # what the images of real scans share
# The noise floor eats into a faint image's rim. With noise added, the bias grew as this
# power of the shortfall in information.
_FAINT_POWER = 3
_MOST_ROUNDS = 30  # the steps fall short, as the noise adds to the Hessian
_NEAREST_PAIRS = 3  # of volumes, so that one jerk does not decide

# The moving and the fixed image, each as a function of the blur in voxels.
ImagePair = tuple[Callable[[float], Blurred], Callable[[float], Blurred]]


def register_shells(
    lower: Group, higher: Group, means: ImagePair, head: Head, phase_axis: int | None
) -> NDArray:
    """Return the parameters, (1, 9), with which `lower` saw the mean of `higher`.

    `higher` has the higher b-value, and `means` are the two groups' mean images. The
    less those share, the nearer the result stays to a head that lay still in between.
    """
    model = MotionModel(head, phase_axis)
    expected = model.in_voxels(_without_a_move(lower, higher))
    best, information = _register(means, model, expected, LEVELS)
    clarity = np.clip(information / _CLEAR_INFORMATION, 0.01, 1)
    errors = np.diag((_biases(model) * (clarity**-_FAINT_POWER - 1)) ** 2)
    return model.parameters(_shrunk(best, errors, expected))


def register_rigidly(
    images: ImagePair, head: Head, levels: Sequence[MotionLevel]
) -> tuple[NDArray, float]:
    """Return how the first image saw the second, (4, 4), and the shared information."""
    model = MotionModel(head, None)
    at_rest = np.zeros((1, len(model.basis)))
    best, information = _register(images, model, at_rest, levels)
    return model.matrix(best), information


def _register(
    images: ImagePair,
    model: MotionModel,
    expected: NDArray,
    levels: Sequence[MotionLevel],
) -> tuple[NDArray, float]:
    """Return the transform, (1, p), from coarse to fine, and the shared information."""
    best = expected
    for level in levels:
        search = _Search(images, model, level)
        best = search.improved(best, expected)
        if level.blur:  # in which noise hides less of the information
            last_blurred = search
    return best, last_blurred.compare(best)[1]


class _Search:
    """Two images at one level; transforms are (1, p) in the `model`."""

    def __init__(
        self, images: ImagePair, model: MotionModel, level: MotionLevel
    ) -> None:
        self._model = model
        self._level = level
        self._patches = patch_points(model.head, level.n_points, level.blur)
        self._points = self._patches.reshape(3, -1)
        self._moving, fixed = map_items(lambda image: image(level.blur), images)
        self._fixed = fixed.read(np.eye(4), self._points)

    def compare(self, transform: NDArray) -> tuple[LinearizedCost, float]:
        """Return the cost about `transform`, and the information shared there."""
        matrix = self._model.matrix(transform)
        moving = self._moving.read(matrix, self._points, with_slopes=False)
        return compare_multimodal(self._fixed, moving, self._patches)

    def improved(self, transform: NDArray, expected: NDArray) -> NDArray:
        """Return the best transform near a given one, shrunk towards `expected`."""
        level = self._level
        # A coarse level finds a far move, but in a plain head it can also lead astray.
        transform = max(transform, expected, key=lambda start: self.compare(start)[1])
        best = transform
        most_information = -np.inf
        for _ in range(_MOST_ROUNDS):
            cost, information = self.compare(transform)
            step, errors = cost.solve(self._model.basis)
            if information > most_information or not level.blur:
                best = transform
                most_information = information
            length = np.linalg.norm(step)
            if length < level.tolerance:
                break
            transform = transform + step / max(length, 1)  # slopes hold for a voxel
        errors += np.diag((_biases(self._model) + _BIAS_PER_BLUR * level.blur) ** 2)
        return _shrunk(best, errors, expected)


def _biases(model: MotionModel) -> NDArray:
    return np.where(model.is_scale, _SCALE_BIAS, _BIAS)


def _shrunk(transform: NDArray, errors: NDArray, expected: NDArray) -> NDArray:
    """Shrink `transform`, whose covariance is `errors`, towards `expected`."""
    (change,) = posterior_means([transform - expected], [errors], [np.empty((1, 0))])
    return expected + change


def _without_a_move(lower: Group, higher: Group) -> NDArray:
    """Return the parameters, (1, 9), of a head that lay still where the groups meet."""
    gaps = abs(lower.volumes[:, None] - higher.volumes)
    rows, columns = np.nonzero(gaps <= np.sort(gaps, axis=None)[:_NEAREST_PAIRS].max())
    before = to_matrices(lower.parameters[rows])
    after = to_matrices(higher.parameters[columns])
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
