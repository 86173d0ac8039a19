"""What a round trip of an ordinary fit would not notice."""

import h5py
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
