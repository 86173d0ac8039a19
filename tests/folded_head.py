"""A brain with folds of its own on either side, sampled exactly, and its T1."""

import nibabel as nib
import numpy as np
from helpers import table
from moving_head import pose
from nibabel.affines import apply_affine

from dipy_kronsc import Scan

GTAB = table((1000, 6))
SHAPE, SIDES = (24, 26, 18), np.array([3.5, 3.5, 4.0])
RADII = np.array([34, 37, 30])
SECONDS = 0.07


def grid(shape, sides, turn):
    """Return the affine of a grid around the head, and the places of its voxels."""
    affine = pose((0, 0, 0), turn) @ np.diag([*sides, 1])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine, apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def tissues(points, seed=0):
    """Return the shares of fluid, grey and white matter at `points` in mm, (..., 3)."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(3, 24))
    waves *= 2 * np.pi / 20 / np.linalg.norm(waves, axis=0)
    folds = np.sin(points @ waves + rng.uniform(0, 7, 24)).sum(axis=-1) / 12**0.5
    fluid, white = (folds - 0.7).clip(0, 1), (0.2 - folds).clip(0, 1)
    inside = (8 * (1 - np.linalg.norm(points / RADII, axis=-1)) + 0.5).clip(0, 1)
    return np.stack([fluid, 1 - fluid - white, white], -1) * inside[..., None]


def hertz(points):
    """Return the field of a sinus below the forehead, and of a shim."""
    distance = np.linalg.norm(points - [5, 22, -36], axis=-1)
    return 90 / (1 + (distance / 20) ** 3) + points @ [0.3, -0.5, 0.4] - 10


def run(axis=1, sign=1, hand=1, seconds=SECONDS):
    """Return a run, the true field on its grid, and its true brain."""
    affine, seen = grid(SHAPE, SIDES * [hand, 1, 1], (7, -5, 6))
    along = affine[:3, axis] * sign * seconds
    points = seen
    for _ in range(20):
        points = seen - hertz(points)[..., None] * along
    jacobian = 1 + (hertz(points + along) - hertz(points - along)) / 2
    b = GTAB.bvals / 1000
    white = 1000 * np.exp(-b * (0.35 + 1.3 * GTAB.bvecs[:, 2] ** 2))
    data = tissues(points) @ [2600 * np.exp(-3 * b), 1300 * np.exp(-0.8 * b), white]
    data *= (np.exp(seen[..., 1] / 90) / jacobian)[..., None]  # with a coil
    noise = np.random.default_rng(1).normal(0, 12, (2, *data.shape))
    data = np.float32(np.hypot(data + noise[0], noise[1]))
    stated = {"phase_axis": axis, "phase_sign": sign, "readout_time": SECONDS}
    mask = np.linalg.norm(points / RADII, axis=-1) < 1.1
    brain = np.linalg.norm(seen / RADII, axis=-1) < 0.9
    return Scan(data, GTAB, mask, affine, None, **stated), hertz(seen), brain


def t1(move=None, seed=0, change=lambda values, is_air: values):
    """Return the T1 of the head of that `seed`, whose header has it at `move`."""
    affine, points = grid((36, 38, 32), (2.5, 2.5, 2.5), (0, 0, 0))
    depth = np.linalg.norm(points / RADII, axis=-1)
    values = tissues(points, seed) @ [150, 450, 700] + 900 * (abs(depth - 1.22) < 0.06)
    values = abs(values + np.random.default_rng(0).normal(0, 10, values.shape))
    values = np.float32(change(values, depth > 1.03))
    return nib.Nifti1Image(values, affine if move is None else move @ affine)
