"""Few directions, small regions, lost b0 slices, and the same head in other forms."""

import moving_head
import nibabel as nib
import numpy as np
import pytest
import tissue_head
from dipy.core.gradients import gradient_table
from helpers import relative_error, table, tensor_fa, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import Scan, preprocess, read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli as _cli

pytestmark = pytest.mark.filterwarnings("ignore:The table has only")


@pytest.mark.parametrize("seed", range(8))
def test_few_directions_with_artefacts_keep_their_anisotropy(seed):
    rng, whole = np.random.default_rng(seed), table((1000, 20))
    kept = np.r_[0, 1 + rng.choice(20, 7 + seed % 3, replace=False)]
    gtab = gradient_table(whole.bvals[kept], bvecs=whole.bvecs[kept])
    scan = make_phantom((16, 16, 4), gtab, snr=30, seed=seed)
    data = scan.data * (1 + 0.1 * rng.normal(size=len(kept)) * ~gtab.b0s_mask)
    true, raw, ours = (
        tensor_fa(signal[scan.mask].astype(float), gtab)
        for signal in (scan.truth, data, Model(gtab).fit(data, scan.mask).predict())
    )
    white = true > 0.6
    assert np.mean((raw - ours)[white]) < 0.04


def test_a_small_region_takes_its_noise_from_the_tissue_around_it():
    head = tissue_head.head(table((1000, 12)), sigma=8)
    region = head.white & (tissue_head.within((0, -8, 20), 9) < 1)
    model, data = Model(head.scan.gtab), head.scan.data
    assert model.fit(data, region).sigma == pytest.approx(8, rel=0.3)
    alone = model.fit(np.where(region[..., None], data, np.nan), region)
    assert alone.sigma > 14


@pytest.mark.parametrize("n_b0", [2, 3, 6])
@pytest.mark.parametrize("lost", [[0], [2], [3, 4]])
def test_a_slice_that_is_lost_in_a_b0_is_found_and_repaired(n_b0, lost):
    scan = make_phantom((14, 13, 7), table((1000, 14), n_b0=n_b0), tissues=True)
    data = scan.data * np.r_[1, 1.1, np.ones(n_b0 + 12)]  # a drift is no loss
    sound = Model(scan.gtab).fit(data, scan.mask)
    data[:, :, lost, 1] *= 0.5
    fit = Model(scan.gtab, repair_outliers=True).fit(data, scan.mask)
    assert not sound.outliers.any()
    assert np.argwhere(fit.outliers).tolist() == [[z, 1] for z in lost]
    b0s = (one.predict()[:, :, lost, 0].mean() for one in (fit, sound))
    assert next(b0s) == pytest.approx(next(b0s), rel=0.06)


def test_the_denoiser_and_preprocess_repair_it_too(here):
    gtab = table((1000, 12), n_b0=3)
    head = moving_head.scan(gtab)
    data, true = head.data.copy(), head.truth[:, :, 9, 1][head.mask[:, :, 9]].mean()
    data[:, :, 9, 1] *= 0.3
    scan = preprocess(Scan(data, gtab, head.mask, moving_head.AFFINE, None))
    assert np.argwhere(scan.outliers).tolist() == [[9, 1]]
    files = write_scan(here / "in", data, gtab, head.mask)
    assert _cli.denoise(files) == 0
    denoised = nib.load("dwi_kronsc.nii.gz").get_fdata()
    assert denoised[:, :, 9, 1][head.mask[:, :, 9]].mean() == pytest.approx(true, 0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_head_that_is_stored_in_another_way_gives_the_same_fit(seed, tmp_path):
    """Its axes, the order of its volumes, the signs of its vectors, and its names."""
    rng, gtab = np.random.default_rng(seed), table((1000, 16), n_b0=2)
    scan = make_phantom((12, 11, 6), gtab, tissues=True)
    affine = moving_head.AFFINE
    axes, signs = rng.permutation(3), rng.choice([-1, 1], 3)
    volumes, turn = rng.permutation(18), np.eye(4)
    turn[:3, :3] = np.eye(3)[:, axes] * signs

    def stored(image):
        return image.transpose(*axes, *range(3, image.ndim))[
            tuple(slice(None, None, sign) for sign in signs)
        ]

    bvecs = gtab.bvecs @ turn[:3, :3] * rng.choice([-1, 1], (18, 1))
    other = gradient_table(gtab.bvals[volumes], bvecs=bvecs[volumes])
    arrays = stored(scan.data)[..., volumes], other, stored(scan.mask), affine @ turn
    files = write_scan(tmp_path / f"head {seed} é", *arrays)
    again = read_scan(*files, fsl_bvecs=False)
    first = Model(gtab).fit(scan.data, scan.mask, affine=affine)
    second = Model(again.gtab).fit(again)
    assert_array_equal(second.mask, stored(first.mask))
    assert_allclose(second.noise_map, stored(first.noise_map), rtol=1e-2)
    assert (
        relative_error(second.predict(), stored(first.predict())[..., volumes]) < 3e-3
    )
