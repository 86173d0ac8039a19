"""Orthogonal wavelets from PyWavelets."""

import math
from typing import Self

import numpy as np
import pywt
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import boolean_mask, check_count
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.core.rows import box_coordinates
from dipy_kronsc.spatial.base import SpatialDictionary, check_offset, map_channels

_DEFAULT_LEVEL = 3  # each further one doubles the multiple to which the box is padded


@saved_as("wavelet")
class Wavelet(SpatialDictionary):
    """A periodic wavelet basis of the padded bounding box, cut to the mask.

    It is a tight frame, and orthonormal when the mask fills the padded box.

    Parameters
    ----------
    mask : array_like
        The voxels to cover, in any number of dimensions.
    wavelet : str or pywt.Wavelet, optional
        An orthogonal wavelet, such as "db2", "sym4" or "coif1".
    level : int, optional
        The greatest depth. An axis of length n gets at most ``log2(n)`` levels.
    offset : tuple of int, optional
        A circular shift of the mask within the padded box.
    """

    tight = True

    def __init__(
        self,
        mask: ArrayLike,
        wavelet: str | pywt.Wavelet = "db2",
        *,
        level: int = _DEFAULT_LEVEL,
        offset: tuple[int, ...] | None = None,
    ) -> None:
        self.wavelet = orthogonal_wavelet(wavelet)
        self.mask = boolean_mask(mask)
        self.level = check_count("level", level)
        self.offset = check_offset(offset, self.mask.ndim)
        coordinates = box_coordinates(self.mask)
        lengths = coordinates.max(axis=1) + 1
        depths = [min(self.level, int(length).bit_length() - 1) for length in lengths]
        # Periodisation is only orthogonal where every level halves an even length.
        self._box = tuple(
            math.ceil(length / 2**depth) * 2**depth
            for length, depth in zip(lengths, depths, strict=True)
        )
        self._cells = np.ravel_multi_index(
            tuple(coordinates + np.c_[list(self.offset)]), self._box, mode="wrap"
        )
        self.shape = (len(self._cells), math.prod(self._box))
        self.orthonormal = self.shape[0] == self.shape[1]
        # Each step splits one axis of the corner that still holds the averages.
        self._steps: list[tuple[int, tuple[slice, ...], int]] = []
        for scale in range(max(depths)):
            corner = tuple(
                slice(length >> min(scale, depth))
                for length, depth in zip(self._box, depths, strict=True)
            )
            self._steps += [
                (scale, corner, axis)
                for axis, depth in enumerate(depths)
                if scale < depth
            ]

    def analysis(self, signal: NDArray) -> NDArray:
        """Return ``Psi.T @ signal``: (V, K) to (N, K)."""
        return map_channels(self._decompose, signal, *self.shape)

    def synthesis(self, coef: NDArray) -> NDArray:
        """Return ``Psi @ coef``: (N, K) to (V, K)."""
        return map_channels(self._recompose, coef, *self.shape[::-1])

    def _decompose(self, signal: NDArray, out: NDArray) -> None:
        """Write ``Psi.T @ signal`` to `out`."""
        coef = np.zeros((self.shape[1], signal.shape[1]), signal.dtype)
        coef[self._cells] = signal
        box = coef.reshape(*self._box, -1)
        for _, corner, axis in self._steps:
            halves = pywt.dwt(box[corner], self.wavelet, "periodization", axis=axis)
            np.concatenate(halves, axis=axis, out=box[corner])
        out[:] = coef

    def _recompose(self, coef: NDArray, out: NDArray) -> None:
        """Write ``Psi @ coef`` to `out`."""
        box = np.array(coef, order="C").reshape(*self._box, -1)
        for _, corner, axis in reversed(self._steps):
            low, high = np.split(box[corner], 2, axis=axis)
            box[corner] = pywt.idwt(low, high, self.wavelet, "periodization", axis=axis)
        out[:] = box.reshape(self.shape[1], -1)[self._cells]

    @property
    def scales(self) -> NDArray[np.integer]:
        """The level at which each atom arises, (N,); 0 is the finest."""
        scales = np.zeros(self._box, dtype=np.int8)
        for scale, corner, _ in self._steps:
            scales[corner] = scale
        return scales.ravel()

    def shifted(self, offset: tuple[int, ...]) -> "Wavelet":
        """Return this dictionary with its grid moved by `offset` voxels."""
        total = tuple(np.add(self.offset, offset))
        return Wavelet(self.mask, self.wavelet, level=self.level, offset=total)

    def _to_arrays(self) -> Arrays:
        return {
            "mask": self.mask,
            "offset": self.offset,
            "level": self.level,
            "filter_bank": self.wavelet.filter_bank,
        }

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        return cls(
            arrays["mask"],
            pywt.Wavelet("saved", filter_bank=arrays["filter_bank"].tolist()),
            level=arrays["level"].item(),
            offset=tuple(arrays["offset"]),
        )


def orthogonal_wavelet(wavelet: str | pywt.Wavelet) -> pywt.Wavelet:
    """Return the PyWavelets object, or raise unless its inverse is its adjoint."""
    advice = "Use an orthogonal wavelet: 'haar', 'db2', 'sym4', 'coif1' or their kin."
    if not isinstance(wavelet, pywt.Wavelet):
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"{wavelet!r} is not a discrete wavelet. {advice}")
        wavelet = pywt.Wavelet(wavelet)
    # Measured, because "dmey" claims an orthogonality that it only approximates.
    impulses = np.eye(2 * wavelet.dec_len)
    halves = pywt.dwt(impulses, wavelet, "periodization", axis=0)
    forward = np.concatenate(halves)
    low, high = np.split(impulses, 2)
    backward = pywt.idwt(low, high, wavelet, "periodization", axis=0)
    errors = forward.T @ forward - impulses, backward - forward.T
    error = np.abs(errors).max()
    if error > 1e-9:
        raise ValueError(
            f"The wavelet {wavelet.name!r} is not orthogonal (error {error:.1g}). "
            f"{advice}"
        )
    return wavelet
