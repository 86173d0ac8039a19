"""A scan's files, read and checked against each other."""

import filecmp
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from nibabel.spatialimages import SpatialImage
from numpy.typing import NDArray

from dipy_kronsc._utils.annex import require_fetched
from dipy_kronsc._utils.checks import (
    PathLike,
    boolean_mask,
    check_positive,
    existing_file,
    finite,
)
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import is_right_handed, swap_fsl_axes, voxel_size_of
from dipy_kronsc.core.damage.b0s import threshold_below_decay
from dipy_kronsc.core.damage.overflow import unwrapped
from dipy_kronsc.core.gradients import (
    changed_table,
    check_reference,
    describe_shells,
    on_shell,
    weighted_bvals,
)
from dipy_kronsc.core.mask import compute_mask
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.sidecar import acquisition, fields_of
from dipy_kronsc.io.bids.tables import find_tables, holds_only_b0s, volume_levels
from dipy_kronsc.io.convention import UNKNOWN, by_origin, decide
from dipy_kronsc.io.grids import fsl_affine, has_transform
from dipy_kronsc.io.images import (
    ImageFile,
    ImageSource,
    NamedImage,
    read_beside,
    read_map,
)
from dipy_kronsc.io.orientation import FibreCheck
from dipy_kronsc.io.phase_images import join_phase
from dipy_kronsc.io.saved_scan import SavedScan
from dipy_kronsc.io.tables.gradients import GradientFiles, read_gradient_files
from dipy_kronsc.io.tables.text import read_table
from dipy_kronsc.io.weights import read_weights

# The dimmest volume of an image of b0s, over the brightest. Weighted ones are below.
_DIMMEST_B0 = 0.7
_USUAL_B0_THRESHOLD = 50.0


def read_scan(
    dwi: ImageSource,
    bvals: PathLike | None = None,
    bvecs: PathLike | None = None,
    mask: ImageSource | None = None,
    *,
    shells: Sequence[float] | None = None,
    fsl_bvecs: bool | None = None,
    b0_threshold: float = _USUAL_B0_THRESHOLD,
    bvecs_tol: float = 0.01,
    weights: ImageSource | None = None,
    phase: ImageSource | None = None,
    imaginary: ImageSource | None = None,
) -> Scan:
    """Read a scan with its gradients and its JSON sidecar, as the commands do.

    A scan that `Scan.save` wrote comes back with its mask, its weights, its lost slices
    and its b0 threshold. A given `mask` replaces its own, and `weights` multiply them.

    Parameters
    ----------
    dwi : str, path-like or nibabel image
        A NIfTI image of any real or complex dtype. One that nibabel loaded still has
        the files beside it; one that was made in memory needs `bvals` and `bvecs`.
    bvals, bvecs : str or path-like, optional
        The gradients, as `read_gradients` takes them. By default they are the files
        beside the image, or those that it inherits in BIDS. An image of b0s needs none.
    mask : str, path-like or nibabel image, optional
        A NIfTI image on the same voxels, in any order of axes. By default a
        generous mask is computed.
    shells : sequence of float, optional
        Keep only the b0 volumes and the shells at these b-values.
    fsl_bvecs : bool, optional
        Whether the directions follow FSL's rule, or are in voxel axes. By default the
        scan's fibres decide, or else its sidecar and BIDS; the log says which.
    b0_threshold, bvecs_tol : float, optional
        As in `read_gradients`. The usual threshold is lowered if the volumes below it
        decay with their own b-values, as in an IVIM series.
    weights : str, path-like or nibabel image, optional
        eddy's outlier map, SHARD's slice weights, or a 4D NIfTI image.
    phase : str, path-like or nibabel image, optional
        The phase of the magnitudes in `dwi`, in radians or a scanner's range; a
        JSON sidecar may give its ``Units``.
    imaginary : str, path-like or nibabel image, optional
        The imaginary part, if `dwi` is the real one.

    Returns
    -------
    Scan

    Warns
    -----
    UserWarning
        If the directions fit the anatomy clearly better with axes flipped or swapped.
    """
    dwi = _as_path(dwi, "dwi")
    bvals = _as_path(bvals, "bvals")
    bvecs = _as_path(bvecs, "bvecs")
    mask = _as_path(mask, "mask")
    weights = _as_path(weights, "weights")
    phase = _as_path(phase, "phase")
    imaginary = _as_path(imaginary, "imaginary")
    if bvals is None:
        found = find_tables(Path(dwi))
        bvals = found.get("bvals")
        bvecs = bvecs or found.get("bvecs")
    paths = dwi, bvals, bvecs, mask, weights, phase, imaginary
    require_fetched(Path(path) for path in paths if path is not None)
    image = ImageFile(dwi)
    if imaginary is not None and (phase is not None or image.dtype.kind == "c"):
        raise ValueError(f"{dwi} has its phase already. Leave out {imaginary}.")
    if phase is not None and image.dtype.kind == "c":
        raise ValueError(f"{dwi} is complex already. Leave out the phase, {phase}.")
    fields = fields_of(image.path)
    attributes = acquisition(fields, image.header)
    slice_axis = attributes["slice_axis"]

    is_mask_computed = mask is None
    weight_files = [] if weights is None else [weights]
    outliers = None
    if saved := SavedScan.of(image.path, fields):
        if b0_threshold == _USUAL_B0_THRESHOLD:
            b0_threshold = saved.b0_threshold
        if fsl_bvecs is None and _came_with(image, bvecs):
            fsl_bvecs = True
        if mask is None:
            mask = saved.file("mask")
            is_mask_computed = saved.is_mask_computed
        if "weights" in saved.files:
            weight_files.append(saved.file("weights"))
        outliers = saved.outliers(image, slice_axis)

    # The small files come first, so that a mistake in one shows at once.
    read_tables = partial(_read_tables, image, bvals, bvecs, fsl_bvecs, bvecs_tol)
    files = read_tables(b0_threshold)
    try:
        check_reference(files.gtab)
        kept = select_shells(files.gtab, shells)
    except ValueError as error:
        raise ValueError(f"{bvals or dwi}: {error}") from None
    gtab = changed_table(files.gtab, volumes=kept)
    inside = None if mask is None else read_mask(mask, image)
    factors = [read_weights(path, image, kept, slice_axis) for path in weight_files]
    sample_weights = reduce(np.multiply, factors) if factors else None

    # `raw` is what the mask is found in: the magnitudes, if the phase has its own file.
    raw = image.read(kept)
    if imaginary is not None:
        raw = raw.astype(np.complex64)
        raw.imag = read_beside(imaginary, image, image.n_volumes, kept)
    stored = Scan(raw, gtab, weights=sample_weights, steps=attributes["steps"])
    stored = unwrapped(stored)
    attributes["steps"] = stored.steps
    raw = stored.data
    data = raw if phase is None else join_phase(raw, phase, image, kept)
    if inside is None:
        inside = compute_mask(raw, gtab, sample_weights)
        logger.info("Computed a mask of %d voxels for %s.", inside.sum(), dwi)

    if b0_threshold == _USUAL_B0_THRESHOLD and not gtab.b0s_mask.all():
        levels = finite(abs(raw[..., gtab.b0s_mask][inside])).mean(axis=0)
        lower = threshold_below_decay(levels, gtab.bvals[gtab.b0s_mask])
        if lower is not None:
            with suppress(ValueError):  # they have no directions, as the fit will say
                gtab = changed_table(read_tables(lower).gtab, volumes=kept)
                logger.info("The signal decays from b=%g on, so no b0 is above.", lower)

    scan = Scan(
        data,
        gtab,
        inside,
        image.affine,
        image.header,
        sample_weights,
        fsl_bvecs=fsl_bvecs,
        is_mask_computed=is_mask_computed,
        outliers=None if outliers is None else outliers[:, kept],
        origins=np.argwhere(kept[None]),
        are_bvecs_checked=True,
        **attributes,
    )
    if bvals is None or gtab.b0s_mask.all():
        return scan
    return _oriented(scan, image, Path(bvecs or bvals), files.in_world_axes)


def _as_path(given: ImageSource | None, name: str) -> ImageSource:
    """Return the argument `name` of `read_scan`, with an image made path-like."""
    if isinstance(given, SpatialImage):
        return NamedImage(given, name)
    if given is None or isinstance(given, str | os.PathLike):
        return given
    raise TypeError(
        f"{name} is a {type(given).__name__}, but read_scan takes paths and nibabel "
        "images. For arrays, use Scan(data, gtab, mask, affine)."
    )


def read_b0s(path: Path) -> Scan:
    """Read the b0s of any image, which are known by their brightness."""
    image = ImageFile(path)
    data = image.read()
    levels = volume_levels(data)
    data = data[..., levels >= _DIMMEST_B0 * levels.max()]
    gtab = _b0_table(np.zeros(data.shape[-1]), 0)
    attributes = acquisition(fields_of(path), image.header)
    mask = compute_mask(data, gtab)
    return Scan(data, gtab, mask, image.affine, image.header, **attributes)


def _b0_table(bvals: NDArray, b0_threshold: float) -> GradientTable:
    """Return the table of an image that has only b0s, and so no directions."""
    bvecs = np.zeros((len(bvals), 3))
    return gradient_table(bvals, bvecs=bvecs, b0_threshold=b0_threshold)


def _read_tables(
    image: ImageFile,
    bvals: PathLike | None,
    bvecs: PathLike | None,
    fsl_bvecs: bool | None,
    bvecs_tol: float,
    b0_threshold: float,
) -> GradientFiles:
    """Read the gradients of `image`; a .bvec is in voxel axes unless `fsl_bvecs`."""
    check_positive("b0_threshold", b0_threshold, allow_zero=True)
    if bvals is None:
        levels = volume_levels(image.read())
        if levels.min() < _DIMMEST_B0 * levels.max():
            raise FileNotFoundError(
                f"{image.path} has diffusion-weighted volumes, but there is no "
                f"{beside(image.path, '.bval')}. Name its gradient files, or put them "
                "beside it."
            )
        return GradientFiles(_b0_table(np.zeros(image.n_volumes), b0_threshold))

    rows = read_table(bvals).values
    is_whole_table = rows.shape == (image.n_volumes, 4)
    values = rows.max(axis=1) if is_whole_table else rows.ravel()  # b is the largest
    if len(values) == image.n_volumes and holds_only_b0s(image, values, b0_threshold):
        return GradientFiles(_b0_table(values, b0_threshold))

    files = read_gradient_files(
        bvals,
        bvecs,
        affine=fsl_affine(image.header) if fsl_bvecs else image.affine,
        fsl_bvecs=bool(fsl_bvecs),
        b0_threshold=b0_threshold,
        bvecs_tol=bvecs_tol,
        read_image=image.read,
    )
    if len(files.gtab.bvals) != image.n_volumes:
        raise ValueError(
            f"{image.path} has {image.n_volumes} volumes, but {bvals} describes "
            f"{len(files.gtab.bvals)}. Use the gradient files of this image, with one "
            f"entry per volume, b0s included.{files.skipped}"
        )
    return files


def _came_with(image: ImageFile, bvecs: PathLike | None) -> bool:
    """Return whether `bvecs` holds the image's own b-vectors, as its sidecar knows."""
    own = find_tables(image.path).get("bvecs")
    if bvecs is None or own is None or not own.exists():
        return False
    return filecmp.cmp(own, existing_file(bvecs), shallow=False)


def _oriented(scan: Scan, image: ImageFile, source: Path, in_world_axes: bool) -> Scan:
    """Settle which axes the directions in `source` are in; warn if they seem wrong."""
    affine = fsl_affine(image.header)
    rule_matters = is_right_handed(affine) and not in_world_axes
    x_negated = changed_table(scan.gtab, bvecs=swap_fsl_axes(scan.gtab.bvecs, affine))
    # A repair is named in terms of the file, so the check gets what that holds.
    as_written = x_negated if scan.fsl_bvecs and rule_matters else scan.gtab
    fibres = FibreCheck(scan.data, as_written, scan.mask, voxel_size_of(scan.affine))
    advice = "They seem to follow FSL's rule: use --fsl_bvecs (fsl_bvecs=True)."
    if scan.fsl_bvecs:
        advice = "They seem to be in voxel axes: use --no_fsl_bvecs (fsl_bvecs=False)."

    if scan.fsl_bvecs is None and not in_world_axes:
        is_own = _came_with(image, source)
        origin = by_origin(image, scan.sidecar) if is_own else UNKNOWN
        is_fsl = decide(source, origin, fibres if rule_matters else None)
        gtab = x_negated if is_fsl and rule_matters else as_written
        scan = replace(scan, gtab=gtab, fsl_bvecs=is_fsl)

    if scan.fsl_bvecs and not has_transform(image.header):
        warn(
            f"{image.path} has neither an sform nor a qform, so its handedness is "
            "unknown. As in FSL, its b-vectors are taken in voxel axes; MRtrix would "
            "negate x."
        )
    is_negated = bool(scan.fsl_bvecs and rule_matters)
    if fault := fibres.fault(is_negated, advice if rule_matters else None):
        warn(f"The directions in {source} {fault}")
    return scan


def select_shells(
    gtab: GradientTable, shells: Sequence[float] | None
) -> NDArray[np.bool_]:
    """Return which volumes, (N,), are b0s or lie on `shells`; None means all."""
    if shells is None:
        return np.ones(len(gtab.bvals), dtype=bool)
    kept = gtab.b0s_mask.copy()
    # The b0s are always kept, so b=0 may be listed, but not alone.
    wanted = [bval for bval in np.ravel(shells) if bval != 0] or [0]
    for bval in wanted:
        members = on_shell(gtab.bvals, check_positive("shells", bval, allow_zero=True))
        if not (members & ~gtab.b0s_mask).any():
            raise ValueError(
                f"There is no shell at b={bval:g}. Choose among "
                f"{describe_shells(weighted_bvals(gtab))}."
            )
        kept |= members
    return kept


def read_mask(path: PathLike, image: ImageFile) -> NDArray[np.bool_]:
    """Read a mask, (X, Y, Z), that lies on the voxels of `image`."""
    values = read_map(path, image)
    try:
        return boolean_mask(values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
