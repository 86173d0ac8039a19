"""The fibre density and the tissue fractions of a volume, from its signal.

docs/densities.md gives the objective. benchmarks/densities.py measures what the
constants here trade against each other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.memory import require_memory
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
from dipy_kronsc.core.sphere import sh_basis, sh_degrees, spread_directions
from dipy_kronsc.odf.msmt.admm import (
    RELAXATION,
    Deconvolution,
    admm_steps,
    zero_state,
)
from dipy_kronsc.odf.msmt.continuity import continuity_graph
from dipy_kronsc.odf.msmt.responses import Y00, Responses
from dipy_kronsc.odf.msmt.tissue_signal import TissueSignal, contrast
from dipy_kronsc.solvers.record import ConvergenceWarning

# About 11 degrees apart; with the other two tissues, a row fills whole registers.
N_AXES = 158
# The continuity over the noise, at `_USUAL_VOXEL`. More steadies the lobes of real
# scans, but fills small lesions and thins out crossings of many bundles.
_CONTINUITY = 0.65
# What continues is the density over the voxel's contrast, as a share of a fibre's that
# is at least this. So faint lobes are held steady, yet little leaks into grey matter.
_LEAST_CONTRAST = 0.3
# The l1 weight on fibres over the noise. One shell cannot tell grey matter from fibres
# in all directions plus fluid, and this decides for grey matter.
_FIBRE_COST = 0.0055
# Of the noise over white matter's b0. Below it, the axes' spacing is the larger error.
_NOISE_RANGE = 1 / 40, 1 / 5
# In mm. Voxels beyond this range mostly belong to brains that are smaller or larger.
_USUAL_VOXEL, _VOXEL_RANGE = 2.0, (1.25, 3.0)
# Each lobe is blurred by exp(-blur l (l + 1)). With one shell, blur is this over the
# number of directions, within a range: sharp lobes track best, unless they are unsure.
_BLUR_OF_ONE_DIRECTION, _BLUR_RANGE = 0.15, (0.004, 0.011)
# A fibre's degree 2 is under 0.44 of its mean at b=1000, and over 0.56 at b=2000.
# There the degrees 6 and 8 matter, which take 45 directions, and 20 do not show at all.
_SHARPNESS_RANGE, _DIRECTIONS_RANGE = (0.44, 0.56), (20, 45)
# What such aliasing adds. Lobes then repeat between scans, and are about as wide as
# MRtrix's. A ridge on the weights does as much, but costs the lead in crossings.
_CONTINUITY_OF_ALIASING, _BLUR_OF_ALIASING = 2.0, 0.0125
# Several shells resolve far sharper lobes, which this brings to the height of MRtrix's.
_BLUR_OF_SHELLS = 0.017
_SEED_SHARE, _LEAST_SUM = 0.5, 0.5  # of a voxel's sum, and of the usual sum
# This only sets the speed: each isotropic atom competes with about 6 fibre atoms.
_ISOTROPIC_SCALE = 2.5
_MOST_STEPS = 400


class _Pace(NamedTuple):
    """ADMM's penalty for each volume, and its relaxation.

    It stops once `n_steps` have changed the result by less than the share `tolerance`.
    """

    penalty: float
    relaxation: float
    n_steps: int
    tolerance: float

    def steps(self, problem: Deconvolution, state: NDArray) -> Iterator[NDArray]:
        penalty = self.penalty * len(problem.atoms)
        return admm_steps(problem, penalty, state, self.relaxation)


# From so many voxels on, it starts from so many steps in coarse voxels, which settle
# the slow exchange between tissues. Both paces end equally near to the optimum.
_LARGE, _COARSE_STEPS = 16_000, 30
_FROM_ZERO = _Pace(0.025, RELAXATION, 10, 0.015)
_FROM_COARSE = _Pace(0.0375, 1.9, 5, 0.0145)


@dataclass(frozen=True)
class Densities:
    """The result for V voxels.

    Attributes
    ----------
    shm_coeff : ndarray of float32, shape (V, n_coeff)
        The fibre density; it integrates to white matter's fraction.
    fractions : ndarray of float32, shape (V, 3)
        Fluid, grey matter and white matter.
    bias : ndarray of float32, shape (V,)
        What the signal was divided by.
    """

    shm_coeff: NDArray
    fractions: NDArray
    bias: NDArray

    @property
    def seeds(self) -> NDArray[np.bool_]:
        """Which voxels are mostly white matter, however bright they are, (V,)."""
        sums = self.fractions.sum(axis=1)
        # A share of next to nothing is noise, as in the air of a loose mask.
        least = _LEAST_SUM * (sums @ sums) / (sums.sum() or 1)
        return self.fractions[:, 2] > _SEED_SHARE * np.maximum(sums, least)


def require_density_memory(n_voxels: int, n_volumes: int, sh_order_max: int) -> None:
    """Raise if the densities of so many voxels cannot fit in memory."""
    # Two copies of the weights and of the signal, the result, and the graph.
    numbers = 2 * (N_AXES + 2 + n_volumes) + len(sh_degrees(sh_order_max)) + 25
    require_memory(4.0 * n_voxels * numbers, "The fibre density", "Use a tighter mask.")


def deconvolve(
    signal: TissueSignal,
    responses: Responses,
    voxel_size: NDArray | None,
    sh_order_max: int,
    verbose: bool,
) -> NDArray[np.float32]:
    """Return the three fractions and then the ODF of each voxel, (V, 3 + n_coeff)."""
    problem, gain = formulate(signal, responses, voxel_size)
    pace, state, gains = _FROM_ZERO, zero_state(problem), problem.graph.gains[:, None]
    if len(signal.values) >= _LARGE:
        pace = _FROM_COARSE
        _solve_coarsely(signal, responses, voxel_size, gains / gain, out=state)
    steps = pace.steps(problem, state)
    weights = _converge(steps, gains, _summary(signal, responses, 8), pace, verbose)
    del steps, problem, state
    summary = np.float32(gain) * _summary(signal, responses, sh_order_max)
    table = np.empty((len(weights), summary.shape[1]), np.float32)
    map_blocks(
        lambda rows: np.divide(weights[rows] @ summary, gains[rows], out=table[rows]),
        len(weights),
        BLOCK,
    )
    return table


def formulate(
    signal: TissueSignal, responses: Responses, voxel_size: NDArray | None
) -> tuple[Deconvolution, float]:
    """Return the problem, and the factor that puts its weights in units of responses.

    Given responses may be on another scale than the scan. The problem is always posed
    so that white matter has a b0 and a density of about 1.
    """
    gtab, axes = signal.gtab, _axes(signal)
    weighted, unit = ~gtab.b0s_mask, Y00 * responses.white[0, 0]
    fibres, others = responses.signals(gtab, axes)
    some, is_tissue = some_rows(signal.values), some_rows(signal.is_tissue)
    level = np.median(abs(some[is_tissue | ~is_tissue.any()][:, weighted].mean(axis=1)))
    sigma = some_rows(signal.sigma)
    gain = float(level / fibres[weighted].mean()) or 1.0
    noise = np.clip(signal.excess * np.median(sigma) / (gain * unit), *_NOISE_RANGE)

    atoms = np.c_[fibres, _ISOTROPIC_SCALE * others, 0 * others][:, : N_AXES + 2] / unit
    steps, costs = np.zeros((atoms.shape[1], 3)), np.zeros(atoms.shape[1])
    continuity = _CONTINUITY + _CONTINUITY_OF_ALIASING * _aliasing(signal, responses)
    steps[:N_AXES] = np.sqrt(continuity * noise) * axes / _relative_size(voxel_size)
    steps = steps @ signal.order.matrix.T
    costs[:N_AXES] = _FIBRE_COST * noise * np.sqrt(weighted.sum())
    of_fibre = gain * contrast(fibres.T, gtab).mean()
    expected = np.clip(contrast(signal.values, gtab) / of_fibre, _LEAST_CONTRAST, 1)
    graph = continuity_graph(signal.mask, steps, 1 / expected)
    return Deconvolution(atoms, signal.values, gain * unit, costs, graph), gain


def _solve_coarsely(
    signal: TissueSignal,
    responses: Responses,
    voxel_size: NDArray | None,
    scales: NDArray,
    out: NDArray,
) -> None:
    """Write a state to start from; `scales`, (V, 1), take a density to its units."""
    grid = CoarseGrid(signal.mask)
    values, sigma = map_items(grid.mean, (signal.values, signal.sigma))
    coarse = replace(signal, values=values, sigma=sigma, mask=grid.coarse_mask)
    problem, gain = formulate(coarse, responses, voxel_size)
    state, rows = zero_state(problem), grid.repeat(np.arange(len(values)))
    next(islice(_FROM_COARSE.steps(problem, state), _COARSE_STEPS, None))
    state *= np.float32(gain) / problem.graph.gains[:, None]
    map_blocks(
        lambda block: np.multiply(state[:, rows[block]], scales[block], out[:, block]),
        len(rows),
        BLOCK,
    )


def _aliasing(signal: TissueSignal, responses: Responses) -> float:
    """Return how far one shell has too few directions for its b-value, from 0 to 1."""
    white = responses.white[1:]
    if len(white) > 1:
        return 0.0
    sharpness = np.interp(abs(white[0, 1] / white[0, 0]), _SHARPNESS_RANGE, (0, 1))
    count = count_axes(weighted_directions(signal.gtab))
    return float(sharpness * np.interp(count, _DIRECTIONS_RANGE, (1, 0)))


def _axes(signal: TissueSignal) -> NDArray:
    """Return those of the fibres, in the stored voxel axes, (`N_AXES`, 3)."""
    return spread_directions(N_AXES) @ signal.order.matrix


def _relative_size(voxel_size: NDArray | None) -> NDArray:
    """Return the sides of a voxel over `_USUAL_VOXEL`, (3,)."""
    if voxel_size is None:
        return np.ones(3)
    side = np.prod(voxel_size) ** (1 / 3)
    return voxel_size / side * np.clip(side, *_VOXEL_RANGE) / _USUAL_VOXEL


def _summary(signal: TissueSignal, responses: Responses, sh_order_max: int) -> NDArray:
    """Return the matrix from the weights to the three fractions and then the ODF."""
    bvals, blur = weighted_bvals(signal.gtab), _BLUR_OF_SHELLS
    if len(shell_members(bvals)) == 1:
        blur = np.clip(_BLUR_OF_ONE_DIRECTION / len(bvals), *_BLUR_RANGE)
        blur += _BLUR_OF_ALIASING * _aliasing(signal, responses)
    degrees = sh_degrees(sh_order_max)
    summary = np.zeros((N_AXES + 2, 3 + len(degrees)), np.float32)
    summary[N_AXES:, :2] = _ISOTROPIC_SCALE * np.eye(2)
    summary[:N_AXES, 2] = 1
    lobes = sh_basis(_axes(signal), sh_order_max)
    summary[:N_AXES, 3:] = lobes * np.exp(-blur * degrees * (degrees + 1))
    return summary


def _converge(
    steps: Iterator[NDArray],
    gains: NDArray,
    summary: NDArray,
    pace: _Pace,
    verbose: bool,
) -> NDArray:
    """Take `steps` until their `summary` settles, and return the last of them."""
    before, change, tolerance = np.zeros(1), 1.0, pace.tolerance
    with ProgressBar("Deconvolving", 1, verbose) as bar:
        for _ in range(_MOST_STEPS // pace.n_steps):
            for _ in range(pace.n_steps):
                weights = next(steps)
            now = some_rows(weights) @ summary / some_rows(gains)
            change = float(np.linalg.norm(now - before) / (np.linalg.norm(now) or 1))
            # The change falls about geometrically, from 1.
            done = math.log(max(change, tolerance)) / math.log(tolerance)
            bar.update(max(done - bar.n, 0))
            if change <= tolerance:
                return weights
            before = now
    warn(
        f"The fibre density did not converge in {_MOST_STEPS} steps; the last "
        f"{pace.n_steps} changed it by {change:.1%}. Check the mask, and that any "
        "given responses suit this scan.",
        ConvergenceWarning,
    )
    return weights
