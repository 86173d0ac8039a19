import h5py
import numpy as np
import pytest
from dipy.reconst.csdeconv import AxSymShResponse
from helpers import DATA, contents, directions, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit
from dipy_kronsc.angular import AngularDictionary, Ridgelets
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar, Separable

SCAN = make_phantom((7, 6), table((2000, 20)))
UNSEEN = table((2000, 9))


class Sticks(AngularDictionary):
    def signal_atoms(self, gtab):
        return np.exp(-3 * (gtab.bvecs[~gtab.b0s_mask] @ directions(20).T) ** 2)


CASES = {
    "default": {},
    "shifts": {"shifts": 3, "remove_rician_floor": True, "sh_order_max": 6},
    "wavelet": {"spatial": "sym4", "shifts": 2, "second_pass": False},
    "curvelet": {"spatial": "curvelet", "lam": np.float32(200)},
    "tv": {"spatial": "identity", "solver": "tv", "alpha": 5},
    "omp": {"solver": "omp", "atoms_per_voxel": 2, "angular": "sh"},
    "dense": {"spatial": np.eye(42)[::-1]},
    "sparse": {"spatial": sparse.eye_array(SCAN.mask.sum())},
    "separable": {"spatial": Separable(np.eye(7), np.eye(6))},
    "own axes": {"angular": Ridgelets(SCAN.gtab, rho=0.3, axes_per_level=(9, 20))},
    "own class": {"angular": Sticks(SCAN.gtab)},
    "sigma map": {"sigma": np.linspace(20, 80, 42).reshape(7, 6)},
    "empty": {"lam": 1e9},
}


@pytest.mark.parametrize("case", CASES)
def test_a_fit_comes_back_identical(case, tmp_path):
    fit = Model(SCAN.gtab, **CASES[case]).fit(SCAN.data, mask=SCAN.mask)
    fit.affine = np.diag([2.0, 3, 4, 1])
    fit.save(tmp_path / "first.h5")
    load_fit(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded = load_fit(tmp_path / "second.h5")

    assert_array_equal(loaded.predict(), fit.predict())
    assert_array_equal(loaded.coef.toarray(), fit.coef.toarray())
    assert_allclose(loaded.predict(UNSEEN), fit.predict(UNSEEN), atol=1e-3)
    for name in (
        "shm_coeff",
        "mask",
        "noise_map",
        "lam",
        "final_lam",
        "interpolation",
        "outliers",
        "rician_floor",
        "sigma",
        "converged",
        "affine",
        "history",
    ):
        assert_array_equal(getattr(loaded, name), getattr(fit, name), err_msg=name)
    refitted = loaded.model.fit(SCAN.data, mask=SCAN.mask)
    assert_allclose(refitted.predict(), fit.predict(), atol=1e-2)


@pytest.mark.parametrize(
    "response",
    [
        None,
        ([2e-3, 2e-4, 2e-4], 900),
        AxSymShResponse(1, np.array([9, -5, 2, -1, 0.2])),
    ],
)
def test_the_chosen_odf_is_saved(response, fit, tmp_path):
    sharp = fit.with_odf("fiber", response=response)
    sharp.save(tmp_path / "fit.h5")
    assert_array_equal(load_fit(tmp_path / "fit.h5").shm_coeff, sharp.shm_coeff)


@pytest.mark.parametrize("name", ["haar", "wavelet", "curvelet"])
def test_version_1_files_stay_readable(name, monkeypatch):
    """Never regenerate these files: they are what released versions wrote."""
    for generator in (
        "angular.ridgelets.spread_directions",
        "angular.fibers.spread_directions",
        "spatial.curvelet.UDCT",
    ):
        monkeypatch.delattr(f"dipy_kronsc.{generator}")
    fit, expected = load_fit(DATA / f"v1_{name}.h5"), np.load(DATA / "v1_expected.npz")
    assert_allclose(fit.predict(), expected[f"{name}_signal"], atol=1e-2)
    assert_allclose(fit.shm_coeff, expected[f"{name}_odf"], atol=1e-5)


@pytest.mark.parametrize("name", ["default", "two_shells"])
def test_version_2_files_stay_readable(name):
    """Never regenerate these files either."""
    fit, expected = load_fit(DATA / f"v2_{name}.h5"), np.load(DATA / "v2_expected.npz")
    assert_allclose(fit.predict(), expected[f"{name}_signal"], atol=1e-2)
    assert_allclose(fit.shm_coeff, expected[f"{name}_odf"], atol=1e-4)
    assert_array_equal(fit.noise_map, expected[f"{name}_noise"])
    assert np.argwhere(fit.outliers).tolist() == [[1, 5]] and fit.model.repair_outliers


@pytest.mark.parametrize("name", ["haar", "wavelet", "curvelet"])
def test_a_version_1_fit_has_the_newer_members_and_can_be_saved(name, tmp_path):
    fit = load_fit(DATA / f"v1_{name}.h5")
    assert_array_equal(fit.noise_map, fit.sigma * fit.mask)
    assert fit.outliers.shape[1] == len(fit.model.gtab.bvals) and not fit.outliers.any()
    fit.save(tmp_path / "again.h5")
    assert_array_equal(load_fit(tmp_path / "again.h5").shm_coeff, fit.shm_coeff)


def test_damage_is_an_error_or_harmless(fit, tmp_path, rng):
    fit.save(tmp_path / "fit.h5")
    content, refused = (tmp_path / "fit.h5").read_bytes(), 0
    for place in rng.integers(len(content), size=150):
        damaged = bytearray(content)
        damaged[place] ^= 0x10
        (tmp_path / "bad.h5").write_bytes(damaged)
        try:
            loaded = load_fit(tmp_path / "bad.h5")
        except ValueError as error:
            assert "bad.h5" in str(error)
            refused += 1
        else:
            assert_array_equal(loaded.predict(), fit.predict())
    assert refused > 75


@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_a_truncated_file_is_refused(kept, tmp_path):
    content = (DATA / "v1_haar.h5").read_bytes()
    (tmp_path / "cut.h5").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"cut\.h5 is damaged"):
        load_fit(tmp_path / "cut.h5")


def test_newer_and_foreign_files_are_refused(fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5", "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        load_fit(tmp_path / "fit.h5")
    h5py.File(tmp_path / "other.h5", "w").close()
    with pytest.raises(ValueError, match="not a saved fit"):
        load_fit(tmp_path / "other.h5")


def test_a_failed_save_keeps_the_earlier_file(fit, tmp_path):
    class Mine(Haar):
        pass

    fit.save(tmp_path / "fit.h5")
    before = contents(tmp_path)
    mine = Model(SCAN.gtab, spatial=Mine(SCAN.mask)).fit(SCAN.data, mask=SCAN.mask)
    with pytest.raises(TypeError, match="your own Mine cannot be saved"):
        mine.save(tmp_path / "fit.h5")
    with pytest.raises(ValueError, match="part of a fit"):
        fit[0].save(tmp_path / "fit.h5")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        fit.save(tmp_path / "missing" / "fit.h5")
    assert contents(tmp_path) == before


def test_the_outliers_are_saved(phantom, tmp_path):
    data = phantom.data.copy()
    data[:, :, 2, 9] *= 0.3
    Model(phantom.gtab, repair_outliers=True).fit(data, phantom.mask).save(
        tmp_path / "f"
    )
    assert np.argwhere(load_fit(tmp_path / "f").outliers).tolist() == [[2, 9]]


def test_a_file_is_stamped_with_the_newest_version_that_has_a_fixture(fit, tmp_path):
    """Or an older release would open it, and silently pass over what is new."""
    fit.save(tmp_path / "fit.h5")
    newest = max(int(path.name[1]) for path in DATA.glob("v?_*.h5"))
    with h5py.File(tmp_path / "fit.h5") as file:
        assert file.attrs["version"] == newest


def test_older_files_tell_the_final_lam_only_after_one_pass():
    one, two = (load_fit(DATA / f"{name}.h5") for name in ("v1_curvelet", "v2_default"))
    assert one.final_lam == one.lam > 0
    assert (two.final_lam, two.interpolation) == (None, None)


def test_version_3_files_stay_readable():
    """Never regenerate these files either."""
    fit, expected = load_fit(DATA / "v3_default.h5"), np.load(DATA / "v3_expected.npz")
    assert_allclose(fit.predict(), expected["default_signal"], atol=1e-2)
    assert_allclose(fit.shm_coeff, expected["default_odf"], atol=1e-4)
    assert (fit.lam, fit.final_lam, fit.interpolation) == (120, 20, "gaussian_process")
    tissues = load_fit(DATA / "v3_tissues.h5")
    assert_array_equal(tissues.response.response, expected["tissues_response"])
    assert_allclose(tissues.predict(), expected["tissues_signal"], atol=1e-2)
    # What is derived from the stored signal may improve.
    assert_allclose(tissues.volume_fractions, expected["tissues_fractions"], atol=0.1)


@pytest.mark.parametrize("name", ["head", "compressed"])
@pytest.mark.parametrize("version", [4, 5])
def test_later_files_stay_readable(version, name):
    """Never regenerate these files either."""
    fit = load_fit(DATA / f"v{version}_{name}.h5")
    expected = np.load(DATA / f"v{version}_expected.npz")
    some = fit[::3, ::3, ::3]
    assert_array_equal(fit.brain_mask, expected[f"{name}_brain"])
    assert_allclose(some.predict(), expected[f"{name}_signal"], atol=1e-2)
    assert_allclose(some.predict(table((1000, 5))), expected[f"{name}_new"], atol=1e-2)
    assert_allclose(some.noise_map, expected[f"{name}_noise"], rtol=1e-5)
    assert_allclose(some.bias_field, expected[f"{name}_bias"], rtol=5e-3)
    # What is derived from the stored signal may improve.
    changes = abs(some.volume_fractions - expected[f"{name}_fractions"])
    assert changes.max() < 0.1 and changes.mean() < 0.005


@pytest.mark.parametrize(
    ("name", "floor", "is_repaired"),
    [
        ("v1_haar", "kept", False),
        ("v2_default", "kept", True),
        ("v5_head", "removed", True),
    ],
)
def test_a_file_tells_what_became_of_the_floor_and_the_outliers(
    name, floor, is_repaired
):
    fit = load_fit(DATA / f"{name}.h5")
    assert (fit.rician_floor, fit.outliers_repaired) == (floor, is_repaired)
