"""A fit's signal as a far smaller code, on angular atoms that are learned from it.

The atoms are the signal's principal components, in a norm that favours the tensor. In
it both dictionaries are orthogonal, so the sparse code is a mere threshold.
"""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._estimate.coded import CodedVolume
from dipy_kronsc._estimate.samples.rounded_code import NOISE_STEP, RoundedCode, noise_of
from dipy_kronsc._estimate.samples.rows import BLOCK
from dipy_kronsc._sparse.columns.codes import energy, row_energies
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import blocks, map_blocks
from dipy_kronsc.angular._bands import anisotropy_bases
from dipy_kronsc.angular._learned import Learned
from dipy_kronsc.spatial import Haar

# An error counts this much more in the b0, and in a shell's degree 2, than elsewhere.
# At one size of file that halves the harm to the tensor.
_B0_WEIGHT, _ANISOTROPY_WEIGHT = 1.4, 2.2
# A coefficient is rounded up from this share of a step. Zeros are cheap to store, but
# more of them lower FA.
_ROUNDS_UP_FROM = 0.55
_MOST_STEPS = 2**24  # float32 resolves no more
_CHANNELS_AT_ONCE = 16  # a frame is many times the size of the scan


def compress(coded: CodedVolume, loss: float, sh_order_max: int) -> CodedVolume:
    """Return `coded` with no coefficient off by more than `loss` times the noise."""
    gtab, haar = coded.angular.gtab, Haar(coded.mask)
    n_bytes = 16.0 * len(coded.S0) * len(gtab.bvals)
    require_memory(n_bytes, "The compression", "Use a tighter mask.")
    logs = haar.analysis(np.log(coded.noise, dtype=float)[:, None])[:, 0]
    noise_counts = np.rint(logs / NOISE_STEP).astype(np.int32)
    noise = noise_of(noise_counts, haar)

    signal = np.c_[coded.S0, coded.prediction(gtab)].astype(np.float32)
    targets = haar.analysis(signal)
    weights = _weights(gtab)
    components = np.linalg.eigh(weights @ _gram(targets, noise) @ weights)[1][:, ::-1]
    atoms = np.linalg.solve(weights, components).astype(np.float16)
    step = max(
        loss / _ROUNDS_UP_FROM,
        float(np.max(np.sqrt(row_energies(targets)) / noise)) / _MOST_STEPS,
    )
    to_atoms = np.linalg.inv(atoms.astype(float)).T  # of the atoms as they are saved
    counts = _rounded(targets, to_atoms, step * noise)
    del targets
    is_used = np.bincount(counts.indices, minlength=len(atoms)) > 0
    is_used[0] = True
    mixing = _mixing(coded, signal, to_atoms[:, is_used])
    atoms, counts = atoms[:, is_used], counts[:, is_used]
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
    return replace(small, rounded=replace(rounded, distance=distance))


def _weights(gtab: GradientTable) -> NDArray:
    """Return what the errors of a b0 and the G samples are multiplied by."""
    weights = np.diag(np.r_[_B0_WEIGHT, np.ones(np.sum(~gtab.b0s_mask))])
    for basis in anisotropy_bases(gtab):
        weights[1:, 1:] += (_ANISOTROPY_WEIGHT - 1) * basis @ basis.T
    return weights


def _gram(rows: NDArray, scales: NDArray | None = None) -> NDArray:
    """Return that of `rows`, (V, n), over their `scales`, in double precision."""

    def of_block(block: slice) -> NDArray:
        part = rows[block] / (np.ones(1) if scales is None else scales[block, None])
        return part.T @ part

    return np.sum(map_blocks(of_block, len(rows), BLOCK), axis=0)


def _rounded(targets: NDArray, to_atoms: NDArray, steps: NDArray) -> sparse.csr_array:
    """Return ``targets @ to_atoms`` in whole `steps`, (V,)."""

    def of_block(block: slice) -> sparse.csr_array:
        sizes = targets[block] @ to_atoms / steps[block, None]
        rows, columns = np.nonzero(abs(sizes) >= _ROUNDS_UP_FROM)
        kept = sizes[rows, columns]
        counts = (kept + np.copysign(1 - _ROUNDS_UP_FROM, kept)).astype(np.int32)
        starts = np.searchsorted(rows, np.arange(len(sizes) + 1)).astype(np.int32)
        return sparse.csr_array((counts, columns.astype(np.int32), starts), sizes.shape)

    counts = sparse.vstack(map_blocks(of_block, len(targets), BLOCK), format="csr")
    counts.eliminate_zeros()
    return counts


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
