import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tissue_head
from dipy.data import default_sphere
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from helpers import (
    AFFINE,
    DATA,
    angular_error,
    dense,
    directions,
    relative_error,
    table,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dipy_kronsc import JointSpatialAngularFit, load_fit
from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.io.fit_file import get_density, put_density
from dipy_kronsc.io.hdf5 import get_counts, put_counts
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.reconst.coded import UncodedSignal

ONE, TWO = table((2000, 24), n_b0=2), table((1000, 16), (2500, 20))
SHAPE, UNSEEN = (11, 10, 4), table((2000, 9))


class Sticks(AngularDictionary):
    def signal_atoms(self, gtab):
        return np.exp(-3 * (gtab.bvecs[~gtab.b0s_mask] @ directions(40).T) ** 2)


CASES = {
    "default": (ONE, {}),
    "shifts and floor": (ONE, {"shifts": 2, "remove_rician_floor": True}),
    "one pass on a frame": (ONE, {"spatial": "db2", "lam": 150}),
    "voxel-wise": (ONE, {"spatial": "identity"}),
    "sigma map": (ONE, {"sigma": np.linspace(20, 80, 440).reshape(SHAPE)}),
    "own class": (ONE, {"angular": Sticks(ONE)}),
    "empty": (ONE, {"lam": 1e9}),
    "two shells": (TWO, {}),
    "complex": (ONE, {}),
}


def distance(first, second, gtab=None):
    """The root mean square difference of the weighted signal, over the noise."""
    errors = (first.predict(gtab) - second.predict(gtab))[first.mask]
    errors = errors[:, ~(gtab or first.model.gtab).b0s_mask]
    return np.sqrt(np.mean((errors / first.noise_map[first.mask, None]) ** 2))


@pytest.mark.parametrize("case", CASES)
def test_it_is_a_fit_like_any_other_and_comes_back_identical(case, tmp_path):
    gtab, options = CASES[case]
    scan = make_phantom(SHAPE, gtab, noise_spread=2)
    data = scan.data * (np.exp(0.7j) if case == "complex" else 1)
    fit = Model(gtab, **options).fit(data, scan.mask, affine=AFFINE)
    before, small = fit.predict(), fit.compress()
    assert_array_equal(fit.predict(), before)
    assert fit.compression is None and small.compression.loss == 1.75
    assert small.compression.distance == pytest.approx(distance(fit, small), abs=1e-3)
    assert distance(fit, small) < 0.6 and distance(fit, small, UNSEEN) < 0.7
    assert_allclose(small.noise_map, fit.noise_map, rtol=0.15)
    assert relative_error(small.predict()[..., 0], before[..., 0]) < 0.04
    assert relative_error(small.shm_coeff, fit.shm_coeff) < 0.06

    small.save(tmp_path / "first.h5")
    assert small.compression.n_bytes == (tmp_path / "first.h5").stat().st_size
    load_fit(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded = load_fit(tmp_path / "second.h5")
    assert loaded.compression == small.compression
    assert_array_equal(loaded.predict(), small.predict())
    assert_array_equal(loaded[2:5, 3].predict(UNSEEN), small.predict(UNSEEN)[2:5, 3])
    for name in ("shm_coeff", "sigma", "noise_map", "affine", "outliers", "lam"):
        assert_array_equal(getattr(loaded, name), getattr(small, name), err_msg=name)


def test_it_is_still_gamma_c_psi(phantom):
    model = Model(phantom.gtab, remove_rician_floor=False)  # so nothing is clipped
    small = model.fit(phantom.data, phantom.mask).compress()
    gamma, psi = small.model.angular.matrix, dense(small.spatial[0])
    assert_allclose(np.linalg.norm(gamma, axis=0), 1)
    expected = np.kron(psi[:40], gamma) @ small.coef.toarray().ravel("F")
    assert_allclose(small[small.mask].predict()[:40, 1:].ravel(), expected, atol=1e-2)
    assert small.atoms_per_voxel == small.coef.nnz / small.mask.sum()


def test_the_loss_bounds_the_distance_and_sets_the_size(fit):
    figures = [fit.compress(loss).compression for loss in (1e-9, 0.1, 1, 4, 1e9)]
    assert all(one.distance < max(one.loss / 2, 1e-2) for one in figures)
    assert (np.diff([one.n_bytes for one in figures]) < 0).all()
    assert (np.diff([one.distance for one in figures]) > 0).all()
    assert distance(fit, fit.compress().compress(), UNSEEN) < 0.6
    for wrong in (0, -1, np.nan):
        with pytest.raises(ValueError, match="loss"):
            fit.compress(wrong)
    with pytest.raises(ValueError, match="part of a fit cannot be compressed"):
        fit[0].compress()


def test_a_quiet_region_loses_less_than_a_noisy_one(phantom):
    sigma = np.where(np.indices(phantom.mask.shape)[0] < 8, 10.0, 80)
    fit = Model(phantom.gtab, sigma=sigma).fit(phantom.data, phantom.mask)
    errors = (fit.compress().predict() - fit.predict())[..., 1:]
    assert errors[:8][fit.mask[:8]].std() < 10 < errors[8:][fit.mask[8:]].std()


def test_a_density_keeps_its_brain_its_responses_and_its_bias():
    scan = tissue_head.head(bias=tissue_head.coil()).scan
    fit = Model(scan.gtab).fit(scan).with_odf("multi_tissue", keep_bias=False)
    small = fit.compress()
    assert not small.brain_mask[tissue_head.SCALP].any()
    assert_array_equal(small.response.response, fit.response.response)
    assert_allclose(small.bias_field, fit.bias_field, rtol=0.02)
    assert abs(small.volume_fractions - fit.volume_fractions)[fit.mask].mean() < 0.04


@pytest.fixture(scope="module")
def short_scan():
    return make_phantom((24, 24, 6), table((1000, 24)), snr=15, tissues=True)


@pytest.fixture(scope="module")
def tissues(short_scan):
    fit = Model(short_scan.gtab).fit(short_scan.data, short_scan.mask)
    return fit.with_odf("multi_tissue")


@pytest.fixture(scope="module")
def restored(tissues):
    """That fit with a rough signal beside its code, as where a head has moved."""
    coded, rng = tissues._coded, np.random.default_rng(0)
    values = rng.normal(0, 2 * coded.sigma, (len(coded.S0), 3)) @ np.eye(3, 24)
    coded = replace(
        coded, uncoded=UncodedSignal.of(np.arange(len(values)), values, coded.sigma)
    )
    return JointSpatialAngularFit(tissues.model, coded).with_odf("multi_tissue")


def test_the_restored_signal_is_kept(restored):
    errors = (restored.compress().predict() - restored.predict())[restored.mask]
    assert errors[:, 1:4].std() < 1.1 * restored.sigma


def test_the_density_does_not_read_the_restored_signal(restored):
    assert relative_error(restored.compress().shm_coeff, restored.shm_coeff) < 0.2


def test_crossings_are_resolved_as_well_as_before(short_scan, tissues):
    crosses = short_scan.directions.any(axis=-1).sum(axis=-1) > 1
    sphere = default_sphere.subdivide(n=1)

    def error(fit):
        peaks = fit[crosses].peaks(sphere, relative_peak_threshold=0.3)
        return angular_error(short_scan.directions[crosses], peaks.peak_dirs)

    small = tissues.compress()
    assert error(small) < error(tissues) + 1
    assert relative_error(small.shm_coeff, tissues.shm_coeff) < 0.2
    assert relative_error(small.compress().shm_coeff, tissues.shm_coeff) < 0.2


def test_the_file_gives_the_same_density(tissues, tmp_path):
    small = tissues.compress()
    small.save(tmp_path / "fit.h5")
    assert_array_equal(load_fit(tmp_path / "fit.h5").shm_coeff, small.shm_coeff)


def test_without_a_loss_the_density_is_the_fits(tissues):
    assert relative_error(tissues.compress(1e-3).shm_coeff, tissues.shm_coeff) < 0.01


@pytest.mark.parametrize(("shell", "snr"), [((1000, 12), 15), ((2000, 20), 10)])
def test_the_mean_fa_and_md_stay_in_a_noisy_scan(shell, snr):
    scan = make_phantom((24, 24, 6), table(shell), snr=snr, fa=(0.4, 0.5, 0.6))
    fit = Model(scan.gtab).fit(scan.data, scan.mask)
    model, white = TensorModel(scan.gtab), scan.directions.any(axis=(-2, -1))[scan.mask]
    before = model.fit(fit[scan.mask].predict())
    after = model.fit(fit.compress()[scan.mask].predict())
    assert after.fa[white].mean() == pytest.approx(before.fa[white].mean(), rel=0.015)
    assert after.md[white].mean() == pytest.approx(before.md[white].mean(), rel=0.01)
    assert after.fa[~white].mean() == pytest.approx(before.fa[~white].mean(), abs=0.008)


def test_the_kurtosis_stays_in_a_noisy_scan():
    scan = make_phantom((20, 20, 4), TWO, snr=15, fa=(0.4, 0.5, 0.6), tissues=True)
    fit = Model(TWO).fit(scan.data, scan.mask)
    model, white = DiffusionKurtosisModel(TWO), scan.directions.any(axis=(-2, -1))
    before = model.fit(fit[white].predict()).mkt()
    after = model.fit(fit.compress()[white].predict()).mkt()
    assert abs(np.mean(after - before)) < 0.01
    assert np.std(after - before) < 0.09


@pytest.mark.parametrize("loss", [1.75, 1e9])
def test_the_densitys_code_comes_back(tissues, loss, tmp_path):
    coded = tissues.compress(loss)._coded
    density = coded.rounded.density
    with h5py.File(tmp_path / "code.h5", "w") as file:
        put_density(file, density)
        back = get_density(file, coded.mask, coded.angular)
    assert back.step == density.step
    assert_array_equal(back.atoms, density.atoms)
    assert_array_equal(back.residual_atoms, density.residual_atoms)
    assert_array_equal(back.counts.toarray(), density.counts.toarray())


@pytest.mark.parametrize(
    "damage",
    [
        {"step": np.nan},
        {"atoms": np.ones((24, 1))},
        {"residual_atoms": np.ones((24, 1))},
    ],
)
def test_a_damaged_code_of_the_density_is_refused(tissues, damage, tmp_path):
    coded = tissues.compress()._coded
    with h5py.File(tmp_path / "code.h5", "w") as file:
        put_density(file, replace(coded.rounded.density, **damage))
        with pytest.raises(ValueError, match=r"not finite|differ in size|more entries"):
            get_density(file, coded.mask, coded.angular)


@pytest.mark.parametrize("seed", range(6))
def test_any_counts_come_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    counts = np.rint(rng.standard_cauchy((300, 7)) * 10.0 ** (seed - 3)).astype(int)
    counts[:, seed] = 0
    with h5py.File(tmp_path / "counts.h5", "w") as file:
        put_counts(file, sparse.csr_array(counts * bool(seed)))
        assert_array_equal(get_counts(file, (300, 7)).toarray(), counts * bool(seed))


def read_as_the_manual_says(path):
    """Return the b0 and the weighted signal, with none of the package's code."""
    with h5py.File(path) as file:
        summary = json.loads(file.attrs["summary"])
        mask, code = file["mask"][()], {n: v[()] for n, v in file["code"].items()}
        atoms = np.r_[code["b0_atom"][None], file["angular/samples"][()]]
    counts, place = np.zeros(mask.sum() * (1 + atoms.shape[1])), -1
    gaps, values = iter(code["gaps"].tolist()), iter(code["values"].tolist())
    for symbol in code["symbols"].tolist():
        gap, value = divmod(symbol, 32)
        place += 1 + gap + (next(gaps) if gap == 7 else 0)
        value += next(values) if value == 31 else 0
        counts[place] = (value // 2 + 1) * (-1) ** value
    counts = counts.reshape(-1, mask.sum()).T

    voxels = np.argwhere(mask)
    voxels -= voxels.min(axis=0)
    cells, merges = {tuple(v): (row, 1) for row, v in enumerate(voxels)}, []
    while len(cells) > 1:
        for axis, unit in enumerate(np.eye(mask.ndim, dtype=int)):
            for upper in [place for place in cells if place[axis] % 2]:
                lower, (row, n) = tuple(upper - unit), cells.pop(upper)
                first, m = cells.get(lower, (row, 0))
                cells[lower] = first, m + n
                if m:
                    merges.append((first, row, np.sqrt([m, n]) / np.sqrt(m + n)))
                    cells[upper] = row, m + n
        cells = {
            tuple(n // 2 for n in place): cell
            for place, cell in cells.items()
            if not any(n % 2 for n in place)
        }

    def images(x):
        for first, second, (a, b) in reversed(merges):
            x[[first, second]] = np.array([[a, b], [b, -a]]) @ x[[first, second]]
        return x

    noise = np.exp(images(0.25 * counts[:, :1]))
    signal = images(summary["compression"]["step"] * noise * counts[:, 1:]) @ atoms.T
    return np.maximum(signal, summary["least_signal"] * noise)


def test_the_manual_is_enough_to_write_a_reader(fit, tmp_path):
    (small := fit.compress()).save(tmp_path / "fit.h5")
    found = read_as_the_manual_says(tmp_path / "fit.h5")
    assert_allclose(found, small.predict()[fit.mask], atol=1e-2)


def test_damage_is_an_error_or_harmless(tmp_path, rng):
    content, refused = (DATA / "v4_compressed.h5").read_bytes(), 0
    expected = load_fit(DATA / "v4_compressed.h5").predict()
    for place in rng.integers(len(content), size=80):
        damaged = bytearray(content)
        damaged[place] ^= 0x10
        (tmp_path / "bad.h5").write_bytes(damaged)
        try:
            assert_array_equal(load_fit(tmp_path / "bad.h5").predict(), expected)
        except ValueError as error:
            refused += "bad.h5" in str(error)
    assert refused > 60


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "fill"),
    [
        ("mask", (2000, 2000, 2000), bool, True),
        ("code/symbols", (10**11,), "u1", 0),
        ("code/gaps", (10**11,), "u8", 0),
        ("code/gaps", None, "u8", 2**63),
        ("code/symbols", None, "u1", 255),
        ("angular/samples", (3, 3), "f2", 1),
    ],
)
def test_what_a_file_claims_is_not_believed(name, shape, dtype, fill, tmp_path):
    path = tmp_path / "bad.h5"
    path.write_bytes((DATA / "v4_compressed.h5").read_bytes())
    with h5py.File(path, "r+") as file:
        shape = shape or file[name].shape
        del file[name]
        file.create_dataset(name, shape, dtype, chunks=True, fillvalue=fill)
    with pytest.raises((ValueError, MemoryError), match="damaged"):
        load_fit(path)
