"""Make a data folder for the benchmarks from a scan as it was published."""

import argparse
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.segment.mask import median_otsu
from lib.common import parse_box

from dipy_kronsc.io import read_gradients


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("image", "bvals", "bvecs", "folder"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--crop", type=parse_box, default=np.s_[:, :, :])
    arguments = parser.parse_args()
    image = nib.load(arguments.image)
    gtab = read_gradients(arguments.bvals, arguments.bvecs)
    b0 = image.get_fdata(dtype="f4")[..., gtab.b0s_mask].mean(axis=-1)
    mask = nib.Nifti1Image(median_otsu(b0)[1].astype(np.uint8), image.affine)
    arguments.folder.mkdir(parents=True)
    for name, whole in (("dwi", image), ("mask", mask)):
        nib.save(whole.slicer[arguments.crop], arguments.folder / f"{name}.nii.gz")
    shutil.copyfile(arguments.bvals, arguments.folder / "dwi.bval")
    shutil.copyfile(arguments.bvecs, arguments.folder / "dwi.bvec")


if __name__ == "__main__":
    main()
