"""The tracker on densities that are drawn by hand."""

import numpy as np
import pytest
from dipy.tracking.streamline import length
from helpers import angle, both_hands, oblique, to_world
from nibabel.affines import apply_affine
from nibabel.orientations import inv_ornt_aff
from numpy.testing import assert_allclose

from dipy_kronsc.core.sphere import sh_basis, sh_degrees
from dipy_kronsc.tracking.rules import checked_rules
from dipy_kronsc.tracking.seeds import Seeds
from dipy_kronsc.tracking.table import FiberDensity
from dipy_kronsc.tracking.tracker import Tracker

SHAPE = 20, 20, 10
X, Y, Z = np.indices(SHAPE)
BLUR = np.exp(-0.008 * sh_degrees(8) * (sh_degrees(8) + 1))


def drawn(affine, *bundles, fluid=0.0):
    """Each bundle is its share and its direction in voxel axes; the rest is grey."""
    shape = bundles[0][0].shape
    white = sum(share.ravel() for share, _ in bundles)
    shm_coeff = sum(
        share.reshape(-1, 1) * BLUR * sh_basis(np.reshape(along, (-1, 3)), 8)
        for share, along in bundles
    )
    fluid = np.broadcast_to(fluid, shape).ravel()
    fractions = np.c_[fluid, 1 - fluid - white, white]
    return FiberDensity(np.ones(shape, bool), affine, shm_coeff, fractions, white > 0.5)


def in_voxels(lines, affine):
    return [apply_affine(np.linalg.inv(affine), line) for line in lines]


@both_hands
def test_a_direction_picks_its_bundle_in_a_crossing(affine):
    strong, weak = [1, 0, 0.2], [0, 1, -0.2]
    density = drawn(affine, (np.full(SHAPE, 0.6), strong), (np.full(SHAPE, 0.3), weak))
    tracker = Tracker(density)
    points = np.tile(apply_affine(affine, [10, 10, 5]), (100, 1))
    for along in (strong, weak):
        aimed = -7 * to_world(np.add(along, [0, 0, 0.3]), affine)
        lines = tracker.follow(Seeds(points, aimed))
        assert 90 < len(lines) <= 100
        chords = np.array([line[-1] - line[0] for line in lines])
        assert np.median(angle(chords, to_world(along, affine))) < 4
    assert not tracker.follow(Seeds(points, to_world([0, 0, 1], affine)))
    assert not tracker.follow(Seeds(points + 1e30))


def test_no_batch_repeats_another():
    tracker = Tracker(drawn(np.eye(4), (np.ones(SHAPE), [1, 0, 0])))
    seeds = Seeds(np.tile([10, 10, 5], (2500, 1)))
    for lines in tracker.follow(seeds), list(tracker.streamlines(2500, seeds)):
        assert len({line.tobytes() for line in lines}) == len(lines) > 2000


def test_the_order_of_the_stored_axes_changes_nothing():
    tube = 1.0 * (np.hypot(Y - 0.4 * X - 5, Z - 4) < 3)
    affine = oblique()
    turned = affine @ inv_ornt_aff(np.array([[2, -1], [0, 1], [1, 1]]), SHAPE)
    densities = (
        drawn(affine, (tube, [1, 0.4, 0.1])),
        drawn(turned, (tube[::-1].transpose(1, 2, 0), [0.4, 0.1, -1])),
    )
    first, second = (np.concatenate([*Tracker(d).streamlines(20)]) for d in densities)
    assert_allclose(first, second, atol=1e-4)


def test_a_mirrored_bundle_gives_mirrored_streamlines():
    tube = 1.0 * ((np.hypot(Y - 0.5 * X - 4, Z - 4) < 3) & (X < 16))
    affine = np.diag([2.0, 2, 3, 1])
    both = []
    for sign in (1, -1):
        tracker = Tracker(drawn(affine, (tube[::sign], [sign, 0.5, 0])))
        points = np.concatenate([*tracker.streamlines(3000)]) / [2, 2, 3]
        points[:, 0] = 9.5 + sign * (points[:, 0] - 9.5)
        both.append(np.quantile(points, [0.1, 0.5, 0.9], axis=0))
    assert_allclose(*both, atol=0.15)
    assert both[0][1, 2] == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("sides", [(2, 2, 2), (0.5, 3, 3)])
@pytest.mark.parametrize(("fluid", "white"), [(0.8, 0.0), (0.7, 0.3), (0.0, 0.0)])
def test_no_streamline_crosses_a_sulcus_of_one_voxel(sides, fluid, white):
    """The banks' fibres line up, and may leak into it; a tight one shows no fluid."""
    affine = np.diag([*sides, 1.0])
    share = np.where(X == 10, white, 1.0)
    density = drawn(affine, (share, [1, 0, 0]), fluid=fluid * (X == 10))
    starts = apply_affine(affine, np.argwhere(X == 5))
    lines = Tracker(density, checked_rules(SHAPE, affine, 0)).follow(Seeds(starts))
    assert all(line[:, 0].max() < 10.5 for line in in_voxels(lines, affine))
    assert len(lines) > 100 or white  # without cortex, it counts as a ventricle


def test_the_lobes_of_noise_do_not_open_a_ventricle(rng):
    is_fluid = abs(X - 10) < 2
    along = np.where(is_fluid[..., None], rng.normal(size=(*SHAPE, 3)), [1, 0, 0])
    share = np.where(is_fluid, 0.25, 1.0)
    noisy = drawn(np.eye(4), (share, along), fluid=0.75 * is_fluid)
    aligned = drawn(np.eye(4), (share, [1, 0, 0]), fluid=0.75 * is_fluid)
    seeds = Seeds(np.argwhere(X == 5))

    def crossings(density):
        return sum(line[:, 0].max() > 12 for line in Tracker(density).follow(seeds))

    assert crossings(noisy) == 0
    assert crossings(aligned) > 100


def test_a_ring_is_followed_but_not_for_ever():
    ring = 1.0 * (abs(np.hypot(X - 9.5, Y - 9.5) - 7) < 2)
    along = np.stack([9.5 - Y, X - 9.5, 0 * Z], axis=-1)
    rules = checked_rules(SHAPE, np.eye(4), max_length=np.inf)
    tracker = Tracker(drawn(np.eye(4), (ring, along)), rules)
    lengths = length(list(tracker.streamlines(200)))
    assert 2 * np.pi * 7 < np.quantile(lengths, 0.9) and lengths.max() <= 4 * 30


def test_a_region_outside_the_brain_is_refused():
    density = drawn(np.eye(4), (np.ones(SHAPE), [1, 0, 0]))
    brain = np.pad(density.brain, 1)
    rules = checked_rules(brain.shape, np.eye(4), include=~brain)
    with pytest.raises(ValueError, match="include lies outside the brain"):
        Tracker(density._replace(brain=brain), rules)
