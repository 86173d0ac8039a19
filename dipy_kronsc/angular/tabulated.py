"""What a saved fit keeps of a user's own angular class."""

from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.saving import saved_as
from dipy_kronsc.angular.base import AngularDictionary, odf_sh, signal_sh
from dipy_kronsc.core.gradients import weighted_bvals, weighted_directions
from dipy_kronsc.core.sphere import sh_basis, sh_degrees

_ORDER = 20


@saved_as("tabulated")
class Tabulated(AngularDictionary):
    """Atoms known by their samples on one table, and by SH between those."""

    _DEFINED_BY = ("samples", "signal_sh", "odf_sh")
    samples: NDArray
    signal_sh: NDArray
    odf_sh: NDArray

    @classmethod
    def of(cls, dictionary: AngularDictionary, sh_order_max: int) -> Self:
        """Tabulate `dictionary`, with its ODFs up to `sh_order_max`."""
        return cls._from_arrays(
            {
                "gtab": dictionary.gtab,
                "bval": np.array(dictionary.bval),
                "norms": dictionary.norms,
                "samples": dictionary.signal_atoms(dictionary.gtab),
                "signal_sh": signal_sh(dictionary, _ORDER),
                "odf_sh": odf_sh(dictionary, sh_order_max),
            }
        )

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, N)."""
        if np.array_equal(
            weighted_bvals(gtab), weighted_bvals(self.gtab)
        ) and np.array_equal(weighted_directions(gtab), weighted_directions(self.gtab)):
            return self.samples
        return sh_basis(weighted_directions(gtab), _ORDER) @ self.signal_sh

    def _covers(self, gtab: GradientTable) -> bool:
        own_table = np.array_equal(gtab.gradients, self.gtab.gradients)
        return own_table or super()._covers(gtab)

    def _odf_sh(self, sh_order_max: int) -> NDArray:
        return self.odf_sh[: len(sh_degrees(sh_order_max))]
