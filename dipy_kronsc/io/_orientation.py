"""Notice gradient directions that are mirrored against the anatomy."""

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import design_matrix, from_lower_triangular
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks

_STEP = 2.0  # voxels
_MOST_SEEDS, _FEWEST_SEEDS, _ANISOTROPIC_SHARE = 15_000, 100, 0.3
# A flip must win by this many standard errors, and by this much coherence.
_SIGNIFICANCE, _MARGIN = 5.0, 0.02


def mirrored_axes(
    data: NDArray, gtab: GradientTable, mask: NDArray[np.bool_], voxel_sizes: NDArray
) -> list[int]:
    """Return the axes whose flip makes fibres clearly more continuous, if any does.

    There are two if the fibres lie in one plane, in which either flip does the same.
    """
    if (gains := _flip_gains(data, gtab, mask, voxel_sizes)) is None:
        return []
    best = gains[gains.mean(axis=1).argmax()]
    return [
        a for a in range(3) if _is_clear(gains[a]) and not _is_clear(best - gains[a])
    ]


def is_x_mirrored(
    data: NDArray, gtab: GradientTable, mask: NDArray[np.bool_], voxel_sizes: NDArray
) -> bool | None:
    """Return whether flipping x is clearly better or clearly worse; None if neither."""
    gains = _flip_gains(data, gtab, mask, voxel_sizes)
    if gains is None or not (_is_clear(gains[0]) or _is_clear(-gains[0])):
        return None
    return _is_clear(gains[0])


def _is_clear(gains: NDArray) -> bool:
    error = gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > max(_MARGIN, _SIGNIFICANCE * error))


def _flip_gains(
    data: NDArray, gtab: GradientTable, mask: NDArray[np.bool_], voxel_sizes: NDArray
) -> NDArray | None:
    """Return the coherence that each flip adds in some voxels, (3, n), if enough show.

    A step along a true fibre direction lands in the same bundle, where the
    direction is much the same. A step along its mirror image often does not.
    """
    design = design_matrix(gtab)
    if np.linalg.matrix_rank(design) < 7:
        return None
    to_tensor = np.linalg.pinv(design)[:6].T

    def fibres(voxels: NDArray) -> tuple[NDArray, NDArray]:
        """Return each voxel's main direction, and how much it stands out."""
        signal = data[tuple(voxels.T)]
        signal = (abs(signal) if np.iscomplexobj(signal) else signal).astype(float)
        signal[~np.isfinite(signal).all(axis=1)] = 0
        floor = 1e-3 * signal.max(axis=1, keepdims=True).clip(1e-30)
        tensors = from_lower_triangular(np.log(np.maximum(signal, floor)) @ to_tensor)
        values, vectors = np.linalg.eigh(tensors)
        return vectors[..., 2], (values[:, 2] - values[:, 1]) * (values[:, 0] > 0)

    # In NIfTI's own order, in which the data is read several times faster.
    seeds = np.argwhere(mask.T)[:, ::-1]
    seeds = seeds[:: 1 + len(seeds) // _MOST_SEEDS]
    directions, linearity = fibres(seeds)
    chosen = linearity > np.quantile(linearity, 1 - _ANISOTROPIC_SHARE)
    seeds, directions = seeds[chosen], directions[chosen]
    if len(seeds) < _FEWEST_SEEDS:
        return None

    def coherence(signs: NDArray) -> NDArray:
        steps = signs * directions * _STEP * voxel_sizes.mean() / voxel_sizes
        total = np.zeros(len(seeds))
        for way in (1, -1):
            landing = np.clip(
                np.rint(seeds + way * steps), 0, np.array(mask.shape) - 1
            ).astype(int)
            alignment = np.einsum("ij,ij->i", directions, fibres(landing)[0]) ** 2
            total += alignment * mask[tuple(landing.T)] / 2
        return total

    flips = np.r_[np.ones((1, 3)), 1 - 2 * np.eye(3)]
    as_given, *flipped = map_blocks(lambda one: coherence(flips[one]), len(flips), 1)
    return np.array(flipped) - as_given
