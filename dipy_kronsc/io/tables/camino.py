"""Camino's scheme files, in the versions that its own reader knows."""

import re

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.io.tables.text import Table

_GYROMAGNETIC_RATIO = 2.6752218744e8  # of the proton, rad / (s T)
_SMALLEST_SI_BVAL = 200_000  # beyond any scanner in s/mm^2
_NUMBERED = {"1": "STEJSKALTANNER", "2": "BVECTOR"}
_VERSION = re.compile(r"^VERSION\W*(\w+)[\s,;]*$|\b(STEJSKALTANNER|BVECTOR)\b", re.M)


def camino_scheme(table: Table) -> tuple[NDArray, NDArray] | None:
    """Return b-values in s/mm^2, (N,), and vectors, (N, 3); None for other files."""
    values = table.values
    found = _VERSION.search("\n".join(table.titles.values()).upper())
    if found is None:
        return _unversioned(values[:, 0]) if values.shape[1] == 1 else None
    version = _NUMBERED.get(found[1], found[1] or found[2])
    if version == "STEJSKALTANNER" and values.shape[1] == 7:
        strength, separation, duration = values[:, 3:6].T
        q = _GYROMAGNETIC_RATIO * strength * duration
        return 1e-6 * q**2 * (separation - duration / 3), values[:, :3]
    if version == "BVECTOR" and values.shape[1] == 4:
        return _per_mm2(values[:, 3]), values[:, :3]
    raise ValueError(
        f"{table.path} is a Camino scheme of version {version} with {values.shape[1]} "
        "columns. Only STEJSKALTANNER (1) with 7 and BVECTOR (2) with 4 are read. "
        "Convert it with Camino's scheme2fsl."
    )


def _unversioned(numbers: NDArray) -> tuple[NDArray, NDArray] | None:
    """Read the oldest form: the diffusion time, a count, and each q-vector."""
    if len(numbers) < 5 or len(numbers) != 2 + 3 * numbers[1] or not numbers[0] > 0:
        return None
    q = numbers[2:].reshape(-1, 3)
    lengths = np.linalg.norm(q, axis=1)
    return _per_mm2(numbers[0] * lengths**2), q / lengths.clip(1e-30)[:, None]


def _per_mm2(bvals: NDArray) -> NDArray:
    # Camino's own unit is s/m^2, but its tools also write s/mm^2.
    return 1e-6 * bvals if bvals.max() > _SMALLEST_SI_BVAL else bvals
