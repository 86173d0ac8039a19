"""A scan's streamlines, which go to their file as they are found."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from nibabel import Nifti1Header
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.fit import JointSpatialAngularFit, fiber_density
from dipy_kronsc.io.streamlines import write_tractogram
from dipy_kronsc.tracking.tracker import Tracker

_SAMPLE = 5000  # streamlines; more would hide each other in a picture


@dataclass
class Tracked:
    """What is kept of the streamlines that were written.

    Attributes
    ----------
    count : int or None
        None unless some were asked for, and their file has been written.
    sample : list of ndarray, shape (n_points, 3)
        The first ones, which are a random choice; in world coordinates, in mm.
    """

    count: int | None = None
    sample: list[NDArray] = field(default_factory=list)

    def write(
        self, path: Path, fit: JointSpatialAngularFit, count: int, header: Nifti1Header
    ) -> None:
        """Write the streamlines of ``fit.track(count)`` for a scan with `header`."""
        logger.info("Tracking %d streamlines.", count)
        tracker = Tracker(fiber_density(fit))

        def watched() -> Iterator[NDArray]:
            self.count = 0
            for line in tracker.streamlines(count, verbose=fit.model.verbose):
                self.count += 1
                if self.count <= _SAMPLE:
                    self.sample.append(line)
                yield line

        write_tractogram(path, watched(), header)
