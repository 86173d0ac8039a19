"""Where the fit belongs among the other steps of a pipeline.

The first folder is processed in each order. The figure is the root mean square
difference from the weighted volumes of the second, a repeat of the same scan. Much of
that is the repeat's own noise, which no order can remove.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from common import fit_scan, load, print_table, run_parts, samples
from mrtrix import folder_with, run
from numpy.typing import NDArray
from peers import dwidenoise
from scipy import fft, ndimage

from dipy_kronsc.io import Scan

Step = Callable[[NDArray], NDArray]


def compare(
    arguments: argparse.Namespace,
    orders: Callable[[Scan, Step], dict[str, list[Step]]],
    on_repeat: Step = np.asarray,
) -> None:
    """Print the figure of each of the `orders`, which get the scan and our step."""
    scan, repeat = load(arguments.folder), load(arguments.repeat)
    judged = ndimage.binary_erosion(scan.mask & repeat.mask, iterations=2)
    wanted = samples(replace(repeat, data=on_repeat(repeat.data), mask=judged))

    def ours(data: NDArray) -> NDArray:
        fit = fit_scan(replace(scan, data=data))
        return np.where(fit.mask[..., None], fit.predict(), data)

    def error(steps: list[Step]) -> float:
        data = scan.data.astype(np.float32)
        for step in steps:
            data = step(data)
        found = samples(replace(scan, data=data, mask=judged)).astype(float)
        gain = np.sum(wanted, dtype=float) / found.sum()
        return float(np.sqrt(np.mean((gain * found - wanted) ** 2)))

    rows = [(name, error(steps)) for name, steps in orders(scan, ours).items()]
    print_table(
        ["", "error", "over the first"], [(*r, r[1] / rows[0][1]) for r in rows]
    )


def denoising(arguments: argparse.Namespace) -> None:
    """With and without dwidenoise before the fit."""

    def orders(scan: Scan, ours: Step) -> dict[str, list[Step]]:
        def theirs(data: NDArray) -> NDArray:
            return dwidenoise(data, scan.mask)

        return {
            "nothing": [],
            "dwidenoise": [theirs],
            "ours": [ours],
            "dwidenoise, ours": [theirs, ours],
        }

    compare(arguments, orders)


def degibbs(data: NDArray) -> NDArray:
    """Run mrdegibbs in the plane of the first two axes."""
    with folder_with(np.eye(4), ringing=data) as folder:
        run("mrdegibbs ringing.nii clean.nii", folder)
        return nib.load(folder / "clean.nii").get_fdata(dtype="f4")


def gibbs(arguments: argparse.Namespace) -> None:
    """Gibbs removal before and after the fit; the repeat gets it too."""
    compare(
        arguments,
        lambda _, ours: {
            "mrdegibbs": [degibbs],
            "mrdegibbs, ours": [degibbs, ours],
            "ours, mrdegibbs": [ours, degibbs],
        },
        degibbs,
    )


def motion(arguments: argparse.Namespace) -> None:
    """Known shifts of each volume, undone by cubic splines before and after the fit."""
    for spread in (0.1, 0.5):
        print(f"\nShifts with a standard deviation of {spread} voxels on each axis:")

        def orders(scan: Scan, ours: Step, spread: float = spread) -> dict:
            shifts = np.random.default_rng(0).normal(
                0, spread, (scan.data.shape[-1], 3)
            )

            def each(shift_one: Callable) -> Step:
                return lambda data: np.stack(
                    list(map(shift_one, np.moveaxis(data, -1, 0), shifts)), axis=-1
                )

            # A shift in k-space leaves the noise as it is, as a real move would.
            move = each(
                lambda image, shift: abs(
                    fft.ifftn(ndimage.fourier_shift(fft.fftn(image), shift))
                )
            )
            undo = each(
                lambda image, shift: ndimage.shift(image, -shift, mode="nearest")
            )
            return {
                "correction": [move, undo],
                "correction, ours": [move, undo, ours],
                "ours, correction": [move, ours, undo],
            }

        compare(arguments, orders)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the table's orientation, which is not used
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("repeat", type=Path)
    run_parts(parser, [denoising, gibbs, motion])
