"""Atlases in the template's space, read and checked before any scan is."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from dipy.data import fetcher
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc._utils.warn import listed
from dipy_kronsc.atlas.template import Volume, require_template, template
from dipy_kronsc.io.atlases import (
    find_bundle_files,
    find_label_names,
    read_label_names,
    read_labels,
    read_models,
)
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.preprocessing.motion.transforms import apply

HCP842 = "hcp842"
_MOST_POINTS = 2000  # of a region; they tell the share that was imaged to 1%
_OFF_MIDLINE = 3.0  # mm; a region whose centre is further out has a side
# As in CST_L, ArcuateL_2, lh.insula and Left-Putamen; but not in ALIC or "cleft".
_SIDE = r"(?<![A-Z]){0}(?![a-zA-Z])|(?<![a-zA-Z])(?i:{0}h?(?![a-z])|{1})|{1}"
_LEFT = re.compile(_SIDE.format("L", "Left"))
_RIGHT = re.compile(_SIDE.format("R", "Right"))


@dataclass(frozen=True)
class Atlas:
    """An image of labels, or a folder of bundles.

    Attributes
    ----------
    name : str
    path : Path
    points : dict
        For each region, points that fill it evenly, (n, 3). For each bundle, its
        models, (n, 32, 3).
    labels : dict or None
        The label of each region; None for bundles.
    """

    name: str
    path: Path
    points: dict[str, NDArray]
    labels: dict[str, int] | None

    @property
    def digest(self) -> str:
        """What identifies the content, wherever it lies."""
        digest = hashlib.sha256(repr((list(self.points), self.labels)).encode())
        for points in self.points.values():
            digest.update(points.round(2).tobytes())
        return digest.hexdigest()

    @property
    def doubt(self) -> str | None:
        """A warning, if the left and right of the names are not where the parts lie."""
        wrong = []
        for name, points in self.points.items():
            side = bool(_RIGHT.search(name)) - bool(_LEFT.search(name))
            if side * points[..., 0].mean() < -_OFF_MIDLINE:
                wrong.append(name)
        if not wrong:
            return None
        return (
            f"In the atlas {self.name}, {listed(wrong, 3)} lie on the other side than "
            "their names say, so left and right may be swapped in the results. Correct "
            "the names, or the atlas's header."
        )


def read_atlas(source: PathLike) -> Atlas:
    """Read an image of labels, a folder of bundles, or "hcp842"."""
    require_template()
    path = Path(source).absolute()
    if source == HCP842:
        atlas = _read_bundles(HCP842, _fetch_hcp842())
    elif path.is_dir():
        atlas = _read_bundles(path.resolve().name, path)
    else:
        atlas = _read_regions(path)
    places = np.concatenate([part.reshape(-1, 3) for part in atlas.points.values()])
    share = np.mean(template(3, 4.0, grey=1).nearest(places.T) > 0.05)
    if share < 0.8:
        raise ValueError(
            f"{source} is not in MNI space: {1 - share:.0%} of it lies outside the "
            "template's brain. Give an atlas in that space, or correct its header."
        )
    return atlas


def _fetch_hcp842() -> Path:
    """Return the folder of DIPY's 30 bundles, which it downloads once."""
    folder = Path(fetcher.get_bundle_atlas_hcp842(size=30)[1]).parent
    if not folder.is_dir():
        try:
            fetcher.fetch_30_bundle_atlas_hcp842()
        except Exception as error:  # DIPY's own has no better base
            raise OSError(
                f"DIPY could not download the atlas {HCP842} ({error}). Do that on a "
                "machine with a network, and give its folder of bundles."
            ) from error
    return folder


def _read_bundles(name: str, folder: Path) -> Atlas:
    files = find_bundle_files(folder)
    return Atlas(name, folder, {n: read_models(f) for n, f in files.items()}, None)


def _read_regions(path: Path) -> Atlas:
    image = Volume(*read_labels(path))
    table = find_label_names(path)
    names = read_label_names(table) if table else {}
    voxels = np.argwhere(image.values)
    if not len(voxels):
        raise ValueError(f"{path} is 0 everywhere. Give an image of labels.")
    of_voxels = image.values[tuple(voxels.T)]
    labels = {names.get(n, str(n)): n for n in np.unique(of_voxels).tolist()}
    points = {}
    for name, label in labels.items():
        own = np.random.default_rng(0).permutation(voxels[of_voxels == label])
        points[name] = apply(image.affine, own[:_MOST_POINTS].T).T
    return Atlas(beside(path, "").name.removesuffix("_dseg"), path, points, labels)


class Atlases:
    """The atlases of one run. A copy on a Dask worker reads their files for itself."""

    def __init__(self, sources: Sequence[PathLike]) -> None:
        self.sources = [s if s == HCP842 else Path(s).absolute() for s in sources]

    def __reduce__(self) -> tuple[type, tuple]:
        return Atlases, (self.sources,)

    @cached_property
    def read(self) -> list[Atlas]:
        """Each atlas, of which no two have the same name."""
        atlases = list(map(read_atlas, self.sources))
        names = [atlas.name for atlas in atlases]
        if len(set(names)) < len(names):
            raise ValueError(
                f"The atlases are called {', '.join(names)}, so the tables could not "
                "tell them apart. Give each once, and with a name of its own."
            )
        return atlases

    @cached_property
    def digests(self) -> dict[str, str]:
        """What identifies the content of each, by its name."""
        return {atlas.name: atlas.digest for atlas in self.read}

    @property
    def of_bundles(self) -> list[Atlas]:
        """Those that are folders of bundles."""
        return [atlas for atlas in self.read if atlas.labels is None]

    @property
    def doubts(self) -> list[str]:
        """The warnings about them."""
        return [atlas.doubt for atlas in self.read if atlas.doubt]
