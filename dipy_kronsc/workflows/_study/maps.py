"""What the BIDS app writes for one scan."""

from pathlib import Path
from typing import Any

import numpy as np

from dipy_kronsc._estimate.coding.settings import plain_options
from dipy_kronsc._maps.tissue.estimation import NoWhiteMatterError
from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.io import Scan
from dipy_kronsc.io._tables.text import write_json
from dipy_kronsc.workflows._subject import tissues
from dipy_kronsc.workflows._subject.motion import COLUMNS
from dipy_kronsc.workflows._subject.odfs import Odfs
from dipy_kronsc.workflows._subject.options import (
    OdfOptions,
)
from dipy_kronsc.workflows._subject.products import Paths, Subject

ENDINGS = {
    "out_pam": "param-peaks_dwimap.pam5",
    "out_fa": "param-fa_dwimap.nii.gz",
    "out_mrtrix": "param-odf_dwimap.nii.gz",
    "out_density": "param-fod_dwimap.nii.gz",
    "out_density_pam": "param-fodpeaks_dwimap.pam5",
    "out_wm": "param-wm_dwimap.nii.gz",
    "out_gm": "param-gm_dwimap.nii.gz",
    "out_csf": "param-csf_dwimap.nii.gz",
    "out_seeds": "param-seeds_dwimap.nii.gz",
    "out_gm_mrtrix": "param-gmfod_dwimap.nii.gz",
    "out_csf_mrtrix": "param-csffod_dwimap.nii.gz",
    "out_wm_response": "label-WM_response.txt",
    "out_gm_response": "label-GM_response.txt",
    "out_csf_response": "label-CSF_response.txt",
    "out_sigma": "param-noise_dwimap.nii.gz",
    "out_motion": "param-motion_timeseries.tsv",
    "out_fit": "fit.h5",
    "out_quality": "quality.png",
    "out_report": "report.json",
}
# Each of these gets a sidecar.
DESCRIPTIONS = {
    "out_pam": "Peaks and ODFs for DIPY: voxel axes, legacy descoteaux07 basis",
    "out_fa": "Fractional anisotropy of a tensor fitted to the fitted signal",
    "out_mrtrix": "Orientation distribution function, integrating to 1",
    "out_density": "Fibre density of white matter, on the scale of MRtrix",
    "out_density_pam": "Peaks of the fibre density, and that density, for DIPY",
    "out_wm": "Fraction of white matter, in units of its response",
    "out_gm": "Fraction of grey matter, in units of its response",
    "out_csf": "Fraction of fluid, in units of its response",
    "out_seeds": "Mask of the white matter, to seed tracking in",
    "out_gm_mrtrix": "Density of grey matter, on the scale of MRtrix",
    "out_csf_mrtrix": "Density of fluid, on the scale of MRtrix",
    "out_sigma": "Standard deviation of the noise, in the units of the scan",
    "out_motion": "Rigid motion of each volume from the first b0, in world axes",
    "out_mask": "Generous mask of the tissue, computed from the scan",
}
_OF_DENSITY = ("out_density", "out_density_pam", *tissues.MAPS, *tissues.RESPONSES)


class BidsMaps(Odfs):
    """ODFs, the fibre density, tissues, FA and noise, with sidecars as in BEP016."""

    needs_given_phase = False
    needs_density = True

    def __init__(self, options: OdfOptions, root: Path, source: str) -> None:
        super().__init__(options)
        self.root, self.source = root, source

    def model_options(self, scan: Scan | None = None) -> dict[str, Any]:
        options = super().model_options(scan)
        if options["remove_rician_floor"] is None:  # only magnitudes have a floor
            is_magnitude = scan is not None and not np.iscomplexobj(scan.data)
            options["remove_rician_floor"] = is_magnitude
        return options

    def own_outputs(self) -> dict[str, bool]:
        density = {"out_density": True, "out_density_pam": True}
        return super().own_outputs() | density | self.tissue_outputs(True)

    def optional_outputs(self, outputs: Paths) -> list[str]:
        return [flag for flag in outputs if flag.removesuffix("_json") in _OF_DENSITY]

    def density_of(self, fit: JointSpatialAngularFit) -> JointSpatialAngularFit | None:
        try:
            return super().density_of(fit)
        except NoWhiteMatterError as error:
            if self.tracks_density:  # then there is no ODF to write
                raise
            warn(f"This scan gets no fibre density or tissue maps. {error}")
            return None

    def write_own(self, subject: Subject, paths: Paths) -> None:
        super().write_own(subject, paths)
        described = DESCRIPTIONS.keys() & paths.keys() - {"out_mrtrix"}
        if subject.density is None:
            described -= set(_OF_DENSITY)
        else:
            files = paths["out_density_pam"], paths["out_density"]
            self.write_peaks(subject, subject.density, *files)
        for flag in described:
            write_json(paths[f"{flag}_json"], self._sidecar(flag, subject))

    def odf_sidecar(self, subject: Subject, n_coeff: int) -> dict[str, Any]:
        flag = "out_density" if self.tracks_density else "out_mrtrix"
        return self._sidecar(flag, subject)

    def next_step(self, outputs: Paths) -> str | None:
        pam, density = outputs["out_density_pam"], outputs["out_density"]
        if not pam.is_file():
            return super().next_step(outputs)
        return tissues.tracking_lines(pam, density, outputs)

    def _sidecar(self, flag: str, subject: Subject) -> dict[str, Any]:
        sidecar: dict[str, Any] = {
            "Description": DESCRIPTIONS[flag],
            "Sources": [
                f"bids:{self.source}:{path.relative_to(self.root).as_posix()}"
                for path in dict.fromkeys(subject.inputs.values())
            ],
        }
        if flag == "out_motion":
            units = {name: "rad" if "rot" in name else "mm" for name in COLUMNS}
            return sidecar | {name: {"Units": unit} for name, unit in units.items()}
        if flag == "out_mask":
            return sidecar | {"Type": "ROI", "SpatialReference": sidecar["Sources"][0]}
        odf = "multi_tissue" if flag in _OF_DENSITY else self.options.odf
        sidecar["Model"] = {
            "Description": "Joint spatial-angular sparse coding",
            "Parameters": plain_options(subject.fit.model.settings) | {"odf": odf},
        }
        if flag in ("out_mrtrix", "out_density"):
            sidecar["OrientationEncoding"] = {
                "Type": "sh",
                "EncodingAxis": 3,
                "Reference": "xyz",
                "SphericalHarmonicBasis": "mrtrix3",
                "SphericalHarmonicDegree": self.options.sh_order_max,
                "AntipodalSymmetry": True,
            }
        return sidecar
