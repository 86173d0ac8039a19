"""NIfTI images: reading them with care, and writing maps on their grid."""

import math
import re
import shlex
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import PathLike, existing_file, finite
from dipy_kronsc._utils.deflate import DEFLATE_ERRORS, gzip_stream
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.io.grids import affine_of, axis_order, mm_per_unit, scaled, unit_code

_BEST_GZIP_RATIO = 1032
_BITS, _SAMPLED_EVERY = 12, 7  # with 12, rounding stays far below any scan's noise
_IMAGE_NAME = re.compile(r"\.(nii|img|hdr|mif|mih|nrrd|nhdr|mg[hz])(\.\w+)?$", re.I)
_EXPORT = "-export_grad_mrtrix out.b"  # in world axes, which leave nothing to guess
# How a file starts, or what it has at DICOM's place; its name; its converter.
_OTHER_FORMATS = (
    (0, b"mrtrix image", "MRtrix", f"mrconvert {{}} out.nii.gz {_EXPORT}"),
    (0, b"NRRD", "NRRD", "dcm2niix -z y -f out {}"),
    (128, b"DICM", "DICOM", "dcm2niix -z y -f out {}"),
)


class ImageFile:
    """An image whose header has been read and checked; `read` gets the voxels."""

    def __init__(self, path: PathLike) -> None:
        self.path = existing_file(path)
        with _explained(self.path):
            self._image: Any = nib.load(self.path, mmap=False)
        if not isinstance(self._image, nib.Nifti1Pair):
            raise ValueError(
                f"{path} is not a NIfTI image. Convert it, as with: nib-convert "
                f"{shlex.quote(str(path))} out.nii.gz"
            )
        self.header = self._image.header
        dtype, shape = self.header.get_data_dtype(), [int(n) for n in self._image.shape]
        if dtype.kind not in "biufc":
            raise ValueError(
                f"{path} holds {dtype} values. Give a real or complex image."
            )
        self.dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        claim = f"{path}, whose header gives the shape {tuple(shape)},"
        self._stored = existing_file(self._image.file_map["image"].filename)
        ratio = {".nii": 1, ".img": 1, ".gz": _BEST_GZIP_RATIO}.get(
            self._stored.suffix.lower(), math.inf
        )
        room = ratio * self._stored.stat().st_size
        if min(shape, default=0) < 1 or math.prod(shape) * dtype.itemsize > room:
            raise ValueError(
                f"{claim} cannot hold that much: it is truncated, or its header is "
                "damaged. Copy or convert it again."
            )
        require_memory(
            math.prod(shape) * float(self.dtype.itemsize),
            claim,
            "Crop the image, or check its header.",
        )
        self.grid = (*shape, 1, 1)[:3]
        self.n_volumes = math.prod(shape[3:])
        if sum(length > 1 for length in shape[3:]) > 1:
            raise ValueError(
                f"{claim} has several axes beyond space. Split it into 4D images."
            )
        self.affine = scaled(affine_of(self.header), mm_per_unit(self.header))

    def read(self, kept: NDArray[np.bool_] | None = None) -> NDArray:
        """Return the scaled voxels, (X, Y, Z, n), of all volumes or the `kept` ones."""
        kept = np.ones(self.n_volumes, bool) if kept is None else kept
        data = np.empty((*self.grid, kept.sum()), self.dtype, order="F")
        proxy, places = self._image.dataobj, iter(np.where(kept, kept.cumsum() - 1, -1))
        n_bytes, turn = math.prod(self.grid) * proxy.dtype.itemsize, threading.Lock()

        def read_next(_: object) -> None:
            with turn:  # one thread unzips a volume while the others store theirs
                place, content = next(places), stream.read(n_bytes)
            stored = np.frombuffer(content, proxy.dtype).reshape(self.grid, order="F")
            if place >= 0:
                if (proxy.slope, proxy.inter) != (1, 0):
                    stored = stored * np.float64(proxy.slope) + proxy.inter
                data[..., place] = stored

        with (
            _explained(self.path),
            np.errstate(over="ignore", invalid="ignore"),
            _opened(self._stored, "rb") as stream,
        ):
            stream.read(proxy.offset)
            # A volume at a time needs no second copy, and lets Ctrl-C through.
            map_items(read_next, kept)
            while stream.read(1 << 20):  # gzip's checksum comes after the data
                pass
        return data


def is_image_name(path: PathLike) -> bool:
    """Return whether a file is named like an image, be it one that we read or not."""
    return bool(_IMAGE_NAME.search(str(path)))


def read_beside(
    path: PathLike,
    scan: ImageFile,
    n_volumes: int = 1,
    kept: NDArray[np.bool_] | None = None,
) -> NDArray[np.float32]:
    """Read real volumes that lie on the voxels of `scan`, in its order of axes."""
    image = ImageFile(path)
    if image.dtype.kind == "c":
        raise ValueError(f"{path} holds complex values. Give a real image here.")
    if sorted(image.grid) != sorted(scan.grid) or image.n_volumes != n_volumes:
        found = image.grid if image.n_volumes == 1 else (*image.grid, image.n_volumes)
        needed = scan.grid if n_volumes == 1 else (*scan.grid, n_volumes)
        raise ValueError(
            f"{path} has shape {found}, but {scan.path} needs {needed}. Give "
            f"{'one volume' if n_volumes == 1 else 'all its volumes'}, on its grid."
        )
    order = axis_order(image.header, scan.header)
    if order is None:
        with np.printoptions(precision=3, suppress=True):
            raise ValueError(
                f"{path} has shape {image.grid} and the affine\n{image.affine}\nbut "
                f"{scan.path} has {scan.grid} and\n{scan.affine}\nso their voxels lie "
                "in different places. Resample it to the scan's grid."
            )
    return nib.apply_orientation(image.read(kept), order)


def read_map(path: PathLike, scan: ImageFile) -> NDArray[np.float32]:
    """Read one volume, (X, Y, Z), that must lie on the voxels of `scan`."""
    return read_beside(path, scan)[..., 0]


def read_volume(image: Any) -> tuple[NDArray[np.float32], NDArray]:
    """Return the voxels, (X, Y, Z), and the affine in mm of a file or an image."""
    if isinstance(image, SpatialImage):
        values, affine = np.asarray(image.dataobj), image.affine
        if isinstance(image, nib.Nifti1Pair):
            affine = scaled(affine, mm_per_unit(image.header))
    else:
        file = ImageFile(image)
        values, affine = file.read(), file.affine
    if values.ndim < 3 or values.size > math.prod(values.shape[:3]):
        raise ValueError(f"The anatomy has shape {values.shape}. Give one 3D volume.")
    values = abs(values) if np.iscomplexobj(values) else values
    values = values.reshape(values.shape[:3]).astype(np.float32)
    return finite(values), affine


def rounded(values: NDArray) -> NDArray:
    """Return `values` in steps of about 1/6000 of the large ones, which compress well.

    The step is a power of 2, so that the last bits are zero.
    """
    sizes = abs(values[values != 0][::_SAMPLED_EVERY])
    if values.dtype.kind != "f" or not len(sizes := sizes[np.isfinite(sizes)]):
        return values
    power = np.floor(np.log2(np.quantile(sizes, 0.999))) - _BITS
    step = values.dtype.type(2.0**power)
    return np.rint(values / step) * step + 0  # which has no -0


def write_like(path: Path, data: NDArray, header: Any) -> None:
    """Write `data` in its own dtype, with the numbers of a scan's `header`.

    Its text and its extensions are left out, as they may name the patient.
    """
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(data, None, header)
    image.set_data_dtype(data.dtype)
    image.header.extensions.clear()
    for name, value in image.header.items():
        if value.dtype.kind == "S" and name != "magic":
            image.header[name] = b""
    image.header["cal_min"] = image.header["cal_max"] = 0
    image.header.set_intent("none")  # such as "vector", which needs a fifth axis
    _save(image, path)


def write_image(path: Path, data: NDArray, affine: NDArray, header: Any = None) -> None:
    """Write `data` in its own dtype, with a plain header.

    `affine` is in mm. The file has the unit of a scan's `header`, if that names one.
    """
    unit, length = (unit_code(header), mm_per_unit(header)) if header else (0, 1.0)
    image = nib.Nifti1Image(data, scaled(affine, 1 / length))
    image.header.set_xyzt_units(unit if 0 < unit <= 3 else "mm")
    _save(image, path)


def _save(image: Any, path: Path) -> None:
    with _opened(path, "wb") as stream:
        image.to_file_map({"image": nib.FileHolder(fileobj=stream)})


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[Any]:
    if path.suffix.lower() == ".gz":
        with path.open(mode) as file, gzip_stream(file, mode) as stream:
            yield stream
    else:
        with ImageOpener(path, mode) as stream:
            yield stream


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        ImageFileError,
        HeaderDataError,
        *DEFLATE_ERRORS,
    ) as error:
        reason = " ".join(str(error).split())
        raise ValueError(
            _conversion_advice(path)
            or f"{path} is truncated, damaged or not a NIfTI image ({reason}). Check "
            "the order of the files, or copy it again."
        ) from error


def _conversion_advice(path: Path) -> str | None:
    """Return how to convert a sound image of another format."""
    try:
        with _opened(path, "rb") as stream:
            start = stream.read(256)
    except (OSError, EOFError, *DEFLATE_ERRORS):
        return None
    for offset, signature, name, command in _OTHER_FORMATS:
        if start.startswith(signature, offset):
            return (
                f"{path} is in the {name} format, and only NIfTI is read. Convert it: "
                f"{command.format(shlex.quote(str(path)))}"
            )
    return None
