"""What `Scan.save` wrote beside an image, for reading it back."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate.samples.slice_axis import USUAL_AXIS
from dipy_kronsc.io._bids.files import beside
from dipy_kronsc.io._bids.sidecar import SAVED_PARTS, SAVED_SCAN, is_saved_scan
from dipy_kronsc.io._images import ImageFile


class SavedScan(NamedTuple):
    """The entry of a saved scan's sidecar.

    Attributes
    ----------
    files : dict
        Those of its "mask" and of any "weights".
    lost_slices : ndarray of int, shape (n, 2), or None
        The slice and the volume of each; None if they were not looked for.
    """

    files: dict[str, Path]
    b0_threshold: float
    is_mask_computed: bool
    lost_slices: NDArray[np.intp] | None

    @classmethod
    def of(cls, image: Path, fields: Mapping[str, Any]) -> "SavedScan | None":
        """Return the record in the sidecar's `fields`; None for any other image."""
        if not is_saved_scan(fields):
            return None
        entry = fields[SAVED_SCAN]
        try:
            parts = ["mask", "weights"] if entry["HasWeights"] else ["mask"]
            lost = entry["LostSlices"]
            return cls(
                {part: beside(image, SAVED_PARTS[part]) for part in parts},
                float(entry["B0Threshold"]),
                bool(entry["MaskIsComputed"]),
                None if lost is None else np.array(lost, np.intp).reshape(-1, 2),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"In the sidecar of {image}, {SAVED_SCAN} is damaged ({error!r}). Save "
                "the scan again, or delete that field to read the image alone."
            ) from None

    def file(self, part: str) -> Path:
        """Return that of the "mask" or the "weights", or raise if it is gone."""
        path = self.files[part]
        if not (path.exists() or path.is_symlink()):
            raise FileNotFoundError(
                f"{path} was saved with the scan, but is not there. Put it back, or "
                f"delete {SAVED_SCAN} from the sidecar to read the image alone."
            )
        return path

    def outliers(
        self, image: ImageFile, slice_axis: int | None
    ) -> NDArray[np.bool_] | None:
        """Return the lost slices as `Scan.outliers` has them, (slices, volumes)."""
        if self.lost_slices is None:
            return None
        n_slices = image.grid[USUAL_AXIS if slice_axis is None else slice_axis]
        outliers = np.zeros((n_slices, image.n_volumes), bool)
        if (self.lost_slices >= outliers.shape).any():
            raise ValueError(
                f"The sidecar of {image.path} lists lost slices that the image does "
                f"not have. If it was cut, delete {SAVED_SCAN} from the sidecar."
            )
        slices, volumes = self.lost_slices.T
        outliers[slices, volumes] = True
        return outliers
