"""The model as DIPY's users meet it: its choices, its invariances and its errors."""

import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.cross_validation import kfold_xval
from helpers import (
    angle,
    dense,
    directions,
    fibre_signal,
    signal_error,
    table,
    to_kspace,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dipy_kronsc import ConvergenceWarning, sparse_code
from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar, Separable, Wavelet

PLANE = make_phantom((12, 11), table((2000, 30)), snr=20)


def fit_plane(**options):
    return Model(PLANE.gtab, **options).fit(PLANE.data, mask=PLANE.mask)


@pytest.mark.parametrize(
    "options",
    [
        {"spatial": "db2"},
        {"spatial": "sym4", "shifts": 2},
        {"spatial": "curvelet"},
        {"spatial": "identity"},
        {"spatial": "identity", "solver": "tv", "alpha": 10},
        {"spatial": Haar(PLANE.mask), "shifts": 3},
        {"spatial": Wavelet(np.ones((12, 11)), "haar")},
        {"spatial": Separable(np.eye(12), dense(Haar(np.ones(11))))},
        {"spatial": sparse.csr_array(dense(Haar(PLANE.mask)))},
        {"angular": "fibers"},
        {"angular": "sh"},
        {"angular": Ridgelets(PLANE.gtab, rho=0.32)},
        {"solver": "omp"},
        {"solver": "omp_pgd", "shifts": 2},
        {"solver": "omp", "spatial": "db2"},
        {"second_pass": True},
        {"remove_rician_floor": True},
    ],
    ids=lambda options: "-".join(
        f"{k}={v if isinstance(v, str | int) else type(v).__name__}"
        for k, v in options.items()
    ),
)
def test_every_choice_beats_the_noisy_scan(options):
    fit = fit_plane(**options)
    assert fit.converged
    assert signal_error(fit.predict(), PLANE) < 0.9 * signal_error(PLANE.data, PLANE)


def test_not_converging_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not fit_plane(spatial="db2", max_iter=2).converged


@pytest.mark.parametrize("options", [{}, {"shifts": 4}], ids=str)
@pytest.mark.parametrize(
    "shape", [(15, 18, 7), (9, 8, 1), (2, 2, 2), (1, 6), (1, 1, 1)]
)
def test_any_grid_gives_the_fibre(shape, options, rng):
    signal = fibre_signal(PLANE.gtab, [1, 2, 0.5])
    fit = Model(PLANE.gtab, **options).fit(signal + rng.normal(0, 10, (*shape, 31)))
    assert fit.shape == shape
    assert angle(fit.peaks().peak_dirs[..., 0, :], [1, 2, 0.5]).max() < 9


@pytest.mark.parametrize("options", [{}, {"shifts": 2}], ids=str)
@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20, 0.37])
def test_scaling_the_image_leaves_the_odfs(scale, options):
    fit = fit_plane(**options)
    scaled = fit.model.fit(scale * PLANE.data.astype(float), mask=PLANE.mask)
    assert scaled.sigma == pytest.approx(scale * fit.sigma, rel=1e-4)
    for kind in ("funk_radon", "solid_angle", "fiber"):
        assert_allclose(
            scaled.with_odf(kind).shm_coeff, fit.with_odf(kind).shm_coeff, atol=2e-3
        )


def test_the_thread_count_changes_no_bit():
    scan = make_phantom((24, 24, 10), PLANE.gtab)
    one, several = (
        Model(scan.gtab, shifts=2, num_threads=count).fit(scan.data).predict()
        for count in (1, 3)
    )
    assert_array_equal(one, several)


def test_the_order_of_the_volumes_does_not_matter(rng):
    order = rng.permutation(31)
    gtab = gradient_table(PLANE.gtab.bvals[order], bvecs=PLANE.gtab.bvecs[order])
    shuffled = Model(gtab).fit(PLANE.data[..., order], mask=PLANE.mask)
    assert_allclose(shuffled.predict(), fit_plane().predict()[..., order], atol=0.1)


def test_a_model_keeps_nothing_of_a_fit(phantom, fit):
    model = Model(phantom.gtab)
    model.fit(3 * PLANE.data)
    again = pickle.loads(pickle.dumps(model)).fit(phantom.data, mask=phantom.mask)
    assert_array_equal(again.shm_coeff, fit.shm_coeff)


def test_dipy_can_cross_validate_it():
    np.random.seed(0)  # noqa: NPY002, as DIPY draws its folds from the global generator
    predicted = kfold_xval(Model(PLANE.gtab), PLANE.data, 3, mask=PLANE.mask)
    assert signal_error(predicted, PLANE) < signal_error(PLANE.data, PLANE)


def test_the_progress_bar_shows_only_when_asked_for(capsys):
    fit_plane()
    assert capsys.readouterr() == ("", "")
    fit_plane(verbose=True, shifts=2)
    assert "Fitting: 100%" in capsys.readouterr().err


def test_joint_coding_needs_far_fewer_atoms_than_voxel_wise(phantom):
    S, gamma = phantom.data[phantom.mask][:, 1:].T, Ridgelets(phantom.gtab)
    joint, voxel_wise = (
        sparse_code(S, gamma, psi, solver="omp", max_residual=0.17 * np.linalg.norm(S))
        for psi in (Haar(phantom.mask), None)
    )
    assert joint.coef.nnz < S.shape[1] < voxel_wise.coef.nnz


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial": "hair"}, "spatial must be"),
        ({"spatial": "bior2.2"}, "not orthogonal"),
        ({"spatial": "curvelet", "shifts": 2}, "needs a wavelet"),
        ({"angular": "ridge"}, "angular must be"),
        ({"lam": 1, "atoms_per_voxel": 1}, "not both"),
        ({"lam": 0}, "positive"),
        ({"atoms_per_voxel": 31}, "cannot be reached"),
        ({"sigma": -1}, "positive"),
        ({"shifts": 10**6}, "from 1 to 64"),
        ({"shifts": 2.5}, "whole number"),
        ({"sh_order_max": 7}, "even"),
        ({"solver": "omp", "lam": 1}, "means nothing"),
        ({"alpha": 1}, "means nothing"),
        ({"solver": "tv", "alpha": 1}, "spatial='identity'"),
        ({"second_pass": True, "refit": False}, "refit=True"),
    ],
    ids=str,
)
def test_bad_options_fail_at_construction(options, message):
    with pytest.raises(ValueError, match=message):
        Model(PLANE.gtab, **options)


@pytest.mark.parametrize(
    ("options", "data", "mask", "message"),
    [
        ({}, PLANE.data[..., 1:], None, "has 31 rows"),
        ({}, PLANE.data, PLANE.mask.T, r"\(11, 12\).*\(12, 11\)"),
        ({}, PLANE.data, 0 * PLANE.mask, "mask is empty"),
        ({}, 0 * PLANE.data, None, "No voxel in the mask is usable"),
        ({"remove_rician_floor": True}, 1j * PLANE.data, None, "no Rician floor"),
        ({"sigma": np.ones((3, 3))}, PLANE.data, None, "sigma map has shape"),
        ({"sigma": np.zeros((12, 11))}, PLANE.data, None, "sigma map is zero"),
        ({"spatial": np.eye(5)}, PLANE.data, None, "made for neither"),
    ],
)
def test_bad_data_is_explained(options, data, mask, message):
    with pytest.raises(ValueError, match=message):
        Model(PLANE.gtab, **options).fit(data, mask=mask)


def test_a_fit_past_the_memory_limit_is_refused(monkeypatch):
    monkeypatch.setenv("DIPY_KRONSC_MAX_MEMORY_GB", "0.00001")
    with pytest.raises(MemoryError, match=r"needs about.*tighter mask"):
        fit_plane()


def test_few_distinct_axes_warn_but_run():
    six = directions(6)
    bvecs = np.r_[np.zeros((1, 3)), np.tile(np.r_[six, -six], (5, 1))]
    gtab = gradient_table(np.r_[0, [1000] * 60], bvecs=bvecs)
    with pytest.warns(UserWarning, match="only 6 distinct gradient axes"):
        model = Model(gtab)
    scan = make_phantom((10, 10), gtab)
    fitted = model.fit(scan.data, mask=scan.mask).predict()
    assert signal_error(fitted, scan) < signal_error(scan.data, scan)


@pytest.mark.parametrize("reference", [5, 60])
def test_b0_volumes_are_those_that_the_table_names(reference):
    bvals = np.r_[reference, PLANE.gtab.bvals[1:]]
    bvecs = np.r_[[[1, 0, 0]], PLANE.gtab.bvecs[1:]]
    gtab = gradient_table(bvals, bvecs=bvecs, b0_threshold=reference + 1)
    fit = Model(gtab).fit(PLANE.data, mask=PLANE.mask)
    assert_allclose(fit.shm_coeff, fit_plane().shm_coeff, atol=1e-6)
    with pytest.raises(
        ValueError, match=f"lowest b-value is {reference}.*b0_threshold"
    ):
        Model(gradient_table(bvals, bvecs=bvecs, b0_threshold=0))


@pytest.mark.parametrize("way", ["images", "all lines", "some lines"])
def test_warnings_point_at_the_callers_line(way):
    scan = make_phantom((16, 16, 2), table((1500, 24)), snr=40)
    data = scan.data.copy()
    lines = np.ones((1, 16, 1, 25), bool)
    data[:, :, 1, 7] *= 0.3
    lines[:, 0] = way == "all lines"
    model = Model(scan.gtab, spatial="db2", max_iter=2, repair_outliers=False)
    with pytest.warns(UserWarning) as caught:
        if way == "images":
            model.fit(data, scan.mask)
        else:
            model.fit_kspace(to_kspace(data), lines, mask=scan.mask, phase=0)
    assert len({warning.category for warning in caught}) == 2  # a loss, and max_iter
    assert {warning.filename for warning in caught} == {__file__}
