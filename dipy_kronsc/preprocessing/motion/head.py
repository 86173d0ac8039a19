"""The part of the grid that is aligned, and the points at which it is compared."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.kernels.arrays import read_only
from dipy_kronsc.core.rows import bounding_box
from dipy_kronsc.preprocessing.motion.transforms import (
    EDDY,
    N_PARAMETERS,
    apply,
    generators,
    to_matrices,
    upright_grid,
)

N_BLOCKS = 64  # parts of the head whose scatter gives the errors of its motion
FEWEST_VOXELS = 2000  # with fewer, the blocks are too small to show their scatter
_RIM = 2  # voxels around the mask, so that the head's own edge is seen from both sides
# An axis with fewer voxels has no middle that its two cut ends do not disturb.
_FEWEST_SLICES = 6
_WIDEST_BLUR = 0.1  # of an axis, for the same reason
_MARGIN = 6  # voxels around the mask that are read; a point beyond them has no say
_MOST_PER_VOXEL = 4  # more points would only read the same noise again
_CORD_RATIO = 3  # of length to width; a brain has under 1.5, and half of one under 2.5


class Head:
    """The masked voxels of a grid with sides of `voxel_size` mm.

    `blank` marks the voxels that are zero in every volume. Their edge was cut after the
    scan and does not move with the head, so no point lies near it.

    Attributes
    ----------
    mask, shape, voxel_size : ndarray
    side : float
        The length in mm that counts as one voxel.
    to_voxels, to_box : ndarray, shape (4, 4)
        From the coordinates of a transform to the voxels of the grid, and of the box.
    is_thick : ndarray of bool, shape (3,)
        The axes along which motion can be seen.
    box : tuple of three slices
        The part of a volume that registration reads.
    is_cord : bool
        Whether the mask is so long and narrow that only a shift across it can be seen.
    """

    def __init__(
        self, mask: NDArray[np.bool_], voxel_size: NDArray, blank: NDArray[np.bool_]
    ) -> None:
        self.mask = mask
        self.voxel_size = voxel_size
        self.shape = np.array(mask.shape)
        self.is_thick = np.array(bounding_box(mask).shape) >= _FEWEST_SLICES
        self.side = float(np.median(voxel_size))

        inside = np.argwhere(mask)
        low = np.maximum(inside.min(axis=0) - _MARGIN, 0)
        self.box = tuple(map(slice, low, inside.max(axis=0) + _MARGIN + 1))
        centre = inside.mean(axis=0)
        self.to_voxels = upright_grid(1 / voxel_size, centre)
        self.to_box = upright_grid(1 / voxel_size, centre - low)

        # The second moments of (x, y, z, 1), where a voxel is a small box.
        offsets = self.in_mm(inside)
        self._moments = np.eye(4)
        self._moments[:3, :3] = offsets.T @ offsets / len(inside)
        self._moments[:3, :3] += np.diag(voxel_size**2 / 12)
        _, middle, longest = np.sqrt(np.linalg.eigvalsh(self._moments[:3, :3]))
        self.is_cord = bool(longest > _CORD_RATIO * middle)

        size = np.where(self.is_thick, 2 * _RIM + 1, 1)
        region = ndimage.maximum_filter(mask, size)
        self._region = np.argwhere(region & ~ndimage.maximum_filter(blank, size))
        self._points: dict[int, NDArray] = {}

    @property
    def n_voxels(self) -> int:
        """How many voxels there are to compare."""
        return len(self._region)

    @property
    def is_too_small(self) -> bool:
        """Whether no image of this head can show how it has moved."""
        return bool(self.n_voxels < FEWEST_VOXELS or self.is_thick.sum() < 2)

    def free_parameters(self, with_eddy: bool) -> NDArray[np.bool_]:
        """Return which parameters of a transform this head can show, (9,)."""
        if self.is_cord:
            across = np.arange(3) != self._moments.diagonal()[:3].argmax()
            return np.r_[across & self.is_thick, np.zeros(6, bool)]
        # A rotation about one axis shows if both the others are thick.
        in_thick_plane = np.roll(self.is_thick, 1) & np.roll(self.is_thick, 2)
        return np.r_[self.is_thick, in_thick_plane, self.is_thick & with_eddy]

    def widths(self, blur: float) -> tuple[float, ...]:
        """Return a Gaussian's width along each axis, for `blur` times `side`."""
        widths = blur * self.side / self.voxel_size
        return tuple(np.minimum(widths, _WIDEST_BLUR * self.shape) * self.is_thick)

    def points(self, count: int) -> NDArray[np.float32]:
        """Return about `count` points, (3, P), in `N_BLOCKS` compact and equal runs.

        They lie between the voxels, or reading them would favour some transforms.
        """
        count = min(count, max(_MOST_PER_VOXEL * self.n_voxels, N_BLOCKS))
        count -= count % N_BLOCKS
        if count not in self._points:
            self._points[count] = self._draw_points(count)
        return self._points[count]

    def _draw_points(self, count: int) -> NDArray[np.float32]:
        rng = np.random.default_rng(0)
        voxels = self._region[np.resize(rng.permutation(len(self._region)), count)]
        places = voxels + rng.uniform(-0.5, 0.5, voxels.shape) * self.is_thick
        blocks = self.in_mm(places)[None]
        while len(blocks) < N_BLOCKS:  # each is halved across its longest axis
            along = blocks[range(len(blocks)), :, blocks.var(axis=1).argmax(axis=1)]
            blocks = np.take_along_axis(blocks, along.argsort()[..., None], 1)
            blocks = blocks.reshape(2 * len(blocks), -1, 3)
        # Within a block they lie as the voxels are stored, which is faster to read.
        as_stored = np.lexsort(np.moveaxis(blocks // self.voxel_size, -1, 0))
        blocks = np.take_along_axis(blocks, as_stored[..., None], 1)
        return read_only(blocks.reshape(-1, 3).T.astype(np.float32))

    def in_mm(self, voxels: NDArray) -> NDArray:
        """Return `voxels`, (P, 3), in the coordinates of a transform."""
        return (voxels - self.to_voxels[:3, 3]) * self.voxel_size

    def seen_at(self, transform: NDArray, points: NDArray) -> NDArray[np.float32]:
        """Return the voxels at which a volume with `transform` saw `points`, (3, P)."""
        return apply(self.to_voxels @ transform, points)

    def in_voxels(self, transforms: NDArray) -> NDArray:
        """Return `transforms`, (..., 4, 4), as maps from voxels to voxels."""
        return self.to_voxels @ transforms @ np.linalg.inv(self.to_voxels)

    def distance(self, changes: NDArray) -> NDArray:
        """Return how far `changes` of transforms, (..., 3 or 4, 4), move the head.

        That is a root mean square over the mask, in units of `side`.
        """
        top = changes[..., :3, :]
        return np.sqrt(np.sum(top @ self._moments * top, axis=(-2, -1))) / self.side

    def spread(self, transforms: NDArray) -> float:
        """Return the largest `distance` between two `transforms`, (n, 4, 4), in mm."""
        furthest = max(self.distance(transforms - one).max() for one in transforms)
        return float(furthest * self.side)


class MotionModel:
    """The p parameters that are estimated, in units that can be compared.

    The unit of each is what moves the `head` by one voxel.

    Attributes
    ----------
    head : Head
    basis : ndarray, shape (p, 12)
        What one unit of each does to the top three rows of a transform.
    is_scale : ndarray of bool, shape (p,)
        Which of them stretches the head along the phase-encoding axis.
    """

    def __init__(self, head: Head, phase_axis: int | None) -> None:
        self.head = head
        self._phase_axis = phase_axis
        self._is_free = head.free_parameters(with_eddy=phase_axis is not None)
        changes = generators(phase_axis)[self._is_free]
        self._distances = head.distance(changes.reshape(-1, 3, 4))
        self.basis = changes / self._distances[:, None]
        self.is_scale = np.flatnonzero(self._is_free) - EDDY.start == phase_axis

    def in_voxels(self, parameters: NDArray) -> NDArray:
        """Return the free ones of `parameters`, (n, 9), in these units, (n, p)."""
        return parameters[:, self._is_free] * self._distances

    def parameters(self, in_voxels: NDArray) -> NDArray:
        """Undo `in_voxels`; the parameters that are not free are zero."""
        parameters = np.zeros((len(in_voxels), N_PARAMETERS))
        parameters[:, self._is_free] = in_voxels / self._distances
        return parameters

    def matrix(self, in_voxels: NDArray) -> NDArray:
        """Return one transform, (1, p), as a matrix, (4, 4)."""
        return to_matrices(self.parameters(in_voxels), self._phase_axis)[0]
