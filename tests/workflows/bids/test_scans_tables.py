"""What `read_scan` finds by itself: the tables and the sidecar."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import (
    AFFINE,
    FSL,
    LEFT_HANDED,
    both_hands,
    fibre_signal,
    put,
    table,
    to_world,
)
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel, preprocess, read_scan
from dipy_kronsc.workflows.bids.scans import find_scans

pytestmark = pytest.mark.usefixtures("here")

GTAB = table((1000, 14))
NOISE = np.random.default_rng(0).normal(0, 10, (5, 4, 3, 15))
DATA = (fibre_signal(GTAB, [1, 2, 3]) + NOISE).astype("f4")
IN_BIDS = "study/sub-1/ses-a/dwi/sub-1_ses-a_acq-x_dwi"


def put_tables(bvals, bvecs, scale=1):
    put(bvals, scale * GTAB.bvals[None])
    put(bvecs, GTAB.bvecs.T)


def put_scan(stem, fields=None):
    put_tables(f"{stem}.bval", f"{stem}.bvec")
    if fields is not None:
        put(f"{stem}.json", fields)
    return put(f"{stem}.nii", DATA)


@pytest.mark.parametrize(
    "names",
    [
        "dwi.nii.gz dwi.bval dwi.bvec",
        "a/1.2.840.nii a/1.2.840.bval a/1.2.840.bvec",
        "scan[1].nii scan[1].bvals scan[1].bvecs",
        "pair.img pair.bval pair.bvec",
        "100307/data.nii.gz 100307/bvals 100307/bvecs",
        f"{IN_BIDS}.nii.gz {IN_BIDS}.bval {IN_BIDS}.bvec",
        f"{IN_BIDS}.nii.gz study/dwi.bval study/sub-1/sub-1_acq-x_dwi.bvec",
    ],
)
@pytest.mark.parametrize("start", ["relative", "absolute", "beside", "below"])
def test_the_tables_are_found_from_any_folder(names, start, monkeypatch):
    image, *tables = map(Path, names.split())
    put(image, DATA, LEFT_HANDED)
    put_tables(*tables)
    if start == "absolute":
        image = image.absolute()
    elif start != "relative":
        folder = image.parent / ("code" if start == "below" else "")
        folder.mkdir(exist_ok=True)
        monkeypatch.chdir(folder)
        image = "../" * (start == "below") + image.name
    scan = read_scan(image)
    assert_allclose(scan.gtab.gradients, GTAB.gradients, atol=1e-4)
    assert_array_equal(scan.data, DATA)


@both_hands
def test_a_table_in_world_axes_is_found(affine):
    put("dwi.b", np.c_[to_world(GTAB.bvecs, affine), GTAB.bvals])
    scan = read_scan(put("dwi.nii", DATA, affine))
    assert_allclose(scan.gtab.bvecs, GTAB.bvecs, atol=1e-6)


@pytest.mark.parametrize(("name", "bval"), [("", 1000), ("_desc-preproc", 2000)])
def test_only_beside_a_preprocessed_image_does_that_table_beat_the_pair(name, bval):
    stem = f"study/sub-1/dwi/sub-1{name}_dwi"
    put(f"{stem}.b", np.c_[GTAB.bvecs, 2 * GTAB.bvals])
    assert read_scan(put_scan(stem)).gtab.bvals.max() == pytest.approx(bval)


def test_the_nearest_inherited_table_counts():
    put_tables("study/dwi.bval", "study/dwi.bvec", scale=3)
    put("study/sub-1/sub-1_acq-x_dwi.bval", 2 * GTAB.bvals)
    put("study/sub-1/ses-a/dwi/sub-1_ses-a_acq-y_dwi.bval", GTAB.bvals)
    scan = read_scan(put(f"{IN_BIDS}.nii", DATA))
    assert_array_equal(scan.gtab.bvals, 2 * GTAB.bvals)
    assert_allclose(scan.gtab.bvecs, GTAB.bvecs * FSL, atol=1e-9)


def test_named_files_replace_those_beside_the_image():
    image = put_scan("dwi")
    put_tables("other.bval", "other.bvec", scale=2)
    put("turned.bvec", GTAB.bvecs[:, [1, 2, 0]])
    assert read_scan(image, "other.bval", "other.bvec").gtab.bvals.max() == 2000
    turned = read_scan(image, bvecs="turned.bvec").gtab
    assert_allclose(turned.gradients, GTAB.gradients[:, [1, 2, 0]], atol=1e-4)


@pytest.mark.parametrize(
    "others",
    ["", "dwi.bvec", "other.bval other.bvec", "bvals bvecs", "../dwi.bval ../dwi.bvec"],
)
def test_a_weighted_image_without_its_tables_is_refused(others):
    image = put("a/dwi.nii.gz", DATA)
    for name in others.split():
        put(f"a/{name}", GTAB.bvecs if "bvec" in name else GTAB.bvals)
    with pytest.raises(
        FileNotFoundError, match=r"weighted volumes.*a.dwi\.bval\. Name"
    ):
        read_scan(image)


def test_b_values_without_their_vectors_are_refused():
    put("dwi.bval", GTAB.bvals[None])
    with pytest.raises((ValueError, FileNotFoundError), match=r"dwi\.bv"):
        read_scan(put("dwi.nii", DATA))


@pytest.mark.parametrize("path", ["nothing.nii", f"{IN_BIDS}.nii"])
def test_a_missing_image_is_named(path):
    with pytest.raises(FileNotFoundError, match=f"{Path(path).name} does not exist"):
        read_scan(path)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, (None, None, None)),
        ({"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}, (1, -1, 0.05)),
        ({"PhaseEncodingDirection": "i", "TotalReadoutTime": "0.1"}, (0, 1, 0.1)),
        ({"PhaseEncodingDirection": "k-", "PhaseEncodingAxis": "i"}, (2, -1, None)),
        (
            {"PhaseEncodingAxis": "j", "EstimatedTotalReadoutTime": 0.04},
            (1, None, 0.04),
        ),
        (
            {"TotalReadoutTime": 0.05, "EstimatedTotalReadoutTime": 1},
            (None, None, 0.05),
        ),
        ({"EffectiveEchoSpacing": 5e-4, "ReconMatrixPE": 101}, (None, None, 0.05)),
        ({"ReconMatrixPE": 101}, (None, None, None)),
        ({"PhaseEncodingDirection": "COL", "TotalReadoutTime": -1}, (None, None, None)),
        ({"PhaseEncodingDirection": None, "TotalReadoutTime": [1]}, (None, None, None)),
    ],
)
def test_the_sidecar_gives_the_phase_encoding(fields, expected):
    scan = read_scan(put_scan("dwi", fields))
    assert (scan.phase_axis, scan.phase_sign, scan.readout_time) == expected
    assert scan.sidecar == fields


def test_the_sidecar_counts_also_when_the_tables_are_named():
    image = put_scan("dwi", {"PhaseEncodingDirection": "j-"})
    put_tables("bvals", "bvecs")
    assert read_scan(image, "bvals", "bvecs").phase_axis == 1


def test_the_slices_are_those_of_the_sidecar_or_else_of_the_header():
    assert read_scan(put_scan("dwi")).slice_axis is None
    image = nib.Nifti1Image(DATA, AFFINE)
    image.header.set_dim_info(slice=1)
    nib.save(image, "dwi.nii")
    assert read_scan("dwi.nii").slice_axis == 1
    put("dwi.json", {"SliceEncodingDirection": "i-", "SliceTiming": [0, 1, 2, 3, 4]})
    scan = read_scan("dwi.nii")
    assert scan.slice_axis == 0 and scan.sidecar["SliceTiming"] == [0, 1, 2, 3, 4]


def test_the_scans_own_sidecar_overrides_those_above_it():
    general = {"PhaseEncodingDirection": "i", "TotalReadoutTime": 0.1, "EchoTime": 0.07}
    put("study/dwi.json", general)
    put("study/sub-1/sub-1_dwi.json", {"TotalReadoutTime": 0.05})
    put("study/acq-y_dwi.json", {"EchoTime": 0.2})
    scan = read_scan(put_scan(IN_BIDS, {"PhaseEncodingDirection": "j-"}))
    assert (scan.phase_axis, scan.phase_sign, scan.readout_time) == (1, -1, 0.05)
    assert scan.sidecar["EchoTime"] == 0.07
    (found,) = find_scans(Path("study").absolute(), [], 50).scans
    assert found.fields == scan.sidecar


@pytest.mark.parametrize("text", ["{", "[1, 2]", "null", ""])
def test_a_broken_sidecar_is_a_warning(text):
    with pytest.warns(UserWarning, match=r"sidecar is not used.*dwi\.json"):
        assert read_scan(put_scan("dwi", text)).sidecar == {}


def test_a_sidecar_may_start_with_a_byte_order_mark():
    image, fields = put_scan("dwi"), {"PhaseEncodingDirection": "j", "Site": "Genève"}
    Path("dwi.json").write_text(json.dumps(fields, ensure_ascii=False), "utf-8-sig")
    assert read_scan(image).sidecar == fields


def b0s(*volumes):
    """Return a bright box in air, and where it is."""
    box = np.pad(np.ones((8, 8, 4), bool), 3)
    noise = np.random.default_rng(0).normal(0, 10, (*box.shape, *volumes))
    return abs((noise.T + 900 * box.T).T).astype("f4"), box


@pytest.mark.parametrize(
    ("volumes", "bvals", "bvecs"),
    [
        ((), None, None),
        ((3,), None, None),
        ((), "0", "0\n0\n0"),
        ((3,), "0 0 0", None),
        ((3,), "5 5 0", "1 0 0\n0 1 0\n0 0 0"),
        ((8,), "0 5 5 5 10 5 5 5", "1 1 1 1 1 1 1 1" + "\n0 0 0 0 0 0 0 0" * 2),
    ],
)
def test_an_image_of_b0s_alone_is_read(volumes, bvals, bvecs):
    data, box = b0s(*volumes)
    for name, text in (("pa.bval", bvals), ("pa.bvec", bvecs)):
        if text:
            put(name, text)
    put("pa.json", {"PhaseEncodingDirection": "j"})
    scan = read_scan(put("pa.nii.gz", data))
    assert_array_equal(scan.data, data.reshape(*box.shape, -1))
    assert scan.gtab.b0s_mask.tolist() == [True] * scan.data.shape[-1]
    assert scan.mask[box].all() and scan.mask.sum() < 1.3 * box.sum()
    assert (scan.phase_axis, scan.phase_sign) == (1, 1)


def test_b0s_alone_may_come_with_a_table_in_one_file():
    put("pa.b", "0 0 0 0\n1 0 0 5\n0 -1 0 5")
    assert read_scan(put("pa.nii", b0s(3)[0])).gtab.b0s_mask.tolist() == [True] * 3


def test_b0s_do_not_inherit_the_table_of_the_studys_weighted_scans():
    put_tables("study/dwi.bval", "study/dwi.bvec")
    scan = read_scan(put("study/sub-1/fmap/sub-1_dir-PA_epi.nii", b0s(2)[0]))
    assert scan.gtab.b0s_mask.tolist() == [True] * 2


def test_b0s_alone_cannot_be_fitted():
    scan = read_scan(put("pa.nii", b0s(3)[0]))
    for step in (preprocess, lambda scan: JointSpatialAngularModel(scan.gtab)):
        with pytest.raises(ValueError, match="weighted"):
            step(scan)


@pytest.mark.parametrize("count", [15, 7])
def test_b_values_in_other_units_are_not_taken_for_b0s(count):
    put("dwi.bval", GTAB.bvals[None, :count] / 1000)
    put("dwi.bvec", GTAB.bvecs[:count].T)
    with pytest.raises(ValueError, match="ms/"):
        read_scan(put("dwi.nii", DATA[..., :count]))
