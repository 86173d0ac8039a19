"""The default fit on real single-shell scans, beside what people use today.

A folder's name selects its target, if it has one.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import (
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
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import CsaOdfModel
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from peers import SH_WEIGHTS, dwidenoise, optimal_shrinkage, smoothed_sh

from dipy_kronsc.io import Scan
from dipy_kronsc.plot import plot_odfs

TARGETS = {
    "uih_16": 0.94,
    "canon_12": 0.99,
    "brain_b1000": 0.98,
    "brain_sagittal": 1.01,
    "philips_zero_filled": 1.03,
}
OURS = {"one pass": {"second_pass": False}, "default": {}, "shifts=8": {"shifts": 8}}
PEERS = {"dwidenoise, SH": dwidenoise, "shrinkage, SH": optimal_shrinkage}
WHITE_MATTER_FA, FLUID_DIFFUSIVITY = 0.4, 2e-3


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
        weighted, wanted = ~seen.gtab.b0s_mask, samples(hidden).T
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


def picture(arguments: argparse.Namespace) -> None:
    """The README's picture: the first folder cut to 16 directions, before and after."""
    scan = load(arguments.folders[0])
    scan = keep_volumes(scan, spread_volumes(scan.gtab, 16))
    z = int(scan.mask.sum(axis=(0, 1)).argmax()) + 3
    u, v = np.nonzero(scan.mask[:, :, z])
    box = np.s_[u.min() : u.max() + 1, v.min() : v.max() + 1, z]
    fit, before = fit_scan(scan).with_odf("solid_angle")[box], crop(scan, box)
    left, bottom = int(0.17 * fit.shape[0]), int(0.52 * fit.shape[1])
    closeup = np.s_[left : left + 20, bottom : bottom + 24]
    volume = np.flatnonzero(~scan.gtab.b0s_mask)[0]
    bright = np.percentile(before.data[before.mask][:, volume], 99.5)
    figure = Figure(figsize=(9.6, 8.2), dpi=90, layout="constrained")
    rows = {
        "Measured, and DIPY's CSA": (
            before.data,
            CsaOdfModel(scan.gtab, 4).fit(before.data, mask=before.mask),
        ),
        "dipy_kronsc": (fit.predict(), fit),
    }
    for axes, (name, (data, odfs)) in zip(
        figure.subplots(2, 3), rows.items(), strict=True
    ):
        tensors = TensorModel(scan.gtab).fit(data, mask=before.mask)
        axes[0].imshow(
            (data[..., volume] * before.mask).T,
            "gray",
            vmin=0,
            vmax=bright,
            origin="lower",
        )
        axes[1].imshow(
            (1.4 * tensors.color_fa).clip(0, 1).swapaxes(0, 1), origin="lower"
        )
        axes[1].add_patch(
            Rectangle(
                (left - 0.5, bottom - 0.5), 20, 24, fill=False, edgecolor="yellow"
            )
        )
        plot_odfs(odfs.shm_coeff[closeup], ax=axes[2])
        for ax, title in zip(
            axes, (name, "Colour FA", "ODFs in the frame"), strict=True
        ):
            ax.set_axis_off()
            ax.set_title(title)
    figure.savefig(arguments.picture, pil_kwargs={"quality": 88})
    print(f"Saved {arguments.picture}")


if __name__ == "__main__":
    warnings.filterwarnings(
        "ignore", ".*(left out|lost signal|only 1?[0-9] distinct|axis flipped)"
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--picture", default="brain.jpg")
    run_parts(parser, [held_out, sixteen_directions, solid_angle, picture])
