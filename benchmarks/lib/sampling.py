"""Simulated acquisitions of magnitude images: phase, coils and k-space lines."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

CENTRAL_LINES = 4


def smooth_phases(shape: tuple[int, ...], seed: int = 0) -> NDArray:
    """Return a random quadratic phase for each slice and volume, (X, Y, Z, N).

    Its terms have a deviation of 1 radian at the edge of the field of view.
    """
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[:2]), indexing="ij")
    terms = np.stack([np.full_like(x, 3), x, y, x * x, x * y, y * y], axis=-1)
    weights = np.random.default_rng(seed).standard_normal((6, *shape[2:]))
    return np.tensordot(terms, weights, 1).astype(np.float32)


def ring_of_coils(grid: tuple[int, ...], count: int = 8) -> NDArray:
    """Return normalised sensitivities of coils about the slice, (X, Y, Z, count)."""
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid[:2]), indexing="ij")
    maps = 1 / (
        (x + 1j * y)[..., None] - 1.5 * np.exp(2j * np.pi * np.arange(count) / count)
    )
    maps /= np.linalg.norm(maps, axis=-1, keepdims=True)
    return np.repeat(maps[:, :, None], grid[2], axis=2).astype(np.complex64)


def choose_lines(n_lines: int, n_volumes: int, share: float, seed: int = 0) -> NDArray:
    """Return other lines of the second axis for each volume, (1, Y, 1, N).

    The central ones are always taken, and the others less often the further out.
    """
    rng = np.random.default_rng(seed)
    count = round(share * n_lines)
    distances = abs(np.arange(n_lines) - n_lines // 2 + 0.25)
    order = np.argsort(distances)
    central, others = np.split(order, [max(CENTRAL_LINES, count // 3)])
    odds = 1 / (1 + (6 * distances[others] / n_lines) ** 2)
    sampled = np.zeros((n_lines, n_volumes), bool)
    sampled[central] = True
    for volume in range(n_volumes):
        chosen = rng.choice(
            others, count - len(central), replace=False, p=odds / odds.sum()
        )
        sampled[chosen, volume] = True
    return sampled[None, :, None]


def to_kspace(images: NDArray) -> NDArray:
    """Return the centred, orthonormal FFT over the first two axes."""
    spectra = fft.fft2(fft.ifftshift(images, (0, 1)), axes=(0, 1), norm="ortho")
    return fft.fftshift(spectra, (0, 1))


def to_images(kspace: NDArray) -> NDArray:
    """Undo `to_kspace`."""
    return to_kspace(kspace.conj()).conj()
