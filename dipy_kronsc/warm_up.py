"""Run ``python -m dipy_kronsc.warm_up`` to compile the kernels, as for a container.

Numba keeps them beside the package, or in ``NUMBA_CACHE_DIR``.
"""

import argparse
import warnings

import numpy as np
from dipy.data import default_sphere

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess
from dipy_kronsc._utils.memory import tune_own_process
from dipy_kronsc.core.sphere import sh_basis, shell_table, spread_directions
from dipy_kronsc.denoise.wiener import local_wiener
from dipy_kronsc.odf.msmt.admm import Deconvolution, admm_steps
from dipy_kronsc.odf.msmt.continuity import continuity_graph
from dipy_kronsc.odf.peaks import find_peaks
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.solvers.lasso.active_set import lasso_rows

__all__: list[str] = []


def _late_kernels() -> None:
    """Call those that a command needs last, in its order, and none of the others."""
    mask, ones, single = np.ones((2, 2, 2), bool), np.ones(8), np.eye(8, dtype="f4")
    starts, warm = np.zeros(8, np.int32), (np.empty(0, np.int32), np.empty(0))
    lasso_rows(*(np.eye(8) for _ in range(4)), ones, starts, starts, *warm)
    local_wiener(single, single, ones, mask)
    graph = continuity_graph(mask, np.ones((16, 3)), ones)
    next(admm_steps(Deconvolution(np.eye(8, 16), single, 1, np.ones(16), graph), 1))
    basis = np.ascontiguousarray(sh_basis(default_sphere.vertices, 2).T)
    limits = {"relative_peak_threshold": 0.5, "min_separation_angle": 25.0}
    find_peaks(
        np.ones((8, 6)), ones > 0, default_sphere, basis, abs, npeaks=5, **limits
    )


def _whole_route() -> None:
    gtab = shell_table(spread_directions(16), 1000)
    phantom = make_phantom((20, 20, 8), gtab, snr=30, tissues=True)
    data = np.asfortranarray(phantom.data)  # as a file's is
    scan = preprocess(Scan(data, gtab, phantom.mask, np.diag([2.0, 2, 2, 1]), None))
    fit = JointSpatialAngularModel(scan.gtab).fit(scan).with_odf("multi_tissue")
    fit.compress()[fit.mask].tensor, fit.peaks()


def _main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--late", action="store_true", help=argparse.SUPPRESS)
    is_late = parser.parse_args(argv).late
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!.*compiled kernels)")  # of the phantom
        _late_kernels()
        if not is_late:
            _whole_route()


if __name__ == "__main__":
    tune_own_process()
    _main()
