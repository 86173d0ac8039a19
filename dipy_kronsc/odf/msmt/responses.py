"""The signals of pure tissues, in the form that DIPY and MRtrix share.

A response has a row per shell, b=0 first. Its columns are fluid, grey matter, and then
the even degrees of a fibre along z, each as the coefficient of a zonal harmonic, in the
units of the image. Grey matter may be missing.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import (
    describe_shells,
    find_shells,
    on_shell,
    unit_directions,
    weighted_bvals,
)
from dipy_kronsc.core.sphere import Y00

if TYPE_CHECKING:
    from dipy.reconst.mcsd import MultiShellResponse

_MRTRIX_B0_THRESHOLD = 10


@dataclass(frozen=True)
class Responses:
    """The responses of the tissues of one scan.

    Attributes
    ----------
    shells : ndarray, shape (n_shells,)
        The b-value of each row, in increasing order.
    isotropic : ndarray, shape (n_shells, 2) or (n_shells, 1)
        Fluid and grey matter, or fluid alone.
    white : ndarray, shape (n_shells, n_degrees)
    """

    shells: NDArray
    isotropic: NDArray
    white: NDArray

    @property
    def iso(self) -> int:
        """The number of isotropic tissues, as in DIPY's `MultiShellResponse`."""
        return self.isotropic.shape[1]

    @property
    def response(self) -> NDArray:
        """All columns in one table, as in DIPY's `MultiShellResponse`."""
        return np.c_[self.isotropic, self.white]

    def signals(self, gtab: GradientTable, axes: NDArray) -> tuple[NDArray, NDArray]:
        """Return the signals of the pure tissues on `gtab`.

        Returns
        -------
        fibres : ndarray, shape (N, n_axes)
            White matter along each of `axes`, (n_axes, 3).
        isotropic : ndarray, shape (N, iso)
        """
        rows = abs(gtab.bvals[:, None] - self.shells[1:]).argmin(axis=1) + 1
        rows[gtab.b0s_mask] = 0
        basis = zonal_basis(unit_directions(gtab) @ axes.T, self.white.shape[1])
        fibres = np.einsum("nal,nl->na", basis, self.white[rows])
        fibres[gtab.b0s_mask] = Y00 * self.white[0, 0]
        return fibres, Y00 * self.isotropic[rows]

    def as_dipy(self) -> "MultiShellResponse":
        """Return a copy of these responses in DIPY's class."""
        # Only now, since that module imports CVXPY if it is installed, which is slow.
        from dipy.reconst.mcsd import MultiShellResponse

        table = self.response
        order = 2 * (self.white.shape[1] - 1)
        S0 = Y00 * table[0, : self.iso + 1]
        return MultiShellResponse(table, order, self.shells.copy(), S0=S0)


def zonal_basis(cosines: NDArray, n_degrees: int) -> NDArray:
    """Return ``Y_n0 = sqrt((2n + 1) / (4 pi)) P_n`` for n = 0, 2, 4, ...

    The result has the shape ``cosines.shape + (n_degrees,)``.
    """
    degrees = 2 * np.arange(n_degrees)
    return legvander(cosines, degrees[-1])[..., ::2] * Y00 * np.sqrt(2 * degrees + 1)


def scan_shells(gtab: GradientTable) -> NDArray:
    """Return 0, and then the b-value of each shell of `gtab`."""
    return np.array([0, *map(np.median, find_shells(weighted_bvals(gtab)))])


def check_responses(response: Any, gtab: GradientTable) -> Responses:
    """Return a `MultiShellResponse` as a record, or raise unless it suits `gtab`.

    Its shells may be None, which stands for those of `gtab` if there are as many.
    """
    if isinstance(response, Responses):
        return response
    try:
        table = np.array(response.response, dtype=float)
        n_isotropic = int(response.iso)
        shells = None if response.shells is None else np.array(response.shells, float)
    except (AttributeError, TypeError, ValueError, IndexError):
        raise ValueError(
            "For 'multi_tissue', response must be DIPY's MultiShellResponse, or the "
            f"paths of MRtrix's response files; got {response!r:.80}."
        ) from None
    if n_isotropic not in (1, 2):
        raise ValueError(
            f"The response has {n_isotropic} isotropic tissues. Give fluid and grey "
            "matter, or fluid alone, beside white matter."
        )
    shells = _matching_shells(shells, len(table), gtab)
    table = table[np.argsort(shells)]
    shells = np.sort(shells)
    # To MRtrix, b=50 is a shell. Here it is among the b0s, which count as their mean.
    n_low = np.sum(shells <= max(gtab.b0_threshold, 0))
    if n_low > 1:
        nearest = abs(gtab.bvals[gtab.b0s_mask, None] - shells[:n_low]).argmin(axis=1)
        table = np.vstack([table[nearest].mean(axis=0), table[n_low:]])
        shells = np.r_[0, shells[n_low:]]
    white = table[:, n_isotropic:]
    if not (np.isfinite(table).all() and (table[0, : n_isotropic + 1] > 0).all()):
        raise ValueError(
            "The response must be finite, and every tissue's signal at b=0 positive. "
            "Estimate it again, or leave it out."
        )
    if not white[1:, 1:].any() or white[1:, 0].min() <= 0:
        raise ValueError(
            "The white matter's response is isotropic, or has no signal on some shell. "
            "Estimate it again, or leave it out."
        )
    return Responses(shells, table[:, :n_isotropic], white)


def _matching_shells(
    shells: NDArray | None, n_rows: int, gtab: GradientTable
) -> NDArray:
    """Return the b-value of each of a response's rows, or raise unless `gtab` has it.

    Without `shells`, the rows must be as many as the scan's shells, counted by our rule
    or by MRtrix's.
    """
    bvals = weighted_bvals(gtab)
    if shells is None:
        ours = scan_shells(gtab)
        b0s = gtab.bvals[gtab.b0s_mask]
        low = [np.median(b) for b in find_shells(b0s[b0s > _MRTRIX_B0_THRESHOLD])]
        for candidate in (ours, np.insert(ours, 1, low)):
            if len(candidate) == n_rows:
                return candidate
        has = f"{n_rows} rows"
    else:
        if shells.shape == (n_rows,):
            is_b0 = shells <= max(gtab.b0_threshold, 0)
            matches = np.array([on_shell(bvals, b) for b in shells[~is_b0]], ndmin=2)
            is_paired = matches.any(axis=0).all() and matches.any(axis=1).all()
            if is_b0.any() and is_paired:
                return shells
        has = "the shells b=" + ", ".join(f"{b:.0f}" for b in shells.ravel())
    raise ValueError(
        f"The response has {has}, but the scan has b=0, {describe_shells(bvals)}. Give "
        "responses from scans with the same shells, or leave them out to estimate them."
    )
