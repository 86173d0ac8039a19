"""The three ODFs of a fit that integrate to 1, as spherical harmonic coefficients."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_choice
from dipy_kronsc._utils.parallel import blocks, thread_limit
from dipy_kronsc.core.sphere import Y00, sh_degrees
from dipy_kronsc.odf.csa import SolidAngleOdf
from dipy_kronsc.odf.csd import FiberOdf, FiberResponse, check_response
from dipy_kronsc.odf.spherical_wavelet import spherical_wavelet_odfs
from dipy_kronsc.reconst.coded import CodedVolume

ODF_KINDS = ("funk_radon", "solid_angle", "fiber", "multi_tissue")

_VOXELS_AT_ONCE = 16_384
_MIN_MASS = 1e-3  # of an ODF's norm; dividing by less would only blow up its ripple


class OdfTable:
    """One kind of ODF for each fitted voxel, computed when first asked for.

    Parameters
    ----------
    coded : CodedVolume
    sh_order_max : int
    kind : {"funk_radon", "solid_angle", "fiber"}
    response : (evals, S0) or AxSymShResponse, optional
        For "fiber". By default it is estimated when it is first needed.
    """

    bias = None  # an ODF of unit mass does not depend on the image's brightness

    def __init__(
        self,
        coded: CodedVolume,
        sh_order_max: int,
        kind: str,
        response: FiberResponse | None = None,
    ) -> None:
        self.coded = coded
        self.sh_order_max = sh_order_max
        self.kind = kind
        self.response = check_odf(kind, response, sh_order_max)
        self._is_known = np.full(len(coded.S0), kind == "funk_radon")

    def __getitem__(self, rows: NDArray) -> NDArray[np.float64]:
        """Return the coefficients of the voxels `rows`, (len(rows), n_coeff)."""
        missing = rows[~self._is_known[rows]]
        for block in blocks(len(missing), _VOXELS_AT_ONCE):
            batch = missing[block]
            with thread_limit(self.coded.num_threads):
                self._table[batch] = self._sharp_odf(batch)
            self._is_known[batch] = True
            if self._is_known.all():
                del self._sharp_odf  # which holds a dense shell for every voxel
        return _normalise(self._table[rows].astype(np.float64))

    def dipy_response(self) -> FiberResponse | None:
        """Return a copy of the fibre ODF's response; None for the other kinds."""
        if self.kind == "fiber" and self.response is None:
            self[np.zeros(1, int)]  # the first ODF estimates it
        return copy.deepcopy(self.response)

    @cached_property
    def _table(self) -> NDArray[np.float32]:
        """The ODFs before their normalisation, (V, n_coeff), where `_is_known`."""
        if self.kind == "funk_radon":
            return spherical_wavelet_odfs(self.coded, self.sh_order_max)
        n_coeff = len(sh_degrees(self.sh_order_max))
        return np.zeros((len(self._is_known), n_coeff), np.float32)

    @cached_property
    def _sharp_odf(self) -> SolidAngleOdf | FiberOdf:
        """The function from voxel rows to their rows of `_table`."""
        if self.kind == "solid_angle":
            return SolidAngleOdf(self.coded, self.sh_order_max)
        fiber_odf = FiberOdf(self.coded, self.sh_order_max, self.response)
        self.response = fiber_odf.response
        return fiber_odf


def check_odf(kind: str, response: Any, sh_order_max: int | None = None) -> Any:
    """Check the kind of ODF and its response, and return the response."""
    check_choice("The kind of ODF", kind, ODF_KINDS)
    if response is None or kind == "multi_tissue":  # which is checked against a scan
        return response
    if kind != "fiber":
        raise ValueError(
            f"A response means nothing to the {kind!r} ODF; use 'fiber' or "
            "'multi_tissue'."
        )
    return check_response(response, sh_order_max)


def _normalise(coefficients: NDArray) -> NDArray:
    """Scale each ODF to integrate to 1; one without positive mass becomes uniform."""
    mass = coefficients[:, 0]
    has_mass = mass > _MIN_MASS * np.linalg.norm(coefficients, axis=1)  # not for NaN
    coefficients *= (Y00 / np.where(has_mass, mass, 1))[:, None]
    coefficients[~has_mass] = 0
    coefficients[:, 0] = Y00
    return coefficients
