"""What a worker may use of its machine, and Ctrl-C while ours start."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

from dipy_kronsc._utils.parallel import available_cores
from dipy_kronsc.workflows import ReconstKronscFlow


@pytest.mark.usefixtures("quick_workers")
def test_a_worker_keeps_to_its_memory_and_its_share_of_the_cores(files, tmp_path):
    def watch():
        from dipy_kronsc._utils.memory import memory_limit
        from dipy_kronsc._utils.parallel import thread_count
        from dipy_kronsc.workflows.cohort import run

        def note(job):
            given = json.dumps([thread_count(), memory_limit()])
            job.image.with_name("given").write_text(given)
            return []

        run.process = note

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit=9e8, **local
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(watch)
        address = cluster.scheduler_address
        ReconstKronscFlow().run(*files, out_dir=tmp_path, scheduler=address)
    given = json.loads((tmp_path / "in/given").read_text())
    assert given == [max(available_cores() // 2, 1), 9e8]


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_while_the_workers_start_is_quiet(files, tmp_path):
    command = [
        Path(sys.executable).with_name("dipy_fit_kronsc"),
        *files,
        "--workers",
        "1",
    ]
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        # The second child, after the tracker of resources, is the worker.
        while len(psutil.Process(process.pid).children()) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        time.sleep(0.3)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "Traceback" not in said
    assert not list(tmp_path.glob("*.pam5"))
