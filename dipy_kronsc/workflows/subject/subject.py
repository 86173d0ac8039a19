"""One scan with its fit, and the maps of it that several outputs share."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dipy.data import default_sphere, get_sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.reconst.dti import TensorFit
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.atlas.maps import MEASURES, TensorMaps
from dipy_kronsc.atlas.template import Volume
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.io.grids import mm_per_unit, scaled
from dipy_kronsc.io.images import rounded
from dipy_kronsc.io.masked_image import MaskedImage
from dipy_kronsc.io.mrtrix import to_mrtrix
from dipy_kronsc.io.pam import OUTSIDE, write_pam
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.anatomy import Anatomy
from dipy_kronsc.workflows.subject.job import Job
from dipy_kronsc.workflows.subject.measures import Inspection
from dipy_kronsc.workflows.subject.streamlines import Tracked
from dipy_kronsc.workflows.subject.surroundings import Surroundings


@dataclass(frozen=True)
class Subject:
    """Everything that the outputs of one job are made of.

    Attributes
    ----------
    job : Job
    scan : Scan
        As it was fitted; for a saved fit, as that predicts it.
    surroundings : Surroundings
        The scan itself may have nothing outside its mask.
    motion_entry : dict
        What the report says of the motion.
    fit : JointSpatialAngularFit
        With the ODF that the options name.
    with_density : JointSpatialAngularFit or None
        The same fit with the multi-tissue ODF, if one was made.
    anatomy : Anatomy or None
        The T1, if the scan was registered to one.
    tracked : Tracked
        The number and a sample of the streamlines, once they are written.
    """

    job: Job
    scan: Scan
    surroundings: Surroundings
    motion_entry: dict[str, Any]
    fit: JointSpatialAngularFit
    with_density: JointSpatialAngularFit | None
    anatomy: Anatomy | None = None
    tracked: Tracked = field(default_factory=Tracked)
    _peaks: dict[str, PeaksAndMetrics] = field(default_factory=dict)

    @property
    def options(self) -> Options:
        """The options of the job."""
        return self.job.options

    @property
    def density(self) -> JointSpatialAngularFit:
        """The fit with the fibre density, for the outputs that exist only with one."""
        assert self.with_density is not None
        return self.with_density

    def on_grid(self, values: NDArray) -> NDArray[np.float32]:
        """Put the fitted voxels' `values`, (V, ...), into a volume."""
        volume = np.zeros((*self.fit.shape, *values.shape[1:]), np.float32)
        volume[self.mask] = values
        return volume

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """The fitted voxels."""
        return self.fit.mask

    @cached_property
    def brain(self) -> NDArray[np.bool_]:
        """The voxels of the brain."""
        return self.fit.brain_mask

    @cached_property
    def is_bias_removed(self) -> bool:
        """Whether there is a fibre density, from which a bias field was divided out."""
        if self.with_density is None:
            return False
        return bool((self.density[self.fit.mask].bias_field != 1).any())

    def to_save(self, values: NDArray, of_brain: bool) -> NDArray:
        """Return `values`; for a small file rounded, and perhaps cut to the brain.

        Those that are cut are the fitted voxels', (V, ...).
        """
        if not self.options.small_files:
            return values
        values = rounded(values)
        if of_brain and values.dtype.kind == "f":
            values[~self.brain[self.mask]] = 0
        return values

    def image_of(self, values: NDArray, outside: float = 0) -> NDArray | MaskedImage:
        """Return the map to save of the fitted voxels' `values`, (V, ...)."""
        values = self.to_save(values, of_brain=True)
        if values.ndim > 1:
            return MaskedImage(values.reshape(len(values), -1), self.mask, outside)
        image = np.zeros(self.mask.shape, values.dtype)
        image[self.mask] = values
        return image

    @cached_property
    def tensor(self) -> TensorFit:
        """The diffusion tensors of the fitted voxels, (V,)."""
        return self.fit[self.mask].tensor

    @cached_property
    def tensor_maps(self) -> TensorMaps:
        """The measures of the tensors, as they are saved."""
        rows = {
            name: getattr(self.tensor, name).astype(np.float32) for name in MEASURES
        }
        images = {n: self.on_grid(self.to_save(r, True)) for n, r in rows.items()}
        return TensorMaps(Volume(self.brain, self.scan.affine), images)

    @cached_property
    def inspection(self) -> Inspection:
        """The scan beside its fit, for the report and the picture."""
        return Inspection(self.scan, self.fit)

    def colour_fa(self) -> NDArray:
        """Return the colour FA in world axes, (V, 3)."""
        axes = self.tensor.evecs[..., 0] @ voxel_to_world(self.scan.affine).T
        return (abs(axes) * self.tensor.fa[..., None]).astype(np.float32)

    def write_streamlines(self, path: Path) -> None:
        """Track into a file, and keep a sample in `tracked`."""
        assert self.options.track is not None
        self.tracked.write(path, self.density, self.options.track, self.scan.header)

    def peaks(self, of_density: bool = False) -> PeaksAndMetrics:
        """Return the peaks of the options' ODF, or of the density, in the mask alone.

        The arrays have a row for each fitted voxel, as a whole volume is mostly zeros.
        """
        options = self.options
        odf = "multi_tissue" if of_density else options.odf
        if odf not in self._peaks:
            self._peaks.clear()  # the outputs of one ODF follow each other
            fit = self.density if of_density else self.fit
            name = options.sphere_name
            self._peaks[odf] = fit[fit.mask].peaks(
                get_sphere(name=name) if name else default_sphere,
                relative_peak_threshold=options.relative_peak_threshold,
                min_separation_angle=options.min_separation_angle,
            )
        return self._peaks[odf]

    def write_peaks(self, path: Path, of_density: bool = False) -> None:
        """Write a PAM5 file, whose affine DIPY takes to be that of the images."""
        affine = scaled(self.scan.affine, 1 / mm_per_unit(self.scan.header))
        pam = self.peaks(of_density)
        mask = self.mask
        if self.options.small_files:
            pam = copy.copy(pam)
            rows = self.brain[mask]
            for name in OUTSIDE:
                values = getattr(pam, name)[rows]
                # Directions stay of unit length, and are few enough to compress.
                setattr(pam, name, values if name == "peak_dirs" else rounded(values))
            mask = self.brain
        write_pam(path, pam, mask, affine)

    def write_compressed(self, path: Path) -> None:
        """Save the compressed fit, and log its figures."""
        fit = self.fit if self.with_density is None else self.with_density
        small = fit.compress()
        small.save(path)
        figures = small.compression
        assert figures is not None
        logger.info(
            "The compressed fit has %.3g MB and %.3g atoms per voxel, and lies %.2f "
            "times the noise from the fit.",
            figures.n_bytes / 1e6,
            figures.atoms_per_voxel,
            figures.distance,
        )

    def for_mrtrix(self, of_density: bool = False) -> NDArray:
        """Return the options' ODF, or the density, as MRtrix takes it, (V, n_coeff)."""
        shm_coeff = self.peaks(of_density).shm_coeff
        return to_mrtrix(shm_coeff, self.scan.affine)

    @cached_property
    def fractions(self) -> NDArray:
        """The signal's shares of fluid, grey matter and white matter, (V, 3)."""
        return self.density[self.mask].volume_fractions.astype(np.float32)
