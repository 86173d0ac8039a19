"""What a saved fit keeps of a user's own angular class."""

from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.angular.base import FINE_SH_ORDER, AngularDictionary
from dipy_kronsc.core.gradients import weighted_bvals, weighted_directions
from dipy_kronsc.core.sphere import sh_basis, sh_degrees


@saved_as("tabulated")
class Tabulated(AngularDictionary):
    """Atoms known by their samples on one table, and by SH between those.

    Attributes
    ----------
    samples : ndarray, shape (G, N)
        The atoms on `gtab`.
    harmonics : dict of ndarray, shape (n_coeff, N) each
        Under "signal_sh" and "odf_sh", what those methods of the original returned.
    """

    _DEFINED_BY = ("samples",)
    samples: NDArray
    harmonics: dict[str, NDArray]

    @classmethod
    def of(cls, dictionary: AngularDictionary, sh_order_max: int) -> Self:
        """Tabulate `dictionary`, with its ODFs up to `sh_order_max`."""
        return cls._from_arrays(
            {
                "gtab": dictionary.gtab,
                "bval": np.array(dictionary.bval),
                "norms": dictionary.norms,
                "samples": dictionary.signal_atoms(dictionary.gtab),
                "signal_sh": dictionary.signal_sh(FINE_SH_ORDER),
                "odf_sh": dictionary.odf_sh(sh_order_max),
            }
        )

    def signal_atoms(self, gtab: GradientTable) -> NDArray:
        """Return the atoms on the diffusion-weighted rows of `gtab`, (G, N)."""
        directions = weighted_directions(gtab)
        same_bvals = np.array_equal(weighted_bvals(gtab), weighted_bvals(self.gtab))
        if same_bvals and np.array_equal(directions, weighted_directions(self.gtab)):
            return self.samples
        return sh_basis(directions, FINE_SH_ORDER) @ self.harmonics["signal_sh"]

    def odf_sh(self, sh_order_max: int) -> NDArray:
        """Return the tabled SH coefficients of the ODF atoms, (n_coeff, N)."""
        return self.harmonics["odf_sh"][: len(sh_degrees(sh_order_max))]

    def _covers(self, gtab: GradientTable) -> bool:
        is_own_table = np.array_equal(gtab.gradients, self.gtab.gradients)
        return is_own_table or super()._covers(gtab)

    def _to_arrays(self) -> Arrays:
        return super()._to_arrays() | self.harmonics

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        atoms = super()._from_arrays(arrays)
        atoms.harmonics = {name: arrays[name] for name in ("signal_sh", "odf_sh")}
        return atoms
