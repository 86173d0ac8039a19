"""What a round trip of an ordinary saved fit would not notice."""

import json

import h5py
import numpy as np
import pytest
from helpers import table
from numpy.testing import assert_array_equal

from dipy_kronsc import ConvergenceWarning, load_fit
from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Wavelet

SCAN = make_phantom((9, 8), table((2000, 20)))


def saved(path, **options):
    fit = Model(SCAN.gtab, lam=100, **options).fit(SCAN.data, mask=SCAN.mask)
    fit.save(path)
    return fit


def test_a_wavelet_keeps_its_level_and_offset(tmp_path):
    psi = Wavelet(SCAN.mask, "db3", level=1, offset=(1, 0))
    fit = saved(tmp_path / "fit.h5", spatial=psi)
    assert_array_equal(load_fit(tmp_path / "fit.h5").predict(), fit.predict())


def test_a_fit_that_did_not_converge_still_says_so(tmp_path):
    with pytest.warns(ConvergenceWarning):
        saved(tmp_path / "fit.h5", solver="admm", max_iter=2)
    assert load_fit(tmp_path / "fit.h5").converged is False


def test_an_atom_beyond_the_dictionary_never_reaches_a_kernel(tmp_path):
    saved(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5", "r+") as file:
        code = file["shifts/0/code"]
        code["indices"][0] = code["shape"][1]
    with pytest.raises(ValueError, match="is damaged"):
        load_fit(tmp_path / "fit.h5")


@pytest.mark.parametrize(
    "changes",
    [{"shifts": 1}, {"shifts": 8}, {"shifts": 1, "spatial": "curvelet"}],
    ids=str,
)
def test_a_file_with_the_options_of_a_changed_model_opens_whole(changes, tmp_path):
    fit = Model(SCAN.gtab, shifts=3).fit(SCAN.data, SCAN.mask)
    fit.save(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5", "r+") as file:
        summary = json.loads(file.attrs["summary"])
        summary["settings"] |= changes
        file.attrs.update(summary=np.bytes_(json.dumps(summary)), version=2)
    loaded = load_fit(tmp_path / "fit.h5")
    assert loaded.model.shifts == 3
    assert_array_equal(loaded.predict(), fit.predict())
