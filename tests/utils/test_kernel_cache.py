import errno
import subprocess
import sys

import numba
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
    return bool(compiled.compiled.stats.cache_hits)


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
