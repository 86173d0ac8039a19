"""The same head gives the same fit, however its axes are stored."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from helpers import dense, directions, oblique, relative_error, table
from nibabel.orientations import apply_orientation, inv_ornt_aff
from numpy.testing import assert_allclose, assert_array_equal
from tissue_head import BRAIN, coil, head

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit
from dipy_kronsc.phantom import make_phantom

GTAB = table((1000, 14))
SCAN = make_phantom((11, 12, 5), GTAB, snr=20, tissues=True)
SIGMA = np.random.default_rng(0).uniform(45, 55, SCAN.mask.shape)
ORDERS = {
    "x flipped": [[0, -1], [1, 1], [2, 1]],
    "swapped": [[1, 1], [0, 1], [2, -1]],
    "rolled": [[1, -1], [2, 1], [0, -1]],
}
SAME = [[0, 1], [1, 1], [2, 1]]


def fit_as_stored(order, data=SCAN.data, **options):
    """Return the fit, and the matrix from the first storage's directions to its own."""
    back = inv_ornt_aff(order, SCAN.mask.shape)
    gtab = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs @ back[:3, :3])
    if "sigma" in options:
        options["sigma"] = apply_orientation(SIGMA, order)
    images = (apply_orientation(image, order) for image in (data, SCAN.mask))
    return Model(gtab, **options).fit(*images, affine=oblique() @ back), back[:3, :3]


@pytest.mark.parametrize("options", [{}, {"shifts": 2, "sigma": "map"}], ids=str)
@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_signal_and_density_do_not_depend_on_it(order, options, tmp_path):
    first, (fit, turn) = (
        fit_as_stored(SAME, **options)[0],
        fit_as_stored(order, **options),
    )
    fit.save(tmp_path / "fit.h5")
    density = first.with_odf("multi_tissue", keep_bias=False)
    odfs = apply_orientation(density.odf(Sphere(xyz=directions(40))), order)
    for one in (fit, load_fit(tmp_path / "fit.h5")):
        assert_allclose(
            one.predict(), apply_orientation(first.predict(), order), atol=0.1
        )
        assert_allclose(
            one.noise_map, apply_orientation(first.noise_map, order), rtol=1e-4
        )
        density = one.with_odf("multi_tissue", keep_bias=False)
        assert (
            relative_error(density.odf(Sphere(xyz=directions(40) @ turn)), odfs) < 5e-3
        )


def test_the_brain_that_is_found_in_thick_slices_does_not_depend_on_it():
    scan = head().scan
    data = scan.data[:, :, ::2]
    affine = scan.affine @ np.diag([1, 1, 2, 1])
    first = Model(scan.gtab).fit(data, affine=affine)

    order = ORDERS["rolled"]
    back = inv_ornt_aff(order, data.shape[:3])
    gtab = gradient_table(scan.gtab.bvals, bvecs=scan.gtab.bvecs @ back[:3, :3])
    rolled = Model(gtab).fit(apply_orientation(data, order), affine=affine @ back)
    assert first.brain_mask.mean() < 0.5 * first.mask.mean()
    assert_array_equal(rolled.brain_mask, apply_orientation(first.brain_mask, order))


def test_the_bias_field_of_thick_slices_does_not_depend_on_it():
    scan = head(bias=coil()).scan
    data = scan.data[:, :, ::2]
    mask = BRAIN[:, :, ::2]
    affine = scan.affine @ np.diag([1, 1, 2, 1])
    order = ORDERS["rolled"]
    back = inv_ornt_aff(order, mask.shape)
    gtab = gradient_table(scan.gtab.bvals, bvecs=scan.gtab.bvecs @ back[:3, :3])
    first = Model(scan.gtab).fit(data, mask, affine=affine)
    images = (apply_orientation(image, order) for image in (data, mask))
    rolled = Model(gtab).fit(*images, affine=affine @ back)
    expected = apply_orientation(first.with_odf("multi_tissue").bias_field, order)
    assert_allclose(rolled.with_odf("multi_tissue").bias_field, expected, rtol=1e-3)


def test_the_code_and_its_dictionaries_are_in_the_stored_order():
    fit = fit_as_stored(ORDERS["rolled"])[0]
    signal = fit.model.angular.matrix @ fit.coef @ dense(fit.spatial[0]).T
    assert relative_error(signal.T, fit.predict()[fit.mask][:, 1:]) < 0.01


def test_lost_slices_are_counted_as_they_are_stored():
    data = SCAN.data.copy()
    data[:, :, 1, 6] *= 0.2
    fit = fit_as_stored(ORDERS["swapped"], data)[0]
    assert fit.slice_axis == 2 and np.argwhere(fit.outliers).tolist() == [[3, 6]]


def test_one_pass_keeps_the_stored_order():
    model = Model(GTAB, second_pass=False)
    placed, plain = (
        model.fit(SCAN.data, SCAN.mask, affine=a) for a in (oblique(), None)
    )
    assert (placed.coef != plain.coef).nnz == 0
