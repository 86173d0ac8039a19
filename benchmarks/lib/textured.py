"""A phantom that does not flatter Haar atoms, and the tables that users bring."""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from dipy_kronsc.core.sphere import spread_directions

S0 = 1000.0
TEXTURE = 0.06  # from voxel to voxel, in the density and in the diffusivities
LESION = 0.7  # of the diffusivities around it, as in a fresh small stroke


class Textured(NamedTuple):
    """Noise-free signals, (X, Y, Z, N), with and without lesions; and the tissue."""

    truth: NDArray
    healthy: NDArray
    lesions: NDArray
    tissue: NDArray


def shells(*counts: tuple[float, int]) -> GradientTable:
    """Return a b0, and so many spread directions at each b-value."""
    bvals = np.concatenate([[0], *(np.full(n, b) for b, n in counts)])
    bvecs = [np.roll(spread_directions(n), k, 1) for k, (_, n) in enumerate(counts)]
    return gradient_table(bvals, bvecs=np.vstack([[0, 0, 0], *bvecs]), b0_threshold=0)


def ivim() -> GradientTable:
    """Return six directions at nine b-values, most of them low."""
    return shells(*((b, 6) for b in (10, 20, 40, 80, 120, 200, 400, 600, 800)))


def cartesian() -> GradientTable:
    """Return half of a Cartesian ball: 61 points, up to b=3000."""
    points = np.array(list(np.ndindex(7, 7, 7)))[7**3 // 2 :] - 3
    points = points[np.sum(points**2, axis=1) <= 9]
    lengths = np.linalg.norm(points, axis=1)
    bvecs = points / np.maximum(lengths, 1)[:, None]
    return gradient_table(3000 * lengths**2 / 9, bvecs=bvecs)


def textured(
    gtab: GradientTable, shape: tuple[int, ...] = (30, 30, 12), seed: int = 0
) -> Textured:
    """Simulate bending, crossing and thin bundles among grey matter and fluid."""
    rng = np.random.default_rng(seed)
    b = gtab.bvals

    def field(width: float) -> NDArray:
        values = gaussian_filter(rng.standard_normal(shape), width)[..., None]
        return values / values.std()

    layout = field(2)
    white = np.clip(2 * layout + 0.5, 0, 1)
    fluid = np.clip(-2.5 * (layout + 1), 0, 1)
    axes = [np.concatenate([field(4) for _ in range(3)], -1) for _ in range(2)]
    crossing = np.clip(field(3) / 2, 0, 0.5)
    x, y, z = np.indices(shape)
    thin = ((x - y) % 14 == 0) & (z % 5 == 2)
    white[thin] = 1
    fluid[thin] = 0
    crossing[thin] = 0
    axes[0][thin] = (1, 1, 0)
    density, speed = (1 + TEXTURE * field(0.4) for _ in range(2))
    tissue = fluid[..., 0] == 0
    # Cubes of 2 x 2 x 2, at all offsets from the cells of a wavelet.
    lesions = tissue & (x % 7 > 4) & (y % 9 > 6) & (z % 5 > 2)

    def signal(speed: NDArray) -> NDArray:
        def fibre(axis: NDArray) -> NDArray:
            along = (axis @ gtab.bvecs.T) ** 2 / np.sum(axis**2, -1, keepdims=True)
            inner = 2.2e-3 * along
            outer = 0.6e-3 + 1.2e-3 * along
            return 0.5 * (np.exp(-b * speed * inner) + np.exp(-b * speed * outer))

        fibres = (1 - crossing) * fibre(axes[0]) + crossing * fibre(axes[1])
        grey = 0.3 * np.exp(-b * speed * 0.3e-3) + 0.6 * np.exp(-b * speed * 1.1e-3)
        grey += 0.1 * np.exp(-b * 30e-3)  # perfusion
        total = 0.8 * white * fibres + (1 - white - fluid) * grey
        return (S0 * density * (total + 2 * fluid * np.exp(-b * 3e-3))).astype("f4")

    slowed = np.where(lesions[..., None], LESION * speed, speed)
    return Textured(signal(slowed), signal(speed), lesions, tissue)
