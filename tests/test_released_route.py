"""The numbers of the way from a raw scan to its maps.

tests/data/released_route.npz holds `results` as commit 0ddb14d gave them. Never
regenerate it.
"""

from pathlib import Path

import moving_head
import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, relative_error, table, write_scan
from moving_head import pose

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.align import correct_motion
from dipy_kronsc.workflows import _cli

GTAB = table((1000, 14))
AFFINE = pose((5, -9, 30), (20, -10, 35)) @ np.diag([*moving_head.SIDES, 1])
SOME = np.s_[2::4, 2::4, 2::4]
# Other processors round differently, and an alignment stops a step sooner or later.
TOLERANCE = 5e-3
# This head has next to no noise, and that commit's own ODFs vary by 2% between them.
# Its transforms are nearly the identity, so that 1.5% of them is 0.01 voxels.
OWN_TOLERANCES = {"odf": 3e-2, "density": 1e-2, "fractions": 1e-2, "transforms": 1.5e-2}


def raw_head():
    head = moving_head.scan(GTAB, {4: pose((3, -2, 1), (0, 2, 5))}, eddy=0.02)
    data = head.data.copy()
    data[:, :, 9, 7] *= 0.3
    return head._replace(data=data)


def image(pattern):
    (path,) = Path().glob(pattern)
    return nib.load(path).get_fdata()[SOME]


def in_python():
    head = raw_head()
    moved = correct_motion(head.data, GTAB, AFFINE, head.mask)
    model = JointSpatialAngularModel(moved.gtab)
    fit = model.fit(moved.data, head.mask, weights=moved.weights)
    fit.affine = AFFINE
    density = fit.with_odf("multi_tissue")[SOME]
    return {
        "data": moved.data[SOME],
        "weights": moved.weights[SOME],
        "bvecs": moved.gtab.bvecs,
        "transforms": moved.transforms,
        "density": density.shm_coeff[..., :15],
        "fractions": density.volume_fractions,
    }


def by_the_denoiser():
    head = raw_head()
    files = write_scan(Path("in"), head.data, GTAB, affine=AFFINE)
    assert _cli.denoise([*files, "--correct_motion", "--shifts", "2"]) == 0
    return {"scan": image("dwi_kronsc.nii.gz"), "bvecs": np.loadtxt("dwi_kronsc.bvec")}


def by_the_bids_app():
    head, folder = raw_head(), Path("raw/sub-1/dwi")
    for run, gain in ((1, 1), (2, 1.3)):
        files = write_scan(folder, gain * head.data, GTAB, affine=AFFINE)
        np.savetxt(files[2], (GTAB.bvecs * [-1, 1, 1]).T)
        for path in map(Path, files):
            path.rename(folder / f"sub-1_run-{run}_{path.name}")
    assert _cli.bids(["raw", "out", "participant", "--join_runs", "--shifts", "2"]) == 0
    return {
        name: image(f"out/sub-1/dwi/*param-{name}_dwimap.nii.gz")
        for name in ("fa", "noise", "odf")
    }


ROUTES = {
    route.__name__: route for route in (in_python, by_the_denoiser, by_the_bids_app)
}


def results(route):
    return {f"{route} {name}": values for name, values in ROUTES[route]().items()}


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.parametrize("route", ROUTES)
def test_a_raw_scan_gives_the_released_numbers(route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with np.load(DATA / "released_route.npz") as pinned:
        for name, values in results(route).items():
            tolerance = OWN_TOLERANCES.get(name.split()[-1], TOLERANCE)
            assert relative_error(values, pinned[name]) < tolerance, name
