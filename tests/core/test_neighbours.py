"""Which of the volumes that disagree about a slice is left out."""

import moving_head
import numpy as np
import pytest
from helpers import table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import Scan, preprocess
from dipy_kronsc.core.damage.outliers import find_outliers, search_slices
from dipy_kronsc.core.samples import gather_samples
from dipy_kronsc.phantom import make_phantom

SHAPE = 28, 28, 14
TWO_B0S = make_phantom(SHAPE, table((1000, 12), n_b0=2), snr=30)
GAINS = pytest.mark.parametrize("gain", [0.5, 1.6])
PATTERNS = pytest.mark.parametrize(
    "slices",
    [np.s_[6], np.s_[5:8], np.s_[3:12:4], np.s_[3:11:2]],
    ids=["one", "adjacent", "multiband", "interleaved"],
)


def assert_found(scan, slices, volumes, gain):
    wrong = np.zeros(scan.data.shape[2:], bool)
    wrong[slices, volumes] = True
    data = scan.data * np.where(wrong, gain, 1)
    samples = gather_samples(data, scan.mask, scan.gtab)
    assert_array_equal(find_outliers(samples, scan.gtab), wrong)


@GAINS
@PATTERNS
@pytest.mark.parametrize("volume", [0, 1])
def test_the_wrong_one_of_two_b0s_is_left_out(gain, slices, volume):
    assert_found(TWO_B0S, slices, volume, gain)


def test_one_sound_b0_prevails_over_two_that_lost_the_same_slice():
    scan = make_phantom(SHAPE, table((1000, 12), n_b0=3), snr=30)
    assert_found(scan, 6, [0, 2], 0.5)


@GAINS
@PATTERNS
@pytest.mark.parametrize(
    "shells", [[(1000, 6)], [(1000, 7)], [(1000, 6)] * 2, [(1000, 12)]], ids=str
)
def test_short_scans_and_repeats_lose_only_the_wrong_slices(gain, slices, shells):
    assert_found(make_phantom(SHAPE, table(*shells), snr=30), slices, 3, gain)


def test_a_gain_between_two_b0s_is_no_damage():
    data = TWO_B0S.data * np.r_[1.5, np.ones(13)]
    samples = gather_samples(data, TWO_B0S.mask, TWO_B0S.gtab)
    assert not find_outliers(samples, TWO_B0S.gtab).any()


@pytest.mark.parametrize("shell", [(1000, 6), (2000, 6), (3000, 30)])
@pytest.mark.parametrize("axis", range(3))
def test_a_bundle_that_fills_a_slice_is_no_damage(shell, axis):
    scan = make_phantom((32, 32, 8), table(shell), snr=None)
    samples = gather_samples(scan.data, scan.mask, scan.gtab)
    assert not find_outliers(samples, scan.gtab, axis).any()


def test_a_faint_plane_does_not_choose_the_axis():
    data = TWO_B0S.data.copy()
    data[:12] *= 0.3
    data[8, ..., 5] *= 0.4
    samples = gather_samples(data, TWO_B0S.mask, TWO_B0S.gtab)
    assert find_outliers(samples, TWO_B0S.gtab, 0)[8, 5]
    assert not search_slices(samples, TWO_B0S.gtab, None)[0].any()


@GAINS
@pytest.mark.parametrize("volume", [0, 5])
def test_the_default_fit_keeps_the_md_of_a_damaged_slice(gain, volume):
    data = TWO_B0S.data.copy()
    data[:, :, 6, volume] *= gain
    model = Model(TWO_B0S.gtab)
    sound = model.fit(TWO_B0S.data, TWO_B0S.mask).tensor.md[:, :, 6]
    mended = model.fit(data, TWO_B0S.mask).tensor.md[:, :, 6]
    assert_allclose(mended.mean(), sound.mean(), rtol=0.015)


@GAINS
def test_the_correction_of_motion_leaves_out_the_wrong_b0(gain):
    head = moving_head.scan(table((1000, 8), n_b0=2))
    middle = head.mask.shape[2] // 2
    data = head.data.copy()
    data[:, :, middle, 1] *= gain
    result = preprocess(Scan(data, head.gtab, head.mask, moving_head.AFFINE))
    assert np.argwhere(result.outliers).tolist() == [[middle, 1]]
