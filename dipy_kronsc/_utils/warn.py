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
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Sequence[Any] | NDArray, most: int = 12) -> str:
    """Return, for instance, "3, 8, 9 and 2 more"."""
    more = f" and {len(items) - most} more" * (len(items) > most)
    return ", ".join(map(str, items[:most])) + more


@contextmanager
def own_warning_filters(*, record: bool = False) -> Iterator[Any]:
    """Do what `warnings.catch_warnings` does, but one thread at a time.

    The filters are the whole process's, and overlapping bodies would leave theirs on.
    """
    with _CHANGING_FILTERS, warnings.catch_warnings(record=record) as caught:
        yield caught
