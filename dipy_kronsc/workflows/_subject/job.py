"""One subject's work, what became of it, and whether it was done before."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dipy_kronsc._utils.annex import destination, is_annexed, require_fetched
from dipy_kronsc.workflows._options import Options
from dipy_kronsc.workflows._subject.outputs import OUTPUTS
from dipy_kronsc.workflows._subject.subject import Paths

# The inputs that a flag names; the others are positional.
INPUT_FLAGS = {
    "sigma": "sigma_files",
    "weights": "weight_files",
    "phase": "phase_files",
    "imaginary": "imaginary_files",
}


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
    command : tuple of str
        The start of the line that fits it again, if only the BIDS app can.
    """

    root: Path | None = None
    source: str = ""
    is_raw: bool = False
    command: tuple[str, ...] = ()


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
    """

    options: Options
    inputs: Paths
    outputs: Paths
    problem: str | None = None
    origin: Origin = field(default_factory=Origin)
    confirm: Callable[[], None] | None = None

    @property
    def name(self) -> str:
        """How messages refer to the subject."""
        return str(self.inputs["dwi"])

    @property
    def input_names(self) -> dict[str, str]:
        """The inputs, as the report lists them."""
        return {role: str(path) for role, path in self.inputs.items()}

    @property
    def settings(self) -> dict[str, Any]:
        """The options that affect the results, as the report lists them."""
        return self.options.settings() | {"sigma_map": "sigma" in self.inputs}

    @property
    def optional_outputs(self) -> list[str]:
        """Those that the BIDS app writes only for a scan with white matter."""
        is_bids = self.options.command == "bids"
        rows = {flag: OUTPUTS[flag.removesuffix("_json")] for flag in self.outputs}
        return [flag for flag, row in rows.items() if is_bids and row.is_of_density]

    def finished_report(self) -> dict[str, Any] | None:
        """Return the report of a finished run of this very job, if there is one.

        It is written last, so with it all outputs are from one run. A report without
        some entry was written without that feature; docs/upgrading.md lists them.
        """
        require_fetched([self.outputs["out_report"]])
        try:
            report = json.loads(self.outputs["out_report"].read_text())
            then = report["settings"]
            if "steps" not in report and self.options.fsl_bvecs is None:
                then["fsl_bvecs"] = then.get("fsl_bvecs") or None
            same = all(
                then[name] == now if name in then else not now
                for name, now in self.settings.items()
            )
            same &= report["inputs"] == self.input_names
        except (OSError, ValueError, KeyError, TypeError):
            return None
        needed = dict(self.outputs)
        if not report.get("fiber_density"):
            for flag in self.optional_outputs:
                del needed[flag]
        if "motion" not in report:
            needed.pop("out_motion", None)
            needed.pop("out_motion_json", None)
        if "repeat" not in report:
            if "out_fa" not in self.options.output_names:
                needed.pop("out_fa", None)
            same &= "bvecs" in self.inputs or "out_bvec" not in needed
        # A result that was saved and then dropped from this machine still counts.
        exist = (p.is_file() or is_annexed(destination(p)) for p in needed.values())
        return report if same and all(exist) else None


def describe_error(error: BaseException) -> str:
    """Return a message for people, with the type only where it is not one of ours."""
    if isinstance(
        error, ValueError | OSError | MemoryError | RuntimeError | ImportError
    ):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error}"
