"""From a checked scan to a coded volume."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._coding.atoms import choose_atoms
from dipy_kronsc._coding.coder import Coder
from dipy_kronsc._coding.one_pass import one_pass, two_passes
from dipy_kronsc._coding.progress import show_progress
from dipy_kronsc._coding.settings import Settings
from dipy_kronsc._damage.b0s import mean_b0
from dipy_kronsc._damage.repair import (
    as_signal,
    floor_settings,
    warn_if_only_noise,
    without_damage,
)
from dipy_kronsc._fitting.budget import check_memory
from dipy_kronsc._noise.noise import find_noise, given_sigma
from dipy_kronsc._samples.coarse_grid import Cells
from dipy_kronsc._samples.samples import gather_samples
from dipy_kronsc._samples.signal import Signal
from dipy_kronsc._solvers.problem import synthesise
from dipy_kronsc._solvers.record import ConvergenceWarning
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._volume.coded import CodedVolume
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.spatial._choice import build_spatial


def code_scan(
    volume: NDArray,
    mask: NDArray[np.bool_],
    weights: NDArray | None,
    angular: AngularDictionary,
    settings: Settings,
) -> CodedVolume:
    """Fit `volume`, (..., N), inside `mask`, with `weights` of the same shape."""
    gtab = angular.gtab
    check_memory(
        settings,
        mask,
        gtab,
        weights is not None or settings.repair_outliers,
    )
    samples = gather_samples(volume, mask, gtab, weights)
    spatial = build_spatial(settings.spatial, mask, samples.mask, settings.shifts)
    given = given_sigma(settings.sigma, samples.mask)
    S0 = mean_b0(samples, gtab)
    samples, outliers = without_damage(samples, gtab, settings)
    signal, mask, cells = (
        as_signal(samples, gtab, settings),
        samples.mask,
        Cells(samples.mask),
    )
    warn_if_only_noise(signal.images, S0)
    settings = floor_settings(signal.images, settings)
    noise = find_noise(
        signal.images,
        samples.weights,
        given,
        cells,
        spatial,
        angular.matrix,
        settings.two_passes,
    )
    del samples
    atoms = choose_atoms(angular, signal.images, noise.sigma, cells)
    coder = Coder(settings, atoms, spatial, noise, cells)
    return replace(code_signal(coder, signal, S0, given), outliers=outliers)


def code_signal(
    coder: Coder, signal: Signal, S0: NDArray, given_sigma: float | NDArray | None
) -> CodedVolume:
    """Run the passes, and pack their result; warn of each rule that was not met."""
    settings, angular, noise = coder.settings, coder.atoms.angular, coder.noise
    with show_progress(
        settings.shifts * settings.n_passes, settings.verbose
    ) as progress:
        coder = replace(coder, progress=progress)
        outcome = (
            two_passes(coder, signal, S0)
            if settings.two_passes
            else one_pass(coder, signal)
        )
    codes = map_items(outcome.atoms.in_dictionary, outcome.codes)
    fitted = synthesise(codes, coder.spatial, angular.matrix.T)
    for message in dict.fromkeys(outcome.misses):
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return CodedVolume(
        codes=codes,
        spatial=list(coder.spatial),
        angular=angular,
        mask=coder.cells.mask,
        S0=S0,
        sigma=noise.typical if given_sigma is None else given_sigma,
        noise_map=noise.sigma if settings.two_passes else None,
        lam=None if settings.algorithm.greedy else float(outcome.lam),
        converged=not outcome.misses,
        relative_residual=signal.relative_residual(fitted),
        history=outcome.history,
        num_threads=settings.num_threads,
    )
