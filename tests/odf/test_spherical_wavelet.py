"""The default ODF, against the formula of the spherical wavelets."""

import numpy as np
from dipy.core.sphere import Sphere
from helpers import dense, directions, table
from numpy.testing import assert_allclose
from scipy.special import eval_legendre

from dipy_kronsc import JointSpatialAngularModel
from dipy_kronsc.angular import Ridgelets
from dipy_kronsc.phantom import make_phantom

RHO = 0.4
ORDER = 8


def kappa(level, n):
    if level < 0:
        return 0
    return np.exp(-RHO * (n / 2**level) * (n / 2**level + 1))


def wavelet(level, cosines):
    """Return the spherical wavelet of that level, up to the degree `ORDER`."""
    n = np.arange(0, ORDER + 1, 2)[:, None]
    w = kappa(level, n) - kappa(level - 1, n)
    terms = (2 * n + 1) / 2 * eval_legendre(n, 0) ** 2 * w * eval_legendre(n, cosines)
    return terms.sum(axis=0)


def test_the_odf_is_the_code_of_the_ridgelets_on_spherical_wavelets():
    scan = make_phantom((6, 6), table((2000, 30)))
    counts = (6, 15, 30)
    ridgelets = Ridgelets(scan.gtab, rho=RHO, axes_per_level=counts)
    model = JointSpatialAngularModel(
        scan.gtab, angular=ridgelets, lam=50, sh_order_max=ORDER
    )
    fit = model.fit(scan.data, scan.mask)

    samples = directions(40)
    levels = np.repeat([0, 1, 2], counts)
    atoms = [np.full(len(samples), 0.5)]  # of the constant atom, 1 / (4 pi)
    for level, axis in zip(levels, ridgelets.axes[1:], strict=True):
        atoms.append(wavelet(level, samples @ axis))
    expected = (
        (np.transpose(atoms) / ridgelets.norms) @ fit.coef @ dense(fit.spatial[0]).T
    )

    found = fit.odf(Sphere(xyz=samples))[fit.mask].T
    assert found.std(axis=0).max() > 0.1 * found.mean()
    assert_allclose(
        found / found.mean(axis=0), expected / expected.mean(axis=0), atol=1e-4
    )
