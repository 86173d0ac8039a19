"""A scan in k-space: its checks, its sampling operator, and its zero-filled images."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from dipy_kronsc._utils.checks import boolean_mask, finite, real_array
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.solvers.kspace_sampling import FourierSampling

# The typical root sum of squares of the coil maps, over the largest. Below this, the
# noise of the images would be far from even.
_EVEN_COILS = 0.8


@dataclass(frozen=True)
class KSpaceScan:
    """Checked k-space data.

    Attributes
    ----------
    kspace : ndarray of complex64, shape (X, Y, Z, N, coils)
        Zero where it was not sampled.
    sampled : ndarray of bool, shape (X, Y, Z, N)
    coil_maps : ndarray of complex64, shape (X, Y, Z, coils)
        Their sum of squares is at most 1.
    phase : complex ndarray, shape (X, Y, Z, N), or None
        ``exp(i phase)``, if it is known.
    mask, seen : ndarray of bool, shape (X, Y, Z)
        The voxels to fit, and all that some coil sees.
    gain : float
        What the data and the coil maps were divided by.
    """

    kspace: NDArray
    sampled: NDArray[np.bool_]
    coil_maps: NDArray
    phase: NDArray | None
    mask: NDArray[np.bool_]
    seen: NDArray[np.bool_]
    gain: float

    def sampling(
        self, voxels: NDArray[np.bool_], volumes: NDArray[np.bool_]
    ) -> tuple[FourierSampling, NDArray]:
        """Return the operator A, and its measurements, for a part of the scan.

        `voxels` is a mask of (X, Y, Z), and `volumes` one of (N,).
        """
        assert self.phase is not None
        sampled = self.sampled.compress(volumes, axis=3)
        phase = self.phase.compress(volumes, axis=3)
        sampling = FourierSampling(voxels, sampled, phase, self.coil_maps)
        return sampling, sampling.measure(self.kspace.compress(volumes, axis=3))

    def images(self, window: NDArray | None = None) -> NDArray[np.complex64]:
        """Return the coil-combined images, (X, Y, Z, N), of k-space times `window`."""
        result = np.empty(self.sampled.shape, np.complex64)

        def transform(block: slice) -> None:
            values = self.kspace[:, :, block]
            maps = self.coil_maps[:, :, block, None]
            if window is not None:
                values = values * window[:, :, block, :, None]
            power = np.maximum((abs(maps) ** 2).sum(axis=-1), 1e-12)
            combined = (_to_images(values) * maps.conj()).sum(axis=-1)
            result[:, :, block] = combined / power

        map_blocks(transform, self.mask.shape[-1], 1)
        return result


def check_kspace(
    kspace: ArrayLike,
    sampled: ArrayLike,
    mask: ArrayLike | None,
    coil_maps: ArrayLike | None,
    phase: ArrayLike | None,
    n_volumes: int,
) -> KSpaceScan:
    """Check the arguments of `fit_kspace` against each other."""
    values = _numbers("kspace", kspace)
    n_axes = 4 if coil_maps is None else 5
    if values.ndim != n_axes or values.shape[3] != n_volumes:
        raise ValueError(
            f"kspace has shape {values.shape}, and coil_maps are "
            f"{'not given' if coil_maps is None else 'given'}. Expected (X, Y, Z, "
            f"{n_volumes}) without them, or (X, Y, Z, {n_volumes}, coils) with them. "
            "One slice has Z = 1."
        )
    shape = values.shape[:4]
    grid = shape[:3]
    values = values.reshape(*shape, -1)
    is_sampled = _check_sampled(sampled, shape)
    inside = _check_mask(mask, grid)
    maps, gain = _check_coils(coil_maps, (*grid, values.shape[-1]), inside)
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(is_sampled[..., None], values, 0)
        values = values.astype(np.complex64, copy=False)
        values /= gain
    if not np.isfinite(values).all() or not values.any():
        raise ValueError(
            "The sampled points of kspace hold NaN or infinity, or are all zero. Set "
            "sampled to True only where k-space was measured."
        )
    seen = np.count_nonzero(maps, axis=-1) > 0
    phasors = None if phase is None else _check_phase(phase, shape, inside)
    return KSpaceScan(values, is_sampled, maps, phasors, inside & seen, seen, gain)


def _to_images(kspace: NDArray) -> NDArray:
    """Undo the centred, orthonormal FFT over the first two axes."""
    images = fft.ifft2(fft.ifftshift(kspace, (0, 1)), axes=(0, 1), norm="ortho")
    return fft.fftshift(images, (0, 1))


def _numbers(name: str, values: ArrayLike) -> NDArray:
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}.")
    return array


def _broadcast(name: str, values: NDArray, shape: tuple[int, ...]) -> NDArray:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to {shape}. "
            "Give it four axes, with length 1 where it does not vary."
        ) from None


def _check_sampled(sampled: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return the sampling pattern, broadcast to `shape`, (X, Y, Z, N)."""
    values = real_array("sampled", sampled)
    if not np.isin(values, (0, 1)).all():
        raise ValueError("sampled must be boolean: True where k-space was measured.")
    is_sampled = _broadcast("sampled", values.astype(bool), shape)
    has_samples = is_sampled.any(axis=(0, 1, 2))
    if not has_samples.all():
        raise ValueError(
            f"Volume {has_samples.argmin()} (counting from 0) has no sample. Take it "
            "out of kspace and of the gradient table; predict() can fill it in "
            "afterwards."
        )
    return is_sampled


def _check_mask(mask: ArrayLike | None, grid: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return the voxels to fit, of the shape `grid`; axes of length 1 may be absent."""
    everywhere = np.ones(grid, bool)
    inside = everywhere if mask is None else boolean_mask(mask)
    if inside.squeeze().shape != everywhere.squeeze().shape:
        raise ValueError(
            f"The mask has shape {inside.shape}, but the grid is {grid}. Resample the "
            "mask to that grid."
        )
    return inside.reshape(grid)


def _check_coils(
    coil_maps: ArrayLike | None, shape: tuple[int, ...], mask: NDArray[np.bool_]
) -> tuple[NDArray, float]:
    """Return the maps divided by their largest root sum of squares, and that gain."""
    if coil_maps is None:
        return np.ones(shape, np.complex64), 1.0
    maps = _numbers("coil_maps", coil_maps)
    if maps.shape != shape:
        raise ValueError(f"coil_maps has shape {maps.shape}, but kspace needs {shape}.")
    sizes = np.linalg.norm(maps, axis=-1)
    if not np.isfinite(sizes).all() or not sizes[mask].any():
        raise ValueError(
            "coil_maps hold NaN or infinity, or are zero all over the mask. Set them "
            "to 0 where they are unknown."
        )
    gain = float(sizes.max())
    typical = np.median(sizes[mask & (sizes > 0)])
    if typical < _EVEN_COILS * gain:
        raise ValueError(
            f"coil_maps are not normalised: their root sum of squares is {typical:.3g} "
            f"in a typical voxel and reaches {gain:.3g}. Divide them by "
            "np.linalg.norm(coil_maps, axis=-1, keepdims=True)."
        )
    return (maps / gain).astype(np.complex64), gain


def _check_phase(
    phase: ArrayLike, shape: tuple[int, ...], mask: NDArray[np.bool_]
) -> NDArray:
    """Return ``exp(i phase)``, broadcast to `shape`, (X, Y, Z, N)."""
    if np.iscomplexobj(phase):
        raise ValueError("phase must be real, in radians. Give np.angle of it.")
    angles = real_array("phase", phase).astype(np.float32)
    if not _broadcast("phase", np.isfinite(angles), shape)[mask].all():
        raise ValueError("phase holds NaN or infinity in the mask. Replace them.")
    return np.broadcast_to(np.exp(1j * finite(angles)), shape)
