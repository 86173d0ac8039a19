"""Curvelets: the windows of the `curvelets` package, applied in batches."""

import math
from functools import cached_property
from typing import Self

import numpy as np
from curvelets.numpy import UDCT
from numpy.typing import ArrayLike, NDArray
from scipy import fft, sparse

from dipy_kronsc._utils.checks import boolean_mask, check_count
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.core.rows import box_coordinates
from dipy_kronsc.spatial.base import SpatialDictionary, map_channels
from dipy_kronsc.spatial.curvelet_fast import WedgeTransform, Windows

# The library needs about this much per point of the box to build its windows.
_BYTES_PER_POINT = 1500


@saved_as("curvelet")
class Curvelet(SpatialDictionary):
    """The uniform discrete curvelet frame of the padded bounding box.

    Cut to the mask it is a tight frame, about 4 times redundant in 2D and 8
    times in 3D. Atoms are real: first the real parts of all complex
    coefficients, then the imaginary parts of all but the low-pass ones.

    Parameters
    ----------
    mask : array_like
        The voxels to cover, in 2D or 3D.
    n_scales : int, optional
        The number of scales, the low-pass one included. By default 4 on a slice
        more than 12 voxels wide, and otherwise 3.
    """

    tight = True

    def __init__(self, mask: ArrayLike, *, n_scales: int | None = None) -> None:
        mask = boolean_mask(mask)
        if mask.ndim > 3:
            raise ValueError(f"Curvelets need a 2D or 3D mask, not shape {mask.shape}.")
        lengths = _plane_coordinates(mask).max(axis=1) + 1
        if n_scales is None:  # either way, one low-pass atom to 64 voxels
            n_scales = 4 if len(lengths) == 2 and lengths.min() > 12 else 3
        n_scales = check_count("n_scales", n_scales, low=2, high=6)
        # At other lengths the library is silently not tight.
        multiple = max(4, 2 ** (n_scales - 1))
        box = tuple(
            multiple * fft.next_fast_len(math.ceil(length / multiple))
            for length in lengths
        )
        require_memory(
            _BYTES_PER_POINT * math.prod(box),
            f"A curvelet frame on a box of {box}",
            "Crop the mask, or use spatial='haar'.",
        )
        self._attach(mask, _library_windows(box, n_scales))

    def _to_arrays(self) -> Arrays:
        return {"mask": self.mask, **vars(self._windows)}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        dictionary = cls.__new__(cls)
        box = tuple(arrays["box"].tolist())
        windows = Windows(box, arrays["bands"], arrays["folding"])
        dictionary._attach(arrays["mask"], windows)
        return dictionary

    def _attach(self, mask: NDArray[np.bool_], windows: Windows) -> None:
        """Make this the frame of `windows` on `mask`; raise unless it is tight."""
        self.mask = mask
        self._windows = windows
        coordinates = tuple(_plane_coordinates(mask))
        self._positions = np.ravel_multi_index(coordinates, windows.box)
        self._band_sizes = windows.bands[:, 1:].prod(axis=1)
        self._n_complex = self._band_sizes.sum()
        self._n_real = self._band_sizes[0]  # the low-pass band has no imaginary part
        self.shape = (len(self._positions), int(2 * self._n_complex - self._n_real))
        probe = np.random.default_rng(0).standard_normal((self.shape[0], 1), np.float32)
        error = np.linalg.norm(self.synthesis(self.analysis(probe)) - probe)
        if not error <= 1e-4 * math.sqrt(probe.size):
            raise ValueError(
                f"The curvelet frame on a box of {windows.box} is not tight. "
                "Try another n_scales, or use spatial='haar'."
            )

    @cached_property
    def _unfolding(self) -> sparse.csr_array:
        return self._windows.folding.T.tocsr()

    @cached_property
    def _tuned(self) -> WedgeTransform:
        return WedgeTransform(self._windows, self._positions)

    def analysis(self, signal: NDArray) -> NDArray:
        """Return ``Psi.T @ signal``: (V, K) to (N, K)."""
        return map_channels(self._decompose, signal, *self.shape)

    def synthesis(self, coef: NDArray) -> NDArray:
        """Return ``Psi @ coef``: (N, K) to (V, K)."""
        return map_channels(self._recompose, coef, *self.shape[::-1])

    def _decompose(self, signal: NDArray, out: NDArray) -> None:
        """Write ``Psi.T @ signal`` to `out`: an FFT, the windows, and inverse FFTs."""
        box = self._windows.box
        axes = range(-1 - len(box), -1)  # those before the channels
        image = np.zeros((math.prod(box), signal.shape[1]), signal.dtype)
        image[self._positions] = signal
        spectrum = fft.fftn(image.reshape(*box, -1), axes=axes, norm="ortho")
        wedges = _real_times_complex(self._windows.folding, spectrum)
        for band in self._bands(wedges):
            band[...] = fft.ifftn(band, axes=axes, norm="ortho", overwrite_x=True)
        np.concatenate([wedges.real, wedges.imag[self._n_real :]], out=out)

    def _recompose(self, coef: NDArray, out: NDArray) -> None:
        """Write ``Psi @ coef`` to `out`, by the adjoint steps in reverse order."""
        box = self._windows.box
        axes = range(-1 - len(box), -1)  # those before the channels
        wedges = coef[: self._n_complex].astype(np.result_type(coef, np.complex64), "C")
        wedges.imag[self._n_real :] = coef[self._n_complex :]
        for band in self._bands(wedges):
            band[...] = fft.fftn(band, axes=axes, norm="ortho", overwrite_x=True)
        spectrum = _real_times_complex(self._unfolding, wedges).reshape(*box, -1)
        image = fft.ifftn(spectrum, axes=axes, norm="ortho", overwrite_x=True)
        out[:] = image.reshape(math.prod(box), -1).take(self._positions, axis=0).real

    def _bands(self, wedges: NDArray) -> list[NDArray]:
        """Return a view (count, *shape, K) of `wedges` for each band."""
        parts = np.split(wedges, np.cumsum(self._band_sizes)[:-1])
        return [
            part.reshape(*band[1:], -1)
            for part, band in zip(parts, self._windows.bands, strict=True)
        ]

    @property
    def scales(self) -> NDArray[np.integer]:
        """The scale of each atom, (N,); 0 is the finest."""
        scales = np.repeat(self._windows.bands[:, 0], self._band_sizes).astype(np.int8)
        return np.concatenate([scales, scales[self._n_real :]])


def tuned_transform(
    spatial: SpatialDictionary, dtype: np.dtype | type
) -> WedgeTransform | None:
    """Return the transform for sparse codes in `dtype`, if `spatial` has one."""
    # A subclass may have changed the atoms.
    return spatial._tuned if type(spatial) is Curvelet and dtype == np.float32 else None


def _plane_coordinates(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return box coordinates without singleton axes, but on at least two axes."""
    coordinates = box_coordinates(mask)
    coordinates = coordinates[coordinates.any(axis=1)]
    return np.pad(coordinates, [(0, max(0, 2 - len(coordinates))), (0, 0)])


def _library_windows(box: tuple[int, ...], n_scales: int) -> Windows:
    """Return the windows that the `curvelets` package makes for `box`."""
    transform = UDCT(shape=box, num_scales=n_scales)
    bands = []
    rows = []
    columns = []
    values = []
    n_complex = 0
    for depth, directions in enumerate(transform.windows):
        # A wedge also stands for its mirror image; the low-pass window is its own.
        gain = math.sqrt(2) if depth else 1.0
        for wedges in directions:
            bands.append((n_scales - 1 - depth, len(wedges), *wedges[0].out_shape))
            for window in wedges:
                rows.append((n_complex + window.folded_indices).astype(np.int32))
                columns.append(window.indices.astype(np.int32))
                values.append((gain * window.values).astype(np.float32))
                n_complex += math.prod(window.out_shape)
    folding = sparse.csr_array(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
        shape=(n_complex, math.prod(box)),
    )
    return Windows(box, np.array(bands), folding)


def _real_times_complex(matrix: sparse.csr_array, values: NDArray) -> NDArray:
    """Return ``matrix @ values`` without a complex copy of the real `matrix`."""
    interleaved = np.ascontiguousarray(values).view(values.real.dtype)
    interleaved = interleaved.reshape(matrix.shape[1], -1)
    return (matrix @ interleaved).view(values.dtype)
