"""The limits that a container or a SLURM job puts on this process; read once."""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


@cache
def cgroup_memory() -> float:
    """Return the tightest memory limit in bytes; infinity if there is none."""
    limits = (
        _numbers(folder / name)
        for folder in _folders("memory")
        for name in ("memory.max", "memory.limit_in_bytes")  # v2, v1
    )
    return min((limit[0] for limit in limits if limit), default=math.inf)


@cache
def cgroup_cores() -> float:
    """Return the tightest CPU quota in cores; infinity if there is none."""
    quotas = (
        _numbers(folder / "cpu.max")  # v2
        or _numbers(folder / "cpu.cfs_quota_us")
        + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    # Each is the CPU time that is allowed in a period, and that period.
    cores = (quota[0] / quota[1] for quota in quotas if len(quota) == 2)
    return min(cores, default=math.inf)


def cgroup_names() -> str:
    """Return a text that is the same for the processes of one cgroup."""
    return _text(_MEMBERSHIP)


def _folders(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and all above it, since each one's limit binds."""
    yield from (_ROOT, _ROOT / controller)
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        group = PurePosixPath(name.lstrip("/"))
        # Version 2 has one tree for all controllers, and version 1 a tree for each.
        mounts = {controllers, controller} if controllers else {""}
        for mount in mounts:
            yield from (_ROOT / mount / level for level in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """Return a file's numbers; none for "max" or -1, which mean no limit."""
    words = _text(path).split()
    return [int(word) for word in words] if all(map(str.isdigit, words)) else []


def _text(path: Path) -> str:
    """Return a file's text, which is empty if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
