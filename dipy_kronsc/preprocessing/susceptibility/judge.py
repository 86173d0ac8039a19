"""The one judge of every field: is it plausible, and does it help?

A witness is anything that shows the head's true shape. A field helps if the run agrees
with it better once it is corrected.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import local_detail
from dipy_kronsc.preprocessing.susceptibility.encodings import Encoding

# Of any witness's score: what chance gives or takes. A right field gains 0.01 to 0.4.
DOUBT = 0.004
# Of the brain. Real fields fold under 1% at twice their size, and 4 to 10% at 2 pi.
_MOST_FOLDED = 0.05
_FURTHEST = 50.0  # mm, for all but a hundredth of the brain; real ones stay under 20
_BRIGHT_QUANTILE = 0.7  # it lies in the brain's tissue, even in a loose mask
_RIM = 2  # voxels, in which the brain mixes with bone
# mm. What is finer is the tissue's own texture, and what is smoother is the coil's.
_FINEST_PILE = 3.0
_WIDEST_PILE = 10.0
# The faults of a right field print a brightness of their own, which grows as the square
# of its strength. At this share of it, the pile-up that it undoes still prevails.
_TRIAL_STRENGTH = 0.75
_FAR_STRONGER = 4  # so many times a right field are far worse, even at that share
_LEAST_JACOBIAN = 0.05


class UnusableFieldError(ValueError):
    """A source gives no field to use; the text is a clause that can follow "since"."""


@dataclass(frozen=True)
class Proposal:
    """What one source says of the first run.

    Attributes
    ----------
    field : ndarray, shape (X, Y, Z)
        In Hz.
    encoding : Encoding
        That of the run, where its sidecar leaves a choice.
    known : ndarray of bool, shape (X, Y, Z)
        The voxels that the source showed.
    remark : str
        A warning that goes with it, if any.
    """

    field: NDArray
    encoding: Encoding
    known: NDArray[np.bool_]
    remark: str = ""


class Witness:
    """One piece of evidence.

    Parameters
    ----------
    harm : str
        The clause that says that a field does not help, by this evidence.
    score : callable
        From a field in Hz and an encoding to how well the corrected run agrees.
    doubt : float, optional
        What the score may lose before the witness objects.
    """

    def __init__(
        self,
        harm: str,
        score: Callable[[NDArray, Encoding], float],
        doubt: float = DOUBT,
    ) -> None:
        self.doubt = doubt
        self.harm = harm
        self._score = score
        self._baseline: float | None = None

    def gain(self, field: NDArray, encoding: Encoding) -> float:
        """Return by how much `field` raises the score over that of no field."""
        if self._baseline is None:
            self._baseline = self._score(np.zeros_like(field), encoding)
        return self._score(field, encoding) - self._baseline


class Judge:
    """What is known of the first run, whatever the source of its field.

    Parameters
    ----------
    b0, weighted : ndarray, shape (X, Y, Z)
        The run's mean images.
    head : Head

    Attributes
    ----------
    brain : ndarray of bool, shape (X, Y, Z)
        Roughly: what is bright in the `weighted` image.
    """

    def __init__(self, b0: NDArray, weighted: NDArray, head: Head) -> None:
        self.b0 = b0
        self.head = head
        self._weighted = weighted
        typical = np.quantile(weighted[head.mask], _BRIGHT_QUANTILE)
        self.brain = head.mask & (weighted >= typical / 2)

    def coverage(self, proposal: Proposal) -> float:
        """Return the share of the brain that the source showed."""
        return float(proposal.known[self.brain].mean())

    def implausibility(self, field: NDArray, encoding: Encoding) -> str | None:
        """Return a clause on why no scanner distorts so, or None."""
        shift = field * encoding.seconds
        folded = np.mean(_jacobian(shift, encoding.axis)[self.brain] <= 0)
        if folded > _MOST_FOLDED:
            return f"it would fold {folded:.0%} of the brain"
        far = np.percentile(abs(shift[self.brain]), 99)
        far *= self.head.voxel_size[encoding.axis]
        return f"it would move the brain by {far:.0f} mm" if far > _FURTHEST else None

    def check(self, proposal: Proposal, witnesses: Sequence[Witness]) -> None:
        """Raise UnusableFieldError if it is implausible, or any witness objects."""
        if reason := self.implausibility(proposal.field, proposal.encoding):
            raise UnusableFieldError(reason)
        for witness in witnesses:
            if witness.gain(proposal.field, proposal.encoding) < -witness.doubt:
                raise UnusableFieldError(witness.harm)

    def is_too_weak(self, field: NDArray, encoding: Encoding) -> bool:
        """Return whether the run's own brightness asks for twice `field`, or more."""
        middle = np.median(field[self.brain])
        stronger = middle + _FAR_STRONGER * (field - middle)
        gain = self.own_witness.gain
        return gain(stronger, encoding) > gain(field, encoding) + DOUBT

    @cached_property
    def own_witness(self) -> Witness:
        """The run itself, which is brighter wherever its signal has piled up.

        The ratio of its two images tells a voxel's tissue, and no distortion changes
        it. The score is how even the brightness is that this ratio does not explain.
        """
        core = self.brain | ndimage.binary_closing(self.brain, iterations=_RIM)
        core = ndimage.binary_erosion(core, iterations=_RIM, border_value=1)
        core &= np.minimum(self.b0, self._weighted) > 0
        if self.head.is_too_small:  # then it says nothing
            core[:] = False
        brightness = np.log(np.where(core, self._weighted, 1))
        ratio = np.log(np.where(core, self.b0, 1)) - brightness
        tissues = np.array([ratio, ratio**2])
        regressors = np.transpose([self._piles(image, core) for image in tissues])
        slopes = np.linalg.lstsq(regressors, self._piles(brightness, core))[0]
        brightness -= np.tensordot(slopes, tissues, 1)

        def evenness(field: NDArray, encoding: Encoding) -> float:
            axis = encoding.axis
            middle = np.median(field[self.brain])
            shift = (middle + _TRIAL_STRENGTH * (field - middle)) * encoding.seconds
            jacobian = _jacobian(shift, axis).clip(_LEAST_JACOBIAN)
            # The nearest voxel, since any interpolation would itself make it even.
            seen = np.rint(np.indices(shift.shape, sparse=True)[axis] + shift)
            seen = seen.astype(int).clip(0, shift.shape[axis] - 1)
            inside = np.take_along_axis(core, seen, axis)
            if not inside.any():
                return 0.0
            corrected = np.take_along_axis(brightness, seen, axis) + np.log(jacobian)
            piles = abs(self._piles(corrected, inside))
            return -np.log(np.average(piles, weights=jacobian[inside]) + 1e-6)

        return Witness("it makes the scan's brightness less even", evenness)

    def _piles(self, image: NDArray, inside: NDArray[np.bool_]) -> NDArray:
        """Return the detail of the size of a pile-up, in the V voxels `inside`."""
        fine = tuple(_FINEST_PILE / self.head.voxel_size)
        coarse = tuple(_WIDEST_PILE / self.head.voxel_size)
        return local_detail(image, inside, fine, coarse)


def _jacobian(shift: NDArray, axis: int) -> NDArray:
    return 1 + ndimage.correlate1d(shift, [-0.5, 0, 0.5], axis, mode="nearest")
