"""The search for the rigid move between a scan and a T1, and the checks of it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.odf.msmt.brain import find_brain
from dipy_kronsc.preprocessing.motion.head import N_BLOCKS, Head
from dipy_kronsc.preprocessing.motion.spline import Spline, smoothed
from dipy_kronsc.preprocessing.motion.transforms import (
    N_RIGID,
    apply,
    to_matrices,
    upright_grid,
)

_COARSE = 5.0  # mm; the voxels of the search over all shifts
_TILT = 0.3  # radians; it is repeated with the head tilted so about each axis
_NEARBY = 12.0  # mm; the brightness within this stands for the bias field
_PLACES = 3  # the best of those searches are followed up, and so is the headers' own
# The blur in mm, and the points, of each level. The first is tried from every place.
_LEVELS = (6.0, 3200), (3.0, 6400), (0.0, 32_000)
_MOST_STEPS = 25
# A rotation counts by how far it moves a point 50 mm out, so that all are in mm.
_REACH = np.repeat([1, 50], 3)
_SETTLED = 0.02  # mm; a step that is shorter ends a level
_FLAT = 1e-4  # a block that varies less lies outside the T1, and explains nothing
# Of the T1's local variance, the same head explains 0.7, and 0.55 to 0.3 while it is
# distorted. Other heads explain up to 0.25, and its mirror image up to 0.45. So between
# these two shares, a move must do clearly better than its mirror image.
_LEAST_EXPLAINED = 0.3
_SURELY_RIGHT = 0.55
_CLEARLY_MORE = 0.08
_STRAY = 0.002  # of the T1's voxels at either end, so that no hot voxel sets its range
_PADDED = 0.1  # of its voxels; if so many equal its corner, they hold no signal
# Of its range, between a voxel and those around it. The background of an MP2RAGE has
# 0.23 or more, and a head at 2 mm up to 0.16.
_ONLY_NOISE = 0.18


class AnatomyPair:
    """A scan's mean images, and a T1 that is as sharp as they are.

    Parameters
    ----------
    scan : Scan
    b0, weighted : ndarray, shape (X, Y, Z)
        Its mean b0, and its mean weighted image.
    brain : ndarray of bool, shape (X, Y, Z), or None to find it
    t1 : ndarray of three axes
    t1_affine : ndarray, shape (4, 4)

    Attributes
    ----------
    brain : ndarray of bool, shape (X, Y, Z)
    t1, t1_affine : ndarray
        The T1 from 0 to 1, blurred and thinned out.
    """

    def __init__(
        self,
        scan: Scan,
        b0: NDArray,
        weighted: NDArray,
        brain: NDArray[np.bool_] | None,
        t1: NDArray,
        t1_affine: NDArray,
    ) -> None:
        self._images = b0, weighted
        self._affine = scan.affine
        self._sides = voxel_size_of(scan.affine)
        if brain is None:
            mask = scan.mask
            brain = mask.copy()
            found = find_brain(
                b0[mask], weighted[mask], 0 * b0[mask], mask, self._sides
            )
            if found is not None:
                brain[mask] = found
        if not brain.any():
            raise ValueError("The scan is empty. Check its file and its mask.")
        self.brain = brain
        t1 = normalised(t1)
        self.t1, self.t1_affine = _thinned(t1, t1_affine, np.median(self._sides))
        roughness = smoothed(abs(t1 - smoothed(t1, (1, 1, 1))), (2, 2, 2))
        outline = t1 * (roughness < _ONLY_NOISE)
        self._starts = _likely_moves(weighted, brain, scan.affine, outline, t1_affine)

    def rigid_move(self) -> NDArray:
        """Return the move, (4, 4), from the scan's world to the T1's, or raise."""
        # A head's points reach two voxels further, and the T1's scalp is not to count.
        inner = ndimage.minimum_filter(self.brain, 5)
        inner = inner if inner.any() else self.brain
        head = Head(inner, self._sides, np.zeros_like(inner))
        _, rough = self._best_move(head, [np.eye(4), *self._starts], _LEVELS[:1])
        # So much blur may lead a thin slab away from the headers' own place.
        explained, move = self._best_move(head, [np.eye(4), rough], _LEVELS[1:])
        centre = (self._affine @ head.to_voxels)[0, 3]
        mirror = upright_grid([-1, 1, 1], np.array([2 * centre, 0, 0]))
        mirrored, _ = self._best_move(head, [move @ mirror], _LEVELS)
        if mirrored > max(explained + _CLEARLY_MORE, _LEAST_EXPLAINED):
            raise ValueError(
                f"The scan explains {explained:.0%} of the T1's detail, but "
                f"{mirrored:.0%} of its mirror image's. So the header of one of them "
                "has left and right swapped. Convert both from DICOM again."
            )
        needed = np.clip(mirrored + _CLEARLY_MORE, _LEAST_EXPLAINED, _SURELY_RIGHT)
        if not head.is_thick.all():  # a wrong place explains more of a thin slab
            needed = _SURELY_RIGHT
        if not explained >= needed:
            raise ValueError(
                f"No rigid move makes the scan match the T1: it explains "
                f"{explained:.0%} of its detail, and {needed:.0%} is needed. Check "
                "that both show enough of the same head, and that their headers agree "
                "on its orientation."
            )
        return move

    def _best_move(
        self, head: Head, starts: list[NDArray], levels: Sequence[tuple[float, int]]
    ) -> tuple[float, NDArray]:
        """Return how much of the T1 is explained at best, and by which move."""
        to_world = self._affine @ head.to_voxels
        places = [np.linalg.solve(self.t1_affine, move @ to_world) for move in starts]
        for blur, count in levels:
            points = head.points(count)
            voxels = head.seen_at(np.eye(4), points)
            widths = tuple(blur / self._sides)
            guides = [Spline(image, widths).at(voxels) for image in self._images]
            bases = np.linalg.qr(_in_blocks(np.array(guides)))[0]
            target = Spline(self.t1, tuple(blur / voxel_size_of(self.t1_affine)))
            tried = (_improved(place, target, points, bases) for place in places)
            explained, best = max(tried, key=lambda one: one[0])
            places = [best]
        return explained, self.t1_affine @ best @ np.linalg.inv(to_world)


def _in_blocks(values: NDArray) -> NDArray:
    """Return the `values` at a head's points, (k, P), less each block's mean.

    The result is (blocks, P / blocks, k).
    """
    values = values.T.reshape(N_BLOCKS, -1, len(values))
    return values - values.mean(axis=1, keepdims=True)


def _improved(
    place: NDArray, t1: Spline, points: NDArray, bases: NDArray
) -> tuple[float, NDArray]:
    """Return how much of `t1` is explained after Gauss-Newton steps, and the `place`.

    A place, (4, 4), takes the `points`, (3, P), to the T1's voxels. Each block of them
    is regressed alone on its orthonormal `bases`, (blocks, n, 2), so neither image's
    bias field matters. The result is the mean R^2 of the blocks.
    """
    for _ in range(_MOST_STEPS):
        read = t1.read(apply(place, points), with_slopes=True)
        slopes = np.float32(place[:3, :3].T) @ read[1:]
        # The values, and their derivatives by the translation and by the rotation.
        columns = _in_blocks(np.r_[read[:1], slopes, np.cross(points, slopes, axis=0)])
        values = columns[..., :1]
        columns /= np.linalg.norm(values, axis=1, keepdims=True) + _FLAT
        fitted = bases.swapaxes(1, 2) @ columns
        explained = np.sum(fitted[..., 0] ** 2) / N_BLOCKS
        # A move that only makes the values stronger changes no R^2.
        growth = values.swapaxes(1, 2) @ columns[..., 1:]
        columns -= bases @ fitted
        columns[..., 1:] -= columns[..., :1] * growth
        flat = columns.reshape(-1, 1 + N_RIGID).astype(float)
        products = flat.T @ flat
        step = np.linalg.lstsq(products[1:, 1:], -products[1:, 0], rcond=None)[0]
        place = place @ to_matrices(step[None])[0]
        if np.linalg.norm(step * _REACH) < _SETTLED:
            break
    return float(explained), place


def normalised(t1: NDArray) -> NDArray:
    """Return `t1` from 0 to 1. What pads it becomes 0, whatever was stored there."""
    is_padding = t1 == t1[0, 0, 0]
    is_padding &= is_padding.mean() > _PADDED
    if is_padding.all():
        raise ValueError("The T1 is empty. Check its file.")
    low, high = np.quantile(t1[~is_padding], [_STRAY, 1 - _STRAY]).tolist()
    return ~is_padding * (t1.clip(low, high) - low) / (high - low or 1)


def _thinned(image: NDArray, affine: NDArray, side: float) -> tuple[NDArray, NDArray]:
    """Blur `image` about as voxels of that `side` would, and drop what is spare."""
    ratios = side / voxel_size_of(affine)
    image = smoothed(image, tuple(np.sqrt((ratios**2 - 1).clip(0) / 12)))
    steps = np.maximum(ratios // 2, 1).astype(int)
    return image[tuple(np.s_[::step] for step in steps)], affine * [*steps, 1]


def _likely_moves(
    weighted: NDArray, brain: NDArray, affine: NDArray, t1: NDArray, t1_affine: NDArray
) -> list[NDArray]:
    """Return the moves, (4, 4), at which the brain correlates best with the T1.

    In the weighted image, as in the T1, fluid and bone are dark beside the brain. For
    each of a few tilts, the normalised cross-correlation tries all shifts at once.
    """
    from scipy.signal import fftconvolve  # only now, since it is slow to import

    def correlate(image: NDArray, kernel: NDArray) -> NDArray:
        return fftconvolve(image, np.flip(kernel).astype(np.float32))

    def upright(image: NDArray, own: NDArray) -> tuple[NDArray, NDArray]:
        """Return `image`, of affine `own`, on coarse world axes, and its corner."""
        corners = np.indices((2, 2, 2)).reshape(3, -1).T * image.shape @ own[:3, :3].T
        low = corners.min(axis=0) + own[:3, 3]
        shape = tuple((np.ptp(corners, axis=0) // _COARSE + 1).astype(int))
        grid = upright_grid(_COARSE, low)
        thin, own = _thinned(image.astype(np.float32), own, _COARSE)
        matrix = np.linalg.solve(own, grid)
        return ndimage.affine_transform(thin, matrix, output_shape=shape, order=1), low

    def best_shift(turn: NDArray) -> tuple[float, NDArray]:
        """Return the best score of the scan after a `turn`, and its whole move."""
        template, origin = upright(capped, turn @ affine)
        view = upright(np.ones(brain.shape), turn @ affine)[0] > 0.5
        window = ndimage.binary_dilation(template > 0.5) & view
        if not window.any():  # a slice that lies between the coarse ones
            return 0.0, turn
        template = window * (template - template[window].mean())
        products = correlate(target, template)
        sums = correlate(target, window)
        squares = correlate(target**2, window)
        spreads = (squares - sums**2 / window.sum()).clip(0)
        scores = products / np.sqrt(spreads + 0.01 * spreads.max() + 1e-9)
        peak = np.add(np.unravel_index(scores.argmax(), scores.shape), 1)
        shift = low - origin + _COARSE * (peak - template.shape)
        score = scores.max() / (np.linalg.norm(template) or 1)
        return float(score), upright_grid(1, shift) @ turn

    # Both images are capped at their typical brightness, so that outlines decide.
    widths = _NEARBY / voxel_size_of(affine)
    sums = ndimage.gaussian_filter(weighted * brain, widths)
    counts = ndimage.gaussian_filter(1.0 * brain, widths)
    capped = brain * (weighted * counts / (sums + 1e-30)).clip(0, 1)
    target, low = upright(t1, t1_affine)
    target = (target / (np.median(target[target >= target.mean()]) or 1)).clip(0, 1)
    tilts = _TILT * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]
    found = map_items(best_shift, to_matrices(np.c_[0 * tilts, tilts]))
    return [move for _, move in sorted(found, key=lambda one: -one[0])[:_PLACES]]
