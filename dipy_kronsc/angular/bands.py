"""The samples of one shell, split by how fast they vary over the sphere."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import (
    TENSOR_AXES,
    count_axes,
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.sphere import sh_basis, sh_degrees

_DEGREES = (2, 4)


def angular_bands(directions: NDArray | None, count: int) -> list[NDArray]:
    """Return orthonormal bases, (count, K) each, of degree 2, degree 4 and the rest."""
    known, bands = np.full((count, 1), count**-0.5), []
    candidates = [np.eye(count)]
    if directions is not None:
        harmonics, degrees = sh_basis(directions, max(_DEGREES)), sh_degrees(4)
        candidates = [*(harmonics[:, degrees == n] for n in _DEGREES), *candidates]
    for columns in candidates:
        outside = columns - known @ (known.T @ columns)
        new, sizes, _ = np.linalg.svd(outside, full_matrices=False)
        # Repeated directions that differ by a slight rotation add nothing smooth.
        if (new := new[:, sizes > 0.1 * np.linalg.norm(columns, 2)]).size:
            bands.append(new)
            known = np.c_[known, new]
    return bands


def anisotropy_bases(gtab: GradientTable) -> list[NDArray]:
    """Return an orthonormal basis of degree 2, (G, 5), for each shell that shows it."""
    bases = []
    for shell in shell_members(weighted_bvals(gtab)):
        if count_axes(directions := weighted_directions(gtab)[shell]) >= TENSOR_AXES:
            band = angular_bands(directions, len(directions))[0]
            bases.append(np.eye(len(shell))[:, shell] @ band)
    return bases
