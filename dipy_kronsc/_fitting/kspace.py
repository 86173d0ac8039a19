"""From undersampled k-space to a coded volume."""

import warnings
from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from dipy_kronsc._coding.atoms import choose_atoms
from dipy_kronsc._coding.coder import Coder
from dipy_kronsc._coding.one_pass import one_pass
from dipy_kronsc._coding.settings import Settings
from dipy_kronsc._columns.solver import ColumnSolver
from dipy_kronsc._damage.repair import report_outliers
from dipy_kronsc._fitting.budget import check_memory
from dipy_kronsc._fitting.pipeline import code_scan, code_signal
from dipy_kronsc._kspace.phase import estimate_phase
from dipy_kronsc._kspace.scan import KSpaceScan
from dipy_kronsc._noise.noise import find_noise, given_sigma
from dipy_kronsc._qspace.shells import shell_members, weighted_bvals
from dipy_kronsc._samples.coarse_grid import Cells
from dipy_kronsc._samples.phase import remove_phase
from dipy_kronsc._samples.samples import Samples
from dipy_kronsc._samples.signal import Signal
from dipy_kronsc._solvers.fista import fista
from dipy_kronsc._solvers.problem import Problem, synthesise
from dipy_kronsc._solvers.record import ConvergenceWarning, Monitor
from dipy_kronsc._volume.coded import CodedVolume
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.spatial import Haar
from dipy_kronsc.spatial._choice import build_spatial, shift_offsets

_MEAN_STEPS = 12
# Outside the mask, signal counts from this share of the signal inside.
_FAINTEST = 0.04
_B0_SHIFTS, _B0_THRESHOLD, _B0_TOL, _B0_STEPS = 2, 0.01, 1e-2, 500


def code_kspace(
    scan: KSpaceScan, angular: AngularDictionary, settings: Settings
) -> CodedVolume:
    """Fit `scan` by Kron-FISTA, with ``A Psi`` in the place of Psi."""
    gtab, mask = angular.gtab, scan.mask
    if scan.sampled.all():  # then A^T A = I, and this is the problem of the images
        images = scan.images()
        real = (
            remove_phase(images, mask)
            if scan.phase is None
            else (images * scan.phase.conj()).real
        )
        return code_scan(real, mask, None, angular, settings)
    check_memory(settings, mask, gtab, True, 3.0 * scan.kspace.nbytes)
    given = given_sigma(settings.sigma, mask)
    spatial = build_spatial(settings.spatial, mask, mask, settings.shifts)
    if scan.phase is None:
        scan = replace(scan, phase=estimate_phase(scan))

    signal = _first_estimate(scan, scan.seen, gtab)
    mean = signal.images.mean(axis=1)
    samples = Samples(signal.images[mask[scan.seen]], np.empty(0), mask)
    outliers = report_outliers(samples, gtab, settings)
    repairs = settings.repair_outliers and outliers.any()
    if repairs:
        scan = replace(scan, sampled=scan.sampled & ~outliers)
    support = _support(mean, mask, scan.seen)
    if repairs or (support != scan.seen).any():
        signal = _first_estimate(scan, support, gtab)
    if (support != mask).any():
        # What lies outside the mask folds into it, so it is fitted too, and taken out.
        plain = replace(
            settings,
            spatial="haar",
            shifts=1,
            lam=None,
            atoms_per_voxel=None,
            second_pass=True,
            refit=True,
        )
        coder = _coder(signal, None, support, [Haar(support)], angular, plain)
        images = signal.completed(coder.fitted(one_pass(coder, signal))).images
        S0, S0_converged = _reference(scan, support, gtab, images.mean(axis=1))
        S0 = S0[mask[support]]
        inside, images[mask[support]] = images[mask[support]], 0
        sampling = scan.sampling(mask, ~gtab.b0s_mask)[0]
        signal = replace(signal.minus(images), images=inside, sampling=sampling)
    else:
        S0, S0_converged = _reference(scan, mask, gtab, signal.images.mean(axis=1))

    # Only the sampled share of the noise reaches the images.
    reach = signal.share**0.5
    level = None if given is None else given * reach / scan.gain
    coded = code_signal(
        _coder(signal, level, mask, spatial, angular, settings), signal, S0, given
    )
    return replace(
        coded,
        sigma=coded.sigma * scan.gain / reach if given is None else given,
        noise_map=None
        if coded.noise_map is None
        else coded.noise_map * np.float32(scan.gain / reach),
        outliers=outliers,
        converged=coded.converged and S0_converged,
    )


def _coder(
    signal: Signal,
    sigma: float | NDArray | None,
    mask: NDArray[np.bool_],
    spatial: list,
    angular: AngularDictionary,
    settings: Settings,
) -> Coder:
    """Return a coder for the noise that the solver meets: that in the images."""
    cells = Cells(mask)
    noise = find_noise(
        signal.images, None, sigma, cells, spatial, angular.matrix, settings.two_passes
    )
    atoms = choose_atoms(angular, signal.images, noise.sigma, cells)
    return Coder(settings, atoms, spatial, noise, cells)


def _first_estimate(
    scan: KSpaceScan, voxels: NDArray[np.bool_], gtab: GradientTable
) -> Signal:
    """Complete each volume by its shell's mean image, which all lines together give."""
    weighted, bvals = ~gtab.b0s_mask, weighted_bvals(gtab)
    sampling, measured = scan.sampling(voxels, weighted)
    members = shell_members(bvals).astype(np.float32)
    shape = int(voxels.sum()), len(members)

    def normal(means: NDArray) -> NDArray:
        return (
            sampling.adjoint(sampling.forward(means.reshape(shape) @ members))
            @ members.T
        ).ravel()

    operator = LinearOperator((shape[0] * shape[1],) * 2, normal, dtype=np.float32)
    means = cg(
        operator,
        (sampling.adjoint(measured) @ members.T).ravel(),
        rtol=2e-3,
        maxiter=_MEAN_STEPS,
    )[0]
    share = float(scan.sampled.mean(axis=(0, 1, 2))[weighted].mean())
    images = means.reshape(shape) @ members
    return Signal(images, sampling, measured, share, share**-0.5).completed(images)


def _support(
    mean: NDArray, mask: NDArray[np.bool_], seen: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return the mask, and the voxels beyond where `mean`, (V_seen,), has signal."""
    image = np.zeros(mask.shape)
    image[seen] = mean
    faintest = _FAINTEST * np.median(abs(image[mask]))
    image = ndimage.uniform_filter(image * ~mask, (3, 3, 1))
    below_zero = image[seen & ~mask & (image < 0)]
    noise = np.sqrt(np.mean(below_zero**2)) if len(below_zero) else 0.0
    bright = ~mask & (abs(image) > max(faintest, 4 * noise))
    return mask | (seen & ndimage.binary_dilation(bright, np.ones((3, 3, 1))))


def _reference(
    scan: KSpaceScan, voxels: NDArray[np.bool_], gtab: GradientTable, guide: NDArray
) -> tuple[NDArray[np.float32], bool]:
    """Return S0, (V,): a multiple of the image `guide`, plus a sparse difference.

    Also returns whether that converged, and warns if not.
    """
    sampling, measured = scan.sampling(voxels, gtab.b0s_mask)
    columns = ColumnSolver(np.ones((gtab.b0s_mask.sum(), 1)))
    guide = (guide[:, None] * columns.atoms).astype(np.float32)
    seen = sampling.forward(guide)
    scale = np.vdot(seen, measured) / (np.vdot(seen, seen) or 1)
    guide *= scale
    typical = float(np.sqrt(np.mean(guide**2))) or 1.0
    rest, lams = measured - scale * seen, np.full(len(guide), _B0_THRESHOLD * typical)
    spatial = [
        Haar(voxels, offset=offset) for offset in shift_offsets(voxels, _B0_SHIFTS)
    ]
    results = [
        fista(
            Problem(rest, columns, haar, lams, sampling=sampling),
            Monitor(),
            tol=_B0_TOL,
            max_iter=_B0_STEPS,
        )
        for haar in spatial
    ]
    if not (converged := all(result.converged for result in results)):
        warnings.warn(
            f"The b0 image did not converge in {_B0_STEPS} steps, so S0 is uncertain. "
            "Sample more of the b0's k-space.",
            ConvergenceWarning,
            stacklevel=4,
        )
    images = guide + synthesise([r.coef.T for r in results], spatial, columns.atoms)
    images = Signal(images, sampling, measured).completed(images).images
    return np.maximum(images.mean(axis=1), np.float32(1e-3 * typical)), converged
