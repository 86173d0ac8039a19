"""JSON sidecars, and what they say of how a scan was acquired."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nibabel import Nifti1Header

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.io.bids.files import sidecars_of
from dipy_kronsc.io.tables.text import read_text

_AXES = {"i": 0, "j": 1, "k": 2}
# The field in which `Scan.save` keeps what BIDS has no name for.
SAVED_SCAN = "SavedScan"
# The endings of the files that it writes beside the image.
SAVED_PARTS = {
    "bval": ".bval",
    "bvec": ".bvec",
    "mask": ".mask.nii.gz",
    "weights": ".weights.nii.gz",
    "json": ".json",
}


def read_json(path: Path) -> dict[str, Any]:
    """Return a JSON file's fields, or raise and name the file."""
    text = read_text(path)
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is not a valid JSON object ({error}).") from None


def merged_fields(sidecars: Iterable[Path]) -> dict[str, Any]:
    """Return the fields of all the JSON files; those of later files prevail."""
    return {name: value for path in sidecars for name, value in read_json(path).items()}


def fields_of(image: Path) -> dict[str, Any]:
    """Return the fields of an image's sidecars; if one is bad, warn and return none."""
    try:
        return merged_fields(sidecars_of(image))
    except (ValueError, OSError) as error:  # the scan can do without
        warn(f"The sidecar is not used. {error}")
        return {}


def phase_encoding(fields: Mapping[str, Any]) -> Any:
    """Return the phase encoding, such as "j-"; from Philips its axis alone; or None."""
    return fields.get("PhaseEncodingDirection", fields.get("PhaseEncodingAxis"))


def acquisition(fields: dict[str, Any], header: Nifti1Header) -> dict[str, Any]:
    """Return the attributes of a `Scan` that its sidecar, or else its header, gives."""
    slice_axis = _axis_of(fields.get("SliceEncodingDirection"))
    if slice_axis is None:
        slice_axis = header.get_dim_info()[2]
    direction = str(fields.get("PhaseEncodingDirection"))
    phase_axis = _axis_of(phase_encoding(fields))
    phase_sign = None
    if _axis_of(direction) is not None:
        phase_sign = -1 if "-" in direction else 1
    noise_gain = positive_number(fields, "NoiseGain") if is_ours(fields) else None
    return {
        "slice_axis": slice_axis,
        "phase_axis": phase_axis,
        "phase_sign": phase_sign,
        "readout_time": _readout_time(fields, header, phase_axis),
        "sidecar": fields,
        "steps": steps_of(fields),
        "noise_gain": noise_gain or 1.0,
    }


def _readout_time(
    fields: Mapping[str, Any], header: Nifti1Header, phase_axis: int | None
) -> float | None:
    """Return the total readout time: as given, computed, or estimated.

    A time of 0 marks an image that is not distorted.
    """
    n_lines = positive_number(fields, "ReconMatrixPE")
    if n_lines is None and phase_axis is not None:
        n_lines = header["dim"][1 + phase_axis].item()
    for kind in ("", "Estimated"):  # dcm2niix can only estimate those of Philips
        if total := positive_number(fields, f"{kind}TotalReadoutTime"):
            return total
        if fields.get(f"{kind}TotalReadoutTime") in (0, "0"):
            return 0.0
        spacing = positive_number(fields, f"{kind}EffectiveEchoSpacing")
        if spacing and n_lines:
            return spacing * (n_lines - 1)
    return None


def has_other_shim(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Return whether two sidecars say that the field was shimmed anew in between."""
    shims = one.get("ShimSetting"), other.get("ShimSetting")
    return all(shims) and shims[0] != shims[1]


def is_ours(fields: Mapping[str, Any]) -> bool:
    """Return whether a sidecar's `fields` say that this package wrote its image."""
    return "dipy_kronsc" in str(fields.get("GeneratedBy"))


def steps_of(fields: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the steps that this package has done to an image, by its sidecar."""
    return tuple(map(str, fields.get("Steps") or ())) if is_ours(fields) else ()


def is_saved_scan(fields: Mapping[str, Any]) -> bool:
    """Return whether a sidecar's `fields` say that `Scan.save` wrote its image."""
    return is_ours(fields) and SAVED_SCAN in fields


def positive_number(fields: Mapping[str, Any], name: str) -> float | None:
    """Return the field `name`, also if written as text; None unless it is positive."""
    try:
        value = float(fields[name])
    except (KeyError, TypeError, ValueError):
        return None
    return value if 0 < value < math.inf else None


def _axis_of(direction: object) -> int | None:
    """Return the voxel axis of a direction such as "j-", or None."""
    return _AXES.get(str(direction).strip(" +-").lower())


def as_json(record: dict[str, Any]) -> dict[str, Any]:
    """Return `record` as it reads back from JSON, with null for NaN and infinity."""
    text = json.dumps(record, default=lambda value: value.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write `record` for people to read, as valid JSON in ASCII."""
    path.write_text(json.dumps(as_json(record), indent=2) + "\n")
