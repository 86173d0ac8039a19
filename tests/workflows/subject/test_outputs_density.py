"""The fibre density and the tissue maps of the commands."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from dipy.io.streamline import load_tractogram
from helpers import AFFINE, LEFT_HANDED, contents, table, to_world, write_scan
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import load_fit
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import ReconstKronscFlow, cli

GTAB = table((1000, 16), (2500, 20))
SCAN = make_phantom((18, 18, 6), GTAB, snr=30, tissues=True)
needs_mrtrix = pytest.mark.skipif(not shutil.which("tckgen"), reason="needs MRtrix3")


def image(path):
    return nib.load(path).get_fdata()


def logged(text, start):
    return shlex.split(text.partition(f"INFO: {start}: ")[2].partition("\n")[0])


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The inputs, the output folder and the log of one run."""
    root = tmp_path_factory.mktemp("a scan")
    files, out = write_scan(root, SCAN.data, GTAB, SCAN.mask), root / "out [1]"
    flags = ["--out_dir", str(out), "--log_file", str(root / "log"), "--save_fit"]
    assert cli.fit([*files, "--odf", "multi_tissue", *flags]) == 0
    return files, out, (root / "log").read_text()


def test_the_maps_and_the_responses_are_those_of_the_fit(written):
    out = written[1]
    fit = load_fit(out / "fit.h5")
    assert_allclose(load_pam(out / "peaks.pam5").shm_coeff, fit.shm_coeff, atol=1e-6)
    for column, tissue in enumerate(("csf", "gm", "wm")):
        fraction = image(out / f"kronsc_{tissue}.nii.gz")
        assert_allclose(fraction, fit.volume_fractions[..., column])
        assert abs(fraction - SCAN.volume_fractions[..., column]).mean() < 0.06
        for_mrtrix = image(out / f"{tissue.replace('wm', 'shm')}_mrtrix.nii.gz")
        assert_allclose(np.sqrt(4 * np.pi) * for_mrtrix[..., 0], fraction, atol=1e-5)
        response = np.loadtxt(out / f"response_{tissue}.txt", ndmin=2)
        assert_array_equal(response[:, 0], fit.response.response[:, column])
    assert_array_equal(image(out / "kronsc_seeds.nii.gz"), fit.seed_mask)
    white = SCAN.volume_fractions[..., 2]
    assert fit.seed_mask[white > 0.9].mean() > 0.9
    assert not fit.seed_mask[white < 0.2].any()


def test_the_logged_dipy_track_line_works(written):
    program, *arguments = logged(written[2], "To track")
    # It exits with 1 even after a success.
    line = [Path(sys.executable).with_name(program), *arguments]
    subprocess.run(line, cwd=written[1].parent, check=False)
    lines = load_tractogram(str(written[1] / "peaks.trx"), "same").streamlines
    assert len(lines) > 0.5 * np.sum(SCAN.volume_fractions[..., 2] > 0.5)


@needs_mrtrix
def test_mrtrix_takes_the_export(written):
    (files, out, log), line = written, logged(written[2], "Or with MRtrix")
    subprocess.run([*line, "-select", "300", "-quiet"], cwd=out.parent, check=True)
    assert len(nib.streamlines.load(out / "peaks.tck").streamlines) == 300
    np.savetxt(out / "grad", np.c_[to_world(GTAB.bvecs, AFFINE), GTAB.bvals])
    some = np.zeros_like(SCAN.mask)
    some[::2, ::2, 3] = SCAN.mask[::2, ::2, 3]
    nib.save(
        nib.Nifti1Image(np.uint8(some), nib.load(files[0]).affine), out / "some.nii"
    )
    for line in (
        "fod2fixel shm_mrtrix.nii.gz fixels -afd afd.nii",
        "tcksift2 peaks.tck shm_mrtrix.nii.gz weights.txt",
        "mtnormalise shm_mrtrix.nii.gz w.nii gm_mrtrix.nii.gz g.nii "
        "csf_mrtrix.nii.gz c.nii -mask ../mask.nii.gz -order 1",
        "dwi2fod msmt_csd ../dwi.nii.gz -grad grad -mask some.nii response_wm.txt "
        "theirs.nii response_gm.txt gm.nii response_csf.txt csf.nii",
    ):
        subprocess.run([*line.split(), "-quiet"], cwd=out, check=True)
    ours, normalised = (image(out / n)[..., 0] for n in ("shm_mrtrix.nii.gz", "w.nii"))
    assert normalised.sum() == pytest.approx(ours.sum(), rel=0.1)
    theirs = image(out / "theirs.nii")[some]
    assert np.corrcoef(theirs[:, 0], ours[some])[0, 1] > 0.97
    # The second degree shows that both have the fibres in the same world axes.
    second = image(out / "shm_mrtrix.nii.gz")[some][:, 1:6]
    assert np.corrcoef(theirs[:, 1:6].ravel(), second.ravel())[0, 1] > 0.97
    assert "WARNING" not in log


def test_given_responses_are_used_and_not_written(written, tmp_path, monkeypatch):
    files, out, _ = written
    monkeypatch.chdir(tmp_path)
    names = [f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
    for name in names:
        np.savetxt(name, 2 * np.loadtxt(out / f"response_{name}"))
    arguments = [*files, "--odf", "multi_tissue", "--response_files", *names]
    arguments.append("--save_fit")
    assert cli.fit(arguments) == 0 and not list(tmp_path.glob("response*"))
    given, own = (load_fit(folder / "fit.h5").response for folder in (tmp_path, out))
    assert_allclose(given.response, 2 * own.response)
    # The scan is brought to the scale of the responses.
    assert_allclose(
        2 * image("kronsc_bias.nii.gz"), image(out / "kronsc_bias.nii.gz"), atol=1e-3
    )
    assert (
        json.loads(Path("report.json").read_text())["settings"]["response_files"]
        == names
    )
    assert cli.fit([*arguments, "--skip_finished"]) == 0
    assert cli.fit([*arguments[:-5], "--skip_finished"]) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--odf multi_tissue --frf 15 4 4", "give response_files"),
        ("--response_files wm csf", "mean nothing without"),
        ("--odf multi_tissue --response_files wm nothing", "nothing does not exist"),
        ("--odf multi_tissue --response_files wm csf --shells 1000", "has 3 rows"),
        ("--odf multi_tissue --response_files wm csf --out_wm_response x", "none is"),
        (
            "--odf multi_tissue --response_files wm csf --out_report wm",
            "also an output",
        ),
    ],
)
def test_bad_flags_fail_before_the_fit(
    flags, message, written, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("wm").write_text("9 0\n5 -2\n3 -2\n")
    Path("csf").write_text("9\n1\n0\n")
    before = contents(tmp_path)
    assert cli.fit([*written[0], *flags.split()]) == 1
    log = capsys.readouterr().err
    assert message in log and "Fitted" not in log and contents(tmp_path) == before


def test_the_density_that_is_tracked_on_gives_the_outputs_that_are_named(
    written, tmp_path
):
    kinds = "wm gm csf seeds gm_mrtrix csf_mrtrix wm_response gm_response csf_response"
    defaults = ReconstKronscFlow.run.__kwdefaults__
    names = {f"out_{kind}": defaults[f"out_{kind}"] for kind in kinds.split()}
    ReconstKronscFlow().run(*written[0], out_dir=tmp_path, track=5, **names)
    for name in names.values():
        read = np.loadtxt if "response" in name else image
        assert_array_equal(read(tmp_path / name), read(written[1] / name))
    always = {"peaks.pam5", "kronsc_fa.nii.gz", "kronsc.trx", "report.json"}
    assert set(contents(tmp_path)) == {*names.values(), *always}
    assert_allclose(
        load_pam(tmp_path / "peaks.pam5").shm_coeff[SCAN.mask][:, 0], 0.2821, atol=1e-4
    )


@pytest.mark.parametrize(("odf", "warns"), [("funk_radon", True), ("fiber", False)])
def test_exporting_the_funk_radon_odf_warns(odf, warns, written, tmp_path, capsys):
    flags = ["--odf", odf, "--save_mrtrix", "--out_dir", str(tmp_path)]
    assert cli.fit([*written[0], *flags]) == 0
    assert ("MRtrix tracks badly" in capsys.readouterr().err) is warns


def test_the_bids_app_adds_them_where_there_is_white_matter(tmp_path, capsys, request):
    isotropic = make_phantom((18, 18, 6), GTAB, snr=30, fa=(0, 0, 0))

    def put(label, data):
        stem = tmp_path / f"in/sub-{label}/dwi/sub-{label}_dwi"
        for path in map(Path, write_scan(stem.parent, data, GTAB, affine=LEFT_HANDED)):
            path.rename(f"{stem}.{path.name.partition('.')[2]}")

    def outputs(label):
        names = (path.name for path in (out / f"sub-{label}/dwi").iterdir())
        return {name.removeprefix(f"sub-{label}_model-kronsc_") for name in names}

    put("1", SCAN.data)
    put("2", isotropic.data)
    out = tmp_path / "out"
    arguments = [str(tmp_path / "in"), str(out), "participant"]
    arguments.append("--exact_files")
    assert cli.bids(arguments) == 0
    log, stem = capsys.readouterr().err, out / "sub-1/dwi/sub-1_model-kronsc"
    assert "gets no fibre density" in log
    assert logged(log, "To track")[1] == f"{stem}_param-fodpeaks_dwimap.pam5"
    assert logged(log, "Or with MRtrix")[1] == f"{stem}_param-fod_dwimap.nii.gz"
    white = image(f"{stem}_param-wm_dwimap.nii.gz")
    assert abs(white - SCAN.volume_fractions[..., 2]).mean() < 0.06
    density, odf = (
        np.sqrt(4 * np.pi)
        * load_pam(f"{stem}_param-{name}_dwimap.pam5").shm_coeff[..., 0]
        for name in ("fodpeaks", "peaks")
    )
    assert_allclose(density, white, atol=1e-5)
    assert_allclose(odf[odf > 0], 1, atol=1e-5)
    added = outputs("1") - outputs("2")
    assert {"param-csf_dwimap.json", "label-WM_response.txt"} < added
    assert {"param-fa_dwimap.nii.gz", "param-odf_dwimap.nii.gz"} < outputs("2")
    fluid = [
        np.sum(
            abs(imread(path)[..., :3] - np.array([31, 95, 208]) / 255).max(axis=-1)
            < 0.1
        )
        for path in sorted(out.rglob("*quality.png"))
    ]
    assert fluid[0] > 500 + fluid[1]

    assert cli.bids([*arguments, "--skip_finished"]) == 0
    assert "0 finished, 2 skipped" in capsys.readouterr().err
    # Maps of an earlier run must not stay beside a result that has none.
    put("1", isotropic.data)
    request.getfixturevalue("blank_pictures")
    assert cli.bids([*arguments, "--force", "--participant_label", "1"]) == 0
    assert not outputs("1") & {name for name in added if "sub-" not in name}
