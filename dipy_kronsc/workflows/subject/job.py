"""One subject's work, what became of it, and whether it was done before."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from dipy_kronsc._utils.annex import destination, is_annexed, require_fetched
from dipy_kronsc.io.bids.files import sidecars_of, study_of
from dipy_kronsc.io.bids.sidecar import merged_fields, read_json
from dipy_kronsc.io.saved_scan import SavedScan
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.private_paths import PrivatePaths, public_name
from dipy_kronsc.workflows.subject.identity import (
    Fingerprint,
    fingerprint,
    has_all_inputs,
)
from dipy_kronsc.workflows.subject.outputs import needs_of
from dipy_kronsc.workflows.subject.saved import is_saved_fit
from dipy_kronsc.workflows.subject.subject import Paths

# The inputs that a flag names; the others are positional.
INPUT_FLAGS = {
    "sigma": "sigma_files",
    "weights": "weight_files",
    "phase": "phase_files",
    "imaginary": "imaginary_files",
}
FIELD_FLAGS = {"reversed": "reversed_files", "field_map": "field_map_files"}
_EXPECTED = ValueError, OSError, MemoryError, RuntimeError, ImportError


class JobResult(NamedTuple):
    """What became of a job: why it failed, if it did, and its warnings."""

    error: str | None
    warnings: list[str]


class Origin(NamedTuple):
    """What a BIDS study says of a scan.

    Attributes
    ----------
    root, source : Path or None, and str
        The dataset, and its name in BIDS URIs.
    command : tuple of str or Path
        The start of the line that fits it again, if only the BIDS app can.
    warnings : tuple of str
        Of what planning had to leave out.
    """

    root: Path | None = None
    source: str = ""
    is_raw: bool = False
    command: tuple[str | Path, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Job:
    """One subject's files. The report is the last of the outputs.

    Attributes
    ----------
    problem : str, optional
        Why it cannot be done, if planning saw that. The others go on.
    origin : Origin, optional
    confirm : callable, optional
        Raises if the outputs are no longer wanted.
    field_sources : dict, optional
        The images that may show the field: "reversed", "reversed 2", ... and
        "field_map".
    anatomy : Path, optional
        The T1 to register the scan to.
    overwrites : bool, optional
        Whether it may replace another run's results.
    """

    options: Options
    inputs: Paths
    outputs: Paths
    problem: str | None = None
    origin: Origin = field(default_factory=Origin)
    confirm: Callable[[], None] | None = None
    field_sources: Paths = field(default_factory=dict)
    anatomy: Path | None = None
    overwrites: bool = True

    @property
    def name(self) -> str:
        """How messages refer to the subject."""
        return str(self.inputs["dwi"])

    @property
    def is_saved_fit(self) -> bool:
        """Whether the input is one, and not a scan."""
        return is_saved_fit(self.inputs["dwi"])

    @property
    def is_undistorted(self) -> bool:
        """Whether it is known to have been prepared elsewhere."""
        is_bids = self.options.command == "bids"
        return self.is_saved_fit or (is_bids and not self.origin.is_raw)

    @cached_property
    def sources(self) -> Paths:
        """Every file that is read, by its role."""
        responses, target = self.options.response_paths, self.options.target
        sources = self.inputs | self.field_sources
        sources |= {f"response {n}": path for n, path in enumerate(responses, 1)}
        sources |= {f"target {n}": path for n, path in enumerate(target, 1)}
        for role, path in self.inputs.items():
            if role.startswith("dwi"):
                sources |= {f"{part} of {role}": p for part, p in _saved_with(path)}
        return sources | ({"anatomy": self.anatomy} if self.anatomy else {})

    @property
    def base(self) -> Path:
        """The folder that results name the inputs from: the study, or the scan's."""
        image = self.inputs["dwi"]
        return self.origin.root or study_of(image) or image.parent

    @property
    def private_paths(self) -> PrivatePaths:
        """What hides its folders in a message."""
        return PrivatePaths(self.base, [*self.sources.values(), *self.outputs.values()])

    def public_names(self, paths: Paths) -> dict[str, str]:
        """Return `paths` as the report lists them."""
        return {role: public_name(path, self.base) for role, path in paths.items()}

    @property
    def settings(self) -> dict[str, Any]:
        """The options that affect the results, as the report lists them."""
        return self.options.settings() | {"sigma_map": "sigma" in self.inputs}

    def outputs_of(self, present: Collection[str]) -> Paths:
        """Return those of a scan that has what is `present`; see `Output.needs`."""
        is_sure = self.options.command != "bids"  # the others fail without a density
        met = {None, *present, *["density"] * is_sure}
        return {
            flag: path for flag, path in self.outputs.items() if needs_of(flag) in met
        }

    def is_finished(self) -> bool:
        """Return whether an earlier run did this very job, and all its files are there.

        The report is written last, so with it all outputs are from one run.
        """
        require_fetched([self.outputs["out_report"]])
        try:
            report = read_json(self.outputs["out_report"])
            if report["settings"] != self.settings:
                return False
            if report["fingerprints"].keys() != self.sources.keys():
                return False
            if not has_all_inputs(report, self.fingerprints()):
                return False
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return False
        needed = self.outputs_of(present_in(report)).values()
        # A result that was saved and then dropped from this machine still counts.
        return all(path.is_file() or is_annexed(destination(path)) for path in needed)

    def fingerprints(self) -> dict[str, Fingerprint]:
        """Return what identifies the content of each of the `sources`."""
        return {role: fingerprint(path) for role, path in self.sources.items()}


def _saved_with(image: Path) -> Iterable[tuple[str, Path]]:
    """Return the mask and the weights that `read_scan` finds by itself, by name."""
    try:
        saved = SavedScan.of(image, merged_fields(sidecars_of(image)))
    except (OSError, ValueError):  # reading it will say why
        return ()
    return () if saved is None else saved.files.items()


def present_in(report: dict[str, Any]) -> set[str]:
    """Return what the scan of `report` had, of all that an output may need."""
    found = {
        "density": report.get("fiber_density"),
        "field": report.get("distortion", {}).get("corrected"),
        "anatomy": report.get("anatomy", {}).get("registered"),
        "weights": report.get("weighted"),
    }
    return {name for name, is_there in found.items() if is_there}


def describe_error(error: BaseException) -> str:
    """Return a message for people, with the type only where it is not one of ours."""
    if isinstance(error, _EXPECTED):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error}"


def split_runs(inputs: dict[str, Path]) -> list[dict[str, Path]]:
    """Return the files of each run, which a joined scan lists as "dwi", "dwi 2", ..."""
    runs: dict[str, dict[str, Path]] = {}
    for key, path in inputs.items():
        role, _, number = key.partition(" ")
        runs.setdefault(number, {})[role] = path
    return list(runs.values())
