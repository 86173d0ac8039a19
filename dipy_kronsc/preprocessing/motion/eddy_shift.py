"""Telling the shift that eddy currents cause from the head's move along the same axis.

No image tells them apart. But the first is linear in the gradient, while a head drifts,
trembles, and now and then jerks. The likeliest mixture of these explains the shifts.
"""

import itertools

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import unit_directions
from dipy_kronsc.preprocessing.motion.group import Group

_ROUNDS = 20  # of reweighting; the weights have settled by then
_JERK = 3.0  # times the median change that is left; a larger one has hardly any say
# The variances to try, over that of a step of the drift: of the trembling, and then of
# the eddy currents over both. Finer grids change nothing.
_TREMBLING, _EDDY = (0, 1, 10), (0, 3, 30, 300, 3000)
_STEADY_DRIFT = 0.3  # the variance of its pace, in the same unit
_LEAST_EVIDENCE = 2.0  # log-likelihood; chance then takes 2% of a true motion, not 60%


def eddy_shifts(shifts: NDArray, gtab: GradientTable, groups: list[Group]) -> NDArray:
    """Return the eddy currents' part of `shifts`, (N,), in the aligned `groups`."""
    gradients = unit_directions(gtab) * np.sqrt(gtab.bvals / gtab.bvals.max())[:, None]
    seen = np.sort(np.concatenate([g.volumes for g in groups if not g.is_noise]))
    steps = np.diff(np.eye(len(shifts))[seen], axis=0)
    changes, design = steps @ shifts, steps @ gradients
    drift = np.diag(_jerks(changes, design) ** 2) + _STEADY_DRIFT

    def explained(trembling: float, eddy: float) -> tuple[float, NDArray]:
        prior = eddy * (1 + trembling)
        covariance = drift + trembling * steps @ steps.T + prior * design @ design.T
        pulls = np.linalg.solve(covariance, changes)
        misfit = len(changes) * np.log(changes @ pulls + 1e-30)
        misfit += np.linalg.slogdet(covariance)[1]
        return misfit / 2 + _LEAST_EVIDENCE * (eddy > 0), prior * design.T @ pulls

    mixtures = itertools.starmap(explained, itertools.product(_TREMBLING, _EDDY))
    _, slopes = min(mixtures, key=lambda mixture: mixture[0])
    return np.isin(np.arange(len(shifts)), seen) * (gradients @ slopes)


def _jerks(changes: NDArray, design: NDArray) -> NDArray:
    """Return how many times larger than usual each step of the head may be."""
    design, sizes = np.c_[design, np.ones(len(design))], np.ones(len(design))
    for _ in range(_ROUNDS):
        roots = np.sqrt(sizes)
        slopes = np.linalg.lstsq(design / roots[:, None], changes / roots)[0]
        left = changes - design @ slopes
        sizes = 1 + (left / (_JERK * np.median(abs(left)) + 1e-6)) ** 2
    return np.clip(sizes / 2, 1, 1e4)
