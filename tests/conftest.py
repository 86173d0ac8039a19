import multiprocessing.forkserver
import signal
import sys

import matplotlib
import numpy as np
import pytest
from helpers import AFFINE, table, write_scan
from PIL import Image

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc._utils.parallel import single_threaded_blas
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.plot import sheet

matplotlib.use("Agg")
METHOD = "distributed.worker.multiprocessing-method"


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_interrupts():
    """A shell starts background jobs with SIGINT ignored, and Python keeps that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True, scope="session")
def blas_on_one_thread():
    """Its idle threads would spin on the core that the other tests run on."""
    with single_threaded_blas():
        yield


@pytest.fixture(scope="session")
def processes():
    """A context whose processes start with the imports done, which take 2 seconds."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    import dask
    from distributed.utils import get_mp_context

    with dask.config.set({METHOD: "forkserver"}):
        context = get_mp_context()  # the first call would replace the list below
    context.set_forkserver_preload(["distributed", "dipy_kronsc.workflows.cli"])
    multiprocessing.forkserver.ensure_running()
    return context


@pytest.fixture
def quick_workers(processes):
    """Let Dask start its workers in that way."""
    import dask

    with dask.config.set({METHOD: processes.get_start_method()}):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def phantom():
    """A small 3D scan. It is read-only, so any write to a caller's array fails."""
    scan = make_phantom((14, 13, 5), table((2000, 30)), snr=25)
    for array in (scan.data, scan.truth, scan.mask):
        array.flags.writeable = False
    return scan


@pytest.fixture(scope="session")
def fit(phantom):
    return JointSpatialAngularModel(phantom.gtab).fit(phantom.data, mask=phantom.mask)


@pytest.fixture
def affine():
    """That of `files`. A test that is marked `both_hands` gets its mirror image too."""
    return AFFINE


@pytest.fixture
def files(phantom, affine, tmp_path):
    """The phantom on disk: image, b-values, b-vectors in voxel axes, and mask."""
    return write_scan(tmp_path / "in", phantom.data, phantom.gtab, phantom.mask, affine)


@pytest.fixture
def blank_pictures(monkeypatch):
    """Drawing is most of the BIDS app's time on a small scan."""
    monkeypatch.setattr(
        sheet, "save_sheet", lambda _, p: Image.new("L", (1, 1)).save(p)
    )


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in a folder of the test's own."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
