"""Gradient files: FSL pairs, and MRtrix, Camino and ``b x y z`` tables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import PathLike, check_positive, finite
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import swap_fsl_axes, voxel_to_world
from dipy_kronsc.core.gradients import check_weighted, describe_shells
from dipy_kronsc.io.tables.camino import camino_scheme
from dipy_kronsc.io.tables.columns import in_named_order
from dipy_kronsc.io.tables.lengths import true_bvals
from dipy_kronsc.io.tables.text import Table, read_table

_LARGEST_BVAL = 200_000  # s/mm^2; beyond any scanner, and below any b in s/m^2
_LONGEST_VECTOR = 2.0


class _Column(NamedTuple):
    """One value or vector per volume, and the table that it came from."""

    values: NDArray
    table: Table

    def place(self, volume: int | np.integer) -> str:
        if len(self.table.lines) == len(self.values):
            spot = f"line {self.table.lines[volume]}"
        else:
            spot = f"column {volume + 1}"
        return f"{self.table.path}, {spot} (volume {volume}, counting from 0)"


class GradientFiles(NamedTuple):
    """A table, whether its file is in world axes, and what was skipped as titles."""

    gtab: GradientTable
    in_world_axes: bool
    skipped: str


def read_gradients(
    bvals: PathLike,
    bvecs: PathLike | None = None,
    *,
    affine: ArrayLike | None = None,
    fsl_bvecs: bool = False,
    b0_threshold: float = 50.0,
    bvecs_tol: float = 0.01,
) -> GradientTable:
    """Read a gradient table in any common layout, separator and encoding.

    Parameters
    ----------
    bvals : str or path-like
        The b-values in s/mm^2. Without `bvecs`, a whole table: MRtrix's
        ``x y z b`` (world axes), ``b x y z``, or a Camino scheme.
    bvecs : str or path-like, optional
        The directions, as 3 rows or 3 columns.
    affine : array_like, shape (4, 4), optional
        The image's affine; needed for an MRtrix table and for `fsl_bvecs`.
    fsl_bvecs : bool, optional
        The directions follow FSL's rule, as dcm2niix writes them: x is negated
        when the affine's determinant is positive. Otherwise they are in voxel axes.
    b0_threshold : float, optional
        Volumes with this b-value or less are b0 volumes.
    bvecs_tol : float, optional
        How far a direction's length may be from 1.

    Returns
    -------
    GradientTable
        With unit directions in voxel axes.

    Raises
    ------
    ValueError
        For anything ambiguous, naming the file and the place.
    """
    return read_gradient_files(
        bvals,
        bvecs,
        affine=affine,
        fsl_bvecs=fsl_bvecs,
        b0_threshold=b0_threshold,
        bvecs_tol=bvecs_tol,
    ).gtab


def read_gradient_files(
    bvals: PathLike,
    bvecs: PathLike | None = None,
    *,
    affine: ArrayLike | None,
    fsl_bvecs: bool,
    b0_threshold: float,
    bvecs_tol: float,
    levels: Callable[[], NDArray] | None = None,
) -> GradientFiles:
    """Do the work of `read_gradients`, and tell more about the files.

    `levels` gives the mean signal of each volume, should the vectors' lengths need it.
    """
    check_positive("b0_threshold", b0_threshold, allow_zero=True)
    check_positive("bvecs_tol", bvecs_tol, allow_zero=True)
    if bvecs is None:
        values, vectors, order = _split_table(read_table(bvals))
        in_world_axes = order == "xyzb"
        if order not in ("xyzb", "bxyz") and affine is not None and not fsl_bvecs:
            _require_same_axes(bvals, order, affine)
    else:
        values, vectors = _pair(read_table(bvals), read_table(bvecs))
        in_world_axes = False
    _check_bvals(values)
    if levels is not None:
        values, vectors = _by_decay(values, vectors, b0_threshold, bvecs_tol, levels)
    directions = _unit_directions(vectors, values.values, b0_threshold, bvecs_tol)
    if in_world_axes and fsl_bvecs:
        raise ValueError(
            f"{bvals} is an MRtrix table, in world axes. Leave fsl_bvecs out."
        )
    if in_world_axes or fsl_bvecs:
        if affine is None:
            raise ValueError(
                f"The directions in {vectors.table.path} are in "
                f"{'world' if in_world_axes else 'FSL'} axes. Give the image's affine."
            )
        if in_world_axes:
            directions = directions @ voxel_to_world(affine)
        else:
            directions = swap_fsl_axes(directions, affine)
    gtab = gradient_table(values.values, bvecs=directions, b0_threshold=b0_threshold)
    try:
        check_weighted(gtab)
    except ValueError as error:
        raise ValueError(f"{bvals}: {error}") from None
    skipped = dict.fromkeys([values.table.skipped, vectors.table.skipped])
    return GradientFiles(gtab, in_world_axes, "".join(skipped))


def _pair(bvals: Table, bvecs: Table) -> tuple[_Column, _Column]:
    bvals, _ = in_named_order(bvals, "b")
    bvecs, names = in_named_order(bvecs, "xyz")
    shape = bvecs.values.shape
    if 1 not in bvals.values.shape:
        advice = (
            "Give one row or one column; give a whole table without a b-vector file."
        )
        if 1 in shape:
            advice = f"It seems swapped with {bvecs.path}: the b-values come first."
        raise ValueError(
            f"{bvals.path} should hold b-values, but is {bvals.size}. {advice}"
        )
    if 3 not in shape:
        raise ValueError(
            f"{bvecs.path} should hold b-vectors as 3 rows or 3 columns, but is "
            f"{bvecs.size}. Check the file, and the order of the files.{bvecs.skipped}"
        )
    vectors = bvecs.values if shape[1] == 3 else bvecs.values.T
    if len(vectors) != bvals.values.size:
        raise ValueError(
            f"{bvals.path} has {bvals.values.size} b-values, but {bvecs.path} has "
            f"{len(vectors)} b-vectors. Both need one per volume."
            f"{bvals.skipped}{bvecs.skipped}"
        )
    if shape == (3, 3) and not names and not np.array_equal(vectors, vectors.T):
        raise ValueError(
            f"{bvecs.path} is 3 x 3, so its vectors may be its rows or its columns. "
            "Give one table with a row 'b x y z' per volume instead."
        )
    return _Column(bvals.values.ravel(), bvals), _Column(vectors, bvecs)


def _split_table(table: Table) -> tuple[_Column, _Column, str]:
    """Return the b-values, the vectors, and an order that tells their axes."""
    if scheme := camino_scheme(table):
        return _Column(scheme[0], table), _Column(scheme[1], table), "bxyz"
    table, names = in_named_order(table, "xyzb")
    values = table.values
    if 4 not in values.shape:
        raise ValueError(
            f"{table.path} is {table.size}, which is no whole gradient table (x y z "
            "b, b x y z, or Camino's with its VERSION line). If it holds b-values, "
            f"give the b-vector file too.{table.skipped}"
        )
    if names:
        return _Column(values[:, 3], table), _Column(values[:, :3], table), names
    values = values if values.shape[1] == 4 else values.T
    large = (abs(values) > _LONGEST_VECTOR).any(axis=0).tolist()
    if large == [True, False, False, False]:
        return _Column(values[:, 0], table), _Column(values[:, 1:], table), "bxyz"
    if large == [False, False, False, True]:
        return _Column(values[:, 3], table), _Column(values[:, :3], table), "xyzb"
    raise ValueError(
        f"{table.path}: cannot tell which column holds the b-values. Write rows of "
        "'b x y z' or MRtrix's 'x y z b', with unit vectors and b in s/mm^2."
    )


def _require_same_axes(path: PathLike, order: str, affine: ArrayLike) -> None:
    if not np.allclose(voxel_to_world(affine), np.eye(3), atol=1e-3):
        raise ValueError(
            f"{path} has its columns in the order {' '.join(order)!r}, which does not "
            "tell whether the directions are in voxel or world axes, which here "
            "differ. Order them 'b x y z' for voxel axes, or 'x y z b' for world axes."
        )


def _check_bvals(bvals: _Column) -> None:
    is_valid = (bvals.values >= 0) & (bvals.values <= _LARGEST_BVAL)
    for volume in np.flatnonzero(~is_valid):
        value = bvals.values[volume]
        advice = "Correct it."
        if _LARGEST_BVAL < value < np.inf:
            advice = "b-values must be in s/mm^2; divide s/m^2 by 1e6."
        raise ValueError(
            f"{bvals.place(volume)}: {value:g} cannot be a b-value. {advice}"
        )


def _by_decay(
    bvals: _Column,
    vectors: _Column,
    b0_threshold: float,
    tol: float,
    levels: Callable[[], NDArray],
) -> tuple[_Column, _Column]:
    """Return both with unit vectors, if those have other lengths that can be read."""
    lengths = finite(np.linalg.norm(vectors.values, axis=1))
    is_b0 = bvals.values <= b0_threshold
    if (abs(lengths - 1) <= tol)[~is_b0].all() or not lengths[~is_b0].all():
        return bvals, vectors
    if (true := true_bvals(bvals.values, lengths, is_b0, levels())) is None:
        return bvals, vectors
    start = f"The vectors in {vectors.table.path} are not of unit length. The signal's"
    if true is bvals.values:
        logger.info("%s decay shows that the b-values are right as they are.", start)
    else:
        warn(
            f"{start} decay shows that they scale the b-values, which are taken times "
            f"the squared lengths: {describe_shells(true[~is_b0])}."
        )
    unit = vectors.values / np.where(lengths, lengths, 1)[:, None]
    return _Column(true, bvals.table), _Column(unit, vectors.table)


def _unit_directions(
    vectors: _Column, bvals: NDArray, b0_threshold: float, tol: float
) -> NDArray:
    lengths = finite(np.linalg.norm(vectors.values, axis=1))
    is_unit = (abs(lengths - 1) <= tol) & (lengths > 0)
    for volume in np.flatnonzero(~is_unit & (bvals > b0_threshold)):
        if lengths[volume] == 0:
            raise ValueError(
                f"{vectors.place(volume)}: b={bvals[volume]:g}, but the vector is zero "
                "or not finite. If the volume is a derived trace image, remove it from "
                "the image and the table. If it is a true b0, set its b-value to 0, or "
                "raise b0_threshold."
            )
        raise ValueError(
            f"{vectors.place(volume)}: the vector has length {lengths[volume]:.4g}, "
            "not 1. Correct it, if it is mistyped. If the b-values are right already, "
            "as from Bruker, or it is only imprecise, raise bvecs_tol. Otherwise, find "
            "out what the scanner means by that length."
        )
    directions = np.zeros(vectors.values.shape)
    directions[is_unit] = vectors.values[is_unit] / lengths[is_unit, None]
    return directions
