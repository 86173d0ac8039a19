"""One subject's work, what became of it, and whether it was done before."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dipy_kronsc._utils.annex import destination, is_annexed, require_fetched
from dipy_kronsc.workflows._subject.products import Paths, Product


class JobResult(NamedTuple):
    """What became of a job: why it failed, if it did, and its warnings."""

    error: str | None
    warnings: list[str]


class Origin(NamedTuple):
    """What a BIDS study says of a scan.

    Attributes
    ----------
    command : tuple of str
        The start of the line that fits it again, if only the BIDS app can.
    """

    is_raw: bool = False
    phase_axis: int | None = None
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

    product: Product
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
        return self.product.settings() | {"sigma_map": "sigma" in self.inputs}

    def finished_report(self) -> dict[str, Any] | None:
        """Return the report of a finished run of this very job, if there is one.

        It is written last, so with it all outputs are from one run.
        """
        require_fetched([self.outputs["out_report"]])
        try:
            report = json.loads(self.outputs["out_report"].read_text())
            # An option that came after the report was written was off then.
            then = report["settings"]
            same = all(
                then[name] == now if name in then else not now
                for name, now in self.settings.items()
            )
            same &= report["inputs"] == self.input_names
        except (OSError, ValueError, KeyError, TypeError):
            return None
        needed = dict(self.outputs)
        if not report.get("fiber_density"):  # no white matter, or an earlier release
            for flag in self.product.optional_outputs(self.outputs):
                del needed[flag]
        if "motion" not in report:  # an earlier release corrected none
            needed.pop("out_motion", None)
            needed.pop("out_motion_json", None)
        if is_from_first_release(report):
            if not self.product.options.is_named("out_fa"):
                needed.pop("out_fa", None)
            # It mirrored the b-vectors that it wrote for an MRtrix table.
            same &= "bvecs" in self.inputs or "out_bvec" not in needed
        # A result that was saved and then dropped from this machine still counts.
        exist = (p.is_file() or is_annexed(destination(p)) for p in needed.values())
        return report if same and all(exist) else None


def is_from_first_release(report: dict[str, Any]) -> bool:
    """Return whether a report is from before the FA map and the adaptive fit."""
    return "repeat" not in report


def describe_error(error: BaseException) -> str:
    """Return a message for people, with the type only where it is not one of ours."""
    if isinstance(
        error, ValueError | OSError | MemoryError | RuntimeError | ImportError
    ):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error}"
