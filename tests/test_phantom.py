import numpy as np
import pytest
from dipy.reconst.dti import TensorModel
from helpers import table
from numpy.testing import assert_allclose

from dipy_kronsc.phantom import make_phantom

GTAB = table((1000, 20))


def test_each_bundle_has_its_own_anisotropy():
    scan = make_phantom((40, 40), GTAB, snr=None, fa=(0.9, 0.6, 0.3))
    present = scan.directions.any(axis=-1)
    alone = present & (present.sum(axis=-1, keepdims=True) == 1)
    fits = [TensorModel(GTAB).fit(scan.truth[alone[..., n]]) for n in range(3)]
    assert_allclose([np.median(f.fa) for f in fits], [0.9, 0.6, 0.3], atol=0.005)
    assert_allclose([np.median(f.md) for f in fits], 2.3e-3 / 3, rtol=0.01)


@pytest.mark.parametrize("zero_filling", [1, 2])
def test_the_noise_is_as_uneven_and_as_shared_as_asked(zero_filling):
    scan = make_phantom(
        (40, 40, 6), GTAB, snr=100, noise_spread=2, zero_filling=zero_filling
    )
    levels = scan.noise_map[scan.mask]
    assert levels.max() / levels.min() == pytest.approx(2, rel=0.01)
    assert np.median(levels) == pytest.approx(scan.sigma)
    noise = ((scan.data - scan.truth) / scan.noise_map[..., None])[8:32, 8:32, 1:5]
    assert noise.std() == pytest.approx(1, rel=0.03)
    in_plane = np.mean(noise[1:] * noise[:-1])
    assert in_plane == pytest.approx(np.sinc(1 / zero_filling), abs=0.04)
    assert abs(np.mean(noise[:, :, 1:] * noise[:, :, :-1])) < 0.04


@pytest.mark.parametrize(
    "options",
    [{"fa": (1, 2, 3)}, {"fa": 0.5}, {"noise_spread": 0.5}, {"zero_filling": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        make_phantom((4, 4), **options)


def test_tissues_have_their_own_brightness_and_decay():
    scan = make_phantom((24, 24, 3), snr=None, tissues=True)
    for tissue, (S0, diffusivity) in enumerate([(2000, 3e-3), (1300, 8e-4)]):
        pure = scan.truth[scan.volume_fractions[..., tissue] == 1]
        expected = S0 * np.exp(-diffusivity * scan.gtab.bvals)
        assert len(pure) > 10 and np.allclose(pure, expected, rtol=1e-5)
    white = scan.volume_fractions[..., 2] > 1 - 1e-9
    assert np.allclose(scan.truth[white], make_phantom((24, 24, 3)).truth[white])
    assert np.allclose(scan.volume_fractions.sum(axis=-1), scan.mask)
