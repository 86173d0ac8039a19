"""The flags of the commands, as records. `workflows._help` says what each one means."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from dipy_kronsc._utils.atomic import PathLike

# The BIDS app decides these for each scan, unless it gets one of the two flags.
OPPOSITES = {
    "remove_rician_floor": "keep_rician_floor",
    "correct_motion": "keep_motion",
}


class Usual(str):
    """An output's default name. Any name that a user gives asks for that output."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """What all commands take; those with a default are not flags of every command.

    A field with ``compare=False`` names files or says where the work runs, and so is
    not among the settings that a report lists.

    Attributes
    ----------
    fsl_bvecs : bool or None
        None lets each scan's fibres decide.
    remove_rician_floor : bool or None
        None removes it if the scan is of magnitudes.
    correct_motion : bool or None
        None corrects it if the scan is raw.
    output_names : mapping
        The value of each `out_` flag but `out_dir`.
    """

    b0_threshold: float
    bvecs_tol: float
    fsl_bvecs: bool | None = False
    shells: list[float] | None
    spatial: str
    angular: str
    lam: float | None
    atoms_per_voxel: float | None
    sigma: float | None
    solver: str
    alpha: float | None
    no_refit: bool
    shifts: int | None
    second_pass: str
    remove_rician_floor: bool | None
    repair_outliers: bool
    correct_motion: bool | None
    phase_axis: int | None
    tol: float | None
    max_iter: int | None

    sigma_files: PathLike | None = field(default=None, compare=False)
    weight_files: PathLike | None = field(default=None, compare=False)
    phase_files: PathLike | None = field(default=None, compare=False)
    imaginary_files: PathLike | None = field(default=None, compare=False)
    save_sigma: bool = field(compare=False)
    save_fit: bool = field(compare=False)
    save_quality: bool = field(compare=False)
    out_dir: PathLike = field(default="", compare=False)
    output_names: Mapping[str, PathLike] = field(compare=False)

    num_threads: int | None = field(compare=False)
    skip_finished: bool = field(compare=False)
    workers: int | None = field(compare=False)
    scheduler: str | None = field(compare=False)
    worker_wait: float | None = field(compare=False)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Return the record for the `arguments` of a workflow's `run`."""
        names = {option.name for option in fields(cls)}
        flags = {name: value for name, value in arguments.items() if name in names}
        outputs = {
            name: value
            for name, value in arguments.items()
            if name.startswith("out_") and name not in names
        }
        if not isinstance(outputs.get("out_motion", Usual()), Usual):
            flags["correct_motion"] = True  # as any output's name is also its switch
        return cls(**flags, output_names=outputs)

    def settings(self) -> dict[str, Any]:
        """Return the flags that affect the results."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.compare}

    def is_named(self, flag: str) -> bool:
        """Return whether the user gave the output `flag` a name."""
        return not isinstance(self.output_names.get(flag, Usual()), Usual)


@dataclass(frozen=True, kw_only=True)
class OdfOptions(Options):
    """Those of `dipy_fit_kronsc` and of the BIDS app."""

    odf: str
    frf: list[float] | None
    response_files: list[PathLike] | None
    sh_order_max: int
    sphere_name: str | None
    relative_peak_threshold: float
    min_separation_angle: float
    extract_pam_values: bool = field(default=False, compare=False)
    save_mrtrix: bool = field(compare=False)


@dataclass(frozen=True, kw_only=True)
class DenoiseOptions(Options):
    """Those of `dipy_denoise_kronsc`."""

    target_bvals: PathLike | None
    target_bvecs: PathLike | None
    save_residual: bool = field(compare=False)
