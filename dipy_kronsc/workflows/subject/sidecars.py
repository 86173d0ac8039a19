"""The JSON file beside an output; in a BIDS study, as in its draft BEP016."""

from typing import Any

from dipy_kronsc import __version__
from dipy_kronsc.core.scan import FLOOR_STEP
from dipy_kronsc.io.convention import FOLLOWS_FSL
from dipy_kronsc.io.mrtrix import describe_mrtrix_sh
from dipy_kronsc.io.saved_scan import derived_fields, saved_fields
from dipy_kronsc.reconst.settings import plain_options
from dipy_kronsc.workflows.subject.denoised import follows_fsl
from dipy_kronsc.workflows.subject.job import SourceDataset
from dipy_kronsc.workflows.subject.outputs import MOTION_UNITS, OUTPUTS, needs_of
from dipy_kronsc.workflows.subject.subject import Subject

_IN_WORLD_AXES = {"EncodingAxis": 3, "Reference": "xyz"}


def sidecar_of(flag: str, subject: Subject) -> dict[str, Any]:
    """Return the fields of the sidecar of the output `flag`.

    Outside a study, only the scans and the ODFs for MRtrix have a sidecar.
    """
    dataset = subject.job.dataset
    is_scan = flag in ("out_corrected", "out_denoised")
    if dataset is None:
        if is_scan:
            return _scan_fields(flag, subject)
        return describe_mrtrix_sh(subject.fit.model.sh_order_max)

    if flag == "out_mrtrix" and subject.options.odf_is_density:
        flag = "out_density"
    sources = _source_uris(subject, dataset)
    fields = {"Description": OUTPUTS[flag].description, "Sources": sources}
    if is_scan:
        return fields | _scan_fields(flag, subject)
    not_of_the_model: dict[str, dict[str, Any]] = {
        "out_motion": {name: {"Units": unit} for name, unit in MOTION_UNITS.items()},
        "out_field": {"Units": "Hz"},
        "out_reference": {"SkullStripped": False},
        "out_mask": {"Type": "ROI", "SpatialReference": sources[0]},
        "out_brain_mask": {"Type": "Brain", "SpatialReference": sources[0]},
    }
    return fields | (not_of_the_model.get(flag) or _model_fields(flag, subject))


def _source_uris(subject: Subject, dataset: SourceDataset) -> list[str]:
    """Return the BIDS URI of each file of the study that went into the scan."""
    paths = [path for run in subject.job.runs for path in run.values()]
    paths += subject.job.field_sources.values()
    return [
        f"bids:{dataset.name}:{path.relative_to(dataset.root).as_posix()}"
        for path in dict.fromkeys(paths)
        if path.is_relative_to(dataset.root)
    ]


def _scan_fields(flag: str, subject: Subject) -> dict[str, Any]:
    """Return the fields by which `read_scan` knows what was done to a written scan."""
    if flag == "out_corrected":
        fields = saved_fields(subject.scan)
    else:
        steps = [*subject.scan.steps, "denoising"]
        if subject.fit.rician_floor == "removed":
            steps.append(FLOOR_STEP)
        fields = derived_fields(subject.scan, steps) | _corrections(subject)
        fields[FOLLOWS_FSL] = follows_fsl(subject)
    fields["GeneratedBy"][0]["Version"] = __version__
    return fields


def _model_fields(flag: str, subject: Subject) -> dict[str, Any]:
    """Return the fields of a map or a tractogram that comes of the fit."""
    is_of_density = needs_of(flag) == "density"
    odf = "multi_tissue" if is_of_density else subject.options.odf
    model = {
        "Description": "Joint spatial-angular sparse coding",
        "Parameters": plain_options(subject.fit.model.settings) | {"odf": odf},
    }
    fields: dict[str, Any] = {"Model": model, **_corrections(subject)}
    if is_of_density:
        fields["BiasRemoved"] = subject.is_bias_removed

    if flag in ("out_md", "out_rd", "out_ad"):
        fields["Units"] = "mm^2/s"
    elif flag == "out_tractogram":
        fields["Count"] = subject.tracked.count
        fields["TractographyMethod"] = "probabilistic"
    elif flag == "out_rgb":
        fields["OrientationEncoding"] = {"Type": "dec", **_IN_WORLD_AXES}
    elif flag in ("out_mrtrix", "out_density"):
        fields["OrientationEncoding"] = _harmonics(subject.options.sh_order_max)
    elif flag in ("out_gm_mrtrix", "out_csf_mrtrix"):
        fields["OrientationEncoding"] = _harmonics(0)
    return fields


def _harmonics(degree: int) -> dict[str, object]:
    return {
        "Type": "sh",
        **_IN_WORLD_AXES,
        "SphericalHarmonicBasis": "mrtrix3",
        "SphericalHarmonicDegree": degree,
        "AntipodalSymmetry": True,
    }


def _corrections(subject: Subject) -> dict[str, str | bool]:
    """Return what the fit really did, which its automatic options do not tell."""
    fit = subject.fit
    return {"RicianFloor": fit.rician_floor, "OutliersRepaired": fit.outliers_repaired}
