"""One instance of the problem, with the operations that solvers share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import blocks
from dipy_kronsc.core.rows import energy, row_energies
from dipy_kronsc.solvers.lasso.codes import (
    Code,
    Rows,
    combine,
    expand,
    l1_penalty,
    narrowed,
    used_rows,
)
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.sampling import Sampling
from dipy_kronsc.spatial import Identity, SpatialDictionary
from dipy_kronsc.spatial.curvelet import tuned_transform
from dipy_kronsc.spatial.haar import haar_plan
from dipy_kronsc.spatial.haar_kernel import add_synthesis

# A synthesis with more coefficients than this goes a few channels at a time, which
# bounds the scratch.
_ENTRIES_AT_ONCE = 2**25
_CHANNELS_AT_ONCE = 64  # the kernels pad fewer channels to as many
_DENSE_COPIES = 7  # of C, which the solvers that follow the paper hold at their peak
_POWER_STEPS = 100
_POWER_MARGIN = 1.05  # power iteration comes from below


@dataclass(frozen=True)
class Problem:
    """``min 1/2 ||A(Gamma C Psi^T) - S||^2 + sum_j lams[j] ||C[:, j]||_1``.

    This is the paper's (P1mat), with a weight for each spatial atom and a sampling A.

    Attributes
    ----------
    signal : ndarray, shape (V, G)
        S^T, C-ordered; with a `sampling`, in the shape of its measurements.
    columns : ColumnSolver
        Gamma.
    spatial : SpatialDictionary
        Psi.
    lams : ndarray, shape (N_spatial,)
        The weight of each spatial atom. The greedy solvers stop when no
        correlation exceeds it.
    offset : float
        The share of the objective that `reduced` took out.
    sampling : Sampling or None
        A; None is the identity. Only solvers whose record says so take one.
    start : sparse code or None
        A code near the solution, from which "fista" may begin.
    """

    signal: NDArray
    columns: ColumnSolver
    spatial: SpatialDictionary
    lams: NDArray
    offset: float = 0.0
    sampling: Sampling | None = None
    start: Code | None = None

    @property
    def splits(self) -> bool:
        """Whether one transform leaves an independent problem per spatial atom."""
        return self.spatial.orthonormal and self.sampling is None

    @property
    def code_shape(self) -> tuple[int, int]:
        """The shape of C^T."""
        return self.spatial.shape[1], len(self.columns.gram)

    def analyse(self, signal: NDArray) -> NDArray:
        """Return ``Psi^T A^T signal``, (N_spatial, G), C-ordered and our own."""
        if self.sampling is not None:
            signal = self.sampling.adjoint(signal)
        coef = np.ascontiguousarray(self.spatial.analysis(signal), dtype=signal.dtype)
        return coef.copy() if np.may_share_memory(coef, signal) else coef

    def analyse_some(
        self, signal: NDArray, lams: NDArray, codes: Sequence[Code] = ()
    ) -> tuple[Rows, NDArray]:
        """Return some rows of `analyse`, and their values.

        They include those that `codes` use, and all in which a correlation with an
        angular atom exceeds `lams`.
        """
        tuned = tuned_transform(self.spatial, signal.dtype)
        if tuned is None:
            return slice(None), self.analyse(signal)
        floors = lams / self.columns.longest_atom
        for code in codes:
            floors[used_rows(code)] = 0
        if self.sampling is not None:
            signal = self.sampling.adjoint(signal)
        return tuned.strong_rows(np.ascontiguousarray(signal), floors)

    @cached_property
    def targets(self) -> NDArray:
        """The analysed signal, (N_spatial, G), which must not be written to."""
        if type(self.spatial) is Identity and self.sampling is None:
            return self.signal
        return self.analyse(self.signal)

    def forward(self, code: Code | NDArray) -> NDArray:
        """Return ``A(Gamma C Psi^T)^T`` for a sparse or dense C^T."""
        if isinstance(code, np.ndarray):
            images = self.spatial.synthesis(code @ self.columns.atoms)
        else:
            images = _images(code, self.spatial, self.columns.atoms, self.signal.dtype)
        return images if self.sampling is None else self.sampling.forward(images)

    def residual(self, code: Code) -> NDArray:
        """Return ``(S - A(Gamma C Psi^T))^T`` for a sparse C^T."""
        return combine(1, self.signal, -1, self.forward(code))

    def adjoint(self, residual: NDArray) -> NDArray:
        """Return ``(Gamma^T A^T(R) Psi)^T``, dense."""
        return self.analyse(residual) @ self.columns.gamma

    def objective(self, code: Code | NDArray, residual: NDArray) -> float:
        """Return the objective of a sparse or dense C^T, given its residual."""
        if isinstance(code, np.ndarray):
            penalty = self.lams @ abs(code).sum(axis=1)
        else:
            penalty = l1_penalty(code, self.lams)
        return self.offset + 0.5 * energy(residual) + float(penalty)

    def lower_bound(self, dual: NDArray) -> float:
        """Return a lower bound on the objective from any array `dual`, such as R.

        It is the dual objective ``<D, S> - 1/2 ||D||^2``, where D is `dual` scaled
        down until ``|Gamma^T D Psi| <= lams``.
        """
        rows, targets = self.analyse_some(dual, self.lams)
        lams = self.lams[rows]
        scale = lams / np.maximum(self.columns.peaks(targets), lams)
        # Only independent voxels may each have a scale of their own.
        if self.sampling is not None or not isinstance(self.spatial, Identity):
            scale = scale.min(initial=1)
        overlap = np.einsum("ij,ij->i", dual, self.signal, dtype=np.float64)
        gains = scale * (overlap - 0.5 * scale * row_energies(dual))
        return self.offset + float(gains.sum())

    def reduced(self) -> tuple["Problem", Rows]:
        """Return an equivalent problem in float64, and the rows of C^T that it has.

        An orthonormal Psi is applied once, and the columns that must be zero go.
        """
        signal = self.signal.astype(np.float64, copy=False)
        if not self.splits:
            return replace(self, signal=signal), slice(None)
        targets = self.analyse(signal)
        live = self.columns.peaks(targets) > self.lams
        live[0] = True  # never an empty problem
        rows = np.flatnonzero(live)
        offset = self.offset + 0.5 * energy(targets[~live])
        psi = Identity(len(rows))
        return Problem(targets[rows], self.columns, psi, self.lams[rows], offset), rows

    def require_dense_memory(self, solver: str) -> None:
        """Refuse a solver that keeps several dense copies of C, if they do not fit."""
        n_spatial, n_angular = self.code_shape
        require_memory(
            _DENSE_COPIES * 8.0 * n_spatial * n_angular,
            f"solver={solver!r} on {n_angular} x {n_spatial} atoms",
            "Use solver='fista', which never holds a dense code.",
        )


def squared_norm_bound(spatial: SpatialDictionary) -> float:
    """Return an upper bound on the largest eigenvalue of Psi^T Psi."""
    if spatial.tight or spatial.orthonormal:
        return 1.0
    if spatial.norm_bound is not None:
        return spatial.norm_bound**2 or 1.0
    vector = np.random.default_rng(0).standard_normal((spatial.shape[0], 1))
    for _ in range(_POWER_STEPS):
        vector = spatial.synthesis(spatial.analysis(vector / np.linalg.norm(vector)))
        if not vector.any():
            return 1.0
    return _POWER_MARGIN * float(np.linalg.norm(vector))


def synthesise(
    codes: Sequence[Code], spatial: Sequence[SpatialDictionary], atoms: NDArray
) -> NDArray[np.float32]:
    """Average ``Psi C^T atoms`` over the shifts: (N_angular, K) atoms to (V, K)."""
    n_voxels, n_spatial = spatial[0].shape
    n_channels = atoms.shape[1]
    atoms = atoms / len(codes)

    def add_shifts(atoms: NDArray) -> NDArray:
        total = None
        for code, dictionary in zip(codes, spatial, strict=True):
            total = _images(code, dictionary, atoms, np.float32, total)
        return np.require(total, np.float32, ["C", "W"])

    if n_channels <= max(_CHANNELS_AT_ONCE, _ENTRIES_AT_ONCE / n_spatial):
        return add_shifts(atoms)
    result = np.empty((n_voxels, n_channels), np.float32)
    for channels in blocks(n_channels, _CHANNELS_AT_ONCE):
        result[:, channels] = add_shifts(atoms[:, channels])
    return result


def _images(
    code: Code,
    spatial: SpatialDictionary,
    atoms: NDArray,
    dtype: np.dtype | type,
    total: NDArray | None = None,
) -> NDArray:
    """Return ``Psi C^T atoms``, (V, K), added in place to `total` if given."""
    plan = haar_plan(spatial)
    if plan is not None:
        if total is not None:
            total = np.require(total, dtype, ["C", "W"])
        return add_synthesis(plan, code, atoms.astype(dtype), total)
    tuned = tuned_transform(spatial, dtype)
    if tuned is None:
        images = spatial.synthesis(expand(code, atoms, dtype))
    else:
        rows = np.flatnonzero(used_rows(code))
        images = tuned.from_rows(rows, expand(narrowed(code, rows), atoms, dtype))
    return images if total is None else np.add(total, images, out=total)
