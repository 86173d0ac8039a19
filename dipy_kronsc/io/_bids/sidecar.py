"""What a scan's JSON sidecar says of how it was acquired."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_AXES = {"i": 0, "j": 1, "k": 2}


class Acquisition(NamedTuple):
    """Facts of a scan that its image does not hold; None where they are unknown."""

    is_raw: bool = False
    phase_axis: int | None = None


def acquisition_of(fields: Mapping[str, Any], is_raw: bool) -> Acquisition:
    """Return the facts among a sidecar's `fields`."""
    # dcm2niix writes the second where it cannot tell the polarity, as for Philips.
    phase = fields.get("PhaseEncodingDirection", fields.get("PhaseEncodingAxis"))
    return Acquisition(is_raw, _axis(phase))


def _axis(direction: Any) -> int | None:
    return _AXES.get(str(direction).strip(" +-").lower())
