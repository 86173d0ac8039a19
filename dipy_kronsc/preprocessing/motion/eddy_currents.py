"""Telling eddy currents from motion, by how each changes from volume to volume."""

import itertools

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import unit_directions
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.transforms import EDDY, N_RIGID, generators

_STEADY = 0.01  # voxels; below this, one estimate is no steadier than another
_ROUNDS = 20  # of reweighting; the weights have settled by then
_JERK = 3.0  # times the median residual; a larger change has hardly any say
# The variances to try, over that of a step of the drift. Finer grids change nothing.
_TREMBLING = 0, 1, 10
_EDDY = 0, 3, 30, 300, 3000  # over that of the drift and the trembling together
_STEADY_DRIFT = 0.3  # the variance of the drift's pace, over that of a step
_LEAST_EVIDENCE = 2.0  # log-likelihood; chance then takes 2% of a true motion, not 60%


def eddy_axis(affines: NDArray, head: Head) -> int:
    """Return the axis along which eddy currents best explain `affines`, (n, 12).

    Those are the top rows of free transforms, less the identity, in the order of time.
    Eddy currents change four of the twelve parameters from each volume to the next. The
    other eight then hold only the head's own motion, which is mostly slow, or nothing.
    """

    def jitter_of_the_rest(axis: int) -> float:
        first, second = np.delete(np.arange(3), axis)
        strains = np.zeros((3, 3, 4))
        strains[0, first, first] = strains[1, second, second] = 1
        strains[2, first, second] = strains[2, second, first] = 1
        basis = np.r_[generators(axis), strains.reshape(3, -1)]
        basis /= head.distance(basis.reshape(-1, 3, 4))[:, None]
        changes = np.diff(affines @ np.linalg.inv(basis), axis=0)
        jitter = np.log(np.median(abs(changes), axis=0) + _STEADY)
        return jitter[:N_RIGID].sum() - jitter[axis] + jitter[EDDY.stop :].sum()

    return min(np.flatnonzero(head.is_thick).tolist(), key=jitter_of_the_rest)


def eddy_shifts(
    shifts: NDArray, gtab: GradientTable, is_aligned: NDArray[np.bool_]
) -> NDArray:
    """Return the eddy currents' part of the shifts along the phase encoding.

    No image tells it from the head's move along that axis. But it is linear in the
    gradients G, while a head drifts, trembles, and now and then jerks. With the
    differences D between volumes, the changes ``D shifts`` are taken for Gaussian, with
    a covariance in proportion to::

        drift + trembling D D' + prior (D G) (D G)'

    The likeliest mixture gives the posterior mean of the slopes by the gradient.

    Parameters
    ----------
    shifts : ndarray, shape (N,)
    gtab : GradientTable
    is_aligned : ndarray of bool, shape (N,)
        The volumes whose shifts were measured.

    Returns
    -------
    ndarray, shape (N,)
        0 for the other volumes.
    """
    gradients = unit_directions(gtab) * np.sqrt(gtab.bvals / gtab.bvals.max())[:, None]
    steps = np.diff(np.eye(len(shifts))[is_aligned], axis=0)
    changes = steps @ shifts
    design = steps @ gradients
    drift = np.diag(_jerks(changes, design) ** 2) + _STEADY_DRIFT

    mixtures = []
    for trembling, eddy in itertools.product(_TREMBLING, _EDDY):
        prior = eddy * (1 + trembling)
        covariance = drift + trembling * steps @ steps.T + prior * design @ design.T
        dual = np.linalg.solve(covariance, changes)
        # Minus the log-likelihood, at the likeliest scale of the covariance.
        cost = len(changes) * np.log(changes @ dual + 1e-30) / 2
        cost += np.linalg.slogdet(covariance).logabsdet / 2
        if eddy > 0:
            cost += _LEAST_EVIDENCE
        mixtures.append((cost, prior * design.T @ dual))
    _, slopes = min(mixtures, key=lambda mixture: mixture[0])
    return np.where(is_aligned, gradients @ slopes, 0)


def _jerks(changes: NDArray, design: NDArray) -> NDArray:
    """Return how many times larger than usual each of the head's steps may be.

    That follows from the residuals of a regression with Cauchy's weights.
    """
    design = np.c_[design, np.ones(len(design))]
    variances = np.ones(len(design))
    for _ in range(_ROUNDS):
        roots = np.sqrt(variances)
        slopes = np.linalg.lstsq(design / roots[:, None], changes / roots)[0]
        residuals = changes - design @ slopes
        variances = 1 + (residuals / (_JERK * np.median(abs(residuals)) + 1e-6)) ** 2
    return np.clip(variances / 2, 1, 1e4)
