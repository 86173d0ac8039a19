"""Every flag of the commands but those that name outputs: its default and its help."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from dipy_kronsc._utils.checks import PathLike

COMMANDS = {
    "fit": "dipy_fit_kronsc",
    "denoise": "dipy_denoise_kronsc",
    "bids": "dipy_kronsc_bids",
}
_ALL = "fit denoise bids"
_FILES = "fit denoise"  # the commands that are given files
_ODFS = "fit bids"  # the commands that write ODFs


class Keyword(NamedTuple):
    """One keyword of a workflow's `run`, and so one flag of its command."""

    default: object
    kind: object
    help: str
    heading: str


def _setting(default: Any, text: str, commands: str = _ALL, **others: Any) -> Any:
    """Declare a flag that affects the results; `others` are defaults by command."""
    defaults = dict.fromkeys(commands.split(), default) | others
    return field(default=default, metadata={"help": text, "defaults": defaults})


def _flag(default: Any, text: str, commands: str = _ALL) -> Any:
    """Declare a flag that picks files or says where the work runs: no setting."""
    metadata = _setting(default, text, commands).metadata
    return field(default=default, compare=False, metadata=metadata)


def _switch(
    on: str, opposite: str, off: str, commands: str = _ALL, *, only_off: str = ""
) -> Any:
    """Declare a setting with three states: True, False, and None for automatic.

    Its own flag, whose help is `on`, makes it True. The flag `opposite`, whose help is
    `off`, makes it False. The commands in `only_off` have just the latter.
    """
    pair = {"opposite": opposite, "off": off, "only_off": only_off.split()}
    return field(default=None, metadata=_setting(None, on, commands).metadata | pair)


@dataclass(frozen=True, kw_only=True)
class CommonFlags:
    """What most people need."""

    out_dir: PathLike = _flag(
        "", "The output folder; by default the current one.", _FILES
    )
    participant_label: list[str] | None = _flag(
        None, "Fit only these subjects, named with or without 'sub-'.", "bids"
    )
    preprocess: bool = _setting(
        False,
        "First correct a raw scan's motion, eddy currents and damage. Distortion takes "
        "--reversed_files, --field_map_files or --anatomy_files.",
        _FILES,
    )
    join_runs: bool = _flag(
        False, "Fit the runs of a session together, where they belong together.", "bids"
    )
    odf: str = _setting(
        "funk_radon",
        "The ODF of the peaks: funk_radon, solid_angle, fiber, or multi_tissue, a "
        "fibre density with tissue maps.",
        _ODFS,
        bids="solid_angle",
    )
    track: int | None = _setting(
        None, "Also save so many streamlines, tracked on the fibre density.", _ODFS
    )
    atlas: list[PathLike] | None = _flag(
        None,
        "Measure the regions of a label image, or find a folder's bundles, both in MNI "
        "space; or hcp842. It may be repeated.",
        _ODFS,
    )


@dataclass(frozen=True, kw_only=True)
class InputFlags:
    """Reading the scans."""

    session_label: list[str] | None = _flag(
        None, "Fit only these sessions, named with or without 'ses-'.", "bids"
    )
    exclude_scans: PathLike | None = _flag(
        None,
        "A table of the scans that the group level leaves out. By default it is any "
        "excluded_scans.tsv in the output folder.",
        "bids",
    )
    mask_dir: PathLike | None = _flag(
        None,
        "A folder of your own brain masks, laid out and named as the results' are, and "
        "in the space of the corrected scans.",
        "bids",
    )
    shells: list[float] | None = _setting(
        None, "Use only the shells at these b-values."
    )
    b0_threshold: float = _setting(50.0, "Volumes with this b-value or less are b0s.")
    bvecs_tol: float = _setting(0.01, "How far the length of a b-vector may be from 1.")
    fsl_bvecs: bool | None = _switch(
        "The b-vectors follow FSL's rule. By default the fibres, the sidecar and BIDS "
        "decide.",
        "no_fsl_bvecs",
        "The b-vectors are in voxel axes.",
        _FILES,
    )
    weight_files: PathLike | None = _flag(
        None,
        "How far to trust each sample: eddy's outlier map, SHARD's slice weights, or a "
        "4D image from 0 to 1.",
        _FILES,
    )
    phase_files: PathLike | None = _flag(
        None,
        "The phase of the image, in radians or as dcm2niix writes it. Complex data has "
        "no Rician floor.",
        _FILES,
    )
    imaginary_files: PathLike | None = _flag(
        None, "The imaginary part of the scan, if the input is its real part.", _FILES
    )


@dataclass(frozen=True, kw_only=True)
class CorrectionFlags:
    """Correcting a raw scan."""

    reversed_files: PathLike | None = _flag(
        None,
        "A run or a b0 with another phase encoding, to correct the distortion by. It "
        "adds no volume, and implies --preprocess.",
        _FILES,
    )
    field_map_files: PathLike | None = _flag(
        None,
        "A measured field map to correct the distortion by, with its sidecar and its "
        "magnitude beside it. It implies --preprocess.",
        _FILES,
    )
    anatomy_files: PathLike | None = _flag(
        None,
        "A T1 of the same head, to estimate the field from if there is no better "
        "source. It implies --preprocess.",
        _FILES,
    )
    field_from_t1: bool = _setting(
        False,
        "Estimate the field from the T1 where a scan has no reversed run or field map.",
        "bids",
    )
    keep_distortion: bool = _setting(
        False,
        "Do not correct susceptibility distortion, even if the study allows.",
        "bids",
    )
    unring: bool = _setting(
        False,
        "Remove Gibbs ringing before all other corrections, which it implies. That "
        "only blurs a scan that was filtered or interpolated.",
    )
    correct_motion: bool | None = _switch(
        "Correct head motion, eddy currents and lost slices in every scan. By default "
        "that is done in raw scans alone.",
        "keep_motion",
        "Do not correct the motion, even where the distortion is corrected.",
        only_off=_FILES,
    )
    phase_axis: int | None = _setting(
        None,
        "The voxel axis of the phase encoding, 0, 1 or 2, for correcting eddy "
        "currents. By default it is found from the sidecar, or from the data.",
    )


@dataclass(frozen=True, kw_only=True)
class OutputFlags:
    """Further results."""

    save_tensor: bool = _flag(False, "Also save MD, RD, AD and the colour FA.", "fit")
    save_mni: bool = _flag(
        False, "Also save FA, MD, RD and AD in MNI space, as --atlas does.", _ODFS
    )
    save_mrtrix: bool = _flag(False, "Also save the ODFs for MRtrix.", "fit")
    extract_pam_values: bool = _flag(False, "Also save the peaks as images.", "fit")
    save_quality: bool = _flag(False, "Also save a picture of the fit.", _FILES)
    save_corrected: bool = _flag(
        False, "Also save the corrected scan without denoising, for any other tool."
    )
    save_fit: bool = _flag(False, "Also save the sparse code, for load_fit.")
    save_compressed: bool = _flag(
        False, "Also save the compressed fit, which is far smaller than the scan."
    )
    save_residual: bool = _flag(False, "Also save the input less the fit.", "denoise")
    save_sigma: bool = _flag(False, "Also save the map of the noise level.", _FILES)
    small_files: bool | None = _switch(
        "Round the images to about four digits, and leave the maps empty outside the "
        "brain. That is the BIDS app's default.",
        "exact_files",
        "Write the images with all their digits, and the maps in the whole mask.",
    )
    target_bvals: PathLike | None = _setting(
        None,
        "A file of b-values, or a whole table, to predict on in place of the scan's.",
        "denoise",
    )
    target_bvecs: PathLike | None = _setting(
        None, "The b-vectors that go with --target_bvals.", "denoise"
    )


@dataclass(frozen=True, kw_only=True)
class OdfFlags:
    """ODFs and peaks."""

    response_files: list[PathLike] | None = _setting(
        None,
        "MRtrix's response files for the fibre density: white matter, fluid and "
        "perhaps grey matter. By default they are estimated.",
        _ODFS,
    )
    remove_bias: bool | None = _switch(
        "Take the coil's bias field out of the fibre density and the tissues, and "
        "bring them to the responses' scale. By default that is done whenever a "
        "density is made.",
        "keep_bias",
        "Let the fibre density and the tissues follow the image's brightness.",
        _ODFS,
    )
    frf: list[float] | None = _setting(
        None,
        "The fibre response for --odf fiber, in 1e-4 mm^2/s, such as 15 4 4. By "
        "default it is estimated.",
        _ODFS,
    )
    sh_order_max: int = _setting(8, "The even order at which ODFs are expanded.", _ODFS)
    sphere_name: str | None = _setting(
        None,
        "The DIPY sphere to seek peaks on. By default it is half of repulsion724.",
        _ODFS,
    )
    relative_peak_threshold: float = _setting(
        0.5, "Keep peaks that reach this share of the highest.", _ODFS
    )
    min_separation_angle: float = _setting(
        25.0, "The least angle between peaks, in degrees.", _ODFS
    )


@dataclass(frozen=True, kw_only=True)
class NoiseFlags:
    """Noise and damage."""

    sigma: float | None = _setting(None, "The noise level. By default it is estimated.")
    sigma_files: PathLike | None = _flag(
        None, "A map of the noise level, in place of --sigma.", _FILES
    )
    remove_rician_floor: bool | None = _switch(
        "Fit the true signal, not the mean noisy magnitude. By default two passes do "
        "so if the samples show a floor.",
        "keep_rician_floor",
        "Fit the mean noisy magnitude, with its Rician floor.",
    )
    repair_outliers: bool | None = _switch(
        "Leave the slices that lost signal out of the fit, which fills them in. By "
        "default two passes do so, if the solver takes weights.",
        "keep_outliers",
        "Fit the slices that lost signal as they are.",
    )


@dataclass(frozen=True, kw_only=True)
class CodeFlags:
    """The sparse code."""

    spatial: str = _setting(
        "haar",
        "The spatial atoms: haar, identity, curvelet, or an orthogonal wavelet "
        "such as db2.",
    )
    angular: str = _setting(
        "auto",
        "The angular atoms: ridgelets, fibers, sh, or auto, which is ridgelets for one "
        "shell and fibers for several.",
    )
    lam: float | None = _setting(
        None,
        "The l1 weight, in image units. By default 3 times the noise level, and a "
        "second pass follows.",
    )
    atoms_per_voxel: float | None = _setting(
        None, "The atoms per voxel to reach, in place of --lam."
    )
    second_pass: str = _setting(
        "auto",
        "Whether a second pass codes the filtered scan: on, off or auto. auto is on "
        "for a wavelet or curvelets, with a refit and an automatic lam. off is the "
        "plain lasso and its refit.",
    )
    no_refit: bool = _setting(False, "Keep the shrinkage of the plain lasso.")
    shifts: int = _setting(
        1, "Average this many translated fits. That gains little, and takes longer."
    )
    solver: str = _setting(
        "fista", "The solver: fista, fista_plain, admm, dadmm, omp, omp_pgd or tv."
    )
    alpha: float | None = _setting(
        None, "The weight of the total variation, for --solver tv."
    )
    tol: float | None = _setting(
        None, "The solver's relative tolerance. Each solver has its own default."
    )
    max_iter: int | None = _setting(
        None, "The solver's most iterations. Each solver has its own default."
    )


@dataclass(frozen=True, kw_only=True)
class RunningFlags:
    """Running many scans."""

    skip_finished: bool = _flag(
        False, "Pass over the scans that these settings have finished."
    )
    num_threads: int | None = _flag(
        None, "Threads per subject. By default all that this job may use."
    )
    workers: int | None = _flag(None, "Spread the subjects over so many Dask workers.")
    scheduler: str | None = _flag(
        None, "Spread the subjects over the Dask cluster at this address."
    )
    worker_wait: float | None = _flag(
        None,
        "Give up after so many seconds without a Dask worker. By default 30, and no "
        "limit for the first worker.",
    )


@dataclass(frozen=True, kw_only=True)
class Flags(
    CommonFlags,
    InputFlags,
    CorrectionFlags,
    OutputFlags,
    OdfFlags,
    NoiseFlags,
    CodeFlags,
    RunningFlags,
):
    """All flags. The help lists the groups in this order, under their docstrings."""


# For each setting with three states, the flag that makes it False.
OPPOSITES = {
    flag.name: flag.metadata["opposite"]
    for flag in fields(Flags)
    if "opposite" in flag.metadata
}


def keywords_of(command: str) -> dict[str, Keyword]:
    """Return the flags that `command` takes, in the order of its help."""
    keywords = {}
    for group in Flags.__bases__:
        heading = str(group.__doc__).rstrip(".")
        for flag in fields(group):
            about = flag.metadata
            if command not in about["defaults"]:
                continue
            default = about["defaults"][command]
            if command not in about.get("only_off", ()):
                keywords[flag.name] = Keyword(
                    default, flag.type, about["help"], heading
                )
            if flag.name in OPPOSITES:
                opposite = OPPOSITES[flag.name]
                keywords[opposite] = Keyword(default, flag.type, about["off"], heading)
    return keywords


def default_settings(command: str) -> dict[str, object]:
    """Return the default of each setting that affects the results of `command`."""
    return {
        flag.name: flag.metadata["defaults"][command]
        for flag in fields(Flags)
        if flag.compare and command in flag.metadata["defaults"]
    }


def resolve_flags(command: str, given: Mapping[str, object]) -> dict[str, Any]:
    """Return the fields of `Flags` for the keywords that `command` was `given`."""
    values = {name: keyword.default for name, keyword in keywords_of(command).items()}
    unknown = given.keys() - values.keys()
    if unknown:
        raise TypeError(f"run() got an unexpected keyword argument {min(unknown)!r}")
    values |= given

    for name, opposite in OPPOSITES.items():
        on = values.get(name)
        off = values.pop(opposite, None)
        if on and off:
            raise ValueError(f"Give {name} or {opposite}, not both.")
        if off:
            values[name] = False
        elif not on and off is not None:
            values[name] = None  # DIPY's parser gives False for every absent flag
    corrections = "reversed_files", "field_map_files", "anatomy_files", "unring"
    if any(map(values.get, corrections)):
        values["preprocess"] = True
    return values
