import pickle
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.data import fetcher
from helpers import put
from template_head import CURVES, write_bundles, write_labels

from dipy_kronsc.atlas.catalogue import Atlas, Atlases, read_atlas
from dipy_kronsc.io.streamlines import write_tractogram
from dipy_kronsc.workflows import cli

pytestmark = pytest.mark.usefixtures("here")
LABELS = Path("jhu_dseg.nii")


def test_labels_go_by_their_names_or_else_by_number():
    assert read_atlas(write_labels(LABELS, None)).labels == {"3": 3, "7": 7, "20": 20}
    atlas = read_atlas(write_labels(LABELS, ["twice", "twice", "n/a"]))
    assert atlas.labels == {"twice (3)": 3, "twice (7)": 7, "20": 20}
    assert atlas.name == "jhu"
    centre = atlas.points["twice (3)"].mean(axis=0)
    assert centre == pytest.approx(CURVES["long_L"][44], abs=0.5)


def test_names_are_inherited_as_in_bids():
    put("atlas-a_dseg.tsv", "index\tname\n7\tseven\n")
    assert (
        "seven" in read_atlas(write_labels(Path("atlas-a_res-2_dseg.nii"), None)).points
    )


@pytest.mark.parametrize(
    ("name", "side"),
    [(name, -1) for name in ("CST_L", "ArcuateL_2", "ctx-lh-insula", "Left-Putamen")]
    + [(name, 1) for name in ("R genu", "SLFRight", "putamen (right)", "7Net_RH_Vis")]
    + [(name, 0) for name in ("ALIC", "RLIC", "cleft", "Lemniscus", "rhinal", "MdLF")],
)
def test_a_name_on_the_wrong_side_is_doubted(name, side):
    for x in (-20, 1, 20):
        atlas = Atlas("a", LABELS, {name: np.array([[x, 0, 0]])}, {name: 1})
        assert bool(atlas.doubt) == (side * x == -20)


def test_the_three_formats_give_the_same_models():
    write_bundles(Path("a"), {"tck": CURVES["callosum"]})
    write_bundles(Path("a"), {"trk": CURVES["callosum"]}, ".trk")
    header = nib.Nifti1Image(np.zeros((2, 2, 2)), np.diag([-2, 2, 2, 1])).header
    write_tractogram(
        Path("a/trx.trx"), nib.streamlines.load("a/tck.tck").streamlines, header
    )
    put("a/._tck.tck", "what macOS leaves")
    tck, trk, trx = read_atlas("a").points.values()
    assert np.allclose(tck, trk, atol=1e-3) and np.allclose(tck, trx, atol=1e-3)
    assert abs(tck[0, 0] - CURVES["callosum"][0]).max() < 4


def test_hcp842_is_fetched_once_into_dipys_folder(here, monkeypatch):
    def fetch():
        calls.append(1)
        folder = here / "bundle_atlas_hcp842/Atlas_30_Bundles/bundles"
        write_bundles(folder, {"AF_L": CURVES["long_L"]}, ".trk")

    calls = []
    monkeypatch.setattr(fetcher, "dipy_home", here)
    monkeypatch.setattr(fetcher, "fetch_30_bundle_atlas_hcp842", fetch)
    for _ in range(2):
        atlas = read_atlas("hcp842")
        assert (atlas.name, list(atlas.points), calls) == ("hcp842", ["AF_L"], [1])


def test_a_worker_reads_the_same_atlas_and_a_changed_name_is_another():
    atlases = Atlases([write_labels(LABELS)])
    digests = atlases.digests
    sent = pickle.dumps(atlases)
    assert len(sent) < 500 and pickle.loads(sent).digests == digests
    write_labels(LABELS, ["back_R", "back_L", "below"])
    assert pickle.loads(sent).digests != digests
    assert "left and right may be swapped" in pickle.loads(sent).doubts[0]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "absent.nii", "does not exist"),
        (lambda: put("p.nii", np.full((3, 3, 3), 0.4)), "no image of labels"),
        (lambda: put("z.nii", np.zeros((3, 3, 3))), "0 everywhere"),
        (
            lambda: put("f.nii", np.ones((3, 3, 3)), np.diag([99, 99, 99, 1])),
            "not in MNI",
        ),
        (lambda: put("b/readme.txt").parent, "0 files"),
        (lambda: put("b/one.trk", "text").parent, "one.trk is damaged"),
        (lambda: write_bundles(Path("b"), {"v": CURVES["long_R"] + 90}), "not in MNI"),
        (
            lambda: (
                put("t.tsv", "index\tname\n3\ta\n3\tb")
                and write_labels(Path("t.nii"), None)
            ),
            "there twice",
        ),
    ],
)
def test_a_bad_atlas_is_refused_before_the_scan_is_sought(make, cause, capsys):
    assert cli.fit(["no_scan.nii", "--atlas", str(make())]) == 1
    assert cause in capsys.readouterr().err


def test_without_nilearn_the_error_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nilearn", None)
    assert cli.bids(["no_study", "out", "participant", "--save_mni"]) == 1
    assert "pip install" in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.parametrize("flag", ["--out_regions", "--out_warp"])
def test_an_output_of_the_template_needs_an_atlas(flag, files, capsys):
    assert cli.fit([*files, flag, "name.nii"]) == 1
    assert "That takes --atlas" in capsys.readouterr().err
