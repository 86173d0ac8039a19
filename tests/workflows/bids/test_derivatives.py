import base64
import io
import json
import shlex
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from helpers import AFFINE, angle, contents, fibre_signal, save_image, table, to_world
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.workflows import BidsKronscFlow, ReconstKronscFlow, cli
from dipy_kronsc.workflows.bids.page import PageEntry, write_page
from dipy_kronsc.workflows.bids.scans import find_scans

GTAB, FIBRE = table((1000, 20)), [1, 1, 0.3]
DATA = abs(
    fibre_signal(GTAB, FIBRE) + np.random.default_rng(0).normal(0, 20, (6, 6, 4, 21))
)
DATA = DATA.astype("f4")
VALIDATOR = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
ODD_NAME = "<b>&x"


def put(root, name, content=""):
    path = root / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if ".nii" in name and not isinstance(content, str):
        save_image(path, content)
    elif isinstance(content, np.ndarray):
        np.savetxt(path, content)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def raw_dataset(root, *scans):
    put(root, "dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    put(root, "dwi.bval", GTAB.bvals[None])
    put(root, "dwi.bvec", (GTAB.bvecs * [-1, 1, 1]).T)  # FSL's rule
    for name in scans:
        put(root, name, DATA)
    return root


class Page(HTMLParser):
    """The tags of a page with their attributes, and the text that follows each."""

    def __init__(self, path):
        super().__init__()
        self.elements = []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.elements.append({"tag": tag, "text": "", **dict(attributes)})

    def handle_data(self, text):
        if self.elements:
            self.elements[-1]["text"] += text.strip()

    def all(self, tag, key="text"):
        return [element[key] for element in self.elements if element["tag"] == tag]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A raw study, run once: a clean scan, one with a warning, and two broken ones."""
    root = raw_dataset(tmp_path_factory.mktemp("raw"), "sub-01/dwi/sub-01_dwi.nii.gz")
    holed = DATA.copy()
    holed[2, 2, 2] = np.nan
    put(root, "sub-02/ses-a/dwi/sub-02_ses-a_run-2_dwi.nii", holed)
    put(root, "sub-02/ses-a/dwi/sub-02_ses-a_run-2_desc-brain_mask.nii", DATA[..., 0])
    put(root, "sub-02/ses-a/dwi/sub-02_ses-a_run-2_ADC.nii", DATA[..., 0])
    put(root, f"sub-03/dwi/sub-03_acq-{ODD_NAME}_dwi.nii.gz", "rubbish")
    put(root, "sub-04/dwi/sub-04_dwi.nii.gz", DATA)
    put(root, "sub-04/dwi/sub-04_dwi.json", "{")
    out, log = root / "derivatives/kronsc", root / "log.txt"
    assert cli.bids([str(root), str(out), "participant", "--log_file", str(log)]) == 1
    return root, out, log.read_text()


def clean_report(study):
    return json.loads(next(study[1].rglob("sub-01*_report.json")).read_text())


def test_a_raw_scan_gets_the_best_peaks_in_the_right_direction(study):
    _, out, log = study
    stem = f"{out}/sub-01/dwi/sub-01_model-kronsc"
    best = Model(GTAB).fit(DATA, affine=AFFINE)
    pam = load_pam(f"{stem}_param-peaks_dwimap.pam5")
    assert_allclose(pam.shm_coeff, best.with_odf("solid_angle").shm_coeff, atol=1e-4)
    assert angle(pam.peak_dirs[..., 0, :], FIBRE).max() < 10
    for name, truth in (("fa", 0.8), ("noise", 20)):
        values = nib.load(f"{stem}_param-{name}_dwimap.nii.gz").get_fdata()
        assert np.median(values) == pytest.approx(truth, rel=0.15)
    sidecar = json.loads(Path(f"{stem}_param-odf_dwimap.json").read_text())
    encoding = sidecar["OrientationEncoding"]
    assert (encoding["SphericalHarmonicBasis"], encoding["Reference"]) == (
        "mrtrix3",
        "xyz",
    )
    assert "bids:source:dwi.bvec" in sidecar["Sources"]
    assert log.count("motion within a volume are not corrected") == 1
    assert "2 finished, 0 skipped and 2 failed" in log


def test_the_report_repeats_its_own_visit_alone(study, tmp_path, monkeypatch):
    root, out, _ = study
    shutil.copytree(root, tmp_path / "copy", ignore=shutil.ignore_patterns("kronsc"))
    monkeypatch.chdir(tmp_path / "copy")
    stem = "sub-02/ses-a/dwi/sub-02_ses-a_run-2_model-kronsc"
    line = json.loads((out / f"{stem}_report.json").read_text())["repeat"]
    name, *arguments = shlex.split(line)
    assert name == "dipy_kronsc_bids" and cli.bids(arguments) == 0
    again = Path("derivatives/kronsc")
    assert [path.name for path in again.glob("sub-*/")] == ["sub-02"]
    odf = f"{stem}_param-odf_dwimap.nii.gz"
    assert_array_equal(nib.load(again / odf).dataobj, nib.load(out / odf).dataobj)


def test_the_page_shows_every_scan_worst_first_and_names_as_text(study):
    _, out, _ = study
    page = Page(out / "report.html")
    assert [name[:6] for name in page.all("h2")] == [
        "sub-03",
        "sub-04",
        "sub-02",
        "sub-01",
    ]
    assert ODD_NAME in page.all("h2")[0] and not page.all("b")
    text = " ".join(page.all("li"))
    for phrase in ("not corrected", "truncated", "not a valid JSON", "were left out"):
        assert phrase in text
    files = sorted(out.rglob("*.png"), reverse=True)
    for source, file in zip(page.all("img", "src"), files, strict=True):
        shown = imread(io.BytesIO(base64.b64decode(source.split(",")[1])), "jpeg") / 255
        errors = [abs(shown - imread(other)[..., :3]).mean() for other in files]
        assert files[np.argmin(errors)] == file and min(errors) < 0.02
    assert not page.all("script") and not page.all("link")


@pytest.mark.skipif(not VALIDATOR, reason="needs bids-validator-deno")
def test_the_real_validator_accepts_the_tree(study, tmp_path):
    def errors(folder):
        command = [VALIDATOR, folder, "--json"]
        result = json.loads(subprocess.run(command, capture_output=True).stdout)
        return {
            i["code"] for i in result["issues"]["issues"] if i["severity"] == "error"
        }

    copy = shutil.copytree(study[1], tmp_path / "copy")
    assert not errors(copy)
    (copy / ".bidsignore").unlink()
    assert "NOT_INCLUDED" in errors(copy)


@pytest.mark.usefixtures("blank_pictures")
def test_qsipreps_output_is_fitted_in_its_mask_by_its_table(tmp_path, capsys):
    root, out, stem = (
        tmp_path / "qsiprep",
        tmp_path / "out",
        "sub-1/dwi/sub-1_space-ACPC",
    )
    put(root, "dataset_description.json", {"DatasetType": "derivative"})
    mask = np.indices(DATA.shape[:3])[0] > 1
    put(root, f"{stem}_desc-preproc_dwi.nii.gz", DATA)
    put(
        root,
        f"{stem}_desc-preproc_dwi.b",
        np.c_[to_world(GTAB.bvecs, AFFINE), GTAB.bvals],
    )
    put(root, f"{stem}_desc-preproc_dwi.bval", GTAB.bvals)
    put(root, f"{stem}_desc-preproc_dwi.bvec", GTAB.bvecs)
    put(root, f"{stem}_desc-brain_mask.nii.gz", mask.astype("u1"))
    for other in ("space-T1w_desc-brain", "space-ACPC_desc-a", "run-2_space-ACPC"):
        put(root, f"sub-1/dwi/sub-1_{other}_mask.nii.gz", DATA[..., 0])
    put(root, "sub-2/dwi/sub-2_space-ACPC_desc-preproc_dwi.nii.gz", "not asked for")
    flags = "participant --participant-label 1 --keep_rician_floor"
    arguments = [str(root), str(out), *flags.split()]
    assert cli.bids(arguments) == 0
    pam = load_pam(out / f"{stem}_model-kronsc_param-peaks_dwimap.pam5")
    assert_array_equal(pam.gfa > 0, mask)
    model = Model(GTAB, remove_rician_floor=False)
    expected = model.fit(DATA, mask, affine=AFFINE).with_odf("solid_angle")
    assert_allclose(pam.shm_coeff, expected.shm_coeff, atol=1e-4)
    assert "not corrected" not in capsys.readouterr().err

    put(out, ".bidsignore", "notes.txt\n")
    before = contents(out)
    assert cli.bids(arguments) == 1 and contents(out) == before
    assert cli.bids([*arguments, "--skip_finished"]) == 0
    assert "0 finished, 1 skipped" in capsys.readouterr().err
    assert len(Page(out / "sub-1.html").all("img")) == 1
    assert (out / ".bidsignore").read_text().startswith("notes.txt\n*_dwimap")


@pytest.mark.usefixtures("blank_pictures")
def test_versions_of_a_scan_keep_apart_and_take_no_mask_of_another_space(tmp_path):
    names = [f"sub-1/dwi/sub-1_space-ACPC_desc-{d}_dwi.nii" for d in ("preproc", "raw")]
    root, out = raw_dataset(tmp_path / "in", *names), tmp_path / "out"
    put(root, "sub-1/dwi/sub-1_desc-brain_mask.nii", DATA[..., 0])
    BidsKronscFlow().run(root, out, "participant")
    stems = {path.name.removeprefix("sub-1_space-ACPC_") for path in out.rglob("*.gz")}
    assert stems > {
        "model-kronsc_param-fa_dwimap.nii.gz",
        "model-kronsc_desc-raw_param-fa_dwimap.nii.gz",
        "desc-kronsc_mask.nii.gz",
    }


def test_the_page_ranks_by_outliers_then_warnings_then_residual(study, tmp_path):
    slice_3 = {"slice": 3, "volume": 7}
    worst_last = [([], [], 0.1), ([], [], 0.3), ([], ["a"], 0.2), ([], ["a", "b"], 0.1)]
    worst_last += [([slice_3], ["a"], 0.1)]
    entries = []
    for number, (outliers, warnings, residual) in enumerate(worst_last):
        report = clean_report(study) | {"outliers": outliers, "warnings": warnings}
        report |= {"relative_residual": residual, "sigma": 12.5}
        entries.append(PageEntry(str(number), None, report, None, []))
    write_page(tmp_path / "page.html", tmp_path, entries, [])
    page = Page(tmp_path / "page.html")
    assert page.all("h2") == list("43210")
    assert page.all("td")[1:5] == ["check", "1", "12.5", "0.100"]
    assert "slice 3 of volume 7" in " ".join(page.all("li"))


def test_it_has_the_model_and_cohort_flags_of_the_fit_command():
    ours = BidsKronscFlow.run.__kwdefaults__
    lacking = ReconstKronscFlow.run.__kwdefaults__.keys() - ours.keys()
    lacking = {name for name in lacking if not name.startswith(("out_", "save_"))}
    lacking = {name for name in lacking if not name.endswith("_files")}
    assert lacking == {"fsl_bvecs", "no_fsl_bvecs", "preprocess", "extract_pam_values"}


def test_gradients_are_inherited_from_the_nearest_file_that_applies(tmp_path):
    names = ["sub-1_acq-a_run-1", "sub-1_acq-a_run-2", "sub-1_acq-b", "sub-1_acq-c"]
    root = raw_dataset(tmp_path, *(f"sub-1/dwi/{name}_dwi.nii" for name in names))
    for name in ("acq-b", "sub-1/sub-1_acq-a", "sub-1/dwi/sub-1_acq-a_run-2"):
        put(root, f"{name}_dwi.bvec", GTAB.bvecs)
    found = [scan.inputs["bvecs"].name for scan in find_scans(root, [], 50).scans]
    stems = ["sub-1_acq-a_dwi", "sub-1_acq-a_run-2_dwi", "acq-b_dwi", "dwi"]
    assert found == [f"{stem}.bvec" for stem in stems]

    put(root, "sub-1/sub-1_run-1_dwi.bvec", GTAB.bvecs)
    (root / "dwi.bvec").unlink()
    problems = [scan.problem for scan in find_scans(root, [], 50).scans]
    assert problems[0].startswith("Both") and problems[3].startswith("No .bvec")


def test_what_is_no_diffusion_scan_is_passed_over(tmp_path):
    others = ["acq-trace", "dir-PA", "acq-iso", "run-9_part-phase", "acq-ph"]
    stems = [
        f"sub-1/dwi/sub-1_{name}_dwi" for name in (*others, "part-mag", "part-phase")
    ]
    root = raw_dataset(tmp_path, *(f"{stem}.nii" for stem in stems))
    put(root, f"{stems[0]}.json", {"ImageType": ["DERIVED", "PRIMARY", "TRACEW"]})
    put(root, f"{stems[1]}.bval", "0 5")
    put(root, f"{stems[2]}.bvec", "0 0\n0 0\n0 0")
    put(root, f"{stems[4]}.json", {"ImageType": ["ORIGINAL", "P", "PHASE"]})
    put(root, f"{stems[5]}.json", {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION"]})
    put(root, "sub-1/dwi/._sub-1_dwi.nii", "from a Mac")
    found = find_scans(root, ["sub-1"], 50)
    assert set(found.passed_over) == {root / f"{stem}.nii" for stem in stems[:5]}
    (scan,) = found.scans
    assert [scan.inputs[r] for r in ("dwi", "phase")] == [
        root / f"{s}.nii" for s in stems[5:]
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("raw out group", "analysis_level must be"),
        ("raw out participant --participant_label 01 7", "named sub-7/"),
        ("raw/sub-01 out participant", "no diffusion scan"),
        ("nowhere out participant", "is not a folder"),
        ("raw raw participant", "holds another dataset"),
        ("raw other participant", "holds another dataset"),
        ("raw out participant --keep_rician_floor --remove_rician_floor", "not both"),
        ("raw out participant --workers 0", "workers must be"),
    ],
)
def test_a_bad_request_writes_nothing(
    arguments, message, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    raw_dataset(tmp_path / "raw", "sub-01/dwi/sub-01_dwi.nii")
    raw_dataset(tmp_path / "other")
    before = contents(tmp_path)
    assert cli.bids(arguments.split()) == 1
    assert message in capsys.readouterr().err and contents(tmp_path) == before


def test_a_scan_takes_the_most_specific_mask_that_applies(tmp_path):
    scans = [f"sub-1/dwi/sub-1_acq-{acq}_run-1_dwi.nii" for acq in "abc"]
    root = raw_dataset(tmp_path, *scans)
    for entities in ("", "_acq-a", "_acq-a_run-1", "_acq-b", "_acq-b_run-2"):
        put(root, f"sub-1/dwi/sub-1{entities}_mask.nii", DATA[..., 0])
    found = [scan.inputs["mask"].name for scan in find_scans(root, [], 50).scans]
    assert found == [f"sub-1{e}_mask.nii" for e in ("_acq-a_run-1", "_acq-b", "")]


@pytest.mark.usefixtures("blank_pictures")
def test_a_repaired_scan_has_no_warning_but_is_still_to_be_checked(tmp_path):
    root = raw_dataset(tmp_path / "in", "sub-1/dwi/sub-1_dwi.nii")
    data = (DATA + np.where(GTAB.b0s_mask, 1500, 600)).astype("f4")
    data[:, :, 2, 9] *= 0.3
    put(root, "sub-2/dwi/sub-2_dwi.nii", data)
    out = tmp_path / "out"
    BidsKronscFlow().run(root, out, "participant")
    assert not json.loads(next(out.rglob("sub-2*report.json")).read_text())["warnings"]
    states = [text for text in Page(out / "report.html").all("td") if text.isalpha()]
    assert states == ["check", "fine"]


def test_the_page_ranks_by_motion_and_gives_the_snr(study, tmp_path):
    clean = clean_report(study)
    entries = []
    for number, (voxels, residual) in enumerate([(0.2, 0.3), (0.9, 0.2), (2, 0.1)]):
        motion = {"corrected": False, "spread_voxels": voxels, "spread_mm": 2 * voxels}
        report = clean | {"snr": 31.2, "relative_residual": residual, "motion": motion}
        entries.append(PageEntry(str(number), None, report, None, []))
    write_page(tmp_path / "page.html", tmp_path, entries, [])
    page = Page(tmp_path / "page.html")
    assert page.all("h2") == list("210") and page.all("td")[5:7] == ["31", "4.0"]
    assert page.all("td")[1::7] == ["check", "fine", "fine"]
