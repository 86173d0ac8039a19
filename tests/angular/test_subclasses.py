import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import angle, fibre_signal, table
from numpy.testing import assert_allclose

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit
from dipy_kronsc.angular import FiberAtoms, Ridgelets, SphericalHarmonics


@pytest.mark.parametrize("parent", [Ridgelets, FiberAtoms, SphericalHarmonics])
def test_a_subclass_with_its_own_atoms_gets_their_odfs(parent, tmp_path):
    class Rotated(parent):
        def signal_atoms(self, gtab):
            rotated = gradient_table(gtab.bvals, bvecs=np.roll(gtab.bvecs, 1, axis=1))
            return super().signal_atoms(rotated)

    gtab = table((2000, 60))
    data = np.tile(fibre_signal(gtab, [1, 0, 0.3]), (3, 3, 1))
    fit = Model(gtab, angular=Rotated(gtab), sigma=1).fit(data)
    assert angle(fit.peaks().peak_dirs[..., 0, :], [1, 0, 0.3]).max() < 6
    fit.save(tmp_path / "fit.h5")
    assert_allclose(load_fit(tmp_path / "fit.h5").shm_coeff, fit.shm_coeff, atol=1e-6)
