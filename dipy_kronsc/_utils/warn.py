"""Warnings that point at the user's own line, from any depth of the package."""

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_CHANGING_FILTERS = threading.RLock()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest caller that is outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def own_warning_filters(*, record: bool = False) -> Iterator[Any]:
    """Do what `warnings.catch_warnings` does, but one thread at a time.

    The filters are the whole process's, and overlapping bodies would leave theirs on.
    """
    with _CHANGING_FILTERS, warnings.catch_warnings(record=record) as caught:
        yield caught
