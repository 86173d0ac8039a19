"""The field from a T1, beside ANTs' SyN. Give the folder of all scans."""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from distortion import STUDY, WHITE_FA, as_raw, by_field, runs_of
from lib.common import print_table, report, run_parts
from lib.moving import fa
from nibabel.affines import voxel_sizes
from nibabel.processing import resample_from_to, smooth_image
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess
from dipy_kronsc.align import register_to_anatomy

T1 = f"{STUDY}/anat/sub-01_T1w.nii.gz"
# FA comes nearer to the pair than the b0, the mean weighted image, or both together.
SYN = (
    "antsRegistration -d 3 -o out -x brain.nii --restrict-deformation 0x1x0 "
    "-m CC[t1.nii,fa.nii,1,2] -t SyN[0.2,3,0.5] -c 40x20 -f 2x1 -s 1x0vox"
)


def cpu_timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple:
    """Return the result of a call, and its CPU seconds, with those of its processes."""

    def clock() -> float:
        whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
        return sum(sum(resource.getrusage(who)[:2]) for who in whose)

    start = clock()
    return function(*args, **kwargs), clock() - start


def shift_of(scan: Scan) -> NDArray:
    """Return how far the field that corrected `scan` had moved each voxel, in mm."""
    if scan.field is None:
        return np.zeros(scan.mask.shape)
    return scan.field * mm_per_hz(scan)


def mm_per_hz(scan: Scan) -> float:
    """Return the shift that 1 Hz causes along the scan's encoding."""
    side = voxel_sizes(scan.affine)[scan.phase_axis]
    return side * scan.phase_sign * scan.readout_time


@cache
def pair_and_brain(folder: Path) -> tuple[Scan, NDArray[np.bool_]]:
    """Return the corrected pair, and its brain less one voxel."""
    both = preprocess(*runs_of(folder))
    fit = JointSpatialAngularModel(both.gtab).fit(both)
    return both, ndimage.binary_erosion(fit.with_odf("multi_tissue").brain_mask)


def by_t1(run: Scan, folder: Path) -> tuple[Scan, float]:
    """Return `run` as the T1 corrects it, and the CPU seconds that this adds."""
    done, seconds = cpu_timed(preprocess, run, anatomy=folder / T1, num_threads=1)
    return done, seconds - cpu_timed(preprocess, run, num_threads=1)[1]


def by_syn(run: Scan, folder: Path) -> tuple[Scan, float]:
    """The same by ANTs, which is given our rigid move and the pair's brain."""
    still = preprocess(run)
    t1 = smooth_image(nib.load(folder / T1), 2)
    grid = still.mask.shape, register_to_anatomy(still, t1) @ still.affine
    images = {
        "t1": resample_from_to(t1, grid, order=1).get_fdata(),
        "fa": fa(still, np.ones_like(still.mask)).reshape(still.mask.shape),
        "brain": ndimage.binary_dilation(pair_and_brain(folder)[1]),
    }
    # ANTs restricts along its own world's axes, so those are made the voxels'.
    upright = np.diag([*voxel_sizes(still.affine) * [-1, -1, 1], 1])
    one_thread = os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
    with tempfile.TemporaryDirectory() as name:
        for stem, image in images.items():
            nib.save(nib.Nifti1Image(np.float32(image), upright), f"{name}/{stem}.nii")
        options = {"cwd": name, "env": one_thread, "check": True}
        seconds = cpu_timed(subprocess.run, SYN.split(), **options)[1]
        shift = nib.load(f"{name}/out0Warp.nii.gz").get_fdata()[..., 0, run.phase_axis]
    return by_field([run], shift / mm_per_hz(run)), seconds


def fa_correlation(scans: list[Scan], brain: NDArray) -> float:
    """Return that of two scans' fitted FA, in white matter."""
    maps = []
    for scan in scans:
        fitted = JointSpatialAngularModel(scan.gtab).fit(scan).predict()
        maps.append(fa(replace(scan, data=fitted), brain))
    return np.corrcoef(np.array(maps)[:, np.mean(maps, axis=0) > WHITE_FA])[0, 1]


def study(arguments: argparse.Namespace) -> None:
    """Each run of the pair alone, and the pair once it is corrected."""
    folder = arguments.folder
    runs = runs_of(folder)
    both, brain = pair_and_brain(folder)
    truths = [both.field * mm_per_hz(run) for run in runs]
    corrected = replace(as_raw(*runs), field=None)
    methods = {"nothing": lambda run, _: (preprocess(run), 0.0), "the T1": by_t1}
    if not arguments.no_peer:
        methods["ANTs' SyN"] = by_syn

    figures = {}
    for name, method in methods.items():
        scans, seconds = zip(*(method(run, folder) for run in runs), strict=True)
        # The spread leaves out a constant, which is only a move of the head.
        errors = np.subtract(list(map(shift_of, scans)), truths)
        left = errors[:, brain].std(axis=1)
        made_up = np.std(shift_of(method(corrected, folder)[0])[brain])
        figures[name] = *left, fa_correlation(scans, brain), made_up, seconds[1]
    header = "field from", "AP, mm left", "PA", "FA correlates", "mm made up", "CPU s"
    print_table(header, ((name, *row) for name, row in figures.items()))
    *left, correlation, made_up, _ = figures["the T1"]
    report("mm from the pair's shift", max(left), at_most=1.3)
    report("the correlation of FA", correlation, at_least=0.88)
    report("mm found in the corrected pair", made_up, at_most=0.9)


def speed(arguments: argparse.Namespace) -> None:
    """The field of the AP run, beside the rest of its way through the BIDS app."""
    folder = arguments.folder
    with tempfile.TemporaryDirectory() as name:
        others = shutil.ignore_patterns("fmap", "*dir-PA*")
        shutil.copytree((folder / STUDY).parent, f"{name}/study", ignore=others)
        line = [Path(sys.executable).with_name("dipy_kronsc_bids"), "study", "out"]
        line += ["participant", "--num_threads", "1"]
        run = partial(subprocess.run, cwd=name, check=True, capture_output=True)
        rest = cpu_timed(run, line)[1]
        whole = cpu_timed(run, [*line, "--field_from_t1", "--force"])[1]
    print(f"{whole:.1f} CPU s with the field, and {rest:.1f} without")
    report("the field's time over the rest", whole / rest - 1, at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no_peer", action="store_true", help="skip ANTs")
    warnings.simplefilter("ignore", UserWarning)  # of the scans' own flaws
    run_parts(parser, [study, speed])
