"""The affine map from a brain's FA to the template, which SyN starts from.

Only the brain's voxels count, so that a slab is not stretched to fill the template.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from dipy_kronsc.atlas.template import Volume, template
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.preprocessing.motion.spline import Spline, smoothed
from dipy_kronsc.preprocessing.motion.transforms import (
    N_RIGID,
    apply,
    generators,
    homogeneous,
    upright_grid,
)

_GREY_FA = 0.35  # the FA of grey matter over that of white matter
_BLURS = 8.0, 5.0, 3.0  # mm
_SIDE = 2  # mm; of the template's voxels
_ROUNDS = 8
_BRAIN_LENGTH = 175.0  # mm; the template's, from front to back
# The starts: a slab may lie anywhere along the body, and heads nod more than they turn.
_HEIGHTS = -25, 0, 25  # mm
_NODS = -0.35, 0, 0.35  # radians
_N_SIMILAR = 7  # parameters of a rigid move and a scale; the others change the shape
_N_AFFINE = 12


def _changes() -> NDArray:
    """Return how each parameter changes the identity, (12, 4, 4)."""
    changes = np.zeros((_N_AFFINE, 4, 4))
    changes[:N_RIGID, :3] = generators(None)[:N_RIGID].reshape(-1, 3, 4)
    changes[6] = np.diag([1, 1, 1, 0])
    changes[7] = np.diag([1, -1, 0, 0])
    changes[8] = np.diag([1, 1, -2, 0]) / np.sqrt(3)
    changes[9:] = abs(changes[3:6])
    return changes


_CHANGES = _changes()


class _Placed(NamedTuple):
    """A map to the template, (4, 4), and how well the two images then correlate."""

    correlation: float
    matrix: NDArray


class _Blurred:
    """The brain's FA at points a `blur` apart, and the template, after that blur."""

    def __init__(self, fa: Volume, brain: NDArray[np.bool_], blur: float) -> None:
        widths = blur / voxel_size_of(fa.affine)
        voxels = np.argwhere(brain)
        is_kept = ~((voxels - voxels[0]) % np.rint(widths).clip(1)).any(axis=1)
        voxels = voxels[is_kept].T
        self.points = apply(fa.affine, voxels.astype(np.float32))
        self.values = smoothed(fa.values, tuple(widths))[tuple(voxels)].astype(float)
        self._template = template(_SIDE, 1.0, _GREY_FA)
        self._spline = Spline(self._template.values, (blur / _SIDE,) * 3)

    def improved(self, matrix: NDArray, n_parameters: int) -> _Placed:
        """Take Gauss-Newton steps of ``FA = gain * template``, from `matrix`."""
        changes = _CHANGES[:n_parameters]
        total = np.zeros(n_parameters)
        # A change of shape by 10% must explain 1% of the rest, which steadies a slab.
        is_shape = np.arange(n_parameters) >= _N_SIMILAR
        for _ in range(_ROUNDS):
            moved = apply(matrix, self.points)
            read = self._spline.read(self._template.voxels(moved), with_slopes=True)
            model = read[0].astype(float)
            gain = model @ self.values / (model @ model or 1)
            residuals = self.values - gain * model
            by_entry = (read[1:, None] * homogeneous(moved)).reshape(_N_AFFINE, -1)
            slopes = gain / _SIDE * changes[:, :3].reshape(-1, _N_AFFINE) @ by_entry
            prior = is_shape * (residuals @ residuals)
            design = np.vstack([slopes, model])
            normal = design @ design.T + np.diag([*prior, 0])
            right_side = design @ residuals - [*(prior * total), 0]
            step = np.linalg.lstsq(normal, right_side)[0][:-1]
            # What is no brain may run away.
            step /= max(1, abs(step[3:]).max())
            total += step
            matrix = expm(np.tensordot(step, changes, 1)) @ matrix
        return _Placed(correlation(model, self.values), matrix)


def correlation(first: NDArray, second: NDArray) -> float:
    """Return Pearson's correlation of two vectors; 0 if either is constant."""
    if not (np.ptp(first) and np.ptp(second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])


def affine_to_template(fa: Volume, brain: NDArray[np.bool_]) -> NDArray:
    """Return the map, (4, 4), from the world of `fa`, which is 0 off the `brain`."""
    coarse, middle, fine = (_Blurred(fa, brain, blur) for blur in _BLURS)
    centre = middle.points.mean(axis=1)
    offsets = middle.points - centre[:, None]
    longest_axis = np.linalg.eigh(offsets @ offsets.T)[1][:, -1]
    scale = _BRAIN_LENGTH / np.ptp(longest_axis @ offsets)
    centred = upright_grid(scale, -scale * centre)
    white = template(_SIDE, 1.0, _GREY_FA)
    target = np.average(white.points(), axis=1, weights=white.values.ravel())

    matches = []
    for height, nod in product(_HEIGHTS, _NODS):
        place = upright_grid(1, target + np.array([0, 0, height]))
        start = place @ expm(nod * _CHANGES[3]) @ centred
        rigid = coarse.improved(start, N_RIGID)
        matches.append(middle.improved(rigid.matrix, _N_SIMILAR))
    matrix = max(matches, key=lambda match: match.correlation).matrix
    for level in (middle, fine):
        matrix = level.improved(matrix, _N_AFFINE).matrix
    return matrix
