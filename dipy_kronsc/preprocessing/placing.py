"""Where each run lies in the result, and which source gives the field."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.gradients import on_shell
from dipy_kronsc.core.scan import Distortion, Scan
from dipy_kronsc.io.bids.sidecar import has_other_shim
from dipy_kronsc.io.field_maps import FieldMap
from dipy_kronsc.preprocessing.joinable import SortedRuns
from dipy_kronsc.preprocessing.runs import AlignedRun
from dipy_kronsc.preprocessing.susceptibility.anatomy import AnatomyMatch
from dipy_kronsc.preprocessing.susceptibility.encodings import (
    Encoding,
    encoded_like,
    has_same_contrast,
    matched_b0s,
    stated_encodings,
    with_encoding,
)
from dipy_kronsc.preprocessing.susceptibility.field import (
    COARSE,
    Details,
    FieldEstimate,
    View,
    estimate_field,
)
from dipy_kronsc.preprocessing.susceptibility.field_map import propose_field_map
from dipy_kronsc.preprocessing.susceptibility.judge import (
    Judge,
    Proposal,
    UnusableFieldError,
    Witness,
)

_FEWEST_DIRECTIONS = 6  # for a shell's mean to be the same whichever they are
_ENOUGH = 0.8  # of the brain; whole sources miss a tenth, at its rim and its ends
_REACH = 15.0  # mm; further from what was measured, no field is better than a guess
# Of the T1's detail that the run explains. A real field gains 0.1, and one that is
# fitted to a scan without distortion 0.01.
_T1_DOUBT = 0.02
# True T1s reach 0.75 to 0.93 of it. Flat images reach 0.57, with a harmful field.
_LEAST_OF_T1 = 0.65


class FieldMeans(NamedTuple):
    """What may give the field, besides the runs.

    Attributes
    ----------
    stated : Scan
        The first run with weighted volumes, before anything of its encoding is guessed.
    maps : sequence of FieldMap
    anatomies : sequence of tuple
        The voxels and the affine of each T1.
    """

    stated: Scan
    maps: Sequence[FieldMap]
    anatomies: Sequence[tuple[NDArray, NDArray]]


class _Source(NamedTuple):
    """Its `kind` and `used` as in `Distortion`, and its `name` in messages."""

    kind: str
    name: str
    propose: Callable[[], Proposal]
    used: tuple[int, ...]


def place_runs(
    runs: list[AlignedRun], sorted_runs: SortedRuns, means: FieldMeans
) -> tuple[list[AlignedRun], NDArray | None]:
    """Find where each run lies in the result, and the field that distorts them.

    Parameters
    ----------
    runs : list of AlignedRun
        The scans and then the references of `sorted_runs`.
    sorted_runs : SortedRuns
    means : FieldMeans

    Returns
    -------
    runs : list of AlignedRun
        Those that give volumes, with their moves and gains. If there is a field they
        have whole encodings, and the first has its `Distortion`.
    field : ndarray of shape (X, Y, Z), or None
        In Hz, on the grid of the first run.
    """
    count = len(sorted_runs.scans)
    search = _FieldSearch(runs, sorted_runs, means)
    scans = [run.scan for run in runs]
    field = None
    estimate = None
    if found := search.best():
        source, proposal = found
        field = proposal.field
        scans = search.encoded(proposal.encoding)
        is_of_runs = source.kind == "runs"
        scans[0] = replace(
            scans[0],
            steps=scans[0].steps + (() if is_of_runs else (source.kind,)),
            distortion=Distortion(
                source.kind,
                search.judge.coverage(proposal),
                bool(means.stated.phase_sign and means.stated.readout_time),
                source.used,
            ),
        )
        estimate = search.of_runs if is_of_runs else None
    elif any(sorted_runs.differ[:count]):
        raise ValueError(
            "The runs are distorted differently, and no field was found to join them "
            "by. Preprocess and fit them apart."
        )

    runs = [replace(run, scan=scan) for run, scan in zip(runs, scans, strict=True)]
    if count == 1:
        return runs[:1], field
    if estimate is None:
        logger.info("Aligning the runs.")
        given = 0 if field is None else field
        estimate = estimate_field(search.views(scans[:count]), search.head, given)
    return [
        replace(run, move=estimate.moves[n], gain=estimate.gains[n])
        for n, run in enumerate(runs[:count])
    ], field


class _FieldSearch:
    """The sources of one scan's field, which are put before the judge in turn."""

    def __init__(
        self, runs: list[AlignedRun], sorted_runs: SortedRuns, means: FieldMeans
    ) -> None:
        self._runs = runs
        self._differ = sorted_runs.differ
        self._has_references = bool(sorted_runs.references)
        self._used_runs = tuple(sorted_runs.used)
        self._means = means
        self._first = runs[0].scan
        self.head = runs[0].alignment.volumes.head
        self._is_reshimmed = any(
            differs and has_other_shim(self._first.sidecar, run.scan.sidecar)
            for run, differs in zip(runs, self._differ, strict=True)
        )
        self._other_runs = Witness("it makes the runs agree less", self._agreement)

    def best(self) -> tuple[_Source, Proposal] | None:
        """Return the first source that holds and covers the brain, or the widest."""
        accepted = []
        for source in self._sources():
            try:
                proposal = source.propose()
                self.judge.check(proposal, self._witnesses(source.kind))
            except UnusableFieldError as error:
                warn(f"{source.name} is not used, since {error}.")
                continue
            accepted.append((source, proposal))
            if self.judge.coverage(proposal) >= _ENOUGH:
                break
            logger.info("%s covers only a part of the brain.", source.name)
        if not accepted:
            return None

        source, proposal = max(accepted, key=lambda one: self.judge.coverage(one[1]))
        coverage = self.judge.coverage(proposal)
        if proposal.remark:
            warn(proposal.remark)
        if coverage < _ENOUGH:
            warn(
                f"{source.name} covers only {coverage:.0%} of the brain, so the rest "
                "stays distorted."
            )
            away = ndimage.distance_transform_edt(~proposal.known, self.head.voxel_size)
            faded = proposal.field * np.exp(-((away / _REACH) ** 2), dtype=np.float32)
            proposal = replace(proposal, field=faded)
        return source, proposal

    def _sources(self) -> Iterator[_Source]:
        """Yield the sources, the most exact first."""
        later = []
        for index, field_map in enumerate(self._means.maps):
            name = f"The field map {field_map.path}"
            propose = partial(self._from_map, field_map)
            source = _Source("field map", name, propose, (index,))
            has_own_shim = not has_other_shim(self._first.sidecar, field_map.sidecar)
            if not self._has_references or (self._is_reshimmed and has_own_shim):
                yield source
            else:
                later.append(source)
        if any(self._differ):
            name = "The run of another encoding"
            yield _Source("runs", name, self._from_runs, self._used_runs)
        yield from later
        if self._anatomy is not None:
            index, match, witness = self._anatomy
            propose = partial(self._from_anatomy, match, witness)
            yield _Source("T1", "The field from the T1", propose, (index,))

    def _witnesses(self, kind: str) -> list[Witness]:
        """Return the evidence on a source of that `kind`, the strongest first.

        Each has been heard on its own field already.
        """
        witnesses = [self._other_runs] if any(self._differ) and kind != "runs" else []
        if self._anatomy is not None and kind != "T1":
            witnesses.append(self._anatomy[-1])
        return witnesses

    @cached_property
    def _anatomy(self) -> tuple[int, AnatomyMatch, Witness] | None:
        """The first T1 that matches the run: its index, the match, and its evidence."""
        for index, t1 in enumerate(self._means.anatomies):
            try:
                match = AnatomyMatch(self._first, self._runs[0].alignment, *t1)
            except ValueError as error:
                warn(f"A T1 is not used for the field. {error}")
                continue
            harm = "it makes the scan match the T1 less"
            return index, match, Witness(harm, match.score, _T1_DOUBT)
        return None

    @cached_property
    def judge(self) -> Judge:
        """The judge of the first run's field."""
        alignment = self._runs[0].alignment
        weighted = alignment.mean_of(alignment.largest_shell)
        return Judge(alignment.mean_of(0), weighted, self.head)

    @cached_property
    def of_runs(self) -> FieldEstimate:
        """The field and the moves under which the runs agree best."""
        logger.info("Estimating the field.")
        scans = self.encoded(stated_encodings(self._first)[0])
        return estimate_field(self.views(scans), self.head)

    def _from_runs(self) -> Proposal:
        known = np.zeros_like(self.head.mask)
        for n in np.flatnonzero(self._differ):
            scan = self._runs[n].scan
            to_world = self.of_runs.moves[n] @ self._first.affine
            known |= ndimage.affine_transform(
                np.ones_like(scan.mask),
                np.linalg.solve(scan.affine, to_world),
                output_shape=known.shape,
                order=0,
                mode="grid-constant",
            )
        remark = (
            "The field comes from runs whose ShimSetting differs. No one field "
            "explains them exactly, so some distortion stays."
        )
        encoding = stated_encodings(self._first)[0]
        return Proposal(
            self.of_runs.field, encoding, known, remark if self._is_reshimmed else ""
        )

    def _from_map(self, field_map: FieldMap) -> Proposal:
        stated = self._means.stated
        if stated.phase_axis is None or not stated.readout_time:
            raise UnusableFieldError(
                "the scan's sidecar lacks the phase encoding or the readout time"
            )
        witnesses = self._witnesses("field map")
        return propose_field_map(
            field_map,
            self._first,
            stated_encodings(self._first)[0],
            bool(stated.phase_sign),
            self.judge,
            witnesses[0] if witnesses else self.judge.own_witness,
        )

    def _from_anatomy(self, match: AnatomyMatch, witness: Witness) -> Proposal:
        # Without a polarity, either sign gives the same corrected scan.
        by_axis = {e.axis: e for e in reversed(stated_encodings(self._first))}
        fields = {encoding: match.estimate(encoding) for encoding in by_axis.values()}
        scores = {e: match.score(field, e) for e, field in fields.items()}
        encoding = max(scores, key=scores.__getitem__)
        if scores[encoding] < _LEAST_OF_T1:
            raise UnusableFieldError(
                f"the scan's tissues explain only {scores[encoding]:.0%} of the T1's "
                "detail, as if that had too little contrast"
            )
        if witness.gain(fields[encoding], encoding) < witness.doubt:
            raise UnusableFieldError("the scan matches the T1 about as well without it")
        return Proposal(fields[encoding], encoding, match.known)

    def _agreement(self, field: NDArray, encoding: Encoding) -> float:
        """Return how well the runs' detail agrees, once `field` has corrected it."""
        views = self.views(self.encoded(encoding))
        estimate = estimate_field(views, self.head, field, COARSE)
        return Details(views, self.head).correlation(views, estimate)

    def encoded(self, encoding: Encoding) -> list[Scan]:
        """Return every run with its whole encoding, if the first has that one."""
        first = with_encoding(self._first, encoding)
        scans = []
        for run, differs in zip(self._runs, self._differ, strict=True):
            scan = run.scan
            if not differs:
                scan = encoded_like(first, scan)
            elif first.phase_sign != self._first.phase_sign:  # both were guesses
                assert scan.phase_sign
                scan = replace(scan, phase_sign=-scan.phase_sign)
            scans.append(scan)
        return [first, *scans[1:]]

    def views(self, scans: list[Scan]) -> list[View]:
        """Return the views of the first few runs, with the encodings of `scans`."""
        return [
            View(images, scan.affine, stated_encodings(scan)[0].in_world(scan))
            for images, scan in zip(self._images, scans, strict=False)
        ]

    @cached_property
    def _images(self) -> list[dict[int, NDArray]]:
        """What the runs are compared by: their b0s, and the shells that they share."""
        scans = [run.scan for run in self._runs]
        b0s = matched_b0s(scans, [run.alignment.mean_of(0) for run in self._runs])
        images = [{0: b0} for b0 in b0s]
        bvals = np.empty(0)  # of the shells so far; the first like one gives the number
        for run, scan, own in zip(self._runs, scans, images, strict=True):
            for index, group in enumerate(run.alignment.groups[1:], start=1):
                is_clear = len(group.volumes) >= _FEWEST_DIRECTIONS
                # Another contrast in the b0 means another one in the shells.
                if (
                    is_clear
                    and not group.is_noise
                    and has_same_contrast(scans[0], scan)
                ):
                    bvals = np.append(bvals, np.median(scan.gtab.bvals[group.volumes]))
                    number = 1 + int(on_shell(bvals, bvals[-1]).argmax())
                    own[number] = run.alignment.mean_of(index)
        return images
