"""The misfit between two images of different contrast, such as a b0 and a shell's mean.

Where two tissues meet, each image is a linear function of their shares, and so of the
other image, whichever tissue is the brighter. So one image is regressed on the other in
small patches, and a patch counts by how little that leaves.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.preprocessing.motion.evidence import Evidence, by_block, curvature_of
from dipy_kronsc.preprocessing.motion.head import Head

# Of the median that is left; it is added so that no patch counts without limit. It is
# small, so that the clean patches of two tissues outvote the biased ones of three.
_FLOOR = 0.03


def patch_points(head: Head, count: int, blur: float) -> tuple[NDArray, int]:
    """Return about `count` points, (3, P), patch by patch, and a patch's size."""
    steps = np.maximum(blur * head.side, head.voxel_size)
    along = [(-1, 0, 1) if is_thick else (0,) for is_thick in head.is_thick]
    offsets = (np.array([*itertools.product(*along)]) * steps).T.astype(np.float32)
    centres = head.points(count // offsets.shape[1])
    return (centres[..., None] + offsets[:, None]).reshape(3, -1), offsets.shape[1]


def compare_multimodal(
    fixed: NDArray, moving: NDArray, points: NDArray, size: int
) -> tuple[Evidence, float]:
    """Return the evidence on the transform of `moving`, and the shared information.

    Both are readings, (5, P), from `Blurred.read`, in patches of `size` of `points`.
    """
    fixed, moving = (part.reshape(5, -1, size) for part in (fixed, moving))
    trust = (fixed[0] * moving[0]).mean(axis=1) ** 4
    guide, target = (x[1] - x[1].mean(axis=1, keepdims=True) for x in (fixed, moving))
    energy = np.sum(guide**2, axis=1)
    energy += 1e-6 * energy.mean() + 1e-30
    gain = (np.sum(guide * target, axis=1) / energy)[:, None]
    residual = target - gain * guide
    left, whole = np.mean(residual**2, axis=1), np.mean(target**2, axis=1)
    floor = _FLOOR * np.median(left[trust >= trust.max() / 2])
    floor += 1e-4 * whole.mean() + 1e-30
    weight = trust / (left + floor)

    # A move that the regression can absorb shows nothing.
    slopes = gain * fixed[2:]
    slopes -= slopes.mean(axis=2, keepdims=True)
    slopes -= guide * (np.sum(slopes * guide, axis=2) / energy)[..., None]
    centres = points.reshape(3, -1, size).mean(axis=2)
    pulls = -weight * np.sum(slopes * residual, axis=2)
    products = weight * np.einsum("aps,bps->abp", slopes, slopes)
    evidence = Evidence(by_block(pulls, centres)[None], curvature_of(products, centres))
    shared = trust @ np.log((whole + floor) / (left + floor)) / (trust.sum() + 1)
    return evidence, float(shared)
