"""Preparing a scan that comes as undersampled k-space."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.damage.repair import report_outliers
from dipy_kronsc.core.samples import Samples
from dipy_kronsc.denoise.floor import FloorHints
from dipy_kronsc.denoise.noise import given_sigma
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.images import prepare_images
from dipy_kronsc.reconst.kspace.b0 import reconstruct_b0
from dipy_kronsc.reconst.kspace.measurements import KSpaceScan
from dipy_kronsc.reconst.kspace.phase_estimation import estimate_phase
from dipy_kronsc.reconst.kspace.unfolding import first_estimate, signal_support
from dipy_kronsc.reconst.memory import check_memory
from dipy_kronsc.reconst.one_pass import one_pass
from dipy_kronsc.reconst.pipeline import PreparedScan, Task, make_coder
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.spatial import Haar
from dipy_kronsc.spatial.choice import build_spatial

_KSPACE_COPIES = 3.0  # the measurements, their residual, and its last value


def prepare_kspace(
    scan: KSpaceScan, angular: AngularDictionary, settings: Settings
) -> PreparedScan:
    """Prepare `scan`, so that Kron-FISTA has ``A Psi`` in the place of Psi."""
    gtab, mask = angular.gtab, scan.mask
    if scan.sampled.all():  # then A^T A = I, and this is the problem of the images
        images = scan.images()
        if scan.phase is not None:
            images = (images * scan.phase.conj()).real
        floor = FloorHints(is_absent=True)
        return prepare_images(
            images, mask, None, angular, settings, USUAL_AXIS, floor=floor
        )
    check_memory(settings, mask, gtab, True, _KSPACE_COPIES * scan.kspace.nbytes)
    sigma = given_sigma(settings.sigma, mask)
    spatial = build_spatial(settings.spatial, mask, mask, settings.shifts)
    if scan.phase is None:
        scan = replace(scan, phase=estimate_phase(scan))

    signal = first_estimate(scan, scan.seen, gtab)
    samples = Samples(signal.images[mask[scan.seen]], np.empty((mask.sum(), 0)), mask)
    outliers, _ = report_outliers(samples, gtab, settings.repairs_outliers, USUAL_AXIS)
    repairs = settings.repairs_outliers and outliers.any()
    if repairs:
        scan = replace(scan, sampled=scan.sampled & ~outliers)
    support = signal_support(signal.images.mean(axis=1), mask, scan.seen)
    if repairs or (support != scan.seen).any():
        signal = first_estimate(scan, support, gtab)

    # What lies outside the mask folds into it, so it is fitted too, and taken out.
    inside, images = mask[support], signal.images
    if not inside.all():
        images = _fit_roughly(signal, support, angular, settings)
        signal = replace(
            signal.minus(images * ~inside[:, None]),
            images=images[inside],
            sampling=scan.sampling(mask, ~gtab.b0s_mask)[0],
        )
    S0, unconverged = reconstruct_b0(scan, support, gtab, images.mean(axis=1))
    # Only the sampled share of the noise reaches the images.
    noise_scale = scan.gain / signal.share**0.5
    task = Task(
        signal, S0[inside], mask, angular, spatial, settings, sigma, noise_scale
    )
    return PreparedScan(task, outliers, unconverged)


def _fit_roughly(
    signal: Signal,
    voxels: NDArray[np.bool_],
    angular: AngularDictionary,
    settings: Settings,
) -> NDArray:
    """Return the images, (V, G), with the default's pilot for what was not sampled."""
    default = replace(
        settings,
        spatial="haar",
        shifts=1,
        lam=None,
        atoms_per_voxel=None,
        second_pass=True,
        refit=True,
    )
    S0 = np.zeros(len(signal.images))  # one pass without a floor needs none
    coder = make_coder(Task(signal, S0, voxels, angular, [Haar(voxels)], default))
    return signal.completed(coder.fitted(one_pass(coder, signal))).images
