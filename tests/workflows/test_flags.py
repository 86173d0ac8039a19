"""Every flag of the two commands has its effect."""

import json
import shlex
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_sphere
from dipy.io.peaks import load_pam, pam_to_niftis, save_pam
from dipy.reconst.dti import TensorModel
from dipy.workflows.flow_runner import run_flow
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow
from helpers import (
    AFFINE,
    angle,
    both_hands,
    contents,
    fibre_signal,
    save_image,
    spans_along_x,
    table,
    tensor_fa,
    write_scan,
)
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import __version__, load_fit
from dipy_kronsc._utils.parallel import thread_count
from dipy_kronsc.io import save_mrtrix_sh
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import DenoiseKronscFlow, ReconstKronscFlow, cli
from dipy_kronsc.workflows.subject import process
from dipy_kronsc.workflows.subject.outputs import is_of_template

GTAB = table((1000, 20))
SCAN = make_phantom((8, 7, 3), GTAB)
FIBRE = [1, 1, 0.3]
both_commands = pytest.mark.parametrize("command", [cli.fit, cli.denoise])


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")
    return tmp_path / "out"


@pytest.fixture
def small(affine, tmp_path):
    return write_scan(tmp_path / "in", SCAN.data, GTAB, SCAN.mask, affine)


def image(path):
    return nib.load(path).get_fdata()


def run(command, files, flags=""):
    """Return the fit and the report that `command` saves."""
    names = ["--out_fit", "f.h5", "--out_report", "r.json", "--force"]
    assert command([*files, *shlex.split(flags), *names]) == 0
    return load_fit("f.h5"), json.loads(Path("r.json").read_text())


def one_fibre(gtab):
    noise = np.random.default_rng(0).normal(0, 10, (5, 5, 5, len(gtab.bvals)))
    return fibre_signal(gtab, FIBRE) + noise


@both_commands
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--spatial identity --angular sh", {"spatial": "identity", "angular": "sh"}),
        ("--lam 200 --no_refit", {"lam": 200, "refit": False}),
        ("--atoms_per_voxel 1 --solver omp", {"atoms_per_voxel": 1, "solver": "omp"}),
        ("--sigma 90 --second_pass on", {"sigma": 90, "second_pass": True}),
        ("--shifts 2 --second_pass off", {"shifts": 2, "second_pass": False}),
        ("--lam 99 --remove_rician_floor", {"lam": 99, "remove_rician_floor": True}),
        ("--keep_rician_floor", {"remove_rician_floor": False}),
        (
            "--solver fista_plain --lam 99 --tol 0.3",
            {"solver": "fista_plain", "lam": 99, "tol": 0.3},
        ),
        (
            "--solver tv --spatial identity --alpha 30 --tol 0.1",
            {"solver": "tv", "spatial": "identity", "alpha": 30, "tol": 0.1},
        ),
    ],
)
def test_model_flags_give_the_models_fit(command, flags, options, small):
    saved, report = run(command, small, f"{flags}")
    for keywords in (options, report["model"]):
        expected = Model(GTAB, **keywords).fit(SCAN.data, SCAN.mask, affine=AFFINE)
        assert_allclose(saved.predict(), expected.predict(), atol=1e-2)


@both_commands
def test_max_iter_stops_the_solver(command, small):
    _, report = run(command, small, "--solver dadmm --lam 99 --max_iter 2")
    assert report["iterations"] == 2 and not report["converged"] and report["warnings"]


@both_commands
def test_num_threads_holds_for_all_the_work(command, small, monkeypatch):
    def describe(subject, real=process.describe):
        return real(subject) | {"threads": thread_count()}

    monkeypatch.setattr(process, "describe", describe)
    assert run(command, small, "--num_threads 3")[1]["threads"] == 3


@both_commands
def test_a_noise_map_is_used(command, small):
    sigma = np.linspace(20, 150, SCAN.mask.size, dtype="f4").reshape(SCAN.mask.shape)
    save_image("s.nii", sigma)
    saved, _ = run(command, small, "--sigma_files s.nii --out_sigma n.nii")
    expected = Model(GTAB, sigma=sigma).fit(SCAN.data, SCAN.mask, affine=AFFINE)
    assert_allclose(saved.predict(), expected.predict(), atol=1e-2)
    assert_allclose(image("n.nii"), sigma * SCAN.mask, rtol=1e-6)


@both_commands
@pytest.mark.parametrize(("flags", "x_sign"), [("--fsl_bvecs", 1), ("", -1)])
def test_fsl_bvecs_undoes_fsls_sign(command, flags, x_sign, tmp_path):
    fsl = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs * [-1, 1, 1])
    files = write_scan(tmp_path, one_fibre(GTAB), fsl, np.ones((5, 5, 5)))
    peak = run(command, files, flags)[0][2, 2, 2].peaks().peak_dirs[0]
    assert angle(peak, np.multiply(FIBRE, [x_sign, 1, 1])) < 10


@both_commands
def test_b0_threshold_makes_a_reference_of_a_low_b(command, small):
    np.savetxt(small[1], np.r_[80, GTAB.bvals[1:]])
    assert command(small) == 1
    saved, _ = run(command, small, "--b0_threshold 90")
    assert_array_equal(saved.model.gtab.b0s_mask, GTAB.b0s_mask)


@both_commands
def test_bvecs_tol_admits_short_vectors(command, small):
    np.savetxt(small[2], 0.95 * GTAB.bvecs)
    assert command(small) == 1
    saved, _ = run(command, small, "--bvecs_tol 0.1")
    assert_allclose(saved.model.gtab.bvecs, GTAB.bvecs, atol=1e-6)


@both_commands
def test_shells_leave_the_others_out(command, tmp_path):
    gtab = table((1000, 14), (2000, 15))
    files = write_scan(tmp_path, one_fibre(gtab), gtab)
    saved, _ = run(command, files, "--shells 2000")
    assert_array_equal(saved.model.gtab.bvals, [0] + [2000] * 15)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--sphere_name repulsion200", {"sphere": get_sphere(name="repulsion200")}),
        ("--relative_peak_threshold 0.95", {"relative_peak_threshold": 0.95}),
        ("--min_separation_angle 88", {"min_separation_angle": 88}),
    ],
)
def test_flags_steer_the_peak_finder(flags, options, files):
    saved, _ = run(cli.fit, files, f"--odf solid_angle {flags}")
    written = load_pam("peaks.pam5").peak_dirs
    assert_array_equal(written, saved.peaks(**options).peak_dirs)
    assert not np.array_equal(written, saved.peaks().peak_dirs)


@both_hands
def test_our_files_hold_what_dipy_would_write(files, tmp_path):
    saved, _ = run(cli.fit, files, "--extract_pam_values --save_mrtrix")
    pam, theirs = saved.peaks(), tmp_path / "dipy"
    theirs.mkdir()
    save_pam(theirs / "peaks.pam5", pam)
    ours, expected = load_pam("peaks.pam5"), load_pam(theirs / "peaks.pam5")
    for name, array in vars(expected).items():
        if isinstance(array, np.ndarray):
            assert_allclose(getattr(ours, name), array, atol=1e-12, strict=True)
    assert (ours.ang_thr, ours.total_weight) == (pam.ang_thr, pam.total_weight)
    sizes = [(folder / "peaks.pam5").stat().st_size for folder in (Path(), theirs)]
    assert sizes[0] < 0.8 * sizes[1]

    with pytest.MonkeyPatch.context() as there:
        there.chdir(theirs)
        pam_to_niftis(pam, reshape_dirs=True)
        save_mrtrix_sh("shm_mrtrix.nii.gz", pam.shm_coeff, pam.affine)
    images = list(theirs.glob("*.nii.gz"))
    assert len(images) == 8
    for path in images:
        mine, dipys = nib.load(path.name), nib.load(path)
        assert_allclose(mine.dataobj, dipys.dataobj, atol=1e-6, strict=True)
        assert_array_equal(mine.affine, dipys.affine)
    for name in ("sphere.txt", "shm_mrtrix.json"):
        assert Path(name).read_text() == (theirs / name).read_text()


@pytest.mark.parametrize("flow", [ReconstKronscFlow, DenoiseKronscFlow])
def test_naming_an_output_writes_it_under_that_name(flow, small, out):
    defaults = flow.run.__kwdefaults__
    names = {flag: f"my_{name}" for flag, name in defaults.items() if "out_" in flag}
    del names["out_dir"], names["out_field"]  # which takes a reversed scan
    names.pop("out_tractogram", None)  # which takes a number
    names = {flag: name for flag, name in names.items() if not is_of_template(flag)}
    odf = {"odf": "multi_tissue"} if flow is ReconstKronscFlow else {}
    flow().run(*small, preprocess=True, **odf, **names)
    beside = set(contents(out)) - set(names.values())
    assert set(names.values()) <= set(contents(out))
    assert {name.partition(".")[0] + ".nii.gz" for name in beside} < {*names.values()}


def test_naming_one_output_writes_no_other(small, out):
    saved, _ = run(cli.fit, small, "--out_gfa gfa.nii.gz")
    assert_allclose(image("gfa.nii.gz"), saved.gfa, atol=5e-3)
    always = {"peaks.pam5", "kronsc_fa.nii.gz", "f.h5", "r.json"}
    assert set(contents(out)) == {"gfa.nii.gz", *always}


@both_commands
def test_each_switch_adds_its_file(command, small, out):
    switches = ["--save_sigma", "--save_fit", "--save_quality"]
    assert command([*small, *switches]) == 0
    for ending in ("sigma.nii.gz", "fit.h5", "quality.png"):
        assert len(list(out.glob(f"*{ending}"))) == 1


@both_commands
def test_the_saved_sigma_is_the_noise_map(command, files):
    saved, _ = run(command, files, "--out_sigma n.nii")
    assert np.ptp(saved.noise_map[saved.mask]) > 0
    assert_allclose(image("n.nii"), saved.noise_map, rtol=1e-6)


@both_commands
def test_the_log_level_and_the_version(command, small, capsys):
    assert command([*small, "--log_level", "error"]) == 0
    assert not capsys.readouterr().err
    assert command([*small, "--log_level", "debug"]) == 1
    assert "Traceback" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        command(["--version"])
    assert __version__ in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        (cli.fit, ""),
        (cli.fit, "--odf fiber --frf 17 3 3 --no_refit --shells 1000 --fsl_bvecs"),
        (
            cli.denoise,
            "--shifts 2 --sigma_files '../in/a b.nii' --target_bvals ../t.b",
        ),
    ],
)
def test_the_report_repeats_the_fit_from_the_scans_folder(command, flags, small):
    save_image("../in/a b.nii", np.full(SCAN.mask.shape, 70.0))
    np.savetxt("../t.b", np.c_[GTAB.bvals, GTAB.bvecs][:9])
    _, report = run(command, small[:3], flags)
    first = contents(Path())
    name, *arguments = shlex.split(report["repeat"])
    assert name == f"dipy_{command.__name__}_kronsc"
    with chdir("../in"):
        assert command([*arguments, "--out_dir", "again"]) == 0
    again = contents(Path("../in/again"))
    again = {k: v for k, v in again.items() if not k.endswith(".json")}
    assert len(again) >= 3 and again == {name: first[name] for name in again}


def test_the_fa_is_dipys_on_the_fitted_signal(small):
    saved, _ = run(cli.fit, small)
    expected = TensorModel(GTAB).fit(saved.predict(), mask=SCAN.mask).fa
    assert_allclose(image("kronsc_fa.nii.gz"), expected, atol=1e-3)
    assert_array_equal(nib.load("kronsc_fa.nii.gz").affine, nib.load(small[0]).affine)


@pytest.mark.parametrize(
    ("shells", "highest"),
    [
        ([(700, 8), (1200, 9), (3000, 20)], 1200),
        ([(1000, 3), (2000, 12), (3000, 12)], 2000),
    ],
)
def test_the_fa_of_several_shells_is_from_the_low_ones(shells, highest, rng):
    gtab = table(*shells)
    signal = rng.uniform(100, 1200, (300, len(gtab.bvals)))  # negative eigenvalues too
    signal[:, 0], low = 700, gtab.bvals <= highest
    theirs = TensorModel(gradient_table(gtab.bvals[low], bvecs=gtab.bvecs[low]))
    tensors = theirs.fit(signal[:, low])
    clear = tensors.evals[:, 0] > 1e-5
    assert (tensors.evals[clear, 2] < 1e-8).any()
    assert_allclose(tensor_fa(signal, gtab)[clear], tensors.fa[clear], atol=1e-3)


@pytest.mark.parametrize("odf", ["funk_radon", "solid_angle"])
def test_the_logged_line_tracks_the_bundles(odf, files, capsys, monkeypatch):
    assert cli.fit([*files, "--odf", odf, "--out_dir", "a [b]"]) == 0
    line = capsys.readouterr().err.splitlines()[-1].partition("To track: ")[2]
    monkeypatch.setattr("sys.argv", shlex.split(line))
    monkeypatch.setattr("logging.root.handlers", [])  # which run_flow clears
    tracks = []
    monkeypatch.setattr(
        "dipy.workflows.tracking.save_tractogram",
        lambda tractogram, path, **_: tracks.extend(tractogram.streamlines),
    )
    run_flow(LocalFiberTrackingPAMFlow())
    assert line.startswith("dipy_track ") and len(tracks) > 200
    assert np.percentile(spans_along_x(tracks, AFFINE), 75) > 9


@both_hands
@pytest.mark.parametrize("flags", ["--fsl_bvecs", ""])
@pytest.mark.parametrize(
    "source", ["--shells 1000", "--target_bvals {} --target_bvecs {}"]
)
def test_b_vectors_are_written_as_they_were_read(flags, source, small):
    run(cli.denoise, small, f"{flags} {source.format(*small[1:3])}")
    assert_allclose(np.loadtxt("dwi_kronsc.bvec"), np.loadtxt(small[2]), atol=1e-6)


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="needs MRtrix3")
@both_hands
def test_mrtrix_reads_back_its_own_table(affine, tmp_path):
    dwi, *_ = write_scan(tmp_path, SCAN.data, GTAB, affine=affine)
    np.savetxt("grad.b", np.c_[GTAB.bvecs, GTAB.bvals])
    run(cli.denoise, [dwi, "grad.b"], "--shells 1000")
    names = [f"dwi_kronsc.{suffix}" for suffix in ("bvec", "bval", "nii.gz")]
    printed = subprocess.check_output(["mrinfo", "-dwgrad", "-fslgrad", *names])
    assert_allclose(np.loadtxt(printed.splitlines()), np.loadtxt("grad.b"), atol=1e-3)


def test_outputs_lose_a_vector_intent(small):
    source = nib.Nifti1Image(SCAN.data[:, :, :, None], np.eye(4))
    source.header.set_intent("vector")
    nib.save(source, small[0])
    run(cli.denoise, small[:3], "--save_sigma")
    assert [nib.load(p).header["intent_code"] for p in Path().glob("*.gz")] == [0] * 3


@pytest.fixture
def dropout(phantom, tmp_path):
    """The phantom's files, with slice 3 of volume 17 mostly lost."""
    data = phantom.data.copy()
    data[:, :, 3, 17] *= 0.3
    return write_scan(tmp_path / "in", data, phantom.gtab, phantom.mask)


def level_of_the_dropout(signal, phantom):
    inside = phantom.mask[:, :, 3]
    return signal[inside, 3, 17].mean() / phantom.truth[inside, 3, 17].mean()


@both_commands
def test_outliers_are_reported_and_repaired_unless_kept(command, dropout, phantom):
    saved, report = run(command, dropout, "--keep_outliers")
    assert report["outliers"] == [{"slice": 3, "volume": 17}] and report["warnings"]
    assert not report["outliers_repaired"] and "--keep_outliers" in report["repeat"]
    assert level_of_the_dropout(saved.predict(), phantom) < 0.9
    saved, report = run(command, dropout)
    assert report["outliers_repaired"] and not report["warnings"]
    assert level_of_the_dropout(saved.predict(), phantom) == pytest.approx(1, abs=0.06)


@both_commands
def test_eddys_outliers_are_left_out_whatever_they_hold(command, dropout, phantom):
    outliers, data = np.zeros((31, 5)), image(dropout[0])
    outliers[17, 3] = outliers[1, 2] = 1
    data[:, :, 2, 1] = np.nan
    save_image(dropout[0], data)
    np.savetxt("map", outliers, "%d", header="One row per scan", comments="")
    flags = "--weight_files map --save_quality"
    saved, report = run(command, dropout, flags)
    assert not report["warnings"] and "--weight_files" in report["repeat"]
    assert_array_equal(saved.mask, phantom.mask)
    assert level_of_the_dropout(saved.predict(), phantom) == pytest.approx(1, abs=0.06)


@both_commands
def test_the_report_tells_of_both_passes(command, small):
    saved, report = run(command, small, "--sigma 60")
    assert (report["lam"], report["final_lam"]) == (180, 30)
    assert report["interpolation"] == saved.interpolation is not None
