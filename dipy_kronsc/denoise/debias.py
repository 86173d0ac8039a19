"""The stage that gives a denoised signal the means of the measurements.

A filter shrinks. Each voxel comes nearer to the truth, but anisotropy falls as the scan
gets noisier, and the shells' means of grey and white matter move towards each other. So
the denoised signal keeps its directions, and takes two amplitudes for each shell from
the data: that of its anisotropy, and its mean.

Both are changes of the logarithm in degrees 0 and 2, which is what a tensor sees. They
are measured on the magnitudes, through the Rician mean, so no logarithm of a noisy
sample biases them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.gradients import (
    TENSOR_AXES,
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.rows import put_columns, row_means, take_columns
from dipy_kronsc.core.sphere import sh_basis
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.floor import Floor
from dipy_kronsc.denoise.rician import magnitudes_of

_BLOCK = 2048  # rows, of which several arrays stay in the cache
_MOST_GROUPS = 6  # each mean brings back the noise of one sample
_RIDGE = 1e-4  # of the Hessian; it guards against directions that span no tensor
_LONGEST_STEP = 4.0  # the most by which one Newton step changes a mean's square
_NO_POWER = 1e-12  # keeps a quotient finite in a voxel without any anisotropy


def shell_groups(bvals: NDArray) -> list[NDArray]:
    """Return the columns of each shell, with small shells joined to the next.

    Few samples say little about an amplitude, and would only get their noise back.
    """
    shells = [np.flatnonzero(members) for members in shell_members(bvals)]
    fewest = TENSOR_AXES
    if len(shells) > _MOST_GROUPS:
        fewest = max(fewest, len(bvals) // _MOST_GROUPS)
    groups = shells[:1]
    for shell in shells[1:]:
        if len(groups[-1]) < fewest:
            groups[-1] = np.union1d(groups[-1], shell)
        else:
            groups.append(shell)
    if len(groups) > 1 and len(groups[-1]) < fewest:
        groups[-2:] = [np.union1d(*groups[-2:])]
    return groups


def log_tensor_design(directions: NDArray, scales: NDArray | float = 1.0) -> NDArray:
    """Return a constant and five harmonics of degree 2, (G, 6), of mean square 1.

    The harmonics are multiplied by `scales`, (G,): the b-values over their mean.
    """
    design = np.sqrt(4 * np.pi) * sh_basis(directions, 2)
    design[:, 1:] *= np.reshape(scales, (-1, 1))
    return design.astype(np.float32)


@dataclass(frozen=True)
class Measurements:
    """The weighted samples of a scan, or those of one group of its shells.

    Attributes
    ----------
    magnitudes : ndarray, shape (V, G)
        All of them, with any floor.
    gtab : GradientTable
    sigma : ndarray, shape (V,)
        The noise level.
    floor : Floor
    columns : ndarray, shape (n,)
        Which of the G are meant.
    """

    magnitudes: NDArray
    gtab: GradientTable
    sigma: NDArray
    floor: Floor
    columns: NDArray

    def of_columns(self, columns: NDArray) -> "Measurements":
        """Return the measurements of the volumes in `columns` alone."""
        return replace(self, columns=columns)

    @cached_property
    def bvals(self) -> NDArray:
        """The b-values of the `columns`, (n,)."""
        return weighted_bvals(self.gtab)[self.columns]

    @cached_property
    def design(self) -> NDArray:
        """The `log_tensor_design` of the `columns`, (n, 6)."""
        directions = weighted_directions(self.gtab)[self.columns]
        return log_tensor_design(directions, self.bvals / self.bvals.mean())

    def in_noise_units(
        self, denoised: NDArray, block: slice
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the signal, the samples and the floor of a `block`, over the noise.

        The signal is that of `denoised`, (V, n). It is raised to `least_signal`, so
        that it has a logarithm.
        """
        sigma = self.sigma[block, None].astype(np.float32)
        unclipped = denoised[block] / sigma
        signal = np.maximum(unclipped, TUNING.least_signal)
        samples = take_columns(self.magnitudes[block], self.columns) / sigma
        if not self.floor.is_removed:  # a signal near zero is then true, and must stay
            samples += signal - unclipped
        return signal, samples, self.floor.sigma[block, None] / sigma


def debias_shells_in_place(
    denoised: NDArray, measured: Measurements, grid: CoarseGrid
) -> None:
    """Give `denoised`, (V, G), the anisotropy and the means of all shells."""
    for columns in shell_groups(measured.bvals):
        group = measured.of_columns(columns)
        part = take_columns(denoised, columns)
        debias_in_place(part, group.design, part, group, grid)
        put_columns(denoised, columns, part)


def debias_in_place(
    target: NDArray,
    target_design: NDArray,
    denoised: NDArray,
    measured: Measurements,
    grid: CoarseGrid,
) -> None:
    """Give one shell of the signal the anisotropy and the mean that were measured.

    Parameters
    ----------
    target : ndarray, shape (V, K)
        The denoised signal on any directions. It is changed.
    target_design : ndarray, shape (K, 6)
        The `log_tensor_design` of those.
    denoised : ndarray, shape (V, n)
        The same signal on the measured directions. It may be `target` itself.
    measured : Measurements
    grid : CoarseGrid
    """
    fitted, stepped, noise_power = _anisotropies(denoised, measured)
    stretch = _stretch(fitted, stepped, noise_power, grid)
    change = (fitted * (stretch - 1)).T.astype(np.float32)

    def correct(block: slice) -> None:
        signal, samples, floor = measured.in_noise_units(denoised, block)
        signal *= np.exp(change[block] @ measured.design[:, 1:].T)
        gain = np.exp(change[block] @ target_design[:, 1:].T)
        gain *= _scale_to_mean(signal, row_means(samples), floor)
        least = TUNING.least_signal * measured.sigma[block, None].astype(np.float32)
        positive = np.maximum(target[block], least)
        gain *= positive
        if not measured.floor.is_removed:
            gain += target[block] - positive
        target[block] = gain

    map_blocks(correct, len(target), _BLOCK)


def _anisotropies(
    denoised: NDArray, measured: Measurements
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the degree 2 of the logarithm, as it was denoised and as it was measured.

    With the design B, the Rician mean m and variance v of the denoised signal x, and
    ``J = dm / dlog(x)``, both are fits with the weights ``W = J^2 / v``::

        D = H^-1 B^T W log(x),    T = D + H^-1 B^T W (y - m) / J,    H = B^T W B

    T is one Gauss-Newton step from D to the samples y, so it is linear in their noise.

    Returns
    -------
    fitted, stepped : ndarray, shape (5, V)
        D and T, without their constant.
    noise_power : ndarray, shape (V,)
        What noise adds to ``|T|^2``: the trace of that part of ``H^-1``. Motion and
        other artefacts count as noise, as far as the misfit after the step shows them.
    """
    design = measured.design
    products = np.einsum("ni,nj->ijn", design, design).reshape(36, -1)
    shells = shell_members(measured.bvals).astype(np.float32)
    averaging = shells.T / shells.sum(axis=1)
    fitted, stepped = np.empty((2, 5, len(denoised)))
    noise_power, misfit = np.empty((2, len(denoised)))

    def measure(block: slice) -> None:
        signal, samples, floor = measured.in_noise_units(denoised, block)
        mean, variance, jacobian = magnitudes_of(signal, floor)
        jacobian *= signal
        weights = jacobian / variance
        samples -= mean
        energy = np.einsum("vn,vn->v", samples, samples / variance)
        samples *= weights
        weights *= jacobian
        logs = np.log(signal, out=signal)
        logs -= logs @ averaging @ shells  # the decay with b is no anisotropy
        logs *= weights
        covariance = _invert_each((products @ weights.T).reshape(6, 6, -1))
        gradient = design.T @ samples.T
        step = np.einsum("ijv,jv->iv", covariance, gradient)
        fitted[:, block] = np.einsum("ijv,jv->iv", covariance[1:], design.T @ logs.T)
        stepped[:, block] = fitted[:, block] + step[1:]
        noise_power[block] = np.einsum("iiv->v", covariance[1:, 1:])
        misfit[block] = energy - np.einsum("iv,iv->v", step, gradient)

    map_blocks(measure, len(denoised), _BLOCK)
    n_spare = len(design) - TENSOR_AXES
    if n_spare > 0:
        by_chance = n_spare + TUNING.misfit_deviations * np.sqrt(2 * n_spare)
        noise_power *= np.maximum(misfit / by_chance, 1)
    return fitted, stepped, noise_power


def _stretch(
    fitted: NDArray, stepped: NDArray, noise_power: NDArray, grid: CoarseGrid
) -> NDArray:
    """Return the factor, (V,), that each voxel's anisotropy D is too small by.

    The power that D lacks is ``M = |T|^2 - N - |D|^2``, with the `noise_power` N. That
    is unbiased but noisy, so neighbours pool it, in proportion to their amplitudes::

        P = |D|^2 + |D| <M / N> / <|D| / N>

    Pooling blurs white matter into grey. So where P stands clear of the noise, the
    amplitude goes over from its root to the voxel's own ``|T|``.
    """
    power = np.sum(np.square(fitted), axis=0) + _NO_POWER
    amplitude = np.sqrt(power)
    own_power = np.sum(np.square(stepped), axis=0)
    lacking = own_power - noise_power - power
    to_pool = lacking / noise_power, amplitude / noise_power
    local_lack, local_amplitude = map_items(grid.local_mean, to_pool)
    pooled_power = np.maximum(power + amplitude * local_lack / local_amplitude, 0)

    clearness = np.square(pooled_power / (TUNING.clear_anisotropy * noise_power))
    own_share = clearness / (1 + clearness)
    wanted = own_share * np.sqrt(own_power) + (1 - own_share) * np.sqrt(pooled_power)
    wanted = np.minimum(wanted, amplitude + TUNING.most_change)
    return np.clip(wanted / amplitude, TUNING.least_stretch, TUNING.most_stretch)


def _scale_to_mean(signal: NDArray, wanted: NDArray, floor: NDArray) -> NDArray:
    """Return the factor, (V, 1), that gives `signal`, (V, n), that mean magnitude.

    Near the floor that mean is linear in the factor's square, and far above it in the
    factor. One Newton step in the power of the factor that lies between serves both.
    """
    mean, _, slope = magnitudes_of(signal, floor)
    slope *= signal
    level = row_means(mean)
    rise = row_means(slope)
    exponent = 2 - rise / level
    powered = 1 + exponent * (wanted - level) / rise
    return powered.clip(1 / _LONGEST_STEP, _LONGEST_STEP) ** (1 / exponent)


def _invert_each(matrices: NDArray) -> NDArray:
    """Invert V positive definite `matrices`, (n, n, V), in place by Gauss-Jordan.

    With the voxels on the last axis, this is ten times as fast as `numpy.linalg.inv`.
    """
    diagonal = np.arange(len(matrices))
    matrices[diagonal, diagonal] += _RIDGE * matrices[0, 0]
    for pivot in diagonal:
        column = matrices[:, pivot].copy()
        matrices[:, pivot] = 0
        matrices[pivot, pivot] = 1
        row = matrices[pivot] / column[pivot]
        matrices -= column[:, None] * row
        matrices[pivot] = row
    return matrices
