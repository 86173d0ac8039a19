"""A phantom of bending and crossing fibre bundles, with known truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy.signal import resample

from dipy_kronsc._utils.checks import check_count, check_positive
from dipy_kronsc.core.gradients import check_table, weighted_bvals, weighted_directions
from dipy_kronsc.core.sphere import shell_table, spread_directions

__all__ = ["Phantom", "make_phantom"]

_S0 = 1000.0
# Diffusivities, in mm^2/s.
_AXIAL = 1.7e-3  # along a bundle
_RADIAL = 0.3e-3  # across it
_SURROUND = 0.8e-3  # of the tissue around the bundles
_FLUID = 3e-3
# Fluid, grey and white matter at b=0, over `_S0`, as at an echo time of about 80 ms.
_BRIGHTNESS = np.array([2.0, 1.3, 1.0])
_LISTED_FRACTION = 0.25  # of a voxel, from which on a bundle's direction is listed

# The geometry, in which the longest axis spans -1 to 1.
_POOL_CENTRE = np.array([0.5, 0.5, 0])  # of the fluid, clear of the bundles
_POOL_RADIUS = 0.25
_BUNDLE_RADII = np.array([0.24, 0.22, 0.17])  # of the two straight bundles and the arc
_ARC_CENTRE = np.array([-1.0, -1.0, 0])
_ARC_RADIUS = 1.55
_CLIMB = 0.3  # the second bundle's slope through the slices


@dataclass(frozen=True)
class Phantom:
    """A simulated scan.

    Attributes
    ----------
    data, truth : ndarray, shape (..., n_volumes)
        The signal with and without Rician noise; the bundles' S0 is 1000.
    gtab : GradientTable
        The measurements.
    mask : ndarray of bool, shape (...)
        The rounded box that holds tissue.
    directions : ndarray, shape (..., 3, 3)
        The unit direction of each of the three bundles where it fills a quarter
        of the voxel or more, and zeros elsewhere.
    sigma : float
        The noise level; its median in the mask, if it is uneven.
    noise_map : ndarray, shape (...)
        The noise level in each voxel.
    volume_fractions : ndarray, shape (..., 3)
        The shares of fluid, of the tissue around the bundles, and of the bundles.
    """

    data: NDArray
    truth: NDArray
    gtab: GradientTable
    mask: NDArray[np.bool_]
    directions: NDArray
    sigma: float
    noise_map: NDArray | None = None
    volume_fractions: NDArray | None = None


def make_phantom(
    shape: tuple[int, ...] = (40, 40),
    gtab: GradientTable | None = None,
    *,
    snr: float | None = 20.0,
    seed: int = 0,
    fa: Sequence[float] | None = None,
    noise_spread: float = 1.0,
    zero_filling: float = 1.0,
    tissues: bool = False,
) -> Phantom:
    """Simulate two straight bundles and an arc, in isotropic tissue.

    Parameters
    ----------
    shape : tuple of int, optional
        (X, Y) or (X, Y, Z). In 3D one bundle also climbs through the slices.
    gtab : GradientTable, optional
        Any table. The default is a b0 and 64 directions at b = 2000.
    snr : float or None, optional
        S0 over the noise level; None for no noise.
    seed : int, optional
        The seed of the noise.
    fa : three floats, optional
        The fractional anisotropy of each bundle; by default all are 0.80.
    noise_spread : float, optional
        How many times stronger the noise is at the centre than at the mask's rim,
        as after parallel imaging. `snr` holds for the median.
    zero_filling : float, optional
        The noise is measured on a grid this many times coarser in the plane, and
        zero-filled in k-space, so that neighbours share it.
    tissues : bool, optional
        Put the bundles in grey matter with a pool of fluid, whose b0s are 1.3 and 2
        times theirs. Otherwise the b0 is the same everywhere.

    Returns
    -------
    Phantom
    """
    if len(shape) not in (2, 3):
        raise ValueError(f"shape must be (X, Y) or (X, Y, Z), not {shape}.")
    lengths = [check_count("Each length in shape", length) for length in shape]
    if gtab is None:
        gtab = shell_table(spread_directions(64), 2000.0)
    check_table(gtab)
    sigma = 0.0 if snr is None else _S0 / check_positive("snr", snr)
    for name, value in (("noise_spread", noise_spread), ("zero_filling", zero_filling)):
        if check_positive(name, value) < 1:
            raise ValueError(f"{name} must be at least 1, not {value}.")
    tensors = [(_AXIAL, _RADIAL)] * 3 if fa is None else _tensors(fa)

    grid = np.moveaxis(np.indices([*lengths, 1][:3], dtype=float), 0, -1)
    centred = grid - grid.mean(axis=(0, 1, 2))
    mask = ((2 * centred / centred.shape[:3]) ** 4).sum(axis=-1) <= 1
    voxel_size = 2 / max(lengths)
    points = centred * voxel_size
    fractions, tangents = _bundles(points, voxel_size)

    white = fractions.sum(axis=0)
    in_pool = np.zeros(mask.shape)
    if tissues:
        from_pool = np.linalg.norm(points - _POOL_CENTRE, axis=-1)
        in_pool = _filled_share(_POOL_RADIUS - from_pool, voxel_size)
    shares = np.stack([(1 - white) * in_pool, (1 - white) * (1 - in_pool), white], -1)
    b0_parts = shares * _BRIGHTNESS if tissues else shares
    truth = _signal(gtab, b0_parts, fractions, tangents, tensors)
    truth[~mask] = 0

    noise_map = sigma * _noise_profile(centred, mask, noise_spread)
    deviations = noise_map[..., None].astype(np.float32)
    real, imaginary = deviations * _unit_noise(truth.shape, zero_filling, seed)
    data = np.hypot(truth + real, imaginary)
    listed = (fractions >= _LISTED_FRACTION) & mask
    directions = np.moveaxis(tangents * listed[..., None], 0, -2)
    return Phantom(
        data=data.reshape(*lengths, -1),
        truth=truth.reshape(*lengths, -1),
        gtab=gtab,
        mask=mask.reshape(lengths),
        directions=directions.reshape(*lengths, 3, 3),
        sigma=sigma,
        noise_map=noise_map.reshape(lengths),
        volume_fractions=(shares * mask[..., None]).clip(0).reshape(*lengths, 3),
    )


def _tensors(fa: Sequence[float]) -> list[tuple[float, float]]:
    """Return each bundle's axial and radial diffusivity, at one mean diffusivity."""
    values = np.asarray(fa, dtype=float)
    if values.shape != (3,) or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"fa must be three numbers from 0 to 1, not {fa!r}.")
    mean = (_AXIAL + 2 * _RADIAL) / 3
    excesses = values / np.sqrt(3 - 2 * values**2)
    return [(mean * (1 + 2 * excess), mean * (1 - excess)) for excess in excesses]


def _signal(
    gtab: GradientTable,
    b0_parts: NDArray,
    fractions: NDArray,
    tangents: NDArray,
    tensors: list[tuple[float, float]],
) -> NDArray[np.float32]:
    """Return the signal without noise, (X, Y, Z, N): each part decays as exp(-b D).

    Parameters
    ----------
    gtab : GradientTable
    b0_parts : ndarray, shape (X, Y, Z, 3)
        What fluid, the surrounding tissue and the bundles add to the b0, over `_S0`.
    fractions, tangents : ndarray
        The bundles, as `_bundles` gives them.
    tensors : list of tuple
        Each bundle's axial and radial diffusivity.
    """
    bvals = weighted_bvals(gtab)
    bvecs = weighted_directions(gtab)
    weighted = b0_parts[..., :2] @ np.exp(-np.outer([_FLUID, _SURROUND], bvals))
    for bundle, (axial, radial) in enumerate(tensors):
        diffusivity = radial + (axial - radial) * (tangents[bundle] @ bvecs.T) ** 2
        weighted += fractions[bundle, ..., None] * np.exp(-bvals * diffusivity)
    b0 = _S0 * b0_parts.sum(axis=-1, keepdims=True).astype(np.float32)
    signal = np.repeat(b0, len(gtab.bvals), axis=-1)
    signal[..., ~gtab.b0s_mask] = _S0 * weighted
    return signal


def _noise_profile(offsets: NDArray, mask: NDArray, spread: float) -> NDArray:
    """Return the noise over its median, `spread` times weaker at the mask's rim.

    `offsets`, (X, Y, Z, 3), are those of the voxels from the centre.
    """
    squared_radii = (offsets**2).sum(axis=-1)
    at_rim = squared_radii[mask].max(initial=0) or 1
    profile = spread ** -np.minimum(squared_radii / at_rim, 1)
    return profile / np.median(profile[mask])


def _unit_noise(shape: tuple[int, ...], zero_filling: float, seed: int) -> NDArray:
    """Return the real and imaginary parts of noise of level 1, (2, *shape)."""
    coarse = [max(1, round(length / zero_filling)) for length in shape[:2]]
    rng = np.random.default_rng(seed)
    parts = rng.standard_normal((2, *coarse, *shape[2:]), np.float32)
    if zero_filling == 1:
        return parts
    parts = resample(resample(parts, shape[0], axis=1), shape[1], axis=2)
    return parts / parts.std()


def _bundles(points: NDArray, voxel_size: float) -> tuple[NDArray, NDArray]:
    """Return each bundle's volume fraction (3, X, Y, Z) and tangent (3, X, Y, Z, 3)."""
    climb = _CLIMB if points.shape[2] > 1 else 0.0
    # A point on each straight bundle, and its direction.
    lines = [([0, -0.35, 0], [1, 0.2, 0]), ([-0.3, 0, 0], [-0.2, 1, climb])]
    distances = []
    tangents = []
    for through, along in lines:
        axis = np.array(along) / np.linalg.norm(along)
        distances.append(np.linalg.norm(np.cross(points - through, axis), axis=-1))
        tangents.append(np.broadcast_to(axis, points.shape))
    x, y, z = np.moveaxis(points - _ARC_CENTRE, -1, 0)
    radius = np.hypot(x, y)
    distances.append(np.hypot(radius - _ARC_RADIUS, z))
    tangents.append(np.stack([-y, x, np.zeros_like(z)], axis=-1) / radius[..., None])

    depths = _BUNDLE_RADII.reshape(3, 1, 1, 1) - np.array(distances)
    fractions = _filled_share(depths, voxel_size)
    return fractions / np.maximum(fractions.sum(axis=0), 1), np.array(tangents)


def _filled_share(depth: NDArray, voxel_size: float) -> NDArray:
    """Return the share of a voxel that a body fills, by its centre's `depth` in it."""
    return np.clip(depth / voxel_size + 0.5, 0, 1)
