"""Reproduce the experiments of the paper, on our phantom or on data folders.

Tables are printed, and figures saved. As in the paper, nothing is refitted.
"""

import argparse
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from dipy.reconst.shm import QballModel
from lib.common import (
    crop,
    fit_scan,
    load,
    middle_slice,
    parse_box,
    print_table,
    report,
    run_parts,
    samples,
    timed,
)
from matplotlib.figure import Figure
from PIL import Image

from dipy_kronsc import JointSpatialAngularFit, sparse_code
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.io import Scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.plot import (
    plot_atom_counts,
    plot_convergence,
    plot_odfs,
    plot_tradeoff,
)
from dipy_kronsc.spatial import Haar

DICTIONARIES = {"I-SR": "identity", "Haar-SR": "haar", "Curve-SR": "curvelet"}
SOLVERS = {"ADMM": "admm", "DADMM": "dadmm", "FISTA": "fista_plain", "tuned": "fista"}
TABLE_LEVELS = (0.09, 0.24, 0.6, 1.72, 3.67, 6.75)
CURVE_LEVELS = (0.25, 0.5, 1, 2, 4, 8)

Curves = dict[str, list[JointSpatialAngularFit]]


@cache
def scan_of(folder: Path | None, shape: tuple[int, ...]) -> Scan:
    """Read a folder; without one, simulate a phantom of `shape`."""
    if folder is not None:
        return load(folder)
    phantom = make_phantom(shape, snr=30)
    return Scan(phantom.data, phantom.gtab, phantom.mask, np.eye(4), None)


def phantom_slice(arguments: argparse.Namespace) -> Scan:
    """Return the counterpart of the paper's 50 x 50 slice."""
    return middle_slice(scan_of(arguments.phantom, (50, 50, 1)))


def real_crop(arguments: argparse.Namespace) -> Scan:
    """Return the counterpart of the paper's 60 x 60 x 30 volume."""
    return crop(scan_of(arguments.real, (60, 60, 30)), arguments.crop)


def save(figure: Figure, arguments: argparse.Namespace, name: str) -> None:
    """Save a figure in the output folder, with few colours to keep it small."""
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / f"paper_{name}.png"
    figure.savefig(path, dpi=90)
    with Image.open(path) as picture:
        small = picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def solvers(arguments: argparse.Namespace) -> None:
    """Iterations (and seconds) to within 1e-4 of the optimum, with Haar-SR."""
    scan = phantom_slice(arguments)
    problem = samples(scan).astype(float), Ridgelets(scan.gtab), Haar(scan.mask)
    levels = arguments.levels
    n_rows = -(-len(levels) // 3)
    figure = Figure(figsize=(10, 3.2 * n_rows), layout="constrained")

    def rows() -> Iterator[list]:
        for panel, level in enumerate(levels, start=1):
            ax = figure.add_subplot(n_rows, 3, panel)
            lam = fit_scan(scan, atoms_per_voxel=level, refit=False).lam
            goal = (1 + 1e-4) * sparse_code(*problem, lam=lam).objective
            results = {
                name: sparse_code(
                    *problem,
                    lam=lam,
                    solver=solver,
                    tol=1e-9,
                    callback=lambda step, goal=goal: step.objective <= goal,
                )
                for name, solver in SOLVERS.items()
            }
            plot_convergence(results, ax=ax).set_title(f"{level} atoms per voxel")
            ax.lines[1].set_linestyle("--")  # DADMM lies on ADMM
            ax.legend(loc="lower right")
            ends = (result.history[-1] for result in results.values())
            yield [level, lam, *(f"{e.iteration} ({e.seconds:.2g} s)" for e in ends)]

    print_table(["atoms/voxel", "lam", *SOLVERS], rows())
    save(figure, arguments, "solvers")


def greedy(arguments: argparse.Namespace) -> None:
    """OMP beside OMP-PGD with Haar-SR, on the whole slice."""
    scan = phantom_slice(arguments)
    S = scan.data.reshape(scan.mask.size, -1)[:, ~scan.gtab.b0s_mask].T
    gamma = Ridgelets(scan.gtab)
    psi = Haar(np.ones(scan.mask.shape))
    # With its orthonormality hidden, the pursuit is not split: the paper's algorithm.
    unsplit = Haar(psi.mask)
    unsplit.orthonormal = False
    n_atoms = round(2.8 * S.shape[1])
    figure = Figure((4.5, 3.4), layout="constrained")
    ax = figure.subplots()
    rows = []
    for solver in ("omp", "omp_pgd"):
        for spatial in (psi, unsplit):  # loads the kernels
            sparse_code(S, gamma, spatial, solver=solver, n_atoms=2)
        result, seconds = timed(
            sparse_code, S, gamma, psi, solver=solver, n_atoms=n_atoms
        )
        joint = sparse_code(S, gamma, unsplit, solver=solver, n_atoms=n_atoms // 7)
        steps = np.diff(joint.history.seconds)
        ax.semilogy(
            joint.history.n_atoms[1:], 1e3 * steps, ".", markersize=3, label=solver
        )
        residual = np.sqrt(2 * result.objective) / np.linalg.norm(S)
        rows.append(
            (
                solver,
                seconds,
                residual,
                joint.history.seconds[-1],
                1e3 * np.median(steps[-50:]),
            )
        )
    header = [f"{n_atoms} atoms, s", "residual", f"unsplit, {n_atoms // 7} atoms, s"]
    print_table(["solver", *header, "its last iterations, ms"], rows)
    report(f"Seconds of OMP for {n_atoms} atoms", rows[0][1], at_most=10)
    ax.set(xlabel="atoms", ylabel="milliseconds per iteration, unsplit")
    ax.legend(markerscale=3)
    save(figure, arguments, "greedy")


def sweep(
    scan: Scan, most_atoms: float, **options: Any
) -> list[JointSpatialAngularFit]:
    """Lower lam, from where the code is almost empty, until it has `most_atoms`."""
    voxel_wise = options["spatial"] == "identity"
    lam = fit_scan(
        scan,
        spatial="identity" if voxel_wise else "haar",
        atoms_per_voxel=0.08,
        refit=False,
    ).lam
    fits = [fit_scan(scan, lam=lam, refit=False, **options)]
    while fits[0].atoms_per_voxel > CURVE_LEVELS[0]:
        fits.insert(0, fit_scan(scan, lam=2 * fits[0].lam, refit=False, **options))
    while fits[-1].atoms_per_voxel < most_atoms:
        lam /= 1.25 if voxel_wise and fits[-1].atoms_per_voxel < 1.2 else 2
        fits.append(fit_scan(scan, lam=lam, refit=False, **options))
    return [fit for fit in fits if fit.atoms_per_voxel > 0]


def print_curves(title: str, curves: Curves) -> None:
    """Print the relative residual at set sparsities, interpolated in logarithms."""
    rows = []
    for name, fits in curves.items():
        x, y = np.log(sorted((f.atoms_per_voxel, f.relative_residual) for f in fits)).T
        errors = np.exp(np.interp(np.log(CURVE_LEVELS), x, y, np.nan, np.nan))
        rows.append((name, *("" if np.isnan(e) else f"{e:.3f}" for e in errors)))
    print_table([title, *map(str, CURVE_LEVELS)], rows)


def tradeoff(arguments: argparse.Namespace) -> None:
    """Relative residual against atoms per voxel."""
    volume = real_crop(arguments)
    scans = {
        "phantom slice": phantom_slice(arguments),
        "real slice": middle_slice(volume),
    }
    if not arguments.slices:
        scans["real crop"] = volume
    figure = Figure(figsize=(4.5 * len(scans), 3.4), layout="constrained")
    for (title, scan), ax in zip(
        scans.items(), figure.subplots(1, len(scans)), strict=True
    ):
        curves = {
            name: sweep(scan, 2 if spatial == "curvelet" else 8, spatial=spatial)
            for name, spatial in DICTIONARIES.items()
        }
        print_curves(title, curves)
        plot_tradeoff(curves, ax=ax).set_title(title)
    save(figure, arguments, "tradeoff")


def total_variation(arguments: argparse.Namespace) -> None:
    """I-SR with total variation, beside Haar-SR, on the real slice."""
    scan = middle_slice(real_crop(arguments))
    sigma = fit_scan(scan, refit=False).sigma
    curves = {}
    rows = []
    settings: dict[str, dict] = {
        f"alpha = {share} sigma": {
            "spatial": "identity",
            "solver": "tv",
            "alpha": share * sigma,
        }
        for share in (0, 0.25, 1)
    }
    for name, options in {**settings, "Haar-SR": {"spatial": "haar"}}.items():
        curves[name], seconds = timed(sweep, scan, 8, **options)
        rows.append((name, seconds / len(curves[name])))
    print_curves("real slice", curves)
    print_table(["", "seconds per fit"], rows)
    figure = Figure(figsize=(4.5, 3.4), layout="constrained")
    plot_tradeoff(curves, ax=figure.subplots()).legend(fontsize="small")
    save(figure, arguments, "total_variation")


def pictures(arguments: argparse.Namespace) -> None:
    """ODFs at 0.25 and 0.5 atoms per voxel, and where the atoms go."""
    phantom = phantom_slice(arguments)
    real = middle_slice(real_crop(arguments))
    for name, scan, level in (("phantom", phantom, 0.25), ("real", real, 0.5)):
        qball = QballModel(scan.gtab, 8).fit(scan.data, mask=scan.mask).shm_coeff
        fits = {"data, q-ball": qball / qball[..., :1].clip(1e-9)}  # unit mass, as ours
        for label, spatial in DICTIONARIES.items():
            fit = fit_scan(scan, spatial=spatial, atoms_per_voxel=level, refit=False)
            fits[f"{label}, {level} atoms per voxel"] = fit
        x, y = scan.mask.shape[:2]
        closeup = np.s_[x // 6 : 5 * x // 12, 3 * y // 8 : 5 * y // 8]
        figure = Figure(figsize=(14, 7.4), layout="constrained")
        for (title, fit), ax in zip(
            fits.items(), figure.subplots(2, 2).flat, strict=True
        ):
            plot_odfs(fit, closeup=closeup, ax=ax).set_title(title)
        save(figure, arguments, f"odfs_{name}")

    figure = Figure(figsize=(10, 4), layout="constrained")
    for label, level, ax in zip(
        ("I-SR", "Haar-SR"), (4, 0.25), figure.subplots(1, 2), strict=True
    ):
        fit = fit_scan(
            phantom, spatial=DICTIONARIES[label], atoms_per_voxel=level, refit=False
        )
        plot_atom_counts(fit, ax=ax).set_title(f"{label}, {level} atoms per voxel")
    save(figure, arguments, "atom_counts")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phantom", type=Path, nargs="?", help="default: our phantom")
    parser.add_argument(
        "real", type=Path, nargs="?", help="default: our phantom, in 3D"
    )
    parser.add_argument("--crop", type=parse_box, help="of the real scan")
    parser.add_argument("--out", type=Path, default=Path("paper_figures"))
    parser.add_argument(
        "--levels", type=float, nargs="+", default=TABLE_LEVELS, help="for solvers"
    )
    parser.add_argument("--slices", action="store_true", help="skip the slow 3D curves")
    run_parts(parser, [solvers, greedy, tradeoff, total_variation, pictures])
