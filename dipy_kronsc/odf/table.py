"""The three ODFs of a fit that integrate to 1, as spherical harmonic coefficients."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_choice
from dipy_kronsc._utils.parallel import blocks, thread_limit
from dipy_kronsc.angular.base import odf_sh
from dipy_kronsc.core.sphere import sh_degrees
from dipy_kronsc.odf.csa import SolidAngleOdf
from dipy_kronsc.odf.csd import FiberOdf, check_response
from dipy_kronsc.reconst.coded import CodedVolume

ODF_KINDS = ("funk_radon", "solid_angle", "fiber", "multi_tissue")

# The first coefficient of an ODF that integrates to 1.
_UNIT_MASS = 0.5 / np.sqrt(np.pi)
_VOXELS_AT_ONCE = 16_384


class OdfTable:
    """One kind of ODF for each fitted voxel, computed when first asked for."""

    def __init__(
        self, coded: CodedVolume, sh_order_max: int, kind: str, response: Any = None
    ) -> None:
        self.coded = coded
        self.sh_order_max = sh_order_max
        self.kind, self.response = kind, check_odf(kind, response, sh_order_max)
        self.n_coeff = len(sh_degrees(sh_order_max))
        self._table: NDArray | None = None
        self._known = np.zeros(len(coded.S0), dtype=bool)

    def __getitem__(self, rows: NDArray) -> NDArray[np.float64]:
        """Return the coefficients of the voxels `rows`, (len(rows), n_coeff)."""
        coded = self.coded
        if self._table is None and self.kind == "funk_radon":
            self._table = coded.expand(odf_sh(coded.angular, self.sh_order_max))
            self._known[:] = True
        elif self._table is None:
            self._table = np.zeros((len(self._known), self.n_coeff), np.float32)
        missing = rows[~self._known[rows]]
        for block in blocks(len(missing), _VOXELS_AT_ONCE):
            with thread_limit(coded.num_threads):
                self._table[missing[block]] = self._sharpen(missing[block])
            self._known[missing[block]] = True
        if len(missing) and self._known.all():
            del self._sharpen
        return _normalise(self._table[rows].astype(np.float64))

    def used_response(self) -> Any:
        """Return the response of the fibre ODF, estimated now if need be; else None."""
        if self.kind == "fiber" and self.response is None:
            self[np.zeros(1, int)]
        return self.response

    @cached_property
    def _sharpen(self) -> Callable[[NDArray], NDArray]:
        """Return the function from voxel rows to their unnormalised ODFs."""
        if self.kind == "solid_angle":
            return SolidAngleOdf(self.coded, self.sh_order_max)
        fiber = FiberOdf(self.coded, self.sh_order_max, self.response)
        self.response = fiber.response
        return fiber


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
    mass = coefficients[:, 0].copy()
    sizes = np.sqrt(np.einsum("ij,ij->i", coefficients, coefficients))
    has_mass = mass > 1e-3 * sizes  # False for NaN too
    coefficients *= (_UNIT_MASS / np.where(has_mass, mass, 1))[:, None]
    coefficients[~has_mass] = 0
    coefficients[:, 0] = _UNIT_MASS
    return coefficients
