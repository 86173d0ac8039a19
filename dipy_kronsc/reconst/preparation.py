"""What comes before the passes: the usable samples, the dictionaries, the memory."""

from dataclasses import dataclass, replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import (
    AS_STORED,
    USUAL_AXIS,
    VoxelOrder,
    axis_by_phase,
    world_order,
)
from dipy_kronsc.core.complex_phase import remove_phase
from dipy_kronsc.core.damage.b0s import mean_b0
from dipy_kronsc.core.damage.mending import mended, warn_of_damage
from dipy_kronsc.core.damage.missing import fill_samples
from dipy_kronsc.core.damage.only_noise import warn_if_only_noise
from dipy_kronsc.core.damage.repair import leave_out_damage_in_place
from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.core.samples import Samples, gather_samples
from dipy_kronsc.core.scan import (
    FLOOR_STEP,
    Scan,
    held_bytes,
    is_complex,
    origins_of,
    volume_names,
)
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.floor import FloorHints, FloorJudge, floor_in_air
from dipy_kronsc.denoise.noise import given_sigma, noise_around
from dipy_kronsc.denoise.signal import Coverage, Signal, SignalWithGaps
from dipy_kronsc.reconst.memory import check_memory
from dipy_kronsc.reconst.settings import Settings, angular_in_order
from dipy_kronsc.solvers.sampling import Weighting
from dipy_kronsc.spatial import SpatialDictionary
from dipy_kronsc.spatial.choice import build_spatial

_NO_FLOOR = FloorHints(is_absent=True)
_NEARLY_ALL = 1 - TUNING.little_missing


@dataclass(frozen=True)
class PreparedScan:
    """All that the passes need of a scan, whether it came as images or as k-space.

    Attributes
    ----------
    settings : Settings
    signal : Signal
        The G diffusion-weighted samples of the V voxels in `mask`.
    S0 : ndarray, shape (V,)
    mask : ndarray of bool
        The usable voxels, with the axes in `order`.
    spatial : list of SpatialDictionary
        Psi of each shift.
    angular, stored_angular : AngularDictionary
        Gamma, with its directions in the axes of `mask`, and in the stored axes.
    outliers : ndarray of bool, shape (slices, volumes)
        The slices that were found to have lost signal, along the stored `slice_axis`.
    earlier_outliers : ndarray of bool, shape (slices, volumes), or None
        The slices that `preprocess` had left out already, or that were mended.
    slice_axis : int
    order : VoxelOrder
    given_sigma : float, ndarray of shape (V,), or None
        The noise level of the measurements, if the user gave it.
    surrounding_sigma : ndarray of shape (V,), or None
        The noise level as the tissue around a small mask shows it.
    noise_scale : float
        The noise in the measurements over that in the images of `signal`.
    floor_hints : FloorHints
    unconverged : tuple of str
        A message for each solve of the preparation that did not converge.
    """

    settings: Settings
    signal: Signal
    S0: NDArray
    mask: NDArray[np.bool_]
    spatial: list[SpatialDictionary]
    angular: AngularDictionary
    stored_angular: AngularDictionary
    outliers: NDArray[np.bool_]
    earlier_outliers: NDArray[np.bool_] | None = None
    slice_axis: int = USUAL_AXIS
    order: VoxelOrder = AS_STORED
    given_sigma: float | NDArray | None = None
    surrounding_sigma: NDArray | None = None
    noise_scale: float = 1.0
    floor_hints: FloorHints = _NO_FLOOR
    unconverged: tuple[str, ...] = ()

    @property
    def floor_judge(self) -> FloorJudge:
        """The test of whether these samples have a Rician floor."""
        wanted = self.settings.remove_rician_floor
        gtab = self.angular.gtab
        return FloorJudge(wanted, self.floor_hints, self.S0, self.mask, gtab)


def prepare_images(
    scan: Scan, angular: AngularDictionary, settings: Settings
) -> PreparedScan:
    """Gather the usable samples of a scan, leave out its damage, and build Psi.

    Parameters
    ----------
    scan : Scan
        As the model has checked it: the mask is boolean, and any weights have the
        shape of the data, (X, Y, Z, N) or (X, Y, N).
    angular : AngularDictionary
        Gamma, in the stored axes.
    settings : Settings

    Returns
    -------
    PreparedScan
    """
    iterates = scan.weights is not None
    if scan.weights is not None and settings.two_passes:
        weights = scan.weights[tuple(some_rows(np.argwhere(scan.mask)).T)]
        iterates = weights.mean(dtype=float) < _NEARLY_ALL * weights.max()
    check_memory(settings, scan.mask, angular.gtab, iterates, held_bytes(scan))
    order = _coding_order(scan, settings)
    angular, stored_angular = angular_in_order(angular, settings, order)
    gtab = angular.gtab

    volume = scan.data
    slice_axis = scan.slice_axis
    if np.iscomplexobj(volume):
        slice_axis = axis_by_phase(volume, scan.mask, slice_axis)
        volume = remove_phase(volume, scan.mask, scan.weights, slice_axis)
    is_searched = scan.outliers is not None
    real = replace(scan, data=volume, slice_axis=slice_axis)
    if settings.repairs_outliers:
        real = mended(real)
    else:
        warn_of_damage(real)
    samples = gather_samples(real.data, scan.mask, gtab, real.weights)
    mask = np.ascontiguousarray(order.coded(samples.mask))
    spatial = build_spatial(settings.spatial, scan.mask, mask, settings.shifts)
    sigma = given_sigma(settings.sigma, samples.mask)

    names = volume_names(origins_of(scan))
    samples, outliers, slice_axis = leave_out_damage_in_place(
        samples, gtab, settings.repairs_outliers, real.slice_axis, is_searched, names
    )
    S0 = mean_b0(samples, gtab, names)

    has_no_floor = is_complex(scan) or FLOOR_STEP in scan.steps
    hints = FloorHints(has_no_floor, is_sigma_given=True)
    surrounding_sigma = None
    if sigma is None:
        hints = FloorHints(has_no_floor, scan.noise_gain, floor_in_air(volume, gtab))
        if settings.two_passes and not has_no_floor:
            surrounding_sigma = noise_around(
                volume, samples.mask, scan.weights, angular, order
            )

    if order != AS_STORED:
        rows = order.rows(samples.mask)
        samples = samples.reordered(order)
        S0 = S0[rows]
        if isinstance(sigma, np.ndarray):
            sigma = sigma[rows]
    signal = _as_signal(samples, gtab, settings)
    warn_if_only_noise(signal.images, S0)
    return PreparedScan(
        settings,
        signal,
        S0,
        mask,
        spatial,
        angular,
        stored_angular,
        outliers,
        earlier_outliers=real.outliers,
        slice_axis=slice_axis,
        order=order,
        given_sigma=sigma,
        surrounding_sigma=surrounding_sigma,
        floor_hints=hints,
    )


def _coding_order(scan: Scan, settings: Settings) -> VoxelOrder:
    """Return the world's order of the axes, so that their storage changes no result.

    One pass stays as the paper has it, and a user's own Psi is tied to the stored grid.
    """
    may_reorder = settings.two_passes and isinstance(settings.spatial, str)
    if may_reorder and scan.affine is not None and scan.data.ndim == 4:
        return world_order(scan.affine)
    return AS_STORED


def _as_signal(samples: Samples, gtab: GradientTable, settings: Settings) -> Signal:
    """Return the signal of `samples`, with a weighted data term if need be."""
    weights = samples.weights
    if weights is None:
        return Signal(samples.signal)
    images = fill_samples(samples.signal, weights, samples.mask, gtab)
    coverage = Coverage.of(weights)
    if not settings.algorithm.takes_sampling:  # only regions of zeros get this far
        return Signal(images, coverage=coverage)
    if settings.two_passes:  # no lam is given to weigh them against: only ratios count
        weights /= weights.max()
    share = float(weights.mean())
    if settings.two_passes and share >= _NEARLY_ALL:
        places = np.flatnonzero(weights < 1)
        return SignalWithGaps(
            images,
            coverage=coverage,
            places=places,
            samples=samples.signal.take(places),
            weights=weights.take(places),
        )
    sampling = Weighting(weights)
    measured = sampling.forward(samples.signal)
    return Signal(images, sampling, measured, share, coverage=coverage)
