"""The two files at the top of the derivative dataset, which the user may add to."""

import hashlib
import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from dipy_kronsc import __version__
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc.io.bids.sidecar import is_ours, read_json
from dipy_kronsc.io.tables.text import read_text, write_json
from dipy_kronsc.workflows.private_paths import is_near, public_name
from dipy_kronsc.workflows.subject.identity import fingerprint, is_same_content

FIRST_SOURCE = "source"
_ALWAYS_WRITTEN = "param-fa_dwimap.json"
_NAME = "Joint spatial-angular sparse coding of diffusion MRI"
_NOT_YET_BIDS = (
    *("*_dwimap.*", "*_fit.h5", "*_quality.png", "*_report.json", "*.html"),
    *("*_response.txt", "*_timeseries.*", "*_fieldmap.*"),
    *("*_dwiref.*", "*_tractogram.*", "*_xfm.txt", "/*_quality.tsv"),
    *("*_dwi.bval", "*_dwi.bvec", "*_compressed.h5", "UNFINISHED-*.json"),
    *("*_dwi.mask.nii.gz", "*_dwi.weights.nii.gz"),
)


class Description:
    """That of the results in `out`, once those of the dataset `root` are among them.

    Attributes
    ----------
    source : str
        The name of `root` in BIDS URIs. Earlier sources keep theirs.
    """

    def __init__(self, root: Path, out: Path) -> None:
        self._path, self._ignore = out / "dataset_description.json", out / ".bidsignore"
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
        own_link = _link_to(root, out)
        known = (
            name
            for name, link in self._links.items()
            if str(link).rstrip("/") in (own_link, root.as_uri())
            or (out / str(link)).resolve() == root
        )
        numbered = (f"{FIRST_SOURCE}{n if n > 1 else ''}" for n in itertools.count(1))
        free = (name for name in numbered if name not in self._links)
        self.source = next(itertools.chain(known, _made_from(root, out), free))
        link = str(self._links.get(self.source, "file:"))
        scheme = urlparse(link).scheme
        is_local = scheme == "file" or os.path.isabs(link)
        is_gone = not scheme and not (out / link).exists()
        if is_local or is_gone:  # any other, such as a DOI, is the user's choice
            self._links[self.source] = own_link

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


def _link_to(root: Path, out: Path) -> str:
    """Return a link from `out` to the dataset `root` that names no folder above it."""
    if is_near(root, out):
        return public_name(root, out)
    # This is where BIDS would keep it. The digest tells datasets of one name apart.
    digest = hashlib.sha256(os.fsencode(root)).hexdigest()[:6]
    return f"sourcedata/{root.name}-{digest}"


def _made_from(root: Path, out: Path) -> Iterator[str]:
    """Yield the names under which results in `out` cite scans that `root` has too."""
    for sidecar in sorted(out.glob(f"sub-*/**/*_{_ALWAYS_WRITTEN}")):
        with suppress(OSError, ValueError, KeyError, TypeError, IndexError):
            _, name, place = read_json(sidecar)["Sources"][0].split(":", 2)
            report = sidecar.name.replace(_ALWAYS_WRITTEN, "report.json")
            then = read_json(sidecar.with_name(report))["fingerprints"]["dwi"]
            if is_same_content(then, fingerprint(root / place)):
                yield name
