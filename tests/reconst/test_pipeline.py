"""What a fit tells of itself, whether it came from images or from k-space."""

import numpy as np
import pytest
from helpers import table, to_kspace

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom

SCAN = make_phantom((16, 16, 2), table((1500, 24)), snr=40)


@pytest.mark.parametrize("way", ["images", "all lines", "some lines"])
def test_warnings_point_at_the_callers_line(way):
    data, lines = SCAN.data.copy(), np.ones((1, 16, 1, 25), bool)
    data[:, :, 1, 7] *= 0.3
    lines[:, 0] = way == "all lines"
    model = Model(SCAN.gtab, spatial="db2", max_iter=2, repair_outliers=False)
    with pytest.warns(UserWarning) as caught:
        if way == "images":
            model.fit(data, SCAN.mask)
        else:
            model.fit_kspace(to_kspace(data), lines, mask=SCAN.mask, phase=0)
    assert len({warning.category for warning in caught}) == 2  # a loss, and max_iter
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(("shifts", "share"), [(1, 0.5), (2, 0.8)])
def test_the_fit_tells_the_lam_of_each_pass(shifts, share):
    fit = Model(SCAN.gtab, sigma=25, shifts=shifts).fit(SCAN.data, SCAN.mask)
    assert (fit.lam, fit.final_lam) == (75, share * 25)
    assert fit.history.n_atoms[-1] < 0.7 * fit.coef.nnz / shifts


def test_the_final_lam_rises_to_keep_the_code_sparse():
    fit = Model(SCAN.gtab, sigma=1).fit(SCAN.data, SCAN.mask)
    assert fit.final_lam > fit.lam == 3 and fit.atoms_per_voxel < 8


@pytest.mark.parametrize(
    ("options", "lam"), [({"lam": 90}, 90), ({"solver": "omp"}, None)]
)
def test_one_pass_has_one_lam_and_no_interpolation(options, lam):
    fit = Model(SCAN.gtab, **options).fit(SCAN.data, SCAN.mask)
    assert (fit.lam, fit.final_lam, fit.interpolation) == (lam, lam, None)
