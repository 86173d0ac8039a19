import numpy as np
import pytest
from helpers import LEFT_HANDED, table, write_scan
from numpy.testing import assert_allclose

from dipy_kronsc import read_scan
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import cli as _cli

SHELLS = [[1000, 2500], [700, 2000, 3000], [500, 1000], [1000]]


def written(folder, shells, bvals, lengths):
    gtab = table(*((b, 14) for b in shells), n_b0=2)
    scan = make_phantom((8, 8, 3), gtab, tissues=True)
    files = write_scan(folder, scan.data, gtab, scan.mask, LEFT_HANDED)
    np.savetxt(files[1], bvals(gtab.bvals)[None])
    np.savetxt(files[2], gtab.bvecs.T * lengths(gtab.bvals))
    return files, gtab


@pytest.mark.parametrize("shells", SHELLS)
def test_brukers_amplitudes_leave_the_bvalues_as_they_are(shells, tmp_path):
    files, gtab = written(tmp_path, shells, abs, lambda b: 0.6 * np.sqrt(b / b.max()))
    assert_allclose(read_scan(*files).gtab.gradients, gtab.gradients, atol=1e-3)


@pytest.mark.parametrize("shells", SHELLS[:3])
def test_lengths_that_scale_a_nominal_bvalue_do_so(shells, tmp_path):
    files, gtab = written(
        tmp_path, shells, lambda b: b.max() * (b > 0), lambda b: np.sqrt(b / b.max())
    )
    with pytest.warns(UserWarning, match="scale the b-values"):
        assert_allclose(read_scan(*files).gtab.gradients, gtab.gradients, atol=1e-3)


def test_one_odd_vector_is_refused_without_advice_to_change_b(tmp_path):
    files, _ = written(tmp_path, [1000], abs, lambda b: 1 - 0.4 * np.eye(len(b))[5])
    with pytest.raises(ValueError, match=r"volume 5.*length 0\.6") as refusal:
        read_scan(*files)
    assert "multiply" not in str(refusal.value)


def test_the_denoiser_writes_unit_vectors_for_them(here):
    files, gtab = written(here / "in", SHELLS[0], abs, lambda b: np.sqrt(b / 9000))
    assert _cli.denoise([*files, "--shifts", "1", "--out_bvec", "new.bvec"]) == 0
    assert_allclose(np.loadtxt("new.bvec").T, gtab.bvecs, atol=1e-5)
