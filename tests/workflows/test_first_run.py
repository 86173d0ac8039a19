import subprocess
import sys
from collections import defaultdict

import numba
import numpy as np
import pytest
import tissue_head
from helpers import write_scan

from dipy_kronsc import warm_up
from dipy_kronsc._utils.kernels.compiler import Kernel, kernel
from dipy_kronsc.workflows import cli as _cli
from dipy_kronsc.workflows import first_run as _first_run


def test_it_compiles_what_a_command_needs(here, monkeypatch):
    def signatures(work, *arguments):
        def call(self, *given, real=Kernel.__call__):
            found[self.__name__].add(tuple(map(numba.typeof, given)))
            return real(self, *given)

        found = defaultdict(set)
        with monkeypatch.context() as patch:
            patch.setattr(Kernel, "__call__", call)
            work(*arguments)
        return found

    scan = tissue_head.head(sigma=2).scan
    files = write_scan(here, scan.data, scan.gtab, scan.mask, scan.affine)
    needed = signatures(_cli.fit, [*files, "--preprocess", "--odf", "multi_tissue"])
    late, whole = signatures(warm_up._main, ["--late"]), signatures(warm_up._main, [])
    assert len(needed) > 10 and all(needed[name] <= whole[name] for name in needed)
    assert all(late[name] == needed[name] for name in late.keys() & needed.keys())
    assert "short_lassos" not in late and len(late) == 4


def halved(values):
    return values / 2


@pytest.mark.parametrize(("threads", "helpers"), [(1, 0), (2, 1)])
def test_a_miss_starts_one_helper_which_ends_with_the_command(
    threads, helpers, tmp_path, monkeypatch
):
    def start(line, real=subprocess.Popen, **streams):
        assert line[1:] == ["-m", "dipy_kronsc.warm_up", "--late"]
        started.append(real([sys.executable, "-c", "import time; time.sleep(99)"]))
        return started[-1]

    started = []
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(subprocess, "Popen", start)
    for _ in range(2):  # the second time, all is in the cache
        with _first_run.compiling_ahead(threads):
            assert kernel(halved)(3) == kernel(halved)(np.float32(3)) == 1.5
    assert len(started) == helpers and all(p.poll() is not None for p in started)
