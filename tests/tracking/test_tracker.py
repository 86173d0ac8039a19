"""Streamlines of a fit."""

import numpy as np
import pytest
from dipy.io.stateful_tractogram import Space
from dipy.tracking.streamline import length
from helpers import angle, both_hands, fibre_signal, oblique, table, to_world
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from dipy_kronsc import JointSpatialAngularModel as Model

GTAB, SHAPE, SIDES = table((1000, 16)), (22, 18, 8), np.array([1.8, 2.0, 2.5])
FIBRE = np.array([5, 2, 1]) / np.sqrt(30)  # in voxel axes, and in mm
PLACES = (np.moveaxis(np.indices(SHAPE), 0, -1) - np.subtract(SHAPE, 1) / 2) * SIDES
ALONG = PLACES @ FIBRE
ACROSS = PLACES - ALONG[..., None] * FIBRE
# A straight bundle that ends in grey matter, with a ventricle that cuts into its side.
FLUID = np.linalg.norm(PLACES - [-2, 6, 0], axis=-1) < 5.5
WHITE = (np.linalg.norm(ACROSS, axis=-1) < 6.5) & (abs(ALONG) < 15) & ~FLUID
DATA = 1300 * np.exp(-0.8e-3 * GTAB.bvals) * np.ones((*SHAPE, 1))
DATA[FLUID] = 2500 * np.exp(-3e-3 * GTAB.bvals)
DATA[WHITE] = 1000 * np.exp(-GTAB.bvals * (3e-4 + 1.4e-3 * (GTAB.bvecs @ FIBRE) ** 2))
DATA += np.random.default_rng(0).normal(0, 20, DATA.shape)


def fitted(affine, **options):
    return Model(GTAB, **options).fit(DATA, np.ones(SHAPE), affine=affine)


@pytest.fixture(scope="module")
def density():
    return fitted(oblique()).with_odf("multi_tissue")


def voxels(points, affine):
    return tuple(apply_affine(np.linalg.inv(affine), points).round().astype(int).T)


@both_hands
def test_streamlines_follow_the_bundle_in_the_world_and_avoid_the_ventricle(affine):
    tractogram = fitted(affine).track(300)
    lines = tractogram.streamlines
    assert len(lines) == 300 and tractogram.space == Space.RASMM
    assert tractogram.is_bbox_in_vox_valid()
    assert_allclose(tractogram.affine, affine)
    chords = np.array([line[-1] - line[0] for line in lines])
    assert np.median(angle(chords, to_world(FIBRE, affine))) < 6
    # The bundle's 30 mm, and about a voxel of grey matter at each end.
    assert np.median(length(lines)) == pytest.approx(34, abs=2)
    visited = voxels(lines.get_data(), affine)
    assert WHITE[visited].mean() > 0.75 and not FLUID[visited].any()
    tips = voxels([line[end] for line in lines for end in (0, -1)], affine)
    assert np.mean(abs(ALONG[tips]) > 12) > 0.7


def test_no_streamline_ends_at_a_bend_that_is_too_sharp_to_follow(rng):
    """An L: its arm along x runs into the side of its arm along y."""
    data = 1300 * np.exp(-0.8e-3 * GTAB.bvals) * np.ones((26, 20, 8, 1))
    data[3:14, 4:11, 1:7] = fibre_signal(GTAB, [1, 0, 0])
    data[14:23, 3:17, 1:7] = fibre_signal(GTAB, [0, 1, 0])
    data += rng.normal(0, 20, data.shape)
    affine = np.diag([2.0, 2, 2, 1])
    fit = Model(GTAB).fit(data, np.ones(data.shape[:3]), affine=affine)
    density = fit.with_odf("multi_tissue")
    assert density.seed_mask[3:14, 4:11, 1:7].mean() > 0.9

    lines = density.track(200).streamlines
    ends = voxels([line[end] for line in lines for end in (0, -1)], affine)
    deep_white = ndimage.binary_erosion(density.seed_mask)
    assert not deep_white[ends].any()


def test_a_seed_repeats_them_on_any_number_of_threads(density):
    first = (
        fitted(oblique(), num_threads=1)
        .track(1500, random_seed=4)
        .streamlines.get_data()
    )
    again = fitted(oblique(), num_threads=3).track(1500, random_seed=4)
    assert_array_equal(again.streamlines.get_data(), first)
    assert not np.array_equal(density.track(50).streamlines.get_data()[:99], first[:99])


def test_the_limits_of_length_hold(density):
    assert length(density.track(200).streamlines).min() > 5 * 2.07
    lengths = length(density.track(30, min_length=3, max_length=20).streamlines)
    assert 3 <= lengths.min() < lengths.max() <= 20
    assert length(density.track(30, min_length=31).streamlines).min() >= 31
    usual = density.track(30).streamlines.get_data()
    for most in (1e10, np.inf):
        assert_array_equal(
            density.track(30, max_length=most).streamlines.get_data(), usual
        )


def test_seeds_are_a_mask_or_points_in_the_world(density):
    voxel, mask = (13, 8, 4), np.zeros(SHAPE)
    mask[voxel], point = 1, apply_affine(density.affine, voxel)
    for seeds, reach in ((mask, 1.9), (point, 1e-3), ([point, [900, 0, 0]], 1e-3)):
        for line in density.track(20, seeds=seeds).streamlines:
            assert np.linalg.norm(line - point, axis=1).min() < reach


def test_a_point_seed_gives_no_copies(density):
    lines = density.track(
        100, seeds=apply_affine(density.affine, (13, 8, 4))
    ).streamlines
    assert len({line.tobytes() for line in lines}) == 100


def test_regions_pick_among_the_same_streamlines(density):
    left = ALONG < -10
    upper = (abs(ALONG - 8) < 3) & (ACROSS[..., 2] > 0)
    behind = (abs(ALONG) < 3) & (ACROSS[..., 1] < -2)

    def meets(line, mask):
        return mask[voxels(line, density.affine)].any()

    expected = [
        line
        for line in density.track(300, exclude=np.zeros(SHAPE)).streamlines
        if meets(line, left) and meets(line, upper) and not meets(line, behind)
    ]
    assert 30 < len(expected) < 150
    picked = density.track(len(expected), include=[left, upper], exclude=behind)
    assert_array_equal(picked.streamlines.get_data(), np.concatenate(expected))


def test_a_bundle_is_followed_through_oedema():
    is_swollen = WHITE & (abs(ALONG - 5) < 5)
    data = DATA.copy()
    water = 2500 * np.exp(-3e-3 * GTAB.bvals)
    data[is_swollen] = 0.35 * DATA[is_swollen] + 0.65 * water
    fit = Model(GTAB).fit(data, np.ones(SHAPE), affine=oblique())
    density = fit.with_odf("multi_tissue")
    fractions = density.volume_fractions[is_swollen]
    assert np.median(fractions[:, 0] / fractions.sum(axis=1)) > 0.55

    lines = density.track(100, seeds=WHITE & (ALONG < -6)).streamlines
    reach = [ALONG[voxels(line, fit.affine)].max() for line in lines]
    assert np.mean(np.greater(reach, 12)) > 0.7
    assert not FLUID[voxels(lines.get_data(), fit.affine)].any()


def test_too_few_streamlines_are_a_warning(density):
    with pytest.warns(UserWarning, match="Only 0 of 3 streamlines"):
        assert len(density.track(3, seeds=ndimage.binary_erosion(FLUID))) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "number of streamlines"),
        ({"seeds": np.ones((3, 4))}, "Give a mask of shape"),
        ({"seeds": [[900, 0, 0]]}, "No seed lies in the brain"),
        ({"min_length": 30, "max_length": 20}, "min_length"),
        ({"n": 10**9}, "number of streamlines"),
        ({"max_length": np.nan}, "max_length"),
        ({"max_length": 0.1}, "max_length"),
        ({"min_length": 1e6, "max_length": np.inf}, "min_length"),
        ({"include": np.ones((3, 4))}, "include must be a mask of shape"),
        ({"include": WHITE, "exclude": [FLUID, WHITE]}, "lies within exclude"),
        ({"directions": [1, 0, 0]}, "Give seeds too"),
        ({"seeds": [[0, 0, 0]], "directions": np.eye(3)}, "one for each point"),
        ({"random_seed": -1}, "random_seed"),
    ],
)
def test_bad_requests_are_refused(options, message, density):
    with pytest.raises(ValueError, match=message):
        density.track(**{"n": 5} | options)


def test_tracking_needs_a_whole_fit_and_its_affine(density):
    with pytest.raises(ValueError, match="cannot be tracked"):
        density[2:].track(5)
    with pytest.raises(ValueError, match="affine"):
        fitted(None).track(5)
