"""Every file that a command can write. A new output is one more row of `OUTPUTS`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dipy_kronsc.atlas.maps import MEASURES
from dipy_kronsc.atlas.template import SPACE
from dipy_kronsc.core.sphere import Y00
from dipy_kronsc.io.bids.sidecar import SAVED_PARTS
from dipy_kronsc.io.images import write_image, write_like
from dipy_kronsc.io.mrtrix import write_response
from dipy_kronsc.io.pam import OUTSIDE
from dipy_kronsc.io.streamlines import write_itk_transform
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject import denoised, picture
from dipy_kronsc.workflows.subject.subject import Subject

Writer = Callable[[Subject, Path], object]

_FLUID, _GREY, _WHITE = range(3)  # as in `volume_fractions`
# The columns of the table of motion, as BIDS pipelines name them.
MOTION_UNITS = {
    "trans_x": "mm",
    "trans_y": "mm",
    "trans_z": "mm",
    "rot_x": "rad",
    "rot_y": "rad",
    "rot_z": "rad",
    "framewise_displacement": "mm",
}


class Output(NamedTuple):
    """One kind of file.

    Attributes
    ----------
    description : str
        Its line of help, and its description in a BIDS sidecar.
    switch : str
        The condition of `wanted_outputs` under which it is written without a name.
    write : callable or None
        None is for the corrected scan, which is several files, for the report, and for
        what comes of the template.
    fit, denoise, bids : str or None
        Its usual name in each command that has it; in BIDS, the end of that.
    """

    description: str
    switch: str
    write: Writer | None
    fit: str | None = None
    denoise: str | None = None
    bids: str | None = None


def _map(compute: Callable[[Subject], NDArray], outside: float = 0) -> Writer:
    """Return the writer of a map of the fitted voxels, which gets a plain header."""
    return lambda s, path: write_image(
        path, s.image_of(compute(s), outside), s.scan.affine, s.scan.header
    )


def _whole_map(compute: Callable[[Subject], NDArray]) -> Writer:
    """Return the writer of an array that is not cut to the mask."""
    return lambda s, path: write_image(
        path, s.to_save(compute(s), False), s.scan.affine, s.scan.header
    )


def _like_scan(compute: Callable[[Subject], NDArray]) -> Writer:
    """Return the writer of an image that keeps the header of the scan."""
    return lambda s, path: write_like(path, s.to_save(compute(s), False), s.scan.header)


def _of_tensor(name: str) -> Writer:
    return _map(lambda s: getattr(s.tensor, name).astype(np.float32))


def _of_peaks(name: str, dtype: DTypeLike) -> Writer:
    """Return the writer of an array of the PAM5 file, in the form of dipy_fit_csa."""
    return _map(lambda s: getattr(s.peaks(), name).astype(dtype), OUTSIDE[name])


def _response(tissue: str) -> Writer:
    return lambda s, path: write_response(path, s.density.odf_table.response, tissue)


def _write_transform(subject: Subject, path: Path) -> None:
    assert subject.anatomy is not None
    write_itk_transform(path, subject.anatomy.for_itk)


def _write_motion(subject: Subject, path: Path) -> None:
    """Write a table with a row for each volume."""
    motion = subject.scan.motion
    assert motion is not None
    values = np.c_[motion.measured, motion.framewise_displacement]
    rows = [[f"{value:z.6f}".replace("nan", "n/a") for value in row] for row in values]
    rows[0][-1] = "n/a"  # the first volume has none before it
    lines = map("\t".join, [MOTION_UNITS, *rows])
    path.write_text("\n".join(lines) + "\n", "utf-8", newline="\n")


# fmt: off
OUTPUTS = {
    "out_pam": Output(
        "Peaks and ODFs for DIPY: voxel axes, legacy descoteaux07 basis",
        "always", Subject.write_peaks,
        fit="peaks.pam5", bids="param-peaks_dwimap.pam5",
    ),
    "out_fa": Output(
        "Fractional anisotropy of a tensor fitted to the fitted signal",
        "always", _of_tensor("fa"),
        fit="kronsc_fa.nii.gz", bids="param-fa_dwimap.nii.gz",
    ),
    "out_md": Output(
        "Mean diffusivity of the fitted signal, in mm^2/s",
        "save_tensor", _of_tensor("md"),
        fit="kronsc_md.nii.gz", bids="param-md_dwimap.nii.gz",
    ),
    "out_rd": Output(
        "Radial diffusivity of the fitted signal, in mm^2/s",
        "save_tensor", _of_tensor("rd"),
        fit="kronsc_rd.nii.gz", bids="param-rd_dwimap.nii.gz",
    ),
    "out_ad": Output(
        "Axial diffusivity of the fitted signal, in mm^2/s",
        "save_tensor", _of_tensor("ad"),
        fit="kronsc_ad.nii.gz", bids="param-ad_dwimap.nii.gz",
    ),
    "out_rgb": Output(
        "Colour FA: red, green and blue are the world's x, y and z",
        "save_tensor", _map(Subject.colour_fa),
        fit="kronsc_rgb.nii.gz", bids="param-rgb_dwimap.nii.gz",
    ),
    "out_shm": Output(
        "The ODFs in DIPY's legacy descoteaux07 basis",
        "pam values", _of_peaks("shm_coeff", np.float32), fit="shm.nii.gz",
    ),
    "out_peaks_dir": Output(
        "The peak directions",
        "pam values", _of_peaks("peak_dirs", np.float32), fit="peaks_dirs.nii.gz",
    ),
    "out_peaks_values": Output(
        "The peak heights",
        "pam values", _of_peaks("peak_values", np.float32), fit="peaks_values.nii.gz",
    ),
    "out_peaks_indices": Output(
        "The number of each peak's vertex on the sphere",
        "pam values", _of_peaks("peak_indices", np.int32), fit="peaks_indices.nii.gz",
    ),
    "out_sphere": Output(
        "The vertices of the sphere on which peaks were sought",
        "pam values", lambda s, path: np.savetxt(path, s.peaks().sphere.vertices),
        fit="sphere.txt",
    ),
    "out_gfa": Output(
        "The generalised fractional anisotropy of the ODFs",
        "pam values", _of_peaks("gfa", np.float64), fit="gfa.nii.gz",
    ),
    "out_b": Output(
        "The spherical harmonics on the peaks' sphere",
        "pam values", _whole_map(lambda s: s.peaks().B), fit="B.nii.gz",
    ),
    "out_qa": Output(
        "The quantitative anisotropy of the peaks",
        "pam values", _of_peaks("qa", np.float64), fit="qa.nii.gz",
    ),
    "out_mrtrix": Output(
        "Orientation distribution function, in the basis and frame of MRtrix",
        "save_mrtrix", _map(Subject.for_mrtrix),
        fit="shm_mrtrix.nii.gz", bids="param-odf_dwimap.nii.gz",
    ),
    "out_density": Output(
        "Fibre density of white matter, on the scale of MRtrix",
        "density", _map(lambda s: s.for_mrtrix(of_density=True)),
        bids="param-fod_dwimap.nii.gz",
    ),
    "out_density_pam": Output(
        "Peaks of the fibre density, and that density, for DIPY",
        "density", lambda s, path: s.write_peaks(path, of_density=True),
        bids="param-fodpeaks_dwimap.pam5",
    ),
    "out_wm": Output(
        "Share of the signal from white matter, in units of its response",
        "density", _map(lambda s: s.fractions[..., _WHITE]),
        fit="kronsc_wm.nii.gz", bids="param-wm_dwimap.nii.gz",
    ),
    "out_gm": Output(
        "Share of the signal from grey matter, in units of its response",
        "density", _map(lambda s: s.fractions[..., _GREY]),
        fit="kronsc_gm.nii.gz", bids="param-gm_dwimap.nii.gz",
    ),
    "out_csf": Output(
        "Share of the signal from fluid, in units of its response",
        "density", _map(lambda s: s.fractions[..., _FLUID]),
        fit="kronsc_csf.nii.gz", bids="param-csf_dwimap.nii.gz",
    ),
    "out_seeds": Output(
        "Mask of the white matter, to seed tracking in",
        "density", _map(lambda s: s.density[s.mask].seed_mask.astype(np.uint8)),
        fit="kronsc_seeds.nii.gz", bids="param-seeds_dwimap.nii.gz",
    ),
    # For MRtrix, an isotropic tissue is an ODF of degree 0.
    "out_gm_mrtrix": Output(
        "Density of grey matter, on the scale of MRtrix",
        "grey", _map(lambda s: np.float32(Y00) * s.fractions[..., [_GREY]]),
        fit="gm_mrtrix.nii.gz", bids="param-gmfod_dwimap.nii.gz",
    ),
    "out_csf_mrtrix": Output(
        "Density of fluid, on the scale of MRtrix",
        "density", _map(lambda s: np.float32(Y00) * s.fractions[..., [_FLUID]]),
        fit="csf_mrtrix.nii.gz", bids="param-csffod_dwimap.nii.gz",
    ),
    "out_bias": Output(
        "The bias field that was divided out of the density and the tissues",
        "bias", _map(lambda s: s.density[s.mask].bias_field.astype(np.float32)),
        fit="kronsc_bias.nii.gz", bids="param-bias_dwimap.nii.gz",
    ),
    "out_wm_response": Output(
        "The estimated response of white matter",
        "responses", _response("wm"),
        fit="response_wm.txt", bids="label-WM_response.txt",
    ),
    "out_gm_response": Output(
        "The estimated response of grey matter",
        "responses", _response("gm"),
        fit="response_gm.txt", bids="label-GM_response.txt",
    ),
    "out_csf_response": Output(
        "The estimated response of fluid",
        "responses", _response("csf"),
        fit="response_csf.txt", bids="label-CSF_response.txt",
    ),
    "out_tractogram": Output(
        "The streamlines, in world coordinates: a .trx, .tck or .trk file",
        "track", Subject.write_streamlines,
        fit="kronsc.trx", bids="tractogram.trx",
    ),
    "out_transform": Output(
        "The rigid transform to the T1, as ANTs applies it",
        "anatomy", _write_transform,
        bids="from-dwi_to-T1w_mode-image_xfm.txt",
    ),
    **{
        f"out_{name}_mni": Output(
            f"The {name.upper()} in MNI space", "template", None,
            fit=f"kronsc_{name}_mni.nii.gz",
            bids=f"space-{SPACE}_param-{name}_dwimap.nii.gz",
        )
        for name in MEASURES
    },
    "out_warp": Output(
        "The field with which ANTs brings an image of the scan to MNI space",
        "template", None,
        fit="dwi_to_mni.nii.gz", bids=f"from-dwi_to-{SPACE}_mode-image_xfm.nii.gz",
    ),
    "out_inverse_warp": Output(
        "The field with which ANTs brings an image in MNI space to the scan",
        "template", None,
        fit="mni_to_dwi.nii.gz", bids=f"from-{SPACE}_to-dwi_mode-image_xfm.nii.gz",
    ),
    "out_template_picture": Output(
        "The picture of the template's outline and of any bundles",
        "template", None, fit="template.png", bids="template.png",
    ),
    "out_regions": Output(
        "The means of FA, MD, RD and AD in each region and bundle of the atlases",
        "regions", None, fit="regions.tsv", bids="regions.tsv",
    ),
    "out_profiles": Output(
        "FA and MD along each bundle",
        "profiles", None, fit="profiles.tsv", bids="profiles.tsv",
    ),
    "out_bundles": Output(
        "The bundles that were found, as the named groups of a .trx file",
        "bundles", None, fit="bundles.trx", bids="bundles.trx",
    ),
    "out_reference": Output(
        "The mean b0 of the corrected scan",
        "always", _like_scan(lambda s: s.surroundings.mean_b0),
        bids="desc-preproc_dwiref.nii.gz",
    ),
    "out_corrected": Output(
        "The corrected diffusion image, without denoising",
        "save_corrected", None,
        "corrected.nii.gz", "dwi_kronsc_corrected.nii.gz", "desc-corrected_dwi.nii.gz",
    ),
    "out_denoised": Output(
        "The fitted diffusion image",
        "always", denoised.write_fitted,
        denoise="dwi_kronsc.nii.gz", bids="desc-preproc_dwi.nii.gz",
    ),
    "out_bval": Output(
        "The fitted image's b-values, if its table differs from the input's",
        "new table", denoised.write_bvals,
        denoise="dwi_kronsc.bval", bids="desc-preproc_dwi.bval",
    ),
    "out_bvec": Output(
        "The fitted image's b-vectors, which a correction of motion rotates",
        "new table", denoised.write_bvecs,
        denoise="dwi_kronsc.bvec", bids="desc-preproc_dwi.bvec",
    ),
    "out_residual": Output(
        "The input less the fit",
        "save_residual", denoised.write_residual,
        denoise="dwi_kronsc_residual.nii.gz",
    ),
    "out_sigma": Output(
        "Standard deviation of the noise, in the units of the scan",
        "save_sigma", _like_scan(lambda s: s.fit.noise_map.astype(np.float32)),
        "kronsc_sigma.nii.gz", "dwi_kronsc_sigma.nii.gz", "param-noise_dwimap.nii.gz",
    ),
    "out_fit": Output(
        "The sparse code",
        "save_fit", lambda s, path: s.fit.save(path),
        "fit.h5", "dwi_kronsc_fit.h5", "fit.h5",
    ),
    "out_compressed": Output(
        "The compressed fit",
        "save_compressed", Subject.write_compressed,
        "compressed.h5", "dwi_kronsc_compressed.h5", "compressed.h5",
    ),
    "out_quality": Output(
        "The picture of the fit",
        "save_quality", picture.draw,
        "quality.png", "dwi_kronsc_quality.png", "quality.png",
    ),
    "out_motion": Output(
        "Rigid motion of each volume from the first b0, in world axes",
        "motion", _write_motion,
        "motion.tsv", "dwi_kronsc_motion.tsv", "param-motion_timeseries.tsv",
    ),
    "out_field": Output(
        "The field in Hz whose distortion was corrected",
        "field", _whole_map(lambda s: np.asarray(s.scan.field)),
        "fieldmap.nii.gz", "dwi_kronsc_fieldmap.nii.gz", "fieldmap.nii.gz",
    ),
    "out_mask": Output(
        "Generous mask of the tissue, computed from the scan",
        "no mask", _like_scan(lambda s: s.scan.mask.astype(np.uint8)),
        "computed_mask.nii.gz", "dwi_kronsc_mask.nii.gz", "desc-kronsc_mask.nii.gz",
    ),
    "out_brain_mask": Output(
        "Mask of the brain",
        "brain", _like_scan(lambda s: s.brain.astype(np.uint8)),
        fit="brain_mask.nii.gz", bids="desc-brain_mask.nii.gz",
    ),
    "out_report": Output(
        "The settings and figures of the fit, as JSON",
        "always", None, "report.json", "dwi_kronsc_report.json", "report.json",
    ),
}
# fmt: on


def parts_of(flag: str, path: Path, has_sidecar: bool = False) -> dict[str, Path]:
    """Return the files that go with the output `flag` at `path`, as "flag.part"."""
    endings = {}
    if flag == "out_corrected":
        endings = SAVED_PARTS
    elif has_sidecar or flag in (
        "out_mrtrix",
        "out_denoised",
        "out_regions",
        "out_profiles",
    ):
        endings = {"json": ".json"}
    stem = Path(path.name.removesuffix(".gz")).stem
    return {
        f"{flag}.{part}": path.with_name(stem + ending)
        for part, ending in endings.items()
    }


def needs_of(name: str) -> str | None:
    """Return what a scan may turn out to lack for an output, or for a part of one.

    That is "density", "field", "anatomy", "weights", "template", "bundles", or None.
    """
    flag, _, part = name.partition(".")
    switch = OUTPUTS[flag].switch
    if part == "weights":
        return "weights"
    if switch in ("density", "responses", "grey", "bias", "track"):
        return "density"
    return switch if switch in ("field", "anatomy", "template", "bundles") else None


def is_of_template(name: str) -> bool:
    """Return whether an output, or a part of one, comes of the template."""
    switch = OUTPUTS[name.partition(".")[0]].switch
    return switch in ("template", "regions", "profiles", "bundles")


def template_switches(options: Options) -> dict[str, bool]:
    """Return which of the outputs that come of the template are made."""
    has_bundles = bool(options.atlases.of_bundles)
    return {
        "template": options.uses_template,
        "regions": bool(options.atlas),
        "profiles": has_bundles,
        "bundles": has_bundles,
    }


def usual_names(command: str) -> dict[str, str]:
    """Return the default name of each output that `command` has, by its flag."""
    names = {flag: getattr(output, command) for flag, output in OUTPUTS.items()}
    return {flag: name for flag, name in names.items() if name is not None}


def wanted_outputs(options: Options, planned: Mapping[str, bool]) -> dict[str, str]:
    """Return the name of each file to write, by its flag, with the report last.

    Parameters
    ----------
    options : Options
    planned : mapping
        The switches that a planner settles: "anatomy", "motion", "field", "no mask",
        "brain" and "new table".
    """
    has_density = options.writes_density
    responses = options.tissue_response
    is_on = {
        "always": True,
        "save_tensor": options.save_tensor,
        "pam values": options.extract_pam_values,
        "save_mrtrix": options.save_mrtrix or has_density,
        "density": has_density,
        # Without a response of grey matter its map is zero, on which mtnormalise fails.
        "grey": has_density and (responses is None or responses.iso == 2),
        "bias": has_density and options.remove_bias is not False,
        "responses": has_density and responses is None,
        "track": options.track is not None,
        "save_corrected": options.save_corrected,
        "save_residual": options.save_residual,
        "save_sigma": options.save_sigma,
        "save_fit": options.save_fit,
        "save_compressed": options.save_compressed,
        "save_quality": options.save_quality,
        **template_switches(options),
        **planned,
    }
    return {
        flag: str(options.output_names.get(flag, usual))
        for flag, usual in usual_names(options.command).items()
        if is_on[OUTPUTS[flag].switch] or flag in options.output_names
    }
