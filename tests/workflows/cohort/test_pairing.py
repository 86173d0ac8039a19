"""Wildcards must give each image its own partner, or refuse."""

from pathlib import Path

import pytest

from dipy_kronsc.workflows.cohort.pairing import expand, pair


@pytest.fixture
def paired(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make_and_pair(patterns, files):
        for name in files.split():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).touch()
        images, partners = map(expand, patterns.split())
        found = pair(images, partners, patterns.split())
        return {
            str(image.path.relative_to(tmp_path)): str(partner.relative_to(tmp_path))
            for image, partner in zip(images, found, strict=True)
        }

    return make_and_pair


@pytest.mark.parametrize(
    ("patterns", "files"),
    [
        ("*/d.nii m/*.nii", "ann/d.nii m/ann.nii bob/d.nii m/bob.nii"),
        ("d/*.nii m/*.nii", "d/s1_dwi.nii m/s1_mask.nii d/s10_dwi.nii m/s10_mask.nii"),
        ("d/* m/*", "d/a_clean.nii.gz m/a_tight.nii d/b_clean.nii.gz m/b_tight.nii"),
        ("s*/d.nii m/*", "s1/d.nii m/roi_01.nii s2/d.nii m/roi_02.nii"),
        ("s1[0-2]/d m/s*", "s10/d m/s10 s12/d m/s12"),
        ("*/*.nii */*.roi", "a/DTI_7.nii a/nodif_brain.roi b/DTI_9.nii b/b0_brain.roi"),
        ("*/*/d m/*", "site1/ann/d m/ann site1/eve/d m/eve site2/bob/d m/bob"),
        ("p*/v*/d m/p*_v*", "p1/v1/d m/p1_v1 p1/v2/d m/p1_v2 p2/v1/d m/p2_v1"),
        (
            "sub-*/ses-*/d m/ses-*_sub-*",
            "sub-1/ses-2/d m/ses-2_sub-1 sub-2/ses-1/d m/ses-1_sub-2",
        ),
        ("*.nii.gz *.bval", "data.nii.gz dwi.bval"),
        ("x[[]1]/*/d ./m//*", "x[1]/a/d m/a x[1]/b/d m/b"),
    ],
)
def test_each_image_gets_its_own_file(patterns, files, paired):
    names = files.split()
    assert paired(patterns, files) == dict(zip(names[::2], names[1::2], strict=True))


@pytest.mark.parametrize(
    ("patterns", "files", "lacking", "spare"),
    [
        ("*/d m/*", "s1/d s2/d m/s2 m/s3", "s1/d", "m/s3"),
        ("*_dwi *_mask", "ann_dwi bob_mask", "ann_dwi", "bob_mask"),
        ("d/* m/*", "d/a_dwi d/b_dwi m/b_mask m/c_mask", "a_dwi", "c_mask"),
        ("d/* m/*", "d/ann_1 d/ann_2 m/bob_1 m/bob_2", "ann_1", "bob_1"),
        ("d/* m/*", "d/ann_1 d/bob_1 m/ann_2 m/bob_2", "ann_1", "ann_2"),
        ("d/* m/*", "d/1_ann d/1_bob m/2_ann m/2_bob", "1_ann", "2_ann"),
        ("*/*/d */*/m", "a/v1/d a/v2/m b/v1/d b/v1/m", "a/v1/d", "a/v2/m"),
        (
            "sub-*/ses-*/d m/sub-*",
            "sub-1/ses-2/d sub-2/ses-3/d m/sub-2 m/sub-3",
            "sub-1/ses-2/d",
            "m/sub-3",
        ),
    ],
)
def test_a_strangers_file_is_refused(patterns, files, lacking, spare, paired):
    with pytest.raises(
        ValueError, match=f"no such file for .*{lacking}.*Left.*{spare}"
    ):
        paired(patterns, files)
