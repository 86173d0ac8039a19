"""Whether the means of FA, MD and kurtosis follow the noise. Give the folder of scans.

All tensors and kurtoses are DIPY's own, fitted to the raw or to the denoised signal.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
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
from lib.moving import rms
from lib.peers import dwidenoise
from lib.textured import S0, shells
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from dipy_kronsc import Scan, read_scan

SLICES = 10
LOWEST_SNR = 15
WHITE_FA = 0.3
WHITE_MD = 1e-3
DARK = 0.5  # of the median b0: vessels, bone and dropouts
METHODS: dict[str, Callable[[Scan], NDArray]] = {
    "raw": lambda scan: scan.data,
    "dwidenoise": lambda scan: dwidenoise(scan.data, scan.mask),
    "ours": lambda scan: fit_scan(scan).predict(),
}


def real_scans(root: Path) -> Iterator[tuple[str, Scan, Scan]]:
    """Yield each slab, and the scan that gives its regions and its reference FA.

    That is a repeat, or other directions, or else the slab without added noise.
    """
    box = np.s_[:, :, 20 : 20 + SLICES]
    first, repeat = (load(root / f"brain_sagittal{end}") for end in ("", "_repeat"))
    yield "brain_sagittal", crop(first, box), crop(repeat, box)
    brain = slab(load(root / "brain_b1000"), SLICES)
    kept = spread_volumes(brain.gtab, 30)
    others = keep_volumes(brain, ~kept | brain.gtab.b0s_mask)
    yield "brain_b1000, 30 directions", keep_volumes(brain, kept), others
    run = read_scan(root / "study_ap_pa/sub-01/dwi/sub-01_dir-AP_dwi.nii.gz")
    yield "study_ap_pa, AP", slab(run, SLICES), slab(run, SLICES)
    names = "uih_16", "canon_12", "philips_zero_filled", "elition_16", "canon_12_later"
    for name in names:
        scan = slab(load(root / name), SLICES)
        yield name, scan, scan


def tensors(arguments: argparse.Namespace) -> None:
    """Real scans, from their own SNR down to 15: white matter's means, and errors."""
    rows = []
    for name, scan, other in real_scans(arguments.folder):
        b0 = other.data[..., other.gtab.b0s_mask].mean(axis=-1)
        inside = scan.mask & (b0 > DARK * np.median(b0[scan.mask]))
        reference = TensorModel(other.gtab).fit(other.data[inside])
        white = (reference.fa > WHITE_FA) & (reference.md < WHITE_MD)
        level = np.median(scan.data[scan.mask][:, scan.gtab.b0s_mask])
        sigma = fit_scan(scan).sigma
        added = np.sqrt(max((level / LOWEST_SNR) ** 2 - sigma**2, 0))
        noisy = replace(scan, data=add_noise(scan.data, added))
        for method, denoise in METHODS.items():
            before, after = (
                TensorModel(scan.gtab).fit(denoise(each)[inside])
                for each in (scan, noisy)
            )
            changes = [
                100 * (after.fa[white].mean() / before.fa[white].mean() - 1),
                100 * (after.md[white].mean() / before.md[white].mean() - 1),
            ]
            errors = [rms((after.fa - reference.fa)[r]) for r in (white, ~white)]
            if method == "raw":
                raw_errors = np.array(errors)
            rows.append([name, level / sigma, method, *changes, *(errors / raw_errors)])
    header = ["scan", "SNR", "", "FA, %", "MD, %", "error in white", "elsewhere"]
    print_table(header, rows)
    worst = np.max([np.abs(row[3:]) for row in rows if row[2] == "ours"], axis=0)
    for what, value, most in zip(
        header[3:], worst, (3.5, 1.5, 1.05, 0.85), strict=True
    ):
        report(f"{what}, at worst", value, at_most=most)


def fine_tissue(gtab: GradientTable) -> NDArray:
    """Simulate grey matter among undispersed fibres, which turn within a few voxels."""
    noise = np.random.default_rng(0).standard_normal((24, 24, 10, 4))
    fields = gaussian_filter(noise, (1.5, 1.5, 1.5, 0))
    white = np.clip(0.5 + fields[..., :1] / fields.std(), 0, 1)
    axes = fields[..., 1:] / np.linalg.norm(fields[..., 1:], axis=-1, keepdims=True)
    b = gtab.bvals / 1000
    along = (axes @ gtab.bvecs.T) ** 2
    inner = np.exp(-b * (0.1 + 1.1 * along))
    outer = np.exp(-b * (0.9 + 0.9 * along))
    return S0 * (white * (inner + outer) / 2 + (1 - white) * (1 + 0.17 * b) ** -5)


def two_shells(root: Path) -> Iterator[tuple[str, Scan, float]]:
    """Yield scans of two shells, each with its own noise level."""
    gtab = shells((1000, 30), (2000, 60))
    truth = fine_tissue(gtab)
    yield "phantom", Scan(truth, gtab, truth[..., 0] > 0, np.eye(4), None), 0.0
    both = load(root / "slices_two_shell")
    for z in (0, 1):
        scan = crop(both, np.s_[:, :, z : z + 1])
        yield f"slices_two_shell, {z}", scan, fit_scan(scan).sigma


def kurtosis(arguments: argparse.Namespace) -> None:
    """White less grey matter's median mean kurtosis, over that without added noise."""
    rows = []
    for name, scan, sigma in two_shells(arguments.folder):
        model = DiffusionKurtosisModel(scan.gtab)
        tensor = model.fit(scan.data[scan.mask])
        is_tissue = tensor.md < 1.3e-3
        regions = is_tissue & (tensor.fa > 0.4), is_tissue & (tensor.fa < 0.15)

        def contrast(data: NDArray, mask=scan.mask, model=model, regions=regions):
            white, grey = (
                model.fit(data[mask][r]).mk(analytical=False) for r in regions
            )
            return np.median(white) - np.median(grey)

        whole = contrast(scan.data)
        level = np.median(scan.data[scan.mask][:, scan.gtab.b0s_mask]) if sigma else S0
        for snr in (45, 23, 13):
            added = np.sqrt(max((level / snr) ** 2 - sigma**2, 0))
            noisy = replace(scan, data=add_noise(scan.data, added))
            kept = {
                # dwidenoise needs five slices.
                method: np.nan
                if method == "dwidenoise" and sigma
                else contrast(denoise(noisy)) / whole
                for method, denoise in METHODS.items()
            }
            rows.append([name, snr, *kept.values()])
    print_table(["scan", "SNR", *METHODS], rows)
    least = min(row[-1] / row[2] for row in rows)
    report("Ours over the raw scan's, at worst", least, at_least=0.95)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore")  # of few directions, and the scans' own flaws
    run_parts(parser, [tensors, kurtosis])
