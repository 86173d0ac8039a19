import functools
import sys

import numba
import tissue_head
from helpers import write_scan

from dipy_kronsc.warm_up import compile_kernels
from dipy_kronsc.workflows import cli


def test_it_compiles_every_kernel_that_a_command_calls(here, monkeypatch):
    calls = set()

    def watched(kernel):
        @functools.wraps(kernel.py_func)
        def call(*arguments):
            calls.add((kernel.__name__, *map(numba.typeof, arguments)))
            return kernel(*arguments)

        return call

    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("dipy_kronsc."):
            for name, item in list(vars(module).items()):
                if numba.extending.is_jitted(item):
                    monkeypatch.setattr(module, name, watched(item))

    scan = tissue_head.head(sigma=2).scan
    files = write_scan(here, scan.data, scan.gtab, scan.mask, scan.affine)
    assert cli.fit([*files, "--preprocess", "--odf", "multi_tissue"]) == 0
    needed = calls.copy()
    calls.clear()
    compile_kernels()
    assert len(needed) > 5 and needed <= calls
    assert "lasso_rows" in {name for name, *_ in calls}
