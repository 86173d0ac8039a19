"""The progress bar follows the solves of a fit."""

import numpy as np
import pytest
from helpers import table
from tqdm import tqdm

from dipy_kronsc import JointSpatialAngularModel as Model
from dipy_kronsc import fit as fit_module
from dipy_kronsc.phantom import make_phantom

SCAN = make_phantom((16, 16), table((2000, 20)), snr=20)


@pytest.fixture
def shown(monkeypatch):
    """The share of the bar that is full, after each update."""
    shares, update = [], tqdm.update

    def noting(bar, amount):
        update(bar, amount)
        shares.append(bar.n / bar.total)

    monkeypatch.setattr(tqdm, "update", noting)
    return shares


@pytest.mark.parametrize(
    "options",
    [
        {"spatial": "curvelet", "second_pass": False},
        {
            "spatial": "curvelet",
            "solver": "omp",
            "atoms_per_voxel": 0.2,
            "refit": False,
        },
        {"solver": "admm", "lam": 100.0},
    ],
    ids=["fista", "omp", "admm"],
)
def test_the_bar_follows_the_steps_of_one_long_solve(options, shown, capsys):
    Model(SCAN.gtab, verbose=True, **options).fit(SCAN.data)
    assert len(shown) > 20 and shown[-1] == pytest.approx(1)
    assert (np.diff(shown) >= 0).all() and 0.25 < shown[len(shown) // 2] < 0.8
    assert "Fitting: 100%" in capsys.readouterr().err


def test_the_bar_grows_for_the_solves_of_a_search(shown, capsys):
    Model(SCAN.gtab, verbose=True, atoms_per_voxel=0.3).fit(SCAN.data)
    assert len(shown) > 1 and max(shown) == 1
    assert "Fitting: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("verbose", [False, True])
def test_slow_odfs_show_a_bar_if_asked_for(verbose, monkeypatch, capsys):
    fit = Model(SCAN.gtab, verbose=verbose).fit(SCAN.data)
    capsys.readouterr()
    assert fit.shm_coeff.any() and capsys.readouterr().err == ""
    monkeypatch.setattr(fit_module, "_PATIENCE", 0)
    assert fit.gfa.any() and ("100%" in capsys.readouterr().err) == verbose
