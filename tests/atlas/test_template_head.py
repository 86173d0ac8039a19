"""One simulated head, through Python and the commands."""

import contextlib
import csv
import json
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import template_head as truth
from helpers import contents, put
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree
from trx import trx_file_memmap

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.atlas import (
    bundle_profile,
    bundles,
    measure_regions,
    registration,
)
from dipy_kronsc.atlas.catalogue import read_atlas
from dipy_kronsc.atlas.maps import TensorMaps
from dipy_kronsc.atlas.template import Volume
from dipy_kronsc.fit import fiber_density
from dipy_kronsc.workflows import cli
from dipy_kronsc.workflows.subject import located, process

STEM = "out/sub-01/dwi/sub-01_"
SPACE = "MNI152NLin2009aSym"


@pytest.fixture(scope="module")
def fit():
    model = JointSpatialAngularModel(truth.GTAB, second_pass=False, sh_order_max=6)
    return model.fit(truth.head()).with_odf("multi_tissue")


@pytest.fixture(scope="module")
def maps(fit):
    return TensorMaps.of(fit)


@pytest.fixture(scope="module", autouse=True)
def few_seeds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bundles, "_SEEDS", 400)
        patch.setattr(bundles, "_FEWEST", 10)
        yield


@pytest.fixture(scope="module")
def manual(fit, tmp_path_factory):
    """What the example of the manual makes, and the folder that it ran in."""
    page = Path(__file__).parents[2] / "docs/atlas.md"
    (code,) = re.findall(r"```py\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    folder = tmp_path_factory.mktemp("manual")
    truth.write_labels(folder / "jhu_dseg.nii")
    truth.write_bundles(folder / "bundles")
    names = {"fit": fit, "folder": folder}
    with contextlib.chdir(folder):
        exec(code.replace(".nii.gz", ".nii"), names)
    return SimpleNamespace(**names)


@pytest.fixture(scope="module")
def warp(manual):
    return manual.warp


@pytest.fixture
def atlases(here):
    truth.write_labels(here / "jhu_dseg.nii")
    truth.write_bundles(here / "bundles")
    return "--atlas", "jhu_dseg.nii", "--atlas", "bundles/"


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_known_warp_is_found_in_both_directions(warp, maps):
    points = apply_affine(truth.AFFINE, np.argwhere(maps.images["fa"] > 0.3))
    places = truth.to_template(points)
    design = np.c_[points, np.ones(len(points))]
    best_affine = design @ np.linalg.lstsq(design, places)[0]
    errors = [
        np.linalg.norm(error, axis=1).mean()
        for error in (
            warp.points_to_template(points) - places,
            warp.points_to_scan(places) - points,
            best_affine - places,
        )
    ]
    assert max(errors[:2]) < 1.6 and errors[2] > 2.8
    assert warp.least_jacobian > 0.3


def test_an_image_goes_to_the_template_and_is_zero_beyond_the_view(warp, fit):
    x, affine = warp.to_template(truth.PLACES[..., 0] + 200)
    inside = warp.to_template(fit.brain_mask)[0] > 0.99
    expected = apply_affine(affine, np.argwhere(inside))[:, 0] + 200
    assert abs(x[inside] - expected).mean() < 1.5 and not x[0].any()
    with pytest.raises(ValueError, match="on the scan's voxels"):
        warp.to_template(x)


@pytest.mark.skipif(not shutil.which("antsApplyTransforms"), reason="needs ANTs")
def test_ants_applies_both_fields(manual, maps, here):
    shutil.copy(manual.folder / "dwi_to_mni.nii", "forward.nii")
    shutil.copy(manual.folder / "mni_to_dwi.nii", "backward.nii")
    ours, affine = manual.fa_in_mni, manual.affine
    put("fa.nii", maps.images["fa"], truth.AFFINE)
    put("x.nii", np.float32(2 * np.indices(ours.shape)[0] + affine[0, 3]), affine)
    for line in ("fa.nii -r x.nii -t forward.nii", "x.nii -r fa.nii -t backward.nii"):
        command = f"antsApplyTransforms -o by_ants_{line[0]}.nii -i {line}"
        subprocess.run(command.split(), check=True)
    assert abs(nib.load("by_ants_f.nii").get_fdata() - ours).max() < 0.01
    errors = nib.load("by_ants_x.nii").get_fdata() - truth.PLACES[..., 0]
    assert abs(errors[maps.images["fa"] > 0.3]).mean() < 1.2


def test_a_saved_field_follows_itk(manual):
    image = nib.load(manual.folder / "mni_to_dwi.nii")
    assert image.shape[3:] == (1, 3) and image.header.get_intent()[0] == "vector"
    voxel = apply_affine(np.linalg.inv(image.affine), truth.CENTRE).astype(int)
    point = apply_affine(image.affine, voxel)
    moved = point + image.get_fdata()[tuple(voxel)][0] * [-1, -1, 1]
    assert np.linalg.norm(moved - truth.to_template(point)) < 4


def test_a_small_slab_finds_its_place(maps):
    brain = maps.brain.values & (truth.PLACES[..., 2] > 5)
    smaller = np.diag([0.7, 0.7, 0.7, 1]) @ truth.AFFINE
    fa = Volume(maps.images["fa"] * brain, smaller)
    matrix = registration.affine_to_template(fa, brain)
    errors = apply_affine(matrix @ smaller, np.argwhere(brain)) - truth.PLACES[brain]
    assert np.linalg.norm(errors, axis=1).mean() < 5


def test_a_bright_rim_does_not_move_the_head(maps):
    brain = maps.brain.values
    rim = brain & ~ndimage.binary_erosion(brain, border_value=1)
    bright = maps._replace(images={"fa": np.where(rim, 0.9, maps.images["fa"])})
    matrix = registration.affine_to_template(registration.without_rim(bright), brain)
    points = apply_affine(matrix @ truth.AFFINE, np.argwhere(brain))
    assert np.linalg.norm(points - truth.PLACES[brain], axis=1).mean() < 4.5


def test_a_head_that_lies_the_wrong_way_round_is_refused(maps):
    turned = Volume(maps.brain.values, np.diag([-1, -1, 1, 1]) @ truth.AFFINE)
    with pytest.raises(ValueError, match="no brain of a person"):
        registration.register(maps._replace(brain=turned))


def test_a_warp_that_folds_is_refused(maps, monkeypatch):
    def folding(target, *_):
        shifts = np.zeros((*target.values.shape, 3))
        shifts[15, 30, 30, 0] = 7
        return [Volume(shifts, target.affine)] * 2

    monkeypatch.setattr(registration, "_syn", folding)
    with pytest.raises(ValueError, match="folds"):
        registration.register(maps)


def test_regions_have_their_true_values_and_the_unseen_has_none(manual):
    left, right, below = manual.regions.values()
    radial = truth.across("long_L", 44 / 59)
    assert left["fa"] == pytest.approx(truth.true_fa(radial), abs=0.04)
    assert right["fa"] == pytest.approx(truth.true_fa(0.3), abs=0.06)
    assert left["rd"] == pytest.approx(radial / 1000, rel=0.1)
    assert left["ad"] == pytest.approx(truth.ALONG / 1000, rel=0.1)
    ball = 4 / 3 * np.pi * 0.6**3 / (1.08 * 1.14 * 1.1)
    assert left["volume_ml"] == pytest.approx(ball, rel=0.35) and left["imaged"] == 1
    assert below["imaged"] < 0.5 and "imaged" in below["reason"]
    assert np.isnan([below["fa"], below["volume_ml"]]).all()


def test_bundles_lie_where_they_are_and_an_absent_one_is_missing(manual, maps):
    found = manual.bundles
    assert not len(found["absent"])
    for name, line in truth.CURVES.items():
        places = truth.to_template(found[name].streamlines.get_data())
        assert (
            np.percentile(KDTree(line).query(places)[0], 90) < truth.RADIUS + 4
        )  # a voxel
    # The curve runs backwards, and the nodes forwards.
    expected = truth.true_fa(truth.across("long_L", np.linspace(1, 0, 50)))
    profile = manual.profiles["long_L"]
    assert abs(profile - expected)[5:-5].mean() < 0.05
    assert np.isnan(manual.profiles["absent"]).all()
    found["long_L"].to_vox()
    with pytest.raises(ValueError, match="world coordinates"):
        bundle_profile(found["long_L"], maps.images["fa"])


def test_a_hole_loses_its_own_bundle_alone(fit, warp, atlases):
    density = fiber_density(fit)
    places = truth.PLACES[density.brain]
    is_kept = np.linalg.norm(places - truth.CURVES["long_R"][30], axis=1) > 12
    holed = density._replace(shm_coeff=density.shm_coeff * is_kept[:, None])
    found = bundles.track_bundles(holed, read_atlas("bundles"), warp)
    assert [name for name in found if len(found[name])] == ["callosum", "long_L"]


def test_a_streamline_is_kept_if_it_is_near_and_no_other_bundle_is_nearer():
    lines = [np.linspace([x, 0, 0], [x, 90, 0], 12) for x in (-10, -8, 3, 4, 8)]
    own = np.linspace([0, 90, 0], [0, 0, 0], 12)[None]
    shapes = {"own": own, "rival": own + np.array([6.5, 0, 0]), "unseen": own[:0]}
    assert [line[0, 0] for line in bundles._most_like("own", lines, shapes)] == [-8, 3]


def test_smoothing_takes_out_jitter_but_keeps_each_line_to_itself():
    straight = np.linspace([0, 0, 0], [0, 20, 0], 21)
    jitter = np.outer(np.r_[0, (-1) ** np.arange(19), 0], [0.5, 0, 0])
    first, second = bundles._smoothed([straight + jitter, straight + 50])
    assert abs(first - straight).max() < 0.05 and np.allclose(second, straight + 50)


def test_a_tract_is_cut_where_its_models_end_in_the_brainstem(warp):
    stem = np.linspace([0, -30, 40], [0, -30, -70], 111)
    lines = [warp.points_to_scan(stem)]
    (cut,) = bundles._without_cord(lines, stem[None, :91], warp)
    (whole,) = bundles._without_cord(lines, stem[None, :60], warp)
    assert abs(len(cut) - 90) <= 1 and len(whole) == 111


@pytest.mark.usefixtures("blank_pictures")
def test_an_atlas_is_added_to_a_finished_study(
    warp, atlases, here, monkeypatch, capsys
):
    monkeypatch.setattr(located, "register", lambda _: warp)
    truth.write_head("study/sub-01/dwi/sub-01_dwi")
    flags = ["participant", "--keep_motion", "--second_pass", "off"]
    flags += ["--sh_order_max", "6", "--sphere_name", "repulsion100"]
    assert cli.bids(["study", "out", *flags, *atlases]) == 0
    at_once = contents(here / "out/sub-01")

    # Now it is as after a run without the atlases.
    path = Path(f"{STEM}model-kronsc_report.json")
    put(path, json.loads(path.read_text()) | {"template": {}})
    for pattern in ("MNI", "regions", "profiles", "bundles", "template"):
        for file in path.parent.glob(f"*{pattern}*"):
            file.unlink()
    written = path.stat().st_mtime_ns
    monkeypatch.setattr(process, "_from_runs", None)
    assert cli.bids(["study", "out", *flags, *atlases]) == 0
    added = contents(here / "out/sub-01")
    assert {name for name in at_once if added[name] != at_once[name]} <= {
        f"dwi/{path.name}"
    }
    assert path.stat().st_mtime_ns == written
    report = json.loads(path.read_text())
    assert report["template"]["missing"] == ["absent"]
    assert str(here) not in path.read_text() and "--atlas" in report["repeat"]

    truth.write_labels(here / "other.nii", names=None)
    assert cli.bids(["study", "out", *flags, "--atlas", "other.nii"]) == 1
    assert "which this run would drop" in capsys.readouterr().err
    monkeypatch.setattr(located, "register", None)
    assert cli.bids(["study", "out", *flags, "--skip_finished", *atlases[:2]]) == 0

    file = trx_file_memmap.load(f"{STEM}model-kronsc_bundles.trx")
    assert sorted(file.groups) == list(truth.CURVES)
    lines = file.streamlines[file.groups["long_L"]]
    points = np.concatenate(list(lines))
    assert (truth.to_template(points)[:, 0] < -20).all()
    file.close()
    image = nib.load(f"{STEM}space-{SPACE}_model-kronsc_param-rd_dwimap.nii.gz")
    voxel = apply_affine(np.linalg.inv(image.affine), truth.CURVES["long_R"][30:31])
    value = ndimage.map_coordinates(image.get_fdata(), voxel.T, order=1)
    assert value == pytest.approx(0.3e-3, rel=0.25)

    assert cli.bids(["study", "out", "group"]) == 0
    rows = {row["region"]: row for row in table("out/group_regions.tsv")}
    names = "white_matter back_L back_R '=below absent callosum long_L long_R"
    assert list(rows) == names.split()
    assert rows["absent"]["fa"] == rows["absent"]["volume_ml"] == "n/a"
    seeds = nib.load(f"{STEM}model-kronsc_param-seeds_dwimap.nii.gz").get_fdata() > 0
    fa = nib.load(f"{STEM}model-kronsc_param-fa_dwimap.nii.gz").get_fdata()
    assert float(rows["white_matter"]["fa"]) == pytest.approx(fa[seeds].mean(), 1e-4)
    voxels = apply_affine(np.linalg.inv(truth.AFFINE), points).T
    along = ndimage.map_coordinates(fa, voxels, order=0).mean()
    assert float(rows["long_L"]["fa"]) == pytest.approx(along, 1e-3)
    assert len(table("out/group_profiles.tsv")) == 4 * 50


def test_a_saved_fit_gives_the_numbers_of_python_and_a_picture(
    fit, manual, warp, atlases, monkeypatch
):
    monkeypatch.setattr(located, "register", lambda _: warp)
    fit.save("fit.h5")
    assert cli.fit(["fit.h5", *atlases, "--sphere_name", "repulsion100"]) == 0
    expected = manual.regions | measure_regions(fit, "bundles", warp)
    values = [float(row["md"].replace("n/a", "nan")) for row in table("regions.tsv")]
    wanted = [row["md"] for row in expected.values()]
    assert values == pytest.approx(wanted, rel=1e-3, nan_ok=True)
    assert b'"bundles"' in Path("template.png").read_bytes()


def test_a_phantom_is_told_that_it_is_no_brain(files, atlases, capsys):
    assert cli.fit([*files, *atlases[:2]]) == 0
    assert "no brain of a person" in capsys.readouterr().err
    rows = table("regions.tsv")
    assert len(rows) == 3 and not Path("kronsc_fa_mni.nii.gz").exists()
    assert all(row["fa"] == "n/a" and "no brain" in row["reason"] for row in rows)
    assert cli.fit([*files, *atlases[:2], "--skip_finished"]) == 0
    assert "1 skipped" in capsys.readouterr().err
