import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from numpy.testing import assert_array_equal

from dipy_kronsc import JointSpatialAngularModel


def encoded(gtab, btens):
    return gradient_table(gtab.bvals, bvecs=gtab.bvecs, btens=btens)


@pytest.mark.parametrize("shape", ["PTE", "STE", "CTE"])
def test_other_encodings_are_neither_fitted_nor_predicted(shape, fit, phantom):
    mixed = encoded(phantom.gtab, np.array(["LTE"] * 20 + [shape] * 11))
    for use in (JointSpatialAngularModel, fit.predict):
        with pytest.raises(ValueError, match="btens gives 11 volumes, first volume 20"):
            use(mixed)


def test_linear_tensors_along_other_axes_are_refused(phantom):
    rotated = encoded(phantom.gtab, "LTE").btens[:, ::-1, ::-1]
    with pytest.raises(ValueError, match="not linear along their b-vector"):
        JointSpatialAngularModel(encoded(phantom.gtab, rotated))


def test_measured_linear_tensors_change_nothing(fit, phantom):
    measured = encoded(phantom.gtab, "LTE").btens + 10 * np.eye(3)
    assert_array_equal(fit.predict(encoded(phantom.gtab, measured)), fit.predict())
