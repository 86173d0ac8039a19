"""The files of `dipy_fit_kronsc`: peaks, ODFs, and maps to stop tracking on."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dipy.data import SPHERE_FILES, default_sphere, get_sphere

from dipy_kronsc._maps.odf import check_odf
from dipy_kronsc._maps.peaks import check_peak_options
from dipy_kronsc._maps.tensor import tensor_fa
from dipy_kronsc._maps.tissue.density import require_density_memory
from dipy_kronsc._maps.tissue.responses import check_responses
from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._utils.checks import check_choice
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.io import Scan
from dipy_kronsc.io._images import write_image
from dipy_kronsc.io._mrtrix import describe_mrtrix_sh, to_mrtrix
from dipy_kronsc.io._pam import OUTSIDE, write_pam
from dipy_kronsc.io._responses import read_mrtrix_responses
from dipy_kronsc.io._tables.text import write_json
from dipy_kronsc.workflows._subject import tissues
from dipy_kronsc.workflows._subject.options import (
    OdfOptions,
)
from dipy_kronsc.workflows._subject.products import Paths, Product, Subject

# The images of dipy_fit_csa: their arrays in the PAM5 file, and their types there.
_PAM_IMAGES = {
    "out_shm": ("shm_coeff", np.float32),
    "out_peaks_dir": ("peak_dirs", np.float32),
    "out_peaks_values": ("peak_values", np.float32),
    "out_peaks_indices": ("peak_indices", np.int32),
    "out_gfa": ("gfa", np.float64),
    "out_qa": ("qa", np.float64),
}


class Odfs(Product):
    """Peaks and ODFs."""

    command = "dipy_fit_kronsc"
    options: OdfOptions

    def __init__(self, options: OdfOptions) -> None:
        super().__init__(options)
        check_peak_options(
            options.relative_peak_threshold, options.min_separation_angle
        )
        if options.sphere_name is not None:
            check_choice("sphere_name", options.sphere_name, SPHERE_FILES)
        if options.frf is not None and len(options.frf) != 3:
            raise ValueError(
                f"frf needs three eigenvalues, such as 15 4 4, not {options.frf}."
            )
        response = None if options.frf is None else (1e-4 * np.array(options.frf), 1.0)
        self.response = check_odf(options.odf, response)
        if response is not None and self.tracks_density:
            raise ValueError(
                "frf is the response of odf='fiber'. For 'multi_tissue', give "
                "response_files."
            )
        given = options.response_files
        # Absolute, since a cluster's workers may start in another folder.
        self.response_files = [
            Path(path).absolute()
            for path in (
                [given] if isinstance(given, str | os.PathLike) else given or []
            )
        ]
        if self.response_files and not self.needs_density:
            raise ValueError("response_files mean nothing without odf='multi_tissue'.")
        self.tissue_response = None
        if self.response_files:
            self.tissue_response = read_mrtrix_responses(self.response_files)
            if any(map(options.is_named, tissues.RESPONSES)):
                raise ValueError(
                    "With response_files no response is estimated, so none is written. "
                    "Leave out those or the out_ flags of the responses."
                )

    @property
    def tracks_density(self) -> bool:
        """Whether the fibre density is the ODF of the peaks."""
        return self.options.odf == "multi_tissue"

    @property
    def needs_density(self) -> bool:
        """Whether any output comes of the fibre density."""
        named = map(self.options.is_named, (*tissues.MAPS, *tissues.RESPONSES))
        return self.tracks_density or any(named)

    def own_outputs(self) -> dict[str, bool]:
        parts = [*_PAM_IMAGES, "out_sphere", "out_b"]
        return {
            "out_pam": True,
            "out_fa": True,
            **dict.fromkeys(parts, self.options.extract_pam_values),
            "out_mrtrix": self.options.save_mrtrix or self.tracks_density,
            **self.tissue_outputs(self.tracks_density),
        }

    def tissue_outputs(self, is_wanted: bool) -> dict[str, bool]:
        """Return the tissue maps and responses; given responses are not written."""
        estimates = is_wanted and not self.response_files
        return dict.fromkeys(tissues.MAPS, is_wanted) | dict.fromkeys(
            tissues.RESPONSES, estimates
        )

    def other_inputs(self) -> list[Path]:
        return self.response_files

    def settings(self) -> dict[str, Any]:
        files = list(map(str, self.response_files))
        return super().settings() | {"response_files": files or None}

    def check(self, scan: Scan, model: JointSpatialAngularModel) -> None:
        if self.tissue_response is not None:
            check_responses(self.tissue_response, scan.gtab)
        if self.needs_density:
            n_voxels, order = int(scan.mask.sum()), model.sh_order_max
            require_density_memory(n_voxels, len(scan.gtab.bvals), order)
        exports = self.options.save_mrtrix or self.options.is_named("out_mrtrix")
        if exports and self.options.odf == "funk_radon" and not self.needs_density:
            warn(
                "The Funk-Radon ODF is blunt and is no fibre density, so MRtrix tracks "
                "badly on it. Add --odf multi_tissue."
            )

    def view(self, subject: Subject) -> Subject:
        fit, density = subject.fit, None
        if self.needs_density:
            density = self.density_of(fit)
        if self.tracks_density and density is not None:
            return replace(subject, fit=density, density=density)
        fit = fit.with_odf(self.options.odf, response=self.response)
        return replace(subject, fit=fit, density=density)

    def density_of(self, fit: JointSpatialAngularFit) -> JointSpatialAngularFit | None:
        """Return `fit` with the multi-tissue ODF."""
        logger.info("Deconvolving the fibre density and the tissues.")
        return fit.with_odf("multi_tissue", response=self.tissue_response)

    def write_own(self, subject: Subject, paths: Paths) -> None:
        affine, fit = subject.scan.affine, subject.fit
        # The masked voxels alone: a whole volume of ODFs is mostly zeros.
        fa = tensor_fa(fit[fit.mask].predict(), fit.model.gtab)
        write_image(paths["out_fa"], subject.on_grid(fa), affine)
        pam = self.write_peaks(subject, fit, paths["out_pam"], paths.get("out_mrtrix"))
        for flag, (name, dtype) in _PAM_IMAGES.items():
            if flag in paths:
                values = getattr(pam, name)
                values = values.reshape(len(fa), -1) if values.ndim > 2 else values
                volume = subject.on_grid(values, dtype, OUTSIDE[name])
                write_image(paths[flag], volume, affine)
        if "out_b" in paths:
            write_image(paths["out_b"], pam.B, affine)
        if "out_sphere" in paths:
            np.savetxt(paths["out_sphere"], pam.sphere.vertices)
        if "out_mrtrix" in paths:
            write_json(paths["out_mrtrix_json"], self.odf_sidecar(subject, len(pam.B)))
        if subject.density is not None:
            tissues.write_tissues(subject.density, paths)

    def write_peaks(
        self,
        subject: Subject,
        fit: JointSpatialAngularFit,
        pam_path: Path,
        mrtrix_path: Path | None,
    ) -> Any:
        """Write the ODFs of `fit` for DIPY and MRtrix; return the peaks of its mask."""
        options, affine = self.options, subject.scan.affine
        name = options.sphere_name
        pam = fit[fit.mask].peaks(
            get_sphere(name=name) if name else default_sphere,
            relative_peak_threshold=options.relative_peak_threshold,
            min_separation_angle=options.min_separation_angle,
        )
        write_pam(pam_path, pam, fit.mask, affine)
        if mrtrix_path is not None:
            converted = subject.on_grid(to_mrtrix(pam.shm_coeff, affine))
            write_image(mrtrix_path, converted, affine)
        return pam

    def odf_sidecar(self, subject: Subject, n_coeff: int) -> dict[str, Any]:
        """Return what the JSON file beside the ODFs for MRtrix holds."""
        return describe_mrtrix_sh(n_coeff)

    def next_step(self, outputs: Paths) -> str | None:
        pam, fa = outputs["out_pam"], outputs["out_fa"]
        if self.tracks_density:
            return tissues.tracking_lines(pam, outputs["out_mrtrix"], outputs)
        if not fa.is_file():  # finished by a release that wrote none
            return None
        # The FA also seeds: it is on the scan's grid, and nonzero in the whole mask.
        return tissues.dipy_track_line(pam, fa, fa)
