"""Cartesian k-space samples of real images: phase, coils, FFT, a choice of points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dipy_kronsc._utils.parallel import map_items


class _Slice(NamedTuple):
    """One slice's voxels and samples, each as rows and as places on its grid.

    Attributes
    ----------
    z : int
    rows, cells
        Its voxels' rows in the images, and their (x, y) on the uncentred grid.
    points, samples
        Its samples' flat places in k-space, (X, Y, G), and their rows in the output.
    """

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
        self._phase = phase[mask]
        self._coils = coil_maps[mask].T
        # One axis that is read out whole is transformed once, in `measure`.
        self._axes = [0, 1]
        self._readout_axis = None
        for axis in (0, 1):
            if (sampled == sampled.take([0], axis)).all():
                self._axes.remove(axis)
                self._readout_axis = axis
                break
        # The FFT has the centre of the image at index 0.
        x, y, z = np.nonzero(mask)
        x = (x - mask.shape[0] // 2) % mask.shape[0]
        y = (y - mask.shape[1] // 2) % mask.shape[1]
        self._slices = []
        self._n_samples = 0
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
            if self._readout_axis is not None:
                values = fft.ifft(values, axis=self._readout_axis, norm="ortho")
            measured[part.samples] = values.reshape(-1, len(self._coils))[part.points]
        return measured.view(np.float32)

    def forward(self, images: NDArray) -> NDArray:
        """Return ``A images``: (V, G) to (M, 2 * coils)."""
        dtype = np.result_type(images, np.complex64)
        result = np.empty((self._n_samples, len(self._coils)), dtype)

        def transform(part: _Slice) -> None:
            phased = images[part.rows] * self._phase[part.rows]
            for coil, sensitivity in enumerate(self._coils):
                grid = np.zeros(self._plane, dtype)
                grid[part.cells] = phased * sensitivity[part.rows, None]
                grid = fft.fftn(grid, axes=self._axes, norm="ortho", overwrite_x=True)
                result[part.samples, coil] = grid.take(part.points)

        map_items(transform, self._slices)
        return result.view(images.dtype)

    def adjoint(self, samples: NDArray) -> NDArray:
        """Return ``A^T samples``: (M, 2 * coils) to (V, G)."""
        dtype = np.result_type(samples, np.complex64)
        values = np.ascontiguousarray(samples).view(dtype)
        result = np.zeros(self._phase.shape, samples.dtype)

        def transform(part: _Slice) -> None:
            total = np.zeros((len(part.rows), self._plane[2]), values.dtype)
            for coil, sensitivity in enumerate(self._coils):
                grid = np.zeros(self._plane, dtype)
                grid.put(part.points, values[part.samples, coil])
                grid = fft.ifftn(grid, axes=self._axes, norm="ortho", overwrite_x=True)
                total += grid[part.cells] * sensitivity[part.rows, None].conj()
            total *= self._phase[part.rows].conj()
            result[part.rows] = total.real

        map_items(transform, self._slices)
        return result
