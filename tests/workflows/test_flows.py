"""With no option of the model, every door gives the same answer."""

import inspect
import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.workflows.base import IntrospectiveArgumentParser
from helpers import by_fsl, put, quadratic_phases
from numpy.testing import assert_allclose, assert_array_equal
from tissue_head import AFFINE, DEPTH, GTAB, coil, head

import dipy_kronsc as kronsc
from dipy_kronsc.io import save_mrtrix_sh
from dipy_kronsc.workflows import (
    BidsKronscFlow,
    DenoiseKronscFlow,
    ReconstKronscFlow,
    cli,
)
from dipy_kronsc.workflows.bids.derivatives import study_options
from dipy_kronsc.workflows.flags import OPPOSITES
from dipy_kronsc.workflows.flows import options_of

pytestmark = pytest.mark.usefixtures("here", "blank_pictures")

FLOWS = {"fit": ReconstKronscFlow, "denoise": DenoiseKronscFlow, "bids": BidsKronscFlow}
STEM = "study/sub-1/dwi/sub-1_desc-preproc_dwi"
ROUNDING = 3e-4  # of the largest value, in the files of the BIDS app


def options_for(command, given):
    return study_options(given) if command == "bids" else options_of(command, given)


def one(pattern):
    (path,) = Path().glob(pattern)
    if path.suffix == ".json":
        return json.loads(path.read_text())
    return nib.load(path).get_fdata()


def write_corrected(kind):
    """Write a biased head with a lost slice, and return it as Python has it."""
    scan = head(bias=coil(), sigma=50).scan
    data = scan.data.copy()
    data[:, :, 12, 5] *= 0.2
    put("study/dataset_description.json", {"DatasetType": "derivative"})
    put(f"{STEM}.bval", GTAB.bvals[None])
    if kind == "ours":
        scan = kronsc.preprocess(replace(scan, data=data))
        scan.save(f"{STEM}.nii")
        # The app would take this one for any other scan.
        put(STEM.replace("preproc_dwi", "brain_mask.nii"), data[..., 0], AFFINE)
        return scan
    if kind == "complex":
        rng = np.random.default_rng(0)
        noise = rng.normal(0, 20, (*data.shape, 2)) @ [1, 1j]
        phase = np.exp(1j * quadratic_phases(data.shape, rng, 0.3))
        clean = head(bias=coil(), sigma=0).scan.data
        clean[(DEPTH < 1.4) & ~clean.any(axis=-1)] = 100  # a skull with some signal
        data = (clean * phase + noise).astype("c8")
    put(f"{STEM}.bvec", by_fsl(GTAB, AFFINE).bvecs.T)
    return kronsc.read_scan(put(f"{STEM}.nii", data, AFFINE))


@pytest.mark.parametrize("kind", ["ours", "another tool's", "complex"])
def test_the_four_doors_give_one_signal_tensor_and_density(kind):
    scan = write_corrected(kind)
    fit = kronsc.JointSpatialAngularModel(scan.gtab).fit(scan)
    density = fit.with_odf("multi_tissue")
    save_mrtrix_sh("python.nii", density.shm_coeff, scan.affine)
    assert cli.fit([f"{STEM}.nii", "--odf", "multi_tissue", "--save_tensor"]) == 0
    assert cli.denoise([f"{STEM}.nii"]) == 0
    assert cli.bids(["study", "out", "participant"]) == 0

    brain = fit.brain_mask
    assert brain.sum() < fit.mask.sum()
    assert_array_equal(one("brain_mask.nii.gz"), brain)
    assert_array_equal(one("out/**/*brain_mask.nii.gz"), brain)
    for expected, of_command, of_app in [
        (fit.denoise(scan), "dwi_kronsc", "preproc_dwi"),
        (fit.tensor.fa, "kronsc_fa", "-fa_dwimap"),
        (fit.tensor.md, "kronsc_md", "-md_dwimap"),
        (one("python.nii"), "shm_mrtrix", "-fod_dwimap"),
        (density.bias_field, "kronsc_bias", "-bias_dwimap"),
    ]:
        largest = abs(expected[brain]).max()
        for name, share in ((of_command, 1e-5), (f"out/**/*{of_app}", ROUNDING)):
            written = one(f"{name}.nii.gz")
            assert_allclose(written[brain], expected[brain], atol=share * largest)

    floor = fit.rician_floor
    is_repaired = kind != "complex"
    for name in ("report", "dwi_kronsc_report", "out/**/*_report"):
        report = one(f"{name}.json")
        assert report["rician_floor"] == floor
        assert report["outliers_repaired"] == is_repaired
        assert report["bias_removed"] == ("dwi_kronsc" not in name)
    for name in ("dwi_kronsc", "out/**/*preproc_dwi", "out/**/*-fod_dwimap"):
        sidecar = one(f"{name}.json")
        assert sidecar["RicianFloor"] == floor
        assert sidecar["OutliersRepaired"] == is_repaired
    assert one("out/**/*-fod_dwimap.json")["BiasRemoved"]
    page = Path("out/report.html").read_text()
    assert ("The Rician noise floor was removed" in page) == (floor == "removed")


@pytest.mark.parametrize("command", FLOWS)
def test_no_command_overrides_a_default_of_the_model(command):
    parameters = inspect.signature(kronsc.JointSpatialAngularModel).parameters
    parser = IntrospectiveArgumentParser()  # as DIPY's own runner would use it
    parser.add_workflow(FLOWS[command]())
    parsed = parser.get_flow_args(["a", "b", "c"][: 2 + (command == "bids")])
    known = FLOWS[command].run.__kwdefaults__
    for given in ({}, {name: v for name, v in parsed.items() if name in known}):
        keywords = options_for(command, given).for_model()
        assert keywords == {name: parameters[name].default for name in keywords}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (command, name)
        for command, flow in FLOWS.items()
        for name in OPPOSITES
        if name in flow.run.__kwdefaults__
    ],
)
def test_a_pair_of_flags_is_one_setting_with_three_states(command, name):
    def state(**given):
        odf = {"odf": "multi_tissue"} if command == "fit" else {}
        return getattr(options_for(command, odf | given), name)

    opposite = OPPOSITES[name]
    automatic = True if (command, name) == ("bids", "small_files") else None
    assert state() is state(**{name: False, opposite: False}) is automatic
    assert state(**{name: True}) is state(**{name: True, opposite: False}) is True
    assert state(**{name: False}) is state(**{opposite: True}) is False
    with pytest.raises(ValueError, match="not both"):
        state(**{name: True, opposite: True})


def test_a_denoised_file_does_not_lose_its_floor_twice(files):
    assert cli.denoise([*files, "--remove_rician_floor", "--out_bvec", "x.bvec"]) == 0
    Path("x.bvec").rename("dwi_kronsc.bvec")
    scan = kronsc.read_scan("dwi_kronsc.nii.gz")
    assert scan.steps == ("denoising", "Rician floor")
    assert_allclose(scan.gtab.bvecs, kronsc.read_scan(*files).gtab.bvecs, atol=1e-6)
    assert cli.fit(["dwi_kronsc.nii.gz", files[3]]) == 0
    assert one("report.json")["rician_floor"] == "absent"
