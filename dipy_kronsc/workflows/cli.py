"""The console scripts.

They use DIPY's parser but not its `run_flow`, which has no optional positional
arguments, ignores --log_level and ends every failure in a traceback.
"""

import gc
import logging
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dipy.workflows.workflow import Workflow

from dipy_kronsc._utils.annex import destination, is_annexed
from dipy_kronsc._utils.checks import existing_file
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.workflows import BidsKronscFlow, DenoiseKronscFlow, ReconstKronscFlow
from dipy_kronsc.workflows.flags import COMMANDS
from dipy_kronsc.workflows.parser import CommandParser
from dipy_kronsc.workflows.private_paths import PrivatePaths
from dipy_kronsc.workflows.subject.job import describe_error

_INTERRUPTED = 130  # the exit code that shells give for Ctrl-C
_LOG_FORMAT = "%(levelname)s: %(message)s"


def fit(argv: Sequence[str] | None = None) -> int:
    """Run `dipy_fit_kronsc`, and return its exit code."""
    return _main("fit", ReconstKronscFlow, argv)


def denoise(argv: Sequence[str] | None = None) -> int:
    """Run `dipy_denoise_kronsc`, and return its exit code."""
    return _main("denoise", DenoiseKronscFlow, argv)


def bids(argv: Sequence[str] | None = None) -> int:
    """Run `dipy_kronsc_bids`, and return its exit code."""
    return _main("bids", BidsKronscFlow, argv)


def _main(command: str, flow_class: type[Workflow], argv: Sequence[str] | None) -> int:
    if argv is None:  # the process is ours
        gc.freeze()  # or the collector walks all of DIPY and SciPy, again and again
    arguments = CommandParser(COMMANDS[command], flow_class()).get_flow_args(argv)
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
