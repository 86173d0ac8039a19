"""Whether a file is the one that a report was made from, wherever it now lies."""

import filecmp
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dipy_kronsc._utils.annex import NotFetchedError, claimed_content, require_fetched
from dipy_kronsc.io._bids.files import sidecars_of
from dipy_kronsc.io._bids.sidecar import merged_fields
from dipy_kronsc.io._images import is_image_name

# The fields of a sidecar that can change a result.
_OF_ACQUISITION = re.compile(".*(Encoding|Readout|EchoSpacing|EchoTime|Units).*")


def fingerprint(path: Path) -> dict[str, Any]:
    """Return what can be known of its content, even if that has not been fetched."""
    try:
        require_fetched([path])
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        found = {"bytes": path.stat().st_size, "sha256": digest}
    except NotFetchedError:
        found = claimed_content(path)
    except OSError:  # reading it will say why
        return {"bytes": None}
    try:
        fields = merged_fields(sidecars_of(path)) if is_image_name(path) else {}
    except (OSError, ValueError):
        return found
    kept = {name: v for name, v in fields.items() if _OF_ACQUISITION.fullmatch(name)}
    return found | {"sidecar": json.dumps(kept, sort_keys=True)}


def is_same_file(report: Mapping[str, Any], role: str, path: Path, root: Path) -> bool:
    """Return whether `path` is the input of `report` in that `role`.

    A report of release 0.3 or earlier has only its path. That counts if it is the same
    below `root`, unless the file that it names is still there and differs.
    """
    if "steps" in report:
        then, now = report["fingerprints"][role], fingerprint(path)
        return all(then[name] == now[name] for name in then.keys() & now.keys())
    earlier = Path(report["inputs"][role])
    ending = Path(os.path.relpath(path, root)).parts
    if earlier == path or earlier.parts[-len(ending) :] != ending:
        return earlier == path
    both = earlier.is_file() and path.is_file()
    return not both or filecmp.cmp(earlier, path, shallow=False)
