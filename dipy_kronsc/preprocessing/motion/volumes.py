"""The volumes of a scan, with what is known of each, as registration reads them."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.damage.missing import TrueZeros, outside_the_view
from dipy_kronsc.core.rows import copy_masked
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import Spline, linear, smoothed, subsampled
from dipy_kronsc.preprocessing.motion.transforms import apply

_LEAST_WEIGHT = 0.5  # of a volume's best; a sample below it has no say in the alignment
# Anisotropy brightens whole regions, and so their edges, which looks like a move.
# Detail alone shows a true one, so this share of the smooth part is taken away. Without
# that a still phantom moves by 0.27 voxels, not 0.06.
_SMOOTH_SHARE = np.float32(0.9)
_SMOOTH_BLUR = 1.0  # voxels by which that part is blurred more than the image
_HALVES_FROM = 1.2  # voxels of blur, which leave nothing that half as many would lose
_FEW = 50_000  # voxels, of which reading half saves no time
_LEAST_KNOWN = 0.6  # of what a blurred voxel averages; below this it has no say


class Blurred:
    """One volume at one level of detail.

    Parameters
    ----------
    image : ndarray, shape (X, Y, Z)
    known : ndarray of bool, shape (X, Y, Z), or None for all
        The voxels that enter the blur.
    head : Head
    blur : float
        The Gaussian's width in voxels.
    only_detail : bool, optional
        Take away most of what is smoother than that.
    """

    def __init__(
        self,
        image: NDArray,
        known: NDArray[np.bool_] | None,
        head: Head,
        blur: float,
        *,
        only_detail: bool = False,
    ) -> None:
        image = image[head.box]
        widths = head.widths(blur)
        wider = head.widths(blur + _SMOOTH_BLUR)
        self._head = head
        self._shape = np.array(image.shape)
        # Within one width of the blur from a cut edge, a value is partly made up.
        self._margins = 0.5 - np.array(widths, np.float32)
        self._scales = np.ones((3, 1), np.float32)  # of the spline's grid to the box
        self._trust = None
        if known is not None and not known[head.box].all():
            known = known[head.box]
            if only_detail:
                image = image - _SMOOTH_SHARE * _local_mean(image, known, wider)[0]
            image, share = _local_mean(image, known, widths)
            self._trust = ((share - _LEAST_KNOWN) / (1 - _LEAST_KNOWN)).clip(0, 1) ** 2
            self._spline = Spline(image)
        elif not only_detail:
            self._spline = Spline(image, widths)
        elif blur < _HALVES_FROM or image.size <= _FEW:
            self._spline = Spline(_detail(image, wider), widths)
        else:
            is_halved = np.array(widths) >= _HALVES_FROM
            shape = np.where(is_halved, (self._shape + 1) // 2, self._shape)
            self._scales[:, 0] = shape / self._shape
            image = subsampled(image, widths, tuple(shape))
            self._spline = Spline(_detail(image, tuple(wider * self._scales[:, 0])))

    def read(
        self, transform: NDArray, points: NDArray, with_slopes: bool = True
    ) -> NDArray[np.float32]:
        """Read the image where `transform`, (4, 4), takes `points`, (3, P).

        Returns
        -------
        ndarray, shape (5, P)
            The trust from 0 to 1, the value, and its three slopes per mm. The slopes
            are zero unless `with_slopes`.
        """
        head = self._head
        places = apply(head.to_box @ transform, points)
        result = np.zeros((5, points.shape[1]), np.float32)

        # From the edge of the view, the trust rises over one voxel, as a step would let
        # the search go round in circles.
        trust = result[0]
        trust[:] = 1
        last = (self._shape - 1).astype(np.float32)
        for axis in np.flatnonzero(head.is_thick):
            depths = np.minimum(places[axis], last[axis] - places[axis])
            np.minimum(trust, depths + self._margins[axis], out=trust)
        np.maximum(trust, 0, out=trust)
        if self._trust is not None:
            trust *= linear(self._trust, places)

        places *= self._scales
        places += (self._scales - 1) / 2
        values = self._spline.read(places, with_slopes)
        result[1] = values[0]
        if with_slopes:
            steps = (head.to_voxels @ transform)[:3, :3] * self._scales * head.is_thick
            np.matmul(steps.T.astype(np.float32), values[1:], out=result[2:])
        return result


def _detail(image: NDArray, widths: tuple[float, ...]) -> NDArray:
    return image - _SMOOTH_SHARE * smoothed(image, widths)


def _local_mean(
    image: NDArray, known: NDArray[np.bool_], widths: tuple[float, ...]
) -> tuple[NDArray, NDArray]:
    """Return the Gaussian mean of the `known` voxels, and their share of its weight."""
    share = smoothed(known, widths)
    return smoothed(np.where(known, image, 0), widths) / np.maximum(share, 1e-3), share


def head_of(scan: Scan) -> Head:
    """Return the part of a `checked` scan that is aligned."""
    blank = np.asarray(~scan.data.any(axis=-1))
    return Head(scan.mask, voxel_size_of(scan.affine), blank)


@dataclass(frozen=True)
class Volumes:
    """The real images of a scan.

    Attributes
    ----------
    images : ndarray, shape (X, Y, Z, N)
    given_weights : ndarray, shape (X, Y, Z, N), or None
    head : Head
    slice_axis : int, or None until it is found
    gaps : dict
        For some volumes, the samples that hold nothing; each broadcasts to the grid.
    """

    images: NDArray
    given_weights: NDArray | None
    head: Head
    slice_axis: int | None
    gaps: dict[int, NDArray[np.bool_]] = field(default_factory=dict)

    def have_signal(self) -> NDArray[np.bool_]:
        """Return which volumes have any sample that counts, (N,)."""

        def has_signal(volume: int) -> bool:
            image = self.images[..., volume]
            counts = np.isfinite(image) & (image != 0)
            weights = self.weights(volume)
            if weights is not None:
                counts &= weights > 0
            return bool(counts.any())

        return np.array(map_items(has_signal, range(self.images.shape[-1])))

    def with_gaps(self, gaps: dict[int, NDArray[np.bool_]]) -> "Volumes":
        """Return these volumes with more `gaps`."""
        joined = {v: gap | self.gaps.get(v, False) for v, gap in gaps.items()}
        return replace(self, gaps=self.gaps | joined)

    def without_empty_samples(self, gtab: GradientTable) -> "Volumes":
        """Return these volumes with gaps for NaN, infinity and regions of zeros."""
        mask = self.head.mask
        is_b0 = gtab.b0s_mask
        indices = range(len(is_b0))
        whole = map_items(lambda v: np.isfinite(self.images[..., v]).all(), indices)
        gaps = {v: ~np.isfinite(self.images[..., v]) for v in indices if not whole[v]}
        samples = copy_masked(self.images, mask, [np.array(indices)])[0]
        samples[~samples.any(axis=1)] = 1  # the mask is too wide there, no more
        weighted_column = np.cumsum(~is_b0) - 1

        @cache  # most scans never need it
        def true_zeros() -> TrueZeros:
            known = finite(samples)
            return TrueZeros(known[:, ~is_b0], known[:, is_b0].max(axis=1), gtab)

        def are_true(rows: NDArray, volume: int) -> bool:
            return not is_b0[volume] and true_zeros()(rows, weighted_column[volume])

        unseen = outside_the_view(samples, mask, None, are_true)
        if unseen is not None:
            for volume in np.flatnonzero(unseen.any(axis=0)).tolist():
                gap = gaps.setdefault(volume, np.zeros(mask.shape, bool))
                gap[mask] |= unseen[:, volume]
        return self.with_gaps(gaps)

    def weights(self, volume: int) -> NDArray[np.float32] | None:
        """Return a volume's weights, (X, Y, Z), or None if all are 1."""
        given = 1.0 if self.given_weights is None else self.given_weights[..., volume]
        if volume not in self.gaps and np.min(given) == 1:
            return None
        weights = np.where(self.gaps.get(volume, False), 0, np.nan_to_num(given))
        return np.broadcast_to(weights.clip(0, 1).astype("f4"), self.head.mask.shape)

    def known(self, volume: int) -> NDArray[np.bool_] | None:
        """Return the samples of a volume that can be trusted, or None for all."""
        weights = self.weights(volume)
        return None if weights is None else weights > _LEAST_WEIGHT * weights.max()

    def blurred(self, volume: int, blur: float) -> Blurred:
        """Return the detail of a volume at `blur` voxels, for its registration."""
        image = self.images[..., volume]
        return Blurred(image, self.known(volume), self.head, blur, only_detail=True)
