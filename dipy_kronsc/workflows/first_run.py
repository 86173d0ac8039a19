"""A first run compiles for some 20 s. A second process can take half of that."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from dipy_kronsc._utils.kernels.compiler import on_first_miss
from dipy_kronsc._utils.parallel import thread_count
from dipy_kronsc._utils.warn import logger


@contextmanager
def compiling_ahead(num_threads: int | None) -> Iterator[None]:
    """Once a kernel is not in the cache, have another core put the later ones there."""

    def start() -> None:
        logger.info("Compiling some kernels, which later runs will find in the cache.")
        if has_core:
            line = [sys.executable, "-m", "dipy_kronsc.warm_up", "--late"]
            quiet = subprocess.DEVNULL
            with suppress(OSError):
                helper = subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet)
                stack.callback(helper.wait)
                stack.callback(helper.kill)

    has_core = (num_threads or thread_count()) > 1
    with ExitStack() as stack:
        on_first_miss.append(start)
        stack.callback(on_first_miss.clear)
        yield
