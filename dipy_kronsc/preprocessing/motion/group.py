"""Aligning the volumes of one contrast with each other, from coarse to fine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.angular.harmonics import angular_bands
from dipy_kronsc.preprocessing.motion.cost import LinearizedCost, posterior_means
from dipy_kronsc.preprocessing.motion.eddy_currents import eddy_axis
from dipy_kronsc.preprocessing.motion.head import Head, MotionModel
from dipy_kronsc.preprocessing.motion.misfit import compare_monomodal
from dipy_kronsc.preprocessing.motion.transforms import (
    EDDY,
    N_PARAMETERS,
    rotate_back,
    to_matrices,
)
from dipy_kronsc.preprocessing.motion.volumes import Blurred


class MotionLevel(NamedTuple):
    """One level of a registration from coarse to fine.

    Attributes
    ----------
    blur : float
        In voxels.
    n_points : int
        At how many the images are compared.
    tolerance : float
        Its rounds end when no volume moves by so many voxels.
    """

    blur: float
    n_points: int
    tolerance: float


# Each level brings the volumes within reach of the next. Blur hides the detail that
# tells motion from anisotropy: a last level of 0.8 leaves half as much again.
COARSE = MotionLevel(3.0, 4096, 0.1), MotionLevel(1.5, 8192, 0.04)
FINE = MotionLevel(0.5, 16384, 0.01)
_MOST_ROUNDS = 15  # at each level; real scans take 2 to 6
_LONGEST_STEP = 2  # times Gauss-Newton's, which noise makes too short
_LEAST_SIMILARITY = 0.1  # of blurred volumes; below it they show only noise
_SIMILARITY_POINTS = 8192  # so many show it to about 0.005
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
        What the parameters are taken to be where the images do not show them.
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
        zeros = np.zeros((len(volumes), N_PARAMETERS))
        return cls(volumes, directions, zeros, zeros)

    @property
    def transforms(self) -> NDArray:
        """The matrices of the `parameters`, (n, 4, 4)."""
        return to_matrices(self.parameters, self.phase_axis)

    def eddy_slopes(self) -> NDArray:
        """Return the eddy parameters per unit of direction, (3, 3), by a line fit."""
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
        self._head = head
        self._tolerance = level.tolerance
        self._images = map_items(lambda v: blurred(v, level.blur), group.volumes)
        self._points = head.points(level.n_points)
        self._compared: dict[bytes, tuple[list[LinearizedCost], NDArray]] = {}

    def align(self, group: Group) -> Group:
        """Return `group` after Gauss-Newton steps on all its transforms at once."""
        model = MotionModel(self._head, group.phase_axis)
        length = 1.0
        last_step = None
        for _ in range(_MOST_ROUNDS):
            bands = group.bands()
            costs, misfits = self._compare(group, bands)
            before = model.in_voxels(group.parameters)
            step = _improved(group, bands, costs, model) - before
            if last_step is not None:
                # The share of the last step that it achieved shows the right length.
                achieved = 1 - np.vdot(step, last_step) / np.vdot(last_step, last_step)
                length = max(length / max(achieved, length / _LONGEST_STEP), 1)
            parameters = model.parameters(before + length * step)
            group = replace(group, parameters=parameters, misfits=misfits)
            if np.linalg.norm(step, axis=1).max() < self._tolerance:
                break
            last_step = step
        return group

    def is_noise(self, group: Group) -> bool:
        """Return whether the volumes have next to nothing in common."""
        return self.similarity(group) < _LEAST_SIMILARITY

    def similarity(self, group: Group) -> float:
        """Return the mean correlation between the slopes of two different volumes."""
        stride = math.ceil(self._points.shape[1] / _SIMILARITY_POINTS)
        readings = self._read(group, self._points[:, ::stride])
        n = len(readings)
        slopes = (readings[:, :1] * readings[:, 2:]).reshape(n, -1)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-30)
        # The square of the sum holds all pairs, and n products of a volume with itself.
        return float((np.sum(slopes.sum(axis=0) ** 2) - n) / (n * (n - 1)))

    def phase_axis(self, group: Group) -> int:
        """Return the likeliest phase-encoding axis of a rigidly aligned `group`."""
        bands = group.bands()
        costs, _ = self._compare(group, bands)
        # One step in every entry of the affine matrix that the head can show.
        is_thick = self._head.is_thick
        basis = np.eye(12)[np.outer(is_thick, np.r_[is_thick, True]).ravel()]
        basis /= self._head.distance(basis.reshape(-1, 3, 4))[:, None]
        steps = sum(
            band @ cost.solve(basis)[0] for band, cost in zip(bands, costs, strict=True)
        )
        rigid = MotionModel(self._head, None)
        affines = rigid.in_voxels(group.parameters) @ rigid.basis + steps @ basis
        return eddy_axis(affines, self._head)

    def _compare(
        self, group: Group, bands: list[NDArray]
    ) -> tuple[list[LinearizedCost], NDArray]:
        # The search for the phase axis leaves the first comparison of the next round.
        key = group.transforms.tobytes()
        if key not in self._compared:
            readings = self._read(group, self._points)
            self._compared = {key: compare_monomodal(readings, self._points, bands)}
        return self._compared[key]

    def _read(self, group: Group, points: NDArray) -> NDArray:
        """Return what `Blurred.read` gives for each volume, (n, 5, P)."""
        transforms = group.transforms
        readings = np.empty((len(transforms), 5, points.shape[1]), np.float32)

        def read(index: int) -> None:
            readings[index] = self._images[index].read(transforms[index], points)

        map_items(read, range(len(readings)))
        return readings


def _improved(
    group: Group, bands: list[NDArray], costs: list[LinearizedCost], model: MotionModel
) -> NDArray:
    """Return the transforms in the `model`, (n, p), after a step and its shrinkage.

    Each angular band of the transforms has its own step, and its own error.
    """
    expected = model.in_voxels(group.expected)
    deviations = model.in_voxels(group.parameters) - expected
    estimates = []
    errors = []
    for band, cost in zip(bands, costs, strict=True):
        step, error = cost.solve(model.basis)
        estimates.append(band.T @ deviations + step)
        errors.append(error)
    for error in errors[:-1]:
        error[model.is_scale, model.is_scale] *= _SCALE_ERROR**2
    # Eddy currents are nearly linear in the gradient, and anisotropy is even in it.
    gradients = group.directions
    if gradients is None:
        gradients = np.empty((len(deviations), 0))
    means = posterior_means(estimates, errors, [band.T @ gradients for band in bands])
    return expected + np.hstack(bands) @ np.vstack(means)
