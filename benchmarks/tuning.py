"""What halving and doubling each tuned constant of the default fit does.

The folder holds the data folders that docs/benchmarks.md lists for tuning. Every
measure is an error, so a change above zero is a loss. Each line gives the largest
change on real scans, and after the semicolon on simulated ones; "nothing" is under
0.05%. The measures are:

brain, sagittal, uih, canon, philips, two shells
    The error on hidden volumes of those scans; "shifts" is uih with four shifts.
repeat
    The error on a repeat of the sagittal scan.
FA of 16, FA of 7
    The error of white matter's FA, from so many directions of the brain.
lost slices, lost samples
    The error on samples of uih that had weight 0.
ISBI 64/30 and the like, ISBI shifts, k-space, tiny and clean
    The error to the truth of the ISBI phantom, with those directions and that SNR.
crossings, thin bundle
    The error of the peaks in its crossings, and of the FA of a bundle one voxel wide.
kurtosis, lesion, texture 6/100 and the like
    The error of radial kurtosis, in lesions, and of the signal, on a textured phantom.
phantom, tiny mask, map
    The error of the signal, and of the noise map, under uneven, zero-filled noise.

Most of an error on hidden volumes is their own noise, so 1% is much there.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from known_truth import PEAKS, SPHERE, load_truth, score
from lib.common import (
    add_noise,
    crop,
    even_table,
    fit_scan,
    keep_volumes,
    load,
    mean_magnitudes,
    samples,
    slab,
    spread_volumes,
)
from lib.textured import shells, textured
from numpy.typing import NDArray
from real_scans import WHITE_MATTER_FA, folds

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.io import Scan
from dipy_kronsc.phantom import Phantom, make_phantom

ONE_SHELL = {
    "brain": "brain_b1000",
    "sagittal": "brain_sagittal",
    "uih": "uih_16",
    "canon": "canon_12",
    "philips": "philips_zero_filled",
}
SLICES = 8
Measures = Iterator[tuple[str, Callable[[], float]]]


def rms(errors: NDArray) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(errors, dtype=float))))


def hidden_error(
    pairs: list[tuple[Scan, Scan]], is_truth: bool = False, **options: Any
) -> Callable[[], float]:
    """Fit the first of each pair, and predict the second, which may be the truth."""

    def error(seen: Scan, hidden: Scan) -> float:
        fit = fit_scan(seen, **options)[hidden.mask]
        predicted = (
            fit.predict(hidden.gtab) if is_truth else mean_magnitudes(fit, hidden.gtab)
        )
        return rms(predicted[:, ~hidden.gtab.b0s_mask] - samples(hidden).T)

    return lambda: rms(np.array([error(*pair) for pair in pairs]))


def fa_error(scan: Scan, count: int) -> Callable[[], float]:
    """Fit `count` directions; set white matter's FA against that of the others."""
    kept = spread_volumes(scan.gtab, count)
    short, rest = (keep_volumes(scan, k) for k in (kept, ~kept | scan.gtab.b0s_mask))
    reference = TensorModel(rest.gtab).fit(rest.data, mask=rest.mask).fa
    white = reference > WHITE_MATTER_FA
    return lambda: rms(fit_scan(short)[white].tensor.fa - reference[white])


def filling_error(scan: Scan, known: NDArray) -> Callable[[], float]:
    """Predict the weighted samples that are not `known`."""
    known = np.broadcast_to(known | scan.gtab.b0s_mask, scan.data.shape)
    model = JointSpatialAngularModel(scan.gtab)
    hidden = ~known & scan.mask[..., None]
    return lambda: rms(
        (model.fit(scan.data, scan.mask, weights=known).predict() - scan.data)[hidden]
    )


def real_measures(root: Path) -> Measures:
    """Yield the errors on slabs of real scans."""
    scans = {name: slab(load(root / ONE_SHELL[name]), SLICES) for name in ONE_SHELL}
    for name, scan in scans.items():
        yield name, hidden_error(list(folds(scan)))
    yield "shifts", hidden_error(list(folds(scans["uih"]))[:1], shifts=4)
    whole, repeat = (load(root / f"brain_sagittal{end}") for end in ("", "_repeat"))
    both = whole.mask & repeat.mask
    yield (
        "repeat",
        hidden_error([[slab(replace(s, mask=both), SLICES) for s in (whole, repeat)]]),
    )
    two = load(root / "slices_two_shell")
    slices = (crop(two, np.s_[:, :, z : z + 1]) for z in (0, 1))
    yield "two shells", hidden_error([next(folds(part)) for part in slices])
    for count in (16, 7):
        yield f"FA of {count}", fa_error(scans["brain"], count)
    rng = np.random.default_rng(0)
    small = slab(scans["uih"], 6)
    yield "lost slices", filling_error(small, rng.random(small.data.shape[2:]) > 0.08)
    yield "lost samples", filling_error(small, rng.random(small.data.shape) > 0.35)


def tubes() -> tuple[Scan, NDArray[np.bool_]]:
    """Return a clean scan of tubes 1, 2 and 4 voxels wide, and the thinnest's mask."""
    gtab = even_table(32, 1000)
    x, y, z = np.indices((36, 36, 24))
    masks = [
        ((x - y) % 18 < width) & (z >= start) & (z < start + width)
        for width, start in ((1, 3), (2, 9), (4, 17))
    ]
    along = gtab.bvecs @ [1, 1, 0] / np.sqrt(2)
    inside = np.any(masks, axis=0)
    diffusivity = np.where(inside[..., None], 0.3e-3 + 1.4e-3 * along**2, 0.8e-3)
    truth = 1000 * np.exp(-gtab.bvals * diffusivity)
    return Scan(truth, gtab, np.ones_like(inside), np.eye(4)), masks[0]


def simulated_measures(root: Path) -> Measures:
    """Yield the errors against known truth."""
    truth, voxels, fibres, S0 = load_truth(root / "isbi2013")
    box = np.s_[8:42, 8:42, 19:31]
    in_box = np.zeros_like(voxels)
    in_box[box] = True
    truth = crop(truth, box)
    fibres = fibres[in_box[voxels]]
    voxels = voxels[box]
    for count, snr in ((64, 30), (64, 10), (16, 20)):
        scan = keep_volumes(truth, spread_volumes(truth.gtab, count))
        scan = replace(scan, data=add_noise(scan.data, S0 / snr))
        error = hidden_error([(scan, truth)], is_truth=True)
        yield f"ISBI {count}/{snr}", error
    yield (
        "ISBI shifts",
        hidden_error([(scan, truth)], is_truth=True, shifts=4),
    )

    def crossing_angle() -> float:
        odfs = fit_scan(scan).with_odf("solid_angle")[voxels]
        return score(odfs.peaks(SPHERE, **PEAKS).peak_dirs, fibres)[1]

    yield "crossings", crossing_angle

    options = {"fa": (0.8, 0.65, 0.5), "noise_spread": 2, "zero_filling": 1.5}
    phantom = make_phantom((40, 40, 12), even_table(32, 1000), snr=20, **options)
    noisy = Scan(phantom.data, phantom.gtab, phantom.mask, np.eye(4), None)
    clean = replace(noisy, data=phantom.truth)
    yield "phantom", hidden_error([(noisy, clean)], is_truth=True)
    box = np.s_[10:16, 10:16, 4:7]
    yield (
        "tiny mask",
        hidden_error([(crop(noisy, box), crop(clean, box))], is_truth=True),
    )
    tiny = crop(truth, np.s_[10:20, 10:20, 6:7])
    yield "tiny and clean", hidden_error([(tiny, tiny)], is_truth=True, sigma=2)

    rng = np.random.default_rng(0)
    spiked = phantom.data.copy()
    spiked[rng.random(spiked.shape) < 1e-4] += 2000
    long = make_phantom((24, 24, 8), even_table(64, 1000), snr=20, noise_spread=2)
    known = (rng.random(long.data.shape) > 0.1) & (np.arange(65) % 16 != 4)

    def map_error(truth: Phantom, data: NDArray, **weights: NDArray) -> float:
        fit = JointSpatialAngularModel(truth.gtab).fit(data, truth.mask, **weights)
        return rms(np.log(fit.noise_map[truth.mask] / truth.noise_map[truth.mask]))

    yield "map", lambda: map_error(phantom, phantom.data)
    yield "map with spikes", lambda: map_error(phantom, spiked)
    yield "map with gaps", lambda: map_error(long, long.data, weights=known)

    def textured_error(gtab: GradientTable, snr: float, measure: Callable) -> Callable:
        made = textured(gtab, (22, 22, 10))
        data = add_noise(made.truth, 1000 / snr)
        return lambda: rms(
            measure(JointSpatialAngularModel(gtab).fit(data).predict(), made)
            - measure(made.truth, made)
        )

    two = shells((1000, 20), (2500, 30))
    dki = DiffusionKurtosisModel(two)
    yield (
        "kurtosis",
        textured_error(two, 70, lambda x, m: dki.fit(x[m.tissue][::9]).rk()),
    )
    yield (
        "lesion",
        textured_error(shells((1000, 12)), 15, lambda x, m: x[m.lesions, 1:]),
    )
    for count, snr in ((6, 100), (9, 200)):
        error = textured_error(shells((1000, count)), snr, lambda x, _: x[..., 1:])
        yield f"texture {count}/{snr}", error

    tube_scan, thinnest = tubes()
    tube_scan = replace(tube_scan, data=add_noise(tube_scan.data, 100))
    yield (
        "thin bundle",
        lambda: rms(fit_scan(tube_scan)[thinnest].tensor.fa - 0.8),
    )

    part = crop(truth, np.s_[1:33, 1:33, 5:7])
    centred = np.fft.ifftshift(part.data, (0, 1))
    kspace = np.fft.fftshift(np.fft.fft2(centred, axes=(0, 1), norm="ortho"), (0, 1))
    kspace += rng.normal(0, S0 / 30, (*kspace.shape, 2)) @ [1, 1j]
    lines = (rng.random((1, 32, 1, len(part.gtab.bvals))) < 0.15) | part.gtab.b0s_mask
    lines[:, 14:18] = True

    def kspace_error() -> float:
        fit = JointSpatialAngularModel(part.gtab).fit_kspace(kspace, lines, phase=0)
        return rms((fit.predict() - part.data)[part.mask])

    yield "k-space", kspace_error


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "trials",
        nargs="*",
        help="constants, by default all; or other values, as in knee=1,folds=3",
    )
    parser.add_argument("--all", action="store_true", help="list every measure")
    arguments = parser.parse_args()
    groups = [
        dict(make(arguments.folder)) for make in (real_measures, simulated_measures)
    ]
    before = [{name: error() for name, error in group.items()} for group in groups]

    def describe(**values: float) -> str:
        parts = []
        for group, errors in zip(groups, before, strict=True):
            with patch.dict(vars(TUNING), values):
                changes = {n: error() / errors[n] - 1 for n, error in group.items()}
            names = sorted(changes, key=lambda name: -abs(changes[name]))
            listed = [
                f"{changes[n]:+.1%} {n}" for n in names if abs(changes[n]) >= 5e-4
            ]
            parts.append(", ".join(listed[: None if arguments.all else 1]) or "nothing")
        return "; ".join(parts)

    for trial in arguments.trials or [field.name for field in fields(TUNING)]:
        print(trial, flush=True)
        if "=" in trial:
            values = dict(part.split("=") for part in trial.split(","))
            values = {n: type(getattr(TUNING, n))(text) for n, text in values.items()}
            print(f"    {describe(**values)}.", flush=True)
            continue
        value = getattr(TUNING, trial)
        for label, factor in (("Halved", 0.5), ("Doubled", 2)):
            changed = {trial: type(value)(factor * value)}
            print(f"    {label}: {describe(**changed)}.", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of lost slices, few directions and orientation
    main()
