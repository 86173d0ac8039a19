"""A small textured head, sampled exactly wherever it has moved to."""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import gradient_table
from helpers import oblique
from scipy.spatial.transform import Rotation
from scipy.special import expit

SHAPE, SIDES = (30, 34, 22), np.array([2.0, 2.0, 2.5])
CENTRE = (np.array(SHAPE) - 1) / 2
AFFINE, RIGHT_HANDED = oblique(SIDES, handedness=-1), oblique(SIDES)
RADII = np.array([23.0, 27, 20])


class Head(NamedTuple):
    data: np.ndarray
    gtab: object  # as the scanner gives it
    mask: np.ndarray
    poses: np.ndarray  # in mm along the voxel axes, about the centre
    truth: np.ndarray  # of the head at rest
    true_gtab: object


def pose(shift=(0, 0, 0), degrees=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def signal(points, bval, bvec, z_sign=1):
    """Return fluid, grey matter and fibres in blobs, at `points`, (..., 3), in mm."""
    return _weighted(_tissues(points, z_sign), bval, bvec)


def _tissues(points, z_sign=1):
    rng = np.random.default_rng(1)
    waves = np.sin(points @ rng.normal(0, 0.25, (3, 12)) + rng.uniform(0, 7, 12))
    fluid = expit(2 * waves[..., :6].sum(axis=-1) - 4)
    white = (1 - fluid) * expit(2 * waves[..., 6:].sum(axis=-1))
    axes = np.sin(points[..., [1, 2, 0]] / 14 + [0, 1, 2]) + 0.1
    axes[..., 2] *= z_sign
    inside = expit(20 * (1 - np.linalg.norm(points / RADII, axis=-1)))
    return fluid, white, axes, np.sum(axes**2, axis=-1), inside


def _weighted(tissues, bval, bvec):
    fluid, white, axes, lengths, inside = tissues
    along = (axes @ bvec) ** 2 / lengths
    total = 2000 * fluid * np.exp(-bval * 3e-3)
    total += 1000 * white * np.exp(-bval * (0.4e-3 + 1e-3 * along))
    total += 1300 * (1 - fluid - white) * np.exp(-bval * 0.8e-3)
    return total * inside


def scan(gtab, moves=None, eddy=0.0, axis=1, sigma=15, z_sign=1):
    """Scan a head with rigid `moves` by volume, and shear along `axis`.

    With a `z_sign` of -1 its fibres are more continuous than any mirror image of them.
    """
    grid = (np.moveaxis(np.indices(SHAPE), 0, -1) - CENTRE) * SIDES
    count = len(gtab.bvals)
    rigid = np.array([(moves or {}).get(v, np.eye(4)) for v in range(count)])
    turned = np.einsum("nba,nb->na", rigid[:, :3, :3], gtab.bvecs)
    shears = np.tile(np.eye(4), (count, 1, 1))
    gradients = np.sqrt(gtab.bvals / 1000)[:, None] * gtab.bvecs
    shears[:, axis] += eddy * np.c_[gradients, 10 * gradients[:, 0]]
    poses = shears @ rigid
    seen, truth, at_rest = [], [], _tissues(grid, z_sign)
    for back, bval, bvec in zip(np.linalg.inv(poses), gtab.bvals, turned, strict=True):
        truth.append(_weighted(at_rest, bval, bvec))
        if np.array_equal(back, np.eye(4)):
            seen.append(truth[-1])
        else:
            points = grid @ back[:3, :3].T + back[:3, 3]
            seen.append(np.linalg.det(back) * signal(points, bval, bvec, z_sign))
    noise = np.random.default_rng(0).normal(0, sigma, (2, *SHAPE, count))
    data = np.hypot(np.stack(seen, -1) + noise[0], noise[1]).astype(np.float32)
    data.flags.writeable = False
    mask = np.linalg.norm(grid / RADII, axis=-1) < 1
    true_gtab = gradient_table(gtab.bvals, bvecs=turned)
    return Head(data, gtab, mask, poses, np.stack(truth, -1), true_gtab)


def in_voxel_axes(parameters, affine=AFFINE):
    """Turn rigid `parameters` in world axes, (..., 6), into those that `pose` takes."""
    axes = affine[:3, :3] / SIDES
    turns = parameters[..., 3:] @ axes * np.linalg.det(axes)  # a mirror reverses them
    return np.concatenate([parameters[..., :3] @ axes, np.degrees(turns)], axis=-1)


def voxels_left(transforms, head, affine=AFFINE):
    """Return how far `transforms`, in world coordinates, are from the truth, (N,)."""
    to_world = affine @ np.diag([*1 / SIDES, 1])
    to_world[:3, 3] += affine[:3, :3] @ CENTRE
    errors = np.linalg.inv(to_world) @ transforms @ to_world - head.poses
    points = np.c_[(np.argwhere(head.mask) - CENTRE) * SIDES, np.ones(head.mask.sum())]
    return np.sqrt(np.mean(np.sum((errors @ points.T) ** 2, axis=1), axis=1)) / 2
