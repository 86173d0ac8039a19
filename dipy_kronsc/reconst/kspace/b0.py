"""The b0 image of undersampled k-space, which has no other directions to learn from."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.kspace.measurements import KSpaceScan
from dipy_kronsc.solvers.kron_fista import fista
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.problem import Problem, synthesise
from dipy_kronsc.solvers.record import Monitor
from dipy_kronsc.spatial import Haar
from dipy_kronsc.spatial.choice import shift_offsets

_SHIFTS = 2  # enough to hide the blocks of Haar atoms
_THRESHOLD = 0.01  # of the typical b0: about its noise, which is not yet known here
_TOL, _STEPS = 1e-2, 500
_LEAST_S0 = 1e-3  # of the typical b0, since the signal gets divided by it


def reconstruct_b0(
    scan: KSpaceScan, voxels: NDArray[np.bool_], gtab: GradientTable, guide: NDArray
) -> tuple[NDArray[np.float32], tuple[str, ...]]:
    """Return S0, (V,): a multiple of the image `guide`, plus a sparse difference.

    Also returns a message if that did not converge.
    """
    sampling, measured = scan.sampling(voxels, gtab.b0s_mask)
    columns = ColumnSolver(np.ones((gtab.b0s_mask.sum(), 1)))
    guide = (guide[:, None] * columns.atoms).astype(np.float32)
    seen = sampling.forward(guide)
    scale = np.vdot(seen, measured) / (np.vdot(seen, seen) or 1)
    guide *= scale
    typical = float(np.sqrt(np.mean(guide**2))) or 1.0
    rest, lams = measured - scale * seen, np.full(len(guide), _THRESHOLD * typical)
    spatial = [Haar(voxels, offset=offset) for offset in shift_offsets(voxels, _SHIFTS)]
    problems = (Problem(rest, columns, h, lams, sampling=sampling) for h in spatial)
    results = [fista(p, Monitor(), tol=_TOL, max_iter=_STEPS) for p in problems]
    images = guide + synthesise([r.coef.T for r in results], spatial, columns.atoms)
    # What was sampled stays as it was measured, so a fully sampled b0 is exact.
    images = Signal(images, sampling, measured).completed(images).images
    S0 = np.maximum(images.mean(axis=1), np.float32(_LEAST_S0 * typical))
    if all(result.converged for result in results):
        return S0, ()
    return S0, (
        f"The b0 image did not converge in {_STEPS} steps, so S0 is uncertain. "
        "Sample more of the b0's k-space.",
    )
