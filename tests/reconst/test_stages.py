"""The stages of the default fit, each on its own."""

import numpy as np
import pytest
from helpers import directions, fibre_signal, relative_error, table
from numpy.testing import assert_allclose
from scipy.special import eval_legendre

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.denoise.debias import Measurements
from dipy_kronsc.denoise.floor import Floor, FloorHints, FloorJudge
from dipy_kronsc.denoise.gaussian_process import GaussianProcess, Spectrum
from dipy_kronsc.denoise.noise import noise_on_atoms
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.reconst.atoms import Atoms
from dipy_kronsc.reconst.coder import Coder, Refit
from dipy_kronsc.reconst.filtering import Filtered, filter_signal
from dipy_kronsc.reconst.images import prepare_images
from dipy_kronsc.reconst.interpolation import describe_shell, interpolate
from dipy_kronsc.reconst.one_pass import solve_once
from dipy_kronsc.reconst.pipeline import make_coder
from dipy_kronsc.reconst.two_pass import recode
from dipy_kronsc.spatial import Haar

GRID = CoarseGrid(np.ones((16, 6, 6), bool))
ONES = np.ones(GRID.mask.size, np.float32)


def unit_noise_coder(gtab):
    model, spatial = Model(gtab, angular="fibers", second_pass=False), [Haar(GRID.mask)]
    noise = noise_on_atoms(ONES, spatial)
    judge = FloorJudge(None, FloorHints(), 1000 * ONES, GRID.mask, gtab)
    return Coder(model.settings, Atoms.of(model.angular), spatial, noise, GRID, judge)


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
def test_no_stage_writes_to_what_it_is_given(gtab, branch, known, rng):
    scan = make_phantom((12, 10, 4), gtab, fa=(0.5, 0.4, 0.3))
    model = Model(gtab, remove_rician_floor=True)
    weights = rng.random(scan.data.shape) < known
    prepared = prepare_images(
        scan.data, scan.mask, weights, model.angular, model.settings
    )
    signal = prepared.task.signal
    freeze(signal.images, signal.measured, signal.weights, prepared.task.S0)
    coder = make_coder(prepared.task)
    freeze(coder.noise.sigma, *coder.noise.ratios)
    first = solve_once(coder, signal)
    pilot = coder.fitted(first)
    freeze(pilot)
    filtered = filter_signal(coder, signal, pilot)
    freeze(filtered.measured, filtered.denoised)
    target = interpolate(coder, filtered, prepared.task.S0)
    freeze(target.signal.images, target.refit.signal.images)
    solution, fit = (
        recode(coder, target),
        model.fit(scan.data, scan.mask, weights=weights),
    )
    assert target.interpolation == fit.interpolation == branch
    assert (first.lam, solution.lam) == (fit.lam, fit.final_lam)


def test_the_process_interpolates_every_degree_up_to_eight():
    seen, wanted = directions(70), directions(31)
    process = GaussianProcess(Spectrum(np.ones(4), 0), seen, wanted)
    given, expected = (100 + eval_legendre(8, axes[:, 0]) for axes in (seen, wanted))
    found = process.interpolate(
        given[None], process.precisions(np.zeros(1)), np.ones(1)
    )
    assert_allclose(found[0], expected, atol=0.01)


def test_shells_too_small_to_be_interpolated_get_their_lost_contrast_back():
    gtab = table((1000, 5), (2000, 20))
    signal = np.outer(ONES, fibre_signal(gtab, [1, 2, 3])[1:]).astype(np.float32)
    shrunk = signal.copy()
    for shell in np.hsplit(shrunk, [5]):
        shell *= (shell.mean() / shell) ** 0.2
    filtered = without_floor(gtab, signal, shrunk)
    target = interpolate(unit_noise_coder(gtab), filtered, 1000 * ONES)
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
    own, doubled = (
        coder.fitted(coder.code(signal, 1.0, Refit(other)))
        for other in (signal, Signal(2 * signal.images))
    )
    assert relative_error(doubled, 2 * own) < 1e-5


def test_each_shell_of_the_target_counts_as_the_samples_measured_on_it(rng):
    gtab, levels = table((1000, 8), (2000, 40)), np.repeat([400, 200], [8, 40])
    signal = (levels + rng.normal(0, 3, (len(ONES), 48))).astype(np.float32)
    target = interpolate(
        unit_noise_coder(gtab), without_floor(gtab, signal, signal), 1000 * ONES
    )
    assert target.interpolation == "gaussian_process"
    energies = [np.sum(part**2) for part in np.hsplit(target.signal.images, 2)]
    assert_allclose(energies, [np.sum(s**2) for s in np.hsplit(signal, [8])], rtol=0.01)
