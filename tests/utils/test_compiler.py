import errno
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from dipy_kronsc._utils.kernels.compiler import kernel


def double(value):
    return 2 * value


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def comes_from_the_cache():
    """Run the kernel as a new process would."""
    compiled = kernel(double)
    assert compiled(21) == 42
    return bool(compiled.stats.cache_hits)


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:40] + b"rubbish"),
        ("nbc", lambda content: content[:500]),
        ("nbc", lambda content: content[:400] + bytes(800) + content[1200:]),
    ],
    ids=["empty index", "rubbish", "truncated code", "a hole in the code"],
)
def test_a_damaged_cache_is_rebuilt(suffix, damage, tmp_path):
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]


def test_a_full_disk_only_prevents_caching(monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", no_room)
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, False]


def test_code_saved_under_the_name_of_another_signature_is_not_run(tmp_path):
    compiled = kernel(double)
    assert (compiled(21), compiled(0.25)) == (42, 0.5)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]


def count_and_fail(calls):
    calls[0] += 1
    raise ValueError("of its own")


def test_a_kernels_own_error_reaches_the_caller_after_one_run():
    calls = np.zeros(1)
    with pytest.raises(ValueError, match="of its own"):
        kernel(count_and_fail)(calls)
    assert calls[0] == 1


FIT = """
import dipy_kronsc.workflows
from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.phantom import make_phantom

scan = make_phantom((7, 6, 3))
model = JointSpatialAngularModel(scan.gtab)
try:
    model.fit(scan.data, scan.mask)
except RuntimeError as error:
    print(error)
"""


def test_without_the_jit_it_imports_and_refuses_to_fit():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", FIT]
    message = subprocess.check_output(command, env=environment, text=True)
    assert "Unset the environment variable NUMBA_DISABLE_JIT" in message


def test_a_change_to_an_imported_subroutine_compiles_again(tmp_path):
    (package := tmp_path / "kernels").mkdir()
    (package / "outer.py").write_text(
        "from dipy_kronsc._utils.kernels.compiler import kernel\n"
        "from kernels.inner import number\n"
        "@kernel\ndef run(): return number()\n"
    )
    for number in ("1", "22"):
        (package / "inner.py").write_text(
            f"import numba\n@numba.njit\ndef number(): return {number}\n"
        )
        program = "from kernels.outer import run; print(run())"
        output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
        assert output.decode().strip() == number
