"""A fit's prediction over a dense shell, from which the sharper ODFs start."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.sphere import sh_degrees, shell_table, spiral
from dipy_kronsc.reconst.coded import CodedVolume

_DIRECTIONS = 150


class DenseShell:
    """The signal at the ODFs' b-value, in enough directions for `sh_order_max`."""

    def __init__(self, coded: CodedVolume, sh_order_max: int) -> None:
        count = max(_DIRECTIONS, 2 * len(sh_degrees(sh_order_max)))
        self.gtab = shell_table(spiral(count), coded.angular.bval)
        self.S0, self.signal = coded.S0, coded.weighted_signal(self.gtab)
        self.typical_S0 = np.float64(np.median(coded.S0))

    def data(self, rows: NDArray) -> NDArray:
        """Return a b0 and the shell over the typical S0: DIPY's floors are absolute."""
        return np.c_[self.S0[rows], self.signal[rows]] / self.typical_S0
