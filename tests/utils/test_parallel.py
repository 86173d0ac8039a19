import os
import subprocess
import sys
import threading
import time

import pytest

from dipy_kronsc._utils.memory import memory_limit, memory_shared_by, require_memory
from dipy_kronsc._utils.parallel import (
    available_cores,
    map_blocks,
    thread_count,
    thread_limit,
)


def test_jobs_at_once_share_the_memory_in_all_their_threads(monkeypatch):
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "8")
    with memory_shared_by(4), thread_limit(2):
        assert map_blocks(lambda _: memory_limit(), 2, 1) == [2e9, 2e9]
        with pytest.raises(MemoryError, match=r"limit is 2 GB.*fewer workers"):
            require_memory(3e9, "This", "Crop.")
    assert memory_limit() == 8e9


def test_one_helper_thread_serves_all_steps_and_then_ends():
    barrier, before = threading.Barrier(2, timeout=30), set(threading.enumerate())

    def meet(_):
        barrier.wait()
        return threading.current_thread(), thread_count()

    with thread_limit(2):
        seen = {result for _ in range(3) for result in map_blocks(meet, 2, 1)}
    counts = tuple(count for _, count in seen)
    assert counts == (1, 1) and set(threading.enumerate()) <= before


@pytest.mark.parametrize("caller_fails", [False, True])
def test_an_error_is_raised_once_the_running_blocks_have_ended(caller_fails):
    barrier, caller, ended = threading.Barrier(2, timeout=30), threading.get_ident(), []

    def run(block):
        if block.start < 2:
            barrier.wait()
        if (threading.get_ident() == caller) == caller_fails:
            raise ZeroDivisionError
        time.sleep(0.05)
        ended.append(block)

    with thread_limit(2):
        with pytest.raises(ZeroDivisionError):
            map_blocks(run, 1000, 1)
        assert 1 <= len(ended) < 500


OVERLAPPING = """
import threading
from threadpoolctl import threadpool_info
from dipy_kronsc._utils.parallel import thread_limit

def show():
    print(max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"))

def later_and_longer():
    with thread_limit(1):
        entered.set()
        leave.wait(30)
        show()

entered, leave = threading.Event(), threading.Event()
other = threading.Thread(target=later_and_longer)
show()
with thread_limit(1):
    other.start()
    entered.wait(30)
leave.set()
other.join()
show()
"""


@pytest.mark.skipif(available_cores() < 2, reason="BLAS has one thread anyway")
def test_blas_gets_its_threads_back_when_the_last_of_overlapping_fits_ends():
    two = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "2")
    command = [sys.executable, "-c", OVERLAPPING]
    printed = subprocess.check_output(command, env=os.environ | two, text=True)
    assert printed.split() == ["2", "1", "2"]
