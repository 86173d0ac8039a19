"""Results get shared, so they name no folder and carry no text of a header."""

import gzip
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import by_fsl, contents, pages, put
from tissue_head import AFFINE, BRAIN, GTAB, anatomy, head

from dipy_kronsc import read_scan
from dipy_kronsc.io.bids.sidecar import write_json
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.private_paths import PrivatePaths

PATIENT = "MUSTERMANN"
SECRETS = PATIENT, "Jane", "Doe", "john.roe", "NaN", "Infinity"


def put_with_text(path, image):
    for name in {"descrip", "aux_file", "intent_name", "db_name"} & {*image.header}:
        image.header[name] = PATIENT.encode()
    image.header.extensions.append(
        nib.nifti1.Nifti1Extension("comment", PATIENT.encode())
    )
    nib.save(image, put(path))
    return str(path)


@pytest.fixture(params=[nib.Nifti1Image, nib.Nifti2Image])
def study(request, here):
    """Scan 1 has a warning, scan 2 an error; a mask lies with another user."""
    root = here / "home/Jane Doe/study"
    data = head().scan.data[..., 6:16, :]
    for subject in "sub-1", "sub-2":
        image = request.param(data, AFFINE)
        put_with_text(root / f"{subject}/dwi/{subject}_dwi.nii", image)
    put(root / "dwi.bval", GTAB.bvals[None])
    put(root / "sub-1/sub-1_dwi.bvec", by_fsl(GTAB, AFFINE).bvecs.T)
    put(root / "dwi.json", {"EchoTime": np.nan, "PatientName": PATIENT})
    mask = nib.Nifti1Image(np.uint8(BRAIN[..., 6:16]), AFFINE)
    put_with_text(here / "john.roe/m/sub-1/dwi/sub-1_desc-brain_mask.nii", mask)
    return root


def leaks(folder, here):
    found = set()
    for name, content in contents(folder).items():
        if name.endswith(".gz"):
            content = gzip.decompress(content)
        is_text = name.endswith((".json", ".tsv", ".txt"))
        for secret in (*SECRETS, str(here), here.name):
            # Three or four letters turn up by chance among numbers.
            if (is_text or len(secret) > 4) and secret.encode() in content:
                found.add((name, secret))
        if name.endswith(".html") and b"Jane Doe" in content:
            found.add((name, "Jane Doe"))
    return found


def test_a_study_names_no_user_and_no_patient(study, here):
    put_with_text(study / "sub-1/anat/sub-1_T1w.nii", anatomy())
    put(study / "sub-1/fmap/sub-1_fieldmap.nii", "rubbish")
    out = here / "scratch/john.roe/out"
    log = put(out / "log.txt")
    arguments = [study, out, "participant", "--log_file", log, "--log_level", "debug"]
    arguments += ["--mask_dir", here / "john.roe/m", "--track", 5, "--keep_motion"]
    arguments += ["--save_fit", "--save_compressed", "--save_corrected"]
    assert cli.bids(list(map(str, arguments))) == 1
    assert len(contents(out)) > 50 and not leaks(out, here)
    page = pages(out)
    assert "No .bvec file applies to sub-2/dwi/sub-2_dwi.nii." in page
    assert "sub-1/fmap/sub-1_fieldmap" in page
    assert "Scan 1 of 2: sub-1/dwi/sub-1_dwi.nii" in log.read_text()

    shutil.rmtree(study / "sub-2")
    assert cli.bids([*map(str, arguments), "--skip_finished"]) == 0
    assert "1 skipped" in log.read_text() and not leaks(out, here)


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.parametrize("command", ["fit", "denoise"])
def test_nor_does_a_command(command, study, here):
    other = here / "john.roe"
    dwi = study / "sub-1/dwi/sub-1_dwi.nii"
    put(dwi.with_suffix(".json"), "{")  # for a warning that names it
    arguments = [dwi, next(other.rglob("*.nii")), "--out_dir", other / "out"]
    arguments += ["--log_file", put(other / "out/log.txt"), "--save_sigma"]
    arguments += ["--out_fit", here / "home/Jane Doe/fit.h5"]
    if command == "fit":
        white, fluid = put(other / "wm", "9 0\n5 -2"), put(other / "csf", "9\n1")
        arguments += ["--odf", "multi_tissue", "--response_files", white, fluid]
        arguments += ["--track", 5, "--out_tractogram", "t.trk"]
    else:
        table = put(other / "table.b", np.c_[GTAB.bvals, GTAB.bvecs])
        arguments += ["--target_bvals", table]
    run = getattr(cli, command)
    assert run(list(map(str, arguments))) == 0
    assert not leaks(other / "out", here)
    report = json.loads(next(other.rglob("*report.json")).read_text())
    assert report["inputs"]["dwi"] == "sub-1/dwi/sub-1_dwi.nii"
    assert "sub-1/dwi/sub-1_dwi.json is not" in " ".join(report["warnings"])
    assert run([*map(str, arguments), "--skip_finished"]) == 0


def test_nor_does_a_saved_scan(study, here):
    Path("out").mkdir()
    read_scan(study / "sub-1/dwi/sub-1_dwi.nii").save("out/a.nii")
    assert len(contents(Path("out"))) == 5 and not leaks(Path("out"), here)


@pytest.mark.usefixtures("blank_pictures")
def test_an_absolute_link_is_replaced_and_a_doi_is_not(study):
    out = study / "derivatives/kronsc"
    arguments = [str(study), str(out), "participant", "--keep_motion"]
    arguments += ["--participant_label", "1", "--skip_finished"]
    for link, expected in ((study.as_uri(), "../.."), ("doi:10.1/x", "doi:10.1/x")):
        fields = {"GeneratedBy": [{"Name": "dipy_kronsc"}]}
        path = out / "dataset_description.json"
        put(path, fields | {"DatasetLinks": {"source": link}})
        assert cli.bids(arguments) == 0
        assert json.loads(path.read_text())["DatasetLinks"] == {"source": expected}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("/u/a b/study/sub-1/x.nii: bad.", "sub-1/x.nii: bad."),
        ("Run: datalad get '/u/a b/study/x'", "Run: datalad get 'x'"),
        ("(/u/a b/x, /u/a b/else/y)", "(../x, .../y)"),
        ("There is no room in /u/a b.", "There is no room in ...."),
        ("[Errno 13] denied: '/v/c d/e/m.nii'", "[Errno 13] denied: '.../m.nii'"),
        ("A link to /home/bob/x.nii, which", "A link to .../x.nii, which"),
        ("/u/a b/study/me/x", ".../x"),
        ("mm^2/s, n/a, 1 / 2, sub-*/[ses-*/]dwi/*_dwi, https://a.org/b", "same"),
    ],
)
def test_a_message_loses_its_folders(message, expected, monkeypatch):
    monkeypatch.setenv("HOME", "/home/me")
    hidden = PrivatePaths(Path("/u/a b/study"), [Path("/v/c d/e/m.nii")]).hide(message)
    assert hidden == (message if expected == "same" else expected)


def test_json_has_null_for_what_is_no_number(tmp_path):
    record = {"a": [np.float32("nan"), -np.inf], "b": {"c": np.int64(2), "d": "NaN"}}
    write_json(tmp_path / "a.json", record)
    written = json.loads((tmp_path / "a.json").read_text())
    assert written == {"a": [None, None], "b": {"c": 2, "d": "NaN"}}
