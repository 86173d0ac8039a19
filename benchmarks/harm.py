"""Whether the fit is ever worse than its input. Give the folder of all scans."""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from lib.common import (
    add_noise,
    fit_scan,
    keep_volumes,
    load,
    mean_magnitudes,
    print_table,
    report,
    run_parts,
    samples,
    slab,
    spread_volumes,
    timed,
)
from lib.moving import rms
from lib.peers import dwidenoise
from lib.textured import S0, Textured, cartesian, ivim, shells, textured
from numpy.typing import NDArray
from real_scans import folds
from scipy.special import hyp1f1

from dipy_kronsc import JointSpatialAngularModel, Scan
from dipy_kronsc.core.gradients import tensor_volumes
from dipy_kronsc.phantom import _unit_noise

TABLES = {
    **{f"{n} at b=1000": shells((1000, n)) for n in (6, 9, 12, 30)},
    "64 at b=3000": shells((3000, 64)),
    "128 at b=2000": shells((2000, 128)),
    "two shells": shells((1000, 20), (2500, 30)),
    "three shells": shells((500, 12), (1000, 30), (2000, 30)),
    "IVIM": ivim(),
    "Cartesian": cartesian(),
}
SNRS = (5, 15, 50, 100, 200)
DICTIONARIES: dict[str, dict[str, Any]] = {
    "shifts=8": {"shifts": 8},
    "db2": {"spatial": "db2"},
    "curvelet": {"spatial": "curvelet"},
    "identity": {"spatial": "identity", "second_pass": True},
    "fibers": {"angular": "fibers"},
    "sh": {"angular": "sh"},
}
MEASURES = ("signal", "FA", "MD", "kurtosis")
FA_CLASSES = (0.25, 0.6)


def scalars(data: NDArray, gtab: GradientTable, tissue: NDArray) -> list[NDArray]:
    """Return the weighted signal; and in the tissue FA, MD and radial kurtosis."""
    some = data[tissue][::4]
    used = tensor_volumes(gtab)  # up to b=1500, where there are such
    low = gradient_table(gtab.bvals[used], bvecs=gtab.bvecs[used], b0_threshold=0)
    tensor = TensorModel(low).fit(some[:, used])
    maps = [data[..., ~gtab.b0s_mask], tensor.fa, tensor.md]
    if gtab.bvals.max() >= 2000 and len(np.unique(gtab.bvals)) > 2:
        maps.append(DiffusionKurtosisModel(gtab).fit(some[::2]).rk())
    return maps


def error_ratios(
    phantom: Textured, gtab: GradientTable, noisy: NDArray, denoised: NDArray
) -> list[float]:
    """Return the error in each of the `MEASURES` that apply, over the raw scan's."""
    true, raw, ours = (
        scalars(data, gtab, phantom.tissue) for data in (phantom.truth, noisy, denoised)
    )
    return [rms(o - t) / rms(r - t) for t, r, o in zip(true, raw, ours, strict=True)]


def kept_contrast(phantom: Textured, gtab: GradientTable, denoised: NDArray) -> float:
    """Return the share of the lesions' change of the weighted signal that is there."""
    change, seen = (
        (data - phantom.healthy)[phantom.lesions][:, ~gtab.b0s_mask]
        for data in (phantom.truth, denoised)
    )
    return float(np.sum(change * seen) / np.sum(change**2))


def cell(table: str, snr: float, **options: Any) -> list[Any]:
    """Return the four ratios, and the lesions' contrast after us and `dwidenoise`."""
    gtab = TABLES[table]
    phantom = textured(gtab)
    noisy = add_noise(phantom.truth, S0 / snr)
    fit = JointSpatialAngularModel(gtab, **options).fit(noisy)
    ours = fit.predict()
    ratios = [*error_ratios(phantom, gtab, noisy, ours), np.nan][: len(MEASURES)]
    peer = dwidenoise(noisy, np.ones(noisy.shape[:3]))
    # Over the raw scan's, which takes out this draw of the noise.
    raw = kept_contrast(phantom, gtab, noisy)
    with_floor = mean_magnitudes(fit, gtab), peer
    return [*ratios, *(kept_contrast(phantom, gtab, x) / raw for x in with_floor)]


def sweep(arguments: argparse.Namespace) -> None:
    """Each error over the raw scan's, on a phantom with texture and lesions."""
    cells = [(table, snr, "default") for table in TABLES for snr in SNRS]
    cells += [
        (table, snr, name)
        for name in ([] if arguments.default_only else DICTIONARIES)
        for table in ("6 at b=1000", "30 at b=1000", "two shells")
        for snr in (15, 200)
        if not (name == "sh" and "shells" in table)
    ]
    rows = []

    def measured() -> Iterator[list[Any]]:
        for table, snr, name in cells:
            options = DICTIONARIES.get(name, {})
            rows.append(cell(table, snr, **options))
            yield [table, snr, name, *rows[-1]]

    header = ["table", "SNR", "", *MEASURES, "lesion", "after dwidenoise"]
    print_table(header, measured())
    for name, column in zip(MEASURES, np.transpose(rows), strict=False):
        worst = np.nanargmax(column)
        report(f"{name} at worst, {cells[worst]}", column[worst], at_most=1.05)
    shares = np.divide(*np.transpose(rows)[-2:])
    report(
        f"lesion over dwidenoise's, {cells[np.nanargmin(shares)]}",
        np.nanmin(shares),
        at_least=1,
    )


def few_directions(arguments: argparse.Namespace) -> None:
    """Subsets of brain_b1000: the error of FA over the raw scan's, by class of FA."""
    scan = slab(load(arguments.folder / "brain_b1000"), arguments.slices)
    b0s = scan.gtab.b0s_mask
    rng = np.random.default_rng(0)

    def fa(part: Scan, where: NDArray) -> NDArray:
        return TensorModel(part.gtab).fit(part.data[where]).fa

    def ratios(kept: NDArray[np.bool_]) -> list[float]:
        short = keep_volumes(scan, kept)
        rest = keep_volumes(scan, ~kept | b0s)
        half = spread_volumes(rest.gtab, np.sum(~kept) // 2)
        picker, reference = (
            fa(keep_volumes(rest, chosen), scan.mask)
            for chosen in (half, ~half | rest.gtab.b0s_mask)
        )
        fitted = replace(short, data=fit_scan(short).predict())
        raw, ours = (fa(each, scan.mask) - reference for each in (short, fitted))
        classes = np.digitize(picker, FA_CLASSES) == np.c_[0:3]
        return [rms(ours[c]) / rms(raw[c]) for c in classes]

    def drawn(count: int, pool: int) -> NDArray[np.bool_]:
        """Spread `count` within a random `pool`: the smaller that, the less evenly."""
        kept = b0s.copy()
        kept[rng.choice(np.flatnonzero(~b0s), pool, replace=False)] = True
        kept[kept] = spread_volumes(keep_volumes(scan, kept).gtab, count)
        return kept

    rows = []
    for count in (6, 7, 8, 10, 12, 14, 16):
        pools = count, count + 2, 2 * count, 3 * count, 64
        rows.append([count, *np.max([ratios(drawn(count, n)) for n in pools], axis=0)])
    scan = load(arguments.folder / "brain_b1000")
    whole = ["16, the whole brain", *ratios(spread_volumes(scan.gtab, 16))]
    print_table(["directions", "FA below 0.25", "to 0.6", "above"], [*rows, whole])
    report("The worst in the slab", np.max(rows, axis=0)[1:].max(), at_most=1.03)
    report("The worst in the whole brain", max(whole[1:]), at_most=1.03)


def frames(arguments: argparse.Namespace) -> None:
    """The error on hidden volumes of a slab, over Haar's; and the seconds of a fit."""
    names = ("uih_16", "canon_12", "brain_sagittal", "philips_zero_filled")
    names += ("brain_b1000", "elition_16", "canon_12_later", "spinal_cord")
    choices = {"haar": None, "db2": None, "curvelet": None, "one pass": False}

    def row(name: str) -> list[str]:
        seen, hidden = next(folds(slab(load(arguments.folder / name), 6)))
        errors = []
        cells = [name]
        for label, second_pass in choices.items():
            spatial = label.replace("one pass", "curvelet")
            fit, seconds = timed(
                fit_scan, seen, spatial=spatial, second_pass=second_pass
            )
            errors.append(
                rms(mean_magnitudes(fit[seen.mask], hidden.gtab) - samples(hidden).T)
            )
            cells.append(f"{errors[-1] / errors[0]:.3f} in {seconds:.1f} s")
        return cells

    print_table(["scan", *choices], map(row, names))


def uneven_noise(arguments: argparse.Namespace) -> None:
    """isbi2013's truth at SNR 20, zero-filled by 1.5, twice as noisy in the middle."""
    scan = load(arguments.folder / "isbi2013")
    truth = nib.load(arguments.folder / "isbi2013/truth.nii.gz").get_fdata(dtype="f4")
    radii = np.sum((np.indices(scan.mask.shape).T - 24.5).T ** 2, axis=0)
    profile = 2 ** -np.minimum(radii / radii[scan.mask].max(), 1)
    sigma = (S0 / 20 * profile / np.median(profile[scan.mask]))[..., None]
    real, imaginary = sigma * _unit_noise(truth.shape, 1.5, 0)
    scan = replace(scan, data=np.hypot(truth + real, imaginary).astype(np.float32))
    # `dwidenoise` keeps the floor, so both are also set against the mean magnitude.
    mean = sigma * np.sqrt(np.pi / 2) * hyp1f1(-0.5, 1, -((truth / sigma) ** 2) / 2)
    peer = dwidenoise(scan.data, scan.mask)

    def error(data: NDArray, wanted: NDArray) -> float:
        return rms((data - wanted)[scan.mask][:, ~scan.gtab.b0s_mask])

    for shifts in (1, 8):
        fit = fit_scan(scan, shifts=shifts)
        for name, wanted, ours in (
            ("truth", truth, fit.predict()),
            ("mean magnitude", mean, mean_magnitudes(fit, scan.gtab)),
        ):
            ratio = error(ours, wanted) / error(peer, wanted)
            report(
                f"shifts={shifts} over dwidenoise, to the {name}", ratio, at_most=0.45
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--default_only", action="store_true", help="in the sweep")
    parser.add_argument("--slices", type=int, default=12, help="of the brain")
    warnings.simplefilter("ignore")  # of few directions, and the scans' own flaws
    run_parts(parser, [sweep, few_directions, frames, uneven_noise])
