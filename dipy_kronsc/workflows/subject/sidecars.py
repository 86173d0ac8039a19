"""The JSON file beside an output; in a BIDS study, as in its draft BEP016."""

from typing import Any

from dipy_kronsc import __version__
from dipy_kronsc.core.scan import FLOOR_STEP
from dipy_kronsc.io.convention import FOLLOWS_FSL
from dipy_kronsc.io.mrtrix import describe_mrtrix_sh
from dipy_kronsc.io.saved_scan import derived_fields, saved_fields
from dipy_kronsc.reconst.settings import plain_options
from dipy_kronsc.workflows.subject.denoised import follows_fsl
from dipy_kronsc.workflows.subject.job import Job
from dipy_kronsc.workflows.subject.motion import COLUMNS
from dipy_kronsc.workflows.subject.outputs import OUTPUTS
from dipy_kronsc.workflows.subject.subject import Subject


def sidecar_of(flag: str, subject: Subject, job: Job) -> dict[str, Any]:
    """Return that of the output `flag`."""
    options, origin = subject.options, job.origin
    of_scan = {}
    if flag == "out_corrected":
        of_scan = saved_fields(subject.scan)
    elif flag == "out_denoised":
        of_scan = _of_denoised(subject)
    if of_scan:
        of_scan["GeneratedBy"][0]["Version"] = __version__
    if origin.root is None:  # where only scans and the ODFs for MRtrix have one
        return of_scan or describe_mrtrix_sh(subject.fit.model.sh_order_max)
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
    if of_scan:
        return fields | of_scan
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
    fields |= _corrections(subject)
    if OUTPUTS[flag].needs == "density":
        fields["BiasRemoved"] = subject.is_bias_removed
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


def _corrections(subject: Subject) -> dict[str, str | bool]:
    """Return what the fit really did, which its automatic options do not tell."""
    fit = subject.fit
    return {"RicianFloor": fit.rician_floor, "OutliersRepaired": fit.outliers_repaired}


def _of_denoised(subject: Subject) -> dict[str, Any]:
    """Return the fields by which `read_scan` knows what was done to the scan."""
    steps = [*subject.scan.steps, "denoising"]
    if subject.fit.rician_floor == "removed":
        steps.append(FLOOR_STEP)
    fields = derived_fields(subject.scan, steps) | _corrections(subject)
    return fields | {FOLLOWS_FSL: follows_fsl(subject)}
