"""MRtrix's response files: a row per shell, and a column per even zonal degree."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc.io.tables.text import Table, read_table

_SHELLS = re.compile(r"\W*shells\s*:(.*)", re.IGNORECASE)
_WIDEST_RANGE = 30  # of the tissues' b0s; fluid's is up to 6 times white matter's


class ResponseFiles(NamedTuple):
    """What the files hold, under the names of DIPY's `MultiShellResponse`.

    `shells` is None if no file lists them, as after MRtrix's responsemean.
    """

    response: NDArray
    iso: int
    shells: NDArray | None


def read_mrtrix_responses(paths: Sequence[PathLike]) -> ResponseFiles:
    """Read those of white matter, fluid and perhaps grey matter, in any order."""
    tables = [read_table(path, fractions=True) for path in paths]
    # Only a fibre has more than one degree.
    white = [table for table in tables if table.values[:, 1:].any()]
    others = [table for table in tables if not table.values[:, 1:].any()]
    named = ", ".join(map(str, paths))
    if len(white) != 1 or len(others) not in (1, 2):
        raise ValueError(
            f"Of the response files ({named}), {len(white)} are of a fibre and "
            f"{len(others)} isotropic. Give one of white matter, one of fluid and, if "
            "you have it, one of grey matter."
        )
    listed = [shells for shells in map(_listed_shells, tables) if shells is not None]
    n_rows = len(white[0].values)
    if any(len(table.values) != n_rows for table in others) or any(
        len(shells) != n_rows or not np.allclose(shells, listed[0], rtol=0.01, atol=1)
        for shells in listed
    ):
        raise ValueError(
            f"The response files ({named}) do not all have one row for each of the "
            "same shells. Give files that were made together."
        )
    # Fluid loses more of its signal than grey matter does.
    columns = sorted(
        (t.values[:, 0] for t in others), key=lambda c: c[-1] / (c[0] or 1)
    )
    table = np.column_stack([*columns, white[0].values])
    b0s = table[0, : len(others) + 1]
    if 0 < _WIDEST_RANGE * b0s.min() < abs(table).max():
        raise ValueError(
            f"In the response files ({named}), a tissue's b0 is {b0s.min():g}, beside "
            f"a value of {abs(table).max():g}. Write the numbers without thousands "
            "separators, and give files that were made together."
        )
    return ResponseFiles(table, len(others), listed[0] if listed else None)


def _listed_shells(table: Table) -> NDArray | None:
    for line in table.heading:
        if found := _SHELLS.match(line):
            return np.array(re.findall(r"\d+(?:\.\d*)?(?:e\+?\d+)?", found[1]), float)
    return None


def save_mrtrix_responses(
    response: Any, *, wm: PathLike, gm: PathLike | None = None, csf: PathLike
) -> None:
    """Save multi-tissue responses as MRtrix's text files.

    Parameters
    ----------
    response : MultiShellResponse
        As ``fit.with_odf("multi_tissue").response`` gives it.
    wm, gm, csf : str or path-like
        The files of white matter, grey matter and fluid. `gm` may be left out.
    """
    if getattr(response, "iso", None) not in ((1, 2) if gm is None else (2,)):
        raise ValueError(
            "response must be a MultiShellResponse with fluid and, if gm is given, "
            "grey matter. Take it from fit.with_odf('multi_tissue').response."
        )
    given = {"wm": wm, "gm": gm, "csf": csf}
    targets = {tissue: path for tissue, path in given.items() if path is not None}
    if len({os.path.realpath(path) for path in targets.values()}) < len(targets):
        raise ValueError("Each tissue needs a file of its own. Give different names.")
    with staged(targets) as drafts:
        for tissue, path in drafts.items():
            write_response(path, response, tissue)


def write_response(path: Path, response: Any, tissue: str) -> None:
    """Write the `tissue` "wm", "gm" or "csf" of a `MultiShellResponse`."""
    columns = {"csf": slice(1), "gm": slice(1, 2), "wm": slice(response.iso, None)}
    shells = ",".join(f"{bval:g}" for bval in response.shells)
    values = np.asarray(response.response)[:, columns[tissue]]
    np.savetxt(path, values, "%.17g", header=f"Shells: {shells}")
