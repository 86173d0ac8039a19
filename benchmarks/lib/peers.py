"""Other tools, as the benchmarks run them."""

import itertools
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.mapmri import MapmriModel
from dipy.reconst.shm import sf_to_sh, sh_to_sf
from dipy.reconst.shore import ShoreModel, shore_matrix
from numpy.typing import NDArray

from dipy_kronsc import Scan

SH_WEIGHTS = np.geomspace(5e-4, 0.2, 14)


def dwidenoise(data: NDArray, mask: NDArray) -> NDArray:
    """Run MRtrix's MP-PCA on real or complex data, at its defaults."""
    dtype = np.complex64 if np.iscomplexobj(data) else np.float32
    with tempfile.TemporaryDirectory() as folder:
        noisy, inside, out = (Path(folder, f"{name}.nii") for name in "abc")
        nib.save(nib.Nifti1Image(data.astype(dtype), np.eye(4)), noisy)
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)), inside)
        subprocess.run(
            ["dwidenoise", noisy, out, "-mask", inside, "-quiet"], check=True
        )
        return np.array(nib.load(out, mmap=False).dataobj)


def optimal_shrinkage(data: NDArray, mask: NDArray) -> NDArray:
    """Run patch-denoise's optimal shrinkage on patches of 5 x 5 x 5.

    The loss is the operator norm. In version 1.4.4 the Frobenius rule divides under
    its square root, which makes the result worse than the input.
    """
    from patch_denoise.denoise import optimal_thresholding

    # Its patches have a fourth axis, and do not reach the far faces of the image.
    margin = [(0, 2)] * 3
    padded = np.pad(data, [*margin, (0, 0)], "symmetric")
    with np.errstate(invalid="ignore"):  # off the mask
        denoised = optimal_thresholding(
            padded,
            (5, 5, 5, data.shape[-1]),
            (3, 3, 3, 0),
            np.pad(mask, margin),
            mask_threshold=0,
            loss="ope",
            progbar=False,
        )[0]
    return denoised[:-2, :-2, :-2]


def smoothed_sh(seen: NDArray, wanted: NDArray, weight: float) -> NDArray:
    """Return the matrix, (G, K), of an order 8 fit with Laplace-Beltrami smoothing."""
    sh = sf_to_sh(np.eye(len(seen)), Sphere(xyz=seen), sh_order_max=8, smooth=weight)
    return sh_to_sf(sh, Sphere(xyz=wanted), sh_order_max=8).astype(np.float32)


def mapmri(scan: Scan, unseen: GradientTable) -> dict[str, NDArray]:
    """Predict `unseen`, (V, K), by MAP-MRI at each of a grid of settings."""
    predictions = {}
    for order, weight in ((4, 0.002), (4, 0.01), (4, 0.05), (6, 0.05)):
        model = MapmriModel(scan.gtab, radial_order=order, laplacian_weighting=weight)
        fits = [model.fit(signal) for signal in scan.data[scan.mask]]
        predictions[f"order {order}, weight {weight}"] = _rescale(
            scan,
            np.array([fit.predict(scan.gtab, S0=1) for fit in fits]),
            np.array([fit.predict(unseen, S0=1) for fit in fits]),
        )
    return predictions


def shore(scan: Scan, unseen: GradientTable) -> dict[str, NDArray]:
    """Predict `unseen`, (V, K), by SHORE at each of a grid of settings."""
    predictions = {}
    for order, zeta, weight in itertools.product(
        (4, 6), (400, 700, 1200), (1e-9, 1e-8, 1e-7)
    ):
        model = ShoreModel(
            scan.gtab, radial_order=order, zeta=zeta, lambdaN=weight, lambdaL=weight
        )
        coef = model.fit(scan.data[scan.mask]).shore_coeff
        predictions[f"order {order}, zeta {zeta}, weight {weight}"] = _rescale(
            scan, *(coef @ shore_matrix(order, zeta, g).T for g in (scan.gtab, unseen))
        )
    return predictions


def _rescale(scan: Scan, fitted: NDArray, predicted: NDArray) -> NDArray:
    """Restore the S0 that DIPY's models divide out, by least squares."""
    gain = np.sum(fitted * scan.data[scan.mask], axis=1) / np.sum(fitted**2, axis=1)
    return np.nan_to_num(gain[:, None] * predicted)


def bart_pics(kspace: NDArray, sampled: NDArray, penalty: str) -> NDArray:
    """Reconstruct real images, (X, Y, Z, N), from one coil with BART's `pics`.

    `penalty` is a value of -R. Two slices run at a time, on one thread each, which is
    much faster than BART's own threads.
    """
    sampled = np.broadcast_to(sampled, kspace.shape)

    def reconstruct(z: int) -> NDArray:
        pattern = sampled[:, :, z]
        files = {
            "k": kspace[:, :, z] * pattern,
            "p": pattern,
            "m": np.ones((*pattern.shape[:2], 1)),
        }
        with tempfile.TemporaryDirectory() as folder:
            for name, values in files.items():
                _write_cfl(Path(folder, name), values[:, :, None, None, None, :])
            line = f"bart pics -d0 -S -c -i 100 -R {penalty} -p p k m out"
            one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
            subprocess.run(
                line.split(),
                cwd=folder,
                check=True,
                capture_output=True,
                env=one_thread,
            )
            flat = np.fromfile(Path(folder, "out.cfl"), np.complex64)
        return flat.reshape(pattern.shape, order="F").real

    with ThreadPoolExecutor(2) as pool:
        return np.stack(list(pool.map(reconstruct, range(kspace.shape[2]))), axis=2)


def _write_cfl(stem: Path, values: NDArray) -> None:
    stem.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, values.shape))}\n"
    )
    values.astype(np.complex64).T.tofile(stem.with_suffix(".cfl"))
