"""The command line of a workflow: DIPY's parser, with the help under headings."""

import argparse
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

from dipy.workflows.base import IntrospectiveArgumentParser
from dipy.workflows.workflow import Workflow

from dipy_kronsc import __version__
from dipy_kronsc.workflows.flows import NAMING

_OPTIONAL_FILES = ("bvalues_files", "--bvectors_files", "--mask_files")
_WIDTH = 78  # of the description, which argparse does not wrap
_LOGGING = "Messages"
_REFERENCES = """References:
  Schwab, Vidal and Charon. Joint spatial-angular sparse coding for dMRI with
  separable dictionaries. Medical Image Analysis 48, 25-42, 2018.
  Garyfallidis and others. Dipy, a library for the analysis of diffusion MRI
  data. Frontiers in Neuroinformatics 8, 8, 2014."""


class CommandParser(IntrospectiveArgumentParser):
    """The parser of the command `name`, which runs the workflow `flow`."""

    # DIPY's own help is one table, below a list of every flag.
    format_help = argparse.ArgumentParser.format_help

    def __init__(self, name: str, flow: Workflow) -> None:
        super().__init__(
            name,
            epilog=_REFERENCES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=False,
        )
        self.allow_abbrev = False  # or a new flag could break an old command line
        self._keywords = flow.run.keywords
        self._under = cache(super().add_argument_group)
        first_keyword, *_ = self._keywords.values()
        common = self._under(first_keyword.heading)
        self._under("Example", f"{name} {flow.example}")

        self.add_workflow(flow)
        summary = " ".join(str(self.description).split())
        self.description: str = textwrap.fill(summary, _WIDTH)
        common.add_argument(
            "--force", action="store_true", help="Replace existing outputs."
        )
        is_given_files = "out_dir" in self._keywords  # else BIDS names the outputs
        if is_given_files:
            self.usage = "%(prog)s input_files [bvalues bvectors [mask]] [flags]"
            self._add_naming_flags()
        else:
            self.usage = "%(prog)s bids_dir output_dir analysis_level [flags]"
        self._add_message_flags()

    def add_argument_group(self, title: str, *_: object) -> Any:
        """Take the flags of DIPY's group of outputs, to give each its heading."""
        if title.startswith("output arguments"):
            return self
        return super().add_argument_group(title)

    def add_argument(self, *names: str, **settings: Any) -> Any:
        """Add what DIPY found in the workflow, with no default that is untrue."""
        text = settings["help"].partition(" (default: ")[0].replace("%", "%%")
        name = names[0].lstrip("-")
        if names[0] in _OPTIONAL_FILES:
            return super().add_argument(name, nargs="?", help=text)
        if name not in self._keywords:
            return super().add_argument(*names, **settings)

        default, _, _, heading = self._keywords[name]
        if heading == NAMING:
            text += f" Its usual name is {default}."
        elif default:
            text += f" (default: {default})"
        if name in ("participant_label", "session_label"):
            names = (*names, names[0].replace("_", "-"))  # BIDS apps take both
            settings["nargs"] = "+"
        elif name == "atlas":
            settings |= {"nargs": "+", "action": "extend"}
        return self._under(heading).add_argument(*names, **settings | {"help": text})

    def parse_args(
        self, args: Sequence[str] | None = None, namespace: Any = None
    ) -> Any:
        """Parse files and flags in any order."""
        parsed, extra = self.parse_known_intermixed_args(args, namespace)
        if extra:
            hint = "" if extra[0].startswith("-") else " (put wildcards in quotes)"
            self.error(f"unrecognized arguments: {' '.join(extra[:5])}{hint}")
        return parsed

    def _add_naming_flags(self) -> None:
        group = self._under(NAMING)
        group.add_argument(
            "--out_strat",
            default="absolute",
            choices=["absolute", "append", "prepend"],
            help="Write to out_dir (absolute, the default), to out_dir inside each "
            "image's folder (append), or to that folder rebuilt inside out_dir.",
        )
        group.add_argument(
            "--mix_names",
            action="store_true",
            help="Start output names with the input names.",
        )

    def _add_message_flags(self) -> None:
        group = self._under(_LOGGING)
        group.add_argument(
            "--log_level",
            default="INFO",
            type=str.upper,
            choices=["CRITICAL", "ERROR", "WARNING", "INFO", "DEBUG", "NOTSET"],
            help="How much to log. DEBUG adds tracebacks. (default: INFO)",
        )
        group.add_argument(
            "--log_file",
            default="",
            metavar="str",
            help="Also append the log to this file, without absolute paths.",
        )
        group.add_argument(
            "--version", action="version", version=f"dipy_kronsc {__version__}"
        )
        group.add_argument("-h", "--help", action="help", help="Show this help.")
