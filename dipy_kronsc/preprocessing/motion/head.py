"""The part of the grid that is aligned, and the points at which it is compared."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.kernels.arrays import read_only
from dipy_kronsc.core.rows import bounding_box
from dipy_kronsc.preprocessing.motion.transforms import apply, upright_grid

N_BLOCKS = 64  # parts of the head that vote apart; their scatter gives the errors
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
    side : float
        The length in mm that counts as one voxel.
    to_voxels, to_box : ndarray, shape (4, 4)
        From the coordinates of a transform to the voxels of the grid, and of the box.
    is_thick : ndarray of bool, shape (3,)
        The axes along which motion can be seen.
    box : tuple of three slices
        The part of a volume that registration reads.
    is_cord : bool
        Whether it is so long and narrow that only a shift across it can be seen.
    """

    def __init__(
        self, mask: NDArray[np.bool_], voxel_size: NDArray, blank: NDArray[np.bool_]
    ) -> None:
        self.mask, self.voxel_size = mask, voxel_size
        self.shape = np.array(mask.shape)
        self.is_thick = np.array(bounding_box(mask).shape) >= _FEWEST_SLICES
        self.side = float(np.median(voxel_size))
        inside = np.argwhere(mask)
        low, high = inside.min(axis=0) - _MARGIN, inside.max(axis=0) + _MARGIN + 1
        self.box = tuple(map(slice, low.clip(0), high))
        centre = inside.mean(axis=0)
        self.to_voxels = upright_grid(1 / voxel_size, centre)
        self.to_box = upright_grid(1 / voxel_size, centre - low.clip(0))
        # The second moments of (x, y, z, 1), where a voxel is a small box.
        offsets = (inside - centre) * voxel_size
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

    def free_parameters(self, with_eddy: bool) -> NDArray[np.bool_]:
        """Return which parameters of a transform this head can show, (9,)."""
        if self.is_cord:
            across = np.arange(3) != self._moments.diagonal()[:3].argmax()
            return np.r_[across & self.is_thick, np.zeros(6, bool)]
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
        runs = ((places - self.to_voxels[:3, 3]) * self.voxel_size)[None]
        while len(runs) < N_BLOCKS:  # each is halved across its longest axis
            along = runs[range(len(runs)), :, runs.var(axis=1).argmax(axis=1)]
            runs = np.take_along_axis(runs, along.argsort()[..., None], 1)
            runs = runs.reshape(2 * len(runs), -1, 3)
        as_stored = np.lexsort(np.moveaxis(runs // self.voxel_size, -1, 0))
        runs = np.take_along_axis(runs, as_stored[..., None], 1)
        return read_only(runs.reshape(-1, 3).T.astype(np.float32))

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
