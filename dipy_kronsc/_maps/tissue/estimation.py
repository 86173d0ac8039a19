"""The responses of a scan's tissues, from the scan alone.

The idea is Dhollander, Raffelt and Connelly's (2016): anisotropy finds white matter,
and the signal's decay tells fluid from grey matter. Every threshold here is relative to
the scan's own white matter, so that it holds for a newborn and for fixed tissue too.
"""

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorModel
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._maps.tissue.responses import Y00, Responses, scan_shells, zonal_basis
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.angular._shells import (
    shell_members,
    tensor_volumes,
    unit_directions,
    weighted_bvals,
)

_MOST_VOXELS = 40_000  # of which the purest few hundred make a response
_RIM = 2  # voxels; there the skull and the head's motion look like fibres
LEAST_SNR = 4  # of the b0; air has 1.25
_FEWEST = 10  # voxels of one tissue
# The candidates for single fibres, and those that are kept, as shares of the voxels.
_LINEAR_SHARE, _SINGLE_FIBRE_SHARE = 0.1, 0.005
_DECAY_RANGE = 0.25  # about the candidates' median; beyond it lie fluid and fat
# White matter has at least this FA, and this energy in degree 2 over the noise's
# variance. The most anisotropic voxels of pure noise stay below both.
_LEAST_FA, _LEAST_CONTRAST = 0.1, 8.0
_ISOTROPIC_FA = 0.3  # of the single fibres'; a three-way crossing has more
_FLUID_DECAY = 2.0  # times white matter's; grey matter has 1 to 1.6
# Of the decay. Below this range grey matter is mixed with white, and above with fluid.
_GREY_QUANTILES, _FLUID_QUANTILES = (0.5, 0.8), (0.95, 1.0)
# For a tissue that the mask lacks: its b0 and decay over white matter's, as in adults.
_TYPICAL = {"fluid": (3.0, 4.5), "grey matter": (1.4, 1.35)}
_N_DEGREES = 5  # up to 8, as DIPY's
_SHARPNESSES = np.geomspace(0.05, 30, 80)  # b times a fibre's anisotropy
_NO_WHITE_MATTER = (
    "No white matter was found in this scan: {}. Check the mask and the gradients; or "
    "give responses from another scan (response=, or --response_files); or choose "
    "another ODF."
)


class NoWhiteMatterError(ValueError):
    """A scan in which no fibres can be found to take a response from."""


def estimate_responses(
    signal: NDArray, gtab: GradientTable, mask: NDArray[np.bool_], sigma: NDArray
) -> Responses:
    """Estimate them from `signal`, (V, N), whose scan had the noise `sigma`, (V,)."""
    rows = _inner_rows(mask)
    rows = rows[signal[rows, gtab.b0s_mask.argmax()] > LEAST_SNR * sigma[rows]]
    rows = rows[:: 1 + len(rows) // _MOST_VOXELS]
    used = tensor_volumes(gtab)
    if used is None or not len(rows):
        cause = "too few directions" if used is None else "no voxel above the noise"
        raise NoWhiteMatterError(_NO_WHITE_MATTER.format(f"it has {cause}"))
    members = np.zeros((len(scan_shells(gtab)), len(gtab.bvals)), bool)
    members[0] = gtab.b0s_mask
    members[1:, ~gtab.b0s_mask] = shell_members(weighted_bvals(gtab))
    samples, counts = signal[rows].astype(float), members.sum(axis=1)
    means = samples @ members.T / counts
    least = 1e-3 * means[:, :1]  # in fluid a fit may dip below zero
    decays = np.log(means[:, :1] / np.maximum(means[:, 1:], least))
    decay = decays @ counts[1:] / counts[1:].sum()
    table = gradient_table(
        gtab.bvals[used],
        bvecs=unit_directions(gtab)[used],
        b0_threshold=gtab.b0_threshold,
    )
    attenuations = np.maximum(samples[:, used], least) / means[:, :1]
    tensors = TensorModel(table, fit_method="OLS").fit(attenuations)

    fibres = _single_fibres(tensors.evals, decay, means[:, 0])
    cosines = tensors.evecs[fibres, :, 0] @ unit_directions(gtab).T
    white = np.zeros((len(members), _N_DEGREES))
    white[0, 0] = means[fibres, 0].mean() / Y00
    for shell, columns in enumerate(members[1:], start=1):
        white[shell] = _fit_fibre(cosines[:, columns], samples[fibres][:, columns])
    fa = float(np.median(tensors.fa[fibres]))
    contrast = counts @ (Y00 * white[:, 1]) ** 2 / np.median(sigma[rows[fibres]]) ** 2
    if not (fa >= _LEAST_FA and contrast >= _LEAST_CONTRAST and white[:, 0].min() > 0):
        cause = f"its most anisotropic voxels, with an FA of {fa:.2f}, could be noise"
        raise NoWhiteMatterError(_NO_WHITE_MATTER.format(cause))

    relative = decay / np.median(decay[fibres])
    # Darker or slower than this is bone, fat or air.
    is_other = (tensors.fa < _ISOTROPIC_FA * fa) & (relative > 0.5)
    is_other &= means[:, 0] > 0.5 * Y00 * white[0, 0]
    is_fluid = (relative > _FLUID_DECAY) & (means[:, 0] > 0.5 * Y00 * white[0, 0])
    isotropic = [
        _pure_tissue(name, means[voxels], decay[voxels], quantiles, white[:, 0])
        for name, voxels, quantiles in (
            ("fluid", is_fluid, _FLUID_QUANTILES),
            ("grey matter", is_other & ~is_fluid, _GREY_QUANTILES),
        )
    ]
    return Responses(scan_shells(gtab), np.transpose(isotropic), white)


def _inner_rows(mask: NDArray[np.bool_]) -> NDArray:
    """Return the voxels away from the rim, unless that leaves less than a quarter."""
    inner = ndimage.binary_erosion(mask, iterations=_RIM, border_value=1)[mask]
    return np.flatnonzero(inner) if inner.mean() > 0.25 else np.arange(len(inner))


def _single_fibres(evals: NDArray, decay: NDArray, S0: NDArray) -> NDArray:
    """Return the voxels that are most like one straight bundle."""
    # Over the largest eigenvalue, this would pick b0s that noise has lowered; alone, it
    # would pick voxels with some fluid. The root lies between.
    linearity = (evals[:, 0] - evals[:, 1]) / np.sqrt(evals[:, 0])
    # Dim voxels, and those that hardly decay, look linear through noise alone.
    linearity *= (0.4 * np.median(S0) < S0) & (decay > 0.2 * np.median(decay))
    # In fluid, all that is left of the signal is noise.
    linearity *= decay <= np.quantile(decay, 0.75)
    order = np.argsort(-linearity, kind="stable")
    n_kept = max(round(_SINGLE_FIBRE_SHARE * len(order)), _FEWEST)
    candidates = order[: max(round(_LINEAR_SHARE * len(order)), n_kept)]
    typical = np.quantile(decay[candidates[: 4 * n_kept]], 0.5, method="lower")
    is_typical = abs(decay[candidates] - typical) <= _DECAY_RANGE * abs(typical)
    return candidates[is_typical][:n_kept]


def _fit_fibre(cosines: NDArray, samples: NDArray) -> NDArray:
    """Return the zonal coefficients of ``a + b exp(-k cos^2)``, fitted to `samples`.

    Three numbers can be had from any shell, however few its directions.
    """
    nodes, weights = leggauss(32)
    fits = []
    for sharpness in _SHARPNESSES:
        design = np.c_[np.ones(cosines.size), np.exp(-sharpness * cosines.ravel() ** 2)]
        level, height = solution = np.linalg.lstsq(design, samples.ravel())[0]
        misfit = np.sum((design @ solution - samples.ravel()) ** 2)
        fits.append((misfit, level + height * np.exp(-sharpness * nodes**2)))
    profile = min(fits, key=lambda fit: fit[0])[1]
    return 2 * np.pi * (weights * profile) @ zonal_basis(nodes, _N_DEGREES)


def _pure_tissue(
    name: str,
    means: NDArray,
    decay: NDArray,
    quantiles: tuple[float, float],
    white: NDArray,
) -> NDArray:
    """Return the response, (n_shells,), of the voxels between `quantiles` of decay."""
    if len(means) < _FEWEST:
        logger.info("The mask holds no %s, so its response is a typical one.", name)
        brightness, speed = _TYPICAL[name]
        return brightness * white[0] * (white / white[0]) ** speed
    low, high = np.quantile(decay, quantiles, method="nearest")
    return np.maximum(means[(low <= decay) & (decay <= high)].mean(axis=0), 0) / Y00
