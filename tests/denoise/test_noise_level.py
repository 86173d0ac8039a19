import numpy as np
import pytest
from helpers import relative_error, signal_error, table
from numpy.testing import assert_allclose

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom


@pytest.mark.parametrize("bval", [1000, 3000])
@pytest.mark.parametrize("snr", [10, 25, 50])
@pytest.mark.parametrize("n_directions", [12, 30, 128])
def test_the_estimate_is_within_ten_percent(n_directions, snr, bval):
    scan = make_phantom((24, 24, 8), table((bval, n_directions)), snr=snr)
    fit = Model(scan.gtab).fit(scan.data, mask=scan.mask)
    assert fit.sigma == pytest.approx(scan.sigma, rel=0.1)
    assert fit.lam == pytest.approx(3 * fit.sigma)


def test_real_valued_data_has_no_floor(rng):
    scan = make_phantom((24, 24, 4), table((3000, 30)), snr=None)
    data = scan.truth + rng.normal(0, 100, scan.truth.shape)
    assert Model(scan.gtab).fit(data, scan.mask).sigma == pytest.approx(100, rel=0.05)


def test_a_flat_map_is_the_number(phantom):
    number, flat = (
        Model(phantom.gtab, sigma=sigma).fit(phantom.data, mask=phantom.mask)
        for sigma in (40, np.where(phantom.mask, 40, np.nan))
    )
    assert_allclose(flat.predict(), number.predict())
    assert_allclose(flat.sigma, 40 * phantom.mask)


@pytest.mark.parametrize("options", [{}, {"spatial": "db2"}, {"shifts": 4}], ids=str)
def test_a_map_beats_one_number_on_uneven_noise(options, rng):
    scan = make_phantom((28, 28), table((1000, 30)), snr=None)
    sigma = np.broadcast_to(np.geomspace(10, 100, 28), (28, 28))
    data = scan.truth + sigma[..., None] * rng.standard_normal(scan.truth.shape)
    with_map, without, estimated = (
        Model(scan.gtab, sigma=given, **options).fit(data, mask=scan.mask).predict()
        for given in (sigma, np.median(sigma), None)
    )
    assert signal_error(with_map, scan) < 0.85 * signal_error(without, scan)
    assert signal_error(estimated, scan) < 1.1 * signal_error(with_map, scan)


@pytest.mark.parametrize("shifts", [1, 4])
@pytest.mark.filterwarnings("ignore:.* It is kept, as you asked")
def test_removing_the_rician_floor_removes_most_of_the_bias(shifts):
    scan = make_phantom((24, 24, 6), table((3000, 40)), snr=12)
    truth = scan.truth[scan.mask][:, 1:]
    kept, removed = (
        Model(scan.gtab, shifts=shifts, remove_rician_floor=remove)
        .fit(scan.data, mask=scan.mask)
        .predict()[scan.mask][:, 1:]
        for remove in (False, True)
    )
    assert abs(np.mean(removed - truth)) < 0.25 * np.mean(kept - truth)
    assert relative_error(removed, truth) < 0.7 * relative_error(kept, truth)
