"""NIfTI images: reading them with care, and writing maps on their grid."""

import math
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import PathLike, existing_file, finite
from dipy_kronsc._utils.deflate import DEFLATE_ERRORS, gzip_stream
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import (
    blocks,
    map_blocks,
)
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.io.grids import affine_of, axis_order, mm_per_unit, scaled, unit_code
from dipy_kronsc.io.masked_image import MaskedImage

ImageSource: TypeAlias = PathLike | SpatialImage

# The most bytes of voxels that one byte of a file can hold, by the file's ending.
_BEST_COMPRESSION = {".nii": 1, ".img": 1, ".gz": 1032}
_KEPT_BITS = 12  # rounding then stays far below any scan's noise
_VOLUMES_AT_ONCE = 16  # of float32, a cache line for each voxel
_VALUES_AT_ONCE = 2**16  # which stay in the cache
_READ_ERRORS: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    ValueError,
    ImageFileError,
    HeaderDataError,
    *DEFLATE_ERRORS,
)
_IMAGE_NAME = re.compile(r"\.(nii|img|hdr|mif|mih|nrrd|nhdr|mg[hz])(\.\w+)?$", re.I)
# Each has the offset of its signature, the signature, its name and its converter.
# MRtrix's own table is in world axes, which leave nothing to guess.
_OTHER_FORMATS = (
    (0, b"mrtrix image", "MRtrix", "mrconvert {} out.nii.gz -export_grad_mrtrix out.b"),
    (0, b"NRRD", "NRRD", "dcm2niix -z y -f out {}"),
    (128, b"DICM", "DICOM", "dcm2niix -z y -f out {}"),
)


@dataclass(frozen=True)
class NamedImage:
    """A nibabel image that passes for its file's path, or else for its `name`."""

    image: SpatialImage
    name: str

    def __fspath__(self) -> str:
        return self.image.get_filename() or f"<{self.name}>.nii"

    __str__ = __fspath__


class ImageFile:
    """A NIfTI image whose header has been read and checked; `read` gets the voxels.

    Attributes
    ----------
    path : Path
    header : nibabel.Nifti1Header
    affine : ndarray, shape (4, 4)
        To world coordinates in mm, whatever the header's unit.
    grid : tuple of three ints
    n_volumes : int
    dtype : numpy.dtype
        That of `read`: float32 or complex64.
    """

    def __init__(self, path: PathLike) -> None:
        self._voxel_file: Path | None = None
        if isinstance(path, NamedImage):
            self.path = Path(path)
            is_nifti = isinstance(path.image, nib.Nifti1Pair)
            kind = type(path.image) if is_nifti else nib.Nifti1Image
            image = kind.from_image(path.image)  # whose header follows its affine
        else:
            self.path = existing_file(path)
            with _explained(self.path):
                image = nib.load(self.path, mmap=False)
        if not isinstance(image, nib.Nifti1Pair):
            raise ValueError(
                f"{path} is not a NIfTI image. Convert it, as with: nib-convert "
                f"{shlex.quote(str(path))} out.nii.gz"
            )
        self.header = image.header
        self._proxy = image.dataobj
        stored = self._proxy.dtype
        if stored.kind not in "biufc":
            raise ValueError(
                f"{path} holds {stored} values. Give a real or complex image."
            )
        self.dtype = np.dtype(np.complex64 if stored.kind == "c" else np.float32)
        if not isinstance(path, NamedImage):
            self._voxel_file = existing_file(image.file_map["image"].filename)
        shape = tuple(map(int, image.shape))
        self._check_shape(shape)
        self.grid = (*shape, 1, 1)[:3]
        self.n_volumes = math.prod(shape[3:])
        self.affine = scaled(affine_of(self.header), mm_per_unit(self.header))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless the shape fits the file, the memory and four axes."""
        claim = f"{self.path}, whose header gives the shape {shape},"
        n_values = math.prod(shape)
        room = math.inf
        if self._voxel_file is not None:
            ratio = _BEST_COMPRESSION.get(self._voxel_file.suffix.lower(), math.inf)
            room = ratio * self._voxel_file.stat().st_size
        if min(shape, default=0) < 1 or n_values * self._proxy.dtype.itemsize > room:
            raise ValueError(
                f"{claim} cannot hold that much: it is truncated, or its header is "
                "damaged. Copy or convert it again."
            )
        n_bytes = n_values * float(self.dtype.itemsize)
        require_memory(n_bytes, claim, "Crop the image, or check its header.")
        if sum(length > 1 for length in shape[3:]) > 1:
            raise ValueError(
                f"{claim} has several axes beyond space. Split it into 4D images."
            )

    def peek(self, volume: int) -> NDArray:
        """Return one volume, (X, Y, Z), without reading the file beyond it."""
        with _explained(self.path), np.errstate(over="ignore", invalid="ignore"):
            return self._proxy.reshape((*self.grid, self.n_volumes))[..., volume]

    def read(self, kept: NDArray[np.bool_] | None = None) -> NDArray:
        """Return the scaled voxels, (X, Y, Z, n), of all volumes or the `kept` ones."""
        volumes = range(self.n_volumes) if kept is None else np.flatnonzero(kept)
        proxy = self._proxy
        shape = (*self.grid, self.n_volumes)
        if self._voxel_file is None:
            values = np.asarray(proxy, self.dtype).reshape(shape)
            return np.asfortranarray(values[..., volumes])
        data = np.empty((*self.grid, len(volumes)), self.dtype, order="F")
        layout = shape, proxy.dtype, proxy.offset, proxy.slope, proxy.inter
        with (
            _explained(self.path),
            np.errstate(over="ignore", invalid="ignore"),
            _opened(self._voxel_file, "rb") as stream,
            ProgressBar("Reading", len(volumes)) as bar,
        ):
            stored = ArrayProxy(stream, layout, mmap=False)
            # A volume at a time needs no second copy, and lets Ctrl-C through.
            for place, volume in enumerate(volumes):
                data[..., place] = stored[..., volume]
                bar.update()
            while stream.read(1 << 20):  # gzip's checksum comes after the data
                pass
        return data


def is_image_name(path: PathLike) -> bool:
    """Return whether a file is named like an image, be it one that we read or not."""
    return bool(_IMAGE_NAME.search(str(path)))


def nifti_path(path: PathLike) -> Path:
    """Return the `path` of an image to be written, or raise unless it is NIfTI's."""
    if not str(path).endswith((".nii", ".nii.gz")):
        raise ValueError(f"{path} must end in .nii or .nii.gz.")
    return Path(path)


def read_beside(
    path: PathLike,
    scan: ImageFile,
    n_volumes: int = 1,
    kept: NDArray[np.bool_] | None = None,
) -> NDArray[np.float32]:
    """Read a real image that lies on the voxels of `scan`, in the scan's order of axes.

    It must have `n_volumes`, of which the `kept` ones are returned, (X, Y, Z, n).
    """
    image = ImageFile(path)
    if image.dtype.kind == "c":
        raise ValueError(f"{path} holds complex values. Give a real image here.")
    if sorted(image.grid) != sorted(scan.grid) or image.n_volumes != n_volumes:
        found = image.grid if image.n_volumes == 1 else (*image.grid, image.n_volumes)
        needed = scan.grid if n_volumes == 1 else (*scan.grid, n_volumes)
        volumes = "one volume" if n_volumes == 1 else "all its volumes"
        raise ValueError(
            f"{path} has shape {found}, but {scan.path} needs {needed}. Give "
            f"{volumes}, on its grid."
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


def read_volume(image: ImageSource) -> tuple[NDArray[np.float32], NDArray]:
    """Return the voxels, (X, Y, Z), and the affine in mm of a file or an image."""
    if isinstance(image, SpatialImage):
        image = NamedImage(image, "image")
    file = ImageFile(image)
    if file.n_volumes > 1:
        raise ValueError(f"{image} has {file.n_volumes} volumes. Give one 3D volume.")
    values = file.read()[..., 0]
    return finite(abs(values) if np.iscomplexobj(values) else values), file.affine


def rounded(values: NDArray) -> NDArray:
    """Return `values` in steps of about 1/6000 of the large ones, which compress well.

    The step is a power of 2, so that the last bits are zero.
    """
    sample = some_rows(values)
    sizes = abs(sample[np.isfinite(sample) & (sample != 0)])
    if values.dtype.kind != "f" or not sizes.size:
        return values.copy()
    power = np.floor(np.log2(np.quantile(sizes, 0.999))) - _KEPT_BITS
    step = values.dtype.type(2.0**power)
    result = np.empty_like(values)

    def round_block(block: slice) -> None:
        # Adding 0 turns -0 into 0.
        result[block] = np.rint(values[block] / step) * step + 0

    map_blocks(round_block, len(values), 1 + _VALUES_AT_ONCE // values[0].size)
    return result


def write_like(
    path: Path, data: NDArray | MaskedImage, header: nib.Nifti1Header
) -> None:
    """Write `data` in its own dtype, with the numbers of a scan's `header`."""
    _save(_image_like(data, header), path)


def _image_like(
    data: NDArray | MaskedImage, header: nib.Nifti1Header
) -> nib.Nifti1Image:
    """Return `data` under `header`, less what may name the patient."""
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(data, None, header)
    image.set_data_dtype(data.dtype)
    image.header.extensions.clear()
    for name, value in image.header.items():
        if value.dtype.kind == "S" and name != "magic":
            image.header[name] = b""
    image.header["cal_min"] = image.header["cal_max"] = 0
    image.header.set_intent("none")  # such as "vector", which needs a fifth axis
    return image


def write_image(
    path: Path,
    data: NDArray | MaskedImage,
    affine: NDArray,
    header: nib.Nifti1Header | None = None,
) -> None:
    """Write `data` in its own dtype, with a plain header.

    `affine` is in mm. The file has the unit of a scan's `header`, if that names one.
    """
    unit: int | str = "mm"
    if header is not None and 1 <= unit_code(header) <= 3:  # metres, mm or microns
        unit = unit_code(header)
        affine = scaled(affine, 1 / mm_per_unit(header))
    image = nib.Nifti1Image(data, affine)
    image.header.set_xyzt_units(unit)
    _save(image, path)


def _save(image: nib.Nifti1Image, path: Path) -> None:
    """Write `image` a few volumes at a time, without the copies that nibabel makes."""
    image.update_header()
    image.header.set_slope_inter(1, 0)
    data = image.dataobj
    if isinstance(data, MaskedImage):
        parts = data.parts(min(_VOLUMES_AT_ONCE, data.shape[-1]))
    else:
        parts = (data.T[some] for some in blocks(data.shape[-1], _VOLUMES_AT_ONCE))
    with (
        _opened(path, "wb") as stream,
        ProgressBar(f"Writing {path.name}", data.shape[-1]) as bar,
    ):
        image.header.write_to(stream)
        for part in parts:
            stream.write(np.ascontiguousarray(part, image.get_data_dtype()).data)
            bar.update(len(part))


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[IO[bytes]]:
    """Open an image's file, with a faster gzip than nibabel's."""
    if path.suffix.lower() == ".gz":
        with path.open(mode) as file, gzip_stream(file, mode) as stream:
            yield stream
    else:
        with ImageOpener(path, mode) as stream:
            yield stream


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turn any failure to read the image `path` into a ValueError with the way out."""
    try:
        yield
    except PermissionError:
        raise
    except _READ_ERRORS as error:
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
    except _READ_ERRORS:
        return None
    for offset, signature, name, command in _OTHER_FORMATS:
        if start.startswith(signature, offset):
            return (
                f"{path} is in the {name} format, and only NIfTI is read. Convert it: "
                f"{command.format(shlex.quote(str(path)))}"
            )
    return None
