"""Cores and memory, as containers, SLURM and the environment limit them."""

import os

import pytest

from dipy_kronsc._utils import cgroups
from dipy_kronsc._utils.memory import memory_limit, memory_shared_by, require_memory
from dipy_kronsc._utils.parallel import (
    thread_count,
    thread_limit,
)

JOB = "system.slice/slurmstepd.scope/job_7"
OLD_JOB = "slurm/uid_1/job_7"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sixteen cores, and a cgroup tree to describe."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "self")
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)

    def describe(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        forget()

    def forget():
        cgroups.cgroup_cores.cache_clear()
        cgroups.cgroup_memory.cache_clear()

    forget()
    yield describe
    forget()


@pytest.mark.parametrize(
    "files",
    [
        {"self": "0::/", "memory.max": 10**8},
        {"self": "4:memory:/docker/a1", "memory/memory.limit_in_bytes": 10**8},
        {
            "self": f"0::/{JOB}/step/task",
            f"{JOB}/memory.max": 10**8,
            f"{JOB}/step/memory.max": 2 * 10**8,
            f"{JOB}/step/task/memory.max": "max",
        },
        {
            "self": f"5:cpu:/other\n4:memory:/{OLD_JOB}/step\n0::/",
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/other/memory.limit_in_bytes": 1,
            f"memory/{OLD_JOB}/memory.limit_in_bytes": 10**8,
        },
    ],
    ids=["container v2", "container v1", "SLURM v2", "SLURM v1"],
)
def test_the_tightest_memory_limit_above_us_binds(files, machine):
    machine(files)
    assert memory_limit() == 10**8


@pytest.mark.parametrize(
    ("files", "variables", "expected"),
    [
        ({}, {}, 16),
        ({"self": "0::/", "cpu.max": "max 100000"}, {}, 16),
        ({"self": f"0::/{JOB}/step", f"{JOB}/cpu.max": "250000 100000"}, {}, 3),
        (
            {
                "self": f"2:cpu,cpuacct:/{OLD_JOB}",
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                f"cpu,cpuacct/{OLD_JOB}/cpu.cfs_quota_us": 200000,
                f"cpu,cpuacct/{OLD_JOB}/cpu.cfs_period_us": 50000,
            },
            {},
            4,
        ),
        ({}, {"OMP_NUM_THREADS": "5,2"}, 5),
        ({}, {"OMP_NUM_THREADS": "many"}, 16),
        ({}, {"OMP_NUM_THREADS": "64", "SLURM_CPUS_PER_TASK": "6"}, 6),
    ],
)
def test_the_default_thread_count(files, variables, expected, machine, monkeypatch):
    machine(files)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert thread_count() == expected


@pytest.mark.parametrize(("asked", "expected"), [(None, 1), (3, 3), (-1, 16), (-2, 15)])
def test_a_given_count_beats_the_variable(asked, expected, machine, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with thread_limit(asked):
        assert thread_count() == expected


def test_each_process_has_its_own_limit_of_address_space(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "100")
    limits = {resource.RLIMIT_AS: (4 * 10**9, resource.RLIM_INFINITY)}
    monkeypatch.setattr(resource, "getrlimit", limits.get)
    with memory_shared_by(2):
        assert memory_limit() == 4e9
        with pytest.raises(MemoryError, match="ulimit -v"):
            require_memory(5e9, "This", "Ask for less.")
