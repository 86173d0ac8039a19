"""The responses of a scan's tissues, from the scan alone.

The idea is Dhollander, Raffelt and Connelly's (2016): anisotropy finds white matter,
and the signal's decay tells fluid from grey matter. Every threshold here is relative to
the scan's own white matter, so that it holds for a newborn and for fixed tissue too.
"""

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorFit, TensorModel
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.gradients import (
    tensor_volumes,
    unit_directions,
)
from dipy_kronsc.core.sphere import Y00
from dipy_kronsc.odf.msmt.responses import Responses, scan_shells, zonal_basis
from dipy_kronsc.odf.msmt.tissue_signal import (
    TissueSignal,
    contrast,
    shell_means,
    volumes_by_shell,
)

_MAX_VOXELS = 40_000  # of which the purest few hundred make a response
_MIN_VOXELS = 10  # of one tissue

# White matter.
_CANDIDATE_SHARE = 0.1  # of the voxels: the most linear ones may be single fibres
_SINGLE_FIBRE_SHARE = 0.005  # of the voxels: so many of those are kept
_DECAY_RANGE = 0.25  # about the candidates' median; beyond it lie fluid and fat
_MOSTLY_FLUID = 1.6  # times the decay where the contrast is strongest
_MIN_FA = 0.1  # the most anisotropic voxels of pure noise stay below it
_MIN_CONTRAST = 8.0  # likewise, for the energy in degree 2 over the noise's variance
_N_DEGREES = 5  # up to 8, as DIPY's
_SHARPNESSES = np.geomspace(0.05, 30, 80)  # b times a fibre's anisotropy

# Grey matter and fluid.
_ISOTROPIC_FA = 0.3  # of the single fibres'; a three-way crossing has more
_FLUID_DECAY = 2.0  # times white matter's; grey matter has 1 to 1.6
_FLUID_MD = 2.4e-3  # in mm^2/s; no tissue reaches it, not even a newborn's
_WATER_DIFFUSIVITY = 3e-3  # in mm^2/s, at body temperature
_MIN_SIGNAL = 1e-3  # of the b0; less than this is not measured
_N_REGIONS = 5  # along each axis of the brain
_LARGE_LESION = (
    0.1  # of the isotropic voxels; less cannot reach grey matter's quantiles
)
# Of the decay. Below its range grey matter is mixed with white, and above with fluid.
_PURE_QUANTILES = {"fluid": (0.95, 1.0), "grey matter": (0.5, 0.8)}
# For a tissue that the mask lacks: its b0 and decay over white matter's, as in adults.
_TYPICAL = {"fluid": (3.0, 4.5), "grey matter": (1.4, 1.35)}

_NO_WHITE_MATTER = (
    "No white matter was found in this scan: {}. Check the mask and the gradients; or "
    "give responses from another scan (response=, or --response_files); or choose "
    "another ODF."
)


class NoWhiteMatterError(ValueError):
    """A scan in which no fibres can be found to take a response from."""


def estimate_responses(signal: TissueSignal) -> Responses:
    """Estimate the responses of fluid, grey matter and white matter.

    Each is taken from the purest voxels of its tissue. A voxel's decay is
    ``log(b0 / shell's mean)``, averaged over the weighted volumes.

    Raises
    ------
    NoWhiteMatterError
    """
    gtab = signal.gtab
    rows = signal.core[:: 1 + len(signal.core) // _MAX_VOXELS]
    used = tensor_volumes(gtab)
    if used is None:
        raise NoWhiteMatterError(_NO_WHITE_MATTER.format("it has too few directions"))
    if not signal.is_tissue[rows].any():
        cause = "it has no voxel above the noise"
        raise NoWhiteMatterError(_NO_WHITE_MATTER.format(cause))

    samples = signal.values[rows].astype(float)
    means = shell_means(samples, gtab)
    S0 = means[:, 0]
    members = volumes_by_shell(gtab)
    counts = members.sum(axis=1)
    # In fluid a fit may dip below zero.
    decays = -np.log(np.maximum(means[:, 1:] / S0[:, None], _MIN_SIGNAL))
    decay = np.average(decays, axis=1, weights=counts[1:])
    tensors = _fit_tensors(samples / S0[:, None], gtab, used)

    fibres = _single_fibres(tensors.evals, decay, S0, contrast(samples, gtab))
    cosines = tensors.evecs[fibres, :, 0] @ unit_directions(gtab).T
    white = np.zeros((len(members), _N_DEGREES))
    white[0, 0] = S0[fibres].mean() / Y00
    for shell, volumes in enumerate(members[1:], start=1):
        white[shell] = _fit_fibre(cosines[:, volumes], samples[fibres][:, volumes])
    fa = np.median(tensors.fa[fibres])
    sigma = np.median(signal.sigma[rows[fibres]])
    energy = counts @ (Y00 * white[:, 1] / sigma) ** 2
    if not (fa >= _MIN_FA and energy >= _MIN_CONTRAST and white[:, 0].min() > 0):
        cause = f"its most anisotropic voxels, with an FA of {fa:.2f}, could be noise"
        raise NoWhiteMatterError(_NO_WHITE_MATTER.format(cause))

    relative_decay = decay / np.median(decay[fibres])
    # What is darker or slower than half of white matter is bone, fat or air.
    is_tissue = (relative_decay > 0.5) & (0.5 * Y00 * white[0, 0] < S0)
    is_fluid = is_tissue & ((relative_decay > _FLUID_DECAY) | (tensors.md > _FLUID_MD))
    is_grey = is_tissue & ~is_fluid & (tensors.fa < _ISOTROPIC_FA * fa)
    if is_grey.any():
        places = np.argwhere(signal.mask)[rows]
        is_grey[is_grey] = ~_is_oedema(decay[is_grey], places[is_grey])
    fluid = _pure_tissue("fluid", means[is_fluid], decay[is_fluid], white[:, 0])
    grey = _pure_tissue("grey matter", means[is_grey], decay[is_grey], white[:, 0])

    # Without a noise floor a mean may be below zero, and MRtrix divides by it.
    shells = scan_shells(gtab)
    isotropic = np.c_[fluid, grey]
    faintest = np.minimum(np.exp(-_WATER_DIFFUSIVITY * shells), _MIN_SIGNAL)
    return Responses(shells, isotropic.clip(np.outer(faintest, isotropic[0])), white)


def _fit_tensors(
    attenuations: NDArray, gtab: GradientTable, used: NDArray[np.bool_]
) -> TensorFit:
    """Return DIPY's tensors of the `used` volumes, (N,), of ``S / S0``, (V, N)."""
    table = gradient_table(
        gtab.bvals[used],
        bvecs=unit_directions(gtab)[used],
        b0_threshold=gtab.b0_threshold,
    )
    model = TensorModel(table, fit_method="OLS", min_signal=_MIN_SIGNAL)
    return model.fit(attenuations[:, used])


def _single_fibres(
    evals: NDArray, decay: NDArray, S0: NDArray, contrasts: NDArray
) -> NDArray:
    """Return the indices of the voxels that are most like one straight bundle.

    `evals`, (V, 3), are the tensors' falling eigenvalues; the others are (V,).
    """
    n_kept = max(round(_SINGLE_FIBRE_SHARE * len(S0)), _MIN_VOXELS)
    # Fluid may fill most of the mask, but the strongest contrast is never in it.
    fibre_decay = np.median(decay[np.argsort(-contrasts)[: 4 * n_kept]])
    is_fluid = decay > _MOSTLY_FLUID * abs(fibre_decay)
    is_usual = ~is_fluid if is_fluid.mean() > 0.25 else np.ones_like(is_fluid)

    # Dim voxels, and those that hardly decay, look linear through noise alone. And in
    # fluid, all that is left of the signal is noise.
    is_bright = 0.4 * np.median(S0[is_usual]) < S0
    is_decaying = decay > 0.2 * np.median(decay[is_usual])
    is_solid = is_usual & (decay <= np.quantile(decay, 0.75))
    # Over the largest eigenvalue, this would pick b0s that noise has lowered; alone, it
    # would pick voxels with some fluid. The root lies between.
    linearity = (evals[:, 0] - evals[:, 1]) / np.sqrt(evals[:, 0])
    linearity *= is_bright & is_decaying & is_solid

    n_candidates = max(round(_CANDIDATE_SHARE * len(S0)), n_kept)
    candidates = np.argsort(-linearity, kind="stable")[:n_candidates]
    typical = np.quantile(decay[candidates[: 4 * n_kept]], 0.5, method="lower")
    is_typical = abs(decay[candidates] - typical) <= _DECAY_RANGE * abs(typical)
    return candidates[is_typical][:n_kept]


def _is_oedema(decay: NDArray, places: NDArray) -> NDArray[np.bool_]:
    """Return which isotropic voxels decay faster than those of most regions, (V,).

    A lesion may have more voxels than the cortex, but it lies in fewer regions.
    `decay` is (V,), and `places`, (V, ndim), are the voxels' indices.
    """
    cells = (places - places.min(axis=0)) * _N_REGIONS // (np.ptp(places, axis=0) + 1)
    regions = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    medians = ndimage.median(decay, regions, np.arange(regions.max() + 1))
    limit = (1 + _DECAY_RANGE) * np.median(medians)
    is_swollen = np.take(medians, regions) > limit
    # Its edge lies in other regions, so the limit holds for every voxel.
    return (decay > limit) & (is_swollen.mean() > _LARGE_LESION)


def _fit_fibre(cosines: NDArray, samples: NDArray) -> NDArray:
    """Return the zonal coefficients of ``a + b exp(-k cos^2)``, fitted to `samples`.

    Three numbers can be had from any shell, however few its directions. `cosines` are
    those between each sample's direction and its voxel's fibre; both are (V, G).
    """
    samples = samples.ravel()
    nodes, weights = leggauss(32)
    misfits = []
    profiles = []
    for k in _SHARPNESSES:
        design = np.c_[np.ones(len(samples)), np.exp(-k * cosines.ravel() ** 2)]
        a, b = np.linalg.lstsq(design, samples)[0]
        misfits.append(np.linalg.norm(design @ (a, b) - samples))
        profiles.append(a + b * np.exp(-k * nodes**2))
    profile = profiles[np.argmin(misfits)]
    return 2 * np.pi * (weights * profile) @ zonal_basis(nodes, _N_DEGREES)


def _pure_tissue(name: str, means: NDArray, decay: NDArray, white: NDArray) -> NDArray:
    """Return the response of an isotropic tissue, (n_shells,), from its purest voxels.

    Parameters
    ----------
    name : {"fluid", "grey matter"}
    means : ndarray, shape (V, n_shells)
        The b0 and the shells' means in the tissue's voxels.
    decay : ndarray, shape (V,)
    white : ndarray, shape (n_shells,)
        The degree 0 of white matter's response, for want of voxels.
    """
    if len(means) < _MIN_VOXELS:
        logger.warning(
            "The mask holds no %s, so its response is a typical one. If the scan has "
            "some, widen the mask, or give responses from a similar scan.",
            name,
        )
        brightness, speed = _TYPICAL[name]
        return brightness * white[0] * (white / white[0]) ** speed
    low, high = np.quantile(decay, _PURE_QUANTILES[name], method="nearest")
    return means[(low <= decay) & (decay <= high)].mean(axis=0) / Y00
