"""The files of `dipy_fit_kronsc`: peaks, ODFs, and an FA map to stop tracking on."""

import glob
import shlex
from typing import Any

import numpy as np
from dipy.data import SPHERE_FILES, default_sphere, get_sphere

from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._utils.checks import check_choice
from dipy_kronsc._volume.odf import check_odf
from dipy_kronsc._volume.peaks import check_peak_options
from dipy_kronsc._volume.tensor import tensor_fa
from dipy_kronsc.io._images import write_image
from dipy_kronsc.io._mrtrix import describe_mrtrix_sh, to_mrtrix
from dipy_kronsc.io._pam import OUTSIDE, write_pam
from dipy_kronsc.io._tables.text import write_json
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

    def own_outputs(self) -> dict[str, bool]:
        parts = [*_PAM_IMAGES, "out_sphere", "out_b"]
        return {
            "out_pam": True,
            "out_fa": True,
            **dict.fromkeys(parts, self.options.extract_pam_values),
            "out_mrtrix": self.options.save_mrtrix,
        }

    def view(self, fit: JointSpatialAngularFit) -> JointSpatialAngularFit:
        return fit.with_odf(self.options.odf, response=self.response)

    def write_own(self, subject: Subject, paths: Paths) -> None:
        options, affine, fit = self.options, subject.scan.affine, subject.fit
        # The masked voxels alone: a whole volume of ODFs is mostly zeros.
        fa = tensor_fa(fit[fit.mask].predict(), fit.model.gtab)
        write_image(paths["out_fa"], subject.on_grid(fa), affine)
        pam = fit[fit.mask].peaks(
            get_sphere(name=options.sphere_name)
            if options.sphere_name
            else default_sphere,
            relative_peak_threshold=options.relative_peak_threshold,
            min_separation_angle=options.min_separation_angle,
        )
        write_pam(paths["out_pam"], pam, fit.mask, affine)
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
            converted = subject.on_grid(to_mrtrix(pam.shm_coeff, affine))
            write_image(paths["out_mrtrix"], converted, affine)
            write_json(paths["out_mrtrix_json"], self.odf_sidecar(subject, len(pam.B)))

    def odf_sidecar(self, subject: Subject, n_coeff: int) -> dict[str, Any]:
        """Return what the JSON file beside the ODFs for MRtrix holds."""
        return describe_mrtrix_sh(n_coeff)

    def next_step(self, outputs: Paths) -> str | None:
        pam, fa = outputs["out_pam"], outputs["out_fa"]
        if not fa.is_file():  # finished by a release that wrote none
            return None
        # The FA also seeds: it is on the scan's grid, and nonzero in the whole mask.
        words = ["dipy_track", *(glob.escape(str(path)) for path in (pam, fa, fa))]
        words += ["--out_dir", str(pam.parent), "--out_tractogram", f"{pam.stem}.trx"]
        return f"To track: {shlex.join(words)}"
