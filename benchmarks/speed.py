"""Speed and memory on a whole single-shell brain, as ratios to peers in the same run.

Everything runs on 2 threads. The peers are MRtrix, DIPY and SPAMS.
"""

import argparse
import logging
import multiprocessing
import os
import re
import resource
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.io.image import save_nifti
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from lib import mrtrix
from lib.common import (
    Run,
    add_noise,
    crop,
    even_table,
    fit_scan,
    load,
    parse_box,
    print_table,
    report,
    run_parts,
    run_process,
    samples,
    scan_files,
    timed,
)
from nibabel.affines import voxel_sizes
from scipy import fft
from scipy.ndimage import affine_transform
from threadpoolctl import threadpool_limits

from dipy_kronsc import JointSpatialAngularModel, preprocess, sparse_code
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.core.sphere import shell_table, spiral
from dipy_kronsc.io import Scan
from dipy_kronsc.spatial import Haar

THREADS = 2
# dwi2fod treats each voxel alone, so its time on a sample of them gives the whole.
SAMPLED_EVERY = 8
HCP_GRID = 145, 174, 145
HCP_VOXEL = 1.25  # mm


class Cost(NamedTuple):
    """What a fit took; memory is in GB."""

    seconds: float
    process_peak: float
    allocated: float
    estimate: float
    atoms_per_voxel: float


def median_seconds(function: Callable[[], object], runs: int) -> float:
    """Return the median time of a call."""
    return float(np.median([timed(function)[1] for _ in range(runs)]))


def load_kernels(scan: Scan, **options: Any) -> None:
    """Fit a small part, so that no timing includes loading compiled code."""
    middle = np.argwhere(scan.mask).mean(axis=0).astype(int)
    part = crop(scan, tuple(slice(max(n - 6, 0), n + 6) for n in middle))
    fit_scan(part, **options)


def stacked(scan: Scan, copies: int) -> Scan:
    """Return copies of the scan, one above the other."""
    data, mask = (np.concatenate([a] * copies, 2) for a in (scan.data, scan.mask))
    return replace(scan, data=data, mask=mask)


def resampled(scan: Scan, n_volumes: int) -> Scan:
    """Simulate a longer scan of the same brain, from its fit and its noise level."""
    fit = fit_scan(scan)
    gtab = even_table(n_volumes - 1, scan.gtab.bvals.max())
    data = np.zeros((*scan.mask.shape, n_volumes), np.float32)
    data[fit.mask] = add_noise(fit[fit.mask].predict(gtab), np.median(fit.sigma))
    return replace(scan, data=data, gtab=gtab)


def _measure(folder: Path, change: tuple, options: dict[str, Any]) -> Cost:
    scan = load(folder)
    if change:
        scan = change[0](scan, *change[1:])
    load_kernels(scan, **options)
    log = BufferingHandler(1000)
    logger = logging.getLogger("dipy_kronsc")
    logger.addHandler(log)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    seconds = median_seconds(lambda: fit_scan(scan, **options), 3)
    unit = 1 if sys.platform == "darwin" else 1024
    process_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    tracemalloc.start()
    atoms_per_voxel = fit_scan(scan, **options).atoms_per_voxel
    allocated = (tracemalloc.get_traced_memory()[1] + scan.data.nbytes) / 1e9
    messages = " ".join(record.getMessage() for record in log.buffer)
    estimate = float(re.findall(r"needs about (\S+) GB", messages)[-1])
    return Cost(seconds, process_peak, allocated, estimate, atoms_per_voxel)


def measure_fit(folder: Path, *change: Any, **options: Any) -> Cost:
    """Fit in a new process; `change` is a function of the scan, and its arguments."""
    # A child inherits its parent's peak memory, unless a small server starts it.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        options["num_threads"] = THREADS
        return pool.submit(_measure, folder, change, options).result()


def report_estimate(cost: Cost) -> None:
    """Compare the memory that a fit announced with what it and its scan took."""
    ratio = cost.estimate / cost.allocated
    report(
        f"Estimate over truth {ratio:.2f}, of {cost.allocated:.3g} GB; off by a factor",
        max(ratio, 1 / ratio),
        at_most=1.5,
    )


@cache
def dwidenoise_seconds(folder: Path) -> float:
    """Time MRtrix's MP-PCA in the mask, on uncompressed files."""
    image, _, _, mask = scan_files(folder)
    with tempfile.TemporaryDirectory() as out:
        plain = Path(out, "dwi.mif")
        denoised = Path(out, "denoised.mif")
        run_process("mrconvert", "-quiet", image, plain)
        flags = "-quiet", "-mask", mask, "-nthreads", THREADS
        return run_process("dwidenoise", *flags, plain, denoised).seconds


def beside_dwidenoise(
    folder: Path, speed_up: float, gigabytes: float, **options: Any
) -> None:
    """Report a fit's speed and memory."""
    cost = measure_fit(folder, **options)
    theirs = dwidenoise_seconds(folder)
    print_table(
        ["ours s", "dwidenoise s", "atoms/voxel"],
        [(cost.seconds, theirs, cost.atoms_per_voxel)],
    )
    report("Speed-up", theirs / cost.seconds, at_least=speed_up)
    report("Peak GB of the process", cost.process_peak, at_most=gigabytes)
    report_estimate(cost)


def route_seconds(folder: Path, scan: Scan) -> list[float]:
    """Time the whole command; and in Python `preprocess`, the fit and the density."""
    program = Path(sys.executable).with_name("dipy_fit_kronsc")
    flags = ["--preprocess", "--odf", "multi_tissue", "--log_level", "ERROR"]
    with tempfile.TemporaryDirectory() as out:
        whole = run_process(program, *scan_files(folder), *flags, "--out_dir", out)
    corrected, correcting = timed(preprocess, scan)
    fit, fitting = timed(JointSpatialAngularModel(corrected.gtab).fit, corrected)
    deconvolving = timed(lambda: fit.with_odf("multi_tissue").seed_mask)[1]
    return [whole.seconds, whole.gigabytes, correcting, fitting, deconvolving]


def route(arguments: argparse.Namespace) -> None:
    """From a raw scan to its fibre density, beside MRtrix; ours is a median of 3."""
    scan = load(arguments.folder)
    sample = scan.mask.copy()
    sample[scan.mask] = np.arange(scan.mask.sum()) % SAMPLED_EVERY == 0
    rounds = [route_seconds(arguments.folder, scan)]
    # The peer runs between our rounds, since a machine's speed drifts.
    peer = mrtrix.usual_route(scan, sample).seconds
    peer["dwi2fod"] *= SAMPLED_EVERY
    rounds += [route_seconds(arguments.folder, scan) for _ in range(2)]
    whole, gigabytes, correcting, fitting, deconvolving = np.median(rounds, axis=0)
    rows = [
        ("command", whole, sum(peer.values()), 38),
        ("preprocess", correcting, peer["dwidenoise"], 9),
        ("fit", fitting, peer["dwidenoise"], 18),
        ("fit and density", fitting + deconvolving, peer["dwi2fod"], 90),
    ]
    print_table(["", "s", "the peer's"], [row[:3] for row in rows])
    for name, ours, theirs, wanted in rows:
        report(f"Speed-up of the {name}", theirs / ours, at_least=wanted)
    report("The command's peak GB", gigabytes, at_most=1.5)


def default(arguments: argparse.Namespace) -> None:
    """The default fit beside dwidenoise."""
    beside_dwidenoise(arguments.folder, 18, 1.5)


def shifts(arguments: argparse.Namespace) -> None:
    """Eight shifts beside dwidenoise."""
    beside_dwidenoise(arguments.folder, 4, 2, shifts=8)


def command(arguments: argparse.Namespace) -> None:
    """dipy_fit_kronsc beside dipy_fit_csa --parallel, and with nothing compiled yet."""

    def run(name: str, *more: Any) -> tuple[Run, float]:
        with tempfile.TemporaryDirectory() as out:
            program = Path(sys.executable).with_name(name)
            flags = "--out_dir", out, "--log_level", "ERROR", *more
            done = run_process(program, *scan_files(arguments.folder), *flags, env=env)
            return done, Path(out, "peaks.pam5").stat().st_size / 1e6

    with tempfile.TemporaryDirectory() as kernels:
        env = os.environ | {"NUMBA_CACHE_DIR": kernels}
        cold, _ = run("dipy_fit_kronsc", "--num_threads", THREADS)
        ours, size = run("dipy_fit_kronsc", "--num_threads", THREADS)
        csa, csa_size = run("dipy_fit_csa", "--parallel", "--num_processes", THREADS)
    print_table(
        ["command", "s", "GB of the largest process", "MB of peaks.pam5"],
        [("ours", *ours[:2], size), ("CSA", *csa[:2], csa_size)],
    )
    report("Speed-up", csa.seconds / ours.seconds, at_least=6)
    report("MB of peaks.pam5", size, at_most=120)
    print(f"First-run compilation: {cold.seconds - ours.seconds:.1f} s")


def research_study(scan: Scan, root: Path) -> Path:
    """Write a study of one scan of the HCP's size, from the tensors of `scan`."""
    tensors = fit_scan(scan)[scan.mask].tensor
    b0 = scan.data[..., scan.gtab.b0s_mask].mean(axis=-1)
    steps = HCP_VOXEL / voxel_sizes(scan.affine)
    offset = np.argwhere(scan.mask).mean(axis=0) - steps * np.array(HCP_GRID) / 2
    numbers = np.cumsum(scan.mask).reshape(scan.mask.shape) * scan.mask
    numbers = affine_transform(numbers, steps, offset, HCP_GRID, order=0)
    # Every 16th volume is a b0, and the three shells take turns in between.
    bvals = np.insert(np.tile([1000, 2000, 3000], 90), range(0, 270, 15), 0)
    bvecs = np.insert(spiral(270), range(0, 270, 15), 0, axis=0)
    gtab = gradient_table(bvals, bvecs=bvecs)
    signal = tensors.predict(gtab, S0=b0[scan.mask]).astype(np.float32)
    signal = np.pad(signal, [(1, 0), (0, 0)])  # the air
    data = np.empty((*HCP_GRID, len(bvals)), np.float32, order="F")
    for volume, values in enumerate(signal.T):
        data[..., volume] = add_noise(
            values[numbers], np.median(b0[scan.mask]) / 20, volume
        )

    image = root / "sub-01/dwi/sub-01_dwi.nii"
    image.parent.mkdir(parents=True)
    (root / "dataset_description.json").write_text('{"Name": "", "BIDSVersion": "1.9"}')
    save_nifti(image, data, np.diag([-HCP_VOXEL, HCP_VOXEL, HCP_VOXEL, 1]))
    np.savetxt(image.with_suffix(".bval"), bvals[None])
    np.savetxt(image.with_suffix(".bvec"), bvecs.T)
    return image


def research(arguments: argparse.Namespace) -> None:
    """The memory of both doors on a scan of the HCP's size, and what they announce."""
    with tempfile.TemporaryDirectory() as folder:
        root, out, log = (Path(folder, name) for name in ("study", "out", "log"))
        image = research_study(load(arguments.folder), root)
        doors = {
            "dipy_fit_kronsc": (6, image, "--odf", "multi_tissue", "--out_dir", folder),
            "dipy_kronsc_bids": (8, root, out, "participant"),
        }
        for name, (most, *words) in doors.items():
            program = Path(sys.executable).with_name(name)
            run = run_process(program, *words, "--log_file", log)
            announced = float(re.findall(r"needs about (\S+) GB", log.read_text())[-1])
            report(f"{name}, in {run.seconds:.0f} s: GB", run.gigabytes, at_most=most)
            error = abs(announced / run.gigabytes - 1)
            report(f"Error of the announced {announced} GB", error, at_most=0.2)


def fiber(arguments: argparse.Namespace) -> None:
    """The fibre ODF beside DIPY's CSD of the same fitted signal, in the same voxels."""
    scan = load(arguments.folder)
    fit = fit_scan(scan, num_threads=THREADS)
    inside = fit[fit.mask]
    S0 = np.median(scan.data[fit.mask][:, scan.gtab.b0s_mask])
    response = np.array([1.5e-3, 3e-4, 3e-4]), float(S0)
    np.asarray(inside[:9].with_odf("fiber", response=response).shm_coeff)
    ours, seconds = timed(lambda: inside.with_odf("fiber", response=response).shm_coeff)

    gtab = shell_table(spiral(150), fit.model.angular.bval)
    signal = inside.predict(gtab).astype(float)
    model = ConstrainedSphericalDeconvModel(gtab, response, lambda_=0.5)
    with threadpool_limits(1, "blas"):  # its faster setting
        theirs, their_seconds = timed(lambda: model.fit(signal).shm_coeff)
    has_mass = theirs[:, 0] > 1e-3 * np.linalg.norm(theirs, axis=1)
    ours, theirs = (odfs[has_mass] / odfs[has_mass, :1] for odfs in (ours, theirs))
    errors = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)
    print_table(
        ["voxels", "ours s", "DIPY s", "largest relative difference"],
        [(len(signal), seconds, their_seconds, errors.max())],
    )
    report("Speed-up", their_seconds / seconds, at_least=4)


def lasso(arguments: argparse.Namespace) -> None:
    """sparse_code beside SPAMS, on the Haar coefficients of the crop."""
    import spams

    scan = crop(load(arguments.folder), arguments.crop)
    gamma = Ridgelets(scan.gtab).matrix
    targets = Haar(scan.mask).analysis(samples(scan).T).T
    single, double = (
        [np.asfortranarray(array, dtype) for array in (targets, gamma)]
        for dtype in (np.float32, np.float64)
    )

    def measure(lam: float) -> tuple[float, ...]:
        def ours() -> object:
            return sparse_code(*single, lam=lam, num_threads=THREADS).coef

        def theirs(arrays: list = single) -> object:
            return spams.lasso(arrays[0], D=arrays[1], lambda1=lam, numThreads=THREADS)

        def objective(coef: object) -> float:
            coef = coef.astype(float)
            return 0.5 * np.sum((gamma @ coef - targets) ** 2) + lam * abs(coef).sum()

        exact = sparse_code(*double, lam=lam)
        optimum = min(exact.objective - exact.duality_gap, objective(theirs(double)))
        excess = [objective(solve()) / optimum - 1 for solve in (ours, theirs)]
        times = np.median(
            [[timed(solve)[1] for solve in (ours, theirs)] for _ in range(15)], axis=0
        )
        return (
            lam,
            exact.coef.nnz / targets.shape[1],
            *times,
            times[1] / times[0],
            *excess,
        )

    rows = [measure(share * arguments.lam) for share in (0.5, 1, 2)]
    header = "lam, atoms/voxel, ours s, SPAMS s, ratio, our excess, SPAMS excess"
    print_table(header.split(", "), rows)
    report("Least speed-up", min(row[4] for row in rows), at_least=3.5)
    report("Largest excess over the optimum", max(row[5] for row in rows), at_most=1e-5)


def scaling(arguments: argparse.Namespace) -> None:
    """Ten stacked copies, and 288 or 13 simulated volumes; what fit() allocates."""
    folder = arguments.folder
    once = measure_fit(folder)
    larger = {
        "10 times the voxels": (10, measure_fit(folder, stacked, 10)),
        "288 volumes": (
            288 / len(load(folder).gtab.bvals),
            measure_fit(folder, resampled, 288),
        ),
    }
    print_table(
        ["", "data", "s", "GB"],
        [
            (name, float(growth), cost.seconds, cost.allocated)
            for name, (growth, cost) in {"the scan": (1, once), **larger}.items()
        ],
    )
    for name, (growth, cost) in larger.items():
        report(
            f"{name}: growth of time", cost.seconds / once.seconds, at_most=1.1 * growth
        )
        report(
            "Growth of memory", cost.allocated / once.allocated, at_most=1.1 * growth
        )
        report_estimate(cost)
    print("13 volumes:")
    report_estimate(measure_fit(folder, resampled, 13))


def curvelets(arguments: argparse.Namespace) -> None:
    """Curvelets on the crop without refit, in FFT pairs of 60 x 60 x 32 x 64."""
    scan = crop(load(arguments.folder), arguments.crop)
    options = {"spatial": "curvelet", "lam": arguments.lam, "refit": False}
    load_kernels(scan, **options)
    values = np.random.default_rng(0).random((60, 60, 32, 128), np.float32)
    values = values.view(np.complex64)
    how = {"axes": (0, 1, 2), "workers": THREADS}

    def pair_seconds() -> float:
        return median_seconds(lambda: fft.ifftn(fft.fftn(values, **how), **how), 9)

    before = pair_seconds()
    fit, seconds = timed(fit_scan, scan, num_threads=THREADS, **options)
    pair = (before + pair_seconds()) / 2
    steps = fit.history
    header = "s, pair s, steps, pairs a step, atoms/voxel, objective"
    step = steps.seconds[-1] / len(steps) / pair
    objective = f"{steps.objective[-1]:.7g}"
    print_table(
        header.split(", "),
        [(seconds, pair, len(steps), step, fit.atoms_per_voxel, objective)],
    )
    report("FFT pairs", seconds / pair if fit.converged else np.inf, at_most=400)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="dwi.nii.gz, .bval, .bvec, mask.nii.gz"
    )
    parser.add_argument("--crop", type=parse_box, help="such as 36:96,30:90,28:58")
    parser.add_argument("--lam", type=float, default=120.0, help="in image units")
    run_parts(
        parser,
        [
            route,
            default,
            shifts,
            command,
            fiber,
            lasso,
            curvelets,
            scaling,
            research,
        ],
    )
