"""One subject's work, as a planner hands it over, and what became of it."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from dipy_kronsc._utils.annex import NotFetchedError, claimed_content, require_fetched
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc.io.bids.files import sidecars_of, study_of
from dipy_kronsc.io.bids.sidecar import merged_fields
from dipy_kronsc.io.field_maps import field_map_files
from dipy_kronsc.io.images import is_image_name
from dipy_kronsc.io.saved_scan import SavedScan
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.private_paths import PrivatePaths, public_name

Paths = dict[str, Path]
Fingerprint = dict[str, int | str | None]

_BYTES_AT_ONCE = 2**20
_EXPECTED_ERRORS = (ValueError, OSError, MemoryError, RuntimeError, ImportError)
# The fields of a sidecar that can change a result.
_ACQUISITION_FIELDS = re.compile(
    ".*(Encoding|Readout|EchoSpacing|EchoTime|Units|Shim).*|Steps|NoiseGain|SavedScan"
)


class JobResult(NamedTuple):
    """What became of a job: why it failed, if it did, and its warnings."""

    error: str | None
    warnings: list[str]


class SourceDataset(NamedTuple):
    """The folder of a BIDS study, and its name in the URIs of sidecars."""

    root: Path
    name: str


@dataclass(frozen=True, kw_only=True)
class Job:
    """One subject's files, and all that a planner decided about them.

    Attributes
    ----------
    options : Options
    runs : list of dict
        The files of each run, by their arguments in `read_scan`. A saved fit is the
        "dwi" of a single run.
    outputs : dict
        The files to write, by their flags. The report is the last.
    command : sequence of str or Path
        The command line that fits this subject.
    corrects_motion : bool
    is_undistorted : bool
        Whether its distortion is known to have been dealt with elsewhere.
    is_lenient : bool
        Whether its files were found and not named by the user. Then an unusable phase
        or source of the field costs only a warning, as does a lack of white matter.
    writes_fsl_bvecs : bool
        Whether b-vectors are written by FSL's rule however they were read. Then those
        whose rule is in doubt are refused.
    sigma_map, brain_mask : Path or None
        A map of the noise, and the user's mask for the corrected scan.
    anatomies : sequence of Path
        The T1s to register the scan to, until one matches.
    reversed_runs, field_maps, field_t1s : sequence of Path
        The images that may show the field, the best of each kind first.
    dataset : SourceDataset or None
        The study that the sidecars cite.
    problem : str or None
        Why it cannot be done, if planning saw that. The other jobs go on.
    warnings : sequence of str
        Of what planning had to leave out.
    overwrites : bool
        Whether it may replace another run's results.
    confirm : callable or None
        Raises if the outputs are no longer wanted.
    """

    options: Options
    runs: list[Paths]
    outputs: Paths
    command: Sequence[str | Path] = ()
    corrects_motion: bool = False
    is_undistorted: bool = False
    is_lenient: bool = False
    writes_fsl_bvecs: bool = False
    sigma_map: Path | None = None
    brain_mask: Path | None = None
    anatomies: Sequence[Path] = ()
    reversed_runs: Sequence[Path] = ()
    field_maps: Sequence[Path] = ()
    field_t1s: Sequence[Path] = ()
    dataset: SourceDataset | None = None
    problem: str | None = None
    warnings: Sequence[str] = ()
    overwrites: bool = True
    confirm: Callable[[], None] | None = None

    @property
    def image(self) -> Path:
        """The image of the first run, or the saved fit."""
        return self.runs[0]["dwi"]

    @property
    def name(self) -> str:
        """How messages refer to the subject."""
        return str(self.image)

    @property
    def inputs(self) -> Paths:
        """The scan's files as the report lists them: "dwi", "bvals", "dwi 2", ..."""
        files = {
            _numbered(role, number): path
            for number, run in enumerate(self.runs, 1)
            for role, path in run.items()
        }
        return files | _given(sigma=self.sigma_map, brain=self.brain_mask)

    @property
    def field_sources(self) -> Paths:
        """The sources of the field as the report lists them."""
        files = {
            _numbered("reversed", number): path
            for number, path in enumerate(self.reversed_runs, 1)
        }
        for number, field_map in enumerate(self.field_maps, 1):
            for role, path in field_map_files(field_map).items():
                files[_numbered(role, number)] = path
        for number, path in enumerate(self.field_t1s, 1):
            files[_numbered("T1", number)] = path
        return files

    @cached_property
    def sources(self) -> Paths:
        """Every file that is read, by its role."""
        files = self.inputs | self.field_sources
        for number, path in enumerate(self.anatomies, 1):
            # The T1 of a later visit is not to outdate what is finished.
            if path.parent == self.anatomies[0].parent:
                files[_numbered("anatomy", number)] = path
        for number, path in enumerate(self.options.response_paths, 1):
            files[f"response {number}"] = path
        for number, path in enumerate(self.options.target_paths, 1):
            files[f"target {number}"] = path
        for number, run in enumerate(self.runs, 1):
            for part, path in _saved_with(run["dwi"]).items():
                files[_numbered(f"{part} of dwi", number)] = path
        return files

    @property
    def base(self) -> Path:
        """The folder that results name the inputs from: the study, or the scan's."""
        if self.dataset is not None:
            return self.dataset.root
        return study_of(self.image) or self.image.parent

    @property
    def private_paths(self) -> PrivatePaths:
        """The filter that hides this job's folders in a message."""
        return PrivatePaths(self.base, [*self.sources.values(), *self.outputs.values()])

    def public_names(self, paths: Paths) -> dict[str, str]:
        """Return `paths` without any private folder."""
        return {role: public_name(path, self.base) for role, path in paths.items()}

    def fingerprints(self) -> dict[str, Fingerprint]:
        """Return what identifies the content of each of the `sources`."""
        return {role: fingerprint(path) for role, path in self.sources.items()}


def is_saved_fit(path: Path) -> bool:
    """Return whether a file is named like a saved fit."""
    return path.suffix.lower() in (".h5", ".hdf5")


def describe_error(error: BaseException) -> str:
    """Return a message for people, with the type only where it is not one of ours."""
    if isinstance(error, _EXPECTED_ERRORS):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error}"


def fingerprint(path: Path) -> Fingerprint:
    """Return what identifies a file's content, wherever it lies, fetched or not.

    That is as much as can be known of its size, its SHA-256, and the SHA-256 of what
    its sidecars say of the acquisition.
    """
    try:
        require_fetched([path])
        size = path.stat().st_size
        digest = hashlib.sha256()
        with path.open("rb") as file, ProgressBar("Hashing", size or 1) as bar:
            while content := file.read(_BYTES_AT_ONCE):
                digest.update(content)
                bar.update(len(content))
        known: Fingerprint = {"bytes": size, "sha256": digest.hexdigest()}
    except NotFetchedError:
        known = claimed_content(path)
    except OSError:  # reading it will say why
        return {"bytes": None}
    try:
        fields = merged_fields(sidecars_of(path)) if is_image_name(path) else {}
    except (OSError, ValueError):
        return known
    kept = {n: value for n, value in fields.items() if _ACQUISITION_FIELDS.fullmatch(n)}
    content = json.dumps(kept, sort_keys=True).encode()
    return known | {"sidecar": hashlib.sha256(content).hexdigest()}


def is_same_content(then: Fingerprint, now: Fingerprint) -> bool:
    """Return whether two fingerprints agree in all that both of them know."""
    return all(then[name] == now[name] for name in then.keys() & now.keys())


def _numbered(role: str, number: int) -> str:
    return role if number == 1 else f"{role} {number}"


def _given(**paths: Path | None) -> Paths:
    return {role: path for role, path in paths.items() if path is not None}


def _saved_with(image: Path) -> Mapping[str, Path]:
    """Return the mask and the weights that `read_scan` finds by itself, by name."""
    try:
        saved = SavedScan.of(image, merged_fields(sidecars_of(image)))
    except (OSError, ValueError):  # reading it will say why
        return {}
    return {} if saved is None else saved.files
