"""The compressed fit, beside general coders. Give the folder of all scans."""

import argparse
import gzip
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from densities import correlation, ours, simulations, split, white_matter
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from lib import mrtrix
from lib.bundles import peak_scores
from lib.common import (
    add_noise,
    crop,
    fit_scan,
    keep_volumes,
    load,
    print_table,
    report,
    run_parts,
    slab,
    spread_volumes,
)
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dipy_kronsc import JointSpatialAngularFit, Scan

SMALLER_BY = {"brain_b1000": 12, "canon_12": 5, "uih_16": 5, "philips_zero_filled": 5}
SMALLER_BY |= dict.fromkeys(("brain_sagittal", "elition_16", "canon_12_later"), 0)
WHITE_FA = 0.3
LOW_SNR = 15


def file_size(fit: JointSpatialAngularFit) -> int:
    """Return that of the saved fit, in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.h5"))
        return path.stat().st_size


def sizes(arguments: argparse.Namespace) -> None:
    """The whole file, beside the masked scan as gzipped int16."""
    rows = []
    for name in SMALLER_BY:
        scan = load(arguments.folder / name)
        masked = scan.data * scan.mask[..., None]
        integers = np.rint(masked * min(1, 32767 / masked.max())).astype(np.int16)
        size = len(gzip.compress(integers.tobytes("F"), 6))
        fit = fit_scan(scan)
        small = fit.compress()
        own = file_size(small)
        megabytes = np.divide([size, file_size(fit), own], 1e6)
        figures = small.compression.atoms_per_voxel, small.compression.distance
        rows.append((name, *megabytes, size / own, *figures))
    header = "scan", "MB", "the fit", "compressed", "smaller by", "atoms", "distance"
    print_table(header, rows)
    for row in filter(lambda row: SMALLER_BY[row[0]], rows):
        report(f"{row[0]} is smaller by", row[4], at_least=SMALLER_BY[row[0]])


def measures(fit: JointSpatialAngularFit) -> list[NDArray]:
    """Return DIPY's FA and MD in the mask, and on several shells the mean kurtosis."""
    gtab = fit.model.gtab
    signal = fit[fit.mask].predict()
    tensors = TensorModel(gtab).fit(signal)
    if gtab.bvals.max() < 1.5 * gtab.bvals[~gtab.b0s_mask].min():
        return [tensors.fa, tensors.md]
    kurtosis = (
        DiffusionKurtosisModel(gtab).fit(signal).mk(min_kurtosis=0, max_kurtosis=3)
    )
    return [tensors.fa, tensors.md, kurtosis]


def means(arguments: argparse.Namespace) -> None:
    """The change of the means in %; white matter is where the raw scan's FA is high."""
    scans = {name: slab(load(arguments.folder / name), 12) for name in SMALLER_BY}
    scans["spinal_cord"] = load(arguments.folder / "spinal_cord")
    slices = load(arguments.folder / "slices_two_shell")
    scans["slices_two_shell"] = crop(slices, np.s_[:, :, :1])  # they are not adjacent
    rows = []
    for name, scan in scans.items():
        white = TensorModel(scan.gtab).fit(scan.data[scan.mask]).fa > WHITE_FA
        b0 = np.median(scan.data[scan.mask][:, scan.gtab.b0s_mask].mean(axis=1))
        fits = [fit_scan(scan)]
        if (missing := (b0 / LOW_SNR) ** 2 - fits[0].sigma ** 2) > 0:
            noisy = add_noise(scan.data, np.sqrt(missing))
            fits.append(fit_scan(replace(scan, data=noisy)))
        for fit in fits:
            pairs = zip(measures(fit), measures(fit.compress()), strict=True)
            changes = [
                100 * (after[region].mean() / before[region].mean() - 1)
                for before, after in pairs
                for region in (white, ~white)
            ]
            rows.append((name, b0 / fit.sigma, *changes))
    columns = "FA", "elsewhere", "MD", "elsewhere", "kurtosis", "elsewhere"
    print_table(["scan", "SNR", *columns], rows)
    report("White matter's FA", max(abs(row[2]) for row in rows), at_most=1.5)
    report("Its MD", max(abs(row[4]) for row in rows), at_most=1.5)


def halves(folder: Path) -> Iterator[tuple[str, Scan, Callable]]:
    """Yield scans, each with the errors of a signal against held-out directions."""

    def judged(seen: Scan, other: Scan) -> tuple[Scan, Callable]:
        truth = TensorModel(other.gtab).fit(other.data[seen.mask])
        white = truth.fa > WHITE_FA

        def errors(signal: NDArray) -> NDArray:
            own = TensorModel(seen.gtab).fit(signal[seen.mask])
            cosines = abs(np.sum(own.evecs[..., 0] * truth.evecs[..., 0], axis=1))
            angle = np.degrees(np.arccos(cosines[white].clip(max=1))).mean()
            fa = np.sqrt(np.mean((own.fa - truth.fa) ** 2))
            return np.array([fa, angle, own.fa[white].mean()])

        return seen, errors

    for name, count in (
        ("brain_b1000", 16),
        ("brain_b1000", 32),
        ("philips_zero_filled", 16),
    ):
        scan = slab(load(folder / name), 16)
        seen = spread_volumes(scan.gtab, count)
        parts = keep_volumes(scan, seen), keep_volumes(scan, ~seen | scan.gtab.b0s_mask)
        yield f"{name}, {count} directions", *judged(*parts)
    scan, repeat = (load(folder / f"brain_sagittal{end}") for end in ("", "_repeat"))
    yield "brain_sagittal", *judged(replace(scan, mask=repeat.mask), repeat)


def quality(arguments: argparse.Namespace) -> None:
    """Errors against a tensor of held-out directions, over the fit's own."""
    rows = []
    for name, scan, errors in halves(arguments.folder):
        fit = fit_scan(scan)
        ratios = errors(fit.compress().predict()) / errors(fit.predict())
        rows.append((name, *ratios))
    print_table(["scan", "FA", "direction", "mean FA of white matter"], rows)
    report("The worst", max(max(row[1:3]) for row in rows), at_most=1.08)


def density(arguments: argparse.Namespace) -> None:
    """The fibre density before and after, by the measures of densities.py."""
    rows = []
    for name, truth in simulations(arguments.folder):
        fit = ours(truth.scan)
        before = peak_scores(fit.shm_coeff, truth)
        after = peak_scores(fit.compress().shm_coeff, truth)
        figures = (side[key] for key in before for side in (before, after))
        rows.append((name, *figures))
    header = "phantom", "single", "after", "crossings", "after", "false", "after"
    print_table(header, rows)
    report("The error in crossings on ISBI", rows[0][4], at_most=10)

    def correlations(short: Scan, other: Scan, where: NDArray) -> list[float]:
        reference = mrtrix.usual_route(other, where).shm_coeff[where]
        fit = ours(short)
        sides = fit, fit.compress(), mrtrix.usual_route(short, where)
        return [correlation(side.shm_coeff[where], reference) for side in sides]

    rows = []
    for name, n_slices in (("brain_b1000", 6), ("philips_zero_filled", 3)):
        scan = load(arguments.folder / name)
        where = white_matter(scan, n_slices)
        rows.append((name, *correlations(*split(scan, 16), where)))
    print_table(["16 directions with the others", "fit", "compressed", "usual"], rows)


def through(volume: NDArray, codec: Mapping) -> tuple[int, NDArray]:
    """Return the bytes that a filter of HDF5 makes of `volume`, and what comes back."""
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.create_dataset("x", data=volume, chunks=volume.shape, **codec)
    with h5py.File(content) as file:
        return file["x"].id.get_storage_size(), file["x"][()]


def curves(arguments: argparse.Namespace) -> None:
    """Error against bytes, for the codes of the paper and for general coders."""
    import hdf5plugin

    name, scan, errors = next(halves(arguments.folder))
    fit = fit_scan(scan)
    box = np.ix_(scan.mask.any(axis=(1, 2)), scan.mask.any(axis=(0, 2)))
    denoised = fit.predict().astype(np.float32)

    def saved(code: JointSpatialAngularFit) -> tuple[float, ...]:
        return file_size(code), *errors(code.predict())

    def coded(codec: Mapping) -> tuple[float, ...]:
        back = denoised.copy()
        size, back[box] = through(np.ascontiguousarray(denoised[box]), codec)
        return size, *errors(back)

    lines = {"compress()": [saved(fit.compress(x)) for x in (0.9, 1.75, 3.5, 7)]}
    for label, spatial, counts in (
        ("voxel-wise", "identity", (2, 3, 5)),
        ("Haar", "haar", (0.5, 1, 2, 4)),
    ):
        lines[label] = [
            saved(fit_scan(scan, spatial=spatial, atoms_per_voxel=n)) for n in counts
        ]
    lines["curvelets"] = [
        saved(fit_scan(scan, spatial="curvelet", lam=k * fit.sigma)) for k in (3, 1.5)
    ]
    bounds = fit.sigma * np.array([0.5, 1, 2, 4])
    lines["SZ3"] = [coded(hdf5plugin.SZ3(absolute=x)) for x in bounds]
    lines["ZFP"] = [coded(hdf5plugin.Zfp(accuracy=16 * x)) for x in bounds]
    rows = [(label, *point[:3]) for label, line in lines.items() for point in line]
    print_table([name, "bytes", "FA error", "direction"], rows)
    figure = Figure(figsize=(9, 3.6), dpi=90, layout="constrained")
    titles = "Error of FA", "Error of the direction, in degrees"
    for n, (ax, title) in enumerate(zip(figure.subplots(1, 2), titles, strict=True), 1):
        for label, line in lines.items():
            points = np.array(line)
            ax.semilogx(points[:, 0] / 1e3, points[:, n], "o-", label=label)
        default = lines["compress()"][1]
        ax.plot(default[0] / 1e3, default[n], "k*", markersize=13, label="its default")
        ax.axhline(errors(denoised)[n - 1], c="grey", ls=":", label="the whole fit")
        ax.set(xlabel="kB", title=title)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picture", default="compression.png")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [sizes, means, quality, density, curves])
