"""From a fit's prediction to the denoised scan."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.core.complex_phase import remove_phase
from dipy_kronsc.core.damage.mending import mended
from dipy_kronsc.core.samples import check_scan
from dipy_kronsc.core.scan import Scan, is_complex
from dipy_kronsc.denoise.b0_images import denoised_b0s
from dipy_kronsc.reconst.coded import CodedVolume

# Interpolation leaves a few negative magnitudes; a real-valued scan has more.
_MOST_NEGATIVE_MAGNITUDES = 0.01


def finish_denoising_in_place(
    samples: NDArray, coded: CodedVolume, scan: Scan | ArrayLike
) -> None:
    """Denoise the b0s of a prediction, and keep magnitudes from falling below zero.

    Parameters
    ----------
    samples : ndarray, shape (V, N)
        The prediction, in the order of ``data[mask]``.
    coded : CodedVolume
    scan : Scan or array_like
        What was fitted.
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
    means = finite(data[..., is_b0][mask]).mean(axis=1, dtype=float)
    if not np.allclose(means, samples[:, is_b0.argmax()], rtol=1e-3):
        real = Scan(data, gtab, mask, weights=weights, slice_axis=coded.slice_axis)
        data = mended(replace(real, outliers=scan.outliers)).data

    is_negative = data[mask] < 0
    if weights is not None:  # a sample of weight 0 may hold anything
        is_negative &= weights[mask] > 0
    is_signed = is_complex(scan) or is_negative.mean() > _MOST_NEGATIVE_MAGNITUDES

    if coded.outliers_repaired and coded.outliers is not None and is_b0.sum() > 1:
        in_plane = [axis for axis in range(mask.ndim) if axis != coded.slice_axis]
        is_sound = np.expand_dims(~coded.outliers, in_plane).astype(np.float32)
        weights = is_sound if weights is None else weights * is_sound
    noise_map = coded.on_grid(coded.noise)
    samples[:, gtab.b0s_mask] = denoised_b0s(mask, data, gtab, noise_map, weights)
    if not is_signed:
        samples.clip(0, out=samples)
