"""The three workflows.

DIPY builds a command line from the signature and the docstring of `run`. Both are made
here, from the tables of flags and outputs.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeVar, get_args

from dipy.workflows.workflow import Workflow

from dipy_kronsc._utils.checks import PathLike, check_choice
from dipy_kronsc.workflows.bids.derivatives import run_study, study_options
from dipy_kronsc.workflows.bids.group import run_group
from dipy_kronsc.workflows.cohort.plan import Patterns, plan_jobs
from dipy_kronsc.workflows.cohort.run import run_cohort
from dipy_kronsc.workflows.flags import Keyword, keywords_of, resolve_flags
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.outputs import OUTPUTS, usual_names

Run = TypeVar("Run", bound=Callable[..., None])

NAMING = "Names of outputs (one that you name is always written)"

# DIPY's parser finds the type of a flag by these words.
_TYPE_WORDS: dict[object, str] = {
    bool: "bool",
    int: "int",
    float: "float",
    list[float]: "variable float",
    list[str]: "variable string",
    list[PathLike]: "variable string",
}
_FILES = """
input_files : string
    The diffusion image, or a saved fit (.h5). Quote a wildcard to process many.
bvalues_files : string
    The b-values, or a whole MRtrix, Camino or 'b x y z' table. By default the
    files beside the image.
bvectors_files : string, optional
    The b-vectors that go with bvalues_files.
mask_files : string, optional
    The mask. By default one is computed and saved."""
_FOLDERS = """
bids_dir : string
    The root of a raw BIDS dataset, or of QSIPrep's output.
output_dir : string
    The folder of the derivative dataset.
analysis_level : string
    participant fits the scans, and group gathers their tables and responses."""


def _with_keywords(own_help: str, keywords: dict[str, Keyword]) -> Callable[[Run], Run]:
    """Spell out the ``**flags`` of a `run` as `keywords`, after its own parameters."""

    def decorate(run: Any) -> Any:
        *parameters, _ = inspect.signature(run).parameters.values()
        summary = inspect.cleandoc(run.__doc__ or "")
        lines = [f"{summary}\n\nParameters\n----------{own_help}"]
        for name, (default, kind, text, _) in keywords.items():
            parameter = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
            parameters.append(parameter)
            plain_kind, *_ = get_args(kind) or [kind]  # without "| None"
            lines.append(f"{name} : {_TYPE_WORDS.get(plain_kind, 'string')}, optional")
            lines.append(textwrap.indent(textwrap.fill(text), "    "))
        run.__signature__ = inspect.Signature(parameters, return_annotation=None)
        run.__kwdefaults__ = {name: flag.default for name, flag in keywords.items()}
        run.__doc__ = "\n".join(lines) + "\n"
        run.keywords = keywords
        return run

    return decorate


def _with_output_names(command: str) -> dict[str, Keyword]:
    """Return the flags of a command whose outputs the user may name."""
    keywords = keywords_of(command)
    for flag, name in usual_names(command).items():
        keywords[flag] = Keyword(name, str, f"{OUTPUTS[flag].description}.", NAMING)
    return keywords


def options_of(command: str, given: Mapping[str, Any]) -> Options:
    """Return the options for the keywords of the fit or the denoising workflow."""
    flags = dict(given)
    names = {flag: flags.pop(flag) for flag in usual_names(command) if flag in flags}
    return Options(command=command, output_names=names, **resolve_flags(command, flags))


class _KronscFlow(Workflow):
    _short_name: ClassVar[str]
    example: ClassVar[str]  # of the command's arguments, for its help

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name under which other workflows list this one's flags."""
        return cls._short_name

    def _run(self, options: Options, given: Patterns) -> None:
        # DIPY's own iterator pairs subjects unchecked, lets outputs collide, and
        # treats existing outputs as success, so the planning is done here.
        jobs = plan_jobs(options, given, self._output_strategy, self._mix_names)
        self.last_generated_outputs = dict(jobs[-1].outputs)
        run_cohort(jobs, options, overwrite=self._force_overwrite)


class ReconstKronscFlow(_KronscFlow):
    """The workflow behind `dipy_fit_kronsc`."""

    _short_name = "kronsc"
    example = "dwi.nii.gz --preprocess --odf multi_tissue --track 1000"

    @_with_keywords(_FILES, _with_output_names("fit"))
    def run(
        self,
        input_files: PathLike,
        bvalues_files: PathLike | None,
        bvectors_files: PathLike | None = None,
        mask_files: PathLike | None = None,
        **flags: Any,
    ) -> None:
        """Fit ODFs and peaks with one spatial-angular sparse code per scan."""
        given = Patterns(input_files, bvalues_files, bvectors_files, mask_files)
        self._run(options_of("fit", flags), given)


class DenoiseKronscFlow(_KronscFlow):
    """The workflow behind `dipy_denoise_kronsc`."""

    _short_name = "denoise_kronsc"
    example = "dwi.nii.gz --preprocess --out_dir denoised"

    @_with_keywords(_FILES, _with_output_names("denoise"))
    def run(
        self,
        input_files: PathLike,
        bvalues_files: PathLike | None,
        bvectors_files: PathLike | None = None,
        mask_files: PathLike | None = None,
        **flags: Any,
    ) -> None:
        """Denoise a diffusion scan with one spatial-angular sparse code.

        The result keeps the input's grid and volume order. Outside a given
        mask it is zero; outside a computed one it keeps the input's values.
        """
        given = Patterns(input_files, bvalues_files, bvectors_files, mask_files)
        self._run(options_of("denoise", flags), given)


class BidsKronscFlow(_KronscFlow):
    """The workflow behind `dipy_kronsc_bids`."""

    _short_name = "kronsc_bids"
    example = "study study/derivatives/kronsc participant --join_runs"

    @_with_keywords(_FOLDERS, keywords_of("bids"))
    def run(
        self,
        bids_dir: PathLike,
        output_dir: PathLike,
        analysis_level: str,
        **flags: Any,
    ) -> None:
        """Fit every diffusion scan of a BIDS dataset, raw or from QSIPrep.

        Each scan gets a fibre density to track on, tissue maps, FA and the
        solid-angle ODF. One HTML page shows every scan, the worst first.
        """
        check_choice("analysis_level", analysis_level, ["participant", "group"])
        root = Path(bids_dir).resolve()
        out = Path(output_dir).resolve()
        if analysis_level == "group":
            self.last_generated_outputs = run_group(out, study_options(flags))
            return
        jobs = run_study(root, out, study_options(flags), self._force_overwrite)
        self.last_generated_outputs = dict(jobs[-1].outputs)
