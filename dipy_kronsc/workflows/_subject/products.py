"""What the commands have in common in making files of a fit."""

import inspect
import json
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate.coding.settings import OPTION_NAMES, Settings
from dipy_kronsc._estimate.samples.phase import remove_phase
from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._utils.checks import check_choice, check_count
from dipy_kronsc.io import Scan
from dipy_kronsc.io._images import write_like
from dipy_kronsc.workflows._subject.motion import Motion
from dipy_kronsc.workflows._subject.options import Options

Paths = dict[str, Path]

_SECOND_PASS = {"auto": None, "on": True, "off": False}
_DRAWING = threading.Lock()  # matplotlib is not thread-safe


@dataclass(frozen=True)
class Subject:
    """One scan with its fit, and the files that it was read from.

    `density` is the same fit with the multi-tissue ODF, if an output needs that.
    """

    inputs: Paths
    fsl_bvecs: bool
    scan: Scan
    fit: JointSpatialAngularFit
    motion: Motion
    density: JointSpatialAngularFit | None = None

    @property
    def outliers(self) -> NDArray[np.bool_]:
        """The slices that lost signal, as the correction or the fit found them."""
        found = self.motion.outliers
        return self.fit.outliers if found is None else self.fit.outliers | found

    @cached_property
    def images(self) -> NDArray:
        """The real images that were fitted, (X, Y, Z, N)."""
        scan = self.scan
        if np.iscomplexobj(scan.data):
            return remove_phase(scan.data, scan.mask, scan.weights, self.fit.slice_axis)
        return scan.data

    def on_grid(
        self, values: NDArray, dtype: Any = np.float32, outside: float = 0
    ) -> NDArray:
        """Put the fitted voxels' `values`, (V, ...), into a volume in NIfTI's order."""
        volume = np.zeros((*self.fit.shape, *values.shape[1:]), dtype, order="F")
        if outside:
            volume[...] = outside
        volume[self.fit.mask] = values
        return volume


class Product(ABC):
    """One command's part of the work. Making one checks that command's options."""

    command: ClassVar[str]  # which repeats the fit
    needs_given_phase: ClassVar[bool] = True

    def __init__(self, options: Options) -> None:
        self.options = options
        if options.sigma is not None and options.sigma_files is not None:
            raise ValueError("Give sigma or sigma_files, not both.")
        for flag in ("phase_files", "imaginary_files"):
            if options.remove_rician_floor and getattr(options, flag) is not None:
                raise ValueError(
                    f"With {flag} there is no floor. Leave out remove_rician_floor."
                )
        if options.phase_axis is not None:
            check_count("phase_axis", options.phase_axis, low=0, high=2)
            if options.correct_motion is False:
                raise ValueError(
                    "phase_axis means nothing unless motion is corrected. Leave it "
                    "out, or use correct_motion."
                )
        # Checked now, so that a bad option fails once and not for every subject.
        parameters = inspect.signature(JointSpatialAngularModel).parameters
        defaults = {name: parameters[name].default for name in OPTION_NAMES}
        Settings(**defaults | self.model_options())

    @abstractmethod
    def own_outputs(self) -> dict[str, bool]:
        """Return this command's `out_` options, and whether a switch asks for each."""

    @abstractmethod
    def write_own(self, subject: Subject, paths: Paths) -> None:
        """Write those of `own_outputs` that are in `paths`."""

    def check(self, scan: Scan, model: JointSpatialAngularModel) -> None:  # noqa: B027
        """Raise, before the fit, if this scan cannot give the product."""

    def other_inputs(self) -> list[Path]:
        """Return the files that are read for every subject."""
        return []

    def view(self, subject: Subject) -> Subject:
        """Return `subject` with its fit as that is to be written."""
        return subject

    def next_step(self, outputs: Paths) -> str | None:
        """Return what to tell the user about going on from these files."""
        return None

    def optional_outputs(self, outputs: Paths) -> list[str]:
        """Return those of `outputs` that only a scan with white matter gets."""
        return []

    def corrects_motion(self, is_raw: bool = False) -> bool:
        """Return whether the motion of such a scan is to be corrected."""
        asked = self.options.correct_motion
        return is_raw if asked is None else asked

    def output_flags(self, has_mask: bool, is_raw: bool = False) -> list[str]:
        """Return the `out_` options whose files will be written, the report last."""
        options = self.options
        switches = self.own_outputs() | {
            "out_sigma": options.save_sigma,
            "out_fit": options.save_fit,
            "out_quality": options.save_quality,
            "out_motion": self.corrects_motion(is_raw),
            "out_mask": not has_mask,
            "out_report": True,
        }
        return [flag for flag, on in switches.items() if on or options.is_named(flag)]

    def shifts(self) -> int:
        """Return the given number of shifts, or else the best for the options."""
        options = self.options
        if options.shifts is not None:
            return options.shifts
        # A budget of atoms, spread over 8 codes, would leave little to each.
        is_single = options.spatial in ("identity", "curvelet")
        return 1 if is_single or options.atoms_per_voxel is not None else 8

    def model_options(self, scan: Scan | None = None) -> dict[str, Any]:
        """Return the model's keyword arguments, for `scan` once it is read."""
        options = self.options
        second_pass = check_choice("second_pass", options.second_pass, _SECOND_PASS)
        return {
            **{name: v for name, v in vars(options).items() if name in OPTION_NAMES},
            "shifts": self.shifts(),
            "refit": not options.no_refit,
            "second_pass": _SECOND_PASS[second_pass],
        }

    def gradient_options(self) -> dict[str, Any]:
        """Return the options that say how to read gradient files."""
        names = ("fsl_bvecs", "b0_threshold", "bvecs_tol")
        return {name: getattr(self.options, name) for name in names}

    def settings(self) -> dict[str, Any]:
        """Return the flags that affect the results, as they read back from JSON."""
        chosen = self.options.settings() | {"shifts": self.shifts()}
        return json.loads(json.dumps(chosen, default=_plain))

    def write(self, subject: Subject, paths: Paths) -> None:
        """Write every output but the report."""
        scan, fit = subject.scan, subject.fit
        self.write_own(subject, paths)
        if "out_sigma" in paths:
            write_like(paths["out_sigma"], fit.noise_map.astype("f4"), scan.header)
        if "out_mask" in paths:
            write_like(paths["out_mask"], scan.mask.astype(np.uint8), scan.header)
        if "out_motion" in paths:
            subject.motion.write_table(paths["out_motion"])
        if "out_fit" in paths:
            fit.save(paths["out_fit"])
        if "out_quality" in paths:
            with _DRAWING:
                # Only now, since matplotlib is slow to import.
                from dipy_kronsc.plot._quality import quality_page

                page = quality_page(
                    fit,
                    subject.images,
                    subject.density,
                    subject.motion.numbers,
                    subject.outliers,
                )
                page.savefig(paths["out_quality"])


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
