"""The flags of one run of a command: checked, and with all that follows from them."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dipy.data import SPHERE_FILES
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import (
    PathLike,
    check_choice,
    check_count,
    check_positive,
)
from dipy_kronsc.atlas.catalogue import Atlases
from dipy_kronsc.atlas.template import require_template
from dipy_kronsc.io.bids.sidecar import as_json
from dipy_kronsc.io.mrtrix import ResponseFiles, read_mrtrix_responses
from dipy_kronsc.model import JointSpatialAngularModel
from dipy_kronsc.odf.peaks import check_peak_options
from dipy_kronsc.odf.table import check_odf
from dipy_kronsc.reconst.settings import OPTION_NAMES, Settings
from dipy_kronsc.tracking.rules import check_streamline_count
from dipy_kronsc.workflows.flags import OPPOSITES, Flags, default_settings

_SECOND_PASS = {"auto": None, "on": True, "off": False}
_FRF_UNIT = 1e-4  # mm^2/s, as in dipy_fit_csd


@dataclass(frozen=True, kw_only=True)
class Options(Flags):
    """Checked flags, so that a bad one fails once and not for every subject.

    Attributes
    ----------
    command : {"fit", "denoise", "bids"}
        The column of the tables of flags and outputs that applies.
    output_names : mapping
        The names that the user gave to outputs, by their flags.
    adds_density : bool
        Whether the fibre density and the tissues are written beside any other ODF.
    """

    command: str
    output_names: Mapping[str, PathLike]
    adds_density: bool = False

    def __post_init__(self) -> None:
        self._refuse_contradictions()
        if self.phase_axis is not None:
            check_count("phase_axis", self.phase_axis, low=0, high=2)
        if self.workers is not None:
            check_count("workers", self.workers, low=1, high=256)
        if self.track is not None:
            check_streamline_count(self.track)
        if self.worker_wait is not None:
            check_positive("worker_wait", self.worker_wait)
        if self.sphere_name is not None:
            check_choice("sphere_name", self.sphere_name, SPHERE_FILES)
        check_peak_options(self.relative_peak_threshold, self.min_separation_angle)
        check_odf(self.odf, self.fiber_response)
        self.model_settings()
        # Cache the paths now, since workers may start in another folder.
        _ = self.target_paths, self.response_paths, self.tissue_response, self.atlases
        if self.uses_template:
            require_template()
            _ = self.atlases.read

    def _refuse_contradictions(self) -> None:
        if self.sigma is not None and self.sigma_files is not None:
            raise ValueError("Give sigma or sigma_files, not both.")
        if self.field_from_t1 and self.keep_distortion:
            raise ValueError("Give field_from_t1 or keep_distortion, not both.")
        if self.workers is not None and self.scheduler is not None:
            raise ValueError("Give workers or scheduler, not both.")
        if self.remove_rician_floor and (self.phase_files or self.imaginary_files):
            raise ValueError(
                "Complex data has no floor. Leave out remove_rician_floor."
            )
        if self.phase_axis is not None and not self.corrects_motion:
            raise ValueError(
                "phase_axis means nothing unless motion is corrected. Leave it out, or "
                "use preprocess."
            )
        if self.target_bvecs is not None and self.target_bvals is None:
            raise ValueError("target_bvecs needs target_bvals too.")
        if self.frf is not None and len(self.frf) != 3:
            raise ValueError(
                f"frf needs three eigenvalues, such as 15 4 4, not {self.frf}."
            )
        if self.frf is not None and self.odf_is_density:
            raise ValueError(
                "frf is the response of odf='fiber'. For 'multi_tissue', give "
                "response_files."
            )
        if self.response_files and not self.makes_density:
            raise ValueError("response_files mean nothing without odf='multi_tissue'.")
        if self.remove_bias and not self.makes_density:
            raise ValueError(
                "Only the fibre density has a bias to remove. Add odf='multi_tissue'."
            )

    @property
    def corrects_motion(self) -> bool:
        """Whether the motion of a raw scan is corrected."""
        return self.preprocess and self.correct_motion is not False

    @property
    def odf_is_density(self) -> bool:
        """Whether the fibre density is the ODF of the peaks."""
        return self.odf == "multi_tissue"

    @property
    def writes_density(self) -> bool:
        """Whether the density's files and the tissue maps are written unasked."""
        return self.odf_is_density or self.adds_density

    @property
    def makes_density(self) -> bool:
        """Whether a fibre density is computed, be it only to track on."""
        tracks = self.track is not None or bool(self.atlases.of_bundles)
        return self.writes_density or tracks

    @property
    def uses_template(self) -> bool:
        """Whether the scans are registered to MNI's template."""
        return self.save_mni or bool(self.atlas)

    @cached_property
    def atlases(self) -> Atlases:
        """What `atlas` names."""
        given = self.atlas or []
        return Atlases([given] if isinstance(given, str | os.PathLike) else given)

    @property
    def fiber_response(self) -> tuple[NDArray, float] | None:
        """The eigenvalues of `frf` in mm^2/s, and an S0 of 1."""
        return None if self.frf is None else (_FRF_UNIT * np.array(self.frf), 1.0)

    @cached_property
    def response_paths(self) -> list[Path]:
        """The `response_files`, as absolute paths."""
        given = self.response_files or []
        paths = [given] if isinstance(given, str | os.PathLike) else given
        return [Path(path).absolute() for path in paths]

    @cached_property
    def tissue_response(self) -> ResponseFiles | None:
        """The tissues' responses that `response_files` hold."""
        if not self.response_paths:
            return None
        return read_mrtrix_responses(self.response_paths)

    @cached_property
    def target_paths(self) -> list[Path]:
        """The files of the gradient table to predict on, as absolute paths."""
        given = (self.target_bvals, self.target_bvecs)
        return [Path(path).absolute() for path in given if path]

    def model_settings(self) -> Settings:
        """Return the model's settings, or raise if it refuses them."""
        parameters = inspect.signature(JointSpatialAngularModel).parameters
        defaults = {name: parameters[name].default for name in OPTION_NAMES}
        return Settings(**defaults | self.for_model())

    def for_model(self) -> dict[str, Any]:
        """Return the model's keyword arguments."""
        keywords = {name: v for name, v in vars(self).items() if name in OPTION_NAMES}
        keywords["refit"] = not self.no_refit
        check_choice("second_pass", self.second_pass, _SECOND_PASS)
        keywords["second_pass"] = _SECOND_PASS[self.second_pass]
        return keywords

    def settings(self) -> dict[str, Any]:
        """Return the flags that affect the results, as they read back from JSON.

        Files go by their names alone, as their folders may move, and may be private.
        """
        values = {name: getattr(self, name) for name in default_settings(self.command)}
        for name, paths in self._file_settings().items():
            values[name] = [path.name for path in paths]
        return as_json(values)

    def given_settings(self) -> dict[str, Any]:
        """Return the `settings` that differ from the command's defaults."""
        defaults = default_settings(self.command)
        return {name: v for name, v in self.settings().items() if v != defaults[name]}

    def command_words(self) -> list[str | Path]:
        """Return the `given_settings` as the words of a command line."""
        words: list[str | Path] = []
        for name, value in (self.given_settings() | self._file_settings()).items():
            words.append(f"--{OPPOSITES[name]}" if value is False else f"--{name}")
            if isinstance(value, list):
                words += value
            elif not isinstance(value, bool):
                words.append(value)
        if self.atlas:
            words += ["--atlas", *self.atlases.sources]
        elif self.save_mni:
            words.append("--save_mni")
        return words

    def _file_settings(self) -> dict[str, list[Path]]:
        files = {
            "response_files": self.response_paths,
            "target_bvals": self.target_paths[:1],
            "target_bvecs": self.target_paths[1:],
        }
        return {name: paths for name, paths in files.items() if paths}
