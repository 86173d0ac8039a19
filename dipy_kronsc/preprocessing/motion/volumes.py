"""The volumes of a scan, with what is known of each, on the grid of its head."""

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
from dipy_kronsc.preprocessing.motion.blurred import Blurred
from dipy_kronsc.preprocessing.motion.head import Head

_LEAST_WEIGHT = 0.5  # of a volume's best; a sample below it has no say in the alignment


def head_of(scan: Scan) -> Head:
    """Return the part of a `checked` scan that is aligned."""
    blank = np.asarray(~scan.data.any(axis=-1))
    return Head(scan.mask, voxel_size_of(scan.affine), blank)


@dataclass(frozen=True)
class Volumes:
    """Real images, (X, Y, Z, N), and their weights, of the same shape or None.

    Attributes
    ----------
    slice_axis : int or None, until it is found
    gaps : dict
        For some volumes, the samples that hold nothing; each broadcasts to the grid.
    """

    images: NDArray
    given_weights: NDArray | None
    head: Head
    slice_axis: int | None
    gaps: dict[int, NDArray[np.bool_]] = field(default_factory=dict)

    @classmethod
    def of(cls, scan: Scan) -> "Volumes":
        """Return those of a `checked` scan."""
        return cls(scan.data, scan.weights, head_of(scan), scan.slice_axis)

    def have_signal(self) -> NDArray[np.bool_]:
        """Return which volumes have any sample that counts, (N,)."""

        def has_signal(volume: int) -> bool:
            image, weights = self.images[..., volume], self.weights(volume)
            counts = np.isfinite(image) & (image != 0)
            return bool((counts if weights is None else counts & (weights > 0)).any())

        return np.array(map_items(has_signal, range(self.images.shape[-1])))

    def with_gaps(self, gaps: dict[int, NDArray[np.bool_]]) -> "Volumes":
        """Return these volumes with more `gaps`."""
        joined = {v: gap | self.gaps.get(v, False) for v, gap in gaps.items()}
        return replace(self, gaps=self.gaps | joined)

    def without_empty_samples(self, gtab: GradientTable) -> "Volumes":
        """Return these volumes with gaps for NaN, infinity and regions of zeros."""
        mask, indices = self.head.mask, range(self.images.shape[-1])
        whole = map_items(lambda v: np.isfinite(self.images[..., v]).all(), indices)
        gaps = {v: ~np.isfinite(self.images[..., v]) for v in indices if not whole[v]}
        samples = copy_masked(self.images, mask, [np.array(indices)])[0]
        samples[~samples.any(axis=1)] = 1  # the mask is too wide there, no more
        b0s, columns = gtab.b0s_mask, np.cumsum(~gtab.b0s_mask) - 1

        def are_true(rows: NDArray, volume: int) -> bool:
            return not b0s[volume] and true_zeros()(rows, columns[volume])

        @cache
        def true_zeros() -> TrueZeros:
            known = finite(samples)
            return TrueZeros(known[:, ~b0s], known[:, b0s].max(axis=1), gtab)

        unseen = outside_the_view(samples, mask, None, are_true)
        for volume, rows in enumerate([] if unseen is None else unseen.T):
            if rows.any():
                gaps.setdefault(volume, np.zeros(mask.shape, bool))[mask] |= rows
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
        """Return a volume as registration reads it."""
        image, known = self.images[..., volume], self.known(volume)
        return Blurred(image, known, self.head, blur, only_detail=True)
