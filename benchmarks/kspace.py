"""Complex images and undersampled k-space, both simulated from magnitude scans.

The first folder also holds truth.nii.gz and fibres.nii.gz, against which it is
judged. The second is a real scan, judged against its own noisy, full images.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.reconst.dti import TensorModel
from lib.common import (
    crop,
    even_table,
    fit_scan,
    keep_volumes,
    load,
    parse_box,
    print_table,
    report,
    run_parts,
    spread_volumes,
    timed,
)
from lib.peers import SH_WEIGHTS, bart_pics, dwidenoise, smoothed_sh
from lib.sampling import (
    choose_lines,
    ring_of_coils,
    smooth_phases,
    to_images,
    to_kspace,
)
from numpy.typing import NDArray

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.io import Scan
from dipy_kronsc.phantom import make_phantom

# Each penalty of pics, and the weights that are tried.
WAVELETS = ("W:3:0", (1e-4, 5e-4, 2e-3, 8e-3))
LOW_RANK = ("L:3:3", (5e-4, 2e-3))


class Case(NamedTuple):
    """A scan, the images that it is judged by, and its single fibres' directions."""

    name: str
    scan: Scan
    reference: NDArray
    voxels: NDArray
    directions: NDArray

    def part(self, box: tuple[slice, ...]) -> "Case":
        """Cut out `box`."""
        inside = np.zeros_like(self.voxels)
        inside[box] = True
        directions = self.directions[inside[self.voxels]]
        scan = crop(self.scan, box)
        reference = self.reference[box]
        return Case(self.name, scan, reference, self.voxels[box], directions)

    def error(self, images: NDArray, reference: NDArray | None = None) -> float:
        """Return the relative error of the weighted volumes in the mask."""
        reference = self.reference if reference is None else reference
        ours, theirs = (
            i[self.scan.mask][:, ~self.scan.gtab.b0s_mask] for i in (images, reference)
        )
        return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))

    def angle(self, images: NDArray) -> float:
        """Return the mean error of a tensor's axis; every method gets the full b0."""
        gtab = self.scan.gtab
        signal = np.where(
            gtab.b0s_mask, self.scan.data[self.voxels], images[self.voxels]
        )
        cosines = np.sum(
            TensorModel(gtab).fit(signal).evecs[..., 0] * self.directions, axis=-1
        )
        return float(np.degrees(np.arccos(abs(cosines).clip(0, 1))).mean())

    def with_best_sh(self, images: NDArray) -> NDArray:
        """Return `images` after the smoothed SH fit that has the least error."""
        weighted = ~self.scan.gtab.b0s_mask
        axes = self.scan.gtab.bvecs[weighted]
        fits = []
        for weight in SH_WEIGHTS[::2]:
            fits.append(images.copy())
            fits[-1][..., weighted] = images[..., weighted] @ smoothed_sh(
                axes, axes, weight
            )
        return min(fits, key=self.error)


@cache
def load_cases(simulated: Path, real: Path, slabs: tuple[str, str]) -> list[Case]:
    """Return the slab of each folder."""
    box = parse_box(slabs[0])
    truth, fibres = (
        nib.load(simulated / f"{name}.nii.gz").get_fdata()[box]
        for name in ("truth", "fibres")
    )
    scan = crop(load(simulated), box)
    fibres = fibres.reshape(*truth.shape[:3], -1, 3)
    single = scan.mask & (fibres.any(axis=-1).sum(axis=-1) == 1)
    brain = crop(load(real), parse_box(slabs[1]))
    tensors = TensorModel(brain.gtab).fit(brain.data, mask=brain.mask)
    white = tensors.fa > 0.4
    return [
        Case(simulated.name, scan, truth, single, fibres[single].sum(axis=1)),
        Case(real.name, brain, brain.data, white, tensors.evecs[white][..., 0]),
    ]


def cases(arguments: argparse.Namespace) -> list[Case]:
    """Return the cases that the command line names."""
    return load_cases(arguments.simulated, arguments.real, tuple(arguments.slabs))


def complex_images(_: argparse.Namespace) -> None:
    """Our phantom at b=2500 and SNR 8, with another phase in each slice and volume."""
    phantom = make_phantom((48, 48, 16), even_table(48, 2500), snr=None)
    phase = np.exp(1j * smooth_phases(phantom.truth.shape))
    noise = np.random.default_rng(1).normal(0, 125, (*phase.shape, 2)) @ [1, 1j]
    scan = Scan(
        phantom.truth * phase + noise, phantom.gtab, phantom.mask, np.eye(4), None
    )
    magnitudes = replace(scan, data=abs(scan.data))
    denoised = dwidenoise(scan.data, scan.mask)
    truth = phantom.truth[scan.mask][:, 1:]
    rows = []
    for name, images in {
        "complex": fit_scan(scan).predict(),
        "magnitudes, floor removed": fit_scan(magnitudes).predict(),
        "dwidenoise, complex; its magnitude": abs(denoised),
        "the same, with the true phase removed": (denoised * phase.conj()).real,
    }.items():
        errors = images[scan.mask][:, 1:] - truth
        rows.append(
            (
                name,
                np.linalg.norm(errors) / np.linalg.norm(truth),
                errors.mean() / truth.mean(),
            )
        )
    print_table(["", "error", "bias"], rows)
    report("Error over the magnitudes'", rows[0][1] / rows[1][1], at_most=1)
    report("Bias", abs(rows[0][2]), at_most=0.02)


def best_bart(
    case: Case, lines: NDArray, penalty: str, weights: tuple[float, ...]
) -> tuple[NDArray, str]:
    """Return BART's images after smoothed SH at the best weight, and that setting."""
    kspace = to_kspace(case.scan.data)
    settings = [f"{penalty}:{w}" for w in weights]
    runs = [(case.with_best_sh(bart_pics(kspace, lines, s)), s) for s in settings]
    return min(runs, key=lambda run: case.error(run[0]))


def undersampled(arguments: argparse.Namespace) -> None:
    """One coil and a known phase. BART is slow, so two middle slices are judged."""
    for case in cases(arguments):
        scan = case.scan
        model = JointSpatialAngularModel(case.scan.gtab)
        kspace = to_kspace(scan.data)
        z = scan.mask.shape[2] // 2
        box = np.s_[:, :, z - 1 : z + 1]
        part = case.part(box)
        full = fit_scan(scan).predict()[box]
        print(f"\n{case.name}: {part.error(full):.4f}, {part.angle(full):.1f}° in full")
        for denominator in arguments.denominators:
            lines = choose_lines(*kspace.shape[1::2], 1 / denominator)
            fit, seconds = timed(
                model.fit_kspace, kspace, lines, mask=scan.mask, phase=0
            )
            zero_filled = model.fit(to_images(kspace * lines).real, scan.mask)
            runs = {
                "ours": fit[box].predict(),
                "zero-filled": zero_filled[box].predict(),
            }
            images, setting = best_bart(part, lines, *WAVELETS)
            runs[setting] = images
            if denominator == 8:
                images, low_rank = best_bart(part, lines, *LOW_RANK)
                runs[low_rank] = images
            rows = {
                n: (part.error(i), part.angle(i), part.error(i, full))
                for n, i in runs.items()
            }
            header = [f"1/{denominator}", "error", "angle", "from the full fit"]
            print_table(header, [(name, *row) for name, row in rows.items()])
            if denominator == 8:
                report(
                    "Error over BART's",
                    rows["ours"][0] / rows[setting][0],
                    at_most=0.85,
                )
                distance = rows["ours"][2] / rows["zero-filled"][2]
                report("Distance over zero-filling's", distance, at_most=0.65)
                theirs = timed(bart_pics, kspace, lines, setting)[1]
                report(
                    f"The slab's {seconds:.1f} s over BART's",
                    seconds / theirs,
                    at_most=1,
                )


def lines_or_directions(arguments: argparse.Namespace) -> None:
    """The same number of samples spent two ways, on the simulated scan."""
    case = cases(arguments)[0]
    scan = case.scan
    gtab = case.scan.gtab
    phase = smooth_phases(scan.data.shape)
    maps = ring_of_coils(scan.mask.shape)
    sigma = np.median(case.reference[scan.mask][:, gtab.b0s_mask]) / 30
    rng = np.random.default_rng(2)
    rows = []
    for name, coils, is_known in (
        ("known phase", None, True),
        ("estimated phase", None, False),
        ("8 coils, estimated phase", maps, False),
    ):
        images = case.reference * np.exp(1j * phase)
        kspace = to_kspace(
            images if coils is None else images[..., None] * coils[:, :, :, None]
        )
        kspace += rng.normal(0, sigma, (*kspace.shape, 2)) @ [1, 1j]
        for denominator in (4, 8):
            few = spread_volumes(gtab, (~gtab.b0s_mask).sum() // denominator)
            lines = choose_lines(*kspace.shape[1:4:2], 1 / denominator) | gtab.b0s_mask
            row = [name, f"1/{denominator}"]
            for kept, sampled in ((np.ones_like(few), lines), (few, True)):
                fit = JointSpatialAngularModel(
                    keep_volumes(scan, kept).gtab
                ).fit_kspace(
                    kspace[:, :, :, kept],
                    sampled,
                    mask=scan.mask,
                    coil_maps=coils,
                    phase=phase[..., kept] if is_known else None,
                )
                predicted = fit.predict(gtab)
                row += [case.error(predicted), case.angle(predicted)]
            rows.append(row)
    print_table(
        ["", "samples", "fewer lines", "angle", "fewer directions", "angle"], rows
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(left out|lost signal|distinct gradient)")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulated", type=Path)
    parser.add_argument("real", type=Path)
    parser.add_argument("--slabs", nargs=2, default=[":,:,20:30", ":,:,36:46"])
    parser.add_argument("--denominators", nargs="+", type=int, default=[8, 4, 2])
    run_parts(parser, [complex_images, undersampled, lines_or_directions])
