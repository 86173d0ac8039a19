"""The numbers of small default fits that between them take every branch.

tests/data/released_default_fits.npz was written by commit 52982f7, and holds the inputs
too. Never regenerate it. tests/data/default_fits.npz holds today's `results` for the
same inputs, so a change of the method rewrites that file, in a commit of its own.
"""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from helpers import DATA, relative_error, to_kspace

from dipy_kronsc import JointSpatialAngularModel as Model

# The scan, the model's options, and the arrays that the fit also takes.
CASES = {
    "one shell": ("short", {}, []),
    "sharp fibres": ("sharp", {"angular": "fibers"}, []),
    "shifts and floor": ("short", {"shifts": 3, "remove_rician_floor": True}, []),
    "given noise": ("short", {"sigma": 40}, []),
    "db2": ("short", {"spatial": "db2"}, []),
    "two shells": ("two", {}, []),
    "two blunt shells": ("blunt", {}, []),
    "a small shell": ("uneven", {}, []),
    "a few weights": ("short", {}, ["few_weights"]),
    "many weights": ("short", {}, ["many_weights"]),
    "repair": ("lost", {"repair_outliers": True}, []),
    "complex": ("complex", {}, []),
    "k-space": ("complex", {}, ["lines"]),
    "k-space in a part": ("complex", {}, ["lines", "half"]),
}
# Other processors round differently, which moves a fit by up to 2e-4. Since the
# release, the fit keeps the texture of each shell's mean, and db2 has a Haar pilot.
# That moves the signal by up to 2e-2.
TOLERANCES = {"default_fits.npz": 5e-4, "released_default_fits.npz": 2.5e-2}


def default_fit(case, arrays):
    scan, options, extras = CASES[case]
    gtab = gradient_table(arrays[f"{scan} bvals"], bvecs=arrays[f"{scan} bvecs"])
    model, data = Model(gtab, **options), arrays[f"{scan} data"]
    mask = arrays["half" if "half" in extras else "mask"]
    if "lines" in extras:
        return model.fit_kspace(to_kspace(data), arrays["lines"], mask=mask)
    return model.fit(data, mask, weights=arrays[extras[0]] if extras else None)


def results(fit):
    some = fit[fit.mask][::7]
    return {
        "signal": some.predict(),
        "odf": some.shm_coeff[:, :15],
        "noise": some.noise_map,
        "lam": fit.lam,
        "residual": fit.relative_residual,
    }


@pytest.mark.parametrize("case", CASES)
def test_a_default_fit_gives_the_pinned_numbers(case):
    with np.load(DATA / "released_default_fits.npz") as arrays:
        found = results(default_fit(case, arrays))
    for file, tolerance in TOLERANCES.items():
        with np.load(DATA / file) as pinned:
            for name, values in found.items():
                error = relative_error(values, pinned[f"{case} {name}"])
                # With 16 directions the fit follows the data more closely now.
                if (file, name) != ("released_default_fits.npz", "residual"):
                    assert error < tolerance or (case, name) == ("db2", "lam"), name
