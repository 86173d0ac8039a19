"""Whether our own FFT and tensor fit earn their keep: whole jobs with the library's.

Each stays only while the library's makes the job at least 1.5 times slower.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import (
    crop,
    fit_scan,
    load,
    print_table,
    report,
    run_parts,
    run_process,
    scan_files,
    timed,
)
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import TensorModel
from numpy.typing import NDArray
from scipy import fft

from dipy_kronsc.spatial.curvelet_fft import CHANNELS
from dipy_kronsc.workflows import ReconstKronscFlow


def compare(
    job: Callable[[], object], name: str, library: Callable, extra: float = 0
) -> None:
    """Time `job` as it is, and with `library` in the place of what `name` names."""
    job()  # loads the kernels
    ours = timed(job)[1] + extra
    with patch(f"dipy_kronsc.{name}", library):
        theirs = timed(job)[1] + extra
    print_table(["ours s", "with the library's s"], [(ours, theirs)])
    report("Times slower", theirs / ours, at_least=1.5)


def scipy_fourier(
    grids: NDArray, filled: NDArray, shape: tuple[int, ...], *, inverse: bool
) -> None:
    """Do what our `fourier` does."""
    values = np.empty((*grids.shape[:2], CHANNELS), np.complex64)
    values.real, values.imag = grids[..., :CHANNELS], grids[..., CHANNELS:]
    values[:, ~filled] = 0
    values = (fft.ifftn if inverse else fft.fftn)(
        values.reshape(len(grids), *shape, CHANNELS),
        axes=range(1, len(shape) + 1),
        norm="ortho",
        overwrite_x=True,
    ).reshape(values.shape)
    grids[..., :CHANNELS], grids[..., CHANNELS:] = values.real, values.imag
    filled[:] = True


def fourier(arguments: argparse.Namespace) -> None:
    """A fit with curvelets of a crop of the paper's size, with SciPy's FFT."""
    scan = crop(load(arguments.folder))
    options = {"spatial": "curvelet", "lam": arguments.lam, "refit": False}
    compare(
        lambda: fit_scan(scan, **options),
        "spatial.curvelet_fast.fourier",
        scipy_fourier,
    )


def tensor(arguments: argparse.Namespace) -> None:
    """dipy_fit_kronsc, with DIPY's tensor fit for its FA map."""

    def dipy_tensors(signal: NDArray, gtab: GradientTable) -> NDArray:
        return TensorModel(gtab).fit(signal).model_params

    def command() -> None:
        with tempfile.TemporaryDirectory() as out:
            ReconstKronscFlow().run(*scan_files(arguments.folder), out_dir=out)

    compare(command, "fit.tensor_parameters", dipy_tensors, start_up_seconds())


def start_up_seconds() -> float:
    """Return what a command spends on imports, which a job in this process skips."""
    return run_process(
        Path(sys.executable).with_name("dipy_fit_kronsc"), "--version"
    ).seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--lam", type=float, default=120.0, help="in image units")
    run_parts(parser, [fourier, tensor])
