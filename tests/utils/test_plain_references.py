"""Where a kernel cannot be built, the package warns once and gives the same results."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from helpers import relative_error, table
from numpy.testing import assert_allclose, assert_array_equal

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc._utils.kernels import compiler
from dipy_kronsc._utils.kernels.compiler import KernelError, kernel, tuned_kernel
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.spatial import Haar

SCAN = make_phantom((7, 6, 3), table((1500, 14)))
PROGRAM = """
import warnings
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import dipy_kronsc.io, dipy_kronsc.workflows
    from dipy_kronsc.spatial import Haar
    haar = Haar([1, 1, 1, 1])
    print(*haar.synthesis(haar.analysis([[3.0]] * 4)).round(9).ravel())
print(*(w.message for w in caught if "kronsc" in str(w.message)), sep="\\n")
"""


@pytest.fixture
def obstruct(monkeypatch):
    monkeypatch.setattr(compiler, "_first_warning", threading.Lock())
    return lambda kind: monkeypatch.setitem(compiler._obstacles, kind, "a test")


@pytest.mark.parametrize(
    ("setup", "environment", "cause"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT is set"),
        ("import sys; sys.modules['numba'] = None", {}, "cannot be imported"),
        ("import numba.extending as e; del e.type_callable", {}, "type_callable"),
        (
            "import numba.core.cpu as c; del c._options_mixin._nrt",
            {},
            "Unrecognized options",
        ),
    ],
    ids=["switched off", "no Numba", "a name is gone", "an option is gone"],
)
def test_it_imports_warns_once_and_runs(setup, environment, cause, tmp_path):
    environment = os.environ | environment | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", f"{setup}\n{PROGRAM}"]
    values, warning = subprocess.check_output(
        command, env=environment, text=True
    ).splitlines()
    assert values == "3.0 3.0 3.0 3.0" and cause in warning


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("plain", {}),
        ("plain", {"solver": "omp_pgd", "angular": "sh"}),
        ("tuned", {"shifts": 2}),
        ("tuned", {"spatial": "curvelet", "lam": 150}),
        ("tuned", {"spatial": "db2", "lam": 150}),
    ],
    ids=str,
)
def test_a_fit_on_the_plain_references_is_the_same(kind, options, obstruct):
    def results():
        data = np.asfortranarray(SCAN.data)
        fit = Model(SCAN.gtab, **options).fit(data, SCAN.mask)
        sharp = fit.with_odf("fiber")[:, :, 1]
        heights = sharp.peaks().peak_values[..., 0]
        tissues = fit.with_odf("multi_tissue").volume_fractions
        return fit.predict(), sharp.shm_coeff, heights, tissues

    expected = results()
    obstruct(kind)
    with pytest.warns(UserWarning, match="a test.*plain code") as caught:
        found = results()
    assert len(caught) == 1
    for ours, theirs in zip(found, expected, strict=True):
        assert relative_error(ours, theirs) < 2e-3


@pytest.mark.parametrize("shape", [(1,), (9, 1, 14), (11, 7, 9), (5, 4, 3, 6)])
def test_the_plain_haar_transform_has_the_same_atoms(shape, obstruct, rng):
    mask = rng.random(shape) < 0.5
    mask.flat[0] = True
    haar = Haar(mask, offset=(3,) * len(shape))
    signal = rng.standard_normal((mask.sum(), 3))
    expected = haar.analysis(signal), haar.synthesis(signal)
    obstruct("tuned")
    with pytest.warns(UserWarning, match="plain code"):
        found = haar.analysis(signal), haar.synthesis(signal)
    assert_allclose(found, expected, atol=1e-12)


def beyond_numba(values):
    values[0] = len({"a": 1, 2: "b", "c": object()})


def failing(values):
    values[0] += 1
    raise ValueError("of its own")


def test_what_does_not_compile_runs_as_python_unless_it_is_tuned(obstruct):
    values = np.zeros(1)
    with pytest.warns(UserWarning, match="TypingError"), pytest.raises(KernelError):
        tuned_kernel(beyond_numba)(values)
    assert_array_equal(values, 0)
    kernel(beyond_numba)(values)
    assert_array_equal(values, 3)


def test_an_error_while_a_kernel_runs_is_no_reason_to_run_it_again():
    values = np.zeros(1)
    with pytest.raises(ValueError, match="of its own"):
        kernel(failing)(values)
    assert_array_equal(values, 1)
