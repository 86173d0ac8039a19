"""DIPY's peak finder, for many voxels at once."""

from collections.abc import Callable

import numpy as np
from dipy.core.sphere import Sphere
from dipy.direction.peaks import PeaksAndMetrics
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_positive
from dipy_kronsc._utils.kernels.compiler import inlined, kernel
from dipy_kronsc._utils.parallel import map_blocks

# Below this GFA an ODF is constant but for rounding, and has no peaks.
_FLAT = 1e-5
_BLOCK = 504  # voxels; with a power of two, all vertices would share cache lines


def find_peaks(
    shm_coeff: NDArray,
    mask: NDArray[np.bool_],
    sphere: Sphere,
    basis: NDArray,
    rectify: Callable[[NDArray], NDArray],
    *,
    relative_peak_threshold: float,
    min_separation_angle: float,
    npeaks: int,
) -> PeaksAndMetrics:
    """Return what `peaks_from_model` would for ``rectify(shm_coeff @ basis)``."""
    voxels = np.flatnonzero(mask)
    coefficients = shm_coeff.reshape(mask.size, len(basis))
    indices = np.full((mask.size, npeaks), -1, np.int32)
    values, qa = np.zeros((2, mask.size, npeaks))
    directions, gfa = np.zeros((mask.size, npeaks, 3)), np.zeros(mask.size)
    vertices = np.ascontiguousarray(sphere.vertices, dtype=np.float64)
    neighbours = _neighbour_table(sphere)
    closest_cosine = np.cos(np.radians(min_separation_angle))

    def search_block(block: slice) -> None:
        rows = voxels[block]
        odfs = rectify(basis.T @ coefficients[rows].T)
        found = np.full((len(rows), npeaks), -1, np.int32)
        lowest, highest = odfs.min(axis=0), odfs.max(axis=0)
        power = np.einsum("ij,ij->j", odfs, odfs)
        spread = np.maximum(power - odfs.sum(axis=0) ** 2 / len(odfs), 0)
        with np.errstate(invalid="ignore"):  # as in DIPY, an empty ODF has no GFA
            gfa[rows] = np.sqrt(len(odfs) * spread / ((len(odfs) - 1) * power))
        base = np.maximum(lowest, 0)
        least_rise = relative_peak_threshold * (highest - base)
        least_rise[~(gfa[rows] > _FLAT)] = np.inf
        _search(odfs, base, least_rise, vertices, neighbours, closest_cosine, found)
        used = found >= 0
        indices[rows] = found
        values[rows] = heights = np.take_along_axis(odfs.T, found, axis=1) * used
        qa[rows] = (heights - lowest[:, None]) * used
        directions[rows] = vertices[found] * used[..., None]

    map_blocks(search_block, len(voxels), _BLOCK)
    qa[voxels] /= values.max(initial=0) or 1.0

    pam = PeaksAndMetrics()
    pam.sphere, pam.B, pam.shm_coeff, pam.odf = sphere, basis, shm_coeff, None
    # Without this, eudx_tracking looks the indices up on DIPY's default sphere.
    pam.odf_vertices = vertices
    pam.peak_indices = indices.reshape(*mask.shape, npeaks)
    pam.peak_values = values.reshape(*mask.shape, npeaks)
    pam.peak_dirs = directions.reshape(*mask.shape, npeaks, 3)
    pam.qa = qa.reshape(*mask.shape, npeaks)
    pam.gfa = gfa.reshape(mask.shape)
    return pam


def check_peak_options(
    relative_peak_threshold: float, min_separation_angle: float
) -> None:
    """Raise unless both options of the peak finder are in range."""
    for name, value, high in (
        ("relative_peak_threshold", relative_peak_threshold, 1),
        ("min_separation_angle", min_separation_angle, 90),
    ):
        if check_positive(name, value, allow_zero=True) > high:
            raise ValueError(f"{name} must be from 0 to {high}, not {value}.")


def _neighbour_table(sphere: Sphere) -> NDArray[np.int32]:
    """Return each vertex's neighbours, padded with the vertex itself."""
    edges = np.r_[sphere.edges, sphere.edges[:, ::-1]].astype(np.int32)
    edges = edges[np.argsort(edges[:, 0], kind="stable")]
    places = np.arange(len(edges)) - np.searchsorted(edges[:, 0], edges[:, 0])
    own = np.arange(len(sphere.vertices), dtype=np.int32)
    table = np.repeat(own[:, None], places.max() + 1, axis=1)
    table[edges[:, 0], places] = edges[:, 1]
    return table


@kernel
def _search(
    odfs: NDArray,
    base: NDArray,
    least_rise: NDArray,
    vertices: NDArray,
    neighbours: NDArray,
    closest_cosine: float,
    found: NDArray,
) -> None:
    """Write the peaks that rise enough above `base` into `found`, highest first.

    `odfs` is (vertices, voxels): with the voxels innermost, the loops vectorise.
    """
    n_vertices, n_voxels = odfs.shape
    maxima = np.empty((n_voxels, n_vertices), np.int32)
    n_maxima = np.zeros(n_voxels, np.int32)
    around = np.empty(n_voxels)
    for vertex in range(n_vertices):
        here = odfs[vertex]
        for voxel in range(n_voxels):
            around[voxel] = here[voxel]
        for neighbour in neighbours[vertex]:
            there = odfs[neighbour]
            for voxel in range(n_voxels):
                other = there[voxel]
                around[voxel] = other if other > around[voxel] else around[voxel]
        for voxel in range(n_voxels):
            value = here[voxel]
            if value < around[voxel] or value - base[voxel] < least_rise[voxel]:
                continue
            above_one = False
            for neighbour in neighbours[vertex]:
                above_one |= value > odfs[neighbour, voxel]
            if above_one:
                slot = n_maxima[voxel]
                while slot > 0 and odfs[maxima[voxel, slot - 1], voxel] < value:
                    maxima[voxel, slot] = maxima[voxel, slot - 1]
                    slot -= 1
                maxima[voxel, slot] = vertex
                n_maxima[voxel] += 1
    for voxel in range(n_voxels):
        candidates = maxima[voxel, : n_maxima[voxel]]
        _keep_apart(candidates, vertices, closest_cosine, found[voxel])


@inlined
def _keep_apart(
    maxima: NDArray, vertices: NDArray, closest_cosine: float, found: NDArray
) -> None:
    """Copy into `found` each of `maxima` that is not close to an earlier one."""
    n_found = 0
    for vertex in maxima:
        separate = n_found < len(found)
        for slot in range(n_found):
            cosine = 0.0
            for axis in range(3):
                cosine += vertices[vertex, axis] * vertices[found[slot], axis]
            separate &= abs(cosine) <= closest_cosine
        if separate:
            found[n_found] = vertex
            n_found += 1
