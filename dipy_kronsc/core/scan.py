"""One scan, with all that is known of it and all that was done to it."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import PathLike, finite
from dipy_kronsc.core.gradients import changed_table, describe_shells, weighted_bvals
from dipy_kronsc.core.masked_series import MaskedSeries, on_whole_grid

# In `Scan.steps`, once that has been removed.
FLOOR_STEP = "Rician floor"
PHASE_STEP = "phase"

# For the steps that need an affine, in a scan that has none: cubes of a usual 2 mm.
ASSUMED_AFFINE = np.diag([2.0, 2, 2, 1])

_WHOLE = 0.99  # of the mean weight of the best b0; one lost slice costs more
_HEAD_RADIUS = 50.0  # mm; the usual one in the framewise displacement


@dataclass(frozen=True)
class Motion:
    """The motion that was taken out of a scan of N volumes.

    Attributes
    ----------
    transforms : ndarray, shape (N, 4, 4)
        In world coordinates, from a point of the first b0 to where each volume saw it.
        They include the eddy currents, but not the field.
    parameters : ndarray, shape (N, 6)
        The head's own motion, in world axes: the shift of the mask's centre in mm, and
        the rotation about it as a rotation vector in radians.
    eddy_currents : ndarray, shape (N, 4)
        How far they moved that centre along the phase encoding's voxel axis, in mm, and
        the slopes of that shift along the world's axes.
    spread : float or None
        The most by which the head moved between two volumes, in mm; None if nothing
        could be seen.
    phase_axis : int or None
        The voxel axis of the eddy currents: the known one, or else the one that showed.
    limits : tuple of str
        A sentence for each part of the correction that the scan did not allow.
    unaligned : tuple of int
        The volumes whose own motion could not be measured.
    """

    transforms: NDArray
    parameters: NDArray
    eddy_currents: NDArray
    spread: float | None = None
    phase_axis: int | None = None
    limits: tuple[str, ...] = ()
    unaligned: tuple[int, ...] = ()

    @property
    def measured(self) -> NDArray:
        """The `parameters`, (N, 6), with NaN for the `unaligned` volumes."""
        parameters = self.parameters.copy()
        parameters[list(self.unaligned)] = np.nan
        return parameters

    @property
    def framewise_displacement(self) -> NDArray:
        """How far the head moved since the volume before, in mm, (N,); 0 at first.

        As in Power et al. (2012), that is the sum of the six absolute changes in
        `parameters`, with the rotations as arcs of a 50 mm circle. It is NaN where
        either volume is `unaligned`.
        """
        changes = abs(np.diff(self.measured, axis=0, prepend=self.parameters[:1]))
        return changes @ np.repeat([1, _HEAD_RADIUS], 3)


@dataclass(frozen=True)
class Distortion:
    """Where the field came from by which a scan was corrected.

    Attributes
    ----------
    source : {"runs", "field map", "T1"}
    coverage : float
        The share of the brain that the source showed.
    is_scaled : bool
        False if the field's sign or scale is a guess, since the scan's polarity or
        readout time is unknown.
    used : tuple of int
        Which of the reversed scans, the field maps or the T1s that `preprocess` was
        given it came from, counting from 0.
    """

    source: str
    coverage: float
    is_scaled: bool
    used: tuple[int, ...]


@dataclass(frozen=True, repr=False)
class Scan:
    """A diffusion scan, as `read_scan` and `preprocess` return it.

    From arrays, ``Scan(data, gtab)`` is enough.

    Attributes
    ----------
    data : ndarray of float32 or complex64, shape (X, Y, Z, N)
    gtab : GradientTable
        With unit directions in voxel axes.
    mask : ndarray of bool, shape (X, Y, Z), optional
        By default the whole grid, in which `preprocess` then finds the head.
    affine : ndarray, shape (4, 4), optional
        From voxels to world coordinates in mm. Without it `preprocess` and `save` take
        the voxels for cubes of 2 mm, and a fit has no `affine`.
    header : nibabel.Nifti1Header, optional
    weights : ndarray, shape (X, Y, Z, N) or such as (1, 1, Z, N), or None
        How far each sample is to be trusted, from 0 to 1.
    slice_axis, phase_axis : int or None
        The voxel axes of the slices and of the phase encoding, if they are known.
    phase_sign : int or None
        1 for an encoding such as "j", and -1 for "j-".
    readout_time : float or None
        BIDS's ``TotalReadoutTime``, in seconds; 0 for a b0 that is not distorted.
    sidecar : mapping
        All fields of the image's JSON files.
    fsl_bvecs : bool or None
        Whether its file was read by FSL's rule; None if nothing told, and it was not.
    are_bvecs_checked : bool
        Whether the directions have been compared with the fibres. If they have not, and
        `fsl_bvecs` is None, `preprocess` does that.
    is_mask_computed : bool
        False if the mask is the user's own.
    is_undistorted : bool
        Whether another program has corrected its susceptibility distortion, whatever
        its sidecar says of the phase encoding.
    steps : tuple of str
        What `preprocess` did, in order.
    origins : ndarray of int, shape (N, 2), or None
        Each volume's run, in the order given, and its number in that run's file; both
        count from 0. It may be None for one run of which no volume was left out.
    motion : Motion or None
        The motion and the eddy currents that `preprocess` took out.
    outliers : ndarray of bool, shape (slices, N), or None
        The slices that lost signal, as they were acquired, if they were looked for.
    field : ndarray of float32, shape (X, Y, Z), or None
        The field in Hz whose distortion was corrected.
    distortion : Distortion or None
        Where that field came from.
    noise_gain : float
        The noise after the resampling, over the raw noise. The Rician floor stays that
        of the raw noise.
    is_disposable : bool
        Whether `preprocess` may overwrite `data`, which halves its memory. The weights
        of its result then keep the smallest type that holds them.
    """

    data: NDArray
    gtab: GradientTable
    mask: NDArray[np.bool_] = None  # type: ignore[assignment]
    affine: NDArray = None  # type: ignore[assignment]
    header: Any = None
    weights: NDArray[np.float32] | None = None
    slice_axis: int | None = None
    _: KW_ONLY
    phase_axis: int | None = None
    phase_sign: int | None = None
    readout_time: float | None = None
    sidecar: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    fsl_bvecs: bool | None = None
    are_bvecs_checked: bool = False
    is_mask_computed: bool = False
    is_undistorted: bool = False
    steps: tuple[str, ...] = ()
    origins: NDArray[np.intp] | None = None
    motion: Motion | None = None
    outliers: NDArray[np.bool_] | None = None
    field: NDArray[np.float32] | None = None
    distortion: Distortion | None = None
    noise_gain: float = 1.0
    is_disposable: bool = False

    def __post_init__(self) -> None:
        if self.mask is None:
            grid = np.shape(self.data)[:-1][:3]
            object.__setattr__(self, "mask", np.ones(grid, bool))
            object.__setattr__(self, "is_mask_computed", True)

    def __repr__(self) -> str:
        done = f"done: {', '.join(self.steps)}" if self.steps else "as it was read"
        shells = describe_shells(weighted_bvals(self.gtab)) or "b0s alone"
        return f"<Scan: shape {np.shape(self.data)}, {shells}, {done}>"

    def save(self, path: PathLike) -> None:
        """Write the scan, so that `read_scan` of `path` gives the same fit.

        Beside the image go files of the same stem: ``.bval``, ``.bvec`` by FSL's rule,
        ``.json``, ``.mask.nii.gz`` and, if there are weights, ``.weights.nii.gz``. The
        records `motion`, `field` and `distortion` are not saved.

        Parameters
        ----------
        path : str or path-like
            A .nii or .nii.gz file. Files that are already there are replaced only once
            all the new ones are complete.
        """
        # Only now: the files' package builds on this class.
        from dipy_kronsc.io.saved_scan import save_scan

        save_scan(with_affine(self), path)


def with_affine(scan: Scan) -> Scan:
    """Return `scan`, with `ASSUMED_AFFINE` if it has no affine of its own."""
    if scan.affine is None:
        return dataclasses.replace(scan, affine=ASSUMED_AFFINE)
    return scan


def origins_of(scan: Scan) -> NDArray[np.intp]:
    """Return each volume's run and its number in that run's file, (N, 2)."""
    count = len(scan.gtab.bvals)
    if scan.origins is None or len(scan.origins) != count:  # the user has cut it
        return np.c_[np.zeros(count, np.intp), np.arange(count)]
    return scan.origins


def volume_names(origins: NDArray) -> NDArray[np.str_]:
    """Return what messages call the volumes of `origins`: "7" or "7 of scan 2"."""
    suffix = " of scan {}" if origins[:, 0].any() else ""
    return np.array([f"{number}{suffix.format(run + 1)}" for run, number in origins])


def with_volumes(scan: Scan, kept: NDArray[np.bool_]) -> Scan:
    """Return `scan` with the `kept` volumes, (N,), alone."""
    return dataclasses.replace(
        scan,
        data=scan.data[..., kept],
        gtab=changed_table(scan.gtab, volumes=kept),
        weights=None if scan.weights is None else scan.weights[..., kept],
        origins=origins_of(scan)[kept],
        outliers=None if scan.outliers is None else scan.outliers[:, kept],
    )


def data_to_change(scan: Scan) -> NDArray:
    """Return the data as floats that may be overwritten: its own, or else a copy."""
    if isinstance(scan.data, MaskedSeries):
        return copy.deepcopy(scan.data)
    dtype = np.complex64 if np.iscomplexobj(scan.data) else np.float32
    return scan.data.astype(dtype, copy=not scan.is_disposable)


def held_bytes(scan: Scan) -> int:
    """Return the memory that the data and the weights of `scan` take."""
    arrays = [scan.data] if scan.weights is None else [scan.data, scan.weights]
    # A broadcast array takes next to none.
    return sum(a.nbytes for a in arrays if isinstance(a, MaskedSeries) or a.flags.forc)


def is_complex(scan: Scan) -> bool:
    """Return whether `scan` came with its phase, and so has no Rician floor."""
    return np.iscomplexobj(scan.data) or PHASE_STEP in scan.steps


def first_b0(scan: Scan) -> NDArray[np.float32]:
    """Return the magnitude of one whole b0, which the head's motion has not blurred."""
    volumes = np.flatnonzero(scan.gtab.b0s_mask)
    if scan.weights is not None:
        weights = on_whole_grid(scan.weights, scan.data.shape)
        shares = np.array([weights[..., v].mean(dtype=float) for v in volumes])
        volumes = volumes[shares >= _WHOLE * shares.max()]
    return finite(abs(scan.data[..., volumes[0]])).astype(np.float32)
