"""From undersampled k-space to a prepared scan: first images, their support, and S0."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.damage.repair import report_outliers
from dipy_kronsc.core.gradients import shell_members, weighted_bvals
from dipy_kronsc.core.samples import Samples
from dipy_kronsc.core.scan import PHASE_STEP, Scan
from dipy_kronsc.denoise.noise import given_sigma
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coder import FitProgress, Refit, make_coder
from dipy_kronsc.reconst.kspace.measurements import KSpaceScan
from dipy_kronsc.reconst.kspace.phase_estimation import estimate_phase
from dipy_kronsc.reconst.memory import check_memory
from dipy_kronsc.reconst.one_pass import default_lam
from dipy_kronsc.reconst.preparation import PreparedScan, prepare_images
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.solvers.fast_fista import fista
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.problem import Problem, synthesise
from dipy_kronsc.solvers.record import Monitor
from dipy_kronsc.spatial import Haar
from dipy_kronsc.spatial.choice import build_spatial

_KSPACE_COPIES = 3.0  # the measurements, their residual, and its last value

# The mean images are only a start, so a few conjugate-gradient steps are enough.
_MEAN_STEPS = 12
_MEAN_TOL = 2e-3

# Outside the mask, signal counts if it passes both of these.
_FAINTEST_SHARE = 0.04  # of the typical signal inside
_FAINTEST_DEVIATIONS = 4  # of the noise

_B0_SHIFTS = 2  # enough to hide the blocks of Haar atoms
_B0_THRESHOLD = 0.01  # of the typical b0: about its noise, which is not yet known
_B0_TOL = 1e-2
_B0_STEPS = 500
_LEAST_S0 = 1e-3  # of the typical b0, since the signal gets divided by it


def prepare_kspace(
    scan: KSpaceScan, angular: AngularDictionary, settings: Settings
) -> PreparedScan:
    """Prepare k-space, so that Kron-FISTA has ``A Psi`` in the place of Psi.

    A applies the phase, the coil maps and the FFT, and keeps what was sampled.
    """
    gtab = angular.gtab
    mask = scan.mask
    if scan.sampled.all():  # then A^T A = I, and this is the problem of the images
        return prepare_images(_as_images(scan, gtab), angular, settings)
    check_memory(settings, mask, gtab, True, _KSPACE_COPIES * scan.kspace.nbytes)
    sigma = given_sigma(settings.sigma, mask)
    spatial = build_spatial(settings.spatial, mask, mask, settings.shifts)
    if scan.phase is None:
        scan = replace(scan, phase=estimate_phase(scan))

    signal = _first_estimate(scan, scan.seen, gtab)
    no_b0s = np.empty((mask.sum(), 0))
    samples = Samples(signal.images[mask[scan.seen]], no_b0s, mask)
    outliers, _ = report_outliers(samples, gtab, settings.repairs_outliers, USUAL_AXIS)
    is_repaired = settings.repairs_outliers and outliers.any()
    if is_repaired:
        scan = replace(scan, sampled=scan.sampled & ~outliers)
    support = _signal_support(signal.images.mean(axis=1), mask, scan.seen)
    if is_repaired or (support != scan.seen).any():
        signal = _first_estimate(scan, support, gtab)

    # What lies outside the mask folds into it, so it is fitted too, and taken out.
    inside = mask[support]
    images = signal.images
    if not inside.all():
        images = _fit_roughly(signal, support, angular, settings, outliers)
        sampling, _ = scan.sampling(mask, ~gtab.b0s_mask)
        signal = signal.minus(images * ~inside[:, None])
        signal = replace(signal, images=images[inside], sampling=sampling)
    S0, unconverged = _reconstruct_b0(scan, support, gtab, images.mean(axis=1))
    return PreparedScan(
        settings,
        signal,
        S0[inside],
        mask,
        spatial,
        angular,
        angular,
        outliers,
        given_sigma=sigma,
        # Only the sampled share of the noise reaches the images.
        noise_scale=scan.gain / signal.share**0.5,
        unconverged=unconverged,
    )


def _as_images(scan: KSpaceScan, gtab: GradientTable) -> Scan:
    """Return the images of fully sampled k-space, less their phase if it is known."""
    images = scan.images()
    if scan.phase is not None:
        images = (images * scan.phase.conj()).real
    return Scan(images, gtab, scan.mask, slice_axis=USUAL_AXIS, steps=(PHASE_STEP,))


def _first_estimate(
    scan: KSpaceScan, voxels: NDArray[np.bool_], gtab: GradientTable
) -> Signal:
    """Complete each volume by its shell's mean image, which all lines together give.

    With the shells' members B, the means M solve ``min ||A(M B) - measured||^2``.
    """
    is_weighted = ~gtab.b0s_mask
    sampling, measured = scan.sampling(voxels, is_weighted)
    members = shell_members(weighted_bvals(gtab)).astype(np.float32)

    def to_images(means: NDArray) -> NDArray:
        return means.reshape(-1, len(members)) @ members

    def adjoint(samples: NDArray) -> NDArray:
        return (sampling.adjoint(samples) @ members.T).ravel()

    def normal(means: NDArray) -> NDArray:
        return adjoint(sampling.forward(to_images(means)))

    right_side = adjoint(measured)
    size = len(right_side)
    operator = LinearOperator((size, size), normal, dtype=np.float32)
    means, _ = cg(operator, right_side, rtol=_MEAN_TOL, maxiter=_MEAN_STEPS)
    images = to_images(means)
    share = float(scan.sampled.mean(axis=(0, 1, 2))[is_weighted].mean())
    signal = Signal(images, sampling, measured, share, noise_gain=share**-0.5)
    return signal.completed(images)


def _signal_support(
    mean: NDArray, mask: NDArray[np.bool_], seen: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return the mask, and the voxels beyond it where `mean`, (V_seen,), has signal."""
    image = np.zeros(mask.shape)
    image[seen] = mean
    outside = ndimage.uniform_filter(image * ~mask, (3, 3, 1))
    below_zero = outside[seen & ~mask & (outside < 0)]  # only noise lies there
    noise = np.sqrt(np.mean(below_zero**2)) if len(below_zero) else 0.0
    typical = np.median(abs(image[mask]))
    faintest = max(_FAINTEST_SHARE * typical, _FAINTEST_DEVIATIONS * noise)
    is_bright = ~mask & (abs(outside) > faintest)
    return mask | (seen & ndimage.binary_dilation(is_bright, np.ones((3, 3, 1))))


def _fit_roughly(
    signal: Signal,
    voxels: NDArray[np.bool_],
    angular: AngularDictionary,
    settings: Settings,
    outliers: NDArray[np.bool_],
) -> NDArray:
    """Return the images, (V, G), with the default's pilot for what was not sampled."""
    settings = replace(settings, second_pass=True, refit=True, verbose=False)
    S0 = np.zeros(len(signal.images))  # only the floor would need it
    scan = PreparedScan(
        settings, signal, S0, voxels, [Haar(voxels)], angular, angular, outliers
    )
    with FitProgress(settings) as progress:
        coder = make_coder(scan, progress)
        solution = coder.code(signal, default_lam(coder), Refit(signal))
    return signal.completed(coder.fitted(solution)).images


def _reconstruct_b0(
    scan: KSpaceScan, voxels: NDArray[np.bool_], gtab: GradientTable, guide: NDArray
) -> tuple[NDArray[np.float32], tuple[str, ...]]:
    """Reconstruct the b0, which has no other directions to learn from.

    It is a multiple of the image `guide`, (V,), plus a difference of few Haar atoms.

    Returns
    -------
    S0 : ndarray, shape (V,)
    unconverged : tuple of str
        A message if the solver did not converge.
    """
    sampling, measured = scan.sampling(voxels, gtab.b0s_mask)
    columns = ColumnSolver(np.ones((gtab.b0s_mask.sum(), 1)))
    images = (guide[:, None] * columns.atoms).astype(np.float32)
    predicted = sampling.forward(images)
    scale = np.vdot(predicted, measured) / (np.vdot(predicted, predicted) or 1)
    images *= scale
    typical = float(np.sqrt(np.mean(images**2))) or 1.0

    difference = measured - scale * predicted
    lams = np.full(len(images), _B0_THRESHOLD * typical)
    shifts = build_spatial("haar", voxels, voxels, _B0_SHIFTS)
    results = []
    for haar in shifts:
        problem = Problem(difference, columns, haar, lams, sampling=sampling)
        results.append(fista(problem, Monitor(), tol=_B0_TOL, max_iter=_B0_STEPS))
    images += synthesise([result.coef.T for result in results], shifts, columns.atoms)

    # What was sampled stays as it was measured, so a fully sampled b0 is exact.
    images = Signal(images, sampling, measured).completed(images).images
    S0 = np.maximum(images.mean(axis=1), np.float32(_LEAST_S0 * typical))
    if all(result.converged for result in results):
        return S0, ()
    return S0, (
        f"The b0 image did not converge in {_B0_STEPS} steps, so S0 is uncertain. "
        "Sample more of the b0's k-space.",
    )
