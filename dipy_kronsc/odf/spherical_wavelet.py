"""The paper's ODF: spherical wavelets, weighted by the code of the ridgelets.

The q-ball ODF is the Funk-Radon transform of the signal: in the direction u, the
integral over the great circle about u. That transform is linear, and multiplies the
degree n by ``2 pi P_n(0)``. So it takes the ridgelet of level j about the axis v (see
`dipy_kronsc.angular.Ridgelets`) to the spherical wavelet::

    xi(u) = sum over even n of (2n + 1) / (4 pi) 2 pi P_n(0)^2 w_j(n) P_n(u . v)

whose SH coefficients are ``2 pi P_n(0)^2 w_j(n) Y_nm(v)``. With those as the columns
of Xi, the code C of the signal is also that of the ODFs, and nothing is fitted again::

    signal = Gamma C Psi^T
    ODFs   = Xi    C Psi^T

Any other angular dictionary gives its own Xi in the same way. `with_odf` calls this ODF
"funk_radon".
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.reconst.coded import CodedVolume


def spherical_wavelet_odfs(
    coded: CodedVolume, sh_order_max: int
) -> NDArray[np.float32]:
    """Return the SH coefficients ``(Xi C Psi^T)^T`` of all voxels, (V, n_coeff)."""
    wavelets = coded.angular.odf_sh(sh_order_max)  # Xi, (n_coeff, N)
    return coded.expand(wavelets)
