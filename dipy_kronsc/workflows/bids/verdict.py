"""The measures of a study's scans, and how each is judged."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

STATES = "fine", "check", "poor", "failed"  # by the whole part of a severity
CHECK, POOR, FAILED = 1, 2, 3
USELESS = 2.9  # the severity of a poor scan about which there is no doubt
FEWEST_PEERS = 5  # scans of one protocol; fewer have no scatter to speak of
# A scan is unlike its peers beyond the largest of these margins.
DEVIATIONS = 3.5  # robust standard deviations, as is usual for an outlier
LEAST_SHARE = 0.25  # of their median, by which heads differ anyway
_LEAST_GAP = 0.5  # of the way between a measure's limits, for a median near zero
_MAD_TO_SIGMA = 1.4826
_RARE_SHARE = 0.1  # of the scans; a protocol that more have is another site's


@dataclass(frozen=True)
class Measure:
    """One column of the table.

    Attributes
    ----------
    title, definition, units : str
    reason : str
        What is wrong with a scan in which it is bad.
    limits : tuple of two floats, or None
        Beyond the first a scan is to be checked, and beyond the second it is poor.
    """

    title: str
    definition: str
    units: str = ""
    reason: str = ""
    limits: tuple[float, float] | None = None

    @property
    def rule(self) -> str:
        """The limits in words."""
        if self.limits is None:
            return "Not judged."
        check, poor = self.limits
        way = "above" if poor > check else "below"
        return f"Check {way} {check:g}, poor {way} {poor:g}."


# The first limits leave room around the sound whole brains of benchmarks/verdicts.py.
# fmt: off
_MEASURES = {
    "snr": Measure(
        "SNR", "The brain's median b0, over the noise",
        "", "noise", (15, 10),
    ),
    "cnr": Measure(
        "CNR", "Contrast to noise of one shell: the standard deviation of the fitted "
        "signal across its directions, over the noise; the median in the brain",
        "", "noise", (0.4, 0.2),
    ),
    "total_cnr": Measure(
        "Total CNR", "The root of the sum over the shells of each one's squared CNR "
        "times its number of directions. The noise in FA falls as this rises",
        "", "noise", (4, 2),
    ),
    "neighbour_correlation": Measure(
        "Neighbour correlation", "The correlation in the brain of each corrected, "
        "weighted volume with the one nearest in q-space; their mean (Yeh et al., "
        "NeuroImage 202, 2019)",
        "", "unlike volumes", (0.5, 0.4),
    ),
    "relative_residual": Measure(
        "Residual", "The norm of the fit's difference from the weighted volumes, over "
        "their own norm",
        "", "residual", (0.25, 0.4),
    ),
    "worst_volume_residual": Measure(
        "Worst volume", "The root mean square of the residual in the brain, over the "
        "noise, in the weighted volume in which that is largest",
        "", "bad volume", (2, 4),
    ),
    "motion_mm": Measure(
        "Motion", "The most by which the head lay apart in two volumes, as a root mean "
        "square over the head. Along the phase encoding, eddy currents add to it",
        "mm", "motion", (6, 10),
    ),
    "mean_framewise_displacement": Measure(
        "Mean FD", "Framewise displacement: the sum of the three shifts and the three "
        "turns, as arcs of a 50 mm circle, from each volume to the next; their mean "
        "(Power et al., NeuroImage 59, 2012)",
        "mm", "motion", (1.5, 3),
    ),
    "lost_slices_percent": Measure(
        "Damaged slices", "The share of all slices that lost signal, gained some or "
        "had the stripes of a spike, whether or not they were repaired",
        "%", "lost slices", (1, 5),
    ),
    "ghost": Measure(
        "Ghost", "How strongly the brain's detail recurs half a field of view away, in "
        "the first b0 or in the worst volume; the median share. It is n/a if the air "
        "is blank",
        "", "ghost", (0.05, 0.15),
    ),
    "brain_cut": Measure(
        "Cut", "The brain's largest section at an edge of the field of view, over its "
        "widest section that way. At 0.55, about a twentieth of a brain is cut off",
        "", "cut brain", (0.55, 0.7),
    ),
    "brain_ml": Measure(
        "Brain", "The volume of the brain mask, as far as it was imaged",
        "ml", "brain volume", (1900, 2200),
    ),
    "eddy_shift_mm": Measure(
        "Eddy shift", "The largest shift of a volume by eddy currents",
        "mm", "eddy currents", (10, 20),
    ),
    "distortion_mm": Measure(
        "Distortion", "The shift by the field that was corrected; 99% of the mask "
        "had less",
        "mm", "distortion", (25, 40),
    ),
    "field_coverage": Measure(
        "Field coverage", "The share of the brain that the source of the field showed",
    ),
    "noise": Measure(
        "Noise", "The median standard deviation of the noise, in the scan's own units",
    ),
    "lost_slices": Measure("Count of damaged slices", "The number of damaged slices"),
    "registered": Measure("Registered", "1 if the T1 was registered, 0 if that failed"),
    "streamlines": Measure("Streamlines", "The number of streamlines"),
    "warnings": Measure("Warnings", "The number of warnings"),
}
# What a warning is about, by its words. The first that matches holds.
_WARNINGS = (
    ("fit the anatomy clearly better", "b-vectors", USELESS),
    ("finds only noise", "noise", USELESS),
    ("transform (to|leads|is right)|T1w", "T1", CHECK),
    ("Some volumes.* (lie|still differ) ", "motion", CHECK),
    ("differ from the fit", "bad volume", CHECK),
    ("lost signal", "lost slices", CHECK),
    ("gets no fibre density", "no white matter", CHECK),
    ("hold only noise", "dropped volumes", CHECK),
    ("^The directions in|FSL's rule", "b-vectors' sign", CHECK),
    ("^The b0|of the b0s were clipped", "b0s", CHECK),
    ("^The sidecar is not used", "sidecar", CHECK),
    (" field(?! of view)|encoding|distorted|readout|used, since", "distortion", CHECK),
    ("", "warning", CHECK),
)
# fmt: on


class Reason(NamedTuple):
    """Why a scan is doubted: how badly, in a word or two, and in a sentence."""

    severity: float
    name: str
    text: str

    @property
    def state(self) -> str:
        """One of the `STATES`."""
        return STATES[int(self.severity)]


@dataclass
class Verdict:
    """What is known of a scan's quality.

    Attributes
    ----------
    values : dict
        Its measures by their columns, as far as they were measured.
    protocol : dict
        The words for each aspect of its acquisition.
    reasons : list of Reason
        Once it is judged, the gravest comes first.
    states : dict
        The state of each measure that is not fine.
    has_spikes : bool
        Whether spikes are among its damaged slices.
    """

    values: dict[str, float] = field(default_factory=dict)
    protocol: dict[str, str] = field(default_factory=dict)
    reasons: list[Reason] = field(default_factory=list)
    states: dict[str, str] = field(default_factory=dict)
    has_spikes: bool = False

    @property
    def state(self) -> str:
        """One of the `STATES`."""
        return self.reasons[0].state if self.reasons else STATES[0]

    @property
    def reason_names(self) -> list[str]:
        """The names of its reasons, the gravest first."""
        return list(dict.fromkeys(reason.name for reason in self.reasons))


def warning_reason(text: str) -> Reason:
    """Return the reason that a warning gives."""
    _, name, severity = next(row for row in _WARNINGS if re.search(row[0], text))
    return Reason(severity, name, text)


def columns_of(verdicts: list[Verdict]) -> dict[str, Measure]:
    """Return the measures by their columns, with a CNR for each shell of the study."""
    names = {name for verdict in verdicts for name in verdict.values}
    bvals = sorted(int(name.removeprefix("cnr_b")) for name in names - _MEASURES.keys())
    columns = {}
    for name, measure in _MEASURES.items():
        if name == "cnr":
            for bval in bvals:
                columns[f"cnr_b{bval}"] = replace(measure, title=f"CNR b={bval}")
        else:
            columns[name] = measure
    return columns


def judge(verdicts: list[Verdict]) -> None:
    """Add to each verdict what the limits and the other scans say of it."""
    _compare_protocols(verdicts)
    groups = defaultdict(list)
    for verdict in verdicts:
        protocol = verdict.protocol
        groups[protocol.get("directions"), protocol.get("voxels")].append(verdict)
    for column, measure in columns_of(verdicts).items():
        for peers in groups.values():
            _judge_measure(column, measure, [v for v in peers if column in v.values])
    for verdict in verdicts:
        verdict.reasons.sort(reverse=True)


def _judge_measure(column: str, measure: Measure, peers: list[Verdict]) -> None:
    """Judge one measure of scans with one protocol, by its limits and by each other."""
    if measure.limits is None or not peers:
        return
    check, poor = measure.limits
    values = np.array([verdict.values[column] for verdict in peers])
    median = np.median(values)
    margin = max(
        DEVIATIONS * _MAD_TO_SIGMA * np.median(abs(values - median)),
        LEAST_SHARE * abs(median),
        _LEAST_GAP * abs(poor - check),
    )
    for verdict, value in zip(peers, values, strict=True):
        text = f"{measure.title} of {f'{value:.4g} {measure.units}'.strip()}"
        excess = (value - check) / (poor - check)  # 0 at one limit, and 1 at the other
        departure = (value - median) * np.sign(poor - check)
        if column == "brain_ml":  # a mask fails both ways
            departure = abs(departure)
        elif column == "brain_cut":  # within its limit, a cut costs next to nothing
            departure = 0
        if excess > 0:
            severity = FAILED - 2 / (1 + excess)
            text += f", beyond the limit of {poor if excess >= 1 else check:g}."
        elif len(peers) >= FEWEST_PEERS and departure > margin:
            severity = POOR - margin / departure  # the study alone makes no scan poor
            text += f", where the study's median is {median:.3g}."
        else:
            continue
        name = measure.reason
        if name == "lost slices" and verdict.has_spikes:
            name = "spikes or lost slices"
        reason = Reason(severity, name, text)
        verdict.reasons.append(reason)
        verdict.states[column] = reason.state


def _compare_protocols(verdicts: list[Verdict]) -> None:
    """Give a reason to each scan that was acquired as few others were."""
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for verdict in verdicts:
        for aspect, words in verdict.protocol.items():
            counts[aspect][words] += 1
    few = max(2, _RARE_SHARE * len(verdicts))
    for verdict in verdicts:
        for aspect, words in verdict.protocol.items():
            ((usual, most),) = counts[aspect].most_common(1)
            if counts[aspect][words] <= min(few, most / 2):
                text = f"Its {aspect}: {words}, where {most} scans have {usual}."
                verdict.reasons.append(Reason(CHECK, "protocol", text))
