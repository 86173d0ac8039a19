"""Root mean square error on volumes of a real scan that the fit never saw.

One shell is fitted on half of its directions; of several shells every fifth
volume is held out. Each peer gets the settings that score best on those volumes.
"""

import argparse
import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import (
    crop,
    denoise_mppca,
    fit_scan,
    keep_volumes,
    load,
    mean_magnitudes,
    parse_box,
    print_table,
    report,
    samples,
    spread_volumes,
)
from dipy.core.gradients import GradientTable, unique_bvals_tolerance
from dipy.core.sphere import Sphere
from dipy.reconst.mapmri import MapmriModel
from dipy.reconst.shm import sf_to_sh, sh_to_sf
from dipy.reconst.shore import ShoreModel, shore_matrix
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dipy_kronsc.io import Scan


def ours(scan: Scan, unseen: GradientTable) -> dict[str, NDArray]:
    """Return predictions, (V, K), by their settings; so do the peers."""
    return {
        f"shifts={shifts}": mean_magnitudes(
            fit_scan(scan, shifts=shifts)[scan.mask], unseen
        )
        for shifts in (1, 8)
    }


def smoothed_sh(scan: Scan, unseen: GradientTable) -> dict[str, NDArray]:
    """Spherical harmonics with Laplace-Beltrami smoothing."""
    seen = Sphere(xyz=scan.gtab.bvecs[~scan.gtab.b0s_mask])
    predictions = {}
    for order, smooth in itertools.product((2, 4, 6, 8), np.geomspace(1e-4, 0.1, 13)):
        sh = sf_to_sh(samples(scan).T, seen, sh_order_max=order, smooth=smooth)
        predicted = sh_to_sf(sh, Sphere(xyz=unseen.bvecs), sh_order_max=order)
        predictions[f"order {order}, smooth {smooth:.2g}"] = predicted.astype("f4")
    return predictions


def mppca_then_sh(scan: Scan, unseen: GradientTable) -> dict[str, NDArray]:
    """The same, on the denoised scan."""
    denoised = denoise_mppca(scan)
    return smoothed_sh(replace(scan, data=denoised), unseen)


def mapmri(scan: Scan, unseen: GradientTable) -> dict[str, NDArray]:
    """MAP-MRI with Laplacian regularisation."""
    predictions = {}
    for order, weight in ((4, 0.002), (4, 0.01), (4, 0.05), (6, 0.05)):
        model = MapmriModel(scan.gtab, radial_order=order, laplacian_weighting=weight)
        fits = [model.fit(signal) for signal in scan.data[scan.mask]]
        predictions[f"order {order}, weight {weight}"] = rescale(
            scan,
            np.array([fit.predict(scan.gtab, S0=1) for fit in fits]),
            np.array([fit.predict(unseen, S0=1) for fit in fits]),
        )
    return predictions


def shore(scan: Scan, unseen: GradientTable) -> dict[str, NDArray]:
    """SHORE."""
    predictions = {}
    for order, zeta, weight in itertools.product(
        (4, 6), (400, 700, 1200), (1e-9, 1e-8, 1e-7)
    ):
        model = ShoreModel(
            scan.gtab, radial_order=order, zeta=zeta, lambdaN=weight, lambdaL=weight
        )
        coef = model.fit(scan.data[scan.mask]).shore_coeff
        predictions[f"order {order}, zeta {zeta}, weight {weight}"] = rescale(
            scan, *(coef @ shore_matrix(order, zeta, g).T for g in (scan.gtab, unseen))
        )
    return predictions


def rescale(scan: Scan, fitted: NDArray, predicted: NDArray) -> NDArray:
    """Restore the S0 that DIPY's models divide out, by least squares."""
    gain = np.sum(fitted * scan.data[scan.mask], axis=1) / np.sum(fitted**2, axis=1)
    return np.nan_to_num(gain[:, None] * predicted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--boxes", nargs="+", type=parse_box, default=[()], help="each is fitted alone"
    )
    arguments = parser.parse_args()
    scan = load(arguments.folder)
    weighted = ~scan.gtab.b0s_mask
    if len(unique_bvals_tolerance(scan.gtab.bvals[weighted], tol=100)) == 1:
        held = ~spread_volumes(scan.gtab, weighted.sum() // 2)
        targets = {smoothed_sh: 0.99, mppca_then_sh: 1}
    else:
        held = np.arange(len(weighted)) % 5 == 4
        targets = {mapmri: 1, shore: 1}

    squares: dict = {method: {} for method in (ours, *targets)}
    for part in (crop(scan, box) for box in arguments.boxes):
        seen, unseen = keep_volumes(part, ~held), keep_volumes(part, held & weighted)
        for method, by_settings in squares.items():
            with warnings.catch_warnings(action="ignore"):
                predictions = method(seen, unseen.gtab)
            for settings, predicted in predictions.items():
                errors = np.mean(
                    (predicted - samples(unseen).T) ** 2, axis=1, dtype=float
                )
                by_settings.setdefault(settings, []).extend(errors)
    rms = {
        method: {
            settings: np.sqrt(np.mean(errors)) for settings, errors in found.items()
        }
        for method, found in squares.items()
    }
    rows = [("ours", *item) for item in rms[ours].items()]
    for peer in targets:
        rows.append((peer.__name__, *min(rms[peer].items(), key=lambda item: item[1])))
    print_table(["method", "settings", "error"], rows)
    for peer, target in targets.items():
        ratio = rms[ours]["shifts=8"] / min(rms[peer].values())
        report(f"shifts=8 over {peer.__name__}", ratio, at_most=target)


if __name__ == "__main__":
    threadpool_limits(1, "blas")  # the peers solve small systems, voxel by voxel
    main()
