"""The flags of one run of a command: checked, and with all that follows from them."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dipy.data import SPHERE_FILES

from dipy_kronsc._utils.checks import (
    PathLike,
    check_choice,
    check_count,
    check_positive,
)
from dipy_kronsc.io.responses import ResponseFiles, read_mrtrix_responses
from dipy_kronsc.io.tables.text import as_json
from dipy_kronsc.model import JointSpatialAngularModel
from dipy_kronsc.odf.peaks import check_peak_options
from dipy_kronsc.odf.table import check_odf
from dipy_kronsc.reconst.settings import OPTION_NAMES, Settings
from dipy_kronsc.tracking.seeds import check_tracking
from dipy_kronsc.workflows.flags import Flags

TARGET_FLAGS = "target_bvals", "target_bvecs"
_SECOND_PASS = {"auto": None, "on": True, "off": False}


@dataclass(frozen=True, kw_only=True)
class Options(Flags):
    """Making one checks it, so that a bad flag fails once and not for every subject.

    Attributes
    ----------
    command : {"fit", "denoise", "bids"}
    output_names : mapping
        The names that the user gave to outputs; any name asks for its output.
    needs_density : bool
        Whether any output comes of the fibre density.
    """

    command: str
    output_names: Mapping[str, PathLike]
    needs_density: bool

    def __post_init__(self) -> None:
        has_phase = (self.phase_files or self.imaginary_files) is not None
        is_named = any(flag.endswith("_response") for flag in self.output_names)
        may_move = self.corrects_motion(is_raw=self.command == "bids")
        corrects = may_move or self.preprocess or self.command == "bids"
        saves_scan = self.save_corrected or "out_corrected" in self.output_names
        for is_wrong, message in (
            (
                self.sigma is not None and self.sigma_files is not None,
                "Give sigma or sigma_files, not both.",
            ),
            (
                self.remove_rician_floor and has_phase,
                "Complex data has no floor. Leave out remove_rician_floor.",
            ),
            (
                self.phase_axis is not None and not may_move,
                "phase_axis means nothing unless motion is corrected. Leave it out, or "
                "use preprocess.",
            ),
            (
                "out_motion" in self.output_names and self.correct_motion is False,
                "With keep_motion there is no motion to write. Leave out out_motion.",
            ),
            (
                saves_scan and not corrects,
                "Nothing is corrected, so there is no corrected scan to save. Add "
                "--preprocess.",
            ),
            (
                self.target_bvecs is not None and self.target_bvals is None,
                "target_bvecs needs target_bvals too.",
            ),
            (
                self.frf is not None and len(self.frf) != 3,
                f"frf needs three eigenvalues, such as 15 4 4, not {self.frf}.",
            ),
            (
                self.frf is not None and self.tracks_density,
                "frf is the response of odf='fiber'. For 'multi_tissue', give "
                "response_files.",
            ),
            (
                self.response_files and not self.needs_density,
                "response_files mean nothing without odf='multi_tissue'.",
            ),
            (
                self.remove_bias and not self.needs_density,
                "Only the fibre density has a bias to remove. Add odf='multi_tissue'.",
            ),
            (
                self.response_files and is_named,
                "With response_files no response is estimated, so none is written. "
                "Leave out those or the out_ flags of the responses.",
            ),
            (
                "out_tractogram" in self.output_names and self.track is None,
                "Say how many streamlines that file is to hold, as in --track 20000.",
            ),
            (
                self.workers is not None and self.scheduler is not None,
                "Give workers or scheduler, not both.",
            ),
        ):
            if is_wrong:
                raise ValueError(message)
        for name, low, high in (("phase_axis", 0, 2), ("workers", 1, 256)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), low=low, high=high)
        if self.track is not None:
            check_tracking(self.track)
        if self.worker_wait is not None:
            check_positive("worker_wait", self.worker_wait)
        if self.sphere_name is not None:
            check_choice("sphere_name", self.sphere_name, SPHERE_FILES)
        check_peak_options(self.relative_peak_threshold, self.min_separation_angle)
        check_odf(self.odf, self.fiber_response)
        parameters = inspect.signature(JointSpatialAngularModel).parameters
        defaults = {name: parameters[name].default for name in OPTION_NAMES}
        Settings(**defaults | self.for_model())
        _ = self.target, self.tissue_response  # here, as workers may start elsewhere

    @property
    def tracks_density(self) -> bool:
        """Whether the fibre density is the ODF of the peaks."""
        return self.odf == "multi_tissue"

    @property
    def removes_bias(self) -> bool:
        """Whether the bias field is taken out of any fibre density."""
        return self.needs_density and self.remove_bias is not False

    @property
    def shrinks_files(self) -> bool:
        """Whether images are rounded, and maps are cut to the brain."""
        return self.command == "bids" if self.small_files is None else self.small_files

    @property
    def fiber_response(self) -> tuple[Any, float] | None:
        """That of `frf`, as `with_odf` takes it."""
        return None if self.frf is None else (1e-4 * np.array(self.frf), 1.0)

    @cached_property
    def response_paths(self) -> list[Path]:
        """The `response_files`, as absolute paths."""
        given = self.response_files or []
        paths = [given] if isinstance(given, str | os.PathLike) else given
        return [Path(path).absolute() for path in paths]

    @cached_property
    def tissue_response(self) -> ResponseFiles | None:
        """What they hold."""
        return (
            read_mrtrix_responses(self.response_paths) if self.response_files else None
        )

    @cached_property
    def target(self) -> list[Path]:
        """The files of the table to predict on, as absolute paths."""
        return [Path(p).absolute() for p in (self.target_bvals, self.target_bvecs) if p]

    def corrects_motion(self, is_raw: bool) -> bool:
        """Return whether the motion of such a scan is to be corrected."""
        if self.correct_motion is not None:
            return self.correct_motion
        return self.preprocess or is_raw

    def for_model(self) -> dict[str, Any]:
        """Return the model's keyword arguments."""
        second_pass = check_choice("second_pass", self.second_pass, _SECOND_PASS)
        return {name: v for name, v in vars(self).items() if name in OPTION_NAMES} | {
            "refit": not self.no_refit,
            "second_pass": _SECOND_PASS[second_pass],
        }

    def settings(self) -> dict[str, Any]:
        """Return the flags that affect the results, as they read back from JSON.

        Files go by their names alone, as their folders may move, and may be private.
        """
        values = vars(self).copy()
        values["response_files"] = [path.name for path in self.response_paths] or None
        for name, path in zip(TARGET_FLAGS, self.target, strict=False):
            values[name] = path.name
        chosen = {
            flag.name: values[flag.name]
            for flag in fields(Flags)
            if flag.compare and self.command in flag.metadata["defaults"]
        }
        return as_json(chosen)
