"""Accuracy on a simulated scan, beside DIPY's models.

The folder also holds truth.nii.gz, the noise-free signal, and fibres.nii.gz, the
true unit directions padded with zeros. Errors are taken in the fibre voxels.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.shm import CsaOdfModel
from lib.common import (
    add_noise,
    denoise_mppca,
    even_table,
    fit_scan,
    keep_volumes,
    load,
    print_table,
    report,
    run_parts,
    samples,
    spread_volumes,
    timed,
)
from lib.peers import dwidenoise, optimal_shrinkage
from numpy.typing import NDArray
from scipy.stats import rice
from threadpoolctl import threadpool_limits

from dipy_kronsc.io import Scan
from dipy_kronsc.phantom import make_phantom

SPHERE = default_sphere.subdivide(n=1)
PEAKS = {"relative_peak_threshold": 0.4, "min_separation_angle": 25}
MATCHED_DEGREES = 20


def load_truth(folder: Path) -> tuple[Scan, NDArray, NDArray, float]:
    """Return the noise-free scan, the fibre voxels, their directions, and S0."""
    truth = replace(load(folder), data=nib.load(folder / "truth.nii.gz").get_fdata())
    fibres = (
        nib.load(folder / "fibres.nii.gz").get_fdata().reshape(*truth.mask.shape, -1, 3)
    )
    voxels = fibres.any(axis=(-1, -2)) & truth.mask
    S0 = np.median(truth.data[voxels][:, truth.gtab.b0s_mask])
    return truth, voxels, fibres[voxels], S0


def invert_rician_mean(signal: NDArray, sigma: float) -> NDArray:
    """Return the amplitude whose magnitude has the mean `signal`."""
    amplitudes = np.linspace(0, 30, 1000)
    means = rice.mean(amplitudes)
    return (signal - sigma * np.interp(signal / sigma, means, means - amplitudes)).clip(
        0
    )


def denoising(arguments: argparse.Namespace) -> None:
    """Relative error to the truth, beside MP-PCA."""
    truth, voxels, _, S0 = load_truth(arguments.folder)
    clean = samples(replace(truth, mask=voxels))

    def errors(data: NDArray, sigma: float) -> NDArray:
        signal = samples(replace(truth, data=data, mask=voxels))
        both = np.array([signal, invert_rician_mean(signal, sigma)])
        return np.linalg.norm(both - clean, axis=(1, 2)) / np.linalg.norm(clean)

    for snr in (30, 10):
        scan = replace(truth, data=add_noise(truth.data, S0 / snr))
        sigma = S0 / snr

        def ours(scan: Scan = scan, **options: Any) -> NDArray:
            return fit_scan(scan, **options).predict()

        ours()  # loads the kernels
        runs = {
            "noisy": (scan.data, 0.0),
            "MP-PCA": timed(denoise_mppca, scan),
            "dwidenoise": timed(dwidenoise, scan.data, scan.mask),
            "optimal shrinkage": timed(optimal_shrinkage, scan.data, scan.mask),
            "default": timed(ours),
            "shifts=8": timed(ours, shifts=8),
        }
        rows = {
            name: (*errors(data, sigma), seconds)
            for name, (data, seconds) in runs.items()
        }
        for name in ("default", "shifts=8"):  # whose floor is gone already
            rows[name] = (rows[name][0], rows[name][0], rows[name][2])
        header = [f"SNR {snr}", "error", "floor removed", "s"]
        print_table(header, [(name, *row) for name, row in rows.items()])
        ratios = np.divide(rows["shifts=8"], rows["MP-PCA"])
        report("Error over MP-PCA's", ratios[0], at_most=0.9)
        report("The same, floor removed from both", ratios[1], at_most=0.9)
        report("Time over MP-PCA's", ratios[2], at_most=0.2)


def scanner_noise(_: argparse.Namespace) -> None:
    """Our phantom, with zero-filled noise that is twice as strong in the centre."""
    options = {"fa": (0.8, 0.65, 0.5), "noise_spread": 2, "zero_filling": 1.5}
    phantom = make_phantom((64, 64, 24), even_table(32, 1000), snr=20, **options)
    scan = Scan(phantom.data, phantom.gtab, phantom.mask, np.eye(4), None)
    clean = samples(replace(scan, data=phantom.truth))
    fit = fit_scan(scan)
    errors = {
        name: np.linalg.norm(samples(replace(scan, data=data)) - clean)
        / np.linalg.norm(clean)
        for name, data in {
            "noisy": scan.data,
            "dwidenoise": dwidenoise(scan.data, scan.mask),
            "optimal shrinkage": optimal_shrinkage(scan.data, scan.mask),
            "one pass": fit_scan(scan, second_pass=False).predict(),
            "default": fit.predict(),
            "shifts=8": fit_scan(scan, shifts=8).predict(),
        }.items()
    }
    print_table(["", "error"], errors.items())
    report("Over dwidenoise's", errors["default"] / errors["dwidenoise"], at_most=0.45)
    ratios = fit.noise_map[scan.mask] / phantom.noise_map[scan.mask]
    report("Share of the map within 20%", np.mean(abs(ratios - 1) < 0.2), at_least=0.9)


def score(peaks: NDArray, fibres: NDArray) -> NDArray:
    """Return the mean angle, the same in crossings, and % false and missed peaks."""
    is_fibre = fibres.any(axis=-1)
    is_peak = peaks.any(axis=-1)
    angles = np.degrees(np.arccos(abs(fibres @ peaks.swapaxes(1, 2)).clip(0, 1)))
    per_voxel = angles.min(axis=2).mean(axis=1, where=is_fibre)
    false = angles.min(axis=1)[is_peak] > MATCHED_DEGREES
    missed = angles.min(axis=2)[is_fibre] > MATCHED_DEGREES
    crossing = is_fibre.sum(axis=1) > 1
    return np.array(
        [
            per_voxel.mean(),
            per_voxel[crossing].mean(),
            100 * false.mean(),
            100 * missed.mean(),
        ]
    )


def angles(arguments: argparse.Namespace) -> None:
    """Peaks. CSD knows the true response, and each peer gets its best SH order."""
    truth, voxels, fibres, S0 = load_truth(arguments.folder)
    response = 1e-4 * np.array(arguments.frf), S0

    def peer(scan: Scan, make: Any) -> NDArray:
        with warnings.catch_warnings(action="ignore"):  # more coefficients than data
            pams = [
                peaks_from_model(
                    make(order), scan.data[voxels], SPHERE, **PEAKS, return_sh=False
                )
                for order in (4, 6, 8)
            ]
        return min((score(pam.peak_dirs, fibres) for pam in pams), key=lambda s: s[0])

    for count, snr in ((64, 30), (64, 10), (30, 20), (16, 20)):
        scan = keep_volumes(truth, spread_volumes(truth.gtab, count))
        scan = replace(scan, data=add_noise(scan.data, S0 / snr))

        def csd(order: int, gtab: Any = scan.gtab) -> Any:
            return ConstrainedSphericalDeconvModel(gtab, response, sh_order_max=order)

        denoised = replace(scan, data=denoise_mppca(scan))
        rows = {
            "CSA": peer(scan, lambda order, gtab=scan.gtab: CsaOdfModel(gtab, order)),
            "CSD": peer(scan, csd),
            "MP-PCA, CSD": peer(denoised, csd),
            "dwidenoise, CSD": peer(
                replace(scan, data=dwidenoise(scan.data, scan.mask)), csd
            ),
        }
        default = fit_scan(scan)
        shifted = fit_scan(scan, shifts=8)
        for name, fit in {
            "default": default,
            "default, solid_angle": default.with_odf("solid_angle"),
            "shifts=8": shifted,
            "shifts=8, solid_angle": shifted.with_odf("solid_angle"),
            "shifts=8, fiber": shifted.with_odf("fiber"),
        }.items():
            rows[name] = score(fit[voxels].peaks(SPHERE, **PEAKS).peak_dirs, fibres)
        header = [
            f"{count} directions, SNR {snr}",
            "all",
            "crossings",
            "false %",
            "missed %",
        ]
        print_table(header, [(name, *row) for name, row in rows.items()])
        if count == 30:
            ratio = rows["default, solid_angle"][0] / rows["dwidenoise, CSD"][0]
            report("The default's solid angle over dwidenoise, CSD", ratio, at_most=1)
        if snr < 30:
            better = min(rows["CSA"][0], rows["CSD"][0])
            report(
                "Funk-Radon over CSA or CSD", rows["shifts=8"][0] / better, at_most=0.9
            )
        ratios = rows["shifts=8, solid_angle"] / rows["MP-PCA, CSD"]
        report("Solid angle over MP-PCA, CSD", ratios[0], at_most=1)
        report("The same in crossings", ratios[1], at_most=1)


def file_size(arguments: argparse.Namespace) -> None:
    """A saved fit at 0.8 atoms per voxel, beside the masked samples as int16."""
    scan = load(arguments.folder)
    with tempfile.TemporaryDirectory() as folder:
        fit_scan(scan, atoms_per_voxel=0.8).save(Path(folder, "fit.h5"))
        size = Path(folder, "fit.h5").stat().st_size
    report(f"Times smaller ({size} bytes)", 2 * samples(scan).size / size, at_least=10)


if __name__ == "__main__":
    threadpool_limits(1, "blas")  # the peers solve small systems, voxel by voxel
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--frf", nargs=3, type=float, default=[17, 2, 2], help="in 1e-4 mm^2/s"
    )
    run_parts(parser, [denoising, scanner_noise, angles, file_size])
