"""Results against known truth, beside DIPY's own models."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere, get_fnames
from dipy.denoise.localpca import mppca
from dipy.direction import peaks_from_model
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import CsaOdfModel
from helpers import (
    angle,
    angular_error,
    fibre_signal,
    relative_error,
    signal_error,
    table,
)
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.angular import FiberAtoms, Ridgelets
from dipy_kronsc.io import read_scan
from dipy_kronsc.phantom import make_phantom


def test_the_phantom_is_what_dipy_simulates():
    scan = make_phantom((30, 30, 9), table((1000, 12), (3000, 12)), snr=10, seed=3)
    counts = scan.directions.any(axis=-1).sum(axis=-1)
    pure = TensorModel(scan.gtab).fit(scan.truth[counts == 1]).fa > 0.798
    assert pure.sum() > 100 and (counts == 2).sum() > 30
    for signal, axes in zip(
        scan.truth[counts == 1][pure][::20],
        scan.directions[counts == 1][pure][::20],
        strict=True,
    ):
        assert_allclose(signal, fibre_signal(scan.gtab, axes.sum(axis=0)), atol=3)
    rayleigh_mean = 100 * np.sqrt(np.pi / 2)
    assert scan.data[~scan.mask].mean() == pytest.approx(rayleigh_mean, rel=0.02)
    assert_array_equal(
        scan.data, make_phantom((30, 30, 9), scan.gtab, snr=10, seed=3).data
    )


def test_each_refinement_lowers_the_error(phantom):
    ladder = [
        {"refit": False},
        {"second_pass": False},
        {"shifts": 8, "second_pass": False},
        {},
        {"shifts": 8},
    ]
    fits = [
        Model(phantom.gtab, **step).fit(phantom.data, phantom.mask) for step in ladder
    ]
    errors = [signal_error(fit.predict(), phantom) for fit in fits]
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < signal_error(mppca(phantom.data, mask=phantom.mask), phantom)


@pytest.mark.parametrize(("n_directions", "snr"), [(64, 10), (16, 20)])
@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
def test_noisy_and_short_scans_get_better_peaks_than_csa(n_directions, snr):
    scan = make_phantom((20, 20, 6), table((2000, n_directions)), snr=snr)
    fibres = scan.directions.any(axis=(-1, -2))
    ours = Model(scan.gtab, shifts=8).fit(scan.data, mask=scan.mask).peaks()
    csa = peaks_from_model(
        CsaOdfModel(scan.gtab, 4), scan.data, default_sphere, 0.5, 25, mask=fibres
    )
    ours, csa = (angular_error(scan.directions, pam.peak_dirs) for pam in (ours, csa))
    assert ours < 0.9 * csa


def test_a_jittered_shell_is_one_shell(rng):
    gtab = table((2000, 30))
    jitter = rng.uniform(-10, 10, 31) * ~gtab.b0s_mask
    jittered = gradient_table(gtab.bvals + jitter, bvecs=gtab.bvecs)
    assert isinstance(Model(jittered).angular, Ridgelets)


@pytest.mark.parametrize(
    "shells",
    [
        [(1000, 30), (2000, 40)],
        [(300, 3), (1000, 6), (2500, 40)],
        [(700, 12), (1400, 13), (2100, 14), (2800, 15)],
    ],
    ids=str,
)
def test_several_shells_predict_unseen_b_values(shells, rng):
    gtab = table(*shells, n_b0=3)
    jitter = rng.uniform(0.98, 1.02, len(gtab.bvals))
    gtab = gradient_table(gtab.bvals * jitter, bvecs=gtab.bvecs)
    scan = make_phantom((20, 20), gtab, snr=40)
    fit = Model(gtab).fit(scan.data, mask=scan.mask)
    assert isinstance(fit.model.angular, FiberAtoms)
    peaks = fit.with_odf("solid_angle").peaks().peak_dirs
    assert angular_error(scan.directions, peaks) < 7
    for bval in (100, 500, 1700):
        unseen = make_phantom((20, 20), table((bval, 25)))
        assert signal_error(fit.predict(unseen.gtab), unseen) < 0.06, bval


@pytest.mark.parametrize("name", ["small_64D", "small_101D"])
def test_dipys_real_scans_agree_with_their_tensors(name):
    scan = read_scan(*get_fnames(name=name))
    fit = Model(scan.gtab).fit(scan.data, mask=scan.mask)
    tensors = TensorModel(scan.gtab).fit(scan.data, mask=scan.mask)
    white = fit.mask & (tensors.fa > 0.5)
    main_peaks = fit[white].peaks().peak_dirs[:, 0]
    assert white.sum() > 30
    assert np.median(angle(main_peaks, tensors.evecs[white][..., 0])) < 12
    assert relative_error(fit.predict()[fit.mask], scan.data[fit.mask]) < 0.25
