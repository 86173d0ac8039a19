"""Tractograms, and the transform that takes them to the anatomy."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import own_warning_filters

_TO_ITK = np.diag([-1.0, -1, 1, 1])  # its world is left, posterior and superior


def write_tractogram(path: Path, tractogram: Any) -> None:
    """Write a `StatefulTractogram` as TRX, TCK or TRK, by the name."""
    # Only now, since it is slow to import.
    from dipy.io.streamline import save_tractogram

    with own_warning_filters():
        save_tractogram(tractogram, str(path), bbox_valid_check=False)


def write_itk_transform(path: Path, to_anatomy: NDArray) -> None:
    """Write the move, (4, 4), so that ANTs resamples the scan to the anatomy by it.

    ITK's transforms go the other way, from the points of the fixed image.
    """
    matrix = _TO_ITK @ np.linalg.inv(to_anatomy) @ _TO_ITK
    numbers = " ".join(f"{x:.9g}" for x in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    path.write_text(
        "#Insight Transform File V1.0\n#Transform 0\n"
        f"Transform: AffineTransform_double_3_3\nParameters: {numbers}\n"
        "FixedParameters: 0 0 0\n"
    )
