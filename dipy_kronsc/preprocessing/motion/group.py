"""Aligning the volumes of one contrast with each other, from coarse to fine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.angular.bands import angular_bands
from dipy_kronsc.preprocessing.motion.blurred import Blurred
from dipy_kronsc.preprocessing.motion.evidence import Evidence, shrink
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.monomodal import compare_monomodal, similarity
from dipy_kronsc.preprocessing.motion.motion_model import MotionModel
from dipy_kronsc.preprocessing.motion.phase_axis import eddy_axis
from dipy_kronsc.preprocessing.motion.transforms import (
    EDDY,
    N_PARAMETERS,
    rotate_back,
    to_matrices,
)


class MotionLevel(NamedTuple):
    """A blur in voxels, the points to compare, and when its rounds may end."""

    blur: float
    n_points: int
    settled: float  # voxels by which no volume moves any more


# Each level brings the volumes within reach of the next. Blur hides the detail that
# tells motion from anisotropy: a last level of 0.8 leaves half as much again.
COARSE = MotionLevel(3.0, 4096, 0.1), MotionLevel(1.5, 8192, 0.04)
FINE = MotionLevel(0.5, 32768, 0.01)
_MOST_ROUNDS = 15  # at each level; real scans take 2 to 6
_LONGEST_STEP = 2  # times Gauss-Newton's, which falls short as noise adds curvature
_LEAST_SIMILARITY, _SIMILARITY_POINTS = 0.1, 8192  # so many show it to about 0.005
# Anisotropy at the head's edge looks like a stretch from both sides alike, so the
# blocks agree on it. In the smooth bands of still phantoms that is this many times the
# error.
_SCALE_ERROR = 5
_FLAT = 0.1  # directions that spread less along an axis show no slope along it


@dataclass(frozen=True)
class Group:
    """Volumes of one contrast, and their transforms about their own mean.

    Attributes
    ----------
    volumes : ndarray, shape (n,)
        Their places in the scan.
    directions : ndarray, shape (n, 3), or None for the b0s
    parameters : ndarray, shape (n, 9)
    expected : ndarray, shape (n, 9)
        What they are taken to be where the images do not show them.
    phase_axis : int or None
        None keeps the transforms rigid.
    misfits : ndarray, shape (n,), or None before any comparison
        What the others do not predict of each; about 1 or less when they are aligned.
    is_noise : bool
        Whether they show too little anatomy to be aligned.
    """

    volumes: NDArray
    directions: NDArray | None
    parameters: NDArray
    expected: NDArray
    phase_axis: int | None = None
    misfits: NDArray | None = None
    is_noise: bool = False

    @classmethod
    def at_rest(cls, volumes: NDArray, directions: NDArray | None) -> "Group":
        """Return the group before any alignment."""
        return cls(volumes, directions, *np.zeros((2, len(volumes), N_PARAMETERS)))

    @property
    def transforms(self) -> NDArray:
        """The matrices, (n, 4, 4)."""
        return to_matrices(self.parameters, self.phase_axis)

    def eddy_slopes(self) -> NDArray:
        """Return the eddy parameters per unit of direction, (3, 3); they are linear."""
        if self.directions is None or self.phase_axis is None:
            return np.zeros((3, 3))
        centred = self.directions - self.directions.mean(axis=0)
        return np.linalg.lstsq(centred, self.parameters[:, EDDY], _FLAT)[0]

    def expecting(self, eddy_slopes: NDArray) -> "Group":
        """Return this shell, with eddy currents of such slopes as its prior."""
        assert self.directions is not None
        expected = np.zeros_like(self.parameters)
        centred = self.directions - self.directions.mean(axis=0)
        expected[:, EDDY] = centred @ eddy_slopes
        return replace(self, expected=expected)

    def bands(self) -> list[NDArray]:
        """Return the angular bands, for the directions as the head met them."""
        if self.directions is None:
            return angular_bands(None, len(self.volumes))
        rotated = rotate_back(self.directions, to_matrices(self.parameters))
        return angular_bands(rotated, len(rotated))


class Stack:
    """The volumes of a group at one `level`; `blurred(volume, blur)` makes each."""

    def __init__(
        self,
        group: Group,
        blurred: Callable[[int, float], Blurred],
        head: Head,
        level: MotionLevel,
    ) -> None:
        self._head, self._level = head, level
        self._images = map_items(lambda v: blurred(v, level.blur), group.volumes)
        self._points = head.points(level.n_points)
        self._compared: dict[bytes, tuple[list[Evidence], NDArray]] = {}

    def align(self, group: Group) -> Group:
        """Return `group` after Gauss-Newton steps on all its transforms at once."""
        model, gain, last = MotionModel(self._head, group.phase_axis), 1.0, None
        for _ in range(_MOST_ROUNDS):
            bands, before = group.bands(), model.in_voxels(group.parameters)
            evidence, misfits = self._compare(group, bands)
            step = improved(group, bands, evidence, model) - before
            is_settled = np.linalg.norm(step, axis=1).max() < self._level.settled
            if last is not None:  # the share of it that was done shows the right length
                done = 1 - np.vdot(step, last) / np.vdot(last, last)
                gain = max(gain / max(done, gain / _LONGEST_STEP), 1)
            after, last = model.parameters(before + gain * step), step
            group = replace(group, parameters=after, misfits=misfits)
            if is_settled:
                break
        return group

    def is_noise(self, group: Group) -> bool:
        """Return whether the volumes have next to nothing in common."""
        return self.similarity(group) < _LEAST_SIMILARITY

    def similarity(self, group: Group) -> float:
        """Return the mean correlation between the slopes of two of them."""
        return similarity(self._read(group, _SIMILARITY_POINTS))

    def phase_axis(self, group: Group) -> int:
        """Return the likeliest phase-encoding axis of a rigidly aligned `group`."""
        bands, thick = group.bands(), self._head.is_thick
        evidence, _ = self._compare(group, bands)
        basis = np.eye(12)[np.outer(thick, np.r_[thick, True]).ravel()]
        basis /= self._head.distance(basis.reshape(-1, 3, 4))[:, None]
        steps = sum(b @ e.solve(basis)[0] for b, e in zip(bands, evidence, strict=True))
        rigid = MotionModel(self._head, None)
        affines = rigid.in_voxels(group.parameters) @ rigid.basis + steps @ basis
        return eddy_axis(affines, self._head)

    def _compare(self, group: Group, bands: list) -> tuple[list[Evidence], NDArray]:
        # The search for the phase axis leaves the first comparison of the next round.
        if (key := group.transforms.tobytes()) not in self._compared:
            found = compare_monomodal(self._read(group), self._points, bands)
            self._compared = {key: found}
        return self._compared[key]

    def _read(self, group: Group, most: int = FINE.n_points) -> NDArray:
        points, transforms = self._points, group.transforms
        points = points[:, :: -(-points.shape[1] // most)]
        readings = np.empty((len(transforms), 5, points.shape[1]), np.float32)

        def read(index: int) -> None:
            readings[index] = self._images[index].read(transforms[index], points)

        map_items(read, range(len(readings)))
        return readings


def improved(
    group: Group, bands: list[NDArray], evidence: list[Evidence], model: MotionModel
) -> NDArray:
    """Return the transforms in the `model`, (n, p), after a step and its shrinkage."""
    expected = model.in_voxels(group.expected)
    transforms = model.in_voxels(group.parameters) - expected
    # Eddy currents are nearly linear in the gradient, and anisotropy is even in it.
    gradients = transforms[:, :0] if group.directions is None else group.directions
    steps, errors = zip(*(part.solve(model.basis) for part in evidence), strict=True)
    for error in errors[:-1]:
        error[model.is_scale, model.is_scale] *= _SCALE_ERROR**2
    estimates = [b.T @ transforms + step for b, step in zip(bands, steps, strict=True)]
    means = shrink(estimates, list(errors), [band.T @ gradients for band in bands])
    return expected + np.hstack(bands) @ np.vstack(means)
