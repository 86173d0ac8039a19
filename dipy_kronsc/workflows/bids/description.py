"""The two files at the top of the derivative dataset, which the user may add to."""

import hashlib
import itertools
import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from dipy_kronsc import __version__
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc.io.bids.sidecar import is_ours, read_json, write_json
from dipy_kronsc.io.tables.text import read_text
from dipy_kronsc.workflows.private_paths import is_near, public_name
from dipy_kronsc.workflows.subject.job import fingerprint, is_same_content

FIRST_SOURCE = "source"
_ALWAYS_WRITTEN = "param-fa_dwimap.json"
_NAME = "Joint spatial-angular sparse coding of diffusion MRI"
# The lines of .bidsignore.
_NOT_YET_BIDS = (
    "*_dwimap.*",
    "*_fit.h5",
    "*_quality.png",
    "*_report.json",
    "*.html",
    "*_response.txt",
    "*_timeseries.*",
    "*_fieldmap.*",
    "*_dwiref.*",
    "*_tractogram.*",
    "*_xfm.*",
    "*_template.png",
    "*_regions.*",
    "*_profiles.*",
    "*_bundles.*",
    "/*_quality.tsv",
    "/*_quality.json",
    "/*_methods.md",
    "/pages",
    "/excluded_scans.tsv",
    "*_dwi.bval",
    "*_dwi.bvec",
    "*_compressed.h5",
    "*_dwi.mask.nii.gz",
    "*_dwi.weights.nii.gz",
)


class Description:
    """The description of the results in `out`, with the dataset `root` as a source.

    Attributes
    ----------
    source : str
        The name of `root` in BIDS URIs. Earlier sources keep theirs.
    """

    def __init__(self, root: Path, out: Path) -> None:
        self._path = out / "dataset_description.json"
        self._ignore = out / ".bidsignore"
        exists = os.path.lexists(self._path)
        self._fields = read_json(self._path) if exists else {}
        if out.resolve() == root.resolve() or (exists and not is_ours(self._fields)):
            raise FileExistsError(
                f"{out} holds another dataset. Give the results a folder of their own, "
                f"such as {root / 'derivatives' / 'kronsc'}."
            )
        has_list = os.path.lexists(self._ignore)
        self._ignored = read_text(self._ignore).splitlines() if has_list else []
        links = self._fields.get("DatasetLinks")
        self._links: dict[str, Any] = dict(links) if isinstance(links, dict) else {}
        self.source = _source_name(root, out, self._links)
        link = str(self._links.get(self.source, "file:"))
        scheme = urlparse(link).scheme
        is_local = scheme == "file" or os.path.isabs(link)
        is_gone = not scheme and not (out / link).exists()
        if is_local or is_gone:  # any other, such as a DOI, is the user's choice
            self._links[self.source] = _link_to(root, out)

    def write(self) -> None:
        """Write both files, with all that they held before."""
        fields = dict(self._fields)
        fields.setdefault("Name", _NAME)
        fields.setdefault("BIDSVersion", "1.10.0")
        fields |= {"DatasetType": "derivative", "DatasetLinks": self._links}
        makers = fields.get("GeneratedBy", [{"Name": "dipy_kronsc"}])
        fields["GeneratedBy"] = [
            maker | {"Version": __version__}
            if isinstance(maker, dict) and maker.get("Name") == "dipy_kronsc"
            else maker
            for maker in (makers if isinstance(makers, list) else [makers])
        ]
        lacking = [line for line in _NOT_YET_BIDS if line not in self._ignored]
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if fields != self._fields:
            with staged({"description": self._path}) as drafts:
                write_json(drafts["description"], fields)
        if lacking:
            text = "\n".join(self._ignored + lacking) + "\n"
            with staged({"ignore": self._ignore}) as drafts:
                drafts["ignore"].write_text(text, "utf-8")


def _source_name(root: Path, out: Path, links: dict[str, Any]) -> str:
    """Return the name that the results in `out` have for `root`, or else a free one."""
    for name, link in links.items():
        is_named = str(link).rstrip("/") in (_link_to(root, out), root.as_uri())
        if is_named or (out / str(link)).resolve() == root:
            return name

    # The study may have moved, so look for results of the same scans.
    for sidecar in sorted(out.glob(f"sub-*/**/*_{_ALWAYS_WRITTEN}")):
        with suppress(OSError, ValueError, KeyError, TypeError, IndexError):
            _, name, place = read_json(sidecar)["Sources"][0].split(":", 2)
            report = sidecar.name.replace(_ALWAYS_WRITTEN, "report.json")
            then = read_json(sidecar.with_name(report))["fingerprints"]["dwi"]
            if is_same_content(then, fingerprint(root / place)):
                return name

    if FIRST_SOURCE not in links:
        return FIRST_SOURCE
    numbered = (f"{FIRST_SOURCE}{number}" for number in itertools.count(2))
    return next(name for name in numbered if name not in links)


def _link_to(root: Path, out: Path) -> str:
    """Return a link from `out` to the dataset `root` that names no folder above it."""
    if is_near(root, out):
        return public_name(root, out)
    # This is where BIDS would keep it. The digest tells datasets of one name apart.
    digest = hashlib.sha256(os.fsencode(root)).hexdigest()[:6]
    return f"sourcedata/{root.name}-{digest}"
