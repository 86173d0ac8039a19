"""What DIPY's gallery does with a model, done with ours."""

import nibabel as nib
import numpy as np
import pytest
from dipy.core.sphere import HemiSphere, unit_icosahedron
from dipy.data import default_sphere, get_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.cross_validation import coeff_of_determination, kfold_xval
from dipy.reconst.odf import OdfFit, OdfModel
from dipy.reconst.shm import CsaOdfModel
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import eudx_tracking
from dipy.tracking.utils import seeds_from_mask
from helpers import angle, fibre_signal, table, write_scan
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, Scan, load_fit, read_scan
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.phantom import make_phantom

GTAB = table((2000, 32))
GRID = (12, 8, 4)
HEAD = make_phantom((12, 12, 3), GTAB)


def bundles():
    """A bundle along x, which a second one along y crosses at high x."""
    along_x = fibre_signal(GTAB, [1, 0, 0])
    signal = np.tile(along_x, (*GRID, 1))
    signal[8:] = (along_x + fibre_signal(GTAB, [0, 1, 0])) / 2
    noise = np.random.default_rng(0).normal(0, signal.max() / 40, (2, *signal.shape))
    return np.hypot(signal + noise[0], noise[1])


DATA = bundles()
MASK = np.ones(GRID, bool)


def advised_peaks(model, data, mask=None):
    """Run the line that the refusal of `peaks_from_model` gives."""
    with pytest.raises(ValueError, match="peaks_from_model") as refusal:
        peaks_from_model(model, data, default_sphere, 0.5, 25, mask=mask)
    names = {"model": model, "data": data, "mask": mask, "sphere": default_sphere}
    return eval(str(refusal.value).splitlines()[-1], names)


def assert_finds_the_bundles(peaks):
    single = peaks.peak_dirs[3, 4, 2]
    assert angle(single[0], [1, 0, 0]) < 8
    assert not single[1].any()
    for fibre in np.eye(3)[:2]:
        assert min(angle(peak, fibre) for peak in peaks.peak_dirs[10, 4, 2, :2]) < 10


def test_the_example_of_csd():
    model = JointSpatialAngularModel(GTAB, odf="fiber")
    odfs = model.fit(DATA).odf(default_sphere)
    assert odfs.shape == (*GRID, len(default_sphere.vertices))
    assert angle(default_sphere.vertices[odfs[3, 4, 2].argmax()], [1, 0, 0]) < 8
    assert_finds_the_bundles(advised_peaks(model, DATA))


def test_the_example_of_csa():
    model = JointSpatialAngularModel(GTAB, odf="solid_angle")
    peaks = advised_peaks(model, DATA, MASK)
    assert_finds_the_bundles(peaks)
    theirs = peaks_from_model(CsaOdfModel(GTAB, 8), DATA[:6], default_sphere, 0.5, 25)
    assert np.median(peaks.gfa[:6]) == pytest.approx(np.median(theirs.gfa), rel=0.15)


def test_the_example_of_eudx_with_the_default_odf():
    peaks = advised_peaks(JointSpatialAngularModel(GTAB), DATA, MASK)
    seed_mask = np.zeros(GRID, bool)
    seed_mask[3, 2:6, 1:3] = True
    seeds = seeds_from_mask(seed_mask, np.eye(4))
    stopping = ThresholdStoppingCriterion(peaks.gfa, 0.25)
    lines = list(eudx_tracking(seeds, stopping, np.eye(4), pam=peaks, step_size=0.5))
    assert len(lines) == len(seeds)
    assert all(np.ptp(line[:, 0]) > 9 for line in lines)  # through the crossing


def test_the_example_of_cross_validation():
    np.random.seed(1)  # noqa: NPY002, as DIPY draws its folds from the global state
    block = DATA[2:8]
    scores = []
    for options in ({}, {"lam": 1e9}):  # each fold's model is built from these alone
        predicted = kfold_xval(JointSpatialAngularModel(GTAB), block, 2, **options)
        scores.append(coeff_of_determination(block[..., 1:], predicted[..., 1:]))
    assert scores[0].min() > 90
    assert scores[1].max() < 0


@pytest.fixture(scope="module")
def fit():
    model = JointSpatialAngularModel(GTAB, lam=150, odf="solid_angle")
    return model.fit(HEAD.data, HEAD.mask)


class Known(OdfModel, OdfFit):
    """A model for DIPY whose data are the sampled ODFs themselves."""

    def __init__(self, values=None):
        self.values = values

    def fit(self, data):
        return Known(data)

    def odf(self, sphere):
        return self.values


@pytest.mark.filterwarnings("ignore:The legacy tournier07")
@pytest.mark.parametrize(
    "options",
    [
        {"return_odf": True, "return_sh": False},
        {"gfa_thr": 0.45, "normalize_peaks": True},
        {"legacy": False, "npeaks": 2},
        {"sh_basis_type": "tournier07"},
        {"sh_basis_type": "tournier07", "legacy": False},
    ],
)
def test_peaks_take_the_arguments_of_peaks_from_model(fit, options):
    mask = HEAD.mask & (np.random.default_rng(0).random(fit.shape) < 0.5)
    sphere = get_sphere(name="repulsion200")
    ours = fit.peaks(sphere, 0.4, 30, mask=mask, **options)
    theirs = peaks_from_model(
        Known(), fit.odf(sphere), sphere, 0.4, 30, mask=mask, **options
    )
    for name in ("peak_values", "qa", "gfa", "shm_coeff", "B", "odf"):
        expected = getattr(theirs, name)
        if expected is None:
            assert getattr(ours, name) is None
        else:
            assert_allclose(getattr(ours, name), expected, atol=1e-9)
    assert_allclose(abs(ours.peak_dirs), abs(theirs.peak_dirs), atol=1e-9)
    has_peak = ours.peak_values[mask, 0] > 0
    assert has_peak.any()
    assert has_peak.all() == ("gfa_thr" not in options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"mask": MASK}, "mask has shape"), ({"sh_basis_type": "mrtrix"}, "tournier07")],
)
def test_peaks_refuse_what_does_not_fit(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.peaks(**options)


@pytest.mark.parametrize("kind", ["solid_angle", "fiber", "multi_tissue"])
def test_the_models_odf_is_that_of_with_odf(kind, tmp_path):
    head = make_phantom((12, 12, 3), GTAB, tissues=True)
    chosen = JointSpatialAngularModel(GTAB, odf=kind).fit(head.data, head.mask)
    plain = JointSpatialAngularModel(GTAB).fit(head.data, head.mask)
    assert_array_equal(chosen.shm_coeff, plain.with_odf(kind).shm_coeff)
    chosen.save(tmp_path / "fit.h5")
    assert load_fit(tmp_path / "fit.h5").model.odf == kind


def test_an_unknown_odf_is_refused_before_the_fit():
    with pytest.raises(ValueError, match="solid_angle"):
        JointSpatialAngularModel(GTAB, odf="csa")


def test_objects_show_what_matters(fit):
    shell = "b=2000 (32 volumes)"
    assert repr(fit.model) == (
        "JointSpatialAngularModel(<33 volumes>, odf='solid_angle', lam=150)"
    )
    mapped = JointSpatialAngularModel(GTAB, sigma=np.ones(GRID))
    assert repr(mapped).endswith("sigma=<map of shape (12, 8, 4)>)")
    assert repr(fit) == (
        f"<JointSpatialAngularFit: shape (12, 12, 3), {fit.atoms_per_voxel:.3g} atoms "
        f"per voxel, relative residual {fit.relative_residual:.3g}, solid_angle ODF>"
    )
    assert repr(fit.angular) == f"<Ridgelets: 235 atoms, on {shell}>"
    n_voxels = HEAD.mask.sum()
    assert repr(fit.spatial[0]) == f"<Haar: {n_voxels} atoms, on {n_voxels} voxels>"
    assert repr(Scan(DATA, GTAB)) == (
        f"<Scan: shape (12, 8, 4, 33), {shell}, as it was read>"
    )


def test_the_three_factors_give_the_signal(fit):
    signal = fit.spatial[0].synthesis((fit.angular.matrix @ fit.coef).T)
    assert_allclose(signal, fit.predict()[fit.mask][:, 1:], atol=1e-2)


def test_ridgelets_lie_on_the_given_spheres():
    fine = get_sphere(name="repulsion100")
    ridgelets = Ridgelets(GTAB, spheres=[unit_icosahedron, fine])
    coarse, finer = ridgelets.spheres
    assert len(coarse.vertices) == 6  # opposite vertices are one axis
    assert_allclose(finer.vertices, HemiSphere.from_sphere(fine).vertices, atol=1e-12)
    # A ridgelet is highest on the great circle about its axis.
    cosines = abs(GTAB.bvecs[1:] @ coarse.vertices.T)
    assert_array_equal(ridgelets.matrix[:, 1:7].argmax(axis=0), cosines.argmin(axis=0))

    default = Ridgelets(GTAB)
    assert [len(sphere.vertices) for sphere in default.spheres] == [16, 49, 169]
    again = Ridgelets(GTAB, spheres=default.spheres)
    assert_allclose(again.matrix, default.matrix, atol=1e-12)
    with pytest.raises(TypeError, match="for each level"):
        Ridgelets(GTAB, spheres=fine)
    with pytest.raises(ValueError, match="not both"):
        Ridgelets(GTAB, spheres=[fine], axes_per_level=[9])


def test_read_scan_takes_nibabel_images(affine, tmp_path):
    dwi, bvals, bvecs, mask = write_scan(tmp_path, HEAD.data, GTAB, HEAD.mask, affine)
    expected = read_scan(dwi, mask=mask)
    values = np.array(expected.data, order="C")
    flipped_mask = nib.load(mask).slicer[::-1]
    for scan in (
        read_scan(nib.load(dwi), mask=nib.load(mask)),
        read_scan(nib.Nifti1Image(values, affine), bvals, bvecs, flipped_mask),
        read_scan(nib.MGHImage(values, affine), bvals, bvecs, mask),
    ):
        assert_array_equal(scan.data, expected.data, strict=True)
        assert not np.shares_memory(scan.data, values)
        assert_array_equal(scan.mask, expected.mask)
        assert_allclose(scan.affine, expected.affine, atol=1e-4)
        assert_array_equal(scan.gtab.bvecs, expected.gtab.bvecs)

    with pytest.raises(FileNotFoundError, match="Name its gradient files"):
        read_scan(nib.Nifti1Image(values, affine))
    with pytest.raises(ValueError, match=r"<mask>.nii has shape"):
        read_scan(dwi, mask=nib.load(mask).slicer[1:])
    with pytest.raises(TypeError, match=r"For arrays, use Scan"):
        read_scan(values, bvals, bvecs)
