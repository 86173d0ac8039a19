"""Gradient files, checked and brought to unit directions in voxel axes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import PathLike, check_positive, finite
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import swap_fsl_axes, voxel_to_world
from dipy_kronsc.core.gradients import check_weighted, describe_shells, shell_members
from dipy_kronsc.io.tables.layouts import LARGEST_BVAL, from_pair, from_whole_table
from dipy_kronsc.io.tables.text import Table, read_table

_DECAY_POWER = 0.8  # the logarithm of a tissue's mean signal falls as b to about this
_CLEARLY_BETTER = 0.5  # the misfit of one reading of the lengths over the other's
_SAME_LENGTH = 0.05  # within a shell, whose b-values differ by up to twice that
_FASTEST_TISSUE = 1.6e-3  # mm^2/s, as a mean over a head; a newborn's is 1.4e-3


class GradientFiles(NamedTuple):
    """A gradient table, and what its files were like.

    Attributes
    ----------
    gtab : GradientTable
    in_world_axes : bool
        Whether the file was MRtrix's. The table itself is always in voxel axes.
    skipped : str
        A sentence that names the lines taken for titles, if there were any.
    """

    gtab: GradientTable
    in_world_axes: bool = False
    skipped: str = ""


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
    read_image: Callable[[], NDArray] | None = None,
) -> GradientFiles:
    """Read a gradient table as `read_gradients` does, and tell what its files were.

    `read_image` returns the scan, (X, Y, Z, N). It is called only if the vectors are
    not of unit length, since the signal's decay may then tell what their lengths mean.
    """
    check_positive("b0_threshold", b0_threshold, allow_zero=True)
    check_positive("bvecs_tol", bvecs_tol, allow_zero=True)
    bval_table = bvec_table = read_table(bvals)
    skipped = bval_table.skipped
    if bvecs is None:
        values, vectors, order = from_whole_table(bval_table)
    else:
        bvec_table = read_table(bvecs)
        skipped += bvec_table.skipped
        values, vectors, order = from_pair(bval_table, bvec_table)
    _check_bvals(bval_table, values)

    lengths = finite(np.linalg.norm(vectors, axis=1))
    is_b0 = values <= b0_threshold
    is_usable = (abs(lengths - 1) <= bvecs_tol) & (lengths > 0)
    if not is_usable[~is_b0].all():
        true_bvals = None
        if read_image is not None and lengths[~is_b0].all():
            true_bvals = _bvals_by_decay(values, lengths, is_b0, read_image())
        if true_bvals is None:
            volume = int(np.argmin(is_usable | is_b0))
            fault = _length_fault(lengths[volume], values[volume])
            raise ValueError(f"{_place(bvec_table, volume, len(values))}: {fault}")
        start = f"The vectors in {bvec_table.path} are not of unit length. The signal's"
        if np.array_equal(true_bvals, values):
            logger.info(
                "%s decay shows that the b-values are right as they are.", start
            )
        else:
            warn(
                f"{start} decay shows that they scale the b-values, which are taken "
                f"times the squared lengths: {describe_shells(true_bvals[~is_b0])}."
            )
        values = true_bvals
        is_usable = lengths > 0
    directions = np.zeros(vectors.shape)
    directions[is_usable] = vectors[is_usable] / lengths[is_usable, None]

    directions = _in_voxel_axes(bvec_table, directions, order, affine, fsl_bvecs)
    gtab = gradient_table(values, bvecs=directions, b0_threshold=b0_threshold)
    try:
        check_weighted(gtab)
    except ValueError as error:
        raise ValueError(f"{bvals}: {error}") from None
    return GradientFiles(gtab, order == "xyzb", skipped)


def _in_voxel_axes(
    table: Table,
    directions: NDArray,
    order: str,
    affine: ArrayLike | None,
    fsl_bvecs: bool,
) -> NDArray:
    """Return the `directions`, (N, 3), of a table whose columns are in that `order`."""
    in_world_axes = order == "xyzb"
    if in_world_axes and fsl_bvecs:
        raise ValueError(
            f"{table.path} is an MRtrix table, in world axes. Leave fsl_bvecs out."
        )
    if affine is None:
        if in_world_axes or fsl_bvecs:
            raise ValueError(
                f"The directions in {table.path} are in "
                f"{'world' if in_world_axes else 'FSL'} axes. Give the image's affine."
            )
        return directions
    if in_world_axes:
        return directions @ voxel_to_world(affine)
    if fsl_bvecs:
        return swap_fsl_axes(directions, affine)
    if order != "bxyz" and not np.allclose(
        voxel_to_world(affine), np.eye(3), atol=1e-3
    ):
        raise ValueError(
            f"{table.path} has its columns in the order {' '.join(order)!r}, which "
            "does not tell whether the directions are in voxel or world axes, which "
            "here differ. Order them 'b x y z' for voxel axes, or 'x y z b' for world "
            "axes."
        )
    return directions


def _place(table: Table, volume: int, n_volumes: int) -> str:
    """Return where a volume's entry stands in its file, for messages."""
    if len(table.lines) == n_volumes:
        spot = f"line {table.lines[volume]}"
    else:
        spot = f"column {volume + 1}"
    return f"{table.path}, {spot} (volume {volume}, counting from 0)"


def _check_bvals(table: Table, bvals: NDArray) -> None:
    """Raise for the first b-value that is negative, too large or not a number."""
    for volume, bval in enumerate(bvals):
        if not 0 <= bval <= LARGEST_BVAL:
            advice = "Correct it."
            if LARGEST_BVAL < bval < np.inf:
                advice = "b-values must be in s/mm^2; divide s/m^2 by 1e6."
            place = _place(table, volume, len(bvals))
            raise ValueError(f"{place}: {bval:g} cannot be a b-value. {advice}")


def _length_fault(length: float, bval: float) -> str:
    """Return what is wrong with a weighted volume's vector, and the way out."""
    if length == 0:
        return (
            f"b={bval:g}, but the vector is zero or not finite. If the volume is a "
            "derived trace image, remove it from the image and the table. If it is a "
            "true b0, set its b-value to 0, or raise b0_threshold."
        )
    return (
        f"the vector has length {length:.4g}, not 1. Correct it, if it is mistyped. If "
        "the b-values are right already, as from Bruker, or it is only imprecise, "
        "raise bvecs_tol. Otherwise, find out what the scanner means by that length."
    )


def _bvals_by_decay(
    bvals: NDArray, lengths: NDArray, is_b0: NDArray[np.bool_], data: NDArray
) -> NDArray | None:
    """Find the true b-values beside vectors that are not of unit length.

    From Siemens, GE and MRtrix, the squared length scales one nominal b-value. From
    Bruker the length is the gradient's amplitude, and the b-values are right already.

    Parameters
    ----------
    bvals, lengths, is_b0 : ndarray, shape (N,)
    data : ndarray, shape (X, Y, Z, N)

    Returns
    -------
    ndarray, shape (N,), or None
        The reading that the signal's decay fits; None if it does not tell.
    """
    levels = _tissue_levels(data)
    if len(levels) != len(bvals) or not is_b0.any() or not (levels > 0).all():
        return None
    decays = np.log(levels[is_b0].mean() / levels[~is_b0])
    if decays.mean() <= 0:
        return None
    written = bvals[~is_b0]
    sizes = lengths[~is_b0]
    scaled = written * sizes**2
    if _are_alike(sizes):  # only the diffusivity can tell
        if np.mean(decays / written) < _FASTEST_TISSUE < np.mean(decays / scaled):
            return bvals
        return None

    written_misfit = _decay_misfit(written, decays)
    scaled_misfit = _decay_misfit(scaled, decays)
    if scaled_misfit < _CLEARLY_BETTER * written_misfit:
        return np.where(is_b0, bvals, bvals * lengths**2)
    # One vector that is off is a slip of the pen, and its direction is in doubt too.
    are_amplitudes = all(_are_alike(sizes[shell]) for shell in shell_members(written))
    if are_amplitudes and written_misfit < _CLEARLY_BETTER * scaled_misfit:
        return bvals
    return None


def _tissue_levels(data: NDArray) -> NDArray:
    """Return each volume's mean, (N,), without the air, whose noise does not decay."""
    voxels = finite(abs(data[::2, ::2])).reshape(-1, data.shape[-1])
    brightness = voxels.mean(axis=1)
    return voxels[brightness >= brightness.mean()].mean(axis=0, dtype=float)


def _are_alike(lengths: NDArray) -> bool:
    return np.ptp(lengths) < _SAME_LENGTH * lengths.max()


def _decay_misfit(bvals: NDArray, decays: NDArray) -> float:
    """Return the least norm of ``decays - c * bvals**_DECAY_POWER`` over c."""
    curve = bvals**_DECAY_POWER
    return float(np.linalg.norm(decays - curve * (curve @ decays) / (curve @ curve)))
