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

Y00 = 0.5 / np.sqrt(np.pi)  # the constant harmonic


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
    theta = np.arctan2(np.hypot(x, y), z)
    phi = np.arctan2(y, x)
    with legacy_basis_accepted():
        basis, _, _ = real_sh_descoteaux(sh_order_max, theta, phi, legacy=True)
    return basis


def sh_degrees(sh_order_max: int) -> NDArray[np.integer]:
    """Return the degree of each SH coefficient, (n_coeff,)."""
    return sph_harm_ind_list(sh_order_max)[1]


def funk_radon_factors(sh_order_max: int) -> NDArray:
    """Return the Funk-Radon transform of each SH coefficient, (n_coeff,).

    The integral over great circles multiplies the degree n by ``2 pi P_n(0)``.
    """
    return 2 * np.pi * eval_legendre(sh_degrees(sh_order_max), 0)


def zonal_sh(axes: NDArray, profiles: NDArray, sh_order_max: int) -> NDArray:
    """Return the SH coefficients of functions that are symmetric about an axis.

    By the addition theorem, ``sum_n (2n + 1) / (4 pi) p_n P_n(u . v)`` has the
    coefficients ``p_n Y_nm(v)``.

    Parameters
    ----------
    axes : ndarray, shape (N, 3)
        v of each function.
    profiles : ndarray, shape (N, n_degrees)
        p_n of each function, for n = 0, 1, 2, ...; later ones are zero.
    sh_order_max : int

    Returns
    -------
    ndarray, shape (n_coeff, N)
    """
    padded = np.pad(profiles, [(0, 0), (0, sh_order_max)])
    return (padded[:, sh_degrees(sh_order_max)] * sh_basis(axes, sh_order_max)).T


def zonal_covariance(powers: NDArray, first: NDArray, second: NDArray) -> NDArray:
    """Return ``sum_n p_n P_n(u . v)`` between two sets of directions, (n1, n2).

    The `powers` p_n are given for n = 2, 4 and so on.
    """
    weights = np.zeros(2 * len(powers) + 1)
    weights[2::2] = powers
    return legval(first @ second.T, weights)


def spiral(count: int) -> NDArray:
    """Return `count` directions, (count, 3), on a golden spiral with z > 0."""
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
    if order < 0 or order % 2 == 1 or len(sh_degrees(order)) != n_coeff:
        raise ValueError(
            f"The last axis has {n_coeff} entries, which are not the SH coefficients "
            "of an even order (6, 15, 28, 45, ...). Pass fit.shm_coeff."
        )
    return order
