"""Run ``python -m dipy_kronsc.warm_up`` to compile the kernels, as for a container.

Numba keeps them beside the package, or in ``NUMBA_CACHE_DIR``.
"""

import argparse
import warnings

import numpy as np

from dipy_kronsc import JointSpatialAngularModel, Scan, preprocess, sparse_code
from dipy_kronsc.core.sphere import shell_table, spread_directions
from dipy_kronsc.phantom import make_phantom

__all__: list[str] = []


def compile_kernels() -> None:
    """Take a small phantom through all that the commands do by default."""
    gtab = shell_table(spread_directions(16), 1000)
    phantom = make_phantom((20, 20, 8), gtab, snr=30, tissues=True)
    data = np.asfortranarray(phantom.data)  # as a file's is
    with warnings.catch_warnings(action="ignore"):  # they would be about the phantom
        raw = Scan(data, gtab, phantom.mask, np.diag([2.0, 2, 2, 1]))
        scan = preprocess(raw, unring=True)
        fit = JointSpatialAngularModel(scan.gtab).fit(scan).with_odf("multi_tissue")
        fit.peaks()
        fit.track(1)
        _ = fit.compress()[fit.mask].tensor
    # A real scan has a few codes that are too long for the tuned lasso, as this one is.
    sparse_code(np.ones((40, 1), np.float32), np.eye(40), lam=0.5)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    compile_kernels()
