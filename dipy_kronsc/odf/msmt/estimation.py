"""The responses of a scan's tissues, from the scan alone.

The idea is Dhollander, Raffelt and Connelly's (2016): anisotropy finds white matter,
and the signal's decay tells fluid from grey matter. Every threshold here is relative to
the scan's own white matter, so that it holds for a newborn and for fixed tissue too.
"""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.gradients import (
    tensor_volumes,
    unit_directions,
)
from dipy_kronsc.odf.msmt.responses import Y00, Responses, scan_shells, zonal_basis
from dipy_kronsc.odf.msmt.tissue_signal import (
    TissueSignal,
    contrast,
    shell_means,
    volumes_by_shell,
)

_MOST_VOXELS = 40_000  # of which the purest few hundred make a response
_FEWEST = 10  # voxels of one tissue
# The candidates for single fibres, and those that are kept, as shares of the voxels.
_LINEAR_SHARE, _SINGLE_FIBRE_SHARE = 0.1, 0.005
_DECAY_RANGE = 0.25  # about the candidates' median; beyond it lie fluid and fat
# White matter has at least this FA, and this energy in degree 2 over the noise's
# variance. The most anisotropic voxels of pure noise stay below both.
_LEAST_FA, _LEAST_CONTRAST = 0.1, 8.0
_ISOTROPIC_FA = 0.3  # of the single fibres'; a three-way crossing has more
_FLUID_DECAY = 2.0  # times white matter's; grey matter has 1 to 1.6
_MOSTLY_FLUID = 1.6  # times the decay where the contrast is strongest
# In mm^2/s. No tissue reaches the first, not even a newborn's.
_FREE_WATER, _BODY_WATER = 2.4e-3, 3e-3
_FAINTEST = 1e-3  # of the b0; less than this is not measured
_REGIONS = 5  # along each axis of the brain
_LARGE_LESION = 0.1  # of the isotropic voxels; less cannot reach `_GREY_QUANTILES`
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


def estimate_responses(signal: TissueSignal) -> Responses:
    """Estimate those of fluid, grey and white matter."""
    gtab, sigma = signal.gtab, signal.sigma
    rows = signal.core[:: 1 + len(signal.core) // _MOST_VOXELS]
    used = tensor_volumes(gtab)
    if used is None or not signal.is_tissue[rows].any():
        cause = "too few directions" if used is None else "no voxel above the noise"
        raise NoWhiteMatterError(_NO_WHITE_MATTER.format(f"it has {cause}"))
    samples, members = signal.values[rows].astype(float), volumes_by_shell(gtab)
    means, counts = shell_means(samples, gtab), members.sum(axis=1)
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

    fibres = _single_fibres(tensors.evals, decay, means[:, 0], contrast(samples, gtab))
    cosines = tensors.evecs[fibres, :, 0] @ unit_directions(gtab).T
    white = np.zeros((len(members), _N_DEGREES))
    white[0, 0] = means[fibres, 0].mean() / Y00
    for shell, columns in enumerate(members[1:], start=1):
        white[shell] = _fit_fibre(cosines[:, columns], samples[fibres][:, columns])
    fa = float(np.median(tensors.fa[fibres]))
    energy = counts @ (Y00 * white[:, 1]) ** 2 / np.median(sigma[rows[fibres]]) ** 2
    if not (fa >= _LEAST_FA and energy >= _LEAST_CONTRAST and white[:, 0].min() > 0):
        cause = f"its most anisotropic voxels, with an FA of {fa:.2f}, could be noise"
        raise NoWhiteMatterError(_NO_WHITE_MATTER.format(cause))

    relative = decay / np.median(decay[fibres])
    # Darker or slower than this is bone, fat or air.
    is_tissue = (relative > 0.5) & (means[:, 0] > 0.5 * Y00 * white[0, 0])
    is_fluid = is_tissue & ((relative > _FLUID_DECAY) | (tensors.md > _FREE_WATER))
    is_grey = is_tissue & ~is_fluid & (tensors.fa < _ISOTROPIC_FA * fa)
    places = np.argwhere(signal.mask)[rows]
    is_grey[is_grey] = ~_is_oedema(decay[is_grey], places[is_grey])
    shells = scan_shells(gtab)
    isotropic = np.transpose(
        [
            _pure_tissue(name, means[voxels], decay[voxels], quantiles, white[:, 0])
            for name, voxels, quantiles in (
                ("fluid", is_fluid, _FLUID_QUANTILES),
                ("grey matter", is_grey, _GREY_QUANTILES),
            )
        ]
    )
    # Without a noise floor a mean may be below zero, and MRtrix divides by it.
    faintest = np.minimum(np.exp(-_BODY_WATER * shells), _FAINTEST)
    return Responses(shells, isotropic.clip(np.outer(faintest, isotropic[0])), white)


def _single_fibres(
    evals: NDArray, decay: NDArray, S0: NDArray, contrasts: NDArray
) -> NDArray:
    """Return the voxels that are most like one straight bundle."""
    n_kept = max(round(_SINGLE_FIBRE_SHARE * len(S0)), _FEWEST)
    # Fluid may fill most of the mask, but the strongest contrast is never in it.
    of_fibres = np.quantile(decay[np.argsort(-contrasts)[: 4 * n_kept]], 0.5)
    is_fluid = decay > _MOSTLY_FLUID * abs(of_fibres)
    usual = ~is_fluid if is_fluid.mean() > 0.25 else np.ones_like(is_fluid)
    # Over the largest eigenvalue, this would pick b0s that noise has lowered; alone, it
    # would pick voxels with some fluid. The root lies between.
    linearity = (evals[:, 0] - evals[:, 1]) / np.sqrt(evals[:, 0])
    # Dim voxels, and those that hardly decay, look linear through noise alone.
    linearity *= 0.4 * np.median(S0[usual]) < S0
    linearity *= decay > 0.2 * np.median(decay[usual])
    # In fluid, all that is left of the signal is noise.
    linearity *= usual & (decay <= np.quantile(decay, 0.75))
    order = np.argsort(-linearity, kind="stable")
    candidates = order[: max(round(_LINEAR_SHARE * len(order)), n_kept)]
    typical = np.quantile(decay[candidates[: 4 * n_kept]], 0.5, method="lower")
    is_typical = abs(decay[candidates] - typical) <= _DECAY_RANGE * abs(typical)
    return candidates[is_typical][:n_kept]


def _is_oedema(decay: NDArray, places: NDArray) -> NDArray[np.bool_]:
    """Return which isotropic voxels decay faster than those of most regions, (V,).

    A lesion may have more voxels than the cortex, but it lies in fewer regions.
    """
    if not len(decay):
        return np.zeros(0, bool)
    cells = (places - places.min(axis=0)) * _REGIONS // (np.ptp(places, axis=0) + 1)
    regions = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    medians = ndimage.median(decay, regions, np.arange(regions.max() + 1))
    limit = (1 + _DECAY_RANGE) * np.median(medians)
    is_swollen = np.take(medians, regions) > limit
    # Its edge lies in other regions, so the limit holds for every voxel.
    return (decay > limit) & (is_swollen.mean() > _LARGE_LESION)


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
        logger.warning(
            "The mask holds no %s, so its response is a typical one. If the scan has "
            "some, widen the mask, or give responses from a similar scan.",
            name,
        )
        brightness, speed = _TYPICAL[name]
        return brightness * white[0] * (white / white[0]) ** speed
    low, high = np.quantile(decay, quantiles, method="nearest")
    return means[(low <= decay) & (decay <= high)].mean(axis=0) / Y00
