"""No lesion, lobe or dim centre leaves the brain, and none is taken for the coil."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from tissue_head import BRAIN, DEPTH, EYES, GTAB, SCALP, SIDES, coil, head, within

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.core.mask import compute_mask
from dipy_kronsc.odf.msmt.brain import find_brain
from dipy_kronsc.odf.msmt.seeds import find_seeds
from dipy_kronsc.odf.msmt.tissue_signal import TissueSignal

CORE = ndimage.binary_erosion(BRAIN)
LESION = (within((30, -8, 10), 22) < 1) & BRAIN
# The b0, and the diffusivity in um^2/ms.
LESIONS = {
    "bleed": (350, 0.7),
    "black": (200, 0.8),
    "glioma": (1900, 1.7),
    "resection": (2600, 3.0),
    "abscess": (1500, 0.35),
}


def brain_in(data):
    mask = compute_mask(data, GTAB)
    b0, weighted = data[mask][:, 0], data[mask][:, 1:].mean(axis=1)
    found = find_brain(b0, weighted, 0 * b0, mask, SIDES)
    mask[mask] = True if found is None else found
    return mask


def replaced(where, b0, diffusivity):
    def change(signal, b):
        signal[where] = b0 * np.exp(-diffusivity * b)

    return change


@pytest.mark.parametrize("step", [1, -1], ids=["right-handed", "left-handed"])
@pytest.mark.parametrize("kind", LESIONS)
def test_a_lesion_that_reaches_the_skull_is_brain(kind, step):
    data = head(change=replaced(LESION, *LESIONS[kind]), sigma=15).scan.data
    brain = brain_in(data[::step])[::step]
    assert brain[LESION].mean() > 0.99 and brain[CORE].all()
    assert brain[SCALP].mean() < 0.03 and not brain[EYES].any()


def test_small_bleeds_at_the_cortex_are_brain():
    centres = [(37, -8, 4), (-37, -8, 4), (0, -49, 4), (0, 33, 4)]
    bleeds = np.any([within(centre, 7) < 1 for centre in centres], axis=0) & BRAIN
    data = head(change=replaced(bleeds, *LESIONS["black"]), sigma=15).scan.data
    brain = brain_in(data)
    assert brain[bleeds].all() and brain[SCALP].mean() < 0.03


@pytest.mark.parametrize("axis", range(3))
def test_every_thin_slab_keeps_its_brain(axis):
    data = head(bias=coil()).scan.data
    for start in range(0, BRAIN.shape[axis] - 2, 3):
        box = (*[slice(None)] * axis, slice(start, start + 3))
        if CORE[box].any():
            assert brain_in(data[box])[BRAIN[box]].mean() >= 0.98


def test_the_lobes_of_a_slab_need_not_touch():
    gap = abs(np.indices(BRAIN.shape)[1] - 20) < 2
    data = head(change=replaced(gap, 0, 0)).scan.data
    box = np.s_[:, :, 9:15]
    lobes = (BRAIN & ~gap)[box]
    assert ndimage.label(lobes)[1] == 2
    assert brain_in(data[box])[lobes].mean() > 0.99


def test_the_dim_centre_of_a_coil_is_brain():
    dim = (within((0, -8, -14), 30) < 1) & BRAIN
    data = head(sigma=15).scan.data * np.where(dim, 0.2, 1)[..., None]
    assert brain_in(data)[CORE & dim].mean() > 0.99


def test_an_infarct_is_neither_the_coils_field_nor_white_matter():
    def restrict(signal, b):
        b0 = signal[LESION][:, :1]
        signal[LESION] = 1.2 * b0 * (signal[LESION] / b0) ** 0.6

    ill = head(bias=coil(), change=restrict)
    fit = Model(GTAB).fit(ill.scan).with_odf("multi_tissue")
    ratio = fit.bias_field / coil()
    healthy = ill.white & CORE & ~LESION
    ratio /= np.median(ratio[healthy])
    assert_allclose(np.quantile(ratio[healthy], [0.025, 0.975]), 1, atol=0.05)
    assert np.median(ratio[LESION]) == pytest.approx(1, abs=0.1)
    assert fit.seed_mask[LESION & ill.grey].mean() < 0.15
    assert fit.seed_mask[LESION & ill.white].mean() > 0.9


def test_shifted_fat_is_not_seeded():
    ring = np.roll((DEPTH > 1.1) & (DEPTH < 1.3), 3, axis=1)

    def add_fat(signal, b):
        signal[ring] += 400 * np.exp(-0.03 * b)

    fatty = head(change=add_fat)
    fit = Model(GTAB).fit(fatty.scan).with_odf("multi_tissue")
    assert (
        fit.brain_mask[CORE].all() and fit.brain_mask[ring & (DEPTH > 1.2)].mean() < 0.1
    )
    assert not fit.seed_mask[~BRAIN].any()
    assert fit.seed_mask[ring & fatty.grey].mean() < 0.15


def test_a_noisy_part_of_the_cortex_is_not_seeded():
    scan, _, grey, white = head(sigma=0)
    is_noisy = (grey & (np.indices(BRAIN.shape)[1] < 9))[BRAIN]
    sigma = np.where(is_noisy, 200, 15)
    # A fit keeps a part of the noise, and with one shell all of this may look white.
    noise = np.random.default_rng(0).normal(0, 0.5, scan.data[BRAIN].shape)
    signal = TissueSignal(scan.data[BRAIN] + sigma[:, None] * noise, GTAB, BRAIN, sigma)
    seeds = find_seeds(signal, np.tile([0, 0.3, 0.7], (BRAIN.sum(), 1)))
    assert seeds[is_noisy].mean() < 0.15 and seeds[white[BRAIN]].mean() > 0.99
