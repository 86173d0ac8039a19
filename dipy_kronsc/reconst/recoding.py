"""The recoding stage: the second lasso, of the denoised signal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dipy.core.gradients import gradient_table
from numpy.typing import NDArray
from scipy.linalg import null_space

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.gradients import find_shells, weighted_bvals
from dipy_kronsc.core.rows import BLOCK, some_rows
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.debias import shell_groups
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coded import Interpolation
from dipy_kronsc.reconst.coder import Atoms, Coder, Refit, Solution
from dipy_kronsc.reconst.interpolation import Shell
from dipy_kronsc.reconst.one_pass import default_lam
from dipy_kronsc.reconst.sparsity import code_at_sparsity
from dipy_kronsc.solvers.lasso.columns import ColumnSolver

# The count of atoms falls about as lam to the power of -2/3.
_GROWTH_POWER = 1.5
# Each step of the search aims at least this far below the last count, so that it ends.
_LEAST_STEP = 1.03
# Any code that holds a denoised signal serves, so on a frame Kron-FISTA stops early.
# On real slabs that takes a fifth of the steps, and changes the error by 0.1%.
_EARLY_STOP = {"tol": 0.03, "longest_warm_up": 40}


@dataclass(frozen=True)
class Target:
    """What the second pass codes, on K directions.

    Attributes
    ----------
    interpolation : {"gaussian_process", "atoms"}
        What decides the signal between the measured directions.
    atoms : Atoms
        The angular atoms on those K directions.
    signal : Signal, of shape (V, K)
    noise_share : float
        As in `Refit`.
    blend_in_place : callable or None
        Changes the signal between the lasso and its refit.
    """

    interpolation: Interpolation
    atoms: Atoms
    signal: Signal
    noise_share: float
    blend_in_place: Callable[[], object] | None = None


def target_on_measured_directions(
    images: NDArray, measured: NDArray, coder: Coder
) -> Target:
    """Return the target for denoised `images`, (V, G), which it takes over.

    The refit goes to a blend of them and the `measured` samples, (V, G). That lets some
    noise back in, and sharpens crossings.
    """
    stress = _decay_stress(weighted_bvals(coder.gtab), images)

    def blend(block: slice) -> None:
        samples = TUNING.data_share * measured[block]
        stress(samples)
        images[block] *= 1 - TUNING.data_share
        images[block] += samples

    atoms = _stress_in_place(coder.atoms, images, stress)
    blend_all = partial(map_blocks, blend, len(images), BLOCK)
    return Target("atoms", atoms, Signal(images), TUNING.blend_noise, blend_all)


def target_on_even_directions(
    images: NDArray, shells: list[Shell], directions: NDArray, coder: Coder
) -> Target:
    """Return the target for interpolated `images`, which it takes over.

    They are (V, len(shells) * K): one shell after another on the `directions`, (K, 3).
    Each shell is weighted to count for as many samples as were measured on it.
    """
    n_directions = len(directions)
    counts = np.repeat([len(shell.columns) for shell in shells], n_directions)
    weights = counts / n_directions
    images *= np.sqrt(weights, dtype=np.float32)
    bvals = np.repeat([shell.bval for shell in shells], n_directions)
    bvecs = np.tile(directions, (len(shells), 1))
    table = gradient_table(bvals, bvecs=bvecs, b0_threshold=0)
    stress = _decay_stress(bvals, images)
    atoms = _stress_in_place(coder.atoms.on_table(table, weights), images, stress)
    return Target("gaussian_process", atoms, Signal(images), TUNING.filtered_noise)


def _decay_stress(bvals: NDArray, images: NDArray) -> Callable[[NDArray], None]:
    """Return what weights up the differences between the shells' means, in place.

    All atoms decay much alike, so those differences take large coefficients, and a
    lasso would drop them first. Yet they are all that sets the kurtosis. With the
    orthonormal columns D that span the shells' means, less the scan's typical decay,
    each row is multiplied by ``I + (decay_weight - 1) D D^T``.
    """
    groups = shell_groups(bvals)
    if len(groups) == 1:
        return lambda rows: None
    means = np.zeros((len(bvals), len(groups)))
    for index, columns in enumerate(groups):
        means[columns, index] = len(columns) ** -0.5
    typical_decay = some_rows(images).mean(axis=0, dtype=float) @ means
    differences = (means @ null_space(typical_decay[None])).astype(np.float32)
    extra = (TUNING.decay_weight - 1) * differences.T

    def stress(rows: NDArray) -> None:
        rows += rows @ differences @ extra

    return stress


def _stress_in_place(
    atoms: Atoms, images: NDArray, stress: Callable[[NDArray], None]
) -> Atoms:
    """Apply a `_decay_stress` to `images`, and return the atoms that go with them."""
    map_blocks(lambda block: stress(images[block]), len(images), BLOCK)
    gamma = atoms.columns.gamma.copy()
    stress(gamma.T)
    return replace(atoms, columns=ColumnSolver(gamma))


def recode(coder: Coder, target: Target, pilot_coder: Coder) -> Solution:
    """Solve the lasso of `target` at a small lam or at the budget, and refit it.

    Only in an orthonormal basis does one transform tell how many atoms a lam leaves. So
    lam is chosen on the basis of `pilot_coder`, and is scaled to the Psi of `coder`.
    """
    coder = replace(coder, atoms=target.atoms)
    settings = coder.settings
    refit = Refit(target.signal, noise_share=target.noise_share)
    if settings.atoms_per_voxel is None:
        lam = _final_lam(pilot_coder, target)
        lam *= coder.noise.on_atoms / pilot_coder.noise.on_atoms
        has_default_stop = settings.solver == "fista" and settings.tol is None
        is_frame = not coder.spatial[0].orthonormal
        stop = _EARLY_STOP if has_default_stop and is_frame else {}
        if target.blend_in_place is None:  # one transform then serves both
            return coder.code(target.signal, lam, replace(refit, shrinkage=lam), **stop)
        solution = coder.code(target.signal, lam, None, **stop)
    else:
        solution = code_at_sparsity(
            coder, target.signal, default_lam(coder), settings.atoms_per_voxel
        )
    if target.blend_in_place is not None:
        target.blend_in_place()
    return coder.refit(solution, replace(refit, shrinkage=solution.lam))


def _final_lam(coder: Coder, target: Target) -> float:
    """Return a small lam, raised until a sample of the target's code is sparse."""
    has_shifts = len(coder.spatial) > 1
    threshold = TUNING.threshold_with_shifts if has_shifts else TUNING.threshold
    lam = threshold * coder.noise.on_atoms

    n_voxels, n_spatial = coder.spatial[0].shape
    rows = np.random.default_rng(0).permutation(n_spatial)[: TUNING.sampled_atoms]
    coefficients = coder.spatial[0].analysis(target.signal.images)[rows]
    ratios = coder.noise.ratios[0][rows]
    n_shells = len(find_shells(weighted_bvals(coder.gtab)))
    allowed = TUNING.most_atoms_per_voxel * n_shells * n_voxels
    budget = max(allowed, TUNING.always_allowed) * len(rows) / n_spatial
    code = None
    while True:
        code = target.atoms.columns.lasso(coefficients, lam * ratios, code).code
        if code.nnz <= budget:
            return lam
        lam *= max(code.nnz / budget, _LEAST_STEP) ** _GROWTH_POWER
