"""Preparing a scan that comes as images, sound or damaged."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import AS_STORED, VoxelOrder, axis_by_phase
from dipy_kronsc.core.complex_phase import remove_phase
from dipy_kronsc.core.damage.b0s import mean_b0
from dipy_kronsc.core.damage.missing import fill_samples
from dipy_kronsc.core.damage.only_noise import warn_if_only_noise
from dipy_kronsc.core.damage.repair import leave_out_damage_in_place
from dipy_kronsc.core.samples import Samples, gather_samples
from dipy_kronsc.denoise.floor import FloorHints, floor_in_air
from dipy_kronsc.denoise.noise import given_sigma, noise_around
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.memory import check_memory
from dipy_kronsc.reconst.pipeline import PreparedScan, Task
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.solvers.sampling import Weighting
from dipy_kronsc.spatial.choice import build_spatial


def prepare_images(
    volume: NDArray,
    mask: NDArray[np.bool_],
    weights: NDArray | None,
    angular: AngularDictionary,
    settings: Settings,
    slice_axis: int | None = None,
    is_searched: bool = False,
    order: VoxelOrder = AS_STORED,
    floor: FloorHints | None = None,
) -> PreparedScan:
    """Prepare `volume`, (..., N), inside `mask`, with `weights` of the same shape.

    `is_searched` says that its lost slices have been found, and have weight 0. The
    slices are counted as they are stored, but the result's voxels are in `order`.
    `floor` is what its history says of the Rician floor.
    """
    gtab = angular.gtab
    check_memory(settings, mask, gtab, weights is not None)
    if is_complex := np.iscomplexobj(volume):
        slice_axis = axis_by_phase(volume, mask, slice_axis)
        volume = remove_phase(volume, mask, weights, slice_axis)
    samples = gather_samples(volume, mask, gtab, weights)
    usable = np.ascontiguousarray(order.coded(samples.mask))
    spatial = build_spatial(settings.spatial, mask, usable, settings.shifts)
    sigma = given_sigma(settings.sigma, samples.mask)
    samples, outliers, slice_axis = leave_out_damage_in_place(
        samples, gtab, settings.repairs_outliers, slice_axis, is_searched
    )
    S0 = mean_b0(samples, gtab)
    floor = FloorHints(is_absent=True) if is_complex else floor or FloorHints()
    around = None
    if settings.two_passes and sigma is None and not floor.is_absent:
        around = noise_around(volume, samples.mask, weights, angular, order)
    if order:
        rows, samples = order.rows(samples.mask), samples.reordered(order)
        S0, sigma = S0[rows], sigma[rows] if isinstance(sigma, np.ndarray) else sigma
    signal = _as_signal(samples, gtab, settings)
    warn_if_only_noise(signal.images, S0)
    if sigma is not None:
        floor = FloorHints(floor.is_absent, is_sigma_given=True)
    else:
        floor = replace(floor, air_sigma=floor_in_air(volume, gtab))
    task = Task(
        signal,
        S0,
        samples.mask,
        angular,
        spatial,
        settings,
        sigma,
        around=around,
        floor=floor,
    )
    return PreparedScan(task, outliers, slice_axis=slice_axis)


def _as_signal(samples: Samples, gtab: GradientTable, settings: Settings) -> Signal:
    """Return the signal of `samples`, with a weighted data term if need be."""
    weights = samples.weights
    if weights is None:
        return Signal(samples.signal)
    images = fill_samples(samples.signal, weights, samples.mask, gtab)
    if not settings.algorithm.takes_sampling:  # only regions of zeros get this far
        return Signal(images, weights=weights)
    if settings.two_passes:  # it has no lam to weigh them against, so only ratios count
        weights = weights / weights.max()
    sampling = Weighting(weights)
    measured, share = sampling.forward(samples.signal), float(weights.mean())
    return Signal(images, sampling, measured, share, weights=weights)
