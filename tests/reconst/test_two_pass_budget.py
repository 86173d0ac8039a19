import warnings

import pytest
from helpers import signal_error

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
