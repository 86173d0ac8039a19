"""A local Wiener filter, guided by a first fit."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._kernels.lanes import aligned, padded
from dipy_kronsc._samples.samples import some_rows
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._wiener.kernel import LANES, add_noise
from dipy_kronsc._wiener.patches import Patches

_BLOCK = 4096
# A channel in which the pilot varies by less than this share of the noise is not
# worth filtering.
_FAINT, _MOST_CHANNELS = 0.02, 48


def local_wiener(
    signal: NDArray, pilot: NDArray, sigma: NDArray, mask: NDArray[np.bool_]
) -> NDArray:
    """Filter `signal`, (V, G), with the covariance that `pilot` has in each patch.

    A patch of the pilot shows which few angular patterns vary there, so voxels
    share the evidence for a fibre's direction while keeping their own amount of
    it. `sigma` is (V,). Several tilings of the mask are averaged, and the result
    guides a second round. It overwrites `pilot`, and returns it.
    """
    basis = _lively_channels(pilot, sigma)
    n_channels, basis = basis.shape[1], padded(basis, LANES, np.float32)
    measured, first, second = aligned((3, len(signal), basis.shape[1]), np.float32)
    patches, variance = Patches(mask), np.square(sigma, dtype=float)

    def take_noise(total: NDArray, guide: NDArray, n_tilings: int) -> None:
        weight = -1 / n_tilings
        patches.visit(
            lambda members: add_noise(
                total, weight, measured, guide, variance, members, n_channels
            ),
            n_tilings,
        )

    def project(block: slice) -> None:
        np.matmul(pilot[block], basis, out=first[block])
        second[block] = np.matmul(signal[block], basis, out=measured[block])

    def subtract(block: slice) -> None:
        np.subtract(measured[block], first[block], out=change[block])

    def restore(block: slice) -> None:
        pilot[block] += change[block] @ basis.T

    map_blocks(project, len(signal), _BLOCK)
    take_noise(second, first, -(-patches.n_tilings // 3))  # a few do for a guide
    change = first
    map_blocks(subtract, len(signal), _BLOCK)
    take_noise(change, second, patches.n_tilings)
    map_blocks(restore, len(signal), _BLOCK)
    return pilot


def _lively_channels(pilot: NDArray, sigma: NDArray) -> NDArray:
    """Return the pilot's principal components that matter, (G, K), weakest first."""
    relative = some_rows(pilot) / some_rows(sigma).astype(float)[:, None]
    variances, vectors = np.linalg.eigh(relative.T @ relative / len(relative))
    count = int(np.clip(np.sum(variances > _FAINT), 1, _MOST_CHANNELS))
    return vectors[:, -count:]
