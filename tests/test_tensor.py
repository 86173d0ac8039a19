"""Which volumes the tensor uses, and that it is DIPY's on those."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel, fractional_anisotropy
from helpers import table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.gradients import diffusivity_volumes, tensor_volumes
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.tensor import tensor_parameters


def tissue(gtab, sigma):
    """Return 500 voxels of one fibre each, whose decay slows down with b."""
    rng = np.random.default_rng(0)
    axes = rng.normal(size=(500, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    decay = gtab.bvals * (0.6e-3 + 0.9e-3 * (axes @ gtab.bvecs.T) ** 2)
    signal = (1 + 0.3 * decay) ** (-1 / 0.3)
    return signal + rng.normal(0, sigma, signal.shape)


def maps(gtab, sigma):
    values = tensor_parameters(tissue(gtab, sigma), gtab)[:, :3]
    return np.array([fractional_anisotropy(values), values.mean(axis=1)])


def errors(gtab):
    """Return those of FA and of MD, against a flawless scan at b=1000."""
    truth = maps(table((1000, 60)), 0)
    return np.sqrt(np.mean((maps(gtab, 0.015) - truth) ** 2, axis=1))


@pytest.mark.parametrize("low", [(100, 6), (200, 20), (300, 6), (500, 6), (1000, 6)])
def test_a_poor_low_shell_does_not_spoil_a_rich_high_one(low):
    alone = errors(table((2000, 40), n_b0=3))
    assert np.all(errors(table(low, (2000, 40), n_b0=3)) < 1.15 * alone)


def test_a_high_shell_sharpens_the_fa_of_a_poor_one_and_leaves_its_md():
    both = table((1000, 6), (2000, 40), n_b0=3)
    alone = table((1000, 6), n_b0=3)
    assert errors(both)[0] < 0.8 * errors(alone)[0]
    assert_allclose(maps(both, 0)[1], maps(alone, 0)[1], rtol=1e-5)


def test_many_directions_near_one_plane_are_not_enough():
    even = table((1000, 30), (2000, 40))
    bvecs = even.bvecs.copy()
    bvecs[1:31, 2] *= 0.1
    bvecs[1:] /= np.linalg.norm(bvecs[1:], axis=1, keepdims=True)
    flat = gradient_table(even.bvals, bvecs=bvecs)
    assert errors(flat)[0] < 1.15 * errors(table((2000, 40)))[0]


@pytest.mark.parametrize("count", [20, 30, 90])
@pytest.mark.parametrize("n_b0", [1, 18])
def test_a_rich_usual_shell_stands_alone(count, n_b0):
    gtab = table((1000, count), (2000, 90), (3000, 90), n_b0=n_b0)
    assert_array_equal(tensor_volumes(gtab), gtab.bvals <= 1000)
    assert_array_equal(diffusivity_volumes(gtab), gtab.bvals <= 1000)


@pytest.mark.parametrize("low", [(100, 6), (500, 6), (1000, 30)])
@pytest.mark.parametrize("sigma", [0.01, 0.5])
def test_eigenvalues_are_finite_and_never_negative_even_without_signal(low, sigma):
    gtab = table(low, (2000, 40))
    signal = tissue(gtab, sigma).astype(np.float32)
    signal[:3] = [[0], [1], [-1]]
    values = tensor_parameters(signal, gtab)[:, :3]
    assert np.isfinite(values).all() and values.min() >= 0
    assert values[:3].max() < 1e-7 < np.median(values[3:, 0])


def test_the_tensor_is_dipys_on_the_shells_that_suit_it():
    scan = make_phantom((8, 8, 3), table((1000, 12), (3000, 14)))
    fit, low = Model(scan.gtab).fit(scan.data, scan.mask), scan.gtab.bvals < 1500
    model = TensorModel(
        gradient_table(scan.gtab.bvals[low], bvecs=scan.gtab.bvecs[low])
    )
    theirs = model.fit(fit.predict()[..., low], mask=scan.mask)
    for name in ("fa", "md", "rd", "ad", "color_fa"):
        expected = getattr(theirs, name)
        assert_allclose(getattr(fit.tensor, name), expected, atol=2e-3 * expected.max())
    assert fit[4, 4, 1].tensor.md == pytest.approx(theirs.md[4, 4, 1], rel=1e-3)
