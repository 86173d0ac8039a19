"""What the benchmarks share: data folders, timers and tables."""

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from dipy.denoise.localpca import mppca
from numpy.typing import NDArray
from scipy.special import i0e, i1e
from threadpoolctl import threadpool_limits

from dipy_kronsc import JointSpatialAngularFit, JointSpatialAngularModel
from dipy_kronsc.io import Scan, read_scan

warnings.filterwarnings("ignore", "The legacy descoteaux07")

PAPER_SIZE = (60, 60, 30)
Box = tuple[slice, ...]

# A child inherits its parent's peak memory, so a small go-between starts it.
_GO_BETWEEN = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Run(NamedTuple):
    """A finished process: its time, its peak memory, and the words it printed."""

    seconds: float
    gigabytes: float
    printed: list[str]


def scan_files(folder: Path) -> list[Path]:
    """Return a folder's image, b-values, b-vectors and, if it has one, mask."""
    files = [folder / name for name in ("dwi.nii.gz", "dwi.bval", "dwi.bvec")]
    return files + list(folder.glob("mask.nii.gz"))


def load(folder: Path) -> Scan:
    """Read a data folder."""
    return read_scan(*scan_files(folder))


def parse_box(text: str) -> Box:
    """Turn "36:96,:,28:58" into slices."""
    return tuple(
        slice(*(int(end) if end else None for end in part.split(":")))
        for part in text.split(",")
    )


def crop(scan: Scan, box: Box | None = None) -> Scan:
    """Cut out `box`; by default the paper's size about the middle of the mask."""
    if box is None:
        middle = np.argwhere(scan.mask).mean(axis=0).round().astype(int)
        starts = np.maximum(middle - np.array(PAPER_SIZE) // 2, 0)
        box = tuple(slice(a, a + n) for a, n in zip(starts, PAPER_SIZE, strict=True))
    return replace(scan, data=scan.data[box].copy(), mask=scan.mask[box].copy())


def middle_slice(scan: Scan) -> Scan:
    """Keep the middle axial slice."""
    z = scan.mask.shape[2] // 2
    return crop(scan, np.s_[:, :, z : z + 1])


def slab(scan: Scan, count: int) -> Scan:
    """Keep `count` slices about the middle of the mask."""
    first = max(round(np.nonzero(scan.mask)[2].mean()) - count // 2, 0)
    return crop(scan, np.s_[:, :, first : first + count])


def keep_volumes(scan: Scan, volumes: NDArray) -> Scan:
    """Keep the volumes that `volumes` selects."""
    gtab = gradient_table(scan.gtab.bvals[volumes], bvecs=scan.gtab.bvecs[volumes])
    return replace(scan, data=scan.data[..., volumes], gtab=gtab)


def spread_volumes(gtab: GradientTable, count: int) -> NDArray[np.bool_]:
    """Select the b0s and `count` directions, dropping the most crowded in turn."""
    kept = np.ones(len(gtab.bvals), bool)
    repulsion = 1 / (1.0001 - (gtab.bvecs @ gtab.bvecs.T) ** 2)
    np.fill_diagonal(repulsion, 0)
    while (weighted := kept & ~gtab.b0s_mask).sum() > count:
        kept[np.argmax(weighted * (repulsion @ weighted))] = False
    return kept


def even_table(count: int, bval: float) -> GradientTable:
    """Return a b0 and `count` evenly spread directions."""
    start = np.random.default_rng(0).standard_normal((count, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    sphere = disperse_charges(HemiSphere(xyz=start), 500)[0]
    bvals = np.r_[0, np.full(count, bval)]
    return gradient_table(bvals, bvecs=np.r_[np.zeros((1, 3)), sphere.vertices])


def add_noise(truth: NDArray, sigma: float, seed: int = 0) -> NDArray:
    """Return `truth` with seeded Rician noise."""
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *truth.shape))
    return np.hypot(truth + real, imaginary).astype(np.float32)


def samples(scan: Scan) -> NDArray:
    """Return S, (G, V)."""
    return scan.data[scan.mask][:, ~scan.gtab.b0s_mask].T


def fit_scan(scan: Scan, **options: Any) -> JointSpatialAngularFit:
    """Fit our model."""
    return JointSpatialAngularModel(scan.gtab, **options).fit(scan.data, mask=scan.mask)


def mean_magnitudes(fit: JointSpatialAngularFit, gtab: GradientTable) -> NDArray:
    """Predict `gtab` as a scanner would measure it: with any floor that was removed."""
    signal = fit.predict(gtab)
    if fit.rician_floor != "removed":
        return signal
    sigma = np.maximum(fit.noise_map, 1e-30)[..., None]
    q = (signal / sigma) ** 2 / 4
    return sigma * np.sqrt(np.pi / 2) * ((1 + 2 * q) * i0e(q) + 2 * q * i1e(q))


def denoise_mppca(scan: Scan) -> NDArray:
    """Run DIPY's MP-PCA on one BLAS thread; on more it can be 20 times slower."""
    with threadpool_limits(1, "blas"), np.errstate(invalid="ignore"):  # off the mask
        return mppca(scan.data, mask=scan.mask, patch_radius=2)


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Return the result of a call, and its seconds."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def run_process(*command: Any, env: Mapping[str, str] | None = None) -> Run:
    """Run a command to its end."""
    line = [sys.executable, "-c", _GO_BETWEEN, *map(str, command)]
    output, seconds = timed(subprocess.check_output, line, text=True, env=env)
    *printed, peak = output.split()
    return Run(
        seconds, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9, printed
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (
            f"{c:.4g}" if isinstance(c, float | np.floating) else str(c) for c in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def report(
    what: str, value: float, *, at_most: float = np.inf, at_least: float = -np.inf
) -> None:
    """Print a figure beside its target."""
    target = f"at most {at_most:g}" if at_most < np.inf else f"at least {at_least:g}"
    verdict = "met" if at_least <= value <= at_most else "MISSED"
    print(f"{what}: {value:.4g} (target: {target}; {verdict})", flush=True)


def run_parts(
    parser: argparse.ArgumentParser,
    parts: Sequence[Callable[[argparse.Namespace], None]],
) -> None:
    """Parse the command line, and run the chosen parts."""
    names = [part.__name__ for part in parts]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    for part in parts:
        if part.__name__ in arguments.only:
            print(f"\n## {part.__name__}: {part.__doc__}", flush=True)
            part(arguments)
