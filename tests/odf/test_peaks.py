import numpy as np
import pytest
from dipy.data import get_sphere
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import eudx_tracking
from helpers import angle, fibre_signal, table

from dipy_kronsc import JointSpatialAngularModel


@pytest.mark.parametrize("name", ["repulsion200", "symmetric362", "symmetric724"])
def test_eudx_follows_peaks_from_any_sphere(name):
    gtab, fibre = table((2000, 40)), [1, 0.3, 0.2]
    data = np.tile(fibre_signal(gtab, fibre), (8, 8, 8, 1))
    fit = JointSpatialAngularModel(gtab, sigma=5).fit(data)
    line, *_ = eudx_tracking(
        np.full((1, 3), 4.0),
        BinaryStoppingCriterion(fit.mask),
        np.eye(4),
        pam=fit.peaks(get_sphere(name=name)),
        nbr_threads=1,
    )
    assert angle(line[-1] - line[0], fibre) < 10
