"""The first of a job's T1s that its scan can be registered to."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.annex import require_fetched
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.grids import to_itk_world
from dipy_kronsc.io.images import ImageFile, read_volume
from dipy_kronsc.preprocessing.motion.to_anatomy import AnatomyPair, normalised
from dipy_kronsc.workflows.subject.job import Job
from dipy_kronsc.workflows.subject.surroundings import Surroundings

_SAME_PLACE = 0.01  # in each entry of a matrix; more than a qform's rounding


class Anatomy(NamedTuple):
    """A T1 that a scan is registered to.

    Attributes
    ----------
    path : Path
    image : ndarray of three axes
        From 0 to 1.
    affine : ndarray, shape (4, 4)
    transform, for_itk : ndarray, shape (4, 4)
        From the scan's world to the T1's, and to where ITK places the T1.
    """

    path: Path
    image: NDArray
    affine: NDArray
    transform: NDArray
    for_itk: NDArray


def registered_anatomy(
    job: Job, scan: Scan, whole: Surroundings, brain: NDArray[np.bool_]
) -> Anatomy | None:
    """Return the first T1 that matches `scan`, if any. Warn of each that does not."""
    for path in job.anatomies:
        logger.info("Registering the scan to %s.", path.name)
        try:
            require_fetched([path])
            t1, affine = read_volume(path)
            assert whole.mean_weighted is not None
            means = whole.mean_b0, whole.mean_weighted
            move = AnatomyPair(scan, *means, brain, t1, affine).rigid_move()
        except (ValueError, OSError, MemoryError) as error:
            warn(f"There is no transform to {path.name}. {error}")
            continue
        if path != job.anatomies[0]:
            warn(f"The transform leads to {path.name} instead.")
        to_itk = to_itk_world(ImageFile(path).header)
        if not np.allclose(to_itk, np.eye(4), atol=_SAME_PLACE):
            warn(
                f"ANTs places {path.name} elsewhere than MRtrix and nibabel do, since "
                "its qform and its sform do not agree. The transform is right for ANTs "
                "alone."
            )
        if not np.allclose(to_itk_world(scan.header), np.eye(4), atol=_SAME_PLACE):
            warn(
                "The scan's qform and its sform do not agree. So in ANTs the transform "
                "to the T1 suits the maps, but not the images that keep its header."
            )
        return Anatomy(path, normalised(t1), affine, move, to_itk @ move)
    return None
