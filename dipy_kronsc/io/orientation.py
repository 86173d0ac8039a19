"""Whether the gradient directions fit the anatomy, or have axes flipped or swapped."""

import itertools
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.tensor import plain_tensors

_STEP = 2.0  # voxels
_MOST_SEEDS = 15_000  # voxels of the mask that are looked at
_ANISOTROPIC_SHARE = 0.3  # of those, the most anisotropic become seeds
_FEWEST_SEEDS = 100  # with fewer, no repair beats another
_FIRST_SEEDS = 300  # for speed, all the swaps are tried on only so many
_FINALISTS = 6  # the best so many repairs are then tried on all seeds
_SIGNIFICANCE = 5.0  # a repair must win by this many standard errors,
_MARGIN = 0.02  # and by this much coherence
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
_FLIPS = _REPAIRS[:4]  # the repairs that swap no axes
_AS_WRITTEN = _FLIPS[0]
_X_NEGATED = _FLIPS[1]
# Negating x as well comes to these flips, since a direction's sign does not matter.
_WITH_X_NEGATED = {-1: 0, 0: -1, 1: 2, 2: 1}


class FibreCheck:
    """How continuous a scan's fibres are, after each possible repair of its table.

    A step along a true fibre direction lands in the same bundle, where the direction is
    much the same. A step along a mirrored or rotated one often does not. A seed's
    coherence is the squared cosine between its tensor's axis and the axis where it
    lands, as a mean over a step forwards and a step backwards.

    Parameters
    ----------
    data : ndarray, shape (X, Y, Z, N)
    gtab : GradientTable
        With the directions as the file has them.
    mask : ndarray of bool, shape (X, Y, Z)
    voxel_size : ndarray, shape (3,)
    """

    def __init__(
        self, data: NDArray, gtab: GradientTable, mask: NDArray, voxel_size: NDArray
    ) -> None:
        self._data = data
        self._gtab = gtab
        self._mask = mask
        self._step_in_voxels = _STEP * voxel_size.mean() / voxel_size
        # In NIfTI's own order, in which the data is read several times faster.
        voxels = np.argwhere(mask.T)[:, ::-1]
        self._box = voxels.min(axis=0), voxels.max(axis=0)
        voxels = voxels[:: 1 + len(voxels) // _MOST_SEEDS]
        directions, linearity = self._tensor_axes(voxels)
        is_seed = linearity > np.quantile(linearity, 1 - _ANISOTROPIC_SHARE)
        seeds = voxels[is_seed]
        directions = directions[is_seed]

        stride = 1 + len(seeds) // _FIRST_SEEDS
        self._scores = self._score(_REPAIRS, seeds[::stride], directions[::stride])
        best = self._ranked()[:_FINALISTS]
        finalists = _FLIPS
        if best[0] not in (_AS_WRITTEN, _X_NEGATED):
            finalists = sorted({*_FLIPS, *best})
        self._scores = self._score(finalists, seeds, directions)

    def follows_fsl(self) -> bool | None:
        """Return whether x is to be negated; None unless one way is clearly right."""
        for one, other in itertools.permutations([_AS_WRITTEN, _X_NEGATED]):
            if self._beats(one, other) and one in self._likely():
                return one == _X_NEGATED
        return None

    def fault(self, is_negated: bool, fsl_advice: str | None) -> str | None:
        """Describe what is wrong with the directions, if the fibres tell.

        Parameters
        ----------
        is_negated : bool
            Whether x is negated on reading.
        fsl_advice : str or None
            What to advise if it is enough to change that.

        Returns
        -------
        str or None
            The rest of a message that starts with "The directions in FILE".
        """
        as_read = _X_NEGATED if is_negated else _AS_WRITTEN
        better = [repair for repair in self._likely() if self._beats(repair, as_read)]
        if not better:
            return None
        flips = [repair.flipped for repair in better]
        if is_negated:
            flips = [_WITH_X_NEGATED[flipped] for flipped in flips]
        flips.sort()
        if better[0] in _FLIPS:
            name = "xyz"[flips[0]]
            found = f"the {name} axis flipped, so the ODFs may be mirrored"
            advice = f"Negate the {name} component of every direction."
            if fsl_advice and name == "x":
                advice = fsl_advice
        else:
            names = ["xyz"[axis] for axis in better[0].order]
            if flips[0] >= 0:
                names[flips[0]] = f"-{names[flips[0]]}"
            found = "their axes swapped, so the ODFs may point the wrong way"
            advice = f"Write each direction (x, y, z) as ({', '.join(names)})."
        if len(flips) > 1:  # the fibres lie in one plane
            advice += f" This scan cannot tell that from a flip of {'xyz'[flips[1]]}."
        return f"fit the anatomy clearly better with {found}. {advice}"

    def _likely(self) -> list[_Repair]:
        """Return the best repair, and those of its order that it does not beat.

        It swaps axes only if it beats every repair of another order.
        """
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
        """Return the repairs that enough seeds can judge, the best first."""
        mean_gains = {}
        for repair, (coherence, _) in self._scores.items():
            gains = self._gains(repair, _AS_WRITTEN)
            if repair in _FLIPS or len(gains) > len(coherence) / 3:
                mean_gains[repair] = gains.sum() / max(len(gains), 1)
        return sorted(mean_gains, key=lambda repair: -mean_gains[repair])

    def _beats(self, one: _Repair, other: _Repair) -> bool:
        """Return whether `one` repair gives clearly more coherence than the `other`."""
        gains = self._gains(one, other)
        if len(gains) < _FEWEST_SEEDS:
            return False
        standard_error = gains.std() / np.sqrt(len(gains))
        return gains.mean() > max(_MARGIN, _SIGNIFICANCE * standard_error)

    def _gains(self, one: _Repair, other: _Repair) -> NDArray:
        """Return the coherence of `one` less that of `other`, at each fair seed."""
        coherence, is_fair = self._scores[one]
        other_coherence, other_is_fair = self._scores[other]
        gains = coherence - other_coherence
        if one.order == other.order:
            return gains
        # In a thin slab, an order that steps across the slices would stay put, and win.
        return gains[is_fair & other_is_fair]

    def _score(
        self, repairs: list[_Repair], seeds: NDArray, directions: NDArray
    ) -> dict[_Repair, tuple[NDArray, NDArray]]:
        """Step from the `seeds` along their `directions`, (S, 3), after each repair.

        Returns
        -------
        dict
            For each of the R repairs, the seeds' coherence, (S,), and whether their
            steps are fair: not empty, and within the mask's bounding box.
        """
        orders = [repair.order for repair in repairs]
        signs = np.where(np.arange(3) == [[r.flipped] for r in repairs], -1, 1)
        steps = np.rint(directions[:, orders] * signs * self._step_in_voxels)
        steps = steps.astype(int).swapaxes(0, 1)
        targets = np.array([seeds + steps, seeds - steps])  # (2, R, S, 3)
        is_inside = (targets == targets.clip(*self._box)).all(axis=(0, 3))
        is_fair = is_inside & steps.any(axis=2)

        # Many steps land in the same voxel, whose tensor is fitted once.
        shape = self._mask.shape
        landings = np.ravel_multi_index(tuple(targets.T), shape, "clip", "F").T
        distinct, which = np.unique(landings, return_inverse=True)
        voxels = np.unravel_index(distinct, shape, "F")
        axes, _ = self._tensor_axes(np.transpose(voxels))
        axes = axes * self._mask[voxels][:, None]
        cosines = np.sum(axes[which.reshape(landings.shape)] * directions, axis=3)
        coherence = np.mean(cosines**2, axis=0)
        return {repair: (coherence[i], is_fair[i]) for i, repair in enumerate(repairs)}

    def _tensor_axes(self, voxels: NDArray) -> tuple[NDArray, NDArray]:
        """Return the main axis, (S, 3), and how much it stands out, at `voxels`."""
        values, vectors = plain_tensors(self._data[tuple(voxels.T)], self._gtab)
        linearity = np.where(values[:, 0] > 0, values[:, 2] - values[:, 1], 0)
        return vectors[..., 2], linearity
