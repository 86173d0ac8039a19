"""From a fit's prediction to the denoised scan."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.complex_phase import remove_phase
from dipy_kronsc.core.damage.mending import mended
from dipy_kronsc.core.damage.outliers import slice_of_voxels
from dipy_kronsc.core.masked_series import on_whole_grid
from dipy_kronsc.core.rows import BLOCK, some_rows
from dipy_kronsc.core.samples import b0_rows, check_scan, with_b0s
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
        weights = on_whole_grid(weights, data.shape)
    if np.iscomplexobj(data):
        # As in the fit, the phase comes from the voxels that were left out too.
        data = remove_phase(data, scan.mask, weights, coded.slice_axis)

    # Mending takes time, and S0 tells whether the fit had anything to mend in the b0s.
    is_b0 = gtab.b0s_mask
    rows = coded.on_grid(np.arange(len(coded.S0)))[mask]
    b0s = b0_rows(data, mask, gtab)
    means = finite(b0s).mean(axis=1, dtype=float)
    if not np.allclose(means, coded.S0[rows], rtol=1e-3):
        real = Scan(data, gtab, mask, weights=weights, slice_axis=coded.slice_axis)
        b0s = b0_rows(mended(replace(real, outliers=scan.outliers)).data, mask, gtab)

    may_be_negative = is_complex(scan) or is_signed(data, weights, mask)
    trust = np.ones(b0s.shape, np.float32)
    if weights is not None:
        trust *= b0_rows(weights, mask, gtab)
    if coded.outliers_repaired and coded.outliers is not None and is_b0.sum() > 1:
        slices, _ = slice_of_voxels(mask, coded.slice_axis)
        trust *= ~coded.outliers[:, is_b0][slices]
    b0s = denoised_b0s(mask, b0s, coded.noise[rows], trust)
    weighted = coded.prediction(gtab)
    samples = np.empty((len(rows), len(is_b0)), np.float32)

    def fill(block: slice) -> None:
        values = with_b0s(weighted[rows[block]], b0s[block], gtab)
        samples[block] = values if may_be_negative else values.clip(0)

    map_blocks(fill, len(rows), BLOCK)
    return samples


def is_signed(data: NDArray, weights: NDArray | None, mask: NDArray[np.bool_]) -> bool:
    """Return whether `data`, (..., N), holds real values and not magnitudes."""
    voxels = tuple(some_rows(np.argwhere(mask)).T)
    is_negative = data[voxels] < 0
    if weights is not None:  # a sample of weight 0 may hold anything
        is_negative &= on_whole_grid(weights, data.shape)[voxels] > 0
    return is_negative.mean() > _MOST_NEGATIVE_MAGNITUDES
