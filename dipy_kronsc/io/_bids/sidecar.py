"""What a scan's JSON sidecar says of how it was acquired."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.io._tables.text import read_text

_AXES = {"i": 0, "j": 1, "k": 2}


class Acquisition(NamedTuple):
    """Facts of a scan that its image does not hold; None where they are unknown."""

    is_raw: bool = False
    phase_axis: int | None = None
    slice_axis: int | None = None


def acquisition_of(fields: Mapping[str, Any], is_raw: bool) -> Acquisition:
    """Return the facts among a sidecar's `fields`."""
    # dcm2niix writes the second where it cannot tell the polarity, as for Philips.
    phase = fields.get("PhaseEncodingDirection", fields.get("PhaseEncodingAxis"))
    return Acquisition(
        is_raw, _axis(phase), _axis(fields.get("SliceEncodingDirection"))
    )


def read_json(path: Path) -> dict[str, Any]:
    """Return a JSON file's fields, or raise and name the file."""
    text = read_text(path)
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is not a valid JSON object ({error}).") from None


def fields_beside(image: Path) -> dict[str, Any]:
    """Return those of the sidecar with the name of `image`; none if there is none."""
    path = image.with_name(
        re.sub(r"\.(nii|img|hdr)(\.\w+)?$", "", image.name) + ".json"
    )
    if not os.path.lexists(path):
        return {}
    try:
        return read_json(path)
    except (ValueError, OSError) as error:  # the scan can do without
        warn(f"{error} That sidecar is not used.")
        return {}


def _axis(direction: Any) -> int | None:
    return _AXES.get(str(direction).strip(" +-").lower())
