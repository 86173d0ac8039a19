"""Each of the model's options has its effect."""

import dataclasses
import inspect

import numpy as np
import pytest
from helpers import dense, signal_error, table
from numpy.testing import assert_allclose

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc._utils.parallel import thread_count
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.solvers.lasso import columns
from dipy_kronsc.spatial import Haar

PLANE = make_phantom((12, 11), table((2000, 30)), snr=20)


def fit_plane(**options):
    return Model(PLANE.gtab, **options).fit(PLANE.data, mask=PLANE.mask)


def test_the_record_holds_every_option_and_is_frozen():
    settings = Model(PLANE.gtab, lam=7).settings
    names = {field.name for field in dataclasses.fields(settings)}
    assert names == set(inspect.signature(Model).parameters) - {"gtab", "odf"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.lam = 8


def test_an_option_set_later_is_checked_like_the_others():
    model = Model(PLANE.gtab, lam=7)
    with pytest.raises(ValueError, match="not both"):
        model.atoms_per_voxel = 1
    assert model.atoms_per_voxel is None


def test_the_refit_keeps_the_total_variation():
    def variation(**options):
        fit = fit_plane(spatial="identity", solver="tv", sigma=50, **options)
        return abs(np.diff(fit.predict()[3:9, 3:8, 1:], axis=0)).sum()

    shrunk, refitted = (variation(alpha=100, refit=on) for on in (False, True))
    assert shrunk < refitted < 0.45 * variation(alpha=0)


def test_lam_follows_the_norm_of_a_frames_atoms():
    # Four copies of a basis form a tight frame whose atoms have half its norm.
    frame = np.tile(dense(Haar(PLANE.mask)), 4) / 2
    fit = fit_plane(spatial=frame, sigma=50, second_pass=False)
    assert fit.lam == pytest.approx(3 * 50 / 2, rel=0.1)


def test_greedy_solvers_stop_at_three_and_a_half_sigma():
    fit = fit_plane(solver="omp", sigma=50, refit=False)
    gamma, psi = fit.model.angular.matrix, dense(fit.spatial[0])
    residual = (PLANE.data - fit.predict())[PLANE.mask][:, 1:]
    assert 3.3 * 50 < abs(psi.T @ residual @ gamma).max() <= 3.5 * 50
    assert fit.lam is None


def test_a_looser_tol_stops_sooner():
    loose, tight = (fit_plane(solver="admm", refit=False, tol=t) for t in (1e-1, 1e-3))
    assert len(loose.history) < len(tight.history)
    assert tight.history.objective[-1] < loose.history.objective[-1]


def test_sh_order_max_cuts_the_same_odf():
    low, high = (fit_plane(sh_order_max=order).shm_coeff for order in (4, 10))
    assert (low.shape[-1], high.shape[-1]) == (15, 66)
    assert_allclose(low, high[..., :15], atol=1e-6)


@pytest.mark.parametrize("count", [1, 3])
def test_num_threads_reaches_the_solver(count, monkeypatch):
    seen, solve = set(), columns.ColumnSolver.lasso

    def spy(*arguments, **keywords):
        seen.add(thread_count())
        return solve(*arguments, **keywords)

    monkeypatch.setattr(columns.ColumnSolver, "lasso", spy)
    fit_plane(num_threads=count, lam=100)
    assert seen == {count}


def test_the_second_pass_lowers_the_error(phantom):
    one, two = (
        Model(phantom.gtab, second_pass=on).fit(phantom.data, phantom.mask).predict()
        for on in (False, True)
    )
    assert signal_error(two, phantom) < 0.85 * signal_error(one, phantom)


@pytest.mark.parametrize(
    ("options", "two_passes"),
    [
        ({}, True),
        ({"sigma": 5, "spatial": "db2", "remove_rician_floor": True}, True),
        ({"lam": 5, "second_pass": True}, True),
        ({"lam": 5}, False),
        ({"atoms_per_voxel": 1}, False),
        ({"refit": False}, False),
        ({"second_pass": False, "shifts": 8}, False),
        ({"solver": "omp"}, False),
        ({"spatial": "identity"}, False),
        ({"spatial": "curvelet"}, True),
        ({"spatial": "curvelet", "second_pass": False}, False),
    ],
    ids=str,
)
def test_which_options_give_which_fit(options, two_passes, phantom):
    assert Model(phantom.gtab, **options).second_pass is two_passes


def test_an_option_that_the_table_rules_out_leaves_the_model_as_it_was():
    model = Model(PLANE.gtab)
    with pytest.raises(ValueError, match="cannot be reached"):
        model.atoms_per_voxel = 31
    assert model.atoms_per_voxel is None and model.settings.atoms_per_voxel is None
    assert model.second_pass
