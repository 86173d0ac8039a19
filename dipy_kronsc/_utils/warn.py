"""What the user is told: the log, and warnings that point at the user's own line."""

import inspect
import logging
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

logger = logging.getLogger("dipy_kronsc")

_PACKAGE = Path(__file__).parents[1]
_CHANGING_FILTERS = threading.RLock()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest caller that is outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Sequence[object] | NDArray, most: int = 12) -> str:
    """Join the first `most` items for a message, as in "3, 8, 9 and 2 more"."""
    text = ", ".join(map(str, items[:most]))
    if len(items) > most:
        text += f" and {len(items) - most} more"
    return text


@contextmanager
def own_warning_filters(*, record: bool = False) -> Iterator[Any]:
    """Do what `warnings.catch_warnings` does, but one thread at a time.

    The filters are the whole process's, and overlapping bodies would leave theirs on.
    """
    with _CHANGING_FILTERS, warnings.catch_warnings(record=record) as caught:
        yield caught
