"""A measured field map, read as the evidence says, and placed on a run's grid."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
# A magnitude without its skull shows little but a wrong outline, and can lose this much
# by a right field. So the run's own brightness may add as much.
_FAINT = 0.02
_HOPELESS = 0.1  # lost in that; no better place of the head wins it back
# The field places the b0, which places the field; a third round adds 0.02 voxels.
_ROUNDS = LEVELS[:-1], LEVELS[1:-1]

# The factors by which a map is commonly off, besides its sign: Hz for rad/s or the
# reverse, and a prefix of its unit.
_SLIPS = 2 * np.pi, 1 / (2 * np.pi), 1e3, 1e-3, 1e6, 1e-6
# The standard deviation of the field in a brain, in Hz. At 3 T it is 14 to 23.
_USUAL_HERTZ = 3.0, 120.0
_LEAST_HERTZ = 0.5  # even at a low field strength
# Another reading must gain so many times what the stated one does. One that is too
# weak by 2 pi gains under a third of what the right one does.
_TRUST = 2
_ADVICE = "Check its Units or echo times, and the scan's encoding and readout time"


@dataclass(frozen=True)
class _PlacedMap:
    """A map, and where its head lies in the run of a `judge`.

    Attributes
    ----------
    to_map : ndarray, shape (4, 4)
        From the run's voxels to the map's, by their headers.
    move : ndarray, shape (4, 4)
        The head's, in the coordinates of a transform.
    """

    field_map: FieldMap
    judge: Judge
    to_map: NDArray
    move: NDArray

    def field(self) -> NDArray[np.float32]:
        """Return the field in Hz on the run's grid, (X, Y, Z)."""
        return self._on_grid(self.field_map.hertz, order=1, mode="nearest")

    def known(self) -> NDArray[np.bool_]:
        """Return the voxels of the run, (X, Y, Z), in which the field was measured."""
        return self._on_grid(self.field_map.known, order=0, mode="grid-constant")

    def registered(
        self, shift: Shift | None, levels: Sequence[MotionLevel]
    ) -> tuple["_PlacedMap", float]:
        """Move it to the b0 after any `shift`; also return the shared information."""
        assert self.field_map.magnitude is not None
        b0 = self.judge.b0
        head = self.judge.head
        warp = Warp(b0.shape, self._matrix())
        magnitude, seen = resample(self.field_map.magnitude, None, warp)
        corrected, _ = resample(b0, None, Warp(b0.shape, np.eye(4), shift=shift))
        images = (
            partial(Blurred, np.sqrt(abs(magnitude)), seen > 0, head),
            partial(Blurred, np.sqrt(abs(corrected)), None, head),
        )
        step, information = register_rigidly(images, head, levels)
        return replace(self, move=self.move @ step), information

    def _matrix(self) -> NDArray:
        return self.to_map @ self.judge.head.in_voxels(self.move)

    def _on_grid(self, image: NDArray, order: int, mode: str) -> NDArray:
        shape = self.judge.b0.shape
        return ndimage.affine_transform(
            image, self._matrix(), output_shape=shape, order=order, mode=mode
        )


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
    head = judge.head
    to_map = np.linalg.solve(field_map.affine, scan.affine)
    placed = _PlacedMap(field_map, judge, to_map, np.eye(4))
    if not placed.known()[judge.brain].any():
        raise UnusableFieldError("it covers no part of the scan's brain")
    stated = 1 if has_polarity else None
    if field_map.magnitude is None or head.is_too_small:  # it is taken to have stayed
        harm = witness.harm
        places = dict.fromkeys(_readings(placed, encoding, stated), placed)
        hertz = placed.field()
        gains = {f: witness.gain(f * hertz, encoding) for f in places}
        # This evidence is lenient on a reading that is twice too strong.
        for factor in places.keys() - {stated}:
            half = witness.gain(factor / 2 * hertz, encoding)
            if half > gains[factor] + DOUBT:
                gains[factor] = -np.inf
    else:
        harm = "it makes the scan match the map's own magnitude less"
        places, gains = _by_magnitude(placed, encoding, stated)
    merits = dict(gains)
    # The stated reading is trusted, unless the run itself finds it too weak.
    if stated in gains and not judge.is_too_weak(places[stated].field(), encoding):
        merits[stated] = max(gains[stated], _TRUST * gains[stated]) + DOUBT
    factor = max(merits, key=merits.__getitem__)
    if gains[factor] < (-DOUBT if factor == stated else DOUBT):
        raise UnusableFieldError(
            f"{harm} in every reading, as if it were of another visit. {_ADVICE}"
        )

    field = factor * places[factor].field()
    known = places[factor].known()
    if not has_polarity:
        logger.info("The sidecar lacks the polarity, so the images have chosen it.")
        if factor < 0:
            encoding = Encoding(encoding.axis, -encoding.seconds)
            field = -field
            factor = -factor
    remarks = []
    if factor != 1:
        remarks.append(f"fits the scan only with {_describe(factor)}, and is used so")
    if judge.is_too_weak(field, encoding):
        remarks.append(
            "seems to undo only a part of the distortion. It may lack some of the "
            "scan's field, as after another shim, or its scale may be off"
        )
    remark = f"The field map {field_map.path} {', but '.join(remarks)}. {_ADVICE}."
    return Proposal(field, encoding, known, remark if remarks else "")


def _readings(
    placed: _PlacedMap, encoding: Encoding, stated: float | None
) -> list[float]:
    """Return the factors by which the map may have to be read, or raise if none.

    Of so many, one may suit an outline by chance. So all but the `stated` one must also
    suit the run's own brightness.
    """
    judge = placed.judge
    field = placed.field()
    hertz = field[placed.known() & judge.brain].std()
    if not hertz > 0:
        raise UnusableFieldError("it holds only noise or a constant")
    low, high = _USUAL_HERTZ
    scales = [1.0] if hertz > _LEAST_HERTZ else []
    scales += [slip for slip in _SLIPS if low < slip * hertz < high]
    factors = [
        factor
        for factor in (*scales, *(-scale for scale in scales))
        if not judge.implausibility(factor * field, encoding)
        if factor == stated or judge.own_witness.gain(factor * field, encoding) > -DOUBT
    ]
    if not factors:
        reason = judge.implausibility(field, encoding) or "no reading suits the scan"
        raise UnusableFieldError(f"{reason}. {_ADVICE}")
    return factors


def _by_magnitude(
    placed: _PlacedMap, encoding: Encoding, stated: float | None
) -> tuple[dict[float, _PlacedMap], dict[float, float]]:
    """Return each reading's place, and what the b0 gains by it in shared information.

    Raises UnusableFieldError if the magnitude matches the b0 in none.
    """
    assert placed.field_map.magnitude is not None
    head = placed.judge.head
    start, before = placed.registered(None, _ROUNDS[0])
    if head.distance(start.move - np.eye(4)) * head.side > _FURTHEST:
        raise UnusableFieldError(_ANOTHER_HEAD)
    start.move[:3, :3] = np.eye(3)  # a distortion passes for a turn of up to 6 degrees
    factors = _readings(start, encoding, stated)
    places = dict.fromkeys(factors, start)
    gains: dict[float, float] = {}
    for factor, levels in itertools.product(factors, _ROUNDS):
        if gains.get(factor, 0) > -_HOPELESS:
            shift = Shift.of(factor * places[factor].field(), *encoding)
            places[factor], after = places[factor].registered(shift, levels)
            gains[factor] = after - before
    best = max(0, *gains.values())
    if best < _CLEAR_GAIN and before + best < _SAME_HEAD:
        raise UnusableFieldError(_ANOTHER_HEAD)
    if not np.median(placed.field_map.magnitude):  # it has been masked
        for factor, place in places.items():
            own = placed.judge.own_witness.gain(factor * place.field(), encoding)
            gains[factor] += np.clip(own, 0, _FAINT)
    return places, gains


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
