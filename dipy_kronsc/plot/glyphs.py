"""ODF glyphs, painted into one image so that a whole slice draws quickly."""

from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import check_choice, real_array
from dipy_kronsc._utils.kernels.compiler import kernel
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.sphere import sh_basis, sh_order_of, spiral

# For each plane, the voxel axes that run right, up, and towards the viewer.
_PLANES = {"xy": [0, 1, 2], "xz": [0, 2, 1], "yz": [1, 2, 0]}
_IMAGE_PIXELS = 1600  # along the longer side
_SMALLEST_TILE = 14  # pixels along a voxel; in fewer, a crossing does not show
_LARGEST_TILE = 64  # more would only cost time
_POINTS_PER_PIXEL = 4  # of a glyph's surface, so that it has no holes
_BRIGHTEST_BACKDROP = 0.6  # of white, so that the glyphs stand out
_FULL_SIZE_PERCENTILE = 85  # of the slice's anisotropy, at which a glyph fills its tile


def plot_odfs(
    odfs: Any,
    *,
    background: ArrayLike | None = None,
    closeup: tuple[slice, slice] | None = None,
    plane: str = "xy",
    ax: Axes | None = None,
) -> Axes:
    """Draw a slice of ODFs, coloured by direction: x red, y green, z blue.

    Each glyph is its ODF less the minimum, sized by how anisotropic it is
    compared with the rest of the slice. The colours follow the world's axes, as those
    of the colour FA do, if the fit has an `affine`; and otherwise the voxel axes.

    Parameters
    ----------
    odfs : fit or array_like, shape (U, V, n_coeff)
        A slice of any fit with `shm_coeff`, such as ``fit[:, :, 10]``, or the
        coefficients themselves in DIPY's legacy descoteaux07 basis.
    background : array_like, shape (U, V), optional
        An image to show behind the glyphs.
    closeup : tuple of two slices, optional
        A region to frame, and to enlarge beside the slice.
    plane : {"xy", "xz", "yz"}, optional
        The voxel axes along U, which runs right, and V, which runs up.
    ax : matplotlib.axes.Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    coefficients = real_array("odfs", getattr(odfs, "shm_coeff", odfs))
    if coefficients.ndim == 4 and coefficients.shape[2] == 1:
        coefficients = coefficients[:, :, 0]
    if coefficients.ndim != 3:
        raise ValueError(
            f"Expected one slice of ODFs, (U, V, n_coeff), not {coefficients.shape}. "
            "Index the fit first, as in fit[:, :, 10]."
        )
    check_choice("plane", plane, _PLANES)
    coefficients = np.nan_to_num(coefficients)
    grid = coefficients.shape[:2]
    backdrop = _backdrop(background, grid)
    if closeup is not None and (len(closeup) != 2 or backdrop[closeup].size == 0):
        raise ValueError(f"closeup must be two slices that select voxels of {grid}.")
    sizes = glyph_sizes(coefficients)
    axes = np.eye(3)[_PLANES[plane]]
    affine = getattr(odfs, "affine", None)  # a slice's has U and V as its first axes
    to_world = np.eye(3) if affine is None else voxel_to_world(affine) @ axes

    ax = axes_or_new(ax, figsize=(6 if closeup is None else 11, 5.5))
    show_slice(ax, paint_glyphs(coefficients, sizes, backdrop, axes, to_world), grid)
    if closeup is not None:
        enlarged = paint_glyphs(
            coefficients[closeup], sizes[closeup], backdrop[closeup], axes, to_world
        )
        _show_closeup(ax, enlarged, closeup, grid)
    return ax


def _backdrop(background: ArrayLike | None, grid: tuple[int, ...]) -> NDArray:
    """Return the grey level behind each glyph, (U, V), where 1 would be white."""
    if background is None:
        return np.zeros(grid)
    image = real_array("background", background)
    if image.shape != grid:
        raise ValueError(
            f"background has shape {image.shape}, but the slice is {grid}."
        )
    image = np.nan_to_num(image.astype(float)).clip(0)
    brightest = np.percentile(image, 99.5) or 1
    return _BRIGHTEST_BACKDROP * (image / brightest).clip(0, 1)


def _show_closeup(
    ax: Axes, enlarged: NDArray, region: tuple[slice, slice], grid: tuple[int, ...]
) -> None:
    """Frame a `region` of the slice, and show it `enlarged` on the slice's right."""
    left, right, _ = region[0].indices(grid[0])
    bottom, top, _ = region[1].indices(grid[1])
    width = right - left
    height = top - bottom
    corner = (left - 0.5, bottom - 0.5)
    ax.add_patch(Rectangle(corner, width, height, fill=False, edgecolor="yellow"))
    start = 1.02 * grid[0]
    end = start + grid[1] * width / height
    show_slice(ax, enlarged, extent=(start, end, -0.5, grid[1] - 0.5))
    ax.set_xlim(-0.5, end)


def axes_or_new(ax: Axes | None, figsize: tuple[float, float] = (5.5, 4)) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # importing it chooses a backend

    return pyplot.subplots(figsize=figsize, layout="constrained")[1]


def show_slice(
    ax: Axes, image: NDArray, grid: tuple[int, ...] | None = None, **style: Any
) -> AxesImage:
    """Show an image, (U, V, ...), with U running right, in voxel coordinates.

    `grid` is the slice's shape in voxels, if each voxel has several pixels.
    """
    if grid is not None:
        style["extent"] = (-0.5, grid[0] - 0.5, -0.5, grid[1] - 0.5)
    ax.set_axis_off()
    return ax.imshow(image.swapaxes(0, 1), origin="lower", **style)


def glyph_sizes(coefficients: NDArray) -> NDArray:
    """Return each glyph's size, (U, V), from 0 to 1, by the anisotropy of its ODF."""
    anisotropy = np.linalg.norm(coefficients[..., 1:], axis=-1)
    anisotropic = anisotropy > 1e-5 * abs(coefficients[..., 0])
    if not anisotropic.any():
        return np.zeros_like(anisotropy)
    relative = anisotropy / np.percentile(
        anisotropy[anisotropic], _FULL_SIZE_PERCENTILE
    )
    return np.where(anisotropic, relative.clip(0, 1), 0)


def paint_glyphs(
    coefficients: NDArray,
    sizes: NDArray,
    backdrop: NDArray,
    axes: NDArray,
    to_world: NDArray,
    pixels: int = _IMAGE_PIXELS,
) -> NDArray:
    """Paint a slice of ODFs, with one square tile of T x T pixels for each voxel.

    Parameters
    ----------
    coefficients : ndarray, shape (U, V, n_coeff)
    sizes, backdrop : ndarray, shape (U, V)
        Each glyph's size and the grey level behind it, from 0 to 1.
    axes : ndarray, shape (3, 3)
        The directions right, up and towards the viewer, as rows in voxel axes.
    to_world : ndarray, shape (3, 3)
        From voxel axes to those that are red, green and blue.
    pixels : int, optional
        Along the longer side, as far as the tiles' limits allow.

    Returns
    -------
    ndarray of uint8, shape (U * T, V * T, 3)
    """
    order = sh_order_of(coefficients.shape[-1])
    tile = min(max(pixels // max(sizes.shape), _SMALLEST_TILE), _LARGEST_TILE)
    directions, basis = _surface(_POINTS_PER_PIXEL * tile**2, order)
    on_screen = directions @ axes.T
    colours = abs(directions @ to_world.T)
    colours /= colours.max(axis=1, keepdims=True)
    tiles = np.empty((sizes.size, tile, tile, 3), np.uint8)
    tiles[:] = 255 * backdrop.reshape(-1, 1, 1, 1)
    drawn = np.flatnonzero(sizes)
    flat = coefficients.reshape(sizes.size, -1)

    def paint_block(block: slice) -> None:
        voxels = drawn[block]
        shapes = flat[voxels] / abs(flat[voxels]).max(axis=1, keepdims=True)
        radii = shapes.astype(np.float32) @ basis
        radii -= radii.min(axis=1, keepdims=True)
        radii *= sizes.ravel()[voxels, None] / radii.max(axis=1, keepdims=True)
        _paint(tiles, voxels, radii, on_screen, colours)

    map_blocks(paint_block, len(drawn), 128)
    mosaic = tiles.reshape(*sizes.shape, tile, tile, 3).swapaxes(1, 2)
    return mosaic.reshape(sizes.shape[0] * tile, sizes.shape[1] * tile, 3)


@lru_cache(maxsize=4)
def _surface(count: int, sh_order_max: int) -> tuple[NDArray, NDArray]:
    """Return the directions of a glyph's points, and the basis there, (n_coeff, n)."""
    directions = spiral(count)
    return directions, sh_basis(directions, sh_order_max).T.astype(np.float32)


@kernel
def _paint(
    tiles: NDArray,
    voxels: NDArray,
    radii: NDArray,
    on_screen: NDArray,
    colours: NDArray,
) -> None:
    """Project each glyph's surface points onto its tile; the nearest one shows."""
    centre = tiles.shape[1] / 2
    nearest = np.empty((tiles.shape[1], tiles.shape[1]))
    for glyph in range(len(voxels)):
        nearest[:] = -np.inf
        for point in range(len(on_screen)):
            for radius in (radii[glyph, point], -radii[glyph, point]):
                u = int(centre + 0.97 * centre * radius * on_screen[point, 0])
                v = int(centre + 0.97 * centre * radius * on_screen[point, 1])
                if radius * on_screen[point, 2] > nearest[u, v]:
                    nearest[u, v] = radius * on_screen[point, 2]
                    light = 255 * (0.6 + 0.4 * abs(radius))
                    for channel in range(3):
                        shade = light * colours[point, channel]
                        tiles[voxels[glyph], u, v, channel] = shade
