"""What continuity could invent or erase: bends, ends, lesions and thin bundles."""

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from dipy_kronsc.core.sphere import sh_basis
from lib.bundles import SPHERE, Geometry, Truth, Tube, in_balls, peak_directions

AXIS = np.array([1, 0.25, 0.1]) / np.linalg.norm([1, 0.25, 0.1])
ACROSS = np.array([0.3, 0.1, 1]) / np.linalg.norm([0.3, 0.1, 1])
CONE_DEGREES = 25
LESION_RADIUS = 2.6
ENDS = [np.array([x, y, 16.0]) for x, y in ((2, -12), (5, 1), (-1, 13))]


def straight(start: NDArray, stop: NDArray, radius: float) -> Tube:
    """Return a bundle from `start` to `stop`."""
    return Tube(np.linspace(start, stop, 600), radius)


def geometry() -> Geometry:
    """Return two thick bundles, three that end, two thin ones and two tight arcs."""
    centres = np.array([[0.0, -9, 0], [0, 9, 0]])
    thick = [straight(c - 36 * AXIS, c + 36 * AXIS, 6) for c in centres]
    ending = [straight(end - 30 * AXIS, end, 3.5) for end in ENDS]
    crossing = centres[1] + np.outer([-10, 10], AXIS)
    thin = [straight(c - 13 * ACROSS, c + 11 * ACROSS, 1.5) for c in crossing]
    turn = np.linspace(0.2, 6, 600)
    arcs = [
        Tube(np.c_[x + 6 * np.cos(turn), 6 * np.sin(turn), np.sin(turn) - 18], 2.5)
        for x in (-11, 11)
    ]
    lesions = tuple((centres[0] + d * AXIS, LESION_RADIUS) for d in (-19, -6, 7, 20))
    pool = np.array([16.0, 0, 20]), 5.0
    return Geometry(thick + ending + thin + arcs, [pool], 32.0, lesions)


def lobe_density(shm_coeff: NDArray, axis: NDArray) -> NDArray:
    """Return the integral of each ODF within a cone about `axis`."""
    near = abs(SPHERE.vertices @ axis) > np.cos(np.radians(CONE_DEGREES))
    values = (shm_coeff @ sh_basis(SPHERE.vertices[near], 8).T).clip(0)
    return 4 * np.pi * values.sum(axis=-1) / len(near)


def errors(shm_coeff: NDArray, truth: Truth) -> dict[str, NDArray]:
    """Return an error for each voxel of each detail.

    Densities are those along the bundle, over the same inside a thick one.
    """
    shares = truth.shares
    mask = truth.scan.mask
    places = apply_affine(truth.scan.affine, np.moveaxis(np.indices(mask.shape), 0, -1))
    whole = np.median(lobe_density(shm_coeff[mask & (shares[..., 0] > 0.99)], AXIS))
    is_empty = mask & (shares.sum(axis=-1) < 0.05)
    past = [(end + 2 * AXIS, 2.5) for end in ENDS]

    def invented(balls: list | tuple) -> NDArray:
        return lobe_density(shm_coeff[is_empty & in_balls(places, balls)], AXIS) / whole

    def angles(bundles: slice, voxels: NDArray) -> NDArray:
        true = truth.directions[voxels][:, bundles].sum(axis=1)
        cosines = abs(np.einsum("vpk,vk->vp", peak_directions(shm_coeff[voxels]), true))
        return np.degrees(np.arccos(cosines.max(axis=1).clip(0, 1)))

    thin = slice(5, 7)
    arcs = slice(7, 9)
    crossing = (shares[..., thin].sum(axis=-1) > 0.25) & (shares[..., 1] > 0.25)
    found = lobe_density(shm_coeff[crossing], ACROSS) / whole
    return {
        "degrees in a bend of 6 mm": angles(arcs, shares[..., arcs].sum(axis=-1) > 0.5),
        "density just past an end": invented(past),
        "density in a lesion": invented(truth.geometry.lesions),
        "degrees in a thin bundle that crosses": angles(thin, crossing),
        "error of its density": abs(found - shares[crossing][:, thin].sum(axis=-1)),
    }
