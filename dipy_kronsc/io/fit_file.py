"""The HDF5 file of a fit, whose layout docs/file-formats.md gives."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import h5py
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.csdeconv import AxSymShResponse
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike, existing_file
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.saving import Arrays, from_arrays, is_savable, to_arrays
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.angular.tabulated import Tabulated
from dipy_kronsc.core.axes import VoxelOrder
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.io.hdf5 import (
    MAY_BE_DAMAGED,
    get,
    get_counts,
    get_record,
    get_sparse,
    get_text,
    put_counts,
    put_record,
)
from dipy_kronsc.odf.msmt.bias import BiasField
from dipy_kronsc.odf.msmt.responses import Responses
from dipy_kronsc.odf.msmt.tissues import FittedHead
from dipy_kronsc.reconst.coded import (
    CoarseResidual,
    CodedVolume,
    DensityCode,
    RoundedCode,
    UncodedSignal,
)
from dipy_kronsc.solvers.lasso.codes import with_values
from dipy_kronsc.spatial import Haar

FORMAT = "dipy_kronsc fit"
VERSION = 5

# The fields of a `CodedVolume` that are stored under their own names: in the summary,
# where a file of an earlier version lacks some, and as arrays.
_SUMMARY = (
    "lam",
    "converged",
    "relative_residual",
    "final_lam",
    "interpolation",
    "slice_axis",
    "least_signal",
    "rician_floor",
    "outliers_repaired",
)
_ARRAYS = ("mask", "S0", "noise_map", "outliers")
# The fields of a `RoundedCode` that are stored in the summary.
_COMPRESSION = ("step", "loss", "distance", "excess", "has_noise_map")
_BYTES_PER_GRID_VOXEL = 20.0  # for the indices and the maps
_BYTES_PER_MASKED_VOXEL = 120.0  # for the plan of the Haar transform
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)

# What an ODF deconvolves with. The tuple is DIPY's eigenvalues and S0.
_Response: TypeAlias = Responses | AxSymShResponse | tuple[NDArray, float] | None


class SavedFit(NamedTuple):
    """All that the file of a fit holds.

    Attributes
    ----------
    head : FittedHead
        The code with its dictionaries, and which of its voxels are the brain's.
    options : dict
        The model's settings, as plain JSON values.
    sigma_was_given : bool
    affine : ndarray, shape (4, 4), or None
    odf : str
        The kind of ODF that the fit gives.
    response : Responses, AxSymShResponse, tuple or None
    bias : BiasField or None
        The bias field that was removed.
    """

    head: FittedHead
    options: dict[str, Any]
    sigma_was_given: bool
    affine: NDArray | None
    odf: str
    response: _Response
    bias: BiasField | None


class _NotReadable(ValueError):
    """An intact file that this release does not read."""


def write_fit(path: PathLike, saved: SavedFit) -> None:
    """Write `saved` to `path`, atomically."""
    content = file_content(saved)
    with staged({"fit": path}) as drafts:
        drafts["fit"].write_bytes(content)


def file_content(saved: SavedFit) -> memoryview:
    """Return the bytes of a fit's file.

    It is built in memory, since HDF5 does not recover cleanly from a full disk.
    """
    content = io.BytesIO()
    with h5py.File(content, "w", libver=("v110", "v110")) as file:
        _write(file, saved)
    return content.getbuffer()


@contextmanager
def read_fit(path: PathLike) -> Iterator[SavedFit]:
    """Yield the file's content; a failure to use it counts as damage too."""
    with existing_file(path).open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                _check_version(file, path)
                yield _read(file)
        except _NotReadable:
            raise
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved fit ({error}). Restore it from "
                "a copy, or fit again."
            ) from error


def _check_version(file: h5py.File, path: PathLike) -> None:
    if "format" not in file.attrs or get_text(file, "format") != FORMAT:
        raise _NotReadable(
            f"{path} is not a saved fit. Give a file that fit.save() wrote."
        )
    version = int(file.attrs["version"])
    if version > VERSION:
        raise _NotReadable(
            f"{path} has format version {version}, which is newer than this release "
            f"reads ({VERSION}). Upgrade dipy_kronsc."
        )


def _write(file: h5py.File, saved: SavedFit) -> None:
    coded = saved.head.coded
    angular = coded.angular
    if not is_savable(angular):
        angular = Tabulated.of(angular, saved.options["sh_order_max"])
    record = {name: getattr(coded, name) for name in _ARRAYS} | {
        "format": FORMAT,
        "summary": json.dumps(_summary(saved), default=lambda number: number.item()),
        "bvals": coded.angular.gtab.bvals,
        "bvecs": coded.angular.gtab.bvecs,
        "affine": saved.affine,
        "brain": None if saved.head.brain.all() else saved.head.brain,
        "bias": None if saved.bias is None else vars(saved.bias),
        "history": np.asarray(coded.history),
        "sigma_map": coded.sigma if np.ndim(coded.sigma) else None,
        "remainder": None if coded.uncoded is None else vars(coded.uncoded),
        "angular": to_arrays(angular),
    }
    if coded.coarse_residual is not None:
        record["residual"] = coded.coarse_residual.counts
        record["residual_step"] = coded.coarse_residual.step
    record |= _response_record(saved.response)
    file.attrs["version"] = VERSION
    if coded.rounded is None:
        put_record(file, record)
        _write_codes(file, coded)
    else:
        del record["S0"], record["noise_map"], record["sigma_map"]  # they are coded
        put_record(file, record)
        _write_compressed(file, coded.rounded)


def _summary(saved: SavedFit) -> dict[str, Any]:
    """Return the settings and the single figures of a fit, which are stored as JSON."""
    coded = saved.head.coded
    summary = {name: getattr(coded, name) for name in _SUMMARY} | {
        "settings": saved.options,
        "sigma_was_given": saved.sigma_was_given,
        "sigma": None if np.ndim(coded.sigma) else coded.sigma,
        "b0_threshold": coded.angular.gtab.b0_threshold,
        "odf": saved.odf,
        "voxel_order": [coded.order.axes, coded.order.signs],
    }
    if coded.rounded is not None:
        summary["compression"] = {
            name: getattr(coded.rounded, name) for name in _COMPRESSION
        }
    return summary


def _response_record(response: _Response) -> Arrays:
    """Return the arrays that store any kind of `SavedFit.response`."""
    if response is None:
        return {}
    if isinstance(response, Responses):
        return {"responses": vars(response)}
    if isinstance(response, AxSymShResponse):
        return {"response_sh": response.dwi_response, "response_S0": response.S0}
    return {"response_evals": response[0], "response_S0": response[1]}


def _write_codes(file: h5py.File, coded: CodedVolume) -> None:
    """Store each shift's code, in float32, with its spatial dictionary."""
    for shift, code in enumerate(coded.codes):
        record = {
            "code": with_values(code, code.data.astype(np.float32)),
            "spatial": to_arrays(coded.spatial[shift]),
        }
        put_record(file.create_group(f"shifts/{shift}"), record)


def _write_compressed(file: h5py.File, rounded: RoundedCode) -> None:
    """Store the rounded code as one matrix, with the noise in its first column."""
    noise = sparse.csc_array(rounded.noise_counts[:, None])
    counts = sparse.hstack([noise, rounded.counts.tocsc()], format="csc")
    group = file.create_group("code")
    put_counts(group, counts)
    put_record(group, {"b0_atom": rounded.b0_atom})
    put_density(file, rounded.density)


def _read(file: h5py.File) -> SavedFit:
    summary = json.loads(get_text(file, "summary"))
    _complete_summary(file, summary)
    coded = _read_coded_volume(file, summary)
    n_voxels = coded.mask.sum()
    for code, spatial in zip(coded.codes, coded.spatial, strict=True):
        n_rows, n_spatial = spatial.shape
        n_angular = len(coded.angular.norms)
        if (
            code.shape != (n_spatial, n_angular)
            or not n_rows == len(coded.S0) == n_voxels
        ):
            raise ValueError("the code, the dictionaries and the mask differ in size")
    brain = get(file, "brain") if "brain" in file else np.ones(n_voxels, bool)
    if brain.shape != (n_voxels,) or brain.dtype != bool or not brain.any():
        raise ValueError("the brain does not match the mask")
    return SavedFit(
        head=FittedHead(coded, brain),
        options=summary["settings"],
        sigma_was_given=summary["sigma_was_given"],
        affine=get(file, "affine") if "affine" in file else None,
        odf=summary["odf"],
        response=_read_response(file),
        bias=BiasField(**get_record(file["bias"])) if "bias" in file else None,
    )


def _complete_summary(file: h5py.File, summary: dict[str, Any]) -> None:
    """Add what the summary of an earlier version lacks, as far as the file tells."""
    options = summary["settings"]
    if not (options["second_pass"] or "noise_map" in file):  # a fit of one pass
        summary.setdefault("final_lam", summary["lam"])
    if "rician_floor" not in summary:  # before version 5, the options say what was done
        is_removed = options["remove_rician_floor"]
        summary["rician_floor"] = "removed" if is_removed else "kept"
        options.setdefault("repair_outliers", False)
        is_repaired = options["repair_outliers"] or summary.get("preprocessed")
        has_outliers = "outliers" in file and get(file, "outliers").any()
        summary["outliers_repaired"] = bool(is_repaired and has_outliers)


def _read_coded_volume(file: h5py.File, summary: dict[str, Any]) -> CodedVolume:
    gtab = _read_gtab(file, summary["b0_threshold"])
    require_memory(
        _BYTES_PER_GRID_VOXEL * file["mask"].size, "The mask", MAY_BE_DAMAGED
    )
    fields = {name: summary[name] for name in _SUMMARY if name in summary}
    fields |= {name: get(file, name) for name in _ARRAYS if name in file}
    fields["sigma"] = (
        get(file, "sigma_map") if "sigma_map" in file else summary["sigma"]
    )
    fields["angular"] = from_arrays(get_record(file["angular"]) | {"gtab": gtab})
    if "compression" in summary:
        fields |= _read_compressed(file, summary["compression"], fields)
    else:
        fields |= _read_codes(file, gtab)
    return CodedVolume(
        history=get(file, "history").view(np.recarray),
        order=VoxelOrder(*map(tuple, summary.get("voxel_order", ()))),
        **fields,
    )


def _read_codes(file: h5py.File, gtab: GradientTable) -> dict[str, Any]:
    """Return the fields of a `CodedVolume` that only an uncompressed fit stores."""
    # The groups are counted, since the settings of an early version may be wrong.
    shifts = [file[f"shifts/{shift}"] for shift in range(len(file["shifts"]))]
    codes = [get_sparse(shift["code"]) for shift in shifts]
    return {
        "codes": [with_values(code, code.data.astype(np.float64)) for code in codes],
        "spatial": [from_arrays(get_record(shift["spatial"])) for shift in shifts],
        "coarse_residual": _read_residual(file),
        "uncoded": _read_uncoded(file, gtab),
    }


def _read_compressed(
    file: h5py.File, figures: dict[str, Any], fields: dict[str, Any]
) -> dict[str, Any]:
    """Return the fields of a `CodedVolume` that a rounded code expands to.

    `figures` are those of the compression, and `fields` the ones read so far.
    """
    haar = Haar(fields["mask"])
    angular = fields["angular"]
    n_voxels = haar.shape[0]
    require_memory(_BYTES_PER_MASKED_VOXEL * n_voxels, "The mask", MAY_BE_DAMAGED)
    counts = get_counts(file["code"], (n_voxels, 1 + len(angular.norms)))
    rounded = RoundedCode(
        noise_counts=counts[:, :1].toarray()[:, 0],
        counts=counts[:, 1:],
        b0_atom=get(file, "code/b0_atom"),
        density=get_density(file, fields["mask"], angular),
        **figures,
    )
    with np.errstate(all="ignore"):
        expanded = rounded.expanded(haar, angular.norms, fields["sigma"])
    if not np.isfinite(expanded["S0"]).all():
        raise ValueError("the code is not finite")
    return expanded


def _read_gtab(file: h5py.File, b0_threshold: float) -> GradientTable:
    """Return the gradient table exactly as it was saved, whatever DIPY would tidy."""
    bvals = get(file, "bvals")
    bvecs = get(file, "bvecs")
    gtab = gradient_table(bvals, bvecs=bvecs, b0_threshold=b0_threshold, atol=np.inf)
    gtab.bvals = bvals
    gtab.bvecs = bvecs
    return gtab


def _read_residual(file: h5py.File) -> CoarseResidual | None:
    if "residual" not in file:
        return None
    return CoarseResidual(get(file, "residual"), get(file, "residual_step").item())


def _read_uncoded(file: h5py.File, gtab: GradientTable) -> UncodedSignal | None:
    if "remainder" not in file:
        return None
    rows = get(file, "remainder/rows")
    counts = get(file, "remainder/counts")
    n_weighted = np.sum(~gtab.b0s_mask)
    if counts.shape != (len(rows), n_weighted) or rows.max() >= len(file["S0"]):
        raise ValueError("the uncoded signal and the scan differ in size")
    return UncodedSignal(rows, counts, get(file, "remainder/step").item())


def _read_response(file: h5py.File) -> _Response:
    """Return the `SavedFit.response` that `_response_record` stored."""
    if "responses" in file:
        return Responses(**get_record(file["responses"]))
    if "response_sh" in file:
        S0 = get(file, "response_S0").item()
        return AxSymShResponse(S0, get(file, "response_sh"))
    if "response_evals" in file:
        return get(file, "response_evals"), get(file, "response_S0").item()
    return None


def put_density(file: h5py.File, density: DensityCode | None) -> None:
    """Store the code from which a compressed fit gets its density, if it has one."""
    if density is not None:
        put_record(file, {"density": vars(density) | {"counts": None}})
        put_counts(file["density"], density.counts)


def get_density(
    file: h5py.File, mask: NDArray[np.bool_], angular: AngularDictionary
) -> DensityCode | None:
    """Read what `put_density` stored, for a fit with this `mask` and dictionary."""
    if "density" not in file:
        return None
    group = file["density"]
    atoms = get(group, "atoms")
    residual_atoms = get(group, "residual_atoms")
    step = get(group, "step").item()
    n_samples, n_atoms = residual_atoms.shape
    if atoms.shape != angular.matrix.shape or n_samples != len(atoms):
        raise ValueError("the density's atoms and the learned ones differ in size")
    if not np.isfinite(step * np.c_[atoms, residual_atoms].astype(float)).all():
        raise ValueError("the density's code is not finite")
    counts = get_counts(group, (len(CoarseGrid(mask).counts), n_atoms))
    return DensityCode(atoms, counts, residual_atoms, step)
