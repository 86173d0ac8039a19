import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, put

from dipy_kronsc.io.mrtrix import read_mrtrix_responses
from dipy_kronsc.workflows import cli

pytestmark = pytest.mark.usefixtures("here")
COLUMNS = "atlas region imaged volume_ml fa md rd ad reason"
RESPONSES = {"WM": [[10, 0], [5, -2]], "GM": [[12], [5]], "CSF": [[30], [1]]}


def finish(scan, fa=0.4, region=None, gain=1.0, b=1000, digest="same"):
    """Write the few files of a finished scan that the group reads."""
    folder = Path("out", *scan.split("_")[: 1 + ("ses" in scan)], "dwi")
    stem = f"{scan}_model-kronsc_"
    files = {}
    for tissue, rows in RESPONSES.items():
        lines = (" ".join(map(str, row)) for row in np.multiply(rows, gain))
        files[f"label-{tissue}_response.txt"] = f"# Shells: 0,{b}\n" + "\n".join(lines)
    if region:
        files["regions.tsv"] = f"{COLUMNS}\njhu {region} 1 2 {fa} 1 1 1 n/a"
        files["profiles.tsv"] = f"atlas region node fa md\njhu {region} 0 {fa} n/a"
    report = {
        "outputs": [
            put(folder / (stem + end), text).name for end, text in files.items()
        ],
        "white_matter": {"fa": fa},
        "template": {"atlases": {"jhu": digest}} if region else {},
    }
    return put(folder / f"{stem}report.json", report)


def group(*flags):
    return cli.bids(["no_study", "out", "group", *flags])


def column(name, table="regions"):
    with open(f"out/group_{table}.tsv") as file:
        return [row[name] for row in csv.DictReader(file, delimiter="\t")]


def test_every_scan_has_every_region_and_every_column_a_description():
    finish("sub-01_ses-a_dir-AP", 0.41, "@genu")
    finish("sub-02", 0.42)
    assert group() == 0
    assert column("participant_id") == ["sub-01"] * 2 + ["sub-02"] * 2
    assert column("session_id") == ["ses-a"] * 2 + ["n/a"] * 2
    assert column("region") == ["white_matter", "'@genu"] * 2
    assert column("fa") == ["0.41", "0.41", "0.42", "n/a"]
    assert "not run with this atlas" in column("reason")[3]
    assert column("scan", "profiles") == ["sub-01_ses-a_dir-AP"]
    for table in ("regions", "profiles"):
        header = Path(f"out/group_{table}.tsv").read_text().partition("\n")[0]
        sidecar = json.loads(Path(f"out/group_{table}.json").read_text())
        assert all(sidecar[name]["Description"] for name in header.split())
        assert sidecar["md"]["Units"] == "mm^2/s"


def test_marked_and_unchosen_scans_are_left_out(capsys):
    for number in "123":
        finish(f"sub-{number}", gain=int(number))
    put("out/excluded_scans.tsv", "scan\tnote\nsub-3\tmoved\nsub-9\t\n")
    assert group() == 0 and column("scan") == ["sub-1", "sub-2"]
    assert "sub-9" in capsys.readouterr().err
    assert np.loadtxt("out/group_label-GM_response.txt") == pytest.approx([18, 7.5])
    sidecar = json.loads(Path("out/group_regions.json").read_text())
    assert sidecar["ExcludedScans"] == {"sub-3": "moved"}
    own = put("own.csv", "scan\nsub-1\n")
    assert group("--exclude_scans", str(own), "--participant_label", "1", "3") == 0
    assert column("scan") == ["sub-3"]


def test_a_damaged_report_costs_only_its_scan(capsys):
    finish("sub-1")
    finish("sub-2").write_text("{")
    assert group() == 0 and column("fa") == ["0.4", "n/a"]
    assert "sub-2_model-kronsc_report.json" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--participant_label", "3"], "no finished scan"),
        (["--exclude_scans", "absent.tsv"], "does not exist"),
        ([], "different atlases"),
    ],
)
def test_what_would_give_a_wrong_table_is_refused(flags, cause, here, capsys):
    finish("sub-1", region="genu")
    finish("sub-2", region="genu", digest="other")
    before = contents(here)
    assert group(*flags) == 1 and cause in capsys.readouterr().err
    assert contents(here) == before


def test_each_protocol_has_its_own_mean_in_which_gain_gives_no_weight():
    finish("sub-1", gain=np.array([[100], [200]]), b=995)
    finish("sub-2", gain=np.array([[2], [1]]))
    finish("sub-3", b=3000)
    assert group() == 0
    paths = sorted(Path("out").glob("group_acq-b995_label-*_response.txt"))
    white = read_mrtrix_responses(paths).response[:, 2]
    assert white[1] / white[0] == pytest.approx(0.5)  # a plain mean gives 0.99
    assert np.loadtxt("out/group_acq-b3000_label-CSF_response.txt")[0] == 30


@pytest.mark.skipif(not shutil.which("responsemean"), reason="needs MRtrix")
def test_the_mean_is_that_of_mrtrix(rng):
    for number in "123":
        finish(f"sub-{number}", gain=rng.uniform(1, 5, (2, 1)))
    assert group() == 0
    files = Path("out").glob("sub-*/dwi/*WM_response.txt")
    subprocess.run(["responsemean", "-quiet", *files, "mean.txt"], check=True)
    ours = np.loadtxt("out/group_label-WM_response.txt")
    assert ours == pytest.approx(np.loadtxt("mean.txt"))
