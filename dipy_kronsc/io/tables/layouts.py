"""Which numbers of a gradient file are its b-values, and which its directions."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.io.tables.text import Table

LARGEST_BVAL = 200_000  # s/mm^2; beyond any scanner, and below any b in s/m^2
_LONGEST_VECTOR = 2.0  # a column with a larger number holds the b-values
_FEWEST_NUMBERED_ROWS = 5  # fewer may rise in steps of 1 by chance

# What stands around the letter in a column's name: "b-value (s/mm2)", "gradient x".
_FILLER = re.compile(
    r"\(.*?\)|s\s*[/_]?\s*mm\^?[2²]?|s\s*/\s*m\^?[2²]?|val(ue)?s?|factor|axis"
    r"|(b[ _-]?)?vec(tor)?s?|grad(ient)?s?|dir(ection)?s?|comp(onent)?"
)
_COLUMN_NAME = re.compile(r"[\W_]*(?:[bgdenruv][\W_]*(?=[xyz]))?([xyzb])[\W_]*")

_GYROMAGNETIC_RATIO = 2.6752218744e8  # of the proton, rad / (s T)
_CAMINO_VERSION = re.compile(
    r"^VERSION\W*(\w+)[\s,;]*$|\b(STEJSKALTANNER|BVECTOR)\b", re.MULTILINE
)


class RawGradients(NamedTuple):
    """The gradients as their files give them, before any check of the numbers.

    Attributes
    ----------
    bvals : ndarray, shape (N,)
    vectors : ndarray, shape (N, 3)
    order : str
        The order of a whole table's columns, which tells its axes: "xyzb" is MRtrix's,
        in world axes. Camino's schemes and pairs of files count as "bxyz".
    """

    bvals: NDArray
    vectors: NDArray
    order: str = "bxyz"


def from_pair(bvals: Table, bvecs: Table) -> RawGradients:
    """Take the gradients from two files, each in rows or in columns."""
    values, _ = _in_named_order(bvals, "b")
    vectors, names = _in_named_order(bvecs, "xyz")
    if 1 not in values.shape:
        advice = (
            "Give one row or one column; give a whole table without a b-vector file."
        )
        if 1 in vectors.shape:
            advice = f"It seems swapped with {bvecs.path}: the b-values come first."
        raise ValueError(
            f"{bvals.path} should hold b-values, but is {bvals.size}. {advice}"
        )
    if 3 not in vectors.shape:
        raise ValueError(
            f"{bvecs.path} should hold b-vectors as 3 rows or 3 columns, but is "
            f"{bvecs.size}. Check the file, and the order of the files.{bvecs.skipped}"
        )
    if vectors.shape[1] != 3:
        vectors = vectors.T
    if len(vectors) != values.size:
        raise ValueError(
            f"{bvals.path} has {values.size} b-values, but {bvecs.path} has "
            f"{len(vectors)} b-vectors. Both need one per volume."
            f"{bvals.skipped}{bvecs.skipped}"
        )
    if len(vectors) == 3 and not names and not np.array_equal(vectors, vectors.T):
        raise ValueError(
            f"{bvecs.path} is 3 x 3, so its vectors may be its rows or its columns. "
            "Give one table with a row 'b x y z' per volume instead."
        )
    return RawGradients(values.ravel(), vectors)


def from_whole_table(table: Table) -> RawGradients:
    """Take the gradients from a Camino scheme, or a table of four columns or rows."""
    if scheme := _from_camino(table):
        return scheme
    values, names = _in_named_order(table, "xyzb")
    if names:
        return RawGradients(values[:, 3], values[:, :3], names)
    if 4 not in values.shape:
        raise ValueError(
            f"{table.path} is {table.size}, which is no whole gradient table (x y z "
            "b, b x y z, or Camino's with its VERSION line). If it holds b-values, "
            f"give the b-vector file too.{table.skipped}"
        )
    if values.shape[1] != 4:
        values = values.T
    large_columns = np.flatnonzero((abs(values) > _LONGEST_VECTOR).any(axis=0)).tolist()
    if large_columns == [0]:
        return RawGradients(values[:, 0], values[:, 1:])
    if large_columns == [3]:
        return RawGradients(values[:, 3], values[:, :3], "xyzb")
    raise ValueError(
        f"{table.path}: cannot tell which column holds the b-values. Write rows of "
        "'b x y z' or MRtrix's 'x y z b', with unit vectors and b in s/mm^2."
    )


def _in_named_order(table: Table, wanted: str) -> tuple[NDArray, str]:
    """Pick the columns that a header names, or the rows that their labels name.

    Parameters
    ----------
    table : Table
    wanted : str
        A letter for each column, such as "xyzb".

    Returns
    -------
    values : ndarray
        The `wanted` columns; without names, all but a column of row numbers.
    order : str
        The `wanted` letters in the file's order; without names, "".
    """
    unnumbered = _without_row_numbers(table.values)
    readings = [(_names(" ".join(table.row_starts)), table.values.T)]
    for line in reversed(table.heading):
        names = _names(line)
        readings.append((names, table.values))
        # A header may have words that are not columns, as in "columns: z y x".
        readings.append((max(names.split("?"), key=len), unnumbered))

    for names, values in readings:
        order = names.replace("?", "")
        if len(names) == values.shape[1] and sorted(order) == sorted(wanted):
            return values[:, [names.index(name) for name in wanted]], order
    for names, _ in readings:
        if re.search("xzy|yxz|yzx|zxy|zyx", names.replace("b", "")) and "x" in wanted:
            raise ValueError(
                f"{table.path} is {table.size}, which does not fit the order in its "
                "header. Give each column one name."
            )
    return unnumbered, ""


def _names(line: str) -> str:
    """Return a letter for each word: "x", "y", "z" or "b" if it means that, or "?"."""
    words = re.findall(r"[^\s,;:=#%/]+", _FILLER.sub("", line.lower()))
    matches = map(_COLUMN_NAME.fullmatch, words)
    return "".join(match[1] if match else "?" for match in matches)


def _without_row_numbers(values: NDArray) -> NDArray:
    """Return `values` without any column that counts the rows from 0 or 1."""
    if len(values) < _FEWEST_NUMBERED_ROWS or values.shape[1] == 1:
        return values
    is_counter = (np.diff(values, axis=0) == 1).all(axis=0) & (values[0] <= 1)
    return values[:, ~is_counter]


def _from_camino(table: Table) -> RawGradients | None:
    """Read a scheme in a version that Camino's own reader knows; None for other files.

    A Stejskal-Tanner row is ``x y z G Delta delta TE`` in SI units, from which
    ``b = (gamma G delta)^2 (Delta - delta / 3)``.
    """
    values = table.values
    n_columns = values.shape[1]
    found = _CAMINO_VERSION.search("\n".join(table.titles.values()).upper())
    if found is None:
        return _from_q_vectors(values[:, 0]) if n_columns == 1 else None
    version = found[1] or found[2]
    if version in ("1", "STEJSKALTANNER") and n_columns == 7:
        strength, separation, duration = values[:, 3:6].T
        q = _GYROMAGNETIC_RATIO * strength * duration
        return RawGradients(1e-6 * q**2 * (separation - duration / 3), values[:, :3])
    if version in ("2", "BVECTOR") and n_columns == 4:
        return RawGradients(_per_mm2(values[:, 3]), values[:, :3])
    raise ValueError(
        f"{table.path} is a Camino scheme of version {version} with {n_columns} "
        "columns. Only STEJSKALTANNER (1) with 7 and BVECTOR (2) with 4 are read. "
        "Convert it with Camino's scheme2fsl."
    )


def _from_q_vectors(numbers: NDArray) -> RawGradients | None:
    """Read Camino's oldest form: the diffusion time, a count, and each q-vector."""
    if len(numbers) < 5 or len(numbers) != 2 + 3 * numbers[1] or not numbers[0] > 0:
        return None
    q = numbers[2:].reshape(-1, 3)
    lengths = np.linalg.norm(q, axis=1)
    bvals = _per_mm2(numbers[0] * lengths**2)
    return RawGradients(bvals, q / lengths.clip(1e-30)[:, None])


def _per_mm2(bvals: NDArray) -> NDArray:
    """Return Camino's b-values in s/mm^2. Its tools write that unit, or s/m^2."""
    return 1e-6 * bvals if bvals.max() > LARGEST_BVAL else bvals
