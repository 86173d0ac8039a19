"""Progress bars for a terminal, which also leave a line in the log now and then."""

import math
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from dipy_kronsc._utils.warn import logger

SHARE_LAYOUT = "{l_bar}{bar}| [{elapsed}<{remaining}]"
# Seconds until the first line. Each wait is twice the last, so that an hour's work does
# not fill the log.
_FIRST_WAIT = 2.0
_LONGEST_WAIT = 60.0  # seconds; a longer silence looks like a hang


class Pacer:
    """Says when the next line of progress is due."""

    def __init__(self) -> None:
        self.start = self._last = time.monotonic()
        self._wait = _FIRST_WAIT

    def is_due(self) -> bool:
        """Return whether a line is due, and if so start the next wait."""
        now = time.monotonic()
        if now - self._last < self._wait:
            return False
        self._last = now
        self._wait = min(2 * self._wait, _LONGEST_WAIT)
        return True


class ProgressBar(tqdm):
    """A bar of `total` parts for the work `name`, which is drawn only if `verbose`."""

    def __init__(
        self, name: str, total: float, verbose: bool = False, **options: Any
    ) -> None:
        options.setdefault("bar_format", SHARE_LAYOUT)
        super().__init__(desc=name, total=total, disable=not verbose, **options)
        self._name = name
        self._pacer = Pacer()

    def part(self, size: float) -> Callable[[float], None]:
        """Return a function that adds a share of a stage worth `size` parts."""
        return lambda share: self.update(size * share)

    def update(self, n: float | None = 1) -> None:
        """Add `n` parts to those that are done."""
        if self.disable:  # tqdm then stops counting
            self.n += n or 0
        else:
            super().update(n)
        share = self.n / self.total
        if 0 < share < 1 and self._pacer.is_due():
            spent = time.monotonic() - self._pacer.start
            left = math.ceil(spent * (1 - share) / share)
            if not self.disable:
                self.clear()
            logger.info("%s: %.0f%%, about %d s left.", self._name, 100 * share, left)
