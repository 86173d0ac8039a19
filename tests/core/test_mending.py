"""Damage that is mended in the images: spikes, wrong gains of slices, and overflow."""

from dataclasses import replace

import moving_head
import nibabel as nib
import numpy as np
import pytest
from helpers import oblique, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess, read_scan
from dipy_kronsc.core.damage.mending import mended
from dipy_kronsc.core.scan import with_volumes

GTAB = table((1000, 12))
X, Y, Z, VOLUME = np.ix_(*map(range, (*moving_head.SHAPE, 13)))


@pytest.fixture(scope="module")
def sound():
    head = moving_head.scan(GTAB)
    return Scan(head.data, GTAB, head.mask, moving_head.AFFINE)


def scaled(scan, where, gain):
    return replace(scan, data=np.float32(scan.data * np.where(where, gain, 1)))


def spiked(scan, where, frequencies=(0.9, 1.7)):
    wave = 250 * np.exp(1j * (frequencies[0] * X + frequencies[1] * Y))
    return replace(scan, data=np.float32(abs(scan.data + where * wave)))


def harm_left(result, broken, sound):
    left, harm = ((s.data - sound.data)[sound.mask] for s in (result, broken))
    return np.linalg.norm(left) / np.linalg.norm(harm)


def test_a_sound_scan_is_not_touched_whatever_its_fluid_and_its_surroundings(sound):
    assert mended(sound) is sound
    # A round ventricle rings in the b0's spectrum, and is in some slices only.
    is_fluid = (np.hypot(X - 15, Y - 17) < 4) & (abs(Z - 11) < 2)
    fluid = np.where(is_fluid, 4000 * np.exp(-3e-3 * GTAB.bvals), 0)
    data = np.where(sound.mask[..., None], sound.data + fluid, np.nan)
    ill = replace(sound, data=data)
    assert mended(ill) is ill


def test_a_sheet_of_fluid_in_one_slice_is_no_damage_of_the_b0(sound):
    # As in the midline of a sagittal scan, where only the callosum crosses the fissure.
    share = np.where((Z == 10) & (abs(Y - 17) > 3), 0.35, 0)
    fluid = 2.5 * np.median(sound.data[sound.mask, 0]) * np.exp(-3e-3 * GTAB.bvals)
    midline = replace(sound, data=(1 - share) * sound.data + share * fluid)
    assert mended(midline) is midline


@pytest.mark.parametrize(
    ("slices", "gain", "most"),
    [([9], 0.5, 0.15), ([9], 1.5, 0.15), ([7, 8, 14], 0.03, 0.2)],
)
def test_slices_of_the_only_b0_are_mended_and_keep_their_weight(
    slices, gain, most, sound
):
    broken = scaled(sound, np.isin(Z, slices) & (VOLUME == 0), gain)
    result = mended(broken)
    assert np.argwhere(result.outliers).tolist() == [[z, 0] for z in slices]
    assert result.weights is None
    assert harm_left(result, broken, sound) < most
    assert_array_equal(result.data[..., 1:], sound.data[..., 1:])


def test_a_slice_that_is_dark_in_all_volumes_has_the_right_decay_and_stays(sound):
    dark = scaled(sound, Z == 9, 0.6)
    assert mended(dark) is dark


@pytest.mark.parametrize(
    ("volumes", "gain"), [([0], 0.85), ([4], 0.88), ([4], 1.18), (range(13), 0.85)]
)
def test_alternate_slices_get_their_gain_back(volumes, gain, sound):
    broken = scaled(sound, (Z % 2 == 1) & np.isin(VOLUME, volumes), gain)
    result = mended(broken)
    assert result.steps == ("alternate slices",) and not result.outliers.any()
    assert harm_left(result, broken, sound) < 0.15


def test_alternate_slices_that_only_moved_keep_their_gain(sound):
    is_moved = (Z % 2 == 0) & (VOLUME == 4)
    moved = replace(
        sound, data=np.where(is_moved, np.roll(sound.data, 1, 0), sound.data)
    )
    assert mended(moved) is moved


def test_alternate_slices_whose_median_alone_differs_keep_their_gain(sound):
    shifted = scaled(sound, (Z % 2 == 0) & (VOLUME == 4), np.where(X % 4, 0.85, 1.6))
    assert "alternate slices" not in mended(shifted).steps


def test_alternate_slices_that_lost_much_are_left_out(sound):
    is_lost = (Z % 2 == 0) & (VOLUME == 4)
    result = mended(scaled(sound, is_lost, 0.5))
    assert_array_equal(
        (result.weights == 0)[sound.mask], (is_lost + 0 * X * Y > 0)[sound.mask]
    )


def test_spikes_of_any_frequency_are_found_and_left_out(sound, rng):
    for _ in range(5):
        z, volume = rng.integers(6, 16), rng.integers(1, 10)
        frequencies = rng.uniform(0.9, 3, 2) * rng.choice([-1, 1], 2)
        result = mended(spiked(sound, (z == Z) & (volume == VOLUME), frequencies))
        assert np.argwhere(result.outliers).tolist() == [[z, volume]]
        assert result.steps == ("spikes",) and not result.weights[..., z, volume].any()


def test_the_only_b0_loses_its_stripes(sound):
    broken = spiked(sound, (Z == 10) & (VOLUME == 0))
    result = mended(broken)
    assert result.weights is None and harm_left(result, broken, sound) < 0.5


@pytest.mark.parametrize("handedness", [-1, 1])
def test_thick_slices_are_found_along_any_axis(handedness, sound):
    broken = spiked(
        scaled(sound, (Z == 9) & (VOLUME == 0), 0.5), (Z == 12) & (VOLUME == 3)
    )
    data, mask = (np.moveaxis(part, 2, 0) for part in (broken.data, broken.mask))
    affine = oblique(np.array([2.5, 2, 2]), handedness=handedness)
    result = mended(Scan(data, GTAB, mask, affine))
    assert np.argwhere(result.outliers).tolist() == [[9, 0], [12, 3]]
    assert_allclose(np.moveaxis(result.data, 0, 2), mended(broken).data, atol=0.1)


def test_the_fit_and_preprocess_mend_alike_and_so_do_the_denoised_b0s(sound):
    broken = spiked(
        scaled(sound, (Z == 9) & (VOLUME == 0), 0.5), (Z == 12) & (VOLUME == 3)
    )
    inside = sound.mask[..., 9]
    for scan in (broken, preprocess(broken)):
        fit = JointSpatialAngularModel(scan.gtab).fit(scan)
        assert np.argwhere(fit.outliers).tolist() == [[9, 0], [12, 3]]
        ratios = fit.denoise(scan)[inside, 9, 0] / sound.data[inside, 9, 0]
        assert abs(ratios - 1).mean() < 0.05


def test_one_pass_warns_of_the_damage_and_fits_it_as_it_is(sound):
    model = JointSpatialAngularModel(GTAB, second_pass=False)
    with pytest.warns(UserWarning, match=r"damaged \(spikes\).*repair_outliers"):
        model.fit(spiked(sound, (Z == 12) & (VOLUME == 3)))
    dark = scaled(sound, (Z == 9) & (VOLUME == 0), 0.5)
    with pytest.warns(UserWarning, match="slices of its only b0"):
        fit = model.fit(dark)
    assert_allclose(fit[dark.mask].predict()[:, 0], dark.data[dark.mask, 0], rtol=1e-5)


def test_messages_name_a_volume_by_its_place_in_its_own_file(sound, caplog):
    broken = scaled(sound, (Z == 9) & (VOLUME == 7), 0.3)
    chosen = replace(broken, origins=np.argwhere([np.arange(14) != 2]))
    with pytest.warns(UserWarning, match="volume 8: slice 9"):
        JointSpatialAngularModel(chosen.gtab, second_pass=False).fit(chosen)
    with caplog.at_level("INFO"):
        preprocess(with_volumes(sound, np.arange(13) < 4), chosen)
    assert "volume 8 of scan 2: slice 9" in caplog.text


def overflowing(scan, top):
    """Return integers, of which 3% in the b0 lie beyond `top`."""
    return np.round(scan.data * top / np.quantile(scan.data[scan.mask, 0], 0.97))


@pytest.mark.parametrize("slope", [1, 0.37])
def test_unsigned_values_in_a_signed_file_are_read_right(
    slope, sound, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    true = overflowing(sound, 2**15)
    true[*np.unravel_index(true.argmax(), true.shape)] = 2**16 - 1
    image = nib.Nifti1Image(true.astype("u2").view("i2"), np.diag([-2, 2, 2.5, 1]))
    image.header.set_slope_inter(slope, 0)
    nib.save(image, "dwi.nii")
    np.savetxt("dwi.bval", GTAB.bvals[None])
    np.savetxt("dwi.bvec", GTAB.bvecs.T)
    scan = read_scan("dwi.nii")
    assert scan.steps == ("wrapped values",) and scan.mask[true[..., 0] > 2**15].all()
    assert_allclose(scan.data, slope * true, rtol=0 if slope == 1 else 2e-3)


def test_values_that_wrapped_to_zero_are_mostly_restored(sound):
    true = overflowing(sound, 4096)
    with pytest.warns(UserWarning, match="wrapped around to zero at 4096"):
        result = mended(replace(sound, data=true % 4096))
    is_right = result.data == true
    assert is_right[true >= 4096].mean() > 0.7
    assert np.sum(~is_right[true < 4096]) < 0.05 * np.sum(true >= 4096)


def test_signed_data_is_not_unwrapped(sound, rng):
    real_part = replace(
        sound, data=sound.data * np.cos(rng.uniform(0, 7, sound.data.shape))
    )
    assert "wrapped values" not in mended(real_part).steps


def test_an_undershoot_of_interpolation_is_no_wrapped_value(sound):
    data = sound.data.copy()
    data[10:20, 8, 11, 0] = -0.05 * data.max()
    data[15, 20, 11, 0] = -0.9 * data.max()
    assert "wrapped values" not in mended(replace(sound, data=data)).steps


def test_clipped_values_are_estimated_with_a_warning(sound, rng):
    # Real fluid has a tail of brightness, which the coil and partial volumes give it.
    true = scaled(sound, True, np.exp(0.25 * np.sin(X / 4) * np.cos(Y / 5)))
    ceiling = np.quantile(true.data[true.mask, 0], 0.95)
    broken = replace(true, data=np.minimum(true.data, ceiling))
    with pytest.warns(UserWarning, match="were clipped"):
        result = mended(broken)
    assert harm_left(result, broken, true) < 0.7
    assert_array_equal(result.data[true.data < ceiling], true.data[true.data < ceiling])
