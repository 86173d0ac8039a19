"""The JSON file beside an output; in a BIDS study, as in its draft BEP016."""

import re
from typing import Any

from dipy_kronsc import __version__
from dipy_kronsc._estimate.coding.settings import plain_options
from dipy_kronsc.io._mrtrix import describe_mrtrix_sh
from dipy_kronsc.io._scan import FLOOR_STEP
from dipy_kronsc.workflows._subject.job import Job
from dipy_kronsc.workflows._subject.motion import COLUMNS
from dipy_kronsc.workflows._subject.outputs import OUTPUTS
from dipy_kronsc.workflows._subject.subject import Subject

# Those that still hold. The encoding is left out, so that no tool corrects again.
_OF_SCANNER = re.compile(
    "Manufacturer.*|MagneticFieldStrength|EchoTime|RepetitionTime|FlipAngle|.*Delta"
)


def sidecar_of(flag: str, subject: Subject, job: Job) -> dict[str, Any]:
    """Return that of the output `flag`."""
    options, origin = subject.options, job.origin
    if origin.root is None:  # where only the ODFs for MRtrix have one
        return describe_mrtrix_sh(subject.fit.model.sh_order_max)
    if flag == "out_mrtrix" and options.tracks_density:
        flag = "out_density"
    has_field = subject.scan.field is not None
    files = subject.inputs | (job.field_sources if has_field else {})
    sources = [
        f"bids:{origin.source}:{path.relative_to(origin.root).as_posix()}"
        for path in dict.fromkeys(files.values())
        if path.is_relative_to(origin.root) and path != files.get("brain")
    ]
    fields: dict[str, Any] = {
        "Description": OUTPUTS[flag].description,
        "Sources": sources,
    }
    if flag == "out_motion":
        return fields | {n: {"Units": "rad" if "rot" in n else "mm"} for n in COLUMNS}
    if flag == "out_field":
        return fields | {"Units": "Hz"}
    if flag == "out_reference":
        return fields | {"SkullStripped": False}
    if flag == "out_denoised":
        return fields | _of_scan(subject)
    if flag in ("out_md", "out_rd", "out_ad"):
        fields["Units"] = "mm^2/s"
    if flag == "out_tractogram":
        fields["Count"] = len(subject.tractogram)
        fields["TractographyMethod"] = "probabilistic"
    if flag.endswith("_mask"):
        kind = "ROI" if flag == "out_mask" else "Brain"
        return fields | {"Type": kind, "SpatialReference": sources[0]}
    odf = "multi_tissue" if OUTPUTS[flag].needs == "density" else options.odf
    fields["Model"] = {
        "Description": "Joint spatial-angular sparse coding",
        "Parameters": plain_options(subject.fit.model.settings) | {"odf": odf},
    }
    axes, order = {"EncodingAxis": 3, "Reference": "xyz"}, options.sh_order_max
    degrees = dict.fromkeys(("out_mrtrix", "out_density"), order)
    degrees |= dict.fromkeys(("out_gm_mrtrix", "out_csf_mrtrix"), 0)
    if flag == "out_rgb":
        fields["OrientationEncoding"] = {"Type": "dec", **axes}
    elif flag in degrees:
        fields["OrientationEncoding"] = {
            "Type": "sh",
            **axes,
            "SphericalHarmonicBasis": "mrtrix3",
            "SphericalHarmonicDegree": degrees[flag],
            "AntipodalSymmetry": True,
        }
    return fields


def _of_scan(subject: Subject) -> dict[str, Any]:
    """Return the fields by which `read_scan` knows what was done to the scan."""
    scan, removed = subject.scan, subject.fit.rician_floor == "removed"
    return {n: v for n, v in scan.sidecar.items() if _OF_SCANNER.fullmatch(n)} | {
        "SkullStripped": False,
        "GeneratedBy": [{"Name": "dipy_kronsc", "Version": __version__}],
        "Steps": [*scan.steps, "denoising", *[FLOOR_STEP] * removed],
    }
