import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.mcsd import (
    MultiShellDeconvModel,
    MultiShellResponse,
    multi_shell_fiber_response,
)
from helpers import relative_error, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.io import save_mrtrix_responses
from dipy_kronsc.phantom import make_phantom

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
SHAPE = (22, 22, 6)


def true_response(bvals, axial=1.7e-3, radial=0.3e-3):
    """Let DIPY simulate the phantom's tissues."""
    white, grey, fluid = (
        np.tile(row, (len(bvals), 1))
        for row in (
            [axial, radial, radial, 1000],
            [8e-4, 8e-4, 8e-4, 1300],
            [3e-3, 3e-3, 3e-3, 2000],
        )
    )
    return multi_shell_fiber_response(8, [0, *bvals], white, grey, fluid)


def density(data, gtab, mask=None, response=None):
    return Model(gtab).fit(data, mask).with_odf("multi_tissue", response=response)


@pytest.fixture(scope="module")
def two_shells():
    gtab = table((1000, 20), (2500, 30))
    scan = make_phantom(SHAPE, gtab, snr=40, tissues=True)
    return scan, Model(gtab).fit(scan.data, scan.mask)


@pytest.mark.parametrize("slower", [1, 4], ids=["living", "fixed"])
def test_the_estimate_is_near_the_truth(slower, two_shells):
    scan = two_shells[0]
    gtab = gradient_table(slower * scan.gtab.bvals, bvecs=scan.gtab.bvecs)
    found, true = (
        density(scan.data, gtab, scan.mask).response,
        true_response([1000, 2500]),
    )
    assert_array_equal(found.shells, slower * true.shells)
    for tissue in (np.s_[:, 0], np.s_[:, 1], np.s_[:, 2:], np.s_[1:, 3]):
        assert relative_error(found.response[tissue], true.response[tissue]) < 0.06
    assert_allclose(found.S0, [2000, 1300, 1000], rtol=0.04)


def test_a_newborns_weak_anisotropy_is_enough():
    scan = make_phantom(SHAPE, table((1000, 30)), snr=30, fa=(0.25,) * 3, tissues=True)
    white = density(scan.data, scan.gtab, scan.mask).volume_fractions[..., 2]
    assert white[scan.directions.any(axis=-1).sum(axis=-1) == 1].mean() > 0.6
    assert white[scan.volume_fractions[..., 1] > 0.99].mean() < 0.35


def test_air_around_the_head_is_no_tissue():
    scan = make_phantom(SHAPE, table((1000, 24)), snr=None, tissues=True)
    padded = np.pad(scan.truth, [(9, 9), (9, 9), (0, 0), (0, 0)])
    data = abs(
        padded + np.random.default_rng(0).normal(0, 30, (*padded.shape, 2)) @ [1, 1j]
    )
    assert_allclose(density(data, scan.gtab).response.S0, [2000, 1300, 1000], rtol=0.05)


def test_a_mask_without_fluid_gets_a_typical_response(caplog):
    scan = make_phantom(SHAPE, table((1000, 24)), snr=30, tissues=True)
    mask = scan.mask & (scan.volume_fractions[..., 0] == 0)
    with caplog.at_level("INFO", "dipy_kronsc"):
        fractions = density(scan.data, scan.gtab, mask).volume_fractions
    assert "no fluid" in caplog.text and fractions[mask][:, 0].mean() < 0.03


@pytest.mark.parametrize(("count", "snr"), [(12, 8), (30, 20), (64, 200)])
def test_a_scan_without_white_matter_is_refused(count, snr):
    scan = make_phantom(
        SHAPE, table((1000, count)), snr=snr, fa=(0, 0, 0), tissues=True
    )
    fit = Model(scan.gtab).fit(scan.data, scan.mask)
    with pytest.raises(ValueError, match=r"No white matter.*--response_files"):
        fit.with_odf("multi_tissue")
    given = fit.with_odf("multi_tissue", response=true_response([1000]))
    assert np.median(given.volume_fractions[scan.mask][:, 0]) < 0.2
    assert np.median(given[scan.mask].peaks().peak_values[:, 0]) < 0.25


def test_with_the_same_response_the_fractions_are_dipys(two_shells):
    (scan, fit), response = two_shells, true_response([1000, 2500])
    some = np.s_[::3, ::3, 3]
    model = MultiShellDeconvModel(scan.gtab, response)
    theirs = np.array(
        [model.fit(y).volume_fractions for y in scan.truth[some][scan.mask[some]]]
    )
    ours = fit.with_odf("multi_tissue", response=response)[some].volume_fractions
    assert abs(ours[scan.mask[some]] - theirs).mean() < 0.03


def test_the_density_is_in_units_of_the_response(two_shells):
    fit, response = two_shells[1], true_response([1000, 2500])
    usual = fit.with_odf("multi_tissue", response=response, keep_bias=True)
    response.response /= 1000
    scaled = fit.with_odf("multi_tissue", response=response, keep_bias=True)
    assert relative_error(scaled.shm_coeff, 1000 * usual.shm_coeff) < 1e-3


def test_responses_come_back_from_dipys_record_and_from_files(two_shells, tmp_path):
    own = two_shells[1].with_odf("multi_tissue")
    files = {tissue: tmp_path / f"{tissue}.txt" for tissue in ("gm", "wm", "csf")}
    save_mrtrix_responses(own.response, **files)
    for response in (own.response, list(files.values())):
        again = own.with_odf("multi_tissue", response=response)
        assert_array_equal(again.shm_coeff, own.shm_coeff)
    # As MRtrix's responsemean and Windows leave them, and without grey matter.
    for path in files.values():
        rows = path.read_text().splitlines()[1:]
        path.write_text(
            "\r\n".join(["# command_history: x 1 2", *rows, ""]), "utf-8-sig"
        )
    two = own.with_odf("multi_tissue", response=[files["wm"], files["csf"]])
    assert_array_equal(two.response.response, np.delete(own.response.response, 1, 1))
    assert not two.volume_fractions[..., 1].any()


@pytest.mark.parametrize("bvals", [[1000], [1000, 3000], [1000, 2000, 2500]])
def test_a_response_of_other_shells_is_refused(bvals, two_shells):
    with pytest.raises(ValueError, match=r"shells b=0, 1000.*b=2500 \(30 volumes"):
        two_shells[1].with_odf("multi_tissue", response=true_response(bvals))


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (([2e-3, 2e-4, 2e-4], 900), "must be DIPY's MultiShellResponse"),
        ("wm.txt", "paths of MRtrix's response files"),
        (MultiShellResponse(np.ones((3, 8)), 8, [0, 1000, 2500]), "3 isotropic"),
        (MultiShellResponse(np.full((3, 7), np.nan), 8, [0, 1000, 2500]), "finite"),
        (MultiShellResponse(np.ones((3, 3)), 0, [0, 1000, 2500]), "is isotropic"),
    ],
)
def test_a_bad_response_is_explained(response, message, two_shells):
    with pytest.raises(ValueError, match=message):
        two_shells[1].with_odf("multi_tissue", response=response)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["9 0\n5 -2\n3 -2"], "1 are of a fibre and 0 isotropic"),
        (["9 0\n5 -2\n3 -2", "9\n1"], "one row for each"),
        (
            ["# Shells: 0,1000,2500\n9 0\n5 -2\n3 -2", "# Shells: 0,700,2500\n9\n1\n0"],
            "same shells",
        ),
        (["9 0\n5 -2", "9\n1"], "has 2 rows, but the scan"),
    ],
)
def test_bad_files_are_explained(texts, message, two_shells, tmp_path):
    paths = [tmp_path / str(number) for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    with pytest.raises(ValueError, match=message):
        two_shells[1].with_odf("multi_tissue", response=paths)


def test_two_tissues_cannot_be_saved_to_one_file(tmp_path):
    with pytest.raises(ValueError, match="file of its own"):
        save_mrtrix_responses(
            true_response([1000]), wm=tmp_path / "a", csf=tmp_path / "a"
        )
    assert not list(tmp_path.iterdir())
