"""What a release promised: its names, arguments, flags and numbers.

In tests/data, released_surface.json and released_fits.npz were written by commit
2d0fd17, released_surface_2.json by 52982f7, and released_surface_3.json by 0ddb14d.
Never regenerate them.
"""

import importlib
import inspect
import json
import re

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import DATA, relative_error

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import _cli

SURFACES = {
    release: json.loads((DATA / f"released_{name}.json").read_text())
    for release, name in (
        ("2d0fd17", "surface"),
        ("52982f7", "surface_2"),
        ("0ddb14d", "surface_3"),
    )
}
# These default to None now, for "find it out"; here is what they were released with.
FOUND_BY_DEFAULT = {
    ("dipy_kronsc.io:read_scan", "bvals"): repr(inspect.Parameter.empty),
    ("dipy_kronsc.io:read_scan", "fsl_bvecs"): "False",
    ("dipy_kronsc.workflows:ReconstKronscFlow.run", "fsl_bvecs"): "False",
    ("dipy_kronsc.workflows:DenoiseKronscFlow.run", "fsl_bvecs"): "False",
}
NUMBERS = dict(np.load(DATA / "released_fits.npz"))
SIGMA_MAP = np.linspace(30, 70, 168).reshape(8, 7, 3)
ONE_PASS = {
    "no refit": ("one", {"refit": False}),
    "lam": ("one", {"lam": 120, "sigma": 50}),
    "lam alone": ("one", {"lam": 120}),
    "one pass": ("one", {"sigma": 50, "second_pass": False}),
    "map": ("one", {"sigma": SIGMA_MAP, "second_pass": False}),
    "shifts": ("one", {"sigma": 50, "second_pass": False, "shifts": 3}),
    "floor": ("one", {"sigma": 50, "second_pass": False, "remove_rician_floor": True}),
    "sparsity": ("one", {"sigma": 50, "atoms_per_voxel": 1}),
    "omp": ("one", {"sigma": 50, "solver": "omp"}),
    "two shells": ("two", {"sigma": 50, "second_pass": False}),
}


def find(name):
    module, _, members = name.partition(":")
    found = importlib.import_module(module)
    for member in members.split("."):
        found = getattr(found, member)
    return found


def describe(function):
    return [
        [name, parameter.kind.name, repr(parameter.default).split(" object at")[0]]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def entries(kind):
    return [(release, name) for release in SURFACES for name in SURFACES[release][kind]]


@pytest.mark.parametrize(("release", "name"), entries("signatures"))
def test_a_released_call_is_still_accepted(release, name):
    released, current = SURFACES[release]["signatures"][name], describe(find(name))
    for entry in current:
        if (name, entry[0]) in FOUND_BY_DEFAULT and entry[2] == "None":
            entry[2] = FOUND_BY_DEFAULT[name, entry[0]]
    in_order = [entry for entry in released if entry[1] != "KEYWORD_ONLY"]
    assert current[: len(in_order)] == in_order
    assert not [entry for entry in released if entry not in current]
    added = [entry for entry in current if entry not in released]
    assert not [entry for entry in added if entry[2] == repr(inspect.Parameter.empty)]


@pytest.mark.parametrize("release", SURFACES)
def test_released_attributes_are_still_there(release, fit):
    objects = {
        "model": fit.model,
        "settings": fit.model.settings,
        "fit": fit,
        "angular": fit.model.angular,
        "spatial": fit.spatial[0],
        "phantom": make_phantom((2, 2)),
    }
    for key, names in SURFACES[release]["attributes"].items():
        assert not [name for name in names if not hasattr(objects[key], name)]


@pytest.mark.parametrize(("release", "command"), entries("flags"))
def test_released_flags_are_still_accepted(release, command, capsys):
    with pytest.raises(SystemExit):
        getattr(_cli, command)(["--help"])
    listed = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    assert set(SURFACES[release]["flags"][command]) <= listed


def one_pass_fit(case):
    scan, options = ONE_PASS[case]
    gtab = gradient_table(NUMBERS[f"{scan} bvals"], bvecs=NUMBERS[f"{scan} bvecs"])
    return Model(gtab, **options).fit(NUMBERS[f"{scan} data"], mask=NUMBERS["mask"])


@pytest.mark.parametrize("case", ONE_PASS)
def test_a_one_pass_fit_gives_the_released_numbers(case):
    fit = one_pass_fit(case)
    some = fit[fit.mask][::4]
    assert relative_error(some.predict(), NUMBERS[f"{case} signal"]) < 1e-5
    assert relative_error(some.shm_coeff, NUMBERS[f"{case} odf"]) < 1e-5


def test_the_phantom_gives_the_released_numbers():
    gtab = gradient_table(NUMBERS["one bvals"], bvecs=NUMBERS["one bvecs"])
    scan = make_phantom((8, 7, 3), gtab, snr=20, seed=1)
    assert relative_error(scan.data, NUMBERS["one data"]) < 1e-6


def test_an_option_can_be_changed_on_a_model(phantom):
    model = Model(phantom.gtab, lam=100)
    model.lam = 300
    assert model.fit(phantom.data, mask=phantom.mask).lam == 300
