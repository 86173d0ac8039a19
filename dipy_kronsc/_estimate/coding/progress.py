"""The progress bar of a fit, with an estimate of the time that remains."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from dipy_kronsc._sparse.record import Monitor, Step
from dipy_kronsc._utils.progress import ProgressBar

_LAYOUT = "{l_bar}{bar}| {n:.3g}/{total} solves [{elapsed}<{remaining}{postfix}]"


class Progress:
    """Counts solves, and the parts of a solve that iterates; silent without a `bar`."""

    def __init__(self, bar: tqdm | None = None) -> None:
        self._bar, self._solved = bar, 0

    def monitor(self, start: float = 0.0, stop: float = 1.0) -> Monitor:
        """Return a monitor for the present solve, from one share of it to another."""

        def show(step: Step) -> None:
            if monitor.expected_steps > step.iteration:
                share = step.iteration / monitor.expected_steps
                self._show(start + (stop - start) * share, f"step {step.iteration}")

        monitor = Monitor(None if self._bar is None else show)
        return monitor

    def count_solve(self) -> None:
        """Note that the present solve has ended."""
        self._show(1, "")
        self._solved += 1

    def _show(self, share: float, note: str) -> None:
        if self._bar is not None:
            # A search for a sparsity takes more solves than were announced.
            self._bar.total = max(self._bar.total, self._solved + 1)
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.n = max(self._solved + share, self._bar.n)
            self._bar.update(0)


@contextmanager
def show_progress(n_solves: int, verbose: bool) -> Iterator[Progress]:
    """Log the progress while the body runs, and show a bar if `verbose`."""
    options = {"bar_format": _LAYOUT, "smoothing": 0, "miniters": 0}
    with ProgressBar("Fitting", n_solves, verbose, **options) as bar:
        yield Progress(bar)
