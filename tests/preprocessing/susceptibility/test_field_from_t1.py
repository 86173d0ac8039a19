"""The field from a T1."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from folded_head import SECONDS, run, t1
from moving_head import pose
from scipy import ndimage

from dipy_kronsc import preprocess
from dipy_kronsc.io.field_maps import FieldMap


def still(scan, **options):
    return preprocess(scan, keep_motion=True, **options)


def voxels_left(done, hertz, brain, sign=1):
    shift = done.field * done.phase_sign * done.readout_time
    return (shift - sign * SECONDS * hertz)[brain]


@pytest.mark.parametrize(("axis", "sign", "hand"), [(1, -1, 1), (0, 1, -1)])
def test_a_known_field_is_found_with_its_constant(axis, sign, hand):
    scan, hertz, brain = run(axis, sign, hand)
    done = still(scan, anatomy=t1())
    assert done.distortion.source == "T1" and done.distortion.is_scaled
    left = voxels_left(done, hertz, brain, sign)
    assert np.std(hertz[brain]) * SECONDS > 0.5
    assert np.sqrt(np.mean(left**2)) < 0.1
    truth = run(hand=hand, seconds=0)[0].data
    before, after = (np.std((s.data - truth)[brain]) for s in (scan, done))
    assert after < 0.5 * before


def test_no_sidecar_is_needed_and_the_t1_may_be_the_second_and_lie_elsewhere():
    scan, hertz, brain = run(sign=-1)
    scan = replace(scan, phase_axis=None, phase_sign=None, readout_time=None)
    t1s = t1(seed=1), t1(pose((40, -30, 20), (8, 0, -6)))
    with pytest.warns(UserWarning, match="A T1 is not used"):
        done = still(scan, anatomy=t1s)
    assert done.phase_axis == 1 and done.distortion.used == (1,)
    assert not done.distortion.is_scaled
    assert np.std(voxels_left(done, hertz, brain, -1)) < 0.1
    assert abs(np.median(done.field[brain])) * done.readout_time < 0.1


def test_the_t1_stands_in_for_a_map_of_another_field():
    scan, hertz, brain = run()
    sideways = np.float32(np.gradient(hertz, axis=0) * 8)
    everywhere = np.ones_like(brain)
    wrong = FieldMap(sideways, everywhere, None, scan.affine, Path("map.nii"), {})
    with pytest.warns(UserWarning, match="map.nii is not used.* the T1"):
        done = still(scan, field_map=wrong, anatomy=t1())
    assert done.distortion.source == "T1"


def test_the_t1_overrules_a_map_that_agrees_with_its_own_magnitude():
    scan, hertz, brain = run(seconds=0)
    magnitude = run(sign=-1)[0].data[..., 0]
    everywhere = np.ones_like(brain)
    wrong = FieldMap(
        np.float32(hertz), everywhere, magnitude, scan.affine, Path("m"), {}
    )
    with pytest.warns(UserWarning) as caught:
        assert still(scan, field_map=wrong, anatomy=t1()).field is None
    assert "m is not used, since it makes the scan match the T1" in str(
        caught[0].message
    )


def test_a_t1_of_a_part_of_the_head_says_how_much_it_covers():
    with pytest.warns(UserWarning, match="from the T1 covers only"):
        done = still(run()[0], anatomy=t1().slicer[:, :, :19])
    assert done.distortion.coverage == pytest.approx(0.68, abs=0.06)


def test_a_scan_without_distortion_stays_as_it_is():
    scan = run(seconds=0)[0]
    with pytest.warns(UserWarning, match="about as well without it"):
        done = still(scan, anatomy=t1())
    assert done.field is None
    np.testing.assert_array_equal(done.data, scan.data)


def test_a_t1_that_the_tissues_hardly_explain_gives_no_field():
    def mottled(values, is_air):
        noise = np.random.default_rng(0).normal(size=values.shape)
        return values + 1500 * ndimage.gaussian_filter(noise, 1.2)

    with pytest.warns(UserWarning, match="too little contrast"):
        assert still(run(seconds=0.02)[0], anatomy=t1(change=mottled)).field is None
