"""What sharing information between voxels does to thin bundles and to FA."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import (
    add_noise,
    crop,
    denoise_mppca,
    even_table,
    fit_scan,
    load,
    parse_box,
    print_table,
    run_parts,
)
from dipy.reconst.dti import TensorModel
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from dipy_kronsc.io import Scan


def fa_maps(scan: Scan) -> Iterator[tuple[str, NDArray]]:
    """Yield FA from the scan as it is, and after each method."""
    for name, data in {
        "noisy": scan.data,
        "MP-PCA": denoise_mppca(scan),
        "default": fit_scan(scan).predict(),
        "shifts=8": fit_scan(scan, shifts=8).predict(),
    }.items():
        yield name, TensorModel(scan.gtab).fit(data, mask=scan.mask).fa


def tubes() -> tuple[Scan, list[NDArray]]:
    """Return a scan without noise, its tubes of 1, 2 and 4 voxels, and their rim."""
    gtab, (x, y, z) = even_table(32, 1000), np.indices((36, 36, 24))
    widths = {
        width: ((x - y) % 18 < width) & (z >= start) & (z < start + width)
        for width, start in ((1, 3), (2, 9), (4, 17))
    }
    along = gtab.bvecs @ [1, 1, 0] / np.sqrt(2)
    inside = np.any(list(widths.values()), axis=0)
    diffusivity = np.where(inside[..., None], 0.3e-3 + 1.4e-3 * along**2, 0.8e-3)
    truth = 1000 * np.exp(-gtab.bvals * diffusivity)
    scan = Scan(truth, gtab, np.ones_like(inside), np.eye(4), None)
    return scan, [*widths.values(), binary_dilation(inside) & ~inside]


def thin_bundles(_: argparse.Namespace) -> None:
    """Mean FA in diagonal tubes of FA 0.80, and in the isotropic voxels beside them."""
    scan, regions = tubes()
    for snr in (30, 10):
        maps = fa_maps(replace(scan, data=add_noise(scan.data, 1000 / snr)))
        print_table(
            [f"SNR {snr}", "1 voxel wide", "2", "4", "beside"],
            ((name, *(fa[region].mean() for region in regions)) for name, fa in maps),
        )


def real_fa(arguments: argparse.Namespace) -> None:
    """Mean FA of a real scan, in classes of the FA after MP-PCA."""
    scan = crop(load(arguments.folder), arguments.crop)
    maps = {name: fa[scan.mask] for name, fa in fa_maps(scan)}
    classes = np.digitize(maps["MP-PCA"], [0.2, 0.5])
    print_table(
        ["", "below 0.2", "0.2 to 0.5", "above 0.5"],
        [
            (name, *(fa[classes == n].mean() for n in range(3)))
            for name, fa in maps.items()
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--crop", type=parse_box, help="such as :,:,36:46")
    run_parts(parser, [thin_bundles, real_fa])
