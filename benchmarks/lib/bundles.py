"""Phantoms of curved bundles in grey matter and fluid, and scores against them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.data import default_sphere
from numpy.typing import NDArray
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial import KDTree

from dipy_kronsc.core.sphere import sh_basis
from dipy_kronsc.io import Scan
from dipy_kronsc.odf.peaks import find_peaks
from lib.common import add_noise

S0 = 1000.0
GREY_S0 = 1300.0
FLUID_S0 = 2000.0
SPHERE = default_sphere.subdivide(n=1)
MATCHED_DEGREES = 20
PEAK_SHARE = 0.3
LISTED_FRACTION = 0.25
POINTS_PER_SIDE = 3


class Tube(NamedTuple):
    """A bundle: closely spaced points of its centre line, (n, 3), and its radius."""

    line: NDArray
    radius: float


class Geometry(NamedTuple):
    """Bundles and balls of fluid (centre, radius) in a ball of grey matter; in mm.

    The `lesions` are balls in which grey matter takes the place of any bundle.
    """

    tubes: list[Tube]
    pools: list[tuple[NDArray, float]]
    radius: float
    lesions: tuple[tuple[NDArray, float], ...] = ()


@dataclass(frozen=True)
class Truth:
    """A simulated scan, with each bundle's share (..., B) and direction (..., B, 3)."""

    scan: Scan
    geometry: Geometry
    shares: NDArray
    directions: NDArray
    fluid: NDArray

    @property
    def white(self) -> NDArray:
        """The voxels of which some bundle fills a quarter or more."""
        return self.scan.mask & (self.shares.max(axis=-1) >= LISTED_FRACTION)


def curve(points: NDArray, radius: float) -> Tube:
    """Join `points` smoothly; the ends run along the radius of the ball."""
    steps = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    tangents = np.r_[-points[:1], points[2:] - points[:-2], points[-1:]]
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    spline = CubicHermiteSpline(steps, points, tangents)
    return Tube(spline(np.linspace(0, steps[-1], 600)), radius)


def isbi_geometry(path: Path) -> Geometry:
    """Read the 27 bundles of the ISBI 2013 challenge from Phantomas's file."""
    content = json.loads(path.read_text())
    tubes = [
        curve(np.reshape(bundle["control_points"], (-1, 3)), bundle["radius"])
        for bundle in content["fiber_geometries"].values()
    ]
    pools = [
        (np.array(pool["center"]), pool["radius"])
        for pool in content["isotropic_regions"].values()
    ]
    return Geometry(tubes, pools, 50.0)


def random_geometry(seed: int, count: int = 12, radius: float = 32.0) -> Geometry:
    """Draw bundles whose ends keep apart, and one pool."""
    rng = np.random.default_rng(seed)
    ends = np.full((1, 3), np.inf)
    tubes = []
    while len(tubes) < count:
        pair = rng.standard_normal((2, 3))
        pair *= radius / np.linalg.norm(pair, axis=1, keepdims=True)
        is_clear = np.linalg.norm(pair[:, None] - ends, axis=-1).min() > 14
        if is_clear and np.linalg.norm(pair[0] - pair[1]) > radius:
            middle = 0.4 * pair.mean(axis=0) + rng.normal(0, 4, 3)
            tubes.append(
                curve(np.array([pair[0], middle, pair[1]]), rng.uniform(2.5, 5))
            )
            ends = np.r_[ends, pair]
    return Geometry(tubes, [(np.array([0.0, 0, 0.6 * radius]), 9.0)], radius)


def simulate(
    geometry: Geometry,
    gtab: GradientTable,
    snr: float,
    voxel_size: tuple[float, ...] = (2.0, 2.0, 2.0),
    dispersion: float = 0.0,
) -> Truth:
    """Average the tissues over points in each voxel; `snr` is that of white matter.

    `dispersion` is the share of a bundle's fibres that point anywhere.
    """
    shape = tuple(np.ceil(2 * geometry.radius / np.array(voxel_size)).astype(int))
    affine = np.diag([*voxel_size, 1])
    affine[:3, 3] = -0.5 * (np.array(shape) - 1) * voxel_size
    centres = np.indices(shape).reshape(3, -1).T * voxel_size + affine[:3, 3]
    inside = np.linalg.norm(centres, axis=1) < geometry.radius
    within = (
        np.indices((POINTS_PER_SIDE,) * 3).reshape(3, -1).T + 0.5
    ) / POINTS_PER_SIDE
    points = centres[inside, None] + (within - 0.5) * voxel_size
    is_fluid, is_lesion = (
        in_balls(points, b) for b in (geometry.pools, geometry.lesions)
    )
    members = [
        _members(tube, points, ~is_fluid & ~is_lesion) for tube in geometry.tubes
    ]
    counts = np.zeros(points.shape[:2])
    for places, _ in members:
        counts[places] += 1

    b = gtab.bvals
    fluid = is_fluid.mean(axis=1)
    grey = (~is_fluid & (counts == 0)).mean(axis=1)
    signal = np.outer(fluid, FLUID_S0 * np.exp(-3e-3 * b))
    signal += np.outer(grey, GREY_S0 * (np.exp(-5e-4 * b) + np.exp(-1.3e-3 * b)) / 2)
    anywhere = _fibre_signal(b, np.linspace(0, 1, 200)[:, None]).mean(axis=0)
    shares = np.zeros((len(points), len(members)))
    directions = np.zeros((*shares.shape, 3))
    for index, (places, tangents) in enumerate(members):
        share = 1 / (counts[places] * len(within))
        aligned = _fibre_signal(b, tangents @ gtab.bvecs.T)
        fibre = (1 - dispersion) * aligned + dispersion * anywhere
        np.add.at(signal, places[0], S0 * share[:, None] * fibre)
        np.add.at(shares[:, index], places[0], share)
        np.add.at(directions[:, index], places[0], tangents)
    directions /= np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-9)
    mask = inside.reshape(shape)

    def on_grid(values: NDArray) -> NDArray:
        volume = np.zeros((*shape, *values.shape[1:]), np.float32)
        volume[mask] = values
        return volume

    scan = Scan(add_noise(on_grid(signal), S0 / snr), gtab, mask, affine, None)
    return Truth(scan, geometry, *map(on_grid, (shares, directions, fluid)))


def in_balls(points: NDArray, balls: Iterable[tuple[NDArray, float]]) -> NDArray:
    """Return which `points`, (..., 3), lie in any of the `balls`."""
    inside = np.zeros(points.shape[:-1], bool)
    for centre, radius in balls:
        inside |= np.linalg.norm(points - centre, axis=-1) < radius
    return inside


def _fibre_signal(bvals: NDArray, cosines: NDArray) -> NDArray:
    """Return the mean of a stick and a zeppelin."""
    stick = np.exp(-bvals * 1.9e-3 * cosines**2)
    return (stick + np.exp(-bvals * (6e-4 + 1.1e-3 * cosines**2))) / 2


def _members(
    tube: Tube, points: NDArray, allowed: NDArray
) -> tuple[tuple[NDArray, NDArray], NDArray]:
    """Return the (voxel, point) of each point in `tube`, and the tangent there."""
    tree = KDTree(tube.line)
    reach = tube.radius + np.linalg.norm(np.ptp(points[0], axis=0))
    near = np.flatnonzero(
        tree.query(points[:, 0], distance_upper_bound=reach)[0] < reach
    )
    distances, nearest = tree.query(points[near])
    # Ends are flat, not round.
    is_within = (distances < tube.radius) & (nearest % (len(tube.line) - 1) > 0)
    voxels, places = np.nonzero(is_within & allowed[near])
    tangents = np.gradient(tube.line, axis=0)[nearest[voxels, places]]
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    return (near[voxels], places), tangents


def peak_directions(shm_coeff: NDArray) -> NDArray:
    """Return the peaks, (n, 5, 3), of ODFs in DIPY's basis, (n, 45)."""
    return find_peaks(
        shm_coeff.astype(float),
        np.ones(len(shm_coeff), bool),
        SPHERE,
        np.ascontiguousarray(sh_basis(SPHERE.vertices, 8).T),
        lambda odfs: odfs.clip(0),
        relative_peak_threshold=PEAK_SHARE,
        min_separation_angle=25,
        gfa_thr=0,
        npeaks=5,
    ).peak_dirs


def peak_scores(shm_coeff: NDArray, truth: Truth) -> dict[str, float]:
    """Return the angle from a fibre to the nearest peak, and false peaks per fibre."""
    shares = truth.shares[truth.white]
    directions = truth.directions[truth.white]
    peaks = peak_directions(shm_coeff[truth.white])
    is_fibre = shares >= LISTED_FRACTION
    angles = np.degrees(np.arccos(abs(directions @ peaks.swapaxes(1, 2)).clip(0, 1)))
    errors = angles.min(axis=2)
    listed = directions * is_fibre[..., None]
    # Bundles that only run side by side do not cross.
    sines = np.linalg.norm(np.cross(listed[:, :, None], listed[:, None]), axis=-1)
    crosses = sines.max(axis=(1, 2))[:, None] > np.sin(np.radians(MATCHED_DEGREES))
    nearest = angles.min(axis=1, where=is_fibre[..., None], initial=90)
    false = peaks.any(axis=-1) & (nearest > MATCHED_DEGREES)
    return {
        "single": errors[is_fibre & ~crosses].mean(),
        "crossings": errors[is_fibre & crosses].mean(),
        "false": false.sum() / is_fibre.sum(),
    }


def joined_bundles(streamlines: list[NDArray], truth: Truth) -> NDArray:
    """Return the bundles whose ends each streamline joins, (2, n), or else -1."""
    tubes = truth.geometry.tubes
    ends = np.concatenate([tube.line[[0, -1]] for tube in tubes])
    tips = np.array([line[[0, -1]] for line in streamlines])
    beyond = np.linalg.norm(tips[:, :, None] - ends, axis=-1)
    beyond -= np.repeat([tube.radius for tube in tubes], 2)
    nearest = beyond.argmin(axis=-1)
    joins = (beyond.min(axis=-1) < 3).all(axis=1) & (nearest[:, 0] != nearest[:, 1])
    return np.where(joins, nearest.T // 2, -1)


def connection_scores(streamlines: list[NDArray], truth: Truth) -> dict[str, float]:
    """Of streamlines that join two ends, return the share within one bundle."""
    bundles = joined_bundles(streamlines, truth)
    joins = bundles[0] >= 0
    first, second = bundles[:, joins]
    return {
        "valid": np.mean(first == second),
        "bundles": len(np.unique(first[first == second])),
        "joining": joins.mean(),
    }
