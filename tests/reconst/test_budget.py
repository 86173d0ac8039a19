import tracemalloc

import numpy as np
import pytest
from helpers import table

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.reconst import memory as budget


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


@pytest.mark.parametrize(
    ("shells", "options", "has_weights"),
    [
        ([(1000, 30)], {}, False),
        ([(1000, 90)], {"remove_rician_floor": True}, False),
        ([(1000, 20), (2500, 30)], {}, False),
        ([(1000, 30)], {"shifts": 4}, False),
        ([(1000, 30)], {}, True),
        ([(1000, 30)], {"second_pass": False}, False),
    ],
    ids=str,
)
def test_the_estimate_is_near_what_a_fit_allocates(
    shells, options, has_weights, sizes, rng
):
    scan = make_phantom((40, 40, 30), table(*shells))
    # Flat regions would need far fewer atoms than a real scan does.
    scan.data[scan.mask] = rng.permutation(scan.data[scan.mask])
    weights = np.arange(len(scan.gtab.bvals)) != 3 if has_weights else None
    model = Model(scan.gtab, num_threads=2, **options)
    model.fit(scan.data[17:23, 17:23, 12:18], weights=weights)  # loads the kernels
    tracemalloc.start()
    try:
        model.fit(scan.data, scan.mask, weights=weights)
        allocated = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 / 1.5 < sizes[-1] / allocated < 1.5
