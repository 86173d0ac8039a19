"""One pass solves the paper's lasso, and refits its support."""

import numpy as np
import pytest
from helpers import dense, relative_error, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar

PLANE = make_phantom((12, 11), table((2000, 30)), snr=20)


def fit_plane(**options):
    return Model(PLANE.gtab, **options).fit(PLANE.data, mask=PLANE.mask)


@pytest.mark.parametrize(
    ("options", "lam"), [({"lam": 90}, 90), ({"solver": "omp"}, None)]
)
def test_one_pass_has_one_lam_and_no_interpolation(options, lam):
    fit = fit_plane(**options)
    assert (fit.lam, fit.final_lam, fit.interpolation) == (lam, lam, None)


def test_without_refit_the_model_is_the_papers_lasso(phantom):
    fit = Model(phantom.gtab, lam=100, refit=False).fit(phantom.data, phantom.mask)
    S = phantom.data[phantom.mask][:, 1:].T
    gamma, psi = Ridgelets(phantom.gtab).matrix, dense(Haar(phantom.mask))
    coef = fit.coef.toarray()
    fitted = gamma @ coef @ psi.T
    gradient = gamma.T @ (S - fitted) @ psi
    assert abs(gradient).max() <= 100.1
    assert_allclose(gradient[coef != 0], 100 * np.sign(coef[coef != 0]), atol=0.1)
    assert_allclose(fit.predict()[phantom.mask][:, 1:], fitted.T, atol=0.01)
    assert fit.relative_residual == pytest.approx(relative_error(fitted, S), rel=1e-4)
    assert fit.atoms_per_voxel == np.count_nonzero(coef) / phantom.mask.sum()


def test_the_refit_is_a_ridge_fit_on_the_lasso_support():
    lasso, refitted = (
        fit_plane(sigma=50, refit=on, second_pass=False) for on in (False, True)
    )
    before, after = lasso.coef.toarray(), refitted.coef.toarray()
    gamma, psi = lasso.model.angular.matrix, dense(lasso.spatial[0])
    gradient = gamma.T @ (PLANE.data[PLANE.mask][:, 1:].T @ psi - gamma @ after)
    support = before != 0
    assert_array_equal(after != 0, support)
    assert_allclose(
        gradient[support], (50 / before[support]) ** 2 * after[support], atol=0.1
    )


@pytest.mark.parametrize("solver", ["fista_plain", "admm", "dadmm"])
def test_the_other_lasso_solvers_give_the_same_fit(solver):
    reference, other = (
        fit_plane(solver=name, refit=False).predict() for name in ("fista", solver)
    )
    assert relative_error(other, reference) < 2e-3
