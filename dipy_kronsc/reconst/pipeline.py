"""From a prepared scan to a coded volume, whether it came as images or as k-space."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.floor import FloorHints, FloorJudge, FloorState
from dipy_kronsc.denoise.noise import measure_noise
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.atoms import choose_atoms
from dipy_kronsc.reconst.coded import CoarseResidual, CodedVolume, UncodedSignal
from dipy_kronsc.reconst.coder import Coder, show_progress
from dipy_kronsc.reconst.misfit import (
    warn_of_flattening,
    warn_of_misfit,
)
from dipy_kronsc.reconst.one_pass import one_pass
from dipy_kronsc.reconst.restoration import signal_in_residual
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.reconst.two_pass import two_passes
from dipy_kronsc.solvers.problem import synthesise
from dipy_kronsc.solvers.record import ConvergenceWarning
from dipy_kronsc.spatial import SpatialDictionary
from dipy_kronsc.spatial.choice import build_spatial

_NO_FLOOR = FloorHints(is_absent=True)


@dataclass(frozen=True)
class Task:
    """A signal, and what it is to be coded with.

    Attributes
    ----------
    signal : Signal
        Of the V voxels in `mask`.
    S0 : ndarray, shape (V,)
    spatial : list of SpatialDictionary
        Psi of each shift.
    sigma : float, ndarray of shape (V,), or None
        The noise level of the measurements, if the user gave it.
    noise_scale : float
        The noise in the measurements over that in the images of `signal`.
    around : ndarray of shape (V,), or None
        The noise level as the tissue around a small mask shows it.
    floor : FloorHints
    """

    signal: Signal
    S0: NDArray
    mask: NDArray[np.bool_]
    angular: AngularDictionary
    spatial: list[SpatialDictionary]
    settings: Settings
    sigma: float | NDArray | None = None
    noise_scale: float = 1.0
    around: NDArray | None = None
    floor: FloorHints = _NO_FLOOR


@dataclass(frozen=True)
class PreparedScan:
    """A task, and what else the fit keeps of its scan.

    Attributes
    ----------
    outliers : ndarray of bool, shape (slices, volumes)
    unconverged : tuple of str
        A message for each solve of the preparation that did not converge.
    slice_axis : int
    """

    task: Task
    outliers: NDArray[np.bool_]
    unconverged: tuple[str, ...] = ()
    slice_axis: int = USUAL_AXIS


def make_coder(task: Task) -> Coder:
    """Measure the noise of `task`, and choose the atoms that suit it."""
    signal, grid = task.signal, CoarseGrid(task.mask)
    noise = measure_noise(
        signal,
        None if task.sigma is None else task.sigma / task.noise_scale,
        grid,
        task.spatial,
        task.angular.matrix,
        as_map=task.settings.two_passes,
        around=task.around,
        noise_gain=task.floor.noise_gain,
    )
    atoms = choose_atoms(task.angular, signal.images, noise.sigma, grid)
    wanted = task.settings.remove_rician_floor
    floor = FloorJudge(wanted, task.floor, task.S0, task.mask, task.angular.gtab)
    return Coder(task.settings, atoms, task.spatial, noise, grid, floor)


def _guide(task: Task, coder: Coder) -> Coder:
    """Return the coder of the pilot: `coder`, or Haar's where a frame would be slow."""
    if task.spatial[0].orthonormal:
        return coder
    haar = build_spatial("haar", task.mask, task.mask, len(task.spatial))
    return replace(make_coder(replace(task, spatial=haar)), progress=coder.progress)


def code_scan(scan: PreparedScan) -> CodedVolume:
    """Run the passes, and pack their result; warn of each that did not converge."""
    task, settings = scan.task, scan.task.settings
    coder = make_coder(task)
    n_solves = settings.shifts * settings.n_passes
    with show_progress(n_solves, settings.verbose) as progress:
        coder = replace(coder, progress=progress)
        if settings.two_passes:
            solution = two_passes(_guide(task, coder), coder, task.signal, task.S0)
        else:
            solution = one_pass(coder, task.signal)
    unconverged = scan.unconverged + solution.unconverged
    for message in dict.fromkeys(unconverged):
        warn(message, ConvergenceWarning)

    codes = map_items(solution.atoms.in_dictionary, solution.codes)
    fitted = synthesise(codes, task.spatial, task.angular.matrix.T)
    noise, has_lam = coder.noise, not settings.algorithm.greedy
    coarse_residual = uncoded = least_signal = None
    measured, gtab, grid = solution.measured, coder.gtab, coder.grid
    floor = solution.floor
    floor_state: FloorState = "absent" if task.floor.is_absent else "kept"
    if floor is not None:
        floor_state = floor.state
        if settings.two_passes and floor.is_removed:
            over_noise = float(np.median(floor.sigma / noise.sigma))
            least_signal = TUNING.least_signal * over_noise
    if settings.atoms_per_voxel is not None:  # so nothing is kept beside the code
        images = task.signal.images if measured is None else measured
        warn_of_flattening(images, fitted, noise.sigma, gtab, grid, settings)
    elif measured is not None:
        data, fit, sigma = map_items(grid.mean, (measured, fitted, noise.sigma))
        warn_of_misfit(data, fit, sigma, gtab, scan.outliers)
        coarse_residual = CoarseResidual.of(data - fit, noise.typical)
        lost = signal_in_residual(measured, fitted, task.S0, noise.sigma, gtab, grid)
        uncoded = None if lost is None else UncodedSignal.of(lost, noise.typical)
        if uncoded is not None:
            uncoded.add_in_place(fitted, gtab, gtab)
    return CodedVolume(
        codes=codes,
        spatial=task.spatial,
        angular=task.angular,
        mask=task.mask,
        S0=task.S0,
        sigma=noise.typical * task.noise_scale if task.sigma is None else task.sigma,
        noise_map=noise.sigma * task.noise_scale if settings.two_passes else None,
        outliers=scan.outliers,
        slice_axis=scan.slice_axis,
        lam=float(solution.first_lam or solution.lam) if has_lam else None,
        final_lam=float(solution.lam) if has_lam else None,
        interpolation=solution.interpolation,
        coarse_residual=coarse_residual,
        uncoded=uncoded,
        least_signal=least_signal,
        rician_floor=floor_state,
        outliers_repaired=settings.repairs_outliers and bool(scan.outliers.any()),
        converged=not unconverged,
        relative_residual=task.signal.relative_residual(fitted),
        history=solution.history,
        num_threads=settings.num_threads,
    )
