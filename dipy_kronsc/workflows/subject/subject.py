"""One scan with its fit, and the maps of it that several outputs share."""

import copy
import threading
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.data import default_sphere, get_sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.reconst.dti import TensorFit
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.mask import average_volumes
from dipy_kronsc.core.rows import paste_masked
from dipy_kronsc.core.scan import Scan, is_complex
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.io.grids import mm_per_unit, scaled
from dipy_kronsc.io.images import rounded
from dipy_kronsc.io.mrtrix import to_mrtrix
from dipy_kronsc.io.pam import OUTSIDE, write_pam
from dipy_kronsc.workflows.options import Options

Paths = dict[str, Path]

_WHITE_FA = 0.2  # where its outline lies nearest to the T1's
_DRAWING = threading.Lock()  # matplotlib is not thread-safe
# Interpolation leaves a few negative magnitudes; a real-valued scan has more.
_MOST_NEGATIVE_MAGNITUDES = 0.01


class Anatomy(NamedTuple):
    """A T1, its affine, and the move from the scan's world to its own."""

    image: NDArray
    affine: NDArray
    move: NDArray


@dataclass(frozen=True)
class Subject:
    """A `scan` as it was fitted, the files that it came from, and its `fit`.

    `raw_b0` is from before any correction, and `motion` is the report's entry.
    `density` is the same fit with the multi-tissue ODF, or None if no output needs it.
    `anatomy` is an `Anatomy`, if the scan was registered to one.
    """

    options: Options
    inputs: Paths
    scan: Scan
    raw_b0: NDArray
    motion: dict[str, Any]
    fit: JointSpatialAngularFit
    density: Any
    anatomy: Any = None
    _peaks: dict[int, PeaksAndMetrics] = field(default_factory=dict)

    def on_grid(
        self, values: NDArray, dtype: Any = np.float32, outside: float = 0
    ) -> NDArray:
        """Put the fitted voxels' `values`, (V, ...), into a volume in NIfTI's order."""
        volume = np.zeros((*self.fit.shape, *values.shape[1:]), dtype, order="F")
        if outside:
            volume[...] = outside
        paste_masked(values, self.fit.mask, out=volume)
        return volume

    @cached_property
    def is_bias_removed(self) -> bool:
        """Whether there is a fibre density, from which a bias field was divided out."""
        if self.density is None:
            return False
        return bool((self.density[self.fit.mask].bias_field != 1).any())

    def to_save(self, image: NDArray, of_brain: bool) -> NDArray:
        """Return `image` as a file is to hold it."""
        if not self.options.shrinks_files:
            return image
        if of_brain and image.dtype.kind == "f":
            image = image.copy(order="K")
            image[~self.fit.brain_mask] = 0
        return rounded(image)

    @cached_property
    def tensor(self) -> TensorFit:
        """The fit's."""
        return self.fit.tensor

    def colour_fa(self) -> NDArray:
        """Return it in world axes, (X, Y, Z, 3)."""
        axes = self.tensor.evecs[..., 0] @ voxel_to_world(self.scan.affine).T
        return (abs(axes) * self.tensor.fa[..., None]).astype(np.float32)

    def mean_b0(self) -> NDArray:
        """Return the corrected scan's, also outside the mask."""
        scan = self.scan
        return finite(average_volumes(scan.data, scan.weights, scan.gtab.b0s_mask))

    @cached_property
    def tractogram(self) -> Any:
        """The streamlines that are asked for, or None."""
        if self.options.track is None or self.density is None:
            return None
        logger.info("Tracking %d streamlines.", self.options.track)
        return self.density.track(self.options.track)

    def peaks(self, fit: JointSpatialAngularFit) -> PeaksAndMetrics:
        """Return those of the mask alone: a whole volume of ODFs is mostly zeros."""
        if id(fit) not in self._peaks:
            self._peaks.clear()  # the outputs of one ODF follow each other
            options, name = self.options, self.options.sphere_name
            self._peaks[id(fit)] = fit[fit.mask].peaks(
                get_sphere(name=name) if name else default_sphere,
                relative_peak_threshold=options.relative_peak_threshold,
                min_separation_angle=options.min_separation_angle,
            )
        return self._peaks[id(fit)]

    def write_peaks(self, fit: JointSpatialAngularFit, path: Path) -> None:
        """Write the PAM5 file, whose affine DIPY takes to be that of the images."""
        affine = scaled(self.scan.affine, 1 / mm_per_unit(self.scan.header))
        pam, mask = self.peaks(fit), fit.mask
        if self.options.shrinks_files:
            pam, rows = copy.copy(pam), fit.brain_mask[mask]
            for name in OUTSIDE:
                values = getattr(pam, name)[rows]
                # Directions stay of unit length, and are few enough to compress.
                setattr(pam, name, values if name == "peak_dirs" else rounded(values))
            mask = fit.brain_mask
        write_pam(path, pam, mask, affine)

    def write_compressed(self, path: Path) -> None:
        """Save the compressed fit, and log its figures."""
        (small := (self.density or self.fit).compress()).save(path)
        figures: Any = small.compression
        logger.info(
            "The compressed fit has %.3g MB and %.3g atoms per voxel, and lies %.2f "
            "times the noise from the fit.",
            *(figures.n_bytes / 1e6, figures.atoms_per_voxel, figures.distance),
        )

    def for_mrtrix(self, fit: JointSpatialAngularFit) -> NDArray:
        """Return the ODFs of `fit` in MRtrix's basis and frame."""
        return self.on_grid(to_mrtrix(self.peaks(fit).shm_coeff, self.scan.affine))

    @cached_property
    def fractions(self) -> NDArray:
        """Fluid, grey matter and white matter, (X, Y, Z, 3)."""
        return self.density.volume_fractions.astype(np.float32)

    @cached_property
    def denoised(self) -> NDArray[np.float32]:
        """The denoised scan, (X, Y, Z, N)."""
        return self.fit.denoise(self.scan)

    @cached_property
    def lowest(self) -> float:
        """The least value that a sample can have: 0, if they are magnitudes."""
        scan, is_negative = self.scan, self.scan.data[self.fit.mask] < 0
        if scan.weights is not None:  # a sample of weight 0 may hold anything
            is_negative &= scan.weights[self.fit.mask] > 0
        is_signed = is_complex(scan) or is_negative.mean() > _MOST_NEGATIVE_MAGNITUDES
        return -np.inf if is_signed else 0

    def draw(self, path: Path) -> None:
        """Write the picture of the fit."""
        with _DRAWING:
            # Only now, since matplotlib is slow to import.
            from dipy_kronsc.plot.planes import Views
            from dipy_kronsc.plot.quality import quality_page

            scan, record = self.scan, self.scan.motion
            motion: Any = (
                record and np.c_[record.parameters, record.eddy_currents[:, 0]]
            )
            distortion = None if scan.field is None else (scan, self.raw_b0)
            anatomy, white = self.anatomy, self.tensor.fa / (2 * _WHITE_FA)
            views = Views(
                self.mean_b0(),
                self.colour_fa() * self.fit.brain_mask[..., None],
                white * self.fit.brain_mask,
                anatomy
                and (anatomy.image, np.linalg.solve(anatomy.move, anatomy.affine)),
                self.tractogram and self.tractogram.streamlines,
            )
            figure = quality_page(
                self.fit, scan.data, self.density, motion, distortion, views
            )
            figure.savefig(path)
