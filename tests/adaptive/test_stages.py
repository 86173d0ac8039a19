"""The steps from the filtered signal to the second code, each on its own."""

import numpy as np
from helpers import directions, fibre_signal, relative_error, table
from numpy.testing import assert_allclose
from scipy.special import eval_legendre

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc._adaptive import interpolation as target
from dipy_kronsc._adaptive.spectrum import Process, Spectrum
from dipy_kronsc._coding.atoms import Atoms
from dipy_kronsc._coding.coder import Coder, Refit
from dipy_kronsc._noise.noise import noise_on_atoms
from dipy_kronsc._samples.coarse_grid import Cells
from dipy_kronsc._samples.signal import Signal
from dipy_kronsc.spatial import Haar

CELLS = Cells(np.ones((16, 6, 6), bool))
ONES = np.ones(CELLS.mask.size, np.float32)


def test_the_process_carries_every_degree_up_to_eight():
    seen, wanted = directions(70), directions(31)
    process = Process(Spectrum(np.ones(4), 0), seen, wanted)
    given, expected = (100 + eval_legendre(8, axes[:, 0]) for axes in (seen, wanted))
    carried = process.carry(given[None], process.precisions(np.zeros(1)), np.ones(1))
    assert_allclose(carried[0], expected, atol=0.01)


def test_shells_too_small_to_be_carried_get_their_lost_contrast_back():
    gtab = table((1000, 5), (2000, 20))
    signal = np.outer(ONES, fibre_signal(gtab, [1, 2, 3])[1:]).astype(np.float32)
    shrunk = signal.copy()
    for shell, kept in zip(np.hsplit(shrunk, [5]), (0.6, 0.8), strict=True):
        shell += (1 - kept) * (shell.mean() - shell)
    chosen = target.choose_target(signal, shrunk, 1000 * ONES, ONES, CELLS, gtab, None)
    assert chosen.gtab is gtab
    assert_allclose(chosen.signal, signal, rtol=1e-4)


def test_samples_are_doubted_where_the_artefacts_are(rng):
    signal, disturbed = np.full((len(ONES), 30), 400, np.float32), CELLS.voxels[0] < 4
    signal[disturbed] += rng.normal(0, 30, (disturbed.sum(), 30))
    shell = target._study(
        signal, signal, 1000 * ONES, ONES, CELLS, directions(30), np.arange(30)
    )
    assert (
        np.median(shell.doubt[disturbed]) > 10 * shell.doubt[CELLS.voxels[0] > 9].max()
    )


def test_a_refit_may_go_to_another_signal_than_its_solve(rng):
    model, spatial = Model(table((1000, 20))), [Haar(CELLS.mask)]
    noise = noise_on_atoms(ONES, spatial)
    coder = Coder(model.settings, Atoms.of(model.angular), spatial, noise, CELLS)
    signal = Signal(rng.standard_normal((len(ONES), 20), np.float32))
    own, doubled = (
        coder.fitted(coder.code(signal, 1.0, Refit(other)))
        for other in (signal, Signal(2 * signal.images))
    )
    assert relative_error(doubled, 2 * own) < 1e-5
