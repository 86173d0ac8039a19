"""The tuned curvelet transform, for sparse codes in float32.

A frame has eight times more atoms than voxels, and a code uses few of them. So this
works one wedge at a time, in the cache, and passes only the rows that matter; the dense
coefficients never exist. `Curvelet.analysis` and `synthesis` are its plain version.

On the box, a pack of 32 real channels is one complex image: the first 16 are its real
part. A frequency and its mirror image together tell the two halves apart again.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, store, total, zeros
from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc.spatial.curvelet_fft import CHANNELS, POINT, fourier


@dataclass(frozen=True)
class Windows:
    """All that defines a curvelet transform on a box.

    Attributes
    ----------
    box : tuple of int
        The padded shape, without singleton axes.
    bands : ndarray, shape (n_bands, 2 + len(box))
        For each run of equal wedges, coarsest first: scale, count and shape.
    folding : scipy.sparse.csr_array, shape (n_complex, prod(box))
        Takes the box's unitary spectrum to the wedges' unitary spectra.
    """

    box: tuple[int, ...]
    bands: NDArray[np.integer]
    folding: sparse.csr_array


class WedgeTransform:
    """Psi of the `windows`, cut to the voxels at the flat `positions`."""

    def __init__(self, windows: Windows, positions: NDArray) -> None:
        self.box = windows.box
        self.positions = positions
        # The shape of each wedge, and the row of its first real part.
        self.shapes = [
            tuple(shape)
            for _, count, *shape in windows.bands.tolist()
            for _ in range(count)
        ]
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)])
        # From a real part's row to its imaginary part's; the first wedge has none.
        self.to_imaginary = self.starts[-1] - self.starts[1]
        folding = windows.folding
        frequencies = np.unravel_index(folding.indices, self.box)
        mirrors = np.ravel_multi_index([-f for f in frequencies], self.box, mode="wrap")
        self.indptr = folding.indptr
        # For each entry of the folding: where its frequency and the mirror image of
        # that lie in a spectrum, and half its weight.
        self.entries = (
            POINT * folding.indices.astype(np.int64),
            POINT * mirrors,
            0.5 * folding.data.astype(np.float32),
        )

    def strong_rows(self, signal: NDArray, floors: NDArray) -> tuple[NDArray, NDArray]:
        """Return the rows of ``Psi.T @ signal`` with a norm of at least their floor.

        `signal` is (V, K) and `floors` (N,). The result is their indices, in order,
        and their values.
        """
        n_channels = signal.shape[1]
        n_packs = math.ceil(n_channels / POINT)
        spectra = aligned((n_packs, math.prod(self.box), POINT), np.float32)

        def transform_pack(channels: slice) -> None:
            spectrum = spectra[channels.start // POINT]
            filled = np.zeros(len(spectrum), bool)
            filled[self.positions] = True
            padding = (0, 0), (0, channels.start + POINT - channels.stop)
            spectrum[self.positions] = np.pad(signal[:, channels], padding)
            fourier(spectrum[None], filled, self.box, inverse=False)

        def analyse_wedge(wedge: int) -> list[tuple[NDArray, NDArray]]:
            start, stop = self.starts[wedge : wedge + 2]
            grids = aligned((2 * len(spectra), stop - start, POINT), np.float32)
            filled = np.empty(stop - start, bool)
            energies = np.empty((2, stop - start))
            _fold(spectra, self.indptr[start : stop + 1], self.entries, grids, filled)
            fourier(grids, filled, self.shapes[wedge], inverse=True)
            _measure(grids, energies)
            # The first rows of its real and imaginary parts.
            firsts = [start] if wedge == 0 else [start, start + self.to_imaginary]
            parts = []
            for part, first in enumerate(firsts):
                least = floors[first : first + stop - start]
                points = np.flatnonzero(~(np.sqrt(energies[part]) < least))
                channels = slice(part * CHANNELS, (part + 1) * CHANNELS)
                values = grids.swapaxes(0, 1)[points, :, channels]
                values = values.reshape(len(points), len(grids) * CHANNELS)
                parts.append((first + points, values[:, :n_channels]))
            return parts

        map_blocks(transform_pack, n_channels, POINT)
        wedges = map_items(analyse_wedge, range(len(self.shapes)))
        real = [parts[0] for parts in wedges]
        imaginary = [parts[1] for parts in wedges[1:]]
        rows, values = zip(*real, *imaginary, strict=True)
        return np.concatenate(rows), np.ascontiguousarray(np.concatenate(values))

    def from_rows(self, rows: NDArray, values: NDArray) -> NDArray:
        """Return ``Psi[:, rows] @ values``, (V, K), for `rows` in increasing order."""
        signal = np.empty((len(self.positions), values.shape[1]), np.float32)
        # Where the real and the imaginary parts of each wedge start among the `rows`.
        real = np.searchsorted(rows, self.starts)
        imaginary = np.searchsorted(rows, self.starts + self.to_imaginary)
        imaginary = imaginary.clip(real[-1])
        points = np.where(rows < self.starts[-1], rows, rows - self.to_imaginary)
        used = np.flatnonzero(np.diff(real) + np.diff(imaginary))

        def synthesise_pack(channels: slice) -> None:
            spectrum = aligned((math.prod(self.box), POINT), np.float32)
            scratch = aligned((2 * np.diff(self.starts).max() * POINT,), np.float32)
            spectrum[:] = 0
            for wedge in used:
                start, stop = self.starts[wedge : wedge + 2]
                grids = scratch[: 2 * (stop - start) * POINT].reshape(2, -1, POINT)
                filled = np.zeros(stop - start, bool)
                for part, bounds in enumerate((real, imaginary)):
                    own = slice(*bounds[wedge : wedge + 2])
                    places = points[own] - start
                    _scatter(values[own], channels.start, places, part, grids, filled)
                fourier(grids, filled, self.shapes[wedge], inverse=False)
                _unfold(grids, self.indptr[start : stop + 1], self.entries, spectrum)
            filled = np.ones(len(spectrum), bool)
            fourier(spectrum[None], filled, self.box, inverse=True)
            pack = spectrum.take(self.positions, axis=0)
            signal[:, channels] = pack[:, : channels.stop - channels.start]

        map_blocks(synthesise_pack, values.shape[1], POINT)
        return signal


@tuned_kernel
def _scatter(
    values: NDArray,
    first: int,
    points: NDArray,
    part: int,
    grids: NDArray,
    filled: NDArray,
) -> None:
    """Set the real (0) or imaginary (1) `part` of `points` to a pack of `values`."""
    for row in range(len(points)):
        for half in range(2):
            point = grids[half, points[row]]
            if not filled[points[row]]:
                store(point, 0, zeros(grids, POINT))
            channels = values[row, first + half * CHANNELS :][:CHANNELS]
            for channel in range(len(channels)):
                point[part * CHANNELS + channel] = channels[channel]
        filled[points[row]] = True


@tuned_kernel
def _fold(
    spectra: NDArray, indptr: NDArray, entries: tuple, grids: NDArray, filled: NDArray
) -> None:
    """Window the packs' spectra into a wedge, a grid for each half of a pack.

    Let a pack's spectrum be ``x + iy`` at a frequency, and ``u + iv`` at its mirror
    image. Then twice that of its first half is ``(x + u) + i (y - v)``, and twice that
    of its second ``(y + v) + i (u - x)``. `filled` gets the points that are written.
    """
    places, mirrors, weights = entries
    for pack in range(len(spectra)):
        spectrum = spectra[pack]
        low = grids[2 * pack]
        high = grids[2 * pack + 1]
        for point in range(len(filled)):
            filled[point] = point == 0 or indptr[point] < indptr[point + 1]
            if not filled[point]:
                continue
            low_real = low_imag = high_real = high_imag = zeros(grids, CHANNELS)
            for entry in range(indptr[point], indptr[point + 1]):
                place = places[entry]
                mirror = mirrors[entry]
                weight = weights[entry]
                x = load(spectrum, place, CHANNELS)
                y = load(spectrum, place + CHANNELS, CHANNELS)
                u = load(spectrum, mirror, CHANNELS)
                v = load(spectrum, mirror + CHANNELS, CHANNELS)
                low_real += (x + u) * weight
                low_imag += (y - v) * weight
                high_real += (y + v) * weight
                high_imag += (u - x) * weight
            store(low, point * POINT, low_real)
            store(low, point * POINT + CHANNELS, low_imag)
            store(high, point * POINT, high_real)
            store(high, point * POINT + CHANNELS, high_imag)


@tuned_kernel
def _unfold(grids: NDArray, indptr: NDArray, entries: tuple, spectrum: NDArray) -> None:
    """Add a wedge's two `grids` to one pack's `spectrum`, by the adjoint of `_fold`."""
    places, mirrors, weights = entries
    for point in range(len(indptr) - 1):
        for entry in range(indptr[point], indptr[point + 1]):
            low_real = load(grids[0, point], 0, CHANNELS)
            low_imag = load(grids[0, point], CHANNELS, CHANNELS)
            high_real = load(grids[1, point], 0, CHANNELS)
            high_imag = load(grids[1, point], CHANNELS, CHANNELS)
            for place, values in (
                (places[entry], low_real - high_imag),
                (places[entry] + CHANNELS, low_imag + high_real),
                (mirrors[entry], low_real + high_imag),
                (mirrors[entry] + CHANNELS, high_real - low_imag),
            ):
                before = load(spectrum, place, CHANNELS)
                store(spectrum, place, before + values * weights[entry])


@tuned_kernel
def _measure(grids: NDArray, energies: NDArray) -> None:
    """Sum the squares of each point's real and imaginary parts over all channels."""
    for point in range(grids.shape[1]):
        for part in range(2):
            sums = zeros(energies, CHANNELS)
            for group in range(len(grids)):
                single = load(grids[group], point * POINT + part * CHANNELS, CHANNELS)
                values = zeros(energies, CHANNELS) + single
                sums += values * values
            energies[part, point] = total(sums)
