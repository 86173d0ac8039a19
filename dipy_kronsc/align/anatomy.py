"""The rigid move from a diffusion scan to the same head's T1-weighted image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import approx_fprime, least_squares

from dipy_kronsc._utils.checks import check_threads, finite
from dipy_kronsc._utils.parallel import map_items, thread_limit
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.mask import average_volumes
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.images import read_volume
from dipy_kronsc.odf.msmt.brain import find_brain
from dipy_kronsc.preprocessing.motion.head import N_BLOCKS, Head
from dipy_kronsc.preprocessing.motion.transforms import apply, to_matrices, upright_grid
from dipy_kronsc.preprocessing.raw import checked

_COARSE = 5.0  # mm; the voxels of the search over all shifts
_TILT = 0.3  # radians; it is repeated with the head tilted so about each axis
_NEARBY = 12.0  # mm; the brightness within this stands for the bias field
_PLACES = 3  # the best of those searches are followed up, and so is the headers' own
# The blur in mm, and the points, of each level. The first is tried from every place.
_LEVELS = (6.0, 3200), (3.0, 6400), (0.0, 32_000)
_MOST_STEPS = 25
# A rotation counts by how far it moves a point 50 mm out, so that all are in mm.
_UNITS = np.repeat([1, 1 / 50], 3)
_NUDGE = 0.05  # mm; the step of the finite differences
# Of the T1's local variance, the same head explains 0.73, or 0.6 while it is distorted.
# Other heads explain up to 0.3, and a wrong place 0.2.
_LEAST_EXPLAINED = 0.35


class RegistrationError(ValueError):
    """Two images that could not be brought together."""


def register_to_anatomy(
    scan: Scan, t1: Any, *, num_threads: int | None = None
) -> NDArray:
    """Find the rigid move from a diffusion scan to the same head's T1-weighted image.

    Parameters
    ----------
    scan : Scan
        Best after `preprocess`, since no rigid move undoes a distortion.
    t1 : str, path-like or nibabel image
        With or without its skull. The head may lie anywhere in it, and be rotated by
        up to about 25 degrees.
    num_threads : int, optional
        By default all that this process may use.

    Returns
    -------
    ndarray, shape (4, 4)
        From a point in the scan's world coordinates to the same point in the T1's.

    Raises
    ------
    ValueError
        If no move makes the two images match.
    """
    check_threads(num_threads)
    if not isinstance(scan, Scan):
        raise TypeError("scan must be a Scan, as read_scan and preprocess return it.")
    anatomy = read_volume(t1)
    with thread_limit(num_threads):
        return rigid_to_anatomy(checked(scan), None, *anatomy)


def rigid_to_anatomy(
    scan: Scan, brain: NDArray[np.bool_] | None, t1: NDArray, t1_affine: NDArray
) -> NDArray:
    """Return the matrix of `register_to_anatomy`, for a T1 that has been read.

    Parameters
    ----------
    scan : Scan
    brain : ndarray of bool, shape (X, Y, Z), or None to find it
    t1 : ndarray of three axes
    t1_affine : ndarray, shape (4, 4)
    """
    sides = voxel_size_of(scan.affine)
    is_b0 = scan.gtab.b0s_mask
    weighted = b0 = finite(average_volumes(scan.data, scan.weights, is_b0))
    if not is_b0.all():
        weighted = finite(average_volumes(scan.data, scan.weights, ~is_b0))
    if brain is None:
        mask = scan.mask
        brain = mask.copy()
        found = find_brain(b0[mask], weighted[mask], 0 * b0[mask], mask, sides)
        if found is not None:
            brain[mask] = found
    if not brain.any() or not np.ptp(t1):
        raise RegistrationError("The scan or the T1 is empty. Check the files.")

    # A head's points reach two voxels further, and the T1's scalp is not to count.
    inner = ndimage.minimum_filter(brain, 5)
    head = Head(inner if inner.any() else brain, sides, np.zeros(brain.shape, bool))
    starts = [np.eye(4), *_likely_moves(weighted, brain, scan.affine, t1, t1_affine)]
    t1, t1_affine = _thinned(t1, t1_affine, head.side)
    to_world = scan.affine @ head.to_voxels
    to_t1 = np.linalg.inv(t1_affine)
    places = [start @ to_world for start in starts]
    for blur, count in _LEVELS:
        points = head.points(count)
        voxels = head.seen_at(np.eye(4), points)
        guides = [
            _read(ndimage.gaussian_filter(image, blur / sides), voxels)
            for image in (b0, weighted)
        ]
        target = ndimage.gaussian_filter(t1, blur / voxel_size_of(t1_affine))
        tried = (_improved(to_t1 @ place, target, points, guides) for place in places)
        explained, best = max(tried, key=lambda one: one[0])
        places = [t1_affine @ best]
    if not explained >= _LEAST_EXPLAINED:
        raise RegistrationError(
            f"No rigid move makes the scan match the T1: it explains {explained:.0%} "
            f"of its detail, and {_LEAST_EXPLAINED:.0%} is needed. Check that both "
            "show the same head, and that their headers agree on its orientation."
        )
    return places[0] @ np.linalg.inv(to_world)


def _read(image: NDArray, voxels: NDArray) -> NDArray:
    """Return the values at `voxels`, (3, P), less each block's mean: (blocks, n)."""
    values = ndimage.map_coordinates(image, voxels, float, order=1, mode="nearest")
    values = values.reshape(N_BLOCKS, -1)
    return values - values.mean(axis=1, keepdims=True)


def _improved(
    place: NDArray, t1: NDArray, points: NDArray, guides: list[NDArray]
) -> tuple[float, NDArray]:
    """Return how much of `t1` the `guides` explain at best, and at which `place`.

    A place, (4, 4), takes the `points`, (3, P), to the T1's voxels. Each block of them
    is regressed alone on the guides, so neither image's bias field matters. The result
    is the mean R^2 of the blocks.
    """
    bases = np.linalg.qr(np.stack(guides, axis=-1))[0]

    def moved(parameters: NDArray) -> NDArray:
        return place @ to_matrices(parameters[None] * _UNITS)[0]

    def residuals(parameters: NDArray) -> NDArray:
        values = _read(t1, apply(moved(parameters), points))
        sizes = np.linalg.norm(values, axis=1, keepdims=True)
        if not sizes.all():  # a block outside the T1 explains nothing
            values = np.where(sizes, values, np.eye(1, values.shape[1]))
            sizes += sizes == 0
        explained = np.einsum("bnk,bn->bk", bases, values)
        unexplained = values - np.einsum("bnk,bk->bn", bases, explained)
        return (unexplained / sizes).ravel() / np.sqrt(N_BLOCKS)

    def slopes(parameters: NDArray) -> NDArray:
        return approx_fprime(parameters, residuals, _NUDGE)

    found = least_squares(
        residuals, np.zeros(6), slopes, ftol=1e-6, xtol=1e-4, max_nfev=_MOST_STEPS
    )
    return 1 - 2 * found.cost, moved(found.x)


def _thinned(image: NDArray, affine: NDArray, side: float) -> tuple[NDArray, NDArray]:
    """Blur `image` about as voxels of that `side` would, and drop what is spare."""
    ratios = side / voxel_size_of(affine)
    image = ndimage.gaussian_filter(image, np.sqrt((ratios**2 - 1).clip(0) / 12))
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
