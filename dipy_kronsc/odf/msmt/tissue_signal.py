"""The signal that is deconvolved, and its features that no direction changes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.axes import AS_STORED, VoxelOrder
from dipy_kronsc.core.gradients import shell_members, weighted_bvals
from dipy_kronsc.core.rows import BLOCK, row_energies

_RIM = 2  # voxels; there the skull and the head's motion look like fibres
_MIN_INNER_SHARE = 0.25  # a mask that keeps less is thin, and its rim is needed
USUAL_VOXEL_MM = 2.0
TINY = 1e-15  # so that every signal has a logarithm
MIN_SNR = 4  # of the b0; air has 1.25


@dataclass(frozen=True)
class TissueSignal:
    """The signal of the V voxels of `mask` on `gtab`, and its noise.

    Attributes
    ----------
    values : ndarray of float32, shape (V, N)
        The b0s included.
    gtab : GradientTable
    mask : ndarray of bool
    sigma : ndarray, shape (V,)
        The noise level of the scan.
    excess : float
        How many times more the noise counts, for the artefacts that come with it.
    order : VoxelOrder
        The order of the axes of `mask`; `gtab` is in the stored axes.
    """

    values: NDArray
    gtab: GradientTable
    mask: NDArray[np.bool_]
    sigma: NDArray
    excess: float = 1.0
    order: VoxelOrder = AS_STORED

    @cached_property
    def is_tissue(self) -> NDArray[np.bool_]:
        """Which voxels stand above the noise, (V,)."""
        return self.values[:, self.gtab.b0s_mask.argmax()] > MIN_SNR * self.sigma

    @cached_property
    def core(self) -> NDArray:
        """The rows of the tissue away from the rim, as far as that leaves enough."""
        eroded = ndimage.binary_erosion(self.mask, iterations=_RIM, border_value=1)
        inner = eroded[self.mask]
        if inner.mean() <= _MIN_INNER_SHARE:
            inner[:] = True
        core = inner & self.is_tissue
        return np.flatnonzero(core if core.any() else inner)

    def divide_in_place(self, bias: NDArray) -> None:
        """Take the field `bias`, (V,), out of the signal and its noise."""
        self.values[...] /= bias[:, None]
        self.sigma[...] /= bias


def volumes_by_shell(gtab: GradientTable) -> NDArray[np.bool_]:
    """Return which volumes are b0s, and which are on each shell: (1 + n_shells, N)."""
    shells = shell_members(weighted_bvals(gtab))
    members = np.zeros((1 + len(shells), len(gtab.bvals)), bool)
    members[0] = gtab.b0s_mask
    members[1:, ~gtab.b0s_mask] = shells
    return members


def shell_means(values: NDArray, gtab: GradientTable) -> NDArray:
    """Return the b0 and each shell's mean of `values`, (V, N): (V, 1 + n_shells)."""
    members = volumes_by_shell(gtab)
    return values @ (members.T / members.sum(axis=1)).astype(values.dtype)


def contrast(values: NDArray, gtab: GradientTable) -> NDArray:
    """Return the norm of each row of `values`, (V, N), about its shells' means."""
    shells = shell_members(weighted_bvals(gtab)).astype(np.float32)
    averaging = shells.T / shells.sum(axis=1)

    def energies(rows: slice) -> NDArray:
        samples = values[rows].compress(~gtab.b0s_mask, axis=1)
        return row_energies(samples - samples @ averaging @ shells)

    return np.sqrt(np.concatenate(map_blocks(energies, len(values), BLOCK)))


def decay_of(b0: NDArray, weighted: NDArray) -> NDArray:
    """Return ``log(b0 / weighted)``, which no coil changes; 0 where both are 0."""
    return np.log(b0.clip(TINY)) - np.log(weighted.clip(TINY))
