"""One known field, written in each form in which studies hold it.

Each form writes its files into the current folder, and returns the keywords of
`preprocess`. The tests try a sample, and benchmarks/field_forms.py all of them.
"""

import re
import warnings
import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from distorted_head import B0, BRAIN, FIELD, SECONDS, TRUTH, hertz, measured, run, write
from helpers import put, relative_error
from moving_head import AFFINE, RIGHT_HANDED, SHAPE

from dipy_kronsc import preprocess, read_scan

WAYS = "i", "i-", "j", "j-", "k", "k-"
HANDS = {"left": AFFINE, "right": RIGHT_HANDED}
GAP = 0.02  # between the echoes, so that the field wraps at 25 Hz
ECHOES = {"EchoTime1": 0.005, "EchoTime2": 0.005 + GAP}
TURN = 2 * np.pi


class Visit:
    """A scan, and what can be measured beside it after a seeded move of the head."""

    def __init__(self, way, affine, rng):
        self.way, self.affine = way, affine
        self.opposite = way[0] + "-" * (len(way) == 1)
        self.move = tuple(rng.uniform(-2, 2, 3)), tuple(rng.uniform(-3, 3, 3))
        self.fields = {}  # changes to the scan's own sidecar

    def map(self, to_values, name="a_fieldmap", beside="a_magnitude", **fields):
        """Write a function of the field, and its magnitude under the name `beside`."""
        points, magnitude, air, affine = measured(self.move * bool(beside), self.affine)
        values = to_values(hertz(points) + 20 * air, magnitude)
        if beside not in (None, name):
            put(f"{beside}.nii", np.float32(magnitude), affine)
        put(f"{name}.json", fields)
        return {"field_map": put(f"{name}.nii", np.float32(values), affine)}

    def scaled(self, factor, beside="a_magnitude", units="Hz"):
        return self.map(lambda field, _: factor * field, beside=beside, Units=units)

    def stating(self, **fields):
        self.fields = fields
        return self

    def b0(self, way, **options):
        return run(way, B0, self.affine, **options)

    def epi(self, scan, name="epi", **fields):
        return {"reversed": read_scan(write(name, scan, **fields))}

    def both(self, *ways):
        """Write one file of b0s, whose sidecar states the first one's encoding."""
        b0s = [self.b0(way, seed=seed) for seed, way in enumerate(ways)]
        return self.epi(replace(b0s[0], data=np.concatenate([s.data for s in b0s], -1)))

    def undistorted(self, seconds):
        return self.epi(self.b0(self.way, seconds=0), TotalReadoutTime=seconds)

    def reshimmed(self, name="late"):
        """Write a reversed b0 that lies in another field."""
        b0 = self.b0(self.opposite, seconds=1.6 * SECONDS)
        return self.epi(b0, name, TotalReadoutTime=SECONDS, ShimSetting=[1, 9])

    def slab(self):
        b0, axis = self.b0(self.opposite), 1 if "k" in self.way else 2
        part = (slice(None),) * axis + (slice(SHAPE[axis] // 2),)
        return self.epi(replace(b0, data=b0.data[part]))

    def two_phases(self, first, second, beside):
        def phase(seconds):
            return lambda f, tissue: wrapped(TURN * f * seconds + tissue / 900, TURN)

        self.map(phase(0.012), second, beside, EchoTime=0.012)
        return self.map(phase(0.005), first, beside, EchoTime=0.005)


def wrapped(values, period):
    return (values + period / 2) % period - period / 2


def in_hertz(field, _):
    return wrapped(field, 1 / GAP)


def as_siemens(field, _):
    return np.floor(wrapped(field * GAP * 8192, 8192))


def spacing(visit, unit):
    n_lines = SHAPE["ijk".index(visit.way[0])]
    time = SECONDS / (n_lines - 1) / unit
    return visit.stating(TotalReadoutTime=None, EffectiveEchoSpacing=time).scaled(
        1, None
    )


def in_turn(first, second):
    (keyword,) = first
    return {keyword: [first[keyword], second[keyword]]}


# By name: the writer, and a pattern of the one warning that it must give, if any.
RIGHT = {
    "phasediff": (
        lambda v: v.map(as_siemens, "a_phasediff", "a_magnitude1", **ECHOES),
        "",
    ),
    "echoes in ms, as text": (
        lambda v: v.map(
            as_siemens, "a_phasediff", "a_magnitude1", EchoTime1="5", EchoTime2=25
        ),
        "",
    ),
    "echoes swapped": (
        lambda v: v.map(
            as_siemens, "a_e2_ph", "a_e1", EchoTime1=0.025, EchoTime2=0.005
        ),
        "sign reversed",
    ),
    "two phases": (lambda v: v.two_phases("a_phase1", "a_phase2", "a_magnitude1"), ""),
    "two phases of dcm2niix": (
        lambda v: v.two_phases("a_e1_ph", "a_e2_ph", "a_e1"),
        "",
    ),
    "Hz": (lambda v: v.scaled(1), ""),
    "rad/s": (lambda v: v.scaled(TURN, units="rad/s"), ""),
    "T": (lambda v: v.scaled(1 / 42.577e6, units="T"), ""),
    "no unit": (lambda v: v.map(lambda field, _: field), ""),
    "masked": (lambda v: v.map(lambda f, tissue: f * (tissue > 30), beside=None), ""),
    "with the frequency": (lambda v: v.map(lambda field, _: field + 5000), ""),
    "GE's, wrapped": (
        lambda v: v.map(in_hertz, "a_fieldmaphz", "a", Units="Hz", **ECHOES),
        "",
    ),
    "Philips's, wrapped": (lambda v: v.map(in_hertz, "a_e2_fieldmaphz", "a_e1"), ""),
    "wrapped, without a magnitude": (lambda v: v.map(in_hertz, beside=None), ""),
    "Hz as a phasediff": (
        lambda v: v.map(in_hertz, "a_phasediff", "a_magnitude1", **ECHOES),
        "",
    ),
    "with its magnitude in one file": (
        lambda v: v.map(lambda *both: np.stack(both, -1), beside="a_fieldmap"),
        "",
    ),
    "beside another's magnitude": (
        lambda v: put("a_magnitude1.nii", np.ones((3, 3, 3))) and v.scaled(1),
        "",
    ),
    "negated": (lambda v: v.scaled(-1), "sign reversed"),
    "rad/s as Hz": (lambda v: v.scaled(TURN), "for rad/s, not Hz"),
    "Hz as rad/s": (lambda v: v.scaled(1, units="rad/s"), "for Hz, not rad/s"),
    "mT as T": (lambda v: v.scaled(1 / 42.577e3, units="T"), "multiplied by 0.001"),
    "negated, without a magnitude": (lambda v: v.scaled(-1, None), "sign reversed"),
    "rad/s as Hz, without a magnitude": (lambda v: v.scaled(TURN, None), "for rad/s"),
    "Hz as rad/s, without a magnitude": (
        lambda v: v.scaled(1, None, "rad/s"),
        "for Hz",
    ),
    "no polarity, without a magnitude": (
        lambda v: v.stating(
            PhaseEncodingDirection=None, PhaseEncodingAxis=v.way[0]
        ).scaled(1, None),
        "",
    ),
    "echo spacing": (lambda v: spacing(v, 1), ""),
    "echo spacing in ms": (lambda v: spacing(v, 1e-3), "readout time of 50 s"),
    "readout in ks": (
        lambda v: v.stating(TotalReadoutTime=5e-5).scaled(1, None),
        "taken for 0.05 s",
    ),
    "a second map": (
        lambda v: in_turn(
            v.map(lambda f, _: 0 * f + 1, "b_fieldmap", None), v.scaled(1, None)
        ),
        "only noise or a constant",
    ),
    "reversed b0": (lambda v: v.epi(v.b0(v.opposite)), ""),
    "reversed b0 in ms": (
        lambda v: v.epi(v.b0(v.opposite), TotalReadoutTime=50),
        "of 50 s",
    ),
    "reversed b0 in ks": (
        lambda v: v.epi(v.b0(v.opposite), TotalReadoutTime=5e-5),
        "taken for",
    ),
    "both polarities": (lambda v: v.both(v.opposite, v.way), ""),
    "both polarities, the scan's first": (
        lambda v: v.both(v.way, v.way, v.opposite),
        "",
    ),
    "undistorted b0": (lambda v: v.undistorted(0), ""),
    "undistorted b0 of next to no time": (lambda v: v.undistorted(1e-4), ""),
    "another shim and the scan's": (
        lambda v: in_turn(
            v.stating(ShimSetting=[1, 2]).reshimmed(), v.epi(v.b0(v.opposite))
        ),
        "",
    ),
    "another shim and a map": (
        lambda v: v.stating(ShimSetting=[1, 2]).reshimmed() | v.scaled(1, None),
        "",
    ),
    "a slab and a map": (lambda v: v.slab() | v.scaled(1, None), ""),
}
# These cannot give the whole field.
FLAWED = {
    "a slab": (Visit.slab, r"covers only \d\d% of the brain"),
    "another shim": (
        lambda v: v.stating(ShimSetting=[1, 2]).reshimmed(),
        "ShimSetting",
    ),
    "no readout time": (
        lambda v: v.stating(TotalReadoutTime=None).scaled(1),
        "lacks .* readout",
    ),
    "a third of the readout time": (
        lambda v: v.stating(TotalReadoutTime=SECONDS / 3).scaled(1, None),
        "only a part of the distortion",
    ),
    "an unknown unit": (lambda v: v.scaled(100, None), "Check its Units"),
    "another field": (
        lambda v: v.map(
            lambda f, _: 25 * np.sin(np.indices(f.shape).sum(axis=0) / 4), beside=None
        ),
        "is not used",
    ),
}
FORMS = RIGHT | FLAWED


class Outcome(NamedTuple):
    voxels: float  # of shift that are left, a constant aside
    share: float  # of the uncorrected scan's
    error: float  # of the signal, as a share of the uncorrected scan's
    warnings: list[str]
    is_told_rightly: bool  # the form's own warning, and no other


def outcome(form, way, hand):
    """Correct the scan of that encoding and handedness by that form of its field."""
    seed = zlib.crc32(f"{form} {way} {hand}".encode())
    visit = Visit(way, HANDS[hand], np.random.default_rng(seed))
    means = FORMS[form][0](visit)
    raw = run(way, affine=visit.affine)
    scan = read_scan(write("dwi", raw, **visit.fields), fsl_bvecs=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        done = preprocess(scan, keep_motion=True, num_threads=1, **means)
    true = FIELD * SECONDS * raw.phase_sign
    shift = (
        0 if done.field is None else done.field * done.readout_time * done.phase_sign
    )
    left = np.std((shift - true)[BRAIN])
    after, before = (relative_error(s.data[BRAIN], TRUTH[BRAIN]) for s in (done, raw))
    said = [str(warning.message) for warning in caught]
    cause = FORMS[form][1]
    is_told = [bool(re.search(cause, text)) for text in said] == [True] * bool(cause)
    return Outcome(left, left / true[BRAIN].std(), after / before, said, is_told)
