"""Streamlines of a fit."""

import nibabel as nib
import numpy as np
import pytest
from dipy.io.stateful_tractogram import Space
from dipy.io.streamline import load_tractogram
from dipy.tracking.streamline import length
from helpers import angle, both_hands, fibre_signal, oblique, table, to_world
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.io.grids import header_for
from dipy_kronsc.io.streamlines import write_tractogram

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
    assert np.median(length(lines)) == pytest.approx(33, abs=3)
    visited = voxels(lines.get_data(), affine)
    assert WHITE[visited].mean() > 0.8 and not FLUID[visited].any()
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
    first = density.track(50, random_seed=4).streamlines.get_data()
    again = fitted(oblique(), num_threads=1).track(50, random_seed=4)
    assert_array_equal(again.streamlines.get_data(), first)
    assert not np.array_equal(density.track(50).streamlines.get_data(), first)


def test_the_limits_of_length_hold(density):
    assert length(density.track(200).streamlines).min() > 5 * 2.07
    lengths = length(density.track(30, min_length=3, max_length=20).streamlines)
    assert 3 <= lengths.min() < lengths.max() <= 20
    assert length(density.track(30, min_length=31).streamlines).min() >= 31


def test_seeds_are_a_mask_or_points_in_the_world(density):
    voxel, mask = (13, 8, 4), np.zeros(SHAPE)
    mask[voxel], point = 1, apply_affine(density.affine, voxel)
    for seeds, reach in ((mask, 1.9), (point, 1e-3), ([point, [900, 0, 0]], 1e-3)):
        for line in density.track(20, seeds=seeds).streamlines:
            assert np.linalg.norm(line - point, axis=1).min() < reach


def test_too_few_streamlines_are_a_warning_and_can_be_saved(density, tmp_path):
    with pytest.warns(UserWarning, match="Only 0 of 3 streamlines"):
        tractogram = density.track(3, seeds=ndimage.binary_erosion(FLUID))
    write_tractogram(
        tmp_path / "none.trx",
        tractogram.streamlines,
        header_for(None, SHAPE, density.affine),
    )
    assert len(load_tractogram(str(tmp_path / "none.trx"), "same")) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "number of streamlines"),
        ({"seeds": np.ones((3, 4))}, "Give a mask of shape"),
        ({"seeds": [[900, 0, 0]]}, "No seed lies in the brain"),
        ({"min_length": 30, "max_length": 20}, "min_length"),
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


@pytest.mark.parametrize("name", ["a.trx", "a.tck", "a.trk"])
def test_dipy_reads_each_format_back(name, density, tmp_path):
    tractogram = density.track(40)
    write_tractogram(
        tmp_path / name,
        iter(tractogram.streamlines),
        header_for(None, SHAPE, density.affine),
    )
    grid = nib.Nifti1Image(DATA[..., 0], density.affine)
    read = load_tractogram(str(tmp_path / name), grid if name == "a.tck" else "same")
    assert [*map(len, read.streamlines)] == [*map(len, tractogram.streamlines)]
    assert_allclose(
        read.streamlines.get_data(), tractogram.streamlines.get_data(), atol=1e-3
    )
