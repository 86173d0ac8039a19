"""The means of FA, MD and kurtosis must not follow the noise."""

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from helpers import table
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.denoise.debias import _invert_each, shell_groups

SHAPE = 16, 16, 8


def fine_tissue(gtab):
    """Return a signal whose fibres and tissues change within a few voxels."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.standard_normal((*SHAPE, 4)), (1.5, 1.5, 1.5, 0))
    white = np.clip(0.5 + fields[..., :1] / fields.std(), 0, 1)
    axes = fields[..., 1:] / np.linalg.norm(fields[..., 1:], axis=-1, keepdims=True)
    b = gtab.bvals / 1000
    along = (axes @ gtab.bvecs.T) ** 2
    fibre = 0.5 * np.exp(-b * (0.1 + 1.1 * along))
    fibre += 0.5 * np.exp(-b * (0.9 + 0.9 * along))
    grey = (1 + 0.17 * b) ** -5
    return 1000 * (white * fibre + (1 - white) * grey), white[..., 0]


def magnitudes(truth, snr):
    noise = np.random.default_rng(1).normal(0, 1000 / snr, (2, *truth.shape))
    return np.hypot(truth + noise[0], noise[1])


@pytest.mark.parametrize("shell", [(1000, 16), (1000, 40), (2000, 20)])
def test_white_matter_keeps_its_mean_fa_and_md(shell):
    gtab = table(shell, n_b0=2)
    truth, white = fine_tissue(gtab)
    scan = magnitudes(truth, 15)
    fitted = Model(gtab).fit(scan).predict()
    true, raw, ours = (TensorModel(gtab).fit(x) for x in (truth, scan, fitted))

    is_white = white > 0.7
    assert_allclose(ours.fa[is_white].mean(), true.fa[is_white].mean(), rtol=0.035)
    assert_allclose(ours.md[is_white].mean(), true.md[is_white].mean(), rtol=0.015)
    for region, most in ((is_white, 1.05), (white < 0.3, 0.85)):
        errors = [np.linalg.norm((x.fa - true.fa)[region]) for x in (ours, raw)]
        assert errors[0] < most * errors[1]


def test_two_shells_keep_the_contrast_of_the_kurtosis():
    gtab = table((1000, 30), (2000, 30), n_b0=5)
    truth, white = fine_tissue(gtab)
    scan = magnitudes(truth, 30)

    def contrast(signal):
        fits = (
            DiffusionKurtosisModel(gtab).fit(signal[region][::2])
            for region in (white == 1, white == 0)
        )
        in_white, in_grey = (np.median(fit.mk(analytical=False)) for fit in fits)
        return in_white - in_grey

    fitted = Model(gtab).fit(scan).predict()
    assert contrast(fitted) > 0.8 * contrast(truth)

    def decay(signal):
        return signal[..., 35:].mean(axis=-1) / signal[..., 5:35].mean(axis=-1)

    # The lasso must not smooth it away: it is all that sets the kurtosis.
    assert np.std(decay(fitted) - decay(scan)) < 0.5 * np.std(
        decay(scan) - decay(truth)
    )


def test_the_means_are_in_the_code_itself():
    gtab = table((1000, 16))
    fit = Model(gtab).fit(magnitudes(fine_tissue(gtab)[0], 25))
    [psi] = fit.spatial
    product = psi.synthesis(fit.coef.T @ fit.model.angular.matrix.T)
    assert_allclose(product, fit[fit.mask].predict()[:, 1:], atol=0.01)


@pytest.mark.parametrize(
    ("counts", "sizes"),
    [
        ([3], [3]),
        ([6, 30, 60], [6, 30, 60]),
        ([2, 30, 1], [33]),
        ([3, 3, 20, 20], [6, 20, 20]),
        ([6] * 12, [12] * 6),
    ],
)
def test_small_shells_are_joined_to_the_next(counts, sizes, rng):
    bvals = rng.permutation(np.repeat(300 * 1.3 ** np.arange(len(counts)), counts))
    groups = shell_groups(bvals)
    assert [len(group) for group in groups] == sizes
    assert np.concatenate([np.sort(bvals[g]) for g in groups]).tolist() == sorted(bvals)


def test_the_inverses_are_numpys(rng):
    factors = rng.standard_normal((50, 6, 30))
    matrices = factors @ factors.swapaxes(1, 2)
    inverses = _invert_each(np.moveaxis(matrices, 0, -1).copy())
    assert_allclose(np.moveaxis(inverses, -1, 0), np.linalg.inv(matrices), atol=1e-4)
