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

from dipy_kronsc._estimate.coded import CodedVolume
from dipy_kronsc._estimate.samples.coarse_residual import CoarseResidual
from dipy_kronsc._estimate.samples.slice_axis import USUAL_AXIS
from dipy_kronsc._estimate.samples.uncoded_signal import UncodedSignal
from dipy_kronsc._maps.tissue.responses import Responses
from dipy_kronsc._reconst.hdf5 import (
    get,
    get_record,
    get_sparse,
    get_text,
    put,
    put_record,
    put_text,
)
from dipy_kronsc._sparse.columns.codes import with_values
from dipy_kronsc._utils.atomic import PathLike, staged
from dipy_kronsc._utils.checks import existing_file
from dipy_kronsc._utils.saving import from_arrays, is_savable, to_arrays
from dipy_kronsc.angular._tabulated import Tabulated

FORMAT, VERSION = "dipy_kronsc fit", 3

_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)


class SavedFit(NamedTuple):
    """All that the file holds. `options` are the model's, as plain JSON values."""

    coded: CodedVolume
    options: dict[str, Any]
    sigma_was_given: bool
    affine: NDArray | None
    odf: str
    response: Any


class _NotReadable(ValueError):
    """An intact file that this release does not read."""


def write_fit(path: PathLike, saved: SavedFit) -> None:
    """Write `saved` to `path`, atomically."""
    # Built in memory: HDF5 does not recover cleanly from a full disk.
    content = io.BytesIO()
    with h5py.File(content, "w", libver=("v110", "v110")) as file:
        _write(file, saved)
    with staged({"fit": path}) as drafts:
        drafts["fit"].write_bytes(content.getbuffer())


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
    coded, response = saved.coded, saved.response
    angular, gtab = coded.angular, coded.angular.gtab
    put_text(file, "format", FORMAT)
    file.attrs["version"] = VERSION
    summary = {
        "settings": saved.options,
        "sigma_was_given": saved.sigma_was_given,
        "sigma": None if isinstance(coded.sigma, np.ndarray) else coded.sigma,
        "lam": coded.lam,
        "final_lam": coded.final_lam,
        "interpolation": coded.interpolation,
        "slice_axis": coded.slice_axis,
        "least_signal": coded.least_signal,
        "converged": coded.converged,
        "relative_residual": coded.relative_residual,
        "b0_threshold": gtab.b0_threshold,
        "odf": saved.odf,
    }
    put_text(file, "summary", json.dumps(summary, default=lambda number: number.item()))
    put(file, bvals=gtab.bvals, bvecs=gtab.bvecs, affine=saved.affine)
    put(file, mask=coded.mask, S0=coded.S0, history=np.asarray(coded.history))
    put(file, sigma_map=coded.sigma if summary["sigma"] is None else None)
    put(file, noise_map=coded.noise_map, outliers=coded.outliers)
    if coded.coarse_residual is not None:
        put(
            file,
            residual=coded.coarse_residual.counts,
            residual_step=coded.coarse_residual.step,
        )
    if coded.uncoded is not None:
        put_record(file.create_group("remainder"), vars(coded.uncoded))
    if isinstance(response, Responses):
        put_record(file.create_group("responses"), vars(response))
    elif isinstance(response, AxSymShResponse):
        put(file, response_sh=response.dwi_response, response_S0=response.S0)
    elif response is not None:
        put(file, response_evals=response[0], response_S0=response[1])
    if not is_savable(angular):
        angular = Tabulated.of(angular, saved.options["sh_order_max"])
    put_record(file.create_group("angular"), to_arrays(angular))
    for shift, (code, spatial) in enumerate(
        zip(coded.codes, coded.spatial, strict=True)
    ):
        record = {
            "code": with_values(code, code.data.astype(np.float32)),
            "spatial": to_arrays(spatial),
        }
        put_record(file.create_group(f"shifts/{shift}"), record)


def _read(file: h5py.File) -> SavedFit:
    summary = json.loads(get_text(file, "summary"))
    options = summary["settings"]
    gtab = _read_gtab(file, summary["b0_threshold"])
    # Not options["shifts"]: version 2 took the options from a model that could change.
    shifts = [file[f"shifts/{shift}"] for shift in range(len(file["shifts"]))]
    had_two_passes = options["second_pass"] or "noise_map" in file
    codes = [get_sparse(shift["code"]) for shift in shifts]
    coded = CodedVolume(
        codes=[with_values(code, code.data.astype(np.float64)) for code in codes],
        spatial=[from_arrays(get_record(shift["spatial"])) for shift in shifts],
        angular=from_arrays(get_record(file["angular"]) | {"gtab": gtab}),
        mask=get(file, "mask"),
        S0=get(file, "S0"),
        sigma=get(file, "sigma_map") if summary["sigma"] is None else summary["sigma"],
        lam=summary["lam"],
        final_lam=summary.get("final_lam", None if had_two_passes else summary["lam"]),
        interpolation=summary.get("interpolation"),
        slice_axis=summary.get("slice_axis", USUAL_AXIS),
        least_signal=summary.get("least_signal"),
        converged=summary["converged"],
        relative_residual=summary["relative_residual"],
        history=get(file, "history").view(np.recarray),
        noise_map=get(file, "noise_map") if "noise_map" in file else None,
        outliers=get(file, "outliers") if "outliers" in file else None,
        coarse_residual=_read_residual(file),
        uncoded=_read_uncoded(file, gtab),
    )
    n_voxels, n_angular = coded.mask.sum(), len(coded.angular.norms)
    for code, spatial in zip(coded.codes, coded.spatial, strict=True):
        sizes = (*spatial.shape, n_angular, len(coded.S0))
        if sizes != (n_voxels, *code.shape, n_voxels):
            raise ValueError("the code, the dictionaries and the mask differ in size")
    return SavedFit(
        coded,
        options,
        summary["sigma_was_given"],
        get(file, "affine") if "affine" in file else None,
        summary["odf"],
        _read_response(file),
    )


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
    if counts.shape != (len(rows), np.sum(~gtab.b0s_mask)) or rows.max() >= len(
        file["S0"]
    ):
        raise ValueError("the uncoded signal and the scan differ in size")
    return UncodedSignal(rows, counts, step.item())


def _read_response(file: h5py.File) -> Any:
    if "responses" in file:
        return Responses(**get_record(file["responses"]))
    if "response_sh" in file:
        return AxSymShResponse(
            get(file, "response_S0").item(), get(file, "response_sh")
        )
    if "response_evals" in file:
        return get(file, "response_evals"), get(file, "response_S0").item()
    return None
