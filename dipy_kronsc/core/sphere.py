"""Spherical harmonics, and directions spread over the sphere."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from dipy.reconst.shm import real_sh_descoteaux, sph_harm_ind_list
from numpy.polynomial.legendre import legval
from numpy.typing import NDArray
from scipy.special import eval_legendre

from dipy_kronsc._utils.warn import own_warning_filters


@contextmanager
def legacy_basis_accepted() -> Iterator[None]:
    """Silence DIPY's notice about the SH basis that its own trackers expect."""
    with own_warning_filters():
        warnings.filterwarnings(
            "ignore", "The legacy descoteaux07", PendingDeprecationWarning
        )
        yield


def sh_basis(directions: NDArray, sh_order_max: int) -> NDArray:
    """Return DIPY's legacy descoteaux07 basis at (n, 3) directions, (n, n_coeff)."""
    x, y, z = directions.T
    with legacy_basis_accepted():
        basis, _, _ = real_sh_descoteaux(
            sh_order_max, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), legacy=True
        )
    return basis


def sh_degrees(sh_order_max: int) -> NDArray[np.integer]:
    """Return the degree of each SH coefficient, (n_coeff,)."""
    return sph_harm_ind_list(sh_order_max)[1]


def funk_radon_factors(sh_order_max: int) -> NDArray:
    """Return what the Funk-Radon transform does to each coefficient, (n_coeff,)."""
    return 2 * np.pi * eval_legendre(sh_degrees(sh_order_max), 0)


def zonal_covariance(powers: NDArray, first: NDArray, second: NDArray) -> NDArray:
    """Return ``sum_n p_n P_n(u . v)`` between two sets of directions, (n1, n2).

    The `powers` are those of the degrees 2, 4 and so on.
    """
    weights = np.zeros(2 * len(powers) + 1)
    weights[2::2] = powers
    return legval(first @ second.T, weights)


def spiral(count: int) -> NDArray:
    """Return `count` directions on a golden spiral over the upper hemisphere."""
    turns = np.arange(count) + 0.5
    z = 1 - turns / count
    azimuth = turns * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - z * z)
    return np.c_[radii * np.cos(azimuth), radii * np.sin(azimuth), z]


@cache
def spread_directions(count: int) -> NDArray:
    """Return `count` evenly spread axes, (count, 3); the same on every call."""
    directions = spiral(count)
    # A spiral is uneven only at the equator, which matters less as it gets denser.
    if 1 < count <= 200:
        steps = 200 if count <= 64 else 20
        directions = disperse_charges(HemiSphere(xyz=directions), steps)[0].vertices
    directions.flags.writeable = False
    return directions


def shell_table(directions: NDArray, bval: float) -> GradientTable:
    """Return a table of one b0 followed by `directions` at `bval`."""
    bvals = np.r_[0.0, np.full(len(directions), bval)]
    bvecs = np.r_[np.zeros((1, 3)), directions]
    return gradient_table(bvals, bvecs=bvecs, b0_threshold=0)


def sh_order_of(n_coeff: int) -> int:
    """Return the even order whose symmetric basis has `n_coeff` coefficients."""
    order = round((np.sqrt(8 * n_coeff + 1) - 3) / 2)
    if order < 0 or order % 2 or len(sh_degrees(order)) != n_coeff:
        raise ValueError(
            f"The last axis has {n_coeff} entries, which are not the SH coefficients "
            "of an even order (6, 15, 28, 45, ...). Pass fit.shm_coeff."
        )
    return order
