"""The maps of a scan that regions and bundles are averaged over."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.atlas.template import Volume
from dipy_kronsc.fit import JointSpatialAngularFit, require_whole

MEASURES = "fa", "md", "rd", "ad"
Row = dict[str, float | str | None]


class TensorMaps(NamedTuple):
    """A scan's brain, with its affine, and an image for each of the `MEASURES`."""

    brain: Volume
    images: dict[str, NDArray]

    @classmethod
    def of(cls, fit: JointSpatialAngularFit) -> Self:
        """Return the maps of a whole fit."""
        require_whole(fit, "A part of a fit cannot be registered")
        if fit.affine is None or len(fit.shape) != 3:
            raise ValueError(
                "An atlas needs a volume and its affine. Fit a Scan, or give affine=."
            )
        tensor = fit.tensor
        images = {name: getattr(tensor, name).astype(np.float32) for name in MEASURES}
        return cls(Volume(fit.brain_mask, fit.affine), images)

    def means(self, voxels: NDArray, volume: float) -> Row:
        """Average over `voxels`, (3, P), which may recur, and fill `volume` voxels."""
        means: Row = {"volume_ml": volume * self.brain.voxel_volume / 1000}
        for name, image in self.images.items():
            means[name] = float(image[tuple(voxels)].mean(dtype=float))
        return means
