"""A budget of atoms is met, or the fit says what it cost."""

import warnings

import numpy as np
import pytest
from helpers import signal_error, table

from dipy_kronsc import ConvergenceWarning
from dipy_kronsc import JointSpatialAngularModel as Model


@pytest.mark.parametrize(
    ("spatial", "budget"), [("haar", 1), ("identity", 4), ("db2", 1.5)]
)
def test_two_passes_spend_a_budget_on_the_denoised_signal(spatial, budget, phantom):
    one, two = (
        Model(
            phantom.gtab, spatial=spatial, atoms_per_voxel=budget, second_pass=asked
        ).fit(phantom.data, phantom.mask)
        for asked in (None, True)
    )
    assert one.interpolation is None and two.interpolation is not None
    assert two.atoms_per_voxel == pytest.approx(budget, rel=0.02)
    assert two._coded.uncoded is None and two._coded.coarse_residual is None
    assert signal_error(two.predict(), phantom) < signal_error(one.predict(), phantom)


@pytest.mark.parametrize("second_pass", [False, True])
@pytest.mark.parametrize("budget", [0.05, 0.2, 3])
def test_a_budget_warns_if_it_takes_anisotropy(budget, second_pass, phantom, fit):
    model = Model(phantom.gtab, atoms_per_voxel=budget, second_pass=second_pass)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fa = model.fit(phantom.data, phantom.mask).tensor.fa
    white = fit.tensor.fa > 0.4
    lost = 1 - fa[white].mean() / fit.tensor.fa[white].mean()
    assert any("anisotropy" in str(w.message) for w in said) == (lost > 0.04)
    assert (lost > 0.04) == (budget < 1)


@pytest.mark.parametrize(
    "options",
    [
        {"atoms_per_voxel": 0.1},
        {"atoms_per_voxel": 4},
        {"atoms_per_voxel": 0.5, "spatial": "identity"},
        {"atoms_per_voxel": 0.5, "spatial": "db2"},
        {"atoms_per_voxel": 2, "shifts": 8},
        {"atoms_per_voxel": 1, "solver": "omp", "shifts": 2},
    ],
    ids=str,
)
def test_a_sparsity_target_is_met_within_two_percent(options, phantom):
    fit = Model(phantom.gtab, **options).fit(phantom.data, mask=phantom.mask)
    stored = fit.coef.nnz / phantom.mask.sum()
    assert stored == pytest.approx(options["atoms_per_voxel"], rel=0.02)


def test_an_unreachable_sparsity_warns():
    flat = np.full((8, 8, 31), 100.0)
    with pytest.warns(ConvergenceWarning, match="could not be reached"):
        assert not Model(table((2000, 30)), atoms_per_voxel=5).fit(flat).converged
