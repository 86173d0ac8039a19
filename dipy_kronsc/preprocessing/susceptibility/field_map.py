"""A measured field map, read as the evidence says, and placed on a run's grid."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.field_maps import FieldMap
from dipy_kronsc.preprocessing.motion.between_groups import LEVELS, register_rigidly
from dipy_kronsc.preprocessing.motion.group import MotionLevel
from dipy_kronsc.preprocessing.motion.volumes import Blurred
from dipy_kronsc.preprocessing.motion.warp import Shift, Warp, resample
from dipy_kronsc.preprocessing.susceptibility.encodings import Encoding
from dipy_kronsc.preprocessing.susceptibility.judge import (
    DOUBT,
    Judge,
    Proposal,
    UnusableFieldError,
    Witness,
)

# Of the information that the corrected b0 shares with the map's magnitude. One head has
# 0.76 to 0.91, and another up to 0.56.
_SAME_HEAD = 0.6
_CLEAR_GAIN = 0.1  # in that, by the correction; another head gains up to 0.07
_FURTHEST = 20.0  # mm; a head that lies further away has left the scanner meanwhile
_ANOTHER_HEAD = "its magnitude seems to be of another head or visit"
_TRIAL_LEVELS = LEVELS[1:-1]  # from a head that is nearly in place

# The factors by which a map is commonly off: its sign, Hz for rad/s or the reverse, and
# a prefix of its unit.
_SLIPS = [
    sign * turn * prefix
    for sign, turn, prefix in itertools.product(
        (1, -1), (1, 2 * np.pi, 1 / (2 * np.pi)), (1, 1e3, 1e-3, 1e6, 1e-6)
    )
]
# The standard deviation of the field in a brain, in Hz. At 3 T it is 14 to 23.
_USUAL_HERTZ = 3.0, 120.0
_LEAST_HERTZ = 0.5  # even at a low field strength
_ADVICE = "Check its Units or echo times, and the scan's encoding and readout time"


def propose_field_map(
    field_map: FieldMap,
    scan: Scan,
    encoding: Encoding,
    has_polarity: bool,
    judge: Judge,
    witness: Witness,
) -> Proposal:
    """Return the field of a map in its best reading, or raise UnusableFieldError.

    Parameters
    ----------
    field_map : FieldMap
    scan : Scan
        The first run.
    encoding : Encoding
    has_polarity : bool
        Whether the sign of that encoding is known.
    judge : Judge
    witness : Witness
        It chooses among the readings, if the map has no magnitude to do that.
    """
    placed = _PlacedMap(field_map, scan, judge)
    known = placed.known()[judge.brain]
    if not known.any():
        raise UnusableFieldError("it covers no part of the scan's brain")
    if placed.can_register:
        placed.register(None, LEVELS[:-1])
        witness = Witness(
            "it makes the scan match the map's own magnitude less", placed.information
        )

    field = placed.field()
    stated = {1} if has_polarity else set()
    merits = {
        factor: witness.gain(factor * field, encoding)
        + (0 if factor in stated else -DOUBT)
        for factor in _readings(field, field[judge.brain][known], encoding, judge)
    }
    factor = max(merits, key=merits.__getitem__)
    if placed.can_register and merits[factor] < _CLEAR_GAIN:
        assert witness.baseline is not None
        if witness.baseline + max(merits[factor], 0) < _SAME_HEAD:
            raise UnusableFieldError(_ANOTHER_HEAD)
    if merits[factor] < (-DOUBT if factor in stated else 0):
        raise UnusableFieldError(f"{witness.harm}, however it is read. {_ADVICE}")

    if placed.can_register:
        placed.register(Shift.of(factor * field, *encoding), LEVELS[1:])
    if not has_polarity:
        logger.info("The sidecar lacks the polarity, so the images have chosen it.")
        encoding = encoding._replace(seconds=encoding.seconds * np.sign(factor))
        factor = abs(factor)
    remark = (
        f"The field map {field_map.path} fits the scan only with {_describe(factor)}, "
        f"and is used so. {_ADVICE}."
    )
    return Proposal(
        factor * placed.field(), encoding, placed.known(), remark * (factor != 1)
    )


def _readings(
    field: NDArray, measured: NDArray, encoding: Encoding, judge: Judge
) -> list[float]:
    """Return the factors that make `field` plausible; `measured` is it in the brain."""
    hertz = measured.std()
    low, high = _USUAL_HERTZ
    factors = [
        factor
        for factor in _SLIPS
        if low < abs(factor) * hertz < high
        or (abs(factor) == 1 and hertz > _LEAST_HERTZ)
        if not judge.implausibility(factor * field, encoding)
    ]
    if not factors:
        reason = judge.implausibility(field, encoding) or "it is the same everywhere"
        raise UnusableFieldError(f"{reason}. {_ADVICE}")
    return factors


def _describe(factor: float) -> str:
    """Return how a map is read that is multiplied by `factor`."""
    changes = ["its sign reversed"] if factor < 0 else []
    if np.isclose(abs(factor), 2 * np.pi):
        changes.append("its unit taken for Hz, not rad/s")
    elif np.isclose(abs(factor), 1 / (2 * np.pi)):
        changes.append("its unit taken for rad/s, not Hz")
    elif abs(factor) != 1:
        changes.append(f"its unit multiplied by {abs(factor):.3g}")
    return " and ".join(changes)


class _PlacedMap:
    """A map, and where its head lies in a run.

    Attributes
    ----------
    can_register : bool
        Whether that can be seen. Otherwise the head is taken to have stayed.
    """

    def __init__(self, field_map: FieldMap, scan: Scan, judge: Judge) -> None:
        self._map = field_map
        self._judge = judge
        self._to_map = np.linalg.solve(field_map.affine, scan.affine)
        self._move = np.eye(4)
        self.can_register = not (field_map.magnitude is None or judge.head.is_too_small)

    def field(self) -> NDArray[np.float32]:
        """Return the field in Hz on the run's grid, (X, Y, Z)."""
        return self._on_grid(self._map.hertz, order=1, mode="nearest")

    def known(self) -> NDArray[np.bool_]:
        """Return the voxels of the run, (X, Y, Z), in which the field was measured."""
        return self._on_grid(self._map.known, order=0, mode="grid-constant")

    def information(self, field: NDArray, encoding: Encoding) -> float:
        """Return what the magnitude shares with the b0, once that is corrected."""
        # Less its middle, it leaves the head where the raw b0 has placed it.
        shift = Shift.of(field - np.median(field[self._judge.brain]), *encoding)
        return self._compare(shift, _TRIAL_LEVELS)[1]

    def register(self, shift: Shift | None, levels: Sequence[MotionLevel]) -> None:
        """Move the map to the b0, as that is after any `shift`."""
        head = self._judge.head
        self._move = self._move @ self._compare(shift, levels)[0]
        if head.distance(self._move - np.eye(4)) * head.side > _FURTHEST:
            raise UnusableFieldError(_ANOTHER_HEAD)

    def _matrix(self) -> NDArray:
        return self._to_map @ self._judge.head.in_voxels(self._move)

    def _on_grid(self, image: NDArray, order: int, mode: str) -> NDArray:
        shape = self._judge.b0.shape
        return ndimage.affine_transform(
            image, self._matrix(), output_shape=shape, order=order, mode=mode
        )

    def _compare(
        self, shift: Shift | None, levels: Sequence[MotionLevel]
    ) -> tuple[NDArray, float]:
        """Return the step, (4, 4), to the corrected b0, and the shared information."""
        assert self._map.magnitude is not None
        b0 = self._judge.b0
        head = self._judge.head
        warp = Warp(b0.shape, self._matrix())
        magnitude, seen = resample(self._map.magnitude, None, warp)
        corrected, _ = resample(b0, None, Warp(b0.shape, np.eye(4), shift=shift))
        images = (
            partial(Blurred, np.sqrt(abs(magnitude)), seen > 0, head),
            partial(Blurred, np.sqrt(abs(corrected)), None, head),
        )
        return register_rigidly(images, head, levels)
