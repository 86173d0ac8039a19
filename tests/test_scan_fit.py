"""Fitting a `Scan`, and the affine of a fit and of its parts."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import (
    AFFINE,
    FSL,
    both_hands,
    oblique,
    quadratic_phases,
    table,
    write_scan,
)
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import Scan, load_fit, preprocess, read_scan
from dipy_kronsc.phantom import make_phantom

GTAB = table((1000, 14))
PHANTOM = make_phantom((9, 8, 5), GTAB, snr=30)
DATA, MASK = PHANTOM.data, PHANTOM.mask
SCAN = Scan(DATA, GTAB, MASK, AFFINE)
WEIGHTS = np.random.default_rng(0).uniform(0.2, 1, (1, 1, 5, 15)).astype("f4")


def assert_same(fit, expected):
    assert_array_equal(fit.mask, expected.mask)
    assert_allclose(fit.predict(), expected.predict(), atol=1e-2)


def test_a_scan_brings_its_mask_weights_affine_and_slices():
    fit = Model(GTAB).fit(replace(SCAN, weights=WEIGHTS, slice_axis=1))
    given = {"weights": WEIGHTS, "slice_axis": 1, "affine": AFFINE}
    assert_same(fit, Model(GTAB).fit(DATA, MASK, **given))
    assert abs(fit.predict() - Model(GTAB).fit(DATA, MASK).predict()).max() > 5
    assert_array_equal(fit.affine, AFFINE)
    assert fit.slice_axis == 1 and fit.outliers.shape == (8, 15)


def test_arguments_replace_the_scans_own_and_weights_multiply_them():
    given = {"mask": MASK & (np.arange(5) > 0), "slice_axis": 0, "affine": np.eye(4)}
    scan, more = replace(SCAN, weights=WEIGHTS, slice_axis=1), np.arange(15) != 3
    fit = Model(GTAB).fit(scan, weights=more, **given)
    assert_same(fit, Model(GTAB).fit(DATA, weights=WEIGHTS * more, **given))
    assert_array_equal(fit.affine, np.eye(4))
    assert fit.slice_axis == 0


@pytest.mark.parametrize(
    "gtab",
    [
        table((1000, 15)),
        table((1100, 14)),
        gradient_table(GTAB.bvals, bvecs=GTAB.bvecs * FSL),
    ],
)
def test_a_model_of_another_table_is_refused(gtab):
    with pytest.raises(ValueError, match=r"JointSpatialAngularModel\(scan\.gtab\)"):
        Model(gtab).fit(SCAN)


def test_a_table_that_a_text_file_has_rounded_is_the_same():
    rounded = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs.round(5))
    assert Model(rounded).fit(SCAN).converged


@pytest.fixture
def with_lost_slice():
    """As `preprocess` leaves it: the slice is filled in, and has no weight."""
    outliers = np.zeros((5, 15), bool)
    outliers[2, 6] = True
    return replace(SCAN, weights=~outliers, outliers=outliers, slice_axis=2)


def test_lost_slices_are_in_the_fit_and_in_its_file(with_lost_slice, tmp_path):
    fit = Model(GTAB).fit(with_lost_slice)
    fit.save(tmp_path / "fit.h5")
    for one in (fit, load_fit(tmp_path / "fit.h5")):
        assert np.argwhere(one.outliers).tolist() == [[2, 6]]
        assert_array_equal(one.affine, AFFINE)


def test_lost_slices_of_another_axis_are_not_mixed_in(with_lost_slice):
    outliers = Model(GTAB).fit(with_lost_slice, slice_axis=0).outliers
    assert outliers.shape == (9, 15) and not outliers.any()


def test_lost_slices_count_as_repaired_even_if_the_fit_repairs_none(with_lost_slice):
    model = Model(GTAB, repair_outliers=False)
    assert model.fit(with_lost_slice).outliers_repaired
    assert not model.fit(SCAN).outliers_repaired


def test_lost_slices_are_forgotten_once_the_scan_is_cut(with_lost_slice):
    cut = replace(
        with_lost_slice, data=DATA[:, :, 1:], mask=MASK[..., 1:], weights=None
    )
    outliers = Model(GTAB).fit(cut).outliers
    assert outliers.shape == (4, 15) and not outliers.any()


@pytest.mark.parametrize("data", [DATA, DATA[:, :, 2]], ids=["volume", "slice"])
def test_bare_arrays_are_fitted_whole_and_have_no_place(data):
    fit = Model(GTAB).fit(data)
    assert fit.mask.all() and fit.brain_mask.all()
    assert fit.affine is None
    assert_same(Model(GTAB).fit(Scan(data, GTAB)), fit)


def test_a_solver_without_weights_refuses_only_the_users_own(with_lost_slice):
    model = Model(GTAB, solver="omp")
    fit = model.fit(with_lost_slice)
    assert_same(fit, model.fit(DATA, MASK))
    assert np.argwhere(fit.outliers).tolist() == [[2, 6]]
    with pytest.raises(ValueError, match="weights"):
        model.fit(replace(SCAN, weights=WEIGHTS))
    with pytest.raises(ValueError, match="weights"):
        model.fit(with_lost_slice, weights=WEIGHTS)


def test_complex_data_has_no_floor_even_after_its_phase_is_gone(rng):
    data = DATA * np.exp(1j * quadratic_phases(DATA.shape, rng, 0.2))
    raw = replace(SCAN, data=data)
    real = preprocess(raw, keep_motion=True)
    assert_same(Model(GTAB).fit(real), Model(GTAB).fit(raw))
    for scan in (raw, real):
        with pytest.raises(ValueError, match="floor"):
            Model(GTAB, remove_rician_floor=True).fit(scan)


def test_the_computed_mask_and_the_fit_agree_on_usable_voxels(tmp_path):
    data = DATA[1:-1, 1:-1, 1:-1].copy()  # no air, so that only these are left out
    data[1, 1, 1, 3], data[2, 2, 1, 0], data[3, 3, 1, 5] = np.nan, np.inf, -np.inf
    data[4, 1, 1, 0], data[4, 3, 1, 0], data[1, 4, 1, 1:] = 0, -5, 0
    data[5, 4, 1, 2:], data[2, 4, 1, 4] = 0, -5  # these two are usable
    with pytest.warns(UserWarning, match="6 of 126 masked voxels were left out"):
        unmasked = Model(GTAB).fit(data)
    scan = read_scan(*write_scan(tmp_path, data, GTAB))
    assert_array_equal(scan.mask, unmasked.mask)
    assert_array_equal(Model(GTAB).fit(scan).mask, scan.mask)


@pytest.fixture(scope="module")
def placed():
    return Model(GTAB).fit(DATA, MASK, affine=AFFINE.tolist())


def test_the_given_affine_is_a_copy_and_reaches_the_peaks(placed):
    assert_array_equal(placed.peaks().affine, AFFINE)
    affine = AFFINE.copy()
    fit = Model(GTAB).fit(replace(SCAN, affine=affine))
    affine[:] = 0
    assert_array_equal(fit.affine, AFFINE)
    unplaced = Model(GTAB).fit(DATA, MASK)
    assert unplaced.affine is None and unplaced[1:].affine is None


@pytest.mark.parametrize("bad", [np.eye(3), np.zeros((4, 4)), np.nan * AFFINE, 2.0])
def test_a_bad_affine_is_refused(bad):
    with pytest.raises(ValueError, match="invertible 4 x 4"):
        Model(GTAB).fit(DATA, MASK, affine=bad)


@both_hands
def test_the_density_depends_on_the_voxels_sides_and_not_on_their_turn(affine):
    phantom = make_phantom((12, 12, 4), GTAB, snr=30, tissues=True)
    model, sides = Model(GTAB), np.array([1.0, 1.5, 4])

    def density(affine):
        fit = model.fit(phantom.data, phantom.mask)
        fit.affine = affine
        return fit.with_odf("multi_tissue").shm_coeff

    turned = density(oblique(sides, np.sign(np.linalg.det(affine))))
    assert_allclose(turned, density(np.diag([*sides, 1])), atol=1e-4)
    assert abs(turned - density(np.diag([*sides[::-1], 1]))).max() > 0.01


SLICES = [np.s_[:], np.s_[2:7], np.s_[..., 1:3], np.s_[1::2, 3:4, ::3]]


@pytest.mark.parametrize("index", SLICES, ids=str)
def test_a_slice_has_the_affine_of_nibabels_slicer(index, placed):
    theirs = nib.Nifti1Image(DATA[..., 0], AFFINE).slicer[index]
    assert_allclose(placed[index].affine, theirs.affine)
    assert placed[index].shape == theirs.shape


@pytest.mark.parametrize(
    "indices",
    [
        *([index] for index in SLICES),
        [np.s_[-100:100, -5:]],
        [np.s_[::-1]],
        [np.s_[6:1:-2, :, ::-1]],
        [np.s_[3]],
        [np.s_[:, -2]],
        [np.s_[..., np.int64(2)]],
        [np.s_[4, 1::3, 2]],
        [np.s_[4, -1, 2]],
        [np.s_[:, :, 2, None]],
        [np.s_[None, 3, ::-1]],
        [np.s_[2:, ::-1], np.s_[::2, 1:5, 1:]],
        [np.s_[3], np.s_[::-2, 1:]],
        [np.s_[:, 2], np.s_[1::2], np.s_[:, 3]],
        [np.s_[:, :, 2], np.s_[..., None], np.s_[2:]],
        [np.s_[4, -1, 2], np.s_[...]],
    ],
    ids=str,
)
def test_every_voxel_of_a_part_stays_where_it_is_in_the_world(indices, placed):
    part, numbers = placed, np.arange(MASK.size).reshape(MASK.shape)
    for index in indices:
        part, numbers = part[index], numbers[index]
    assert part.shape == np.shape(numbers)
    numbers = np.reshape(numbers, (*part.shape, 1, 1, 1)[:3])
    own = np.moveaxis(np.indices(numbers.shape), 0, -1)
    in_whole = np.stack(np.unravel_index(numbers, MASK.shape), axis=-1)
    assert_allclose(apply_affine(part.affine, own), apply_affine(AFFINE, in_whole))
    assert abs(np.linalg.det(part.affine)) > 1
    assert_array_equal(placed.affine, AFFINE)


@pytest.mark.parametrize(
    "index",
    [MASK, MASK[..., 2], np.nonzero(MASK), [1, 3], np.s_[:, [0, 5]], None],
    ids=["mask", "2D mask", "voxels", "list", "lists", "a fourth axis"],
)
def test_a_part_that_is_no_grid_has_no_affine(index, placed):
    part = placed[index]
    assert part.shape == MASK[index].shape
    assert part.affine is None and part[1:].affine is None


@pytest.mark.parametrize(
    ("index", "keeps_axes"),
    [(np.s_[2:, ::2], True), (np.s_[:, :, 2], True), (np.s_[::-1], False), (3, False)],
    ids=str,
)
def test_peaks_carry_only_an_affine_whose_axes_they_are_in(index, keeps_axes, placed):
    pam = placed[index].peaks()
    assert_array_equal(pam.peak_dirs, placed.peaks().peak_dirs[index])
    if keeps_axes:
        assert_array_equal(pam.affine, placed[index].affine)
    else:
        assert getattr(pam, "affine", None) is None
