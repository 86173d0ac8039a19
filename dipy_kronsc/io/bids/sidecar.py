"""What a scan's JSON sidecars say of how it was acquired."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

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
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is not a valid JSON object ({error}).") from None


def merged_fields(sidecars: Iterable[Path]) -> dict[str, Any]:
    """Return the fields of all; later ones prevail."""
    return {name: value for path in sidecars for name, value in read_json(path).items()}


def fields_of(image: Path) -> dict[str, Any]:
    """Return those of an image's sidecars; none, with a warning, if one is bad."""
    try:
        return merged_fields(sidecars_of(image))
    except (ValueError, OSError) as error:  # the scan can do without
        warn(f"The sidecar is not used. {error}")
        return {}


def phase_encoding(fields: Mapping[str, Any]) -> Any:
    """Return its direction, such as "j-"; the axis alone, as for Philips; or None."""
    return fields.get("PhaseEncodingDirection", fields.get("PhaseEncodingAxis"))


def acquisition(fields: dict[str, Any], header: Any) -> dict[str, Any]:
    """Return what they, or else the header, say of a `Scan`, by its attributes."""
    slice_axis = _axis_of(fields.get("SliceEncodingDirection"))
    direction = str(fields.get("PhaseEncodingDirection"))
    has_sign = _axis_of(direction) is not None
    readout_time = positive_number(fields, "TotalReadoutTime")
    if readout_time is None and (lines := positive_number(fields, "ReconMatrixPE")):
        spacing = positive_number(fields, "EffectiveEchoSpacing")
        readout_time = spacing and spacing * (lines - 1)
    ours = fields if is_ours(fields) else {}
    return {
        "slice_axis": header.get_dim_info()[2] if slice_axis is None else slice_axis,
        "phase_axis": _axis_of(phase_encoding(fields)),
        "phase_sign": (-1 if "-" in direction else 1) if has_sign else None,
        "readout_time": readout_time
        or positive_number(fields, "EstimatedTotalReadoutTime"),
        "sidecar": fields,
        "steps": steps_of(fields),
        "noise_gain": positive_number(ours, "NoiseGain") or 1.0,
    }


def is_ours(fields: Mapping[str, Any]) -> bool:
    """Return whether those fields say that we wrote their file."""
    return "dipy_kronsc" in str(fields.get("GeneratedBy"))


def steps_of(fields: Mapping[str, Any]) -> tuple[str, ...]:
    """Return what those fields say that we have done to their image."""
    return tuple(map(str, fields.get("Steps") or ())) if is_ours(fields) else ()


def is_saved_scan(fields: Mapping[str, Any]) -> bool:
    """Return whether those fields say that `Scan.save` wrote their image."""
    return is_ours(fields) and SAVED_SCAN in fields


def positive_number(fields: Mapping[str, Any], name: str) -> float | None:
    """Return that field, also if it is written as text; None unless it is positive."""
    try:
        value = float(fields[name])
    except (KeyError, TypeError, ValueError):
        return None
    return value if 0 < value < math.inf else None


def _axis_of(direction: Any) -> int | None:
    """Return the voxel axis of a direction such as "j-", or None."""
    return _AXES.get(str(direction).strip(" +-").lower())
