"""The default fit takes its sharpness and its diffusivities from the scan."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.data import get_fnames
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import sf_to_sh, sh_to_sf
from helpers import directions, fibre_signal, relative_error, signal_error, table
from numpy.testing import assert_allclose
from scipy.special import eval_legendre

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.denoise.gaussian_process import (
    GaussianProcess,
    Spectrum,
    estimate_spectrum,
)
from dipy_kronsc.io import read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")


def rician(truth, sigma, rng):
    real, imaginary = rng.normal(0, sigma, (2, *truth.shape))
    return np.hypot(truth + real, imaginary)


def best_smoothed_sh(seen, signal, wanted, expected):
    fits = (
        sf_to_sh(signal, Sphere(xyz=seen), sh_order_max=8, smooth=s)
        for s in np.geomspace(5e-4, 0.2, 8)
    )
    return min(
        relative_error(sh_to_sf(sh, Sphere(xyz=wanted), sh_order_max=8), expected)
        for sh in fits
    )


@pytest.mark.parametrize("snr", [20, 500])
def test_the_default_is_one_sparse_code_of_ridgelets_and_haar_atoms(snr):
    scan = make_phantom((24, 24, 6), table((1000, 20)), snr=snr)
    model = Model(scan.gtab)
    fit = model.fit(scan.data, mask=scan.mask)
    (spatial,) = fit.spatial
    assert isinstance(model.angular, Ridgelets) and isinstance(spatial, Haar)
    assert fit.atoms_per_voxel <= 8
    rebuilt = spatial.synthesis((model.angular.matrix @ fit.coef).T)
    assert_allclose(rebuilt, fit.predict()[scan.mask][:, 1:], atol=0.01)


def test_a_scan_without_repetition_stays_below_eight_atoms_per_voxel(rng):
    gtab = table((2500, 40))
    axes = rng.standard_normal((20, 20, 3))
    data = np.apply_along_axis(lambda axis: fibre_signal(gtab, axis), -1, axes)
    assert 7 < Model(gtab, sigma=5).fit(rician(data, 5, rng)).atoms_per_voxel <= 8


@pytest.mark.parametrize("shifts", [1, 8])
def test_a_short_scan_predicts_new_directions_better_than_smoothed_sh(shifts):
    options = {"snr": 30, "fa": (0.7, 0.5, 0.3), "noise_spread": 2, "zero_filling": 1.5}
    scan = make_phantom((24, 24, 6), table((1000, 12)), **options)
    unseen = make_phantom((24, 24, 6), table((1000, 35)), **options)
    fit = Model(scan.gtab, shifts=shifts).fit(scan.data, mask=scan.mask)
    peer = best_smoothed_sh(
        scan.gtab.bvecs[1:],
        scan.data[scan.mask][:, 1:],
        unseen.gtab.bvecs[1:],
        unseen.truth[scan.mask][:, 1:],
    )
    assert signal_error(fit.predict(unseen.gtab), unseen) < 0.6 * peer


def test_a_real_scan_cut_short_predicts_its_other_volumes():
    scan = read_scan(*get_fnames(name="small_64D"))
    bvals, bvecs, kept = scan.gtab.bvals, scan.gtab.bvecs, np.arange(65) < 17
    seen, unseen = (gradient_table(bvals[k], bvecs=bvecs[k]) for k in (kept, ~kept))
    data = scan.data[scan.mask]
    default, one_pass = (
        Model(seen, second_pass=on).fit(scan.data[..., kept], scan.mask).predict(unseen)
        for on in (None, False)
    )
    errors = [relative_error(p[scan.mask], data[:, ~kept]) for p in (default, one_pass)]
    peer = best_smoothed_sh(seen.bvecs[1:], data[:, 1:17], unseen.bvecs, data[:, ~kept])
    assert errors[0] < peer < errors[1]


def test_the_atoms_interpolate_only_where_they_do_it_better(rng):
    """Sharp, clean fibres are left to the atoms; volumes with artefacts are not."""
    choices = []
    sharp = make_phantom((24, 24, 6), table((3000, 16)), snr=50, fa=(0.9, 0.9, 0.9))
    blunt = make_phantom((24, 24, 6), table((1000, 16)), snr=50, fa=(0.4, 0.4, 0.4))
    blotches = rng.normal(1, 0.05, (6, 6, 1, 17)).repeat(4, 0).repeat(4, 1)
    for scan, data in ((sharp, sharp.data), (blunt, blunt.data * blotches)):
        fit = Model(scan.gtab, angular="fibers").fit(data, mask=scan.mask)
        choices.append(fit.interpolation)
    assert choices == ["atoms", "gaussian_process"]


@pytest.mark.parametrize(("ratio", "white"), [(0.02, 0.3), (0.3, 0.1), (0.1, 2)])
def test_the_spectrum_of_a_gaussian_process_is_recovered(ratio, white, rng):
    axes, powers = directions(40), 5 * ratio ** np.arange(4)
    cosines = axes @ axes.T
    covariance = sum(
        p * eval_legendre(2 * n + 2, cosines) for n, p in enumerate(powers)
    )
    signal = rng.multivariate_normal(
        np.full(40, 90), covariance + white * np.eye(40), 5000
    )
    spectrum = estimate_spectrum(signal, axes, attenuation=3)
    assert_allclose(spectrum.powers[:2], powers[:2], rtol=0.15)
    assert spectrum.white == pytest.approx(white, rel=0.1)
    # No tissue that attenuates this little is so sharp.
    blunt = estimate_spectrum(signal, axes, attenuation=0.4).powers
    assert blunt[1] < 0.03 * blunt[0]


def test_the_process_interpolates_a_fibre_from_twelve_directions():
    seen, wanted = table((1000, 12)), table((1000, 50))
    process = GaussianProcess(
        Spectrum(0.02 ** np.arange(4), 0), seen.bvecs[1:], wanted.bvecs[1:]
    )
    signal = fibre_signal(seen, [1, 2, 3])[None, 1:]
    clean, noisy = (
        process.interpolate(signal, process.precisions(np.array([d])), np.ones(1))[0]
        for d in (0, 1e4)
    )
    assert relative_error(clean, fibre_signal(wanted, [1, 2, 3])[1:]) < 0.025
    assert noisy.std() < 0.01 * clean.std()


@pytest.mark.parametrize("shifts", [1, 4])
def test_a_thin_bundle_keeps_its_anisotropy(shifts, rng):
    gtab, (x, y, z) = table((1000, 32)), np.indices((20, 20, 7))
    tube = (x == y) & (z == 3)
    truth = np.where(
        tube[..., None],
        fibre_signal(gtab, [1, 1, 0]),
        1000 * np.exp(-0.8e-3 * gtab.bvals),
    )
    fitted = Model(gtab, shifts=shifts).fit(rician(truth, 100, rng)).predict()
    assert TensorModel(gtab).fit(fitted[tube]).fa.mean() > 0.75
    assert TensorModel(gtab).fit(fitted[::3, ::3, 0]).fa.mean() < 0.05


@pytest.mark.parametrize("factor", [4, 10])
def test_fixed_tissue_fits_as_well_as_living_tissue(factor):
    gtab = table((1000, 24), (2500, 40))
    scan, errors = make_phantom((20, 20, 4), gtab, snr=30), []
    for scale in (1, factor):
        model = Model(gradient_table(scale * gtab.bvals, bvecs=gtab.bvecs))
        fit = model.fit(scan.data, mask=scan.mask)
        rebuilt = fit.spatial[0].synthesis((model.angular.matrix @ fit.coef).T)
        rebuilt = np.maximum(rebuilt, fit.noise_map[scan.mask, None] / 4)
        assert_allclose(rebuilt, fit.predict()[scan.mask][:, 1:], atol=0.01)
        errors.append(signal_error(fit.predict(), scan))
    assert errors[1] < 1.08 * errors[0]


@pytest.mark.parametrize("remove_floor", [False, True])
def test_the_solid_angle_odf_is_calm_in_fluid(remove_floor, rng):
    scan = make_phantom((24, 24, 6), table((2000, 30)), snr=None)
    fluid, truth = np.zeros_like(scan.mask), scan.truth.copy()
    fluid[14:20, 12:20, 1:5] = True
    truth[fluid] = 2500 * np.exp(-3e-3 * scan.gtab.bvals)
    model = Model(scan.gtab, remove_rician_floor=remove_floor)
    gfa = model.fit(rician(truth, 50, rng), scan.mask).with_odf("solid_angle").gfa
    assert gfa[fluid].max() < 0.1
    assert np.mean(gfa[scan.directions.any(axis=(-1, -2)) & ~fluid] > 0.2) > 0.95


def test_artefacts_of_single_volumes_are_smoothed_over(rng):
    scan = make_phantom((24, 24, 6), table((1000, 20)), snr=100)
    blotches = rng.normal(1, 0.08, (6, 6, 1, 21)).repeat(4, 0).repeat(4, 1)
    data = scan.data * blotches
    fitted = Model(scan.gtab).fit(data, mask=scan.mask).predict()
    assert signal_error(fitted, scan) < 0.75 * signal_error(data, scan)


def test_a_thin_bundle_is_not_smoothed_like_the_artefacts_around_it(rng):
    gtab, (x, y, z) = table((1000, 16)), np.indices((24, 24, 8))
    tube = (x == y) & (z == 3)
    truth = np.where(
        tube[..., None],
        fibre_signal(gtab, [1, 1, 0]),
        1000 * np.exp(-0.8e-3 * gtab.bvals),
    )
    blotches = rng.normal(1, 0.08, (6, 6, 1, 17)).repeat(4, 0).repeat(4, 1)
    fit = Model(gtab).fit(rician(truth * blotches, 30, rng))
    assert fit.interpolation == "gaussian_process"
    assert TensorModel(gtab).fit(fit.predict()[tube]).fa.mean() > 0.7


def test_six_directions_are_not_taken_for_the_bluntest_or_sharpest_tissue():
    """They cannot tell degree 4 from noise, so the prior must decide."""
    ratios = []
    for seed in range(4):
        scan = make_phantom((12, 12, 4), table((1500, 6)), snr=30, seed=seed)
        signal = scan.data[scan.mask][:, 1:]
        powers = estimate_spectrum(signal, scan.gtab.bvecs[1:], attenuation=1.2).powers
        ratios.append(powers[1] / powers[0])
    assert 0.06 < min(ratios) <= max(ratios) < 0.11


@pytest.mark.parametrize("sigma", [1e-4, 0.01])
def test_a_tiny_noise_level_gives_the_data_back(sigma):
    scan = make_phantom((16, 16, 6), table((1000, 30)), snr=None)
    fit = Model(scan.gtab, sigma=sigma).fit(scan.data, scan.mask)
    assert signal_error(fit.predict(), scan) < 0.01


def test_the_process_interpolates_every_degree_up_to_eight():
    seen, wanted = directions(70), directions(31)
    process = GaussianProcess(Spectrum(np.ones(4), 0), seen, wanted)
    given, expected = (100 + eval_legendre(8, axes[:, 0]) for axes in (seen, wanted))
    found = process.interpolate(
        given[None], process.precisions(np.zeros(1)), np.ones(1)
    )
    assert_allclose(found[0], expected, atol=0.01)
