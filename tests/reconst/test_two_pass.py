"""The stages of the default fit, each on its own, and the lam of each pass."""

import numpy as np
import pytest
from helpers import fibre_signal, relative_error, table
from numpy.testing import assert_allclose

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import Scan
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.denoise.debias import Measurements
from dipy_kronsc.denoise.floor import Floor
from dipy_kronsc.denoise.noise import noise_on_atoms
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.reconst.coder import (
    Coder,
    FitProgress,
    Refit,
    choose_atoms,
    make_coder,
)
from dipy_kronsc.reconst.filtering import Filtered, filter_signal, remove_floor_in_place
from dipy_kronsc.reconst.interpolation import describe_shell
from dipy_kronsc.reconst.one_pass import default_lam
from dipy_kronsc.reconst.preparation import prepare_images
from dipy_kronsc.reconst.recoding import recode
from dipy_kronsc.reconst.two_pass import interpolate_and_debias
from dipy_kronsc.spatial import Haar

SCAN = make_phantom((16, 16, 2), table((1500, 24)), snr=40)
GRID = CoarseGrid(np.ones((16, 6, 6), bool))
ONES = np.ones(GRID.mask.size, np.float32)


def unit_noise_coder(gtab):
    model = Model(gtab, angular="fibers", second_pass=False)
    spatial = [Haar(GRID.mask)]
    atoms = choose_atoms(model.angular, None, ONES, GRID)
    noise = noise_on_atoms(ONES, spatial)
    progress = FitProgress(model.settings)
    return Coder(model.settings, atoms, spatial, noise, GRID, progress)


def without_floor(gtab, measured, denoised):
    floor = Floor("absent", 0 * ONES)
    samples = Measurements(measured, gtab, ONES, floor, np.arange(measured.shape[1]))
    return Filtered(samples, measured, denoised)


def freeze(*arrays):
    for array in arrays:
        if array is not None:
            array.flags.writeable = False


@pytest.mark.parametrize("known", [1, 0.6])
@pytest.mark.parametrize(
    ("gtab", "branch"),
    [(table((1000, 20)), "gaussian_process"), (table((500, 4), (1500, 14)), "atoms")],
)
def test_no_stage_writes_to_what_a_later_one_reads(gtab, branch, known, rng):
    phantom = make_phantom((12, 10, 4), gtab, fa=(0.5, 0.4, 0.3))
    model = Model(gtab, remove_rician_floor=True)
    weights = rng.random(phantom.data.shape) < known
    scan = Scan(phantom.data, gtab, phantom.mask, weights=weights)
    prepared = prepare_images(scan, model.angular, model.settings)
    signal = prepared.signal
    freeze(signal.images, signal.measured, prepared.S0)
    coder = make_coder(prepared, FitProgress(model.settings))
    sigma = coder.noise.sigma
    freeze(sigma, *coder.noise.ratios)
    first = coder.code(signal, default_lam(coder), Refit(signal))
    pilot = coder.fitted(first)
    freeze(pilot)
    denoised = filter_signal(signal, pilot, sigma, prepared.mask)
    filtered = remove_floor_in_place(denoised, prepared, sigma)
    freeze(filtered.measured)
    target = interpolate_and_debias(coder, filtered, prepared.S0)
    second = recode(coder, target, coder)

    fit = model.fit(scan)
    assert target.interpolation == fit.interpolation == branch
    assert (first.lam, second.lam) == (fit.lam, fit.final_lam)


def test_shells_too_small_to_be_interpolated_get_their_lost_contrast_back():
    gtab = table((1000, 5), (2000, 20))
    signal = np.outer(ONES, fibre_signal(gtab, [1, 2, 3])[1:]).astype(np.float32)
    shrunk = signal.copy()
    for shell in np.hsplit(shrunk, [5]):
        shell *= (shell.mean() / shell) ** 0.2
    filtered = without_floor(gtab, signal, shrunk.copy())
    target = interpolate_and_debias(unit_noise_coder(gtab), filtered, 1000 * ONES)
    assert target.interpolation == "atoms"
    error = relative_error(target.signal.images, signal)
    assert error < 0.3 * relative_error(shrunk, signal)


def test_samples_count_as_noisier_where_the_artefacts_are(rng):
    signal, disturbed = np.full((len(ONES), 30), 400, np.float32), GRID.voxels[0] < 4
    signal[disturbed] += rng.normal(0, 30, (disturbed.sum(), 30))
    coder = unit_noise_coder(table((1000, 30)))
    filtered = without_floor(coder.gtab, signal, signal)
    variance = describe_shell(
        coder, filtered, 1000 * ONES, np.arange(30)
    ).noise_variance
    assert np.median(variance[disturbed]) > 10 * variance[GRID.voxels[0] > 9].max()


def test_a_refit_may_go_to_another_signal_than_its_solve(rng):
    coder = unit_noise_coder(table((1000, 20)))
    signal = Signal(rng.standard_normal((len(ONES), 20), np.float32))
    own = coder.fitted(coder.code(signal, 1.0, Refit(signal)))
    refit = Refit(Signal(2 * signal.images))
    doubled = coder.fitted(coder.refit(coder.code(signal, 1.0), refit))
    assert relative_error(doubled, 2 * own) < 1e-5


def test_each_shell_of_the_target_counts_as_the_samples_measured_on_it(rng):
    gtab, levels = table((1000, 8), (2000, 40)), np.repeat([400, 200], [8, 40])
    signal = (levels + rng.normal(0, 3, (len(ONES), 48))).astype(np.float32)
    target = interpolate_and_debias(
        unit_noise_coder(gtab), without_floor(gtab, signal, signal), 1000 * ONES
    )
    assert target.interpolation == "gaussian_process"
    energies = [np.sum(part**2) for part in np.hsplit(target.signal.images, 2)]
    assert_allclose(energies, [np.sum(s**2) for s in np.hsplit(signal, [8])], rtol=0.01)


@pytest.mark.parametrize(("shifts", "share"), [(1, 0.5), (2, 0.8)])
def test_the_fit_tells_the_lam_of_each_pass(shifts, share):
    fit = Model(SCAN.gtab, sigma=25, shifts=shifts).fit(SCAN.data, SCAN.mask)
    assert (fit.lam, fit.final_lam) == (75, share * 25)
    assert fit.history.n_atoms[-1] < 0.7 * fit.coef.nnz / shifts


def test_the_final_lam_rises_to_keep_the_code_sparse():
    fit = Model(SCAN.gtab, sigma=1).fit(SCAN.data, SCAN.mask)
    assert fit.final_lam > fit.lam == 3 and fit.atoms_per_voxel < 8
