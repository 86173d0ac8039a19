import numpy as np
import pytest
from helpers import table

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc._fitting import budget


@pytest.fixture
def sizes(monkeypatch):
    """The bytes that each estimate asked for."""
    sizes = []
    monkeypatch.setattr(budget, "require_memory", lambda size, *_: sizes.append(size))
    return sizes


@pytest.mark.parametrize(
    "more",
    [
        {"shells": [(1000, 60)]},
        {"shells": [(1000, 15), (2000, 15)]},
        {"shifts": 2},
        {"second_pass": True},
        {"remove_rician_floor": True},
        {"is_partial": True},
    ],
    ids=str,
)
def test_the_estimate_counts_what_takes_memory(more, sizes):
    def estimate(shells=((1000, 30),), is_partial=False, **options):
        model = Model(table(*shells), **{"second_pass": False} | options)
        budget.check_memory(
            model.settings, np.ones((60, 60, 60), bool), model.gtab, is_partial
        )

    estimate()
    estimate(**more)
    assert 1.2 * sizes[0] < sizes[1] < 2.5 * sizes[0]


@pytest.mark.parametrize("spatial, copies", [("curvelet", 25), ("db2", 20)])
def test_frames_of_short_scans_need_many_times_the_samples(spatial, copies, sizes):
    model, mask = Model(table((1000, 15)), spatial=spatial), np.ones((90, 90, 90), bool)
    budget.check_memory(model.settings, mask, model.gtab, False)
    assert sizes[0] > copies * 4 * 16 * mask.size
