"""Speed and memory on a whole single-shell brain."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import (
    Run,
    crop,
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

from dipy_kronsc import sparse_code
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.spatial import Haar

# Fits side-by-side copies of a scan; prints seconds, GB allocated, and the outcome.
_FIT_SCRIPT = """
import sys, time, tracemalloc
from dataclasses import replace
sys.path.insert(0, {here!r})
from common import *
scan = crop(load(Path({folder!r})), {box})
fit_scan(crop(scan, tuple(slice(n // 2, n // 2 + 8) for n in scan.mask.shape)))
if {copies} > 1:
    data, mask = (np.concatenate([a] * {copies}, 2) for a in (scan.data, scan.mask))
    scan = replace(scan, data=data, mask=mask)
fit, seconds = timed(fit_scan, scan, **{options})
if {trace}:
    seconds = np.median([timed(fit_scan, scan, **{options})[1] for _ in range(5)])
    tracemalloc.start()
    fit_scan(scan, **{options})
allocated = tracemalloc.get_traced_memory()[1] / 1e9
print(seconds, allocated, fit.mask.sum())
print(fit.atoms_per_voxel, len(fit.history), fit.converged)
"""


def fit_in_process(
    folder: Path,
    box: object = (),
    copies: int = 1,
    trace: bool = False,
    **options: object,
) -> Run:
    """Fit in a process of its own, for its peak memory."""
    script = _FIT_SCRIPT.format(
        here=str(Path(__file__).parent),
        folder=str(folder),
        box=box,
        copies=copies,
        trace=trace,
        options=options,
    )
    return run_process(sys.executable, "-c", script)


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
            return sparse_code(*single, lam=lam, num_threads=2).coef

        def theirs(arrays: list = single) -> object:
            return spams.lasso(arrays[0], D=arrays[1], lambda1=lam, numThreads=2)

        def objective(coef: object) -> float:
            coef = coef.astype(float)
            return 0.5 * np.sum((gamma @ coef - targets) ** 2) + lam * abs(coef).sum()

        exact = sparse_code(*double, lam=lam)
        optimum = min(exact.objective - exact.duality_gap, objective(theirs(double)))
        excess = [objective(solve()) / optimum - 1 for solve in (ours, theirs)]
        times = [
            np.median([timed(solve)[1] for _ in range(9)]) for solve in (ours, theirs)
        ]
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
    report("Least speed-up", min(row[4] for row in rows), at_least=1.5)
    report("Largest excess over the optimum", max(row[5] for row in rows), at_most=1e-5)


def sparsity(arguments: argparse.Namespace) -> None:
    """Haar at 0.5 atoms per voxel beside the identity at 3, without refit."""
    scan = crop(load(arguments.folder), arguments.crop)
    joint, voxel_wise = (
        fit_scan(
            scan, spatial=spatial, atoms_per_voxel=atoms, refit=False
        ).relative_residual
        for spatial, atoms in (("haar", 0.5), ("identity", 3))
    )
    report(f"Residual {joint:.4f} over {voxel_wise:.4f}", joint / voxel_wise, at_most=1)


def brain(arguments: argparse.Namespace) -> None:
    """The whole brain, from Python."""
    scan = load(arguments.folder)
    fit = fit_scan(scan)
    seconds = np.median([timed(fit_scan, scan)[1] for _ in range(5)])
    report(
        f"Seconds for {fit.mask.sum()} voxels, sigma {fit.sigma:.1f}",
        seconds,
        at_most=3,
    )

    def rows() -> object:
        for options in (
            {},
            {"solver": "omp"},
            {"shifts": 8, "second_pass": False},
            {"shifts": 8},
        ):
            run = fit_in_process(arguments.folder, **options)
            yield options, float(run.printed[0]), run.gigabytes, float(run.printed[3])

    print_table(["options", "s", "process GB", "atoms/voxel"], rows())
    kinds = ("funk_radon", "solid_angle", "fiber")
    print_table(
        ["ODF", "peaks s"], ((k, timed(fit.with_odf(k).peaks)[1]) for k in kinds)
    )


def command(arguments: argparse.Namespace) -> None:
    """dipy_fit_kronsc beside dipy_fit_csa, and with nothing compiled yet."""

    def run(name: str) -> Run:
        with tempfile.TemporaryDirectory() as out:
            program = Path(sys.executable).with_name(name)
            flags = "--out_dir", out, "--log_level", "ERROR"
            return run_process(program, *scan_files(arguments.folder), *flags, env=env)

    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        cold, ours, csa = map(
            run, ["dipy_fit_kronsc", "dipy_fit_kronsc", "dipy_fit_csa"]
        )
    print_table(["command", "s", "GB"], [("ours", *ours[:2]), ("CSA", *csa[:2])])
    report("Time over CSA's", ours.seconds / csa.seconds, at_most=0.5)
    report("GB", ours.gigabytes, at_most=2.5)
    report("Seconds of first-run compilation", cold.seconds - ours.seconds, at_most=20)


def scaling(arguments: argparse.Namespace) -> None:
    """Copies of the brain, stacked; memory is what fit() allocates."""
    rows = []
    for copies in (1, 2, 5, 10):
        printed = fit_in_process(arguments.folder, copies=copies, trace=True).printed
        rows.append((int(printed[2]), float(printed[0]), float(printed[1])))
    print_table(["voxels", "s", "GB"], rows)
    voxels, seconds, memory = np.log(rows).T
    report("Exponent of time", np.polyfit(voxels, seconds, 1)[0], at_most=1.1)
    report("Exponent of memory", np.polyfit(voxels, memory, 1)[0], at_most=1.1)


def curvelets(arguments: argparse.Namespace) -> None:
    """Curvelets with the default stopping rule and refit."""
    for name, box, gigabytes in (("Crop", arguments.crop, 4), ("Brain", (), 12)):
        run = fit_in_process(
            arguments.folder, box, spatial="curvelet", lam=arguments.lam
        )
        seconds, _, _, atoms, iterations, converged = run.printed
        print(
            f"{name}: {float(seconds):.0f} s, {iterations} iterations, "
            f"{float(atoms):.3f} atoms per voxel, converged: {converged}"
        )
        if name == "Crop":
            report(
                "Seconds",
                float(seconds) if converged == "True" else np.inf,
                at_most=180,
            )
        report("GB", run.gigabytes, at_most=gigabytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="dwi.nii.gz, .bval, .bvec, mask.nii.gz"
    )
    parser.add_argument("--crop", type=parse_box, help="such as 36:96,30:90,28:58")
    parser.add_argument("--lam", type=float, default=120.0, help="in image units")
    run_parts(parser, [lasso, sparsity, brain, command, scaling, curvelets])
