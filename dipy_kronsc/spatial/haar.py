"""The Haar basis of an arbitrary mask."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import boolean_mask
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.spatial.base import SpatialDictionary, as_channels, check_offset
from dipy_kronsc.spatial.haar_kernel import analyse, synthesise
from dipy_kronsc.spatial.haar_plan import Plan, plan_cells


@saved_as("haar")
class Haar(SpatialDictionary):
    """The unbalanced Haar basis of a mask: orthonormal on any shape.

    Sibling cells holding n1 and n2 voxels merge, one axis at a time, into
    ``a x1 + b x2`` and ``b x1 - a x2``, with ``a = sqrt(n1 / (n1 + n2))`` and
    ``b = sqrt(n2 / (n1 + n2))``. A lone cell passes up. No atom is spent on the
    mask's edge, and on a full dyadic box this is the ordinary Haar basis.

    Parameters
    ----------
    mask : array_like
        The voxels to cover, in any number of dimensions.
    offset : tuple of int, optional
        Where the corner of the mask's bounding box lies on the dyadic grid.
    """

    orthonormal = tight = True

    def __init__(
        self, mask: ArrayLike, *, offset: tuple[int, ...] | None = None
    ) -> None:
        self.mask = boolean_mask(mask)
        self.offset = check_offset(offset, self.mask.ndim)
        n_voxels = int(self.mask.sum())
        self.shape = (n_voxels, n_voxels)

    @cached_property
    def _plan(self) -> Plan:
        return plan_cells(self.mask, self.offset)

    def analysis(self, signal: NDArray) -> NDArray:
        """Return ``Psi.T @ signal``, (V, K)."""
        return analyse(self._plan, as_channels(signal, self.shape[0]))

    def synthesis(self, coef: NDArray) -> NDArray:
        """Return ``Psi @ coef``, (V, K)."""
        return synthesise(self._plan, as_channels(coef, self.shape[1]))

    @property
    def scales(self) -> NDArray[np.integer]:
        """The level at which each atom arises, (V,); 0 is the finest."""
        return self._plan.scales

    def shifted(self, offset: tuple[int, ...]) -> "Haar":
        """Return this basis with its grid moved by `offset` voxels."""
        return Haar(self.mask, offset=tuple(np.add(self.offset, offset)))

    def _to_arrays(self) -> Arrays:
        return {"mask": self.mask, "offset": self.offset}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["mask"], offset=tuple(arrays["offset"]))


def haar_plan(spatial: SpatialDictionary) -> Plan | None:
    """Return the plan of a `Haar`, for its kernels; None for any other class."""
    return spatial._plan if type(spatial) is Haar else None
