"""The order of the solves: the paper's one pass, or the adaptive two."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._adaptive.interpolation import choose_target
from dipy_kronsc._coding.coder import Coder, Outcome, Refit
from dipy_kronsc._columns.codes import combine, per_entry
from dipy_kronsc._columns.solver import ColumnSolver
from dipy_kronsc._noise.level import rician_bias
from dipy_kronsc._qspace.shells import find_shells, weighted_bvals
from dipy_kronsc._samples.signal import Signal
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._wiener.filter import local_wiener

# Thresholds in units of the noise. Greedy picks are not shrunk, so they need more.
_LASSO_THRESHOLD, _GREEDY_THRESHOLD, _SECOND_THRESHOLD = 3.0, 3.5, 0.5
# The noise left in the filtered signal, and in its blend with a share of the data.
_FILTERED_NOISE, _BLEND_NOISE, _DATA_SHARE = 0.3, 0.7, 0.5
# The mean over shifts evens out what a sparser code leaves in each.
_THRESHOLD_WITH_SHIFTS = 0.8
_NEARLY_ALL, _FILTERED_STEPS = 0.85, 6
# For each shift and shell. It is met on a sample of the atoms, hence the margin.
_MOST_ATOMS_PER_VOXEL, _SAMPLED_ATOMS = 7.6, 4000
_ALWAYS_ALLOWED = 2000  # a few voxels have too little to share


def one_pass(coder: Coder, signal: Signal) -> Outcome:
    """Code the signal as the paper does, with a refit if the settings ask."""
    if coder.settings.remove_rician_floor:
        pilot = coder.code(signal, _automatic_lam(coder), Refit(signal))
        signal = signal.minus(rician_bias(coder.fitted(pilot), coder.noise.sigma))
    return _first_pass(coder, signal)


def two_passes(coder: Coder, signal: Signal, S0: NDArray) -> Outcome:
    """Wiener-filter the signal with a first fit as the guide, and code the result."""
    sigma, gtab, cells = coder.noise.sigma, coder.atoms.angular.gtab, coder.cells
    first, clean = _filter(coder, signal)
    first = replace(first, codes=[])  # they have served
    signal = signal.completed(clean)
    images = signal.images
    if coder.settings.remove_rician_floor:
        bias = rician_bias(clean, sigma)
        clean -= bias
        images = np.subtract(images, bias, out=bias)
    by_atoms = partial(_predict_hidden, coder.atoms.columns.gamma)
    target, table, weights = choose_target(
        images, clean, S0, sigma, cells, gtab, by_atoms
    )
    wanted = Signal(target)
    if table is gtab:  # on the measured directions the data can have a say in the refit
        blend = Signal(combine(1 - _DATA_SHARE, target, _DATA_SHARE, images))
        noise_left = _BLEND_NOISE
    else:
        roots = np.sqrt(weights, dtype=np.float32)
        map_blocks(
            lambda rows: np.multiply(target[rows], roots, out=target[rows]),
            len(target),
            16384,
        )
        coder = replace(coder, atoms=coder.atoms.on(table, weights))
        blend, noise_left = wanted, _FILTERED_NOISE
    del clean, images
    lam = _second_lam(coder, target)
    second = coder.code(wanted, lam, Refit(blend, lam, noise_left))
    return replace(
        second,
        lam=first.lam,
        history=first.history,
        misses=first.misses + second.misses,
    )


def _filter(coder: Coder, signal: Signal) -> tuple[Outcome, NDArray]:
    """Return the first pass, and the signal as filtered with its help, (V, G)."""
    sigma, mask = coder.noise.sigma, coder.cells.mask
    if signal.share >= _NEARLY_ALL:
        # One step of Kron-FISTA from the estimate, which is the plain lasso of the
        # images, is then as good as many.
        first = _first_pass(coder, Signal(signal.images))
        pilot = coder.fitted(first)
        return first, local_wiener(signal.completed(pilot).images, pilot, sigma, mask)
    first = _first_pass(coder, signal)
    clean = coder.fitted(first)
    # The filter takes the place of the shrinkage in a few more, and longer, steps.
    step = min(1 / signal.share, 2.0)
    sigma = sigma * (step * signal.noise_gain * signal.share**0.5)
    for _ in range(_FILTERED_STEPS):
        clean = local_wiener(signal.completed(clean, step).images, clean, sigma, mask)
    return first, clean


def _automatic_lam(coder: Coder) -> float:
    greedy = coder.settings.algorithm.greedy
    return (_GREEDY_THRESHOLD if greedy else _LASSO_THRESHOLD) * coder.noise.on_atoms


def _first_pass(coder: Coder, signal: Signal) -> Outcome:
    settings = coder.settings
    lam = settings.lam or _automatic_lam(coder)
    refit = Refit(signal) if settings.refit else None
    if settings.atoms_per_voxel is None:
        return coder.code(signal, lam, refit)
    outcome = coder.reach(signal, lam, settings.atoms_per_voxel)
    return outcome if refit is None else coder.refit(outcome, refit)


def _second_lam(coder: Coder, signal: NDArray) -> float:
    """Return a small lam, raised where the code would not stay sparse."""
    spatial, *shifted = coder.spatial
    threshold = _THRESHOLD_WITH_SHIFTS if shifted else _SECOND_THRESHOLD
    lam = threshold * coder.noise.on_atoms
    rows = np.random.default_rng(0).permutation(spatial.shape[1])[:_SAMPLED_ATOMS]
    targets, ratios = spatial.analysis(signal)[rows], coder.noise.ratios[0][rows]
    n_shells = len(find_shells(weighted_bvals(coder.atoms.angular.gtab)))
    allowed = max(_MOST_ATOMS_PER_VOXEL * n_shells * spatial.shape[0], _ALWAYS_ALLOWED)
    budget = allowed * len(rows) / spatial.shape[1]
    code = None
    while True:
        code = coder.atoms.columns.lasso(targets, lam * ratios, code).code
        if code.nnz <= budget:
            return lam
        lam *= max(code.nnz / budget, 1.03) ** 1.5


def _predict_hidden(
    gamma: NDArray, signal: NDArray, sigma: NDArray, hidden: NDArray
) -> NDArray:
    """Predict the `hidden` columns of `signal` as the second pass would, roughly."""
    columns, seen = (
        ColumnSolver(gamma[~hidden]),
        np.ascontiguousarray(signal[:, ~hidden]),
    )
    code = columns.lasso(seen, _SECOND_THRESHOLD * sigma.astype(float)).code
    sizes = abs(code.data) / per_entry(code, sigma) + _SECOND_THRESHOLD
    return columns.ridge(seen, code, (_FILTERED_NOISE / sizes) ** 2) @ gamma[hidden].T
