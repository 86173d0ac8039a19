"""The default fit on real scans, beside what people use today.

A folder's name selects its target, if it has one.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dipy.reconst.dti import TensorModel
from lib.common import (
    crop,
    fit_scan,
    keep_volumes,
    load,
    mean_magnitudes,
    print_table,
    report,
    run_parts,
    samples,
    spread_volumes,
)
from lib.peers import (
    SH_WEIGHTS,
    dwidenoise,
    mapmri,
    optimal_shrinkage,
    shore,
    smoothed_sh,
)
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dipy_kronsc.io import Scan

TARGETS = {
    "uih_16": 0.94,
    "canon_12": 0.99,
    "brain_b1000": 0.98,
    "brain_sagittal": 1.01,
    "philips_zero_filled": 1.03,
}
OURS = {"one pass": {"second_pass": False}, "default": {}, "shifts=8": {"shifts": 8}}
PEERS = {"dwidenoise, SH": dwidenoise, "shrinkage, SH": optimal_shrinkage}
WHITE_MATTER_FA = 0.4
FLUID_DIFFUSIVITY = 2e-3


def folds(scan: Scan) -> Iterator[tuple[Scan, Scan]]:
    """Hide every fifth weighted volume, from the first and from the third."""
    for first in (0, 2):
        hidden = np.zeros(len(scan.gtab.bvals), bool)
        hidden[np.flatnonzero(~scan.gtab.b0s_mask)[first::5]] = True
        yield keep_volumes(scan, ~hidden), keep_volumes(scan, hidden)


def held_out_ratios(scan: Scan) -> dict[str, float]:
    """Return each error on the hidden volumes over that of the best smoothed SH."""
    squares: dict = dict.fromkeys(["SH", *OURS, *PEERS], 0.0)
    for seen, hidden in folds(scan):
        weighted = ~seen.gtab.b0s_mask
        wanted = samples(hidden).T
        for name, options in OURS.items():
            predicted = mean_magnitudes(
                fit_scan(seen, **options)[scan.mask], hidden.gtab
            )
            squares[name] += np.mean((predicted - wanted) ** 2)
        matrices = [
            smoothed_sh(seen.gtab.bvecs[weighted], hidden.gtab.bvecs, w)
            for w in SH_WEIGHTS
        ]
        for name, denoise in {"SH": lambda data, _: data, **PEERS}.items():
            signal = denoise(seen.data, scan.mask)[scan.mask][:, weighted]
            squares[name] += np.array(
                [np.mean((signal @ m - wanted) ** 2, dtype=float) for m in matrices]
            )
    best = np.min(squares.pop("SH"))
    return {
        name: float(np.sqrt(np.min(value) / best)) for name, value in squares.items()
    }


def held_out(arguments: argparse.Namespace) -> None:
    """The error on hidden volumes, over that of the best smoothed SH fit."""
    rows = {folder.name: held_out_ratios(load(folder)) for folder in arguments.folders}
    print_table(
        ["scan", *OURS, *PEERS], [(n, *row.values()) for n, row in rows.items()]
    )
    for name in filter(TARGETS.get, rows):
        report(name, rows[name]["default"], at_most=TARGETS[name])
    logs = [np.log(row["default"]) for row in rows.values()]
    report("Geometric mean", np.exp(np.mean(logs)), at_most=0.98)
    worst = max(row["shifts=8"] / row["default"] for row in rows.values())
    report("shifts=8 over the default, at worst", worst, at_most=1)


def several_shells(arguments: argparse.Namespace) -> None:
    """The error on every fifth volume of --slices; each peer at its best settings."""
    if arguments.slices is None:
        return
    scan = load(arguments.slices)
    is_held = np.arange(len(scan.gtab.bvals)) % 5 == 4
    squares = defaultdict(list)
    for z in range(scan.mask.shape[2]):
        part = crop(scan, np.s_[:, :, z : z + 1])
        seen = keep_volumes(part, ~is_held)
        hidden = keep_volumes(part, is_held & ~scan.gtab.b0s_mask)
        ours = mean_magnitudes(fit_scan(seen)[seen.mask], hidden.gtab)
        with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
            methods = {
                "ours": {"default": ours},
                "MAP-MRI": mapmri(seen, hidden.gtab),
                "SHORE": shore(seen, hidden.gtab),
            }
        for method, predictions in methods.items():
            for settings, predicted in predictions.items():
                errors = predicted - samples(hidden).T
                squares[method, settings].extend(np.mean(errors**2, axis=1))
    rows = sorted((np.sqrt(np.mean(each)), *key) for key, each in squares.items())
    print_table(["error", "method", "settings"], rows)


def sixteen_directions(arguments: argparse.Namespace) -> None:
    """The first folder cut to 16 directions, against a tensor of its other volumes."""
    scan = load(arguments.folders[0])
    kept = spread_volumes(scan.gtab, 16)
    short, rest = (keep_volumes(scan, k) for k in (kept, ~kept | scan.gtab.b0s_mask))
    reference = TensorModel(rest.gtab).fit(rest.data[scan.mask])
    white = reference.fa > WHITE_MATTER_FA

    def judge(data: NDArray, directions: NDArray | None = None) -> tuple[float, ...]:
        tensors = TensorModel(short.gtab).fit(data[scan.mask])
        directions = tensors.evecs[..., 0] if directions is None else directions
        cosines = abs(np.sum(directions * reference.evecs[..., 0], axis=-1))[white]
        errors = tensors.fa - reference.fa
        return (
            np.degrees(np.arccos(cosines.clip(0, 1))).mean(),
            np.sqrt(np.mean(errors**2)),
            np.sqrt(np.mean(errors[white] ** 2)),
            errors[white].mean(),
        )

    rows = {"tensor": judge(short.data)}
    for name, denoise in PEERS.items():
        rows[name.replace("SH", "tensor")] = judge(denoise(short.data, scan.mask))
    for name, options in OURS.items():
        fit = fit_scan(short, **options)
        rows[name] = judge(fit.predict(), fit[scan.mask].peaks().peak_dirs[:, 0])
    header = ["", "first peak", "FA error", "in white matter", "bias there"]
    print_table(header, [(name, *row) for name, row in rows.items()])
    report("Angle over the tensor's", rows["default"][0] / rows["tensor"][0], at_most=1)
    ratios = np.divide(rows["default"], rows["dwidenoise, tensor"])
    report("FA error over dwidenoise's", max(ratios[1:3]), at_most=0.97)
    report("FA bias over dwidenoise's", abs(ratios[3]), at_most=1)


def solid_angle(arguments: argparse.Namespace) -> None:
    """Where the solid-angle ODF's GFA is above dipy_track's default of 0.2."""
    for folder in arguments.folders:
        scan = load(folder)
        tensors = TensorModel(scan.gtab).fit(scan.data[scan.mask])
        passes = fit_scan(scan).with_odf("solid_angle")[scan.mask].gfa > 0.2
        fluid = tensors.md > FLUID_DIFFUSIVITY
        white = (tensors.fa > WHITE_MATTER_FA) & (tensors.md < FLUID_DIFFUSIVITY / 2)
        report(f"{folder.name}, white matter", passes[white].mean(), at_least=0.9)
        if fluid.any():
            report(f"{folder.name}, fluid", passes[fluid].mean(), at_most=0.25)


if __name__ == "__main__":
    warnings.filterwarnings(
        "ignore", ".*(left out|lost signal|only 1?[0-9] distinct|axis flipped)"
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--slices", type=Path, help="unrelated slices of two shells")
    run_parts(parser, [held_out, several_shells, sixteen_directions, solid_angle])
