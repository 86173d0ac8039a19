import _thread
import json
import os
import shutil
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from distributed import Client, LocalCluster
from helpers import AFFINE, contents, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc._utils import parallel
from dipy_kronsc._utils.memory import memory_limit
from dipy_kronsc._utils.parallel import thread_count
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.cohort import cluster as cluster_module
from dipy_kronsc.workflows.cohort import machines, run
from dipy_kronsc.workflows.subject import process

GTAB = table((2000, 20))
SUBJECTS = ["s1", "s2", "s10"]
GLOBS = [f"s*/{name}" for name in ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")]
BESIDE = [*GLOBS, "--out_strat", "append", "--out_dir", "odf"]
KILL_ON_S2 = """
import os
from dipy_kronsc.workflows.subject import process

def report(subject, write=process.describe):
    name = subject.job.image.parent.name
    with open("starts", "a") as starts:
        print(name, file=starts)
    return os._exit(137) if name == "s2" else write(subject)

if process.describe.__name__ == "describe":  # Dask may load this twice
    process.describe = report
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans = {
        name: make_phantom((8, 7 + n, 3), GTAB, seed=n)
        for n, name in enumerate(SUBJECTS)
    }
    for name, scan in scans.items():
        write_scan(tmp_path / name, scan.data, GTAB, scan.mask)
    return scans


def odfs(folder):
    return load_pam(Path(folder, "peaks.pam5")).shm_coeff


@pytest.mark.parametrize(
    ("strategy", "folder"), [("append", "{}/odf"), ("prepend", "odf/{}")]
)
def test_every_subject_gets_its_own_result(strategy, folder, study):
    assert cli.fit([*GLOBS, "--out_strat", strategy, "--out_dir", "odf"]) == 0
    for name, scan in study.items():
        fit = JointSpatialAngularModel(GTAB).fit(scan.data, scan.mask, affine=AFFINE)
        assert_allclose(odfs(folder.format(name)), fit.shm_coeff, atol=1e-6)


def test_one_table_can_serve_all_and_names_can_be_mixed(study):
    for name in SUBJECTS:
        Path(name, "dwi.nii.gz").rename(f"{name}.nii.gz")
    assert cli.fit(["s*.nii.gz", "s1/dwi.bval", "s1/dwi.bvec", "--mix_names"]) == 0
    assert {p.name.split("_")[0] for p in Path().glob("*peaks.pam5")} == set(SUBJECTS)


@pytest.mark.parametrize(
    ("arguments", "removed", "message"),
    [
        (GLOBS, [], "3 outputs would collide"),
        ([*GLOBS, "--mix_names"], [], "3 outputs would collide"),
        (BESIDE, ["s2/dwi.bval"], "matches 3 images, but"),
        (
            BESIDE,
            ["s1/dwi.nii.gz", *(f"s10/{g[3:]}" for g in GLOBS[1:])],
            "another subject",
        ),
        (["t*.nii", *GLOBS[1:]], [], "No file matches t*.nii"),
    ],
)
def test_a_muddled_cohort_is_refused_beforehand(
    arguments, removed, message, study, capsys
):
    for name in removed:
        Path(name).unlink()
    before = contents(Path())
    assert cli.fit(arguments) == 1
    assert message in capsys.readouterr().err and contents(Path()) == before


def test_a_bad_subject_stops_no_other_and_a_rerun_skips_those(study, capsys):
    intact = Path("s2/dwi.nii.gz").read_bytes()
    Path("s2/dwi.nii.gz").write_bytes(intact[:900])
    assert cli.fit(BESIDE) == 1
    summary = capsys.readouterr().err.splitlines()[-1]
    assert "2 finished, 0 skipped and 1 failed" in summary and "s2" in summary
    written = Path("s10/odf/peaks.pam5").stat().st_mtime_ns

    Path("s2/dwi.nii.gz").write_bytes(intact)
    assert cli.fit([*BESIDE, "--skip_finished"]) == 0
    assert "1 finished, 2 skipped and 0 failed" in capsys.readouterr().err
    assert Path("s10/odf/peaks.pam5").stat().st_mtime_ns == written


@pytest.mark.parametrize(("subject", "flags"), [("s1", ["--lam", "99"]), ("s2", [])])
def test_other_settings_or_inputs_do_not_count_as_finished(
    subject, flags, study, capsys
):
    assert cli.fit([name.replace("s*", "s1") for name in GLOBS]) == 0
    files = [name.replace("s*", subject) for name in GLOBS]
    assert cli.fit([*files, *flags, "--skip_finished"]) == 1
    assert "not from a finished run" in capsys.readouterr().err


def test_a_missing_dask_names_the_extra(study, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert cli.fit([*BESIDE, "--workers", "2"]) == 1
    assert ".[cluster]" in capsys.readouterr().err


def assert_equal_to_a_serial_run(names):
    cli.fit([*GLOBS, "--out_strat", "append", "--out_dir", "serial"])
    for name in names:
        assert_array_equal(odfs(f"{name}/odf"), odfs(f"{name}/serial"))
        assert {path.name for path in Path(name, "odf").iterdir()} == {
            "peaks.pam5",
            "kronsc_fa.nii.gz",
            "report.json",
        }


def test_local_workers_match_the_serial_run(study, capsys):
    np.savetxt("s2/dwi.bval", [0, 1000])
    assert cli.fit([*BESIDE, "--workers", "2"]) == 1
    assert "2 finished, 0 skipped and 1 failed" in capsys.readouterr().err
    assert_equal_to_a_serial_run(["s1", "s10"])


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.usefixtures("quick_workers")
def test_a_worker_killed_midway_changes_nothing(study, tmp_path):
    marker = tmp_path / "stalled"

    def stall_the_first_report():
        """In each worker: the first subject to get as far as its drafts hangs."""
        from dipy_kronsc.workflows.subject import process

        write_report = process.write_json

        def stall(*arguments):
            try:
                marker.symlink_to(str(os.getpid()))
            except FileExistsError:
                return write_report(*arguments)
            time.sleep(120)

        process.write_json = stall

    def kill_the_stalled_worker():
        for _ in range(6000):
            if marker.is_symlink():
                return os.kill(int(os.readlink(marker)), signal.SIGKILL)
            time.sleep(0.02)
        raise TimeoutError

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        client.run(stall_the_first_report)
        killer = pool.submit(kill_the_stalled_worker)
        assert cli.fit([*BESIDE, "--scheduler", cluster.scheduler_address]) == 0
        killer.result()
    assert_equal_to_a_serial_run(SUBJECTS)


def test_prepend_stays_inside_out_dir(study, monkeypatch):
    Path("code").mkdir()
    monkeypatch.chdir("code")
    globs = [f"../{name}" for name in GLOBS]
    assert cli.fit([*globs, "--out_strat", "prepend", "--out_dir", "out"]) == 0
    assert {path.parent.name for path in Path("out").rglob("*.pam5")} == set(SUBJECTS)


@pytest.mark.parametrize(("length", "parts"), [(20, 3), (90, 1), (245, 0)])
def test_mixed_names_are_as_full_as_has_room(length, parts, study):
    stems = [f"{'n' * (length - 1)}{n}" for n in (1, 2)]
    for stem in stems:
        for suffix in ("nii.gz", "bval", "bvec"):
            shutil.copy(f"s1/dwi.{suffix}", f"{stem}.{suffix}")
    assert cli.fit(["n*.nii.gz", "n*.bval", "n*.bvec", "--mix_names"]) == 0
    names = sorted(path.name for path in Path().glob("*__peaks.pam5"))
    assert [n.count(stem) for n, stem in zip(names, stems, strict=True)] == [parts] * 2


def test_a_lost_output_does_not_count_as_finished(study, capsys):
    assert cli.fit(BESIDE) == 0
    Path("s2/odf/kronsc_fa.nii.gz").unlink()
    assert cli.fit([*BESIDE, "--skip_finished", "--force"]) == 0
    assert "1 finished, 2 skipped" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.usefixtures("quick_workers")
def test_a_subject_that_kills_workers_fails_alone(study, capsys, monkeypatch):
    Path("preload.py").write_text(KILL_ON_S2)
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    with dask.config.set(
        {"distributed.worker.preload": [os.path.abspath("preload.py")]}
    ):
        assert cli.fit([*BESIDE, "--workers", "1"]) == 1
    summary = capsys.readouterr().err.splitlines()[-1]
    assert "2 finished, 0 skipped and 1 failed" in summary and "died three" in summary
    starts = Path("starts").read_text().split()
    assert Counter(starts) == {"s1": 1, "s2": 3, "s10": 1}
    assert not contents(Path("s2/odf")) and not os.listdir("s2/odf")
    assert "OMP_NUM_THREADS" not in os.environ


@pytest.fixture
def threaded():
    """One worker with two threads, in this process, so that tests can watch it."""
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


def before_each(monkeypatch, module, name, action):
    original = getattr(module, name)

    def wrapped(*arguments, **keywords):
        action(*arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(module, name, wrapped)


def test_on_a_worker_with_threads_warnings_stay_with_their_subject(
    study, threaded, monkeypatch
):
    def warn_slowly(subject):
        time.sleep(0.3)  # for another thread to get in between
        warnings.warn(subject.job.name, stacklevel=1)

    before_each(monkeypatch, process, "describe", warn_slowly)
    assert cli.fit([*BESIDE, "--scheduler", threaded.scheduler_address]) == 0
    for name in SUBJECTS:
        report = json.loads(Path(name, "odf/report.json").read_text())
        assert report["warnings"] == [report["inputs"]["dwi"]]


def test_local_workers_share_the_cores_and_the_memory(study, threaded, monkeypatch):
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "6")
    monkeypatch.setattr(
        cluster_module, "local_cluster", lambda _: nullcontext(threaded)
    )
    monkeypatch.setattr(machines, "available_cores", lambda: 12)
    monkeypatch.setattr(cluster_module, "default_threads", lambda: 12)
    shares = set()

    def note(*_):
        shares.add((memory_limit(), thread_count()))

    before_each(monkeypatch, process, "describe", note)
    assert cli.fit([*BESIDE, "--workers", "5"]) == 0  # three subjects need only three
    assert shares == {(2e9, 4)}


@pytest.mark.parametrize(
    ("nanny", "variable", "threads"),
    [("tcp://", "1", 8), (None, "1", 1), ("t", "3", 3)],
)
def test_only_a_nannys_thread_limit_is_ignored(nanny, variable, threads, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(parallel, "cgroup_cores", lambda: 8)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    worker = SimpleNamespace(nanny=nanny, address="tcp://127.0.0.1:1")
    alone = SimpleNamespace(nthreads=lambda: [worker.address], run=lambda *_, **__: {})
    assert machines.worker_share(alone, worker) == (1, threads)


def test_after_an_interrupt_no_worker_replaces_a_file(study, threaded, monkeypatch):
    files = [name.replace("s*", "s1") for name in GLOBS]
    assert cli.fit([*files, "--out_dir", "odf"]) == 0
    before, attempt = contents(Path("odf")), run.process
    client_left, worker_ended = threading.Event(), threading.Event()

    def interrupt(*_):
        _thread.interrupt_main()
        client_left.wait(60)

    def watched(job):
        try:
            return attempt(job)
        finally:
            worker_ended.set()

    before_each(monkeypatch, process, "describe", interrupt)
    monkeypatch.setattr(run, "process", watched)
    flags = ["--lam", "999", "--force", "--scheduler", threaded.scheduler_address]
    assert cli.fit([*files, "--out_dir", "odf", *flags]) == 130
    client_left.set()
    assert worker_ended.wait(60) and contents(Path("odf")) == before


def test_a_cluster_without_workers_ends_in_an_error(study, threaded, capsys):
    threaded.scale(0)
    while threaded.scheduler.workers:
        time.sleep(0.05)
    flags = ["--scheduler", threaded.scheduler_address, "--worker_wait", "0.3"]
    assert cli.fit([*BESIDE, *flags]) == 1
    summary = capsys.readouterr().err.splitlines()[-1]
    assert "3 failed" in summary and "no worker for 0.3 s" in summary


def test_losing_the_last_worker_ends_in_an_error(study, threaded, capsys, monkeypatch):
    def reach_the_walltime(job):
        threaded.loop.add_callback(threaded.workers[0].close, executor_wait=False)
        while threaded.scheduler.workers:
            time.sleep(0.05)

    monkeypatch.setattr(cluster_module, "_USUAL_WAIT", 0.5)
    monkeypatch.setattr(run, "process", reach_the_walltime)
    assert cli.fit([*BESIDE, "--scheduler", threaded.scheduler_address]) == 1
    assert "no worker for 0.5 s" in capsys.readouterr().err.splitlines()[-1]
