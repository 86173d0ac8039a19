"""The console scripts.

They use DIPY's parser but not its `run_flow`, which has no optional positional
arguments, ignores --log_level and ends every failure in a traceback.
"""

import logging
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dipy.workflows.base import IntrospectiveArgumentParser
from dipy.workflows.workflow import Workflow

from dipy_kronsc import __version__
from dipy_kronsc._utils.annex import destination, is_annexed
from dipy_kronsc._utils.checks import existing_file
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.workflows import BidsKronscFlow, DenoiseKronscFlow, ReconstKronscFlow
from dipy_kronsc.workflows.private_paths import PrivatePaths
from dipy_kronsc.workflows.subject.job import describe_error

_INTERRUPTED = 130  # the exit code that shells give for Ctrl-C
_LOG_FORMAT = "%(levelname)s: %(message)s"


def fit(argv: Sequence[str] | None = None) -> int:
    """Run `dipy_fit_kronsc`, and return its exit code."""
    return _main(ReconstKronscFlow, argv)


def denoise(argv: Sequence[str] | None = None) -> int:
    """Run `dipy_denoise_kronsc`, and return its exit code."""
    return _main(DenoiseKronscFlow, argv)


def bids(argv: Sequence[str] | None = None) -> int:
    """Run `dipy_kronsc_bids`, and return its exit code."""
    return _main(BidsKronscFlow, argv)


class _Parser(IntrospectiveArgumentParser):
    """DIPY's parser, with the gradients and the mask as optional positionals."""

    def add_argument(self, *names: str, **settings: Any) -> Any:
        if names[0] in ("bvalues_files", "--bvectors_files", "--mask_files"):
            names = (names[0].lstrip("-"),)
            settings = {"nargs": "?", "help": settings["help"]}
        elif names[0] in ("--participant_label", "--session_label"):
            # BIDS apps spell these both ways.
            names = (*names, names[0].replace("_", "-"))
            settings["nargs"] = "+"
        return super().add_argument(*names, **settings)

    def parse_args(
        self, args: Sequence[str] | None = None, namespace: Any = None
    ) -> Any:
        parsed, extra = self.parse_known_intermixed_args(args, namespace)
        if extra:
            hint = "" if extra[0].startswith("-") else " (put wildcards in quotes)"
            self.error(f"unrecognized arguments: {' '.join(extra[:5])}{hint}")
        return parsed


def _make_parser(flow: Workflow) -> _Parser:
    parser = _Parser()
    parser.allow_abbrev = False  # or a new flag could break an old command line
    parser.add_workflow(flow)
    parser.add_argument(
        "--force", action="store_true", help="Replace existing outputs."
    )
    parser.add_argument(
        "--version", action="version", version=f"dipy_kronsc {__version__}"
    )
    if not isinstance(flow, BidsKronscFlow):  # where BIDS names the outputs
        _add_naming_flags(parser)
    parser.add_argument(
        "--log_level",
        default="INFO",
        type=str.upper,
        choices=["CRITICAL", "ERROR", "WARNING", "INFO", "DEBUG", "NOTSET"],
        help="How much to log (default INFO). DEBUG adds tracebacks.",
    )
    parser.add_argument(
        "--log_file",
        default="",
        help="Also append the log to this file, without absolute paths.",
    )
    return parser


def _add_naming_flags(parser: _Parser) -> None:
    parser.add_argument(
        "--out_strat",
        default="absolute",
        choices=["absolute", "append", "prepend"],
        help="Write to out_dir (default), to out_dir inside each image's folder, or to "
        "each image's folder rebuilt inside out_dir.",
    )
    parser.add_argument(
        "--mix_names",
        action="store_true",
        help="Start output names with the input names.",
    )


def _main(flow_class: type[Workflow], argv: Sequence[str] | None) -> int:
    arguments = _make_parser(flow_class()).get_flow_args(argv)
    flow = flow_class(
        force=arguments.pop("force"),
        output_strategy=arguments.pop("out_strat", "absolute"),
        mix_names=arguments.pop("mix_names", False),
    )
    if "input_files" in arguments:  # the parser leaves out what was not given
        arguments.setdefault("bvalues_files", None)
    log_file = arguments.pop("log_file")
    with _command_context(arguments.pop("log_level")) as stack:
        try:
            if log_file:
                _unlock(Path(log_file))
                handler = logging.FileHandler(log_file, encoding="utf-8")
                handler.setFormatter(_PublicFormatter(arguments))
                logger.addHandler(handler)
                stack.callback(handler.close)
                stack.callback(logger.removeHandler, handler)
            flow.run(**arguments)
        except KeyboardInterrupt:
            logger.error("Interrupted. Unfinished subjects left no output.")
            return _INTERRUPTED
        except Exception as error:
            logger.error("%s", describe_error(error))
            logger.debug("The traceback:", exc_info=True)
            return 1
    return 0


def _unlock(path: Path) -> None:
    """Put a copy in the place of an annexed file, which may then be appended to."""
    link = destination(path)
    if is_annexed(link):
        content = existing_file(link).read_bytes()
        link.unlink()
        link.write_bytes(content)


class _PublicFormatter(logging.Formatter):
    """A format without the folders of a command's arguments, as logs get shared."""

    def __init__(self, arguments: Mapping[str, object]) -> None:
        super().__init__(_LOG_FORMAT)
        if "bids_dir" in arguments:
            base = Path(str(arguments["bids_dir"])).resolve()
        else:  # below it, the folders tell the subjects apart
            folders = Path(str(arguments["input_files"])).absolute().parents
            base = next(folder for folder in folders if folder.is_dir())
        known = []
        for value in arguments.values():
            for text in value if isinstance(value, list) else [value]:
                path = Path(str(text))
                known += [path, path / "file"]  # it may be a folder itself
        self._paths = PrivatePaths(base, known)

    def format(self, record: logging.LogRecord) -> str:
        return self._paths.hide(super().format(record))


@contextmanager
def _command_context(level: str) -> Iterator[ExitStack]:
    """Log to stderr, and treat SIGTERM like Ctrl-C, so that drafts are removed."""
    terminal = logging.StreamHandler(sys.stderr)
    terminal.setFormatter(logging.Formatter(_LOG_FORMAT))
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        stack.callback(setattr, logger, "propagate", logger.propagate)
        logger.setLevel(logging.getLevelNamesMapping()[level] or logging.DEBUG)
        logger.propagate = False
        logger.addHandler(terminal)
        stack.callback(logger.removeHandler, terminal)
        on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, on_terminate)
        yield stack
