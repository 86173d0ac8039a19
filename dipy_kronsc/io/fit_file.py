"""Writing and reading the HDF5 file of a fit."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.csdeconv import AxSymShResponse
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike, existing_file
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.saving import from_arrays, is_savable, to_arrays
from dipy_kronsc.angular.tabulated import Tabulated
from dipy_kronsc.core.axes import VoxelOrder
from dipy_kronsc.io.counts import get_counts, get_density, put_counts, put_density
from dipy_kronsc.io.hdf5 import (
    MAY_BE_DAMAGED,
    get,
    get_record,
    get_sparse,
    get_text,
    put_record,
)
from dipy_kronsc.odf.msmt.bias import BiasField
from dipy_kronsc.odf.msmt.responses import Responses
from dipy_kronsc.odf.msmt.tissues import FittedHead
from dipy_kronsc.reconst.coded import (
    CoarseResidual,
    CodedVolume,
    RoundedCode,
    UncodedSignal,
)
from dipy_kronsc.solvers.lasso.codes import with_values
from dipy_kronsc.spatial import Haar

FORMAT, VERSION = "dipy_kronsc fit", 5

# The fields of a `CodedVolume` that are stored under their own names: in the summary,
# where a file may lack the second group, and as arrays.
_SUMMARY = ("lam", "converged", "relative_residual")
_LATER_SUMMARY = (
    "final_lam",
    "interpolation",
    "slice_axis",
    "least_signal",
    "rician_floor",
    "outliers_repaired",
)
_ARRAYS = ("mask", "S0", "noise_map", "outliers")
_COMPRESSION = ("step", "loss", "distance", "excess", "has_noise_map")
# For each voxel of the grid, and of the mask: the indices, the maps and Haar's plan.
_BYTES_OF_GRID, _BYTES_OF_MASK = 20.0, 120.0
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)


class SavedFit(NamedTuple):
    """All that the file holds. `options` are the model's, as plain JSON values."""

    head: FittedHead
    options: dict[str, Any]
    sigma_was_given: bool
    affine: NDArray | None
    odf: str
    response: Any
    bias: BiasField | None


class _NotReadable(ValueError):
    """An intact file that this release does not read."""


def write_fit(path: PathLike, saved: SavedFit) -> None:
    """Write `saved` to `path`, atomically."""
    # Built in memory: HDF5 does not recover cleanly from a full disk.
    content = file_content(saved)
    with staged({"fit": path}) as drafts:
        drafts["fit"].write_bytes(content)


def file_content(saved: SavedFit) -> memoryview:
    """Return the bytes of its file."""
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
    if (version := int(file.attrs["version"])) > VERSION:
        raise _NotReadable(
            f"{path} has format version {version}, which is newer than this release "
            f"reads ({VERSION}). Upgrade dipy_kronsc."
        )


def _write(file: h5py.File, saved: SavedFit) -> None:
    coded, response = saved.head.coded, saved.response
    angular, gtab = coded.angular, coded.angular.gtab
    has_map = isinstance(coded.sigma, np.ndarray)
    summary = {name: getattr(coded, name) for name in _SUMMARY + _LATER_SUMMARY} | {
        "settings": saved.options,
        "sigma_was_given": saved.sigma_was_given,
        "sigma": None if has_map else coded.sigma,
        "b0_threshold": gtab.b0_threshold,
        "odf": saved.odf,
        "voxel_order": [coded.order.axes, coded.order.signs],
    }
    if (rounded := coded.rounded) is not None:
        summary["compression"] = {n: getattr(rounded, n) for n in _COMPRESSION}
    if not is_savable(angular):
        angular = Tabulated.of(angular, saved.options["sh_order_max"])
    record = {name: getattr(coded, name) for name in _ARRAYS} | {
        "format": FORMAT,
        "summary": json.dumps(summary, default=lambda number: number.item()),
        "bvals": gtab.bvals,
        "bvecs": gtab.bvecs,
        "affine": saved.affine,
        "brain": None if saved.head.brain.all() else saved.head.brain,
        "bias": saved.bias and vars(saved.bias),
        "history": np.asarray(coded.history),
        "sigma_map": coded.sigma if has_map else None,
        "remainder": None if coded.uncoded is None else vars(coded.uncoded),
        "angular": to_arrays(angular),
    }
    if (residual := coded.coarse_residual) is not None:
        record.update(residual=residual.counts, residual_step=residual.step)
    if isinstance(response, Responses):
        record.update(responses=vars(response))
    elif isinstance(response, AxSymShResponse):
        record.update(response_sh=response.dwi_response, response_S0=response.S0)
    elif response is not None:
        record.update(response_evals=response[0], response_S0=response[1])
    file.attrs["version"] = VERSION
    if rounded is not None:
        put_record(file, record | dict.fromkeys(("S0", "noise_map", "sigma_map")))
        noise = sparse.csc_array(rounded.noise_counts[:, None])
        counts = sparse.hstack([noise, rounded.counts.tocsc()], format="csc")
        put_counts(file.create_group("code"), counts)
        put_record(file["code"], {"b0_atom": rounded.b0_atom})
        put_density(file, rounded.density)
        return
    put_record(file, record)
    for shift, code in enumerate(coded.codes):
        single = with_values(code, code.data.astype(np.float32))
        record = {"code": single, "spatial": to_arrays(coded.spatial[shift])}
        put_record(file.create_group(f"shifts/{shift}"), record)


def _read(file: h5py.File) -> SavedFit:
    summary = json.loads(get_text(file, "summary"))
    options = summary["settings"]
    gtab = _read_gtab(file, summary["b0_threshold"])
    if not (options["second_pass"] or "noise_map" in file):
        summary.setdefault("final_lam", summary["lam"])
    if "rician_floor" not in summary:  # before version 5, the options say what was done
        is_removed = options["remove_rician_floor"]
        summary["rician_floor"] = "removed" if is_removed else "kept"
        repairs = options.setdefault("repair_outliers", False)
        is_repaired = repairs or summary.get("preprocessed", False)
        has_outliers = "outliers" in file and get(file, "outliers").any()
        summary["outliers_repaired"] = bool(is_repaired and has_outliers)
    require_memory(_BYTES_OF_GRID * file["mask"].size, "The mask", MAY_BE_DAMAGED)
    fields = {name: summary[name] for name in (*_SUMMARY, "sigma")}
    fields |= {name: summary[name] for name in _LATER_SUMMARY if name in summary}
    fields |= {name: get(file, name) for name in _ARRAYS if name in file}
    fields["angular"] = from_arrays(get_record(file["angular"]) | {"gtab": gtab})
    if "compression" in summary:
        fields |= _read_compressed(file, summary["compression"], fields)
    else:
        fields |= _read_codes(file, gtab)
    coded = CodedVolume(
        history=get(file, "history").view(np.recarray),
        order=VoxelOrder(*map(tuple, summary.get("voxel_order", ()))),
        **fields,
    )
    n_voxels, n_angular = coded.mask.sum(), len(coded.angular.norms)
    for code, spatial in zip(coded.codes, coded.spatial, strict=True):
        sizes = (*spatial.shape, n_angular, len(coded.S0))
        if sizes != (n_voxels, *code.shape, n_voxels):
            raise ValueError("the code, the dictionaries and the mask differ in size")
    affine = get(file, "affine") if "affine" in file else None
    was_given, response = summary["sigma_was_given"], _read_response(file)
    brain = get(file, "brain") if "brain" in file else np.ones(n_voxels, bool)
    if brain.shape != (n_voxels,) or brain.dtype != bool or not brain.any():
        raise ValueError("the brain does not match the mask")
    head = FittedHead(coded, brain)
    bias = BiasField(**get_record(file["bias"])) if "bias" in file else None
    return SavedFit(head, options, was_given, affine, summary["odf"], response, bias)


def _read_codes(file: h5py.File, gtab: GradientTable) -> dict[str, Any]:
    # Not options["shifts"]: a file's may be wrong; see docs/file-formats.md.
    shifts = [file[f"shifts/{shift}"] for shift in range(len(file["shifts"]))]
    codes = [get_sparse(shift["code"]) for shift in shifts]
    return {
        "codes": [with_values(code, code.data.astype(np.float64)) for code in codes],
        "spatial": [from_arrays(get_record(shift["spatial"])) for shift in shifts],
        "coarse_residual": _read_residual(file),
        "uncoded": _read_uncoded(file, gtab),
    } | ({"sigma": get(file, "sigma_map")} if "sigma_map" in file else {})


def _read_compressed(
    file: h5py.File, figures: dict[str, Any], fields: dict[str, Any]
) -> dict[str, Any]:
    haar, norms = Haar(fields["mask"]), fields["angular"].norms
    require_memory(_BYTES_OF_MASK * haar.shape[0], "The mask", MAY_BE_DAMAGED)
    counts = get_counts(file["code"], (haar.shape[0], 1 + len(norms)))
    noise_counts, b0_atom = counts[:, :1].toarray()[:, 0], get(file, "code/b0_atom")
    density = get_density(file, fields["mask"], fields["angular"])
    rounded = RoundedCode(
        noise_counts, counts[:, 1:], b0_atom, density=density, **figures
    )
    with np.errstate(all="ignore"):
        expanded = rounded.expanded(haar, norms, fields["sigma"])
    if not np.isfinite(expanded["S0"]).all():
        raise ValueError("the code is not finite")
    return expanded


def _read_gtab(file: h5py.File, b0_threshold: float) -> GradientTable:
    bvals, bvecs = get(file, "bvals"), get(file, "bvecs")
    gtab = gradient_table(bvals, bvecs=bvecs, b0_threshold=b0_threshold, atol=np.inf)
    gtab.bvals, gtab.bvecs = bvals, bvecs  # exactly as saved, whatever DIPY tidies
    return gtab


def _read_residual(file: h5py.File) -> CoarseResidual | None:
    if "residual" not in file:
        return None
    return CoarseResidual(get(file, "residual"), get(file, "residual_step").item())


def _read_uncoded(file: h5py.File, gtab: GradientTable) -> UncodedSignal | None:
    if "remainder" not in file:
        return None
    rows, counts, step = (get(file["remainder"], n) for n in ("rows", "counts", "step"))
    shape = len(rows), np.sum(~gtab.b0s_mask)
    if counts.shape != shape or rows.max() >= len(file["S0"]):
        raise ValueError("the uncoded signal and the scan differ in size")
    return UncodedSignal(rows, counts, step.item())


def _read_response(file: h5py.File) -> Any:
    if "responses" in file:
        return Responses(**get_record(file["responses"]))
    if "response_sh" in file:
        S0 = get(file, "response_S0").item()
        return AxSymShResponse(S0, get(file, "response_sh"))
    if "response_evals" in file:
        return get(file, "response_evals"), get(file, "response_S0").item()
    return None
