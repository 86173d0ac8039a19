"""A fit's signal as a far smaller code, on angular atoms that are learned from it.

The atoms are the signal's principal components, in a norm that favours the tensor. In
it both dictionaries are orthogonal, so the sparse code is a mere rounding. A second,
small code holds what the fibre density reads beside the signal.
"""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import TensorModel
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import blocks, map_blocks
from dipy_kronsc.angular.harmonics import angular_bands
from dipy_kronsc.angular.learned import Learned
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.gradients import (
    TENSOR_AXES,
    count_axes,
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.rows import BLOCK, energy, row_energies
from dipy_kronsc.reconst.coded import (
    NOISE_STEP,
    CodedVolume,
    DensityCode,
    RoundedCode,
    images_of,
    noise_of,
)
from dipy_kronsc.spatial import Haar

# What an error is multiplied by: in the b0, and in each shell's degrees 0, 2 and 4.
# With one shell these halve the harm to the tensor, at the same size of file.
_B0_WEIGHT_ONE_SHELL = 1.4
_DEGREE_WEIGHTS_ONE_SHELL = (1.0, 2.2, 1.0)
# Kurtosis is a small difference of the b0 and the shells. With the weights of one shell
# it would lose 6% at an SNR of 15.
_B0_WEIGHT_SHELLS = 6.0
_DEGREE_WEIGHTS_SHELLS = (6.0, 4.0, 2.0)
# In the density's residual it is degree 4 that shows a crossing.
_DEGREE_WEIGHTS_RESIDUAL = (1.0, 1.5, 3.0)
# The residual's step over the signal's; a mean of eight voxels has 0.35 of their noise.
_RESIDUAL_STEP = 0.45
# By how much the mean FA may move outside white matter and in it, for each unit of
# `loss`. At the default the second is 1%, which leaves room for other outlines of it.
_FA_PER_LOSS = np.array([0.0035, 0.0025])
# The shares of the longest step that are tried for that; each adds a tenth to the file.
_STEP_SHARES = 0.8 ** np.arange(7)
_WHITE_FA = 0.3  # above it a voxel counts as white matter
_LEAST_SNR = 4  # of the b0; below it lies air, whose FA means nothing
_MOST_TENSORS = 8000  # their mean change is then known to a quarter of what is allowed
_FEWEST_TENSORS = 100  # the mean of fewer is mostly chance, and counts for less
_MOST_STEPS = 2**24  # float32 resolves no more
_CHANNELS_AT_ONCE = 16  # a frame is many times the size of the scan


def compress(coded: CodedVolume, loss: float, sh_order_max: int) -> CodedVolume:
    """Round the signal of a fit on the Haar basis and on its principal components.

    Parameters
    ----------
    coded : CodedVolume
    loss : float
        No coefficient moves by more than this many times the noise. The step of the
        rounding is twice that, or shorter if the mean FA would move too far.
    sh_order_max : int
        The order to which the learned atoms keep their ODFs.

    Returns
    -------
    CodedVolume
        With a `RoundedCode`, from which its code, S0 and noise follow.
    """
    gtab = coded.angular.gtab
    haar = Haar(coded.mask)
    n_bytes = 20.0 * len(coded.S0) * len(gtab.bvals)
    require_memory(n_bytes, "The compression", "Use a tighter mask.")
    log_noise = haar.analysis(np.log(coded.noise, dtype=float)[:, None])[:, 0]
    noise_counts = np.rint(log_noise / NOISE_STEP).astype(np.int32)
    noise = noise_of(noise_counts, haar)

    # Learn the atoms of the b0 and the samples, and find the longest harmless step.
    signal = np.c_[coded.S0, coded.prediction(gtab)].astype(np.float32)
    targets = _coefficients(signal, haar, noise)
    atoms = _components(targets, _signal_weights(gtab)).astype(np.float16)
    to_atoms = np.linalg.inv(atoms.astype(float)).T  # of the atoms as they are saved
    shortest = float(np.sqrt(row_energies(targets).max())) / _MOST_STEPS
    mean_fa = _MeanAnisotropy(coded, signal)
    for step in np.maximum(2 * loss * _STEP_SHARES, shortest).tolist():
        counts = _rounded(targets, to_atoms / step)
        changes = mean_fa.changes(images_of(counts, step * noise, haar, atoms))
        if np.all(abs(changes) <= _FA_PER_LOSS * loss):
            break
    del targets

    # Keep the atoms that are used, and always the first: a dictionary cannot be empty.
    is_used = abs(counts).sum(axis=0) > 0
    is_used[0] = True
    mixing = _mixing(coded, signal, to_atoms[:, is_used])
    atoms = atoms[:, is_used]
    counts = counts[:, is_used]
    angular = Learned.of(coded.angular, atoms[1:], mixing, sh_order_max)
    rounded = RoundedCode(
        noise_counts,
        counts,
        b0_atom=atoms[0].astype(np.float32),
        step=step,
        loss=loss,
        distance=0.0,
        excess=coded.excess,
        has_noise_map=coded.noise_map is not None,
    )
    fields = rounded.expanded(haar, angular.norms, coded.sigma)
    small = replace(coded, angular=angular, **fields)

    errors = small.prediction(gtab)
    errors -= signal[:, 1:]
    errors /= coded.noise[:, None]
    distance = float(np.sqrt(energy(errors) / errors.size))
    del errors, signal
    density = _density_code(coded, rounded, atoms[1:], haar)
    return replace(small, rounded=replace(rounded, distance=distance, density=density))


def density_input(coded: CodedVolume, grid: CoarseGrid) -> tuple[NDArray, NDArray]:
    """Return what the fibre density reads of a fit, whether compressed or not.

    Returns
    -------
    signal : ndarray, shape (V, G)
        The code's own, without what was restored beside it.
    residual : ndarray, shape (n_coarse, G)
        What is to be added to that, in the coarse voxels of `grid`.
    """
    if coded.rounded is not None and coded.rounded.density is not None:
        density = coded.rounded.density
        noise = noise_of(coded.rounded.noise_counts, coded.spatial[0])
        return coded.expand(density.atoms.astype(float)), density.residual(grid, noise)
    signal = coded.weighted_signal(coded.angular.gtab)
    residual = coded.coarse_residual
    if residual is None:
        return signal, np.zeros((len(grid.counts), signal.shape[1]), np.float32)
    # The more of it is artefact, the less of it is worth having.
    share = 1 / residual.excess(grid) ** 2
    return signal, np.float32(share * residual.step) * residual.counts


class _MeanAnisotropy:
    """The mean FA of a fit's `signal`, (V, 1 + G), outside white matter and in it.

    Rounding blurs a faint anisotropy and invents one where there is none. Both grow
    with the step, and so with the noise.
    """

    def __init__(self, coded: CodedVolume, signal: NDArray) -> None:
        gtab = coded.angular.gtab
        tissue = np.flatnonzero(coded.S0 / coded.noise > _LEAST_SNR)
        self._rows = tissue[:: 1 + len(tissue) // _MOST_TENSORS]
        self._columns = np.where(gtab.b0s_mask, 0, np.cumsum(~gtab.b0s_mask))
        self._noise = coded.noise[self._rows, None]
        self._model = TensorModel(gtab, min_signal=coded.least_signal)
        self._original = self._fa(signal)

    def changes(self, signal: NDArray) -> NDArray:
        """Return how far the two means, (2,), move in another `signal`, (V, 1 + G)."""
        is_white = self._original > _WHITE_FA
        sums = np.bincount(is_white, self._fa(signal) - self._original, minlength=2)
        sizes = np.bincount(is_white, minlength=2)
        return sums / sizes.clip(_FEWEST_TENSORS)

    def _fa(self, signal: NDArray) -> NDArray:
        if not len(self._rows):
            return np.zeros(0)
        return self._model.fit(signal[self._rows][:, self._columns] / self._noise).fa


def _density_code(
    coded: CodedVolume, rounded: RoundedCode, samples: NDArray, haar: Haar
) -> DensityCode:
    """Code what the density reads of `coded`, with the counts of `rounded`.

    The learned atoms `samples`, (G, K), are fitted again to that signal. What they
    still miss goes into the coarse residual, which is rounded on atoms of its own.
    """
    grid = CoarseGrid(coded.mask)
    signal, residual = density_input(coded, grid)
    noise = noise_of(rounded.noise_counts, haar)
    steps = rounded.step * noise
    atoms = _regressed(_coefficients(signal, haar, steps), rounded.counts, samples)
    signal -= images_of(rounded.counts, steps, haar, atoms)
    residual += grid.mean(signal)

    step = _RESIDUAL_STEP * rounded.step * rounded.excess
    targets = _coefficients(residual, Haar(grid.coarse_mask), grid.mean(noise))
    weights = _degree_weights(coded.angular.gtab, _DEGREE_WEIGHTS_RESIDUAL)
    components = _components(targets, weights)
    counts = _rounded(targets, np.linalg.inv(step * components).T)
    is_used = abs(counts).sum(axis=0) > 0
    counts = counts[:, is_used]
    # Rounding adds noise, and a regression shrinks the atoms by as much as that asks.
    residual_atoms = _regressed(targets / step, counts, components[:, is_used])
    return DensityCode(atoms, counts, residual_atoms, step)


def _coefficients(images: NDArray, haar: Haar, units: NDArray) -> NDArray:
    """Return the Haar coefficients of `images`, (V, n), with row j over `units[j]`."""
    coefficients = haar.analysis(images)
    coefficients /= units[:, None]
    return coefficients


def _full_shells(gtab: GradientTable) -> list[NDArray[np.bool_]]:
    """Return the members, (G,), of each shell that has the directions for a tensor."""
    directions = weighted_directions(gtab)
    shells = shell_members(weighted_bvals(gtab))
    return [shell for shell in shells if count_axes(directions[shell]) >= TENSOR_AXES]


def _signal_weights(gtab: GradientTable) -> NDArray:
    """Return the matrix, (1 + G, 1 + G), that weights the errors of b0 and samples."""
    if len(_full_shells(gtab)) > 1:
        return block_diag(
            _B0_WEIGHT_SHELLS, _degree_weights(gtab, _DEGREE_WEIGHTS_SHELLS)
        )
    return block_diag(
        _B0_WEIGHT_ONE_SHELL, _degree_weights(gtab, _DEGREE_WEIGHTS_ONE_SHELL)
    )


def _degree_weights(gtab: GradientTable, of_degrees: tuple[float, ...]) -> NDArray:
    """Return the matrix, (G, G), that scales each full shell's degrees 0, 2 and 4."""
    directions = weighted_directions(gtab)
    weights = np.eye(len(directions))
    for shell in _full_shells(gtab):
        count = shell.sum()
        mean = np.full((count, 1), count**-0.5)
        bands = mean, *angular_bands(directions[shell], count)
        for weight, band in zip(of_degrees, bands, strict=False):
            weights[np.ix_(shell, shell)] += (weight - 1) * band @ band.T
    return weights


def _components(rows: NDArray, weights: NDArray) -> NDArray:
    """Return the principal components A, (n, n), of `rows`, (V, n), strongest first.

    They are those of the weighted rows, so ``weights @ A`` is orthonormal.
    """
    vectors = np.linalg.eigh(weights @ _gram(rows) @ weights).eigenvectors
    return np.linalg.solve(weights, vectors[:, ::-1])


def _gram(rows: NDArray) -> NDArray:
    """Return ``rows.T @ rows``, (n, n), summed in double precision."""

    def of_block(block: slice) -> NDArray:
        part = rows[block].astype(float)
        return part.T @ part

    return np.sum(map_blocks(of_block, len(rows), BLOCK), axis=0)


def _rounded(targets: NDArray, to_counts: NDArray) -> sparse.csr_array:
    """Return the whole numbers that are nearest to ``targets @ to_counts``.

    Rounding more of them to zero would save a few bytes, and lower FA.
    """

    def of_block(block: slice) -> sparse.csr_array:
        return sparse.csr_array(np.rint(targets[block] @ to_counts).astype(np.int32))

    return sparse.vstack(map_blocks(of_block, len(targets), BLOCK), format="csr")


def _regressed(targets: NDArray, counts: sparse.csr_array, atoms: NDArray) -> NDArray:
    """Return the atoms, (G, K), with which `counts`, (V, K), best give `targets`.

    A ridge of one count keeps them at `atoms` where the counts do not tell.
    """
    code = counts.astype(float)
    gram = (code.T @ code).toarray() + np.eye(code.shape[1])
    return np.linalg.solve(gram, code.T @ targets + atoms.T).T.astype(np.float16)


def _mixing(coded: CodedVolume, signal: NDArray, to_atoms: NDArray) -> NDArray:
    """Return what the learned atoms are between the measured directions, (N, K).

    It is the regression of the fit's own angular coefficients on ``signal @ to_atoms``.
    """
    products = np.zeros((len(coded.angular.norms), signal.shape[1]))
    for code, spatial in zip(coded.codes, coded.spatial, strict=True):
        for columns in blocks(signal.shape[1], _CHANNELS_AT_ONCE):
            products[:, columns] += code.T @ spatial.analysis(signal[:, columns])
    products /= len(coded.codes) * coded.angular.norms[:, None]
    gram = to_atoms.T @ _gram(signal) @ to_atoms
    return np.linalg.lstsq(gram, (products @ to_atoms).T, rcond=None)[0].T
