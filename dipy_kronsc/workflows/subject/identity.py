"""Whether a file is the one that a report was made from, wherever it now lies."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dipy_kronsc._utils.annex import NotFetchedError, claimed_content, require_fetched
from dipy_kronsc.io.bids.files import sidecars_of
from dipy_kronsc.io.bids.sidecar import merged_fields
from dipy_kronsc.io.images import is_image_name

Fingerprint = dict[str, int | str | None]

# The fields of a sidecar that can change a result.
_OF_ACQUISITION = re.compile(
    ".*(Encoding|Readout|EchoSpacing|EchoTime|Units).*|Steps|NoiseGain|SavedScan"
)


def fingerprint(path: Path) -> Fingerprint:
    """Return what can be known of its content, even if that has not been fetched."""
    try:
        require_fetched([path])
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        found: Fingerprint = {"bytes": path.stat().st_size, "sha256": digest}
    except NotFetchedError:
        found = claimed_content(path)
    except OSError:  # reading it will say why
        return {"bytes": None}
    try:
        fields = merged_fields(sidecars_of(path)) if is_image_name(path) else {}
    except (OSError, ValueError):
        return found
    kept = {name: v for name, v in fields.items() if _OF_ACQUISITION.fullmatch(name)}
    content = json.dumps(kept, sort_keys=True).encode()
    return found | {"sidecar": hashlib.sha256(content).hexdigest()}


def is_same_content(then: Fingerprint, now: Fingerprint) -> bool:
    """Return whether two fingerprints agree in all that both of them know."""
    return all(then[name] == now[name] for name in then.keys() & now.keys())


def has_all_inputs(report: Mapping[str, Any], now: Mapping[str, Fingerprint]) -> bool:
    """Return whether each input of `report` is among the files `now`, in its role."""
    return all(
        role in now and is_same_content(then, now[role])
        for role, then in report["fingerprints"].items()
    )
