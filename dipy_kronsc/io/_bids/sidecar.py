"""What a scan's JSON sidecars say of how it was acquired."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.io._bids.files import sidecars_of
from dipy_kronsc.io._tables.text import read_text

_AXES = {"i": 0, "j": 1, "k": 2}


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


def phase_encoding(fields: dict[str, Any]) -> Any:
    """Return its direction, such as "j-"; the axis alone, as for Philips; or None."""
    return fields.get("PhaseEncodingDirection", fields.get("PhaseEncodingAxis"))


def axis_of(direction: Any) -> int | None:
    """Return the voxel axis of a direction such as "j-", or None."""
    return _AXES.get(str(direction).strip(" +-").lower())
