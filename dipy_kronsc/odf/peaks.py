"""DIPY's peak finder, for many voxels at once."""

from collections.abc import Callable
from functools import partial

import numpy as np
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.reconst.shm import sh_to_sf_matrix
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_positive
from dipy_kronsc._utils.kernels.compiler import inlined, kernel
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc.core.sphere import sh_basis, sh_order_of

# Below this GFA an ODF is constant but for rounding, and has no peaks.
_MIN_GFA = 1e-5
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
    gfa_thr: float,
    npeaks: int,
) -> PeaksAndMetrics:
    """Return what `peaks_from_model` would for ``rectify(shm_coeff @ basis)``.

    Parameters
    ----------
    shm_coeff : ndarray, shape ``mask.shape + (n_coeff,)``
    mask : ndarray of bool
        The voxels to search.
    sphere : Sphere
        The candidate directions.
    basis : ndarray, shape (n_coeff, n_vertices)
        The spherical harmonics on `sphere`.
    rectify : callable
        What is done to the sampled ODFs before the search.
    relative_peak_threshold, min_separation_angle, gfa_thr, npeaks
        As in DIPY.
    """
    voxels = np.flatnonzero(mask)
    coefficients = shm_coeff.reshape(mask.size, len(basis))
    indices = np.full((mask.size, npeaks), -1, np.int32)
    values, qa = np.zeros((2, mask.size, npeaks))
    directions = np.zeros((mask.size, npeaks, 3))
    gfa, highest = np.zeros((2, mask.size))
    vertices = np.ascontiguousarray(sphere.vertices, dtype=np.float64)
    neighbours = _neighbour_table(sphere)
    max_cosine = np.cos(np.radians(min_separation_angle))

    def search_block(block: slice) -> None:
        rows = voxels[block]
        odfs = rectify(basis.T @ coefficients[rows].T)
        gfa[rows] = _gfa(odfs)
        lowest = odfs.min(axis=0)
        base = np.maximum(lowest, 0)
        highest[rows] = odfs.max(axis=0)
        min_rise = relative_peak_threshold * (highest[rows] - base)
        min_rise = np.where(gfa[rows] >= max(gfa_thr, _MIN_GFA), min_rise, np.inf)
        found = np.full((len(rows), npeaks), -1, np.int32)
        _search(odfs, base, min_rise, vertices, neighbours, max_cosine, found)

        is_peak = found >= 0
        indices[rows] = found
        values[rows] = np.take_along_axis(odfs.T, found, axis=1) * is_peak
        qa[rows] = (values[rows] - lowest[:, None]) * is_peak
        directions[rows] = vertices[found] * is_peak[..., None]
        bar.update(len(rows))

    with ProgressBar("Finding the peaks", len(voxels)) as bar:
        map_blocks(search_block, len(voxels), _BLOCK)
    if values.any():
        qa[voxels] /= highest.max()

    pam = PeaksAndMetrics()
    pam.sphere = sphere
    pam.B = basis
    pam.shm_coeff = shm_coeff
    pam.odf = None
    # Without this, eudx_tracking looks the indices up on DIPY's default sphere.
    pam.odf_vertices = vertices
    pam.peak_indices = indices.reshape(*mask.shape, npeaks)
    pam.peak_values = values.reshape(*mask.shape, npeaks)
    pam.peak_dirs = directions.reshape(*mask.shape, npeaks, 3)
    pam.qa = qa.reshape(*mask.shape, npeaks)
    pam.gfa = gfa.reshape(mask.shape)
    return pam


def normalize_in_place(pam: PeaksAndMetrics) -> None:
    """Give each voxel's highest peak the height 1, and each direction its height."""
    highest = pam.peak_values[..., :1]
    pam.peak_values = pam.peak_values / np.where(highest > 0, highest, 1)
    pam.peak_dirs *= pam.peak_values[..., None]


def change_basis_in_place(
    pam: PeaksAndMetrics, basis_type: str | None, legacy: bool
) -> None:
    """Express the harmonics of `pam` in another of DIPY's bases, exactly."""
    order = sh_order_of(len(pam.B))
    basis_on = partial(
        sh_to_sf_matrix, sh_order_max=order, basis_type=basis_type, legacy=legacy
    )
    # The peaks' own sphere may have too few vertices to tell the harmonics apart.
    _, from_samples = basis_on(default_sphere)
    change = sh_basis(default_sphere.vertices, order).T @ from_samples
    pam.shm_coeff = pam.shm_coeff @ change
    pam.B = basis_on(pam.sphere, return_inv=False)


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


def _gfa(odfs: NDArray) -> NDArray:
    """Return ``std / rms`` of each column of `odfs`, (n_vertices, n_voxels).

    It is DIPY's `gfa`, without its copies of the ODFs. An empty ODF has NaN.
    """
    n = len(odfs)
    energy = np.einsum("ij,ij->j", odfs, odfs)
    spread = np.maximum(energy - odfs.sum(axis=0) ** 2 / n, 0)
    with np.errstate(invalid="ignore"):
        return np.sqrt(n * spread / ((n - 1) * energy))


def _neighbour_table(sphere: Sphere) -> NDArray[np.int32]:
    """Return each vertex's neighbours, (n_vertices, k), padded with the vertex."""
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
    min_rise: NDArray,
    vertices: NDArray,
    neighbours: NDArray,
    max_cosine: float,
    found: NDArray,
) -> None:
    """Write the vertices of each ODF's peaks into `found`, highest first.

    A peak is below none of its neighbours and above at least one, as in DIPY's
    `peak_directions`, which is the plain reference.

    Parameters
    ----------
    odfs : ndarray, shape (n_vertices, n_voxels)
        With the voxels innermost, the loops vectorise.
    base, min_rise : ndarray, shape (n_voxels,)
        A peak reaches at least their sum.
    vertices : ndarray, shape (n_vertices, 3)
    neighbours : ndarray, shape (n_vertices, k)
    max_cosine : float
        Between two peaks of one voxel.
    found : ndarray, shape (n_voxels, npeaks)
    """
    n_vertices, n_voxels = odfs.shape
    maxima = np.empty((n_voxels, n_vertices), np.int32)
    n_maxima = np.zeros(n_voxels, np.int32)
    around = np.empty(n_voxels)  # the highest value at a vertex and its neighbours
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
            if value < around[voxel] or value - base[voxel] < min_rise[voxel]:
                continue
            above_one = False
            for neighbour in neighbours[vertex]:
                above_one |= value > odfs[neighbour, voxel]
            if above_one:  # insert it among the sorted maxima
                slot = n_maxima[voxel]
                while slot > 0 and odfs[maxima[voxel, slot - 1], voxel] < value:
                    maxima[voxel, slot] = maxima[voxel, slot - 1]
                    slot -= 1
                maxima[voxel, slot] = vertex
                n_maxima[voxel] += 1
    for voxel in range(n_voxels):
        candidates = maxima[voxel, : n_maxima[voxel]]
        _keep_apart(candidates, vertices, max_cosine, found[voxel])


@inlined
def _keep_apart(
    maxima: NDArray, vertices: NDArray, max_cosine: float, found: NDArray
) -> None:
    """Copy into `found` each of `maxima` that is not close to an earlier one."""
    n_found = 0
    for vertex in maxima:
        separate = n_found < len(found)
        for slot in range(n_found):
            cosine = 0.0
            for axis in range(3):
                cosine += vertices[vertex, axis] * vertices[found[slot], axis]
            separate &= abs(cosine) <= max_cosine
        if separate:
            found[n_found] = vertex
            n_found += 1
