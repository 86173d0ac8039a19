"""Cartesian k-space samples of real images: phase, coils, FFT, a choice of points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dipy_kronsc._utils.parallel import map_blocks


class _Slice(NamedTuple):
    """One slice's voxels and samples, each as rows and as places on its grid."""

    z: int
    rows: NDArray
    cells: tuple[NDArray, NDArray]
    points: NDArray
    samples: slice


class FourierSampling:
    """``A images = sampled * FFT(coil_maps * phase * images)``, as real numbers.

    The FFT is the centred, orthonormal one over the first two axes. A has norm at
    most 1 if the coil maps' sum of squares has. Its output is (M, 2 * coils).

    Parameters
    ----------
    mask : ndarray of bool, shape (X, Y, Z)
        The V voxels that the images cover.
    sampled : ndarray of bool, shape (X, Y, Z, G)
    phase : complex ndarray, shape (X, Y, Z, G)
        ``exp(i phase)``.
    coil_maps : complex ndarray, shape (X, Y, Z, coils)
    """

    def __init__(
        self,
        mask: NDArray[np.bool_],
        sampled: NDArray[np.bool_],
        phase: NDArray,
        coil_maps: NDArray,
    ) -> None:
        self._plane = (*mask.shape[:2], sampled.shape[-1])
        self._phase, self._coils = phase[mask], coil_maps[mask].T
        # An axis that is read out whole is transformed once, in `measure`.
        self._whole = [a for a in (0, 1) if (sampled == sampled.take([0], a)).all()][:1]
        self._axes = [axis for axis in (0, 1) if axis not in self._whole]
        x, y, z = np.nonzero(mask)
        x, y = ((c - n // 2) % n for c, n in zip((x, y), mask.shape, strict=False))
        self._slices, self._n_samples = [], 0
        for index in range(mask.shape[2]):
            rows = np.flatnonzero(z == index)
            points = np.flatnonzero(fft.ifftshift(sampled[:, :, index], (0, 1)))
            samples = slice(self._n_samples, self._n_samples + len(points))
            cells = x[rows], y[rows]
            self._slices.append(_Slice(index, rows, cells, points, samples))
            self._n_samples = samples.stop

    def measure(self, kspace: NDArray) -> NDArray[np.float32]:
        """Return the samples in `kspace`, (X, Y, Z, G, coils), as `forward` would."""
        measured = np.empty((self._n_samples, len(self._coils)), np.complex64)
        for part in self._slices:
            values = fft.ifftshift(kspace[:, :, part.z], (0, 1))
            for axis in self._whole:
                values = fft.ifft(values, axis=axis, norm="ortho")
            measured[part.samples] = values.reshape(-1, len(self._coils))[part.points]
        return measured.view(np.float32)

    def forward(self, images: NDArray) -> NDArray:
        """Return ``A images``: (V, G) to (M, 2 * coils)."""
        dtype = np.result_type(images, np.complex64)
        result = np.empty((self._n_samples, len(self._coils)), dtype)

        def transform(block: slice) -> None:
            part = self._slices[block.start]
            phased = images[part.rows] * self._phase[part.rows]
            for coil, sensitivity in enumerate(self._coils):
                grid = np.zeros(self._plane, dtype)
                grid[part.cells] = phased * sensitivity[part.rows, None]
                grid = fft.fftn(grid, axes=self._axes, norm="ortho", overwrite_x=True)
                result[part.samples, coil] = grid.take(part.points)

        map_blocks(transform, len(self._slices), 1)
        return result.view(images.dtype)

    def adjoint(self, samples: NDArray) -> NDArray:
        """Return ``A^T samples``: (M, 2 * coils) to (V, G)."""
        dtype = np.result_type(samples, np.complex64)
        values = np.ascontiguousarray(samples).view(dtype)
        result = np.zeros(self._phase.shape, samples.dtype)

        def transform(block: slice) -> None:
            part = self._slices[block.start]
            total = np.zeros((len(part.rows), self._plane[2]), values.dtype)
            for coil, sensitivity in enumerate(self._coils):
                grid = np.zeros(self._plane, dtype)
                grid.put(part.points, values[part.samples, coil])
                grid = fft.ifftn(grid, axes=self._axes, norm="ortho", overwrite_x=True)
                total += grid[part.cells] * sensitivity[part.rows, None].conj()
            total *= self._phase[part.rows].conj()
            result[part.rows] = total.real

        map_blocks(transform, len(self._slices), 1)
        return result
