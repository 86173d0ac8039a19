"""From a fit's prediction to the denoised scan."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.complex_phase import remove_phase
from dipy_kronsc.core.damage.mending import mended
from dipy_kronsc.core.rows import BLOCK, some_rows
from dipy_kronsc.core.samples import check_scan
from dipy_kronsc.core.scan import Scan, is_complex
from dipy_kronsc.denoise.b0_images import denoised_b0s
from dipy_kronsc.reconst.coded import CodedVolume

# Interpolation leaves a few negative magnitudes; a real-valued scan has more.
_MOST_NEGATIVE_MAGNITUDES = 0.01


def denoised_samples(coded: CodedVolume, scan: Scan | ArrayLike) -> NDArray[np.float32]:
    """Return the prediction with its b0s denoised, and no magnitude below zero.

    Parameters
    ----------
    coded : CodedVolume
    scan : Scan or array_like
        What was fitted.

    Returns
    -------
    ndarray of float32, shape (V, N)
        In the order of ``data[mask]``.
    """
    gtab = coded.angular.gtab
    mask = coded.order.stored(coded.mask)
    if not isinstance(scan, Scan):
        scan = Scan(np.asarray(scan), gtab, mask)
    data, _ = check_scan(scan.data, mask, gtab)
    weights = scan.weights
    if weights is not None:
        weights = np.broadcast_to(weights, data.shape)
    if np.iscomplexobj(data):
        # As in the fit, the phase comes from the voxels that were left out too.
        data = remove_phase(data, scan.mask, weights, coded.slice_axis)

    # Mending takes time, and S0 tells whether the fit had anything to mend in the b0s.
    is_b0 = gtab.b0s_mask
    rows = coded.on_grid(np.arange(len(coded.S0)))[mask]
    means = finite(data[..., is_b0][mask]).mean(axis=1, dtype=float)
    if not np.allclose(means, coded.S0[rows], rtol=1e-3):
        real = Scan(data, gtab, mask, weights=weights, slice_axis=coded.slice_axis)
        data = mended(replace(real, outliers=scan.outliers)).data

    may_be_negative = is_complex(scan) or is_signed(data, weights, mask)
    if weights is not None:
        weights = weights[..., is_b0]
    if coded.outliers_repaired and coded.outliers is not None and is_b0.sum() > 1:
        in_plane = [axis for axis in range(mask.ndim) if axis != coded.slice_axis]
        is_sound = np.expand_dims(~coded.outliers[:, is_b0], in_plane)
        weights = is_sound * (np.float32(1) if weights is None else weights)
    noise_map = coded.on_grid(coded.noise)
    samples = np.empty((len(rows), len(is_b0)), np.float32)
    samples[:, is_b0] = denoised_b0s(mask, data[..., is_b0], noise_map, weights)
    weighted = coded.prediction(gtab)

    def fill(block: slice) -> None:
        samples[block, ~is_b0] = weighted[rows[block]]

    map_blocks(fill, len(rows), BLOCK)
    return samples if may_be_negative else samples.clip(0, out=samples)


def is_signed(data: NDArray, weights: NDArray | None, mask: NDArray[np.bool_]) -> bool:
    """Return whether `data`, (..., N), holds real values and not magnitudes."""
    voxels = tuple(some_rows(np.argwhere(mask)).T)
    is_negative = data[voxels] < 0
    if weights is not None:  # a sample of weight 0 may hold anything
        is_negative &= np.broadcast_to(weights, data.shape)[voxels] > 0
    return is_negative.mean() > _MOST_NEGATIVE_MAGNITUDES
