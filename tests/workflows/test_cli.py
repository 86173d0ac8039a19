import json
import re
import signal
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow
from helpers import (
    AFFINE,
    both_hands,
    contents,
    save_image,
    signal_error,
    spans_along_x,
    table,
    to_world,
    write_scan,
)
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import load_fit
from dipy_kronsc.io import read_gradients
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import ReconstKronscFlow, cli


@pytest.fixture
def out(tmp_path, monkeypatch):
    """An empty current folder."""
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")
    return tmp_path / "out"


@pytest.fixture
def fit(phantom, affine):
    return Model(phantom.gtab).fit(phantom.data, phantom.mask, affine=affine)


def image(path):
    return nib.load(path).get_fdata()


@both_hands
def test_the_command_writes_what_the_model_gives(files, fit, out):
    assert cli.fit(files) == 0
    assert set(contents(out)) == {"peaks.pam5", "kronsc_fa.nii.gz", "report.json"}
    pam, report = load_pam("peaks.pam5"), json.loads(Path("report.json").read_text())
    assert_allclose(pam.shm_coeff, fit.shm_coeff, atol=1e-6)
    assert_array_equal(pam.affine, nib.load(files[0]).affine)
    for name in ("sigma", "lam", "atoms_per_voxel", "relative_residual", "converged"):
        assert report[name] == pytest.approx(getattr(fit, name))
    assert report["settings"]["spatial"] == "haar"


def test_the_workflow_runs_from_python(files, fit, out):
    flow = ReconstKronscFlow()
    flow.run(*map(Path, files), out_dir=out, extract_pam_values=True)
    assert_allclose(image(flow.last_generated_outputs["out_gfa"]), fit.gfa, atol=5e-3)
    with pytest.raises(FileExistsError):
        flow.run(*files, out_dir=out)


def test_every_extra_output(files, fit, out):
    flags = ["--extract_pam_values", "--save_mrtrix", "--save_fit", "--save_quality"]
    assert cli.fit([*files[:3], *flags, "--out_dir", "new/folder"]) == 0
    folder = out / "new/folder"
    images = (
        "shm peaks_dirs peaks_values peaks_indices gfa B qa shm_mrtrix computed_mask"
        " kronsc_fa"
    )
    others = "peaks.pam5 sphere.txt shm_mrtrix.json fit.h5 quality.png report.json"
    assert set(contents(folder)) == {
        *(f"{name}.nii.gz" for name in images.split()),
        *others.split(),
    }
    saved = load_fit(folder / "fit.h5")
    assert_allclose(saved.shm_coeff, image(folder / "shm.nii.gz"), atol=1e-6)
    assert_array_equal(saved.mask, image(folder / "computed_mask.nii.gz"))
    assert json.loads((folder / "report.json").read_text())["mask_computed"]
    assert imread(folder / "quality.png")[..., :3].std() > 0.2


@pytest.mark.parametrize(
    ("flags", "options", "odf"),
    [
        ("--spatial curvelet --lam 300", {"spatial": "curvelet", "lam": 300}, {}),
        (
            "--solver omp --atoms_per_voxel 1",
            {"solver": "omp", "atoms_per_voxel": 1},
            {},
        ),
        (
            "--solver dadmm --tol 0.01 --no_refit",
            {"solver": "dadmm", "tol": 0.01, "refit": False},
            {},
        ),
        (
            "--solver tv --spatial identity --alpha 9 --tol 0.01",
            {"solver": "tv", "spatial": "identity", "alpha": 9, "tol": 0.01},
            {},
        ),
        (
            "--shifts 2 --second_pass off --remove_rician_floor --odf solid_angle",
            {"shifts": 2, "second_pass": False, "remove_rician_floor": True},
            {"kind": "solid_angle"},
        ),
        (
            "--sigma 30 --sh_order_max 6 --odf fiber --frf 17 3 3",
            {"sigma": 30, "sh_order_max": 6},
            {"kind": "fiber", "response": ([17e-4, 3e-4, 3e-4], 1)},
        ),
    ],
)
def test_flags_reach_the_model(flags, options, odf, files, phantom, out):
    assert cli.fit([*files, *flags.split()]) == 0
    fit = Model(phantom.gtab, **options).fit(phantom.data, phantom.mask, affine=AFFINE)
    expected = fit.with_odf(**odf) if odf else fit
    assert_allclose(load_pam("peaks.pam5").shm_coeff, expected.shm_coeff, atol=1e-4)


@both_hands
def test_one_table_can_replace_the_pair(files, affine, fit, phantom, out):
    gtab = phantom.gtab
    np.savetxt("grad.b", np.c_[to_world(gtab.bvecs, affine), gtab.bvals])
    assert cli.fit([files[0], "grad.b", files[3]]) == 0
    assert_allclose(load_pam("peaks.pam5").shm_coeff, fit.shm_coeff, atol=1e-6)


@both_hands
@pytest.mark.parametrize("method", ["eudx", "deterministic"])
def test_dipy_track_follows_the_bundles(method, files, affine, phantom, out):
    assert cli.fit([*files, "--extract_pam_values", "--odf", "solid_angle"]) == 0
    seeds = save_image(
        "seeds.nii.gz", phantom.directions[..., 0, :].any(-1).astype("u1"), affine
    )
    LocalFiberTrackingPAMFlow().run(
        "peaks.pam5",
        "gfa.nii.gz",
        seeds,
        tracking_method=method,
        out_tractogram="t.trk",
    )
    spans = spans_along_x(nib.streamlines.load("t.trk").streamlines, affine)
    assert np.percentile(spans, 75) > 9  # the bundle runs about 13 voxels along x


def test_denoising_keeps_the_geometry_and_the_order(phantom, tmp_path, out):
    order = np.roll(np.arange(31), 12)
    files = write_scan(tmp_path, phantom.data, phantom.gtab, phantom.mask)
    np.savetxt(files[1], phantom.gtab.bvals[order])
    np.savetxt(files[2], phantom.gtab.bvecs[order])
    source = nib.Nifti1Image(phantom.data[..., order], AFFINE, dtype="i2")
    source.header["pixdim"][4] = 7.5
    nib.save(source, files[0])

    assert cli.denoise([*files, "--save_residual", "--save_sigma"]) == 0
    result, inside = nib.load("dwi_kronsc.nii.gz"), phantom.mask
    assert result.get_data_dtype() == np.float32
    for field in ("pixdim", "dim", "srow_x", "sform_code", "qform_code"):
        assert_array_equal(result.header[field], nib.load(files[0]).header[field])
    denoised = result.get_fdata()
    error = signal_error(denoised[..., np.argsort(order)], phantom)
    assert error < 0.45 * signal_error(phantom.data, phantom)
    total = denoised + image("dwi_kronsc_residual.nii.gz")
    assert_allclose(total[inside], image(files[0])[inside], atol=1e-3)
    assert_allclose(image("dwi_kronsc_sigma.nii.gz")[inside], phantom.sigma, rtol=0.2)


def test_denoising_onto_another_table(files, phantom, tmp_path, out, capsys):
    dense = make_phantom(phantom.mask.shape, table((2000, 70), n_b0=2), snr=25)
    _, bvals, bvecs = write_scan(tmp_path / "dense", dense.data, dense.gtab)
    target = ["--target_bvals", bvals, "--target_bvecs", bvecs]
    assert cli.denoise([*files, *target]) == 0
    written = read_gradients("dwi_kronsc.bval", "dwi_kronsc.bvec")
    assert_allclose(written.gradients, dense.gtab.gradients, atol=1e-3)
    error = signal_error(image("dwi_kronsc.nii.gz"), dense)
    assert error < 0.5 * signal_error(dense.data, dense)

    np.savetxt(bvals, dense.gtab.bvals / 2)
    assert cli.denoise([*files, *target, "--force"]) == 1
    assert "describes one shell" in capsys.readouterr().err


def test_a_noise_map_and_selected_shells(tmp_path, out):
    scan = make_phantom((8, 8, 2), table((1000, 15), (2000, 16)))
    files = write_scan(tmp_path, scan.data, scan.gtab, scan.mask)
    sigma = np.linspace(40, 60, 128).reshape(8, 8, 2)
    flags = [
        "--sigma_files",
        str(save_image(tmp_path / "s.nii", sigma)),
        "--save_sigma",
    ]
    assert cli.denoise([*files, *flags, "--shells", "2000"]) == 0
    assert_array_equal(np.loadtxt("dwi_kronsc.bval"), [0] + [2000] * 16)
    assert_allclose(image("dwi_kronsc_sigma.nii.gz"), sigma * scan.mask, rtol=1e-6)


def test_warnings_reach_the_log_and_the_report(files, phantom, out):
    data = phantom.data.copy()
    data[6, 6, 2] = np.nan
    save_image(files[0], data)
    assert cli.fit([*files, "--log_file", "log.txt"]) == 0
    assert Path("log.txt").read_text().count("WARNING: 1 of") == 1
    assert "left out" in json.loads(Path("report.json").read_text())["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lam -1", "lam must be"),
        ("--shifts 100000", "from 1 to 64"),
        ("--sh_order_max 400", "from 2 to 20"),
        ("--solver omp --lam 3", "means nothing"),
        ("--frf 15 4 4", "means nothing"),
        ("--sphere_name globe", "sphere_name must be"),
        ("--sigma 3 --sigma_files s.nii", "not both"),
        ("--out_pam peaks.h5", "must end in .pam5"),
        ("--save_fit --out_fit report.json", "collide"),
        ("--out_report ../in/dwi.bval --force", "also an output"),
        ("--out_motion m.tsv", "would not be made. That takes --preprocess"),
        ("--preprocess --keep_motion --out_motion m.tsv", "would not be made"),
        ("--preprocess --out_field f.nii", "takes --reversed_files"),
        ("--out_bias b.nii", "add --odf multi_tissue"),
        ("--odf multi_tissue --keep_bias --out_bias b.nii", "no bias field"),
        ("--out_corrected c.nii", "Add --preprocess"),
        ("--shells 700", "no shell at b=700"),
        ("--out_dir ../in/dwi.bval", "dwi.bval is a file"),
        ("--out_dir ../in/dwi.bval/below", "dwi.bval is a file"),
    ],
)
def test_failure_is_one_message_before_the_fit(
    flags, message, files, out, capsys, monkeypatch
):
    monkeypatch.delattr(Model, "fit")
    before = contents(out.parent)
    assert cli.fit([*files, *flags.split()]) == 1
    (line,) = (s for s in capsys.readouterr().err.splitlines() if "are read" not in s)
    assert line.startswith("ERROR") and message in line
    assert contents(out.parent) == before


def test_a_second_run_needs_force(files, out, capsys):
    assert cli.fit(files) == 0
    before = contents(out)
    assert cli.fit([*files, "--lam", "500"]) == 1
    assert "--force" in capsys.readouterr().err and contents(out) == before
    assert cli.fit([*files, "--lam", "500", "--force"]) == 0
    assert json.loads(Path("report.json").read_text())["lam"] == 500


def help_of(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit) as stop:
        command(["--help"])
    assert stop.value.code == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("command", [cli.fit, cli.denoise, cli.bids])
def test_help_starts_with_a_few_flags_and_an_example(command, capsys, monkeypatch):
    text = help_of(command, capsys, monkeypatch)
    first_screen, _, rest = text.partition("Example:\n")
    assert len(first_screen.splitlines()) <= 30
    assert "--force" in first_screen
    assert "--atoms_per_voxel float" in rest
    assert "Schwab" in rest.partition("References:")[2]


@pytest.mark.parametrize(
    ("command", "flow"),
    [
        (cli.fit, cli.ReconstKronscFlow),
        (cli.denoise, cli.DenoiseKronscFlow),
        (cli.bids, cli.BidsKronscFlow),
    ],
)
def test_help_has_every_flag_and_only_true_defaults(command, flow, capsys, monkeypatch):
    entries = help_of(command, capsys, monkeypatch).split("\n  --")[1:]
    texts = {entry.split()[0]: " ".join(entry.split()) for entry in entries}
    for name, default in flow.run.__kwdefaults__.items():
        is_shown = bool(default) and not name.startswith("out_")
        shown = re.findall(r"\(default: (.*?)\)", texts[name])
        assert shown == [str(default)] * is_shown


def run_after(preparation, arguments, processes):
    """Run the command in a process of its own, which `preparation` may doom.

    Return its exit code, and what it wrote to stderr.
    """
    script = (
        "import os, resource, sys\n"
        "os.dup2(os.open('../stderr', os.O_WRONLY | os.O_CREAT), 2)\n"
        f"sys.argv[1:] = {arguments!r}\n"
        "from dipy_kronsc.workflows import cli\n"
        "from dipy_kronsc.workflows.subject import process\n"
        f"{preparation}\nsys.exit(cli.fit())"
    )
    child = processes.Process(target=exec, args=(script, {}))
    child.start()
    child.join()
    return child.exitcode, Path("../stderr").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")
@pytest.mark.parametrize(
    ("disaster", "code"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))", 1),
        ("process.write_json = lambda *_: os.kill(os.getpid(), 15)", 130),
        ("process.write_json = lambda *_: os.kill(os.getpid(), 9)", -9),
    ],
    ids=["full disk", "terminated", "killed"],
)
def test_a_disaster_harms_no_earlier_output(disaster, code, files, out, processes):
    assert cli.fit([*files, "--save_fit"]) == 0
    before = contents(out)
    again = [*files, "--save_fit", "--force", "--lam", "500"]
    ended, said = run_after(disaster, again, processes)
    assert ended == code and "INFO" in said and "Traceback" not in said
    assert code != 1 or "no room" in said
    assert {name: contents(out)[name] for name in before} == before
    if code == -signal.SIGKILL:  # its hidden drafts go with the next run
        assert set(contents(out)) > set(before)
        assert cli.fit(again) == 0
    assert set(contents(out)) == set(before)
