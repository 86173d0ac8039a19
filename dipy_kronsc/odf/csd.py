"""The fibre ODF: constrained spherical deconvolution of the fitted signal."""

import copy
from typing import Any

import numpy as np
from dipy.reconst.csdeconv import (
    AxSymShResponse,
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.dti import TensorModel
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.sphere import legacy_basis_accepted
from dipy_kronsc.odf.csd_kernel import Deconvolver
from dipy_kronsc.odf.dense_shell import DenseShell
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.solvers.record import ConvergenceWarning

_RESPONSE_CANDIDATES, _RESPONSE_SHARE = 20_000, 0.01
# A fitted signal needs less regularisation than the noisy ones DIPY's default suits.
_CONSTRAINT = 0.5
_VOXELS_PER_TASK = 256


class FiberOdf:
    """Called with voxel rows, it returns their ODFs, (len(rows), n_coeff)."""

    def __init__(self, coded: CodedVolume, sh_order_max: int, response: Any) -> None:
        self.shell = DenseShell(coded, sh_order_max)
        self.response = _estimate_response(self.shell) if response is None else response
        with legacy_basis_accepted():
            model = ConstrainedSphericalDeconvModel(
                self.shell.gtab,
                self.response,
                sh_order_max=sh_order_max,
                lambda_=_CONSTRAINT,
            )
        self._deconvolve = Deconvolver(
            model.R.diagonal() * model.B_dwi, model.B_reg, model.tau, model.convergence
        )

    def __call__(self, rows: NDArray) -> NDArray:
        weighted = ~self.shell.gtab.b0s_mask
        parts = map_blocks(
            lambda block: self._deconvolve(self.shell.data(rows[block])[:, weighted]),
            len(rows),
            _VOXELS_PER_TASK,
        )
        if unconverged := sum(count for _, count in parts):
            warn(
                f"The fibre ODF did not converge in {unconverged} of {len(rows)} "
                "voxels, which keep their last iterate. Lower sh_order_max, or check "
                "the response.",
                ConvergenceWarning,
            )
        return np.concatenate([odfs for odfs, _ in parts])


def _estimate_response(shell: DenseShell) -> tuple[NDArray, float]:
    """Run DIPY's estimate on the most anisotropic voxels of the whole fit."""
    # Dim voxels at the rim look anisotropic through noise alone.
    rows = np.flatnonzero(0.5 * shell.typical_S0 <= shell.S0)
    data = shell.data(rows[:: 1 + len(rows) // _RESPONSE_CANDIDATES])
    fa = TensorModel(shell.gtab, fit_method="OLS").fit(data).fa
    chosen = fa >= np.quantile(fa, 1 - _RESPONSE_SHARE)
    (evals, mean_S0), ratio = response_from_mask_ssst(shell.gtab, data, chosen)
    if not ratio < 0.9:
        raise ValueError(
            "No voxel is anisotropic enough to estimate a fibre response. Give "
            "one: with_odf('fiber', response=(evals, S0)), or --frf."
        )
    return evals, float(mean_S0 * shell.typical_S0)


def check_response(response: Any, sh_order_max: int | None) -> Any:
    """Return `response` as DIPY's CSD takes it, or raise."""
    if isinstance(response, AxSymShResponse):
        _check_harmonics(response, sh_order_max)
        return copy.deepcopy(response)  # it is used later, when an ODF is asked for
    try:
        evals, S0 = np.array(response[0], dtype=float), float(response[1])
        valid = evals.shape == (3,) and 0.1 > evals[0] > evals[1:].max()
    except (TypeError, ValueError, IndexError):
        valid = False
    if not (valid and evals.min() >= 0 and 0 < S0 < np.inf):
        raise ValueError(
            "response must be (evals, S0) with three eigenvalues in mm^2/s, the "
            "largest first, as DIPY's auto_response_ssst returns it first; got "
            f"{response!r}."
        )
    return evals, S0


def _check_harmonics(response: AxSymShResponse, sh_order_max: int | None) -> None:
    coefficients = np.asarray(response.dwi_response, dtype=float)
    if not (np.isfinite(coefficients).all() and coefficients[:1].any()):
        raise ValueError(
            "The response's coefficients must be finite, and the first not zero; got "
            f"{response.dwi_response!r}."
        )
    if sh_order_max is not None and response.sh_order_max < sh_order_max:
        raise ValueError(
            f"The response ends at order {response.sh_order_max}, below the fit's "
            f"sh_order_max={sh_order_max}. Estimate it at that order, lower "
            "sh_order_max, or give it as (evals, S0)."
        )
