"""What belongs to a brain by its place, whatever its contrast."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_NEIGHBOURS = ndimage.generate_binary_structure(3, 1)
# Of the brain's b0. At one of them, the dark skull parts a lesion from the scalp.
_LEVELS = np.array([0.6, 0.35, 0.2, 0.12])
# A voxel's darkest neighbour over its brightest, for ever more noise. A bleed may be as
# dark as the skull, but it is even, and the skull lies between slopes.
_EVENNESS = (0.72, 0.6, 0.5)
# A sheet on the brain touches it with half of its surface, so a thin piece needs more.
# A thick one may have taken a whole pole. An eye has less than a fifth.
_THICKNESS = (0.25, 0.75)  # its voxels over the faces of its surface
_CONTACT = (0.52, 0.25)
_RIM = 3  # steps from face to face, which reach a cube's corner
_DARKEST_RIM = 0.6  # of its piece; the skull is darker
_WIDE_CUT = 0.75  # of the brain's widest section; a tight field of view cuts less
AT_CUT = 0.5  # the strictness with which a slab keeps what the whole scan has there
_SLICES_IN_DOUBT = (3, 10)  # from a cut: where the strictness starts to rise, and is 1


def embraced(brain: NDArray[np.bool_], b0: NDArray) -> NDArray[np.bool_]:
    """Find what lies between the `brain` and the skull, such as a lesion or a cavity.

    The rest of the image is split into pieces, in several ways, at its dark or uneven
    voxels. A piece counts if the brain touches much of its surface. Where the field of
    view cuts it, it has no surface.

    Parameters
    ----------
    brain : ndarray of bool, shape (X, Y, Z)
        What is known to be brain.
    b0 : ndarray, shape (X, Y, Z)

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
    """
    found = np.zeros(brain.shape, bool)
    if not brain.any():
        return found
    darkest = ndimage.minimum_filter(b0 * ~brain, footprint=_NEIGHBOURS)
    brightest = ndimage.maximum_filter(b0, footprint=_NEIGHBOURS)
    levels = _LEVELS * np.median(b0[brain])
    even = [share * brightest for share in _EVENNESS]
    beside = ndimage.binary_dilation(brain)
    # The Laplacian of a mask counts each voxel's faces on the mask's border.
    touching = ndimage.laplace(beside.view(np.int8))

    # The strictest comes first, so that a lesion is taken before it can leak and bring
    # the scalp along.
    for floor in (even[0], *levels, *even[1:]):
        inside = darkest > floor
        inside |= ndimage.uniform_filter(inside.astype(np.float32), 3) > 0.5  # no pores
        inside &= ~(beside | found)
        pieces = ndimage.label(inside)[0][inside]
        surface = np.bincount(pieces, -ndimage.laplace(inside.view(np.int8))[inside])
        contact = np.bincount(pieces, touching[inside])
        sizes = np.bincount(pieces)
        thickness = sizes / surface.clip(1)
        is_held = contact > np.interp(thickness, _THICKNESS, _CONTACT) * surface
        # Many b0s make air even too, and without a scalp it touches the brain alone.
        is_dark = np.bincount(pieces, b0[inside]) < levels[1] * sizes
        is_held &= ~(is_dark & (sizes > brain.sum()))
        found[inside] = is_held[pieces]

    return _with_rim(found, darkest, b0)


def even_dents(hollow: NDArray[np.bool_], brain: NDArray, b0: NDArray) -> NDArray:
    """Find the lesions that are too small for `embraced`, as they are all rim.

    They are the voxels of a `hollow` in the `brain` whose `b0` is even wherever they
    do not touch it. All are (X, Y, Z).
    """
    outside = np.where(brain, np.inf, b0)
    darkest = ndimage.minimum_filter(outside, footprint=_NEIGHBOURS)
    brightest = ndimage.maximum_filter(b0 * ~brain, footprint=_NEIGHBOURS)
    is_even = darkest > _EVENNESS[0] * brightest
    return _with_rim(hollow & ~brain & is_even, brightest, b0)


def _with_rim(pieces: NDArray[np.bool_], level: NDArray, b0: NDArray) -> NDArray:
    """Add to `pieces` their rim: what is near, with a `b0` of about their `level`."""
    total = ndimage.uniform_filter(level * pieces, 2 * _RIM + 1)
    count = ndimage.uniform_filter(pieces.astype(np.float32), 2 * _RIM + 1)
    is_alike = b0 * count > _DARKEST_RIM * total
    return ndimage.binary_dilation(pieces, iterations=_RIM, mask=is_alike)


def largest_piece(voxels: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the largest connected piece of `voxels`."""
    pieces, count = ndimage.label(voxels)
    if count == 0:
        return voxels
    return pieces == np.bincount(pieces[voxels]).argmax()


def strictness_near_cuts(brain: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Return a factor for thresholds: 1, but less where a slab cuts through `brain`.

    There a voxel may belong to the brain by what lies out of view. Both are (X, Y, Z).
    """
    strictness = np.ones(brain.shape, np.float32)
    for axis in range(3):
        areas = brain.swapaxes(axis, 2).sum(axis=(0, 1))
        rising = np.interp(np.arange(len(areas)), _SLICES_IN_DOUBT, (AT_CUT, 1))
        for end in (1, -1):
            # The outermost slice may be dim, or partly lost to motion.
            if areas[::end][:2].max() > _WIDE_CUT * areas.max():
                view = strictness.swapaxes(axis, 2)
                np.minimum(view, rising[::end], out=view)
    return strictness
