import json
import re
import shlex
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from helpers import (
    AFFINE,
    angle,
    contents,
    fibre_signal,
    pages,
    save_image,
    table,
    to_world,
)
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.io.tables.records import read_records
from dipy_kronsc.workflows import BidsKronscFlow, ReconstKronscFlow, cli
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


def test_the_pages_show_every_scan_worst_first_and_names_as_text(study):
    _, out, _ = study
    overview = Page(out / "report.html")
    links = [link for link in overview.all("a", "href") if link.startswith("pages/")]
    own = [Page(out / unquote(link)) for link in links]
    assert [page.all("title")[0] for page in own] == [
        f"sub-03_acq-{ODD_NAME}",
        "sub-04",
        "sub-01",  # which has no brain
        "sub-02_ses-a_run-2",
    ]
    assert "&x" not in (out / "report.html").read_text() and not overview.all("b")
    for phrase in ("not corrected", "truncated", "not a valid JSON", "were left out"):
        assert phrase in pages(out)
    for page in own[2:]:
        (source,) = set(page.all("img", "src"))
        assert Path(source).name == f"{page.all('title')[0]}_model-kronsc_quality.png"
        assert (out / "pages" / source).is_file() and len(page.all("img")) == 5
    assert not re.search(r"(src|href)=.(\w+:|//)", pages(out))  # nothing is fetched
    assert " . derivatives/kronsc participant" in overview.all("code")[-1]


@pytest.mark.parametrize(
    ("ending", "damage", "state"),  # so small a scan is poor at best
    [
        ("quality.png", lambda content: content[:5000], "poor"),
        ("quality.png", lambda c: c[:9000] + bytes(50) + c[9050:], "poor"),
        ("quality.png", lambda c: c[:11] + b"\1" + c[12:], "poor"),
        ("report.json", lambda content: content[:500], "failed"),
        ("report.json", lambda content: b"[" * 20000, "failed"),
        ("report.json", lambda c: c.replace(b'"snr": ', b'"snr": "", "x": '), "failed"),
    ],
)
def test_a_damaged_result_costs_only_its_own_scan(study, here, ending, damage, state):
    ignored = shutil.ignore_patterns("sub-0[34]*", "pages", "report*")
    root = shutil.copytree(study[0], here / "raw", ignore=ignored)
    out = root / "derivatives/kronsc"
    (path,) = out.rglob(f"sub-02*{ending}")
    path.write_bytes(damage(path.read_bytes()))
    code = cli.bids([str(root), str(out), "participant", "--skip_finished"])
    assert code == (state == "failed")
    own = Page(out / "pages/sub-02_ses-a_run-2.html")
    assert own.all("span")[0] == state and not own.all("img")
    assert f"{path.relative_to(root)} is damaged" in " ".join(own.all("b"))
    assert Page(out / "pages/sub-01.html").all("img")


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
    assert "pages/sub-1_space-ACPC.html" in Page(out / "sub-1.html").all("a", "href")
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
        ("raw out session", "analysis_level must be"),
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
def test_a_lost_slice_has_its_number_in_the_raw_file_of_a_joined_scan(here):
    root = raw_dataset(here / "in")
    data = (DATA + np.where(GTAB.b0s_mask, 1500, 600)).astype("f4")
    put(root, "sub-1/dwi/sub-1_run-1_dwi.nii", data)
    # The second run starts with a volume of a shell that is not chosen.
    data = data[..., [1, *range(21)]]
    data[:, :, 2, 9] *= 0.3
    stem = "sub-1/dwi/sub-1_run-2_dwi"
    put(root, f"{stem}.nii", data)
    put(root, f"{stem}.bval", np.r_[300, GTAB.bvals])
    put(root, f"{stem}.bvec", (GTAB.bvecs[[1, *range(21)]] * [-1, 1, 1]).T)
    BidsKronscFlow().run(root, "out", "participant", join_runs=True, shells=[1000])
    report = json.loads(next(here.rglob("*report.json")).read_text())
    assert report["outliers"] == [
        {"slice": 2, "volume": 9, "file": "sub-1_run-2_dwi.nii"}
    ]
    text = (here / "out/pages/sub-1.html").read_text()
    assert "slice 2 of volume 9 in sub-1_run-2_dwi.nii" in text
    # It is too small to be aligned.
    (row,) = read_records(here / "out/report_quality.tsv", ["scan"])
    assert (row["scan"], row["lost_slices"], row["motion_mm"]) == ("sub-1", "1", "n/a")
    assert row["mean_framewise_displacement"] == row["eddy_shift_mm"] == "n/a"
    motion = read_records(next(here.rglob("*timeseries.tsv")), ["trans_x"])
    assert {cell for volume in motion for cell in volume.values()} == {"n/a"}
    methods = (here / "out/report_methods.md").read_text()
    assert "were aligned" not in methods and "shells at b=1000 were" in methods
