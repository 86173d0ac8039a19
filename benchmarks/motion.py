"""`preprocess`, beside DIPY's `motion_correction`. Give the folder of all scans."""

import argparse
import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.align import motion_correction
from dipy.core.gradients import gradient_table, reorient_bvecs
from lib.common import (
    even_table,
    keep_volumes,
    load,
    mean_magnitudes,
    print_table,
    run_parts,
    samples,
    timed,
)
from lib.moving import (
    add_motion,
    bvec_errors,
    displacements,
    fa,
    rms,
    sharpness,
    voxel_maps,
)
from lib.peers import SH_WEIGHTS, smoothed_sh
from numpy.typing import NDArray
from scipy.ndimage import binary_erosion

from dipy_kronsc import JointSpatialAngularModel, preprocess
from dipy_kronsc.io import Scan
from dipy_kronsc.phantom import make_phantom

STILL = "uih_16"
WHOLE_BRAIN = "brain_b1000"
ONE_SHELL = (
    *("philips_zero_filled", "canon_12", STILL, "brain_sagittal", WHOLE_BRAIN),
    *("elition_16", "canon_12_later", "spinal_cord"),
)


class Aligned(NamedTuple):
    """A corrected scan, its maps between voxels, (N, 4, 4), and the warnings."""

    scan: Scan
    maps: NDArray
    warned: bool = False


def ours(scan: Scan) -> Aligned:
    """Run `preprocess`, and keep the mask and the raw state of `scan`."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = preprocess(Scan(scan.data, scan.gtab, scan.mask, scan.affine))
    aligned = replace(scan, data=result.data, gtab=result.gtab, weights=result.weights)
    return Aligned(aligned, voxel_maps(result.motion.transforms, scan), bool(caught))


def dipy(scan: Scan) -> Aligned:
    """Run DIPY's `motion_correction` at its defaults, and turn the b-vectors."""
    logging.getLogger("dipy").setLevel(logging.ERROR)
    image = nib.Nifti1Image(scan.data, scan.affine)
    moved, affines = motion_correction(image, scan.gtab, affine=scan.affine)
    maps = voxel_maps(np.moveaxis(affines, -1, 0), scan)
    sides = np.diag([*nib.affines.voxel_sizes(scan.affine), 1])
    in_mm = (sides @ maps @ np.linalg.inv(sides))[~scan.gtab.b0s_mask]
    gtab = reorient_bvecs(scan.gtab, np.moveaxis(in_mm, 0, -1))
    return Aligned(replace(scan, data=moved.get_fdata(dtype="f4"), gtab=gtab), maps)


def methods(arguments: argparse.Namespace) -> list[Callable[[Scan], Aligned]]:
    """Return ours, and the peer unless it is too slow to wait for."""
    return [ours] if arguments.no_peer else [ours, dipy]


def two_shell_phantom() -> Scan:
    """Return three tissues in 2 mm voxels: 3 b0s, and 16 directions twice; SNR 20."""
    shell = even_table(16, 1).bvecs
    bvals = np.r_[0, np.full(16, 1000), 0, np.full(16, 2500), 0]
    gtab = gradient_table(bvals, bvecs=np.r_[shell, shell[:, [1, 2, 0]], shell[:1]])
    phantom = make_phantom((44, 50, 32), gtab, snr=None, tissues=True)
    truth, mask = (
        np.pad(part, [(5, 5)] * 3 + [(0, 0)] * (part.ndim - 3))
        for part in (phantom.truth, phantom.mask)
    )
    noise = np.random.default_rng(0).normal(0, 50, (2, *truth.shape))
    data = np.hypot(truth + noise[0], noise[1]).astype(np.float32)
    return Scan(data, gtab, mask, np.diag([-2.0, 2, 2, 1]), None)


def inner(scan: Scan) -> NDArray:
    """Return the voxels that no move of this benchmark takes out of the view."""
    box = binary_erosion(np.ones_like(scan.mask), iterations=2)
    return scan.mask & box


def known_motion(arguments: argparse.Namespace) -> None:
    """A drift, jerks of up to 5 degrees and mm, and shear, added to still scans."""
    scans = {STILL: load(arguments.folder / STILL), "phantom": two_shell_phantom()}

    def rows() -> Iterator[tuple]:
        for name, still in scans.items():
            # A real head was never quite still, so its own motion is taken out first.
            still = still if name == "phantom" else ours(still).scan
            moved = add_motion(still)
            where = inner(still)
            true_fa = fa(still, where)
            harm = rms(fa(moved.scan, where) - true_fa)
            for method in methods(arguments):
                aligned, seconds = timed(method, moved.scan)
                left = displacements(aligned.maps, moved.maps, still)
                angle = bvec_errors(aligned.scan, still).max()
                share = rms(fa(aligned.scan, where) - true_fa) / harm
                yield (
                    name,
                    method.__name__,
                    left.mean(),
                    left.max(),
                    angle,
                    share,
                    seconds,
                )

    header = ["scan", "", "voxels left, mean", "most (0.15)", "b-vectors, most (0.5)"]
    print_table([*header, "share of the harm to FA (0.35)", "seconds"], rows())


def breakdown(arguments: argparse.Namespace) -> None:
    """Ever larger jerks, in degrees and mm: the most that is left, in voxels."""
    scans = ours(load(arguments.folder / STILL)).scan, two_shell_phantom()

    def cell(still: Scan, jerk: float) -> str:
        moved = add_motion(still, jerk)
        aligned = ours(moved.scan)
        left = displacements(aligned.maps, moved.maps, still).max()
        return f"{left:.2f}" + ", warns" * aligned.warned

    jerks = (5, 10, 15, 20, 25, 30, 40)
    rows = ([jerk, *(cell(scan, jerk) for scan in scans)] for jerk in jerks)
    print_table(["jerk", STILL, "phantom"], rows)


def hidden_errors(scan: Scan, measured: NDArray) -> tuple[float, float]:
    """Return the errors of the default and of smoothed SH, as real_scans.py does.

    A sample counts where `measured` is above 0: what lay outside the view has no truth.
    """
    squares = np.zeros(1 + len(SH_WEIGHTS))
    for first in (0, 2):
        held = np.zeros(len(scan.gtab.bvals), bool)
        held[np.flatnonzero(~scan.gtab.b0s_mask)[first::5]] = True
        seen = keep_volumes(scan, ~held)
        hidden = keep_volumes(scan, held)
        weights = None if scan.weights is None else scan.weights[..., ~held]
        model = JointSpatialAngularModel(seen.gtab)
        fit = model.fit(seen.data, scan.mask, weights=weights)
        bvecs = seen.gtab.bvecs[~seen.gtab.b0s_mask]
        signal = samples(seen).T
        predictions = [mean_magnitudes(fit[scan.mask], hidden.gtab)]
        predictions += [
            signal @ smoothed_sh(bvecs, hidden.gtab.bvecs, w) for w in SH_WEIGHTS
        ]
        wanted = samples(hidden).T
        counts = measured[scan.mask][:, held] > 0
        squares += [rms((each - wanted)[counts]) ** 2 for each in predictions]
    return np.sqrt(squares[0]), np.sqrt(squares[1:].min())


def real_scans(arguments: argparse.Namespace) -> None:
    """The scans as they came: the error on hidden volumes, sharpness, and FA."""

    def rows() -> Iterator[tuple]:
        for name in arguments.scans:
            scan = load(arguments.folder / name)
            measured = ours(scan).scan.weights
            if measured is None:  # all of it stayed in view
                measured = np.broadcast_to(1, scan.data.shape)
            where = scan.mask
            before = hidden_errors(scan, measured)[0]
            for method in methods(arguments)[: 2 if name in ONE_SHELL[:3] else 1]:
                aligned, seconds = timed(method, scan)
                after, peer = hidden_errors(aligned.scan, measured)
                yield (
                    *(name, method.__name__),
                    displacements(aligned.maps, np.eye(4), scan).max(),
                    *(after / before, after / peer),
                    sharpness(aligned.scan, where) / sharpness(scan, where),
                    rms(fa(aligned.scan, where) - fa(scan, where)),
                    seconds,
                )

    header = ["scan", "", "voxels moved, most", "error over the unaligned scan's"]
    header += ["over smoothed SH's", "sharpness", "FA changes by", "seconds"]
    print_table(header, rows())


def repeat(arguments: argparse.Namespace) -> None:
    """How far the FA of brain_sagittal lies from that of its repeat."""
    first, second = (
        load(arguments.folder / name)
        for name in ("brain_sagittal", "brain_sagittal_repeat")
    )
    where = second.mask & first.mask
    pairs = {"as they came": (first, second)}
    pairs["both corrected"] = ours(first).scan, ours(second).scan

    def fitted(scan: Scan) -> Scan:
        model = JointSpatialAngularModel(scan.gtab)
        return replace(
            scan, data=model.fit(scan.data, where, weights=scan.weights).predict()
        )

    rows = (
        (
            name,
            rms(fa(a, where) - fa(b, where)),
            rms(fa(fitted(a), where) - fa(fitted(b), where)),
        )
        for name, (a, b) in pairs.items()
    )
    print_table(["", "raw FA differs by", "fitted FA differs by"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", nargs="+", default=ONE_SHELL)
    parser.add_argument("--no_peer", action="store_true", help="skip the slow peers")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [known_motion, breakdown, real_scans, repeat])
