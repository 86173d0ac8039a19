"""Progress bars for a terminal, which also leave a line in the log now and then."""

import math
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from dipy_kronsc._utils.warn import logger

SHARE_LAYOUT = "{l_bar}{bar}| [{elapsed}<{remaining}]"
# Seconds. Each wait is twice the last, so that an hour's work does not fill the log.
_FIRST_WAIT, _LONGEST_WAIT = 2.0, 60.0


class Pacer:
    """Says when the next line of progress is due."""

    def __init__(self) -> None:
        self.start = self._last = time.monotonic()
        self._wait = _FIRST_WAIT

    def is_due(self) -> bool:
        """Return whether it is, and if so start the next wait."""
        if (now := time.monotonic()) - self._last < self._wait:
            return False
        self._last, self._wait = now, min(2 * self._wait, _LONGEST_WAIT)
        return True


class ProgressBar(tqdm):
    """A bar of `total` parts for the work `name`, which is drawn only if `verbose`."""

    def __init__(self, name: str, total: float, verbose: bool, **options: Any) -> None:
        options.setdefault("bar_format", SHARE_LAYOUT)
        super().__init__(desc=name, total=total, disable=not verbose, **options)
        self._name, self._pacer = name, Pacer()

    def part(self, size: float) -> Callable[[float], None]:
        """Return what to tell each share of a stage that is worth `size` parts."""
        return lambda share: self.update(size * share)

    def update(self, n: float | None = 1) -> None:
        """Add `n` parts to those that are done."""
        if self.disable:  # tqdm then stops counting
            self.n += n or 0
        else:
            super().update(n)
        if 0 < (share := self.n / self.total) < 1 and self._pacer.is_due():
            spent = time.monotonic() - self._pacer.start
            left = math.ceil(spent * (1 - share) / share)
            if not self.disable:
                self.clear()
            logger.info("%s: %.0f%%, about %d s left.", self._name, 100 * share, left)
