import pickle
from functools import reduce

import numpy as np
import pytest
import pywt
from curvelets.numpy import UDCT
from helpers import dense
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dipy_kronsc.spatial import Curvelet, Haar, Identity, Matrix, Separable, Wavelet


def islands():
    mask = np.zeros((12, 9, 6), bool)
    mask[:3, :2, :2] = mask[9:, 5:, 3:] = mask[6, 0, 5] = True
    return mask


MASKS = {
    "odd": np.ones((15, 18, 7), bool),
    "slice": np.ones((32, 32, 1), bool),
    "plane": np.ones((9, 13), bool),
    "slab": np.ones((11, 2, 10), bool),
    "line": np.ones((1, 7, 1), bool),
    "tiny": np.ones((2, 2, 2), bool),
    "one voxel": np.pad([[[True]]], 2),
    "islands": islands(),
    "speckle": np.random.default_rng(0).random((10, 7, 5)) < 0.4,
}
KINDS = {
    "identity": lambda mask: Identity(int(mask.sum())),
    "haar": Haar,
    "shifted haar": lambda mask: Haar(mask).shifted((3, 1, 2)[: mask.ndim]),
    "db2": Wavelet,
    "deep sym4": lambda mask: Wavelet(mask, "sym4", level=40),
    "shifted coif1": lambda mask: Wavelet(mask, "coif1").shifted((1,) * mask.ndim),
    "curvelet": Curvelet,
    "sparse": lambda mask: Matrix(
        sparse.random_array((mask.sum(), 30), density=0.3, random_state=0)
    ),
    "dense": lambda mask: Matrix(np.random.default_rng(0).random((mask.sum(), 9))),
    "separable": lambda mask: Separable(
        *(np.random.default_rng(n).random((n, 3)) for n in mask.shape)
    ),
}


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_dictionary_keeps_its_promises(kind, mask, rng):
    psi = KINDS[kind](mask)
    signal, coef = (rng.standard_normal((length, 19)) for length in psi.shape)
    signal.flags.writeable = coef.flags.writeable = False
    analysed, synthesised = psi.analysis(signal), psi.synthesis(coef)

    assert (analysed.shape, synthesised.shape) == (coef.shape, signal.shape)
    assert psi.scales.shape == (len(coef),)
    assert_allclose(np.vdot(synthesised, signal), np.vdot(coef, analysed), rtol=1e-9)
    if kind not in ("sparse", "dense", "separable"):
        assert psi.tight and len(signal) == mask.sum()
        assert_allclose(psi.synthesis(analysed), signal, atol=2e-5)
    if psi.orthonormal:
        assert_allclose(psi.analysis(synthesised), coef, atol=1e-9)

    single = psi.analysis(signal.astype(np.float32))
    assert single.dtype == psi.synthesis(single).dtype == np.float32
    assert_allclose(single, analysed, atol=1e-3)
    assert_array_equal(pickle.loads(pickle.dumps(psi)).synthesis(coef), synthesised)
    with pytest.raises(ValueError, match="Expected an array of shape"):
        psi.analysis(np.zeros((len(signal) + 1, 2)))


def pywt_coefficients(image, wavelet, level):
    parts = pywt.wavedecn(image, wavelet, "periodization", level)
    return np.sort(abs(pywt.ravel_coeffs(parts)[0]))


@pytest.mark.parametrize("shape", [(16, 16), (8, 8, 8)])
def test_haar_on_a_dyadic_box_is_pywavelets_haar(shape, rng):
    image = rng.standard_normal(shape)
    ours = Haar(np.ones(shape)).analysis(image.reshape(-1, 1))
    assert_allclose(np.sort(abs(ours[:, 0])), pywt_coefficients(image, "haar", None))


def test_wavelet_on_a_full_box_is_pywavelets(rng):
    image = rng.standard_normal((16, 24))
    psi = Wavelet(np.ones(image.shape), "db2", level=2)
    ours = psi.analysis(image.reshape(-1, 1))
    assert psi.orthonormal
    assert_allclose(np.sort(abs(ours[:, 0])), pywt_coefficients(image, "db2", 2))


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_haar_spends_no_atom_on_the_edge_of_the_mask(mask):
    coef = Haar(mask).analysis(np.ones((mask.sum(), 1)))
    assert np.count_nonzero(abs(coef) > 1e-9) == 1


def test_every_accepted_wavelet_is_tight(rng):
    mask, accepted = np.ones((15, 18), bool), set()
    signal = rng.standard_normal((mask.size, 1))
    for name in pywt.wavelist(kind="discrete"):
        try:
            psi = Wavelet(mask, name, level=2)
        except ValueError as error:
            assert "not orthogonal" in str(error)
            continue
        accepted.add(name)
        coef = psi.analysis(signal)
        assert_allclose(np.linalg.norm(coef), np.linalg.norm(signal))
        assert_allclose(psi.synthesis(coef), signal, atol=1e-7)
    for family in ("haar", "db", "sym", "coif"):
        assert accepted >= set(pywt.wavelist(family))
    assert not accepted & {"bior2.2", "rbio3.1", "dmey"}


@pytest.mark.parametrize("n_scales", [3, 4])
@pytest.mark.parametrize("shape", [(16, 24), (8, 24, 16)])
def test_curvelets_match_the_library(shape, n_scales, rng):
    image = rng.standard_normal(shape)
    library = UDCT(shape=shape, num_scales=n_scales)
    expected = library.vect(library.forward(image))
    psi = Curvelet(np.ones(shape), n_scales=n_scales)
    ours = psi.analysis(image.reshape(-1, 1).astype(np.float32))[:, 0]
    imaginary = ours[len(expected) :]
    assert_allclose(ours[: len(expected)], expected.real, atol=1e-4)
    assert_allclose(imaginary, expected.imag[-len(imaginary) :], atol=1e-4)


def test_a_curvelet_frame_that_is_not_tight_is_refused(monkeypatch):
    def damaged(**options):
        transform = UDCT(**options)
        transform.windows[1][0][0].values[:] = 0
        return transform

    monkeypatch.setattr("dipy_kronsc.spatial.curvelet.UDCT", damaged)
    with pytest.raises(ValueError, match="not tight"):
        Curvelet(np.ones((16, 16)))


def test_separable_is_the_kronecker_product(rng):
    factors = [rng.standard_normal(shape) for shape in [(3, 5), (4, 2), (2, 2)]]
    psi, product = Separable(*factors), reduce(np.kron, factors)
    assert_allclose(dense(psi), product)
    assert_allclose(psi.norm_bound, np.linalg.norm(product, 2))


def test_the_structure_of_a_matrix_is_recognised(rng):
    basis = np.linalg.qr(rng.standard_normal((8, 8)))[0]
    found = [
        (psi.tight, psi.orthonormal)
        for psi in map(Matrix, [basis, basis[:5], basis[:, :5], 2 * basis])
    ]
    assert found == [(True, True), (True, False), (False, False), (False, False)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Haar(np.zeros((3, 3))), "mask is empty"),
        (lambda: Haar(np.ones((3, 3)), offset=(1,)), "one entry per mask axis"),
        (lambda: Wavelet(np.ones((3, 3)), "morl"), "not a discrete wavelet"),
        (lambda: Curvelet(np.ones((2, 2, 2, 2))), "2D or 3D"),
        (lambda: Matrix([[1.0, np.nan]]), "NaN"),
        (lambda: Separable(), "one matrix per axis"),
    ],
)
def test_bad_dictionaries_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("name", "level"), [("sym4", 1), ("coif1", 2), ("db2", 3)])
def test_a_wavelets_name_level_and_offset_are_pywavelets(name, level, rng):
    image = rng.standard_normal((32, 24))
    psi = Wavelet(np.ones(image.shape), name, level=level, offset=(1, 2))
    moved = np.roll(image, (2, 5), axis=(0, 1))
    ours = psi.shifted((1, 3)).analysis(image.reshape(-1, 1))
    assert_allclose(np.sort(abs(ours[:, 0])), pywt_coefficients(moved, name, level))
    assert np.sum(psi.scales == level - 1) == image.size / 4 ** (level - 1)


def test_shifts_of_haar_add_up():
    mask = np.ones((6, 5))
    twice = Haar(mask, offset=(1, 2)).shifted((2, 1))
    assert_array_equal(dense(twice), dense(Haar(mask, offset=(3, 3))))
    assert not np.allclose(dense(twice), dense(Haar(mask, offset=(2, 1))))


@pytest.mark.parametrize(("n_scales", "expected"), [(None, 4), (2, 2), (3, 3)])
def test_a_curvelets_scale_orders_its_frequency(n_scales, expected):
    psi = Curvelet(np.ones((32, 32)), n_scales=n_scales)
    assert set(psi.scales) == set(range(expected))
    roughness = []
    for scale in range(expected):
        coef = np.random.default_rng(0).standard_normal((psi.shape[1], 1))
        image = psi.synthesis(coef * (psi.scales == scale)[:, None]).reshape(32, 32)
        roughness.append(np.linalg.norm(np.diff(image)) / np.linalg.norm(image))
    assert (np.diff(roughness) < -0.1).all()
