"""The fibre density and the tissue fractions of a volume, from its signal.

It is a multi-tissue constrained deconvolution (Jeurissen et al., NeuroImage 103, 2014)
of all voxels at once. The columns of A are the signals of white matter along `N_AXES`
axes u, of fluid and of grey matter. With the signal y in units of white matter's b0,
the weights w >= 0 minimise::

    1/2 ||A w - y||^2 + fibre cost s sqrt(G) sum_u w_u
                      + continuity s / 2 sum_u ||u . grad(w_u / m)||^2

Here s is the noise, G the number of weighted volumes, and m the voxel's angular
contrast over a single fibre's. The last term lets a fibre continue along itself
(Reisert and Kiselev, Fiber continuity, 2011). The ODF is the fibres' weights in
spherical harmonics, slightly blurred.

benchmarks/densities.py measures what the constants here trade against each other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.gradients import (
    count_axes,
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.rows import BLOCK, some_rows
from dipy_kronsc.core.sphere import Y00, sh_basis, sh_degrees, spread_directions
from dipy_kronsc.odf.msmt.admm import (
    RELAXATION,
    Deconvolution,
    admm_steps,
    continuity_graph,
    zero_state,
)
from dipy_kronsc.odf.msmt.responses import Responses
from dipy_kronsc.odf.msmt.tissue_signal import USUAL_VOXEL_MM, TissueSignal, contrast
from dipy_kronsc.solvers.record import ConvergenceWarning

# About 13 degrees apart; with the other two tissues, a row fills whole registers. 158
# resolve and track no better, and 78 add half a degree to the error in crossings.
N_AXES = 110
_N_ATOMS = N_AXES + 2
# The continuity over the noise, at `USUAL_VOXEL_MM`. More steadies the lobes of real
# scans, but fills small lesions and thins out crossings of many bundles.
_CONTINUITY = 0.65
# What continues is the density over the voxel's contrast, as a share of a fibre's that
# is at least this. So faint lobes are held steady, yet little leaks into grey matter.
_MIN_CONTRAST = 0.3
# The l1 weight on fibres over the noise. One shell cannot tell grey matter from fibres
# in all directions plus fluid, and this decides for grey matter.
_FIBRE_COST = 0.0055
# Of the noise over white matter's b0. Below it, the axes' spacing is the larger error.
_NOISE_RANGE = (1 / 40, 1 / 5)
# Voxels beyond this range mostly belong to brains that are smaller or larger.
_VOXEL_RANGE_MM = (1.25, 3.0)

# Each lobe is blurred by exp(-blur l (l + 1)). With one shell, blur is this over the
# number of directions: sharp lobes track best, unless they are unsure.
_BLUR_OF_ONE_DIRECTION = 0.15
_BLUR_RANGE = (0.004, 0.011)
# Several shells resolve far sharper lobes, which this brings to the height of MRtrix's.
_BLUR_OF_SHELLS = 0.017

# A fibre's degree 2 is under 0.44 of its mean at b=1000, and over 0.56 at b=2000.
_SHARPNESS_RANGE = (0.44, 0.56)
# At b=2000 the degrees 6 and 8 matter. They take 45 directions; 20 do not show them.
_DIRECTIONS_RANGE = (20, 45)
# What such aliasing adds, so that lobes repeat between scans. A ridge on the weights
# does as much, but resolves crossings worse.
_CONTINUITY_OF_ALIASING = 2.0
_BLUR_OF_ALIASING = 0.0125  # lobes are then about as wide as MRtrix's

# This only sets the speed: each isotropic atom competes with about 6 fibre atoms.
_ISOTROPIC_SCALE = 2.5
_MAX_STEPS = 400
_MONITORED_SH_ORDER = 8  # so that the fit's order does not change where ADMM stops
# From so many voxels on, ADMM starts from the solution in coarse voxels, where the slow
# exchange between tissues settles cheaply.
_MANY_VOXELS = 16_000
_COARSE_STEPS = 24


class _Schedule(NamedTuple):
    """How ADMM steps, and when it stops.

    Attributes
    ----------
    penalty : float
        ADMM's penalty, per volume of the scan.
    relaxation : float
    n_steps : int
    tolerance : float
        It stops once `n_steps` have changed the result by less than this share.
    """

    penalty: float
    relaxation: float
    n_steps: int
    tolerance: float

    def steps(self, problem: Deconvolution, state: NDArray) -> Iterator[NDArray]:
        """Return the `admm_steps` of `problem` from `state`."""
        penalty = self.penalty * len(problem.atoms)
        return admm_steps(problem, penalty, state, self.relaxation)


# Both end within some 7% of the optimum, which is far below what the noise does.
_FROM_ZERO = _Schedule(0.025, RELAXATION, n_steps=10, tolerance=0.015)
_FROM_COARSE = _Schedule(0.025, 1.9, n_steps=4, tolerance=0.025)


@dataclass(frozen=True)
class Densities:
    """The fibre density and the tissues of V voxels.

    Attributes
    ----------
    shm_coeff : ndarray of float32, shape (V, n_coeff)
        The fibre density; it integrates to white matter's fraction.
    fractions : ndarray of float32, shape (V, 3)
        The shares of the signal of fluid, grey matter and white matter.
    bias : ndarray of float32, shape (V,)
        What the signal was divided by.
    seeds : ndarray of bool, shape (V,)
        Which voxels are white matter.
    """

    shm_coeff: NDArray
    fractions: NDArray
    bias: NDArray
    seeds: NDArray[np.bool_]


def density_bytes(n_voxels: int, n_volumes: int, sh_order_max: int) -> float:
    """Return the memory that the densities of so many voxels take to find."""
    # Two copies of the weights and of the signal, the result, and the graph.
    numbers = 2 * (_N_ATOMS + n_volumes) + len(sh_degrees(sh_order_max)) + 25
    return 4.0 * n_voxels * numbers


def deconvolve(
    signal: TissueSignal,
    responses: Responses,
    voxel_size: NDArray | None,
    sh_order_max: int,
    verbose: bool,
) -> NDArray[np.float32]:
    """Solve for the tissues and the fibre density of every voxel.

    Parameters
    ----------
    signal : TissueSignal
    responses : Responses
    voxel_size : ndarray, shape (3,), or None
        In mm, along the stored axes. None stands for the usual cubes.
    sh_order_max : int
    verbose : bool

    Returns
    -------
    ndarray of float32, shape (V, 3 + n_coeff)
        The fractions of fluid, grey and white matter, and then the ODF.
    """
    problem, scale = formulate(signal, responses, voxel_size)
    gains = problem.graph.gains[:, None]
    state = zero_state(problem)
    schedule = _FROM_ZERO
    if len(signal.values) >= _MANY_VOXELS:
        schedule = _FROM_COARSE
        _solve_coarsely(signal, responses, voxel_size, gains / scale, out=state)
    monitor = _output_matrix(signal, responses, _MONITORED_SH_ORDER)
    weights = _converge(problem, state, schedule, monitor, verbose)

    output = np.float32(scale) * _output_matrix(signal, responses, sh_order_max)
    table = np.empty((len(weights), output.shape[1]), np.float32)

    def convert(rows: slice) -> None:
        np.divide(weights[rows] @ output, gains[rows], out=table[rows])

    map_blocks(convert, len(weights), BLOCK)
    return table


def formulate(
    signal: TissueSignal, responses: Responses, voxel_size: NDArray | None
) -> tuple[Deconvolution, float]:
    """Return the problem, and the scale that puts its weights in units of responses.

    Given responses may be on another scale than the scan. The problem is always posed
    so that white matter has a b0 and a density of about 1.
    """
    gtab = signal.gtab
    weighted = ~gtab.b0s_mask
    axes = _fibre_axes(signal)
    fibres, isotropic = responses.signals(gtab, axes)
    white_b0 = Y00 * responses.white[0, 0]

    sample = some_rows(signal.values)
    is_tissue = some_rows(signal.is_tissue)
    if is_tissue.any():
        sample = sample[is_tissue]
    level = np.median(abs(sample[:, weighted].mean(axis=1)))
    scale = float(level / fibres[weighted].mean()) if level > 0 else 1.0
    unit = scale * white_b0
    sigma = signal.excess * np.median(some_rows(signal.sigma))
    noise = np.clip(sigma / unit, *_NOISE_RANGE)

    # Without grey matter's response, its atom stays zero.
    atoms = np.zeros((len(fibres), _N_ATOMS))
    atoms[:, : N_AXES + responses.iso] = np.c_[fibres, _ISOTROPIC_SCALE * isotropic]
    costs = np.zeros(_N_ATOMS)
    costs[:N_AXES] = _FIBRE_COST * noise * np.sqrt(weighted.sum())

    continuity = _CONTINUITY + _CONTINUITY_OF_ALIASING * _aliasing(signal, responses)
    steps = np.zeros((_N_ATOMS, 3))
    steps[:N_AXES] = np.sqrt(continuity * noise) * axes / _relative_size(voxel_size)
    fibre_contrast = scale * contrast(fibres.T, gtab).mean()
    m = np.clip(contrast(signal.values, gtab) / fibre_contrast, _MIN_CONTRAST, 1)
    graph = continuity_graph(signal.mask, steps @ signal.order.matrix.T, 1 / m)
    return Deconvolution(atoms / white_b0, signal.values, unit, costs, graph), scale


def _solve_coarsely(
    signal: TissueSignal,
    responses: Responses,
    voxel_size: NDArray | None,
    factors: NDArray,
    out: NDArray,
) -> None:
    """Write ADMM's start into `out`, (2, V, K), from some steps in coarse voxels.

    `factors`, (V, 1), take weights in units of responses to the units of `out`.
    """
    grid = CoarseGrid(signal.mask)
    values, sigma = map_items(grid.mean, (signal.values, signal.sigma))
    coarse = replace(signal, values=values, sigma=sigma, mask=grid.coarse_mask)
    problem, scale = formulate(coarse, responses, voxel_size)
    state = zero_state(problem)
    steps = _FROM_COARSE.steps(problem, state)
    for _ in range(_COARSE_STEPS):
        next(steps)
    state *= np.float32(scale) / problem.graph.gains[:, None]
    coarse_rows = grid.repeat(np.arange(len(values)))

    def refine(rows: slice) -> None:
        np.multiply(state[:, coarse_rows[rows]], factors[rows], out=out[:, rows])

    map_blocks(refine, len(coarse_rows), BLOCK)


def _aliasing(signal: TissueSignal, responses: Responses) -> float:
    """Return how far one shell has too few directions for its b-value, from 0 to 1."""
    white = responses.white[1:]
    if len(white) > 1:
        return 0.0
    sharpness = np.interp(abs(white[0, 1] / white[0, 0]), _SHARPNESS_RANGE, (0, 1))
    count = count_axes(weighted_directions(signal.gtab))
    return float(sharpness * np.interp(count, _DIRECTIONS_RANGE, (1, 0)))


def _fibre_axes(signal: TissueSignal) -> NDArray:
    """Return the axes of the fibre atoms, in the stored voxel axes, (`N_AXES`, 3)."""
    return spread_directions(N_AXES) @ signal.order.matrix


def _relative_size(voxel_size: NDArray | None) -> NDArray:
    """Return the sides of a voxel over `USUAL_VOXEL_MM`, (3,)."""
    if voxel_size is None:
        return np.ones(3)
    side = np.prod(voxel_size) ** (1 / 3)
    return voxel_size / side * np.clip(side, *_VOXEL_RANGE_MM) / USUAL_VOXEL_MM


def _output_matrix(
    signal: TissueSignal, responses: Responses, sh_order_max: int
) -> NDArray:
    """Return the matrix from the weights to the fractions and ODF, (K, 3 + n_coeff)."""
    bvals = weighted_bvals(signal.gtab)
    if len(shell_members(bvals)) > 1:
        blur = _BLUR_OF_SHELLS
    else:
        blur = np.clip(_BLUR_OF_ONE_DIRECTION / len(bvals), *_BLUR_RANGE)
        blur += _BLUR_OF_ALIASING * _aliasing(signal, responses)
    degrees = sh_degrees(sh_order_max)
    lobes = sh_basis(_fibre_axes(signal), sh_order_max)

    matrix = np.zeros((_N_ATOMS, 3 + len(degrees)), np.float32)
    matrix[N_AXES:, :2] = _ISOTROPIC_SCALE * np.eye(2)
    matrix[:N_AXES, 2] = 1
    matrix[:N_AXES, 3:] = lobes * np.exp(-blur * degrees * (degrees + 1))
    return matrix


def _converge(
    problem: Deconvolution,
    state: NDArray,
    schedule: _Schedule,
    monitor: NDArray,
    verbose: bool,
) -> NDArray:
    """Step from `state` until ``w @ monitor`` settles, and return ``g w``, (V, K)."""
    steps = schedule.steps(problem, state)
    gains = some_rows(problem.graph.gains)[:, None]
    before = 0
    with ProgressBar("Deconvolving", 1, verbose) as bar:
        for _ in range(_MAX_STEPS // schedule.n_steps):
            for _ in range(schedule.n_steps):
                weights = next(steps)
            now = some_rows(weights) @ monitor / gains
            change = float(
                np.linalg.norm(now - before) / np.linalg.norm(now).clip(1e-30)
            )
            # The change falls about geometrically, from 1.
            done = math.log(max(change, schedule.tolerance), schedule.tolerance)
            bar.update(max(done - bar.n, 0))
            if change <= schedule.tolerance:
                return weights
            before = now
    warn(
        f"The fibre density did not converge in {_MAX_STEPS} steps; the last "
        f"{schedule.n_steps} changed it by {change:.1%}. Check the mask, and that any "
        "given responses suit this scan.",
        ConvergenceWarning,
    )
    return weights
