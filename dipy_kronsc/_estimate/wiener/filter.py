"""A local Wiener filter, guided by a first fit."""

import math

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.samples.rows import BLOCK, some_rows
from dipy_kronsc._estimate.wiener.kernel import VECTOR, subtract_noise
from dipy_kronsc._estimate.wiener.patches import Patches
from dipy_kronsc._utils.kernels.arrays import aligned, padded
from dipy_kronsc._utils.parallel import map_blocks


def local_wiener(
    signal: NDArray, pilot: NDArray, sigma: NDArray, mask: NDArray[np.bool_]
) -> NDArray:
    """Filter `signal`, (V, G), with the covariance that `pilot` has in each patch.

    A patch of the pilot shows which few angular patterns vary there, so voxels
    share the evidence for a fibre's direction while keeping their own amount of
    it. `sigma` is (V,). Several tilings of the mask are averaged, and the result
    guides a second round.
    """
    basis = _signal_components(pilot, sigma)
    n_components, basis = basis.shape[1], padded(basis, VECTOR, np.float32)
    change = _change_of_components(
        signal, pilot, sigma, Patches(mask), basis, n_components
    )
    filtered = np.empty_like(pilot)
    map_blocks(
        lambda rows: np.add(pilot[rows], change[rows] @ basis.T, out=filtered[rows]),
        len(signal),
        BLOCK,
    )
    return filtered


def _change_of_components(
    signal: NDArray,
    pilot: NDArray,
    sigma: NDArray,
    patches: Patches,
    basis: NDArray,
    n_components: int,
) -> NDArray:
    """Return the filtered signal less `pilot`, in the padded `basis`: (V, K)."""
    shape, variance = (len(signal), basis.shape[1]), np.square(sigma, dtype=float)
    measured, first, second = (aligned(shape, np.float32) for _ in range(3))

    def take_noise(total: NDArray, guide: NDArray, n_tilings: int) -> None:
        patches.visit(
            lambda members: subtract_noise(
                total, 1 / n_tilings, measured, guide, variance, members, n_components
            ),
            n_tilings,
        )

    def project(block: slice) -> None:
        np.matmul(pilot[block], basis, out=first[block])
        second[block] = np.matmul(signal[block], basis, out=measured[block])

    def subtract(block: slice) -> None:
        np.subtract(measured[block], first[block], out=change[block])

    map_blocks(project, len(signal), BLOCK)
    take_noise(second, first, math.ceil(TUNING.guide_share * patches.n_tilings))
    change = first  # which has served
    map_blocks(subtract, len(signal), BLOCK)
    take_noise(change, second, patches.n_tilings)
    return change


def _signal_components(pilot: NDArray, sigma: NDArray) -> NDArray:
    """Return the pilot's principal components that matter, (G, K), weakest first."""
    relative = some_rows(pilot) / some_rows(sigma).astype(float)[:, None]
    variances, vectors = np.linalg.eigh(relative.T @ relative / len(relative))
    n_strong = int(np.sum(variances > TUNING.faintest_component))
    count = min(max(n_strong, 1), TUNING.most_signal_components)
    return vectors[:, -count:]
