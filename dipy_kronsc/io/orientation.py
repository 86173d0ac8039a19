"""Whether the gradient directions fit the anatomy, or have axes flipped or swapped."""

import itertools
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.tensor import plain_tensors

_STEP = 2.0  # voxels
_MOST_SEEDS, _FEWEST_SEEDS, _ANISOTROPIC_SHARE = 15_000, 100, 0.3
# For speed, all swaps are tried on so many seeds, and only the best few on the rest.
_FIRST_SEEDS, _FINALISTS = 300, 6
# A repair must win by this many standard errors, and by this much coherence.
_SIGNIFICANCE, _MARGIN = 5.0, 0.02
_TIE = 0.2  # of the range of the flips; a symmetry of the fibres leaves less than this


class _Repair(NamedTuple):
    """The axes in another `order`, and then one of them `flipped`; -1 for none."""

    order: tuple[int, ...]
    flipped: int


_REPAIRS = [
    _Repair(order, flipped)
    for order in itertools.permutations(range(3))
    for flipped in range(-1, 3)
]
_FLIPS = _REPAIRS[:4]
# Negating x as well comes to these flips, since a direction's sign does not matter.
_WITH_X = {-1: 0, 0: -1, 1: 2, 2: 1}


class FibreCheck:
    """How continuous a scan's fibres are, after each possible repair of its table.

    A step along a true fibre direction lands in the same bundle, where the direction is
    much the same. A step along a mirrored or rotated one often does not.
    """

    def __init__(
        self, data: NDArray, gtab: GradientTable, mask: NDArray, voxel_size: NDArray
    ) -> None:
        self._data, self._gtab, self._mask = data, gtab, mask
        self._steps = _STEP * voxel_size.mean() / voxel_size
        # In NIfTI's own order, in which the data is read several times faster.
        seeds = np.argwhere(mask.T)[:, ::-1]
        self._box = seeds.min(axis=0), seeds.max(axis=0)
        seeds = seeds[:: 1 + len(seeds) // _MOST_SEEDS]
        directions, linearity = self._fibres(seeds)
        chosen = linearity > np.quantile(linearity, 1 - _ANISOTROPIC_SHARE)
        seeds, directions = seeds[chosen], directions[chosen]
        stride = 1 + len(seeds) // _FIRST_SEEDS
        self._try(_REPAIRS, seeds[::stride], directions[::stride])
        best = self._ranked()[:_FINALISTS]
        finalists = [] if best[0] in _FLIPS[:2] else sorted(set(best) - set(_FLIPS))
        self._try(_FLIPS + finalists, seeds, directions)

    def follows_fsl(self) -> bool | None:
        """Return whether x is to be negated; None unless one way is clearly right."""
        for one, other in itertools.permutations(_FLIPS[:2]):
            if self._beats(one, other) and one in self._likely():
                return one.flipped == 0
        return None

    def fault(self, is_negated: bool, fsl_advice: str | None) -> str | None:
        """Return what is wrong with the directions and the repair, if the fibres tell.

        `is_negated` says whether x is negated on reading, and `fsl_advice` is the
        repair if it is enough to change that.
        """
        better = [r for r in self._likely() if self._beats(r, _FLIPS[is_negated])]
        if not better:
            return None
        flips = sorted(_WITH_X[r.flipped] if is_negated else r.flipped for r in better)
        if better[0] not in _FLIPS:
            order = enumerate(better[0].order)
            names = ", ".join("-" * (i == flips[0]) + "xyz"[axis] for i, axis in order)
            found = "their axes swapped, so the ODFs may point the wrong way"
            advice = f"Write each direction (x, y, z) as ({names})."
        else:
            name = "xyz"[flips[0]]
            found = f"the {name} axis flipped, so the ODFs may be mirrored"
            advice = f"Negate the {name} component of every direction."
            advice = fsl_advice if fsl_advice and name == "x" else advice
        if len(flips) > 1:  # the fibres lie in one plane
            advice += f" This scan cannot tell that from a flip of {'xyz'[flips[1]]}."
        return f"fit the anatomy clearly better with {found}. {advice}"

    def _likely(self) -> list[_Repair]:
        """Return the best. They swap axes only if that beats any other order."""
        ranked = self._ranked()
        best = ranked[0]
        rivals = [repair for repair in ranked if repair.order != best.order]
        if best not in _FLIPS and not all(self._beats(best, r) for r in rivals):
            best = next(repair for repair in ranked if repair in _FLIPS)
            span = max(self._gains(best, flip).mean() for flip in _FLIPS)
            if self._gains(ranked[0], best).mean() > _TIE * span:
                return []  # many orders fit alike, so no bundle is followed by any
        return [r for r in ranked if r.order == best.order and not self._beats(best, r)]

    def _ranked(self) -> list[_Repair]:
        """Return the repairs that can be judged, the best first."""
        gains = {repair: self._gains(repair, _FLIPS[0]) for repair in self._scores}
        most = len(gains[_FLIPS[0]])
        judged = [r for r in gains if r in _FLIPS or len(gains[r]) > most / 3]
        return sorted(judged, key=lambda r: -gains[r].sum() / max(len(gains[r]), 1))

    def _beats(self, one: _Repair, other: _Repair) -> bool:
        gains = self._gains(one, other)
        return len(gains) >= _FEWEST_SEEDS and bool(
            gains.mean() > max(_MARGIN, _SIGNIFICANCE * gains.std() / len(gains) ** 0.5)
        )

    def _gains(self, one: _Repair, other: _Repair) -> NDArray:
        (first, is_fair), (second, is_fair_too) = self._scores[one], self._scores[other]
        # In a thin slab, an order that steps across the slices would stay put, and win.
        return (first - second)[(is_fair & is_fair_too) | (one.order == other.order)]

    def _try(self, repairs: list[_Repair], seeds: NDArray, directions: NDArray) -> None:
        """Keep each seed's coherence, and whether it stepped within the mask's box."""
        signs = np.where(np.arange(3) == [[r.flipped] for r in repairs], -1, 1)
        repaired = directions[:, [repair.order for repair in repairs]] * signs
        steps = np.rint(repaired * self._steps).astype(int).swapaxes(0, 1)
        wanted, shape = np.array([seeds + steps, seeds - steps]), self._mask.shape
        is_inside = (wanted == wanted.clip(*self._box)).all(axis=(0, 3))
        is_fair = is_inside & steps.any(axis=2)
        landings = np.ravel_multi_index(tuple(wanted.T), shape, "clip", "F").T
        places, which = np.unique(landings, return_inverse=True)
        voxels = np.unravel_index(places, shape, "F")
        met = self._fibres(np.transpose(voxels))[0] * self._mask[voxels][:, None]
        cosines = np.sum(met[which.reshape(landings.shape)] * directions, axis=3)
        scores = zip(np.mean(cosines**2, axis=0), is_fair, strict=True)
        self._scores = dict(zip(repairs, scores, strict=True))

    def _fibres(self, voxels: NDArray) -> tuple[NDArray, NDArray]:
        """Return each voxel's main direction, and how much it stands out."""
        values, vectors = plain_tensors(self._data[tuple(voxels.T)], self._gtab)
        return vectors[..., 2], (values[:, 2] - values[:, 1]) * (values[:, 0] > 0)
