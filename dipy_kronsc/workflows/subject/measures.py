"""The figures by which a scan is judged, beyond those that its fit has."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dipy.stats.qc import neighboring_dwi_correlation
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.axes import voxel_size_of, world_axes
from dipy_kronsc.core.damage.spikes import find_spikes
from dipy_kronsc.core.gradients import shell_members
from dipy_kronsc.core.masked_series import on_whole_grid
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.io.bids.sidecar import positive_number

_ENOUGH_VOXELS = 20_000  # some hundreds in each slice
_FEWEST_DIRECTIONS = 6  # with fewer, a shell has no angular contrast to speak of
_LOST = 10  # the misfit of a lost slice, whose own is gone once it is filled in
_DETAIL = 5  # voxels; what varies within so many is an image's detail
_DIMMER = 0.7  # than the brain, for a place to show that brain's ghost
_FEWEST_PLACES = 100  # the median of fewer is chance
_LEAST_IMAGED = 0.75  # of the dim places; a stripped brain has most of them blank


class Inspection:
    """A `scan` beside its `fit`, in evenly spread voxels of the brain.

    Attributes
    ----------
    misfits : ndarray, shape (slices, N)
        The root mean square of each slice's residual, in units of the noise.
    worst_volume, worst_slice : int
        The volume that is most damaged, and its slice that is.
    """

    def __init__(self, scan: Scan, fit: JointSpatialAngularFit) -> None:
        self._scan = scan
        self._brain = fit.brain_mask
        inside = np.argwhere(self._brain.T)[:, ::-1]  # in NIfTI's order, for speed
        self._voxels = inside[:: 1 + len(inside) // _ENOUGH_VOXELS].T
        voxels = tuple(self._voxels)
        part = fit[voxels]
        sigma = part.noise_map[:, None]
        fitted = part.predict()
        self._fitted = fitted / sigma
        samples = scan.data[voxels]
        is_used = np.isfinite(samples)
        if scan.weights is not None:
            is_used &= on_whole_grid(scan.weights, scan.data.shape)[voxels] > 0
        slices = voxels[fit.slice_axis]
        if fit.outliers_repaired:
            is_used &= ~fit.outliers[slices]
        self._measured = np.where(is_used, samples, fitted)

        # A b0 differs from their mean by the pulse of the fluid, which is no damage.
        squares = np.square((self._measured - fitted) / sigma) * ~scan.gtab.b0s_mask
        is_in_slice = slices == np.arange(len(fit.outliers))[:, None]
        counts = is_in_slice.sum(axis=1, keepdims=True)
        sums = is_in_slice @ squares
        self.misfits = np.sqrt(sums / counts.clip(1))
        self._worst_misfit = np.sqrt(squares.mean(axis=0).max())
        damage = sums + _LOST**2 * counts * fit.outliers
        self._has_spike_left = _is_striped(scan, fit, sums)
        self._has_spike = _is_striped(scan, fit, damage)
        self.worst_volume = int(damage.sum(axis=0).argmax())
        self.worst_slice = int(damage[:, self.worst_volume].argmax())

    def measures(self, whole: Sequence[NDArray], has_brain: bool) -> dict[str, Any]:
        """Return the report's entry "quality", which docs/file-formats.md explains.

        Ghosts are sought in the worst volume, and in some `whole` ones with their air.
        """
        scan = self._scan
        with np.errstate(invalid="ignore", divide="ignore"):  # a flat image has none
            correlation = neighboring_dwi_correlation(self._measured, scan.gtab)
        images = *whole, scan.data[..., self.worst_volume]
        shares = map_items(lambda image: _ghosts(finite(image), self._voxels), images)
        cnr = {}
        power = 0
        for bval, volumes in _shells(scan).items():
            if len(volumes) >= _FEWEST_DIRECTIONS:
                cnr[bval] = np.median(self._fitted[:, volumes].std(axis=1))
                power += len(volumes) * cnr[bval] ** 2
        return {
            "neighbour_correlation": correlation,
            "cnr": cnr,
            "total_cnr": np.sqrt(power) if cnr else None,
            "worst_volume_residual": self._worst_misfit,
            "spike_found": self._has_spike,
            "spike_left": self._has_spike_left,
            "ghost": max(itertools.chain(*shares), default=None),
            "brain_found": has_brain,
            "brain_cut": _cut_share(self._brain) if has_brain else None,
        }


def describe_protocol(scan: Scan) -> dict[str, str]:
    """Return how a scan was acquired, in words that are equal for equal protocols."""
    shells = [f"{len(volumes)} at b={bval}" for bval, volumes in _shells(scan).items()]
    # Twice, or the last bits of an oblique affine would decide how 1.875 is rounded.
    sides = " x ".join(map(str, voxel_size_of(scan.affine).round(4).round(2)))
    protocol = {"directions": ", ".join(shells), "voxels": f"{sides} mm"}
    if seconds := positive_number(scan.sidecar, "EchoTime"):
        protocol["echo time"] = f"{1000 * seconds:.0f} ms"
    if tesla := positive_number(scan.sidecar, "MagneticFieldStrength"):
        protocol["field strength"] = f"{tesla:.2g} T"
    if scan.phase_axis is not None:
        ways = "left-right", "front-back", "head-foot"
        protocol["phase encoding"] = ways[world_axes(scan.affine)[scan.phase_axis]]
    return protocol


def _shells(scan: Scan) -> dict[int, NDArray]:
    """Return the volumes of each shell, by its b-value without the scanner's jitter."""
    weighted = np.flatnonzero(~scan.gtab.b0s_mask)
    bvals = scan.gtab.bvals[weighted]
    return {
        _nominal(np.median(bvals[members])): weighted[members]
        for members in shell_members(bvals)
    }


def _nominal(bval: float) -> int:
    """Return a b-value to the nearest 10, and from about 1000 on to the nearest 50."""
    step = 10 if bval < 975 else 50
    return step * round(bval / step)


def _is_striped(scan: Scan, fit: JointSpatialAngularFit, squares: NDArray) -> bool:
    """Return whether a spike is in the slice of the largest `squares`, (slices, N).

    Only a correction of motion looks for spikes. Without it they stay, or pass for
    slices that are too bright.
    """
    index, volume = np.unravel_index(squares.argmax(), squares.shape)
    inside = np.moveaxis(fit.mask, fit.slice_axis, 0)[index]
    values = finite(scan.data[(slice(None),) * fit.slice_axis + (index,)]).T * inside.T
    totals = values.sum(axis=(1, 2))
    deviations = values - totals[:, None, None] * inside.T / max(inside.sum(), 1)
    return bool(find_spikes(deviations, totals)[volume])


def _ghosts(image: NDArray, voxels: NDArray) -> list[float]:
    """Return how strongly the detail at `voxels`, (3, V), recurs half a view away.

    There is one share for each axis along which that place is dim enough to tell. The
    detail is compared, since noise and scalp may be bright there, but lack that detail.
    """
    smooth = uniform_filter(image.T, _DETAIL).T
    level = smooth[tuple(voxels)]
    detail = image[tuple(voxels)] - level
    is_clear = abs(detail) > np.quantile(abs(detail), 0.75)
    shares = []
    for axis, length in enumerate(image.shape):
        moved = list(voxels)
        moved[axis] = (voxels[axis] + length // 2) % length
        there = image[tuple(moved)]
        level_there = smooth[tuple(moved)]
        is_dim = is_clear & (level_there < _DIMMER * level)
        shows = is_dim & (there != 0)
        # Where the air is blank, only the brain's own rim is left, which is no ghost.
        if shows.sum() >= max(_FEWEST_PLACES, _LEAST_IMAGED * is_dim.sum()):
            share = np.median((there - level_there)[shows] / detail[shows])
            shares.append(max(float(share), 0.0))
    return shares


def _cut_share(brain: NDArray[np.bool_]) -> float:
    """Return the largest section at which the brain ends, over its widest that way."""
    shares = []
    for axis in range(3):
        areas = np.moveaxis(brain, axis, 0).sum(axis=(1, 2))
        # Motion may empty the outermost slice, and zeros may lie around the image.
        ends = [*areas[:2], *areas[-2:], *np.trim_zeros(areas)[[0, -1]]]
        shares.append(max(ends) / areas.max())
    return max(shares)
