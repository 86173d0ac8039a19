"""What a gradient table's header, or its labels, say about its columns."""

import re
from dataclasses import replace

import numpy as np

from dipy_kronsc.io.tables.text import Table

_UNITS = re.compile(r"\(.*?\)|\bs\s*/\s*mm?\S*")
_B_VALUE = re.compile(r"\bb[ _.-]?(val(ue)?s?|factor)\b")
_VECTOR = "(?:[bgdenruv]|b?vec(?:tor)?s?|grad(?:ient)?s?|dir(?:ection)?s?|axis|comp)*"
_COMPONENT = re.compile(f"{_VECTOR}([xyz]){_VECTOR}")
_FEWEST_NUMBERED_ROWS = 5


def in_named_order(table: Table, wanted: str) -> tuple[Table, str]:
    """Return the table with the columns `wanted`, such as "xyzb", if it names them.

    Also returns those names in the file's order, or "" if the file has none. A
    table without names only loses a column that counts its rows.
    """
    n_rows, n_columns = table.values.shape
    for cells in table.labels.values():
        if n_rows <= 4 and _has_all(names := list(map(_name, cells)), wanted):
            return _select(replace(table, values=table.values.T), names, wanted)
    plain = _without_row_numbers(table)
    for line in reversed(table.heading):
        for names in _readings(line):
            if len(names) == n_columns + len(table.labels):
                names = [name for i, name in enumerate(names) if i not in table.labels]
            if len(names) == n_columns and _has_all(names, wanted):
                return _select(table, names, wanted)
        run = re.search("[xyzb]{3,}", "".join(_readings(line)[-1]))
        names = list(run[0]) if run else []
        for values in (plain.values, plain.values.T):
            if len(names) == values.shape[1] and _has_all(names, wanted):
                return _select(replace(plain, values=values), names, wanted)
        axes = "".join(names).replace("b", "")
        if "x" in wanted and sorted(axes) == list("xyz") and axes != "xyz":
            raise ValueError(
                f"{table.path} is {table.size}, which does not fit the order in its "
                f"header {line.strip()[:40]!r}. Give each column one name."
            )
    return plain, ""


def _readings(line: str) -> list[list[str]]:
    """Return the names in a line, by its cells and by its words."""
    line = _B_VALUE.sub("b", _UNITS.sub("", line.lower())).lstrip("#%/ ")
    cells = re.split("[,;\t]", line.rstrip(",;\t "))
    words = re.findall(r"[^\s,;:=]+", line)
    return [list(map(_name, cells)), list(map(_name, words))]


def _name(cell: str) -> str:
    """Return "x", "y", "z" or "b" for any usual spelling, and otherwise "?"."""
    word = re.sub(r"[\W_]", "", _UNITS.sub("", cell.lower()))
    if component := _COMPONENT.fullmatch(word):
        return component[1]
    return "b" if _B_VALUE.sub("b", word.removesuffix("smm2")) == "b" else "?"


def _has_all(names: list[str], wanted: str) -> bool:
    return sorted(name for name in names if name != "?") == sorted(wanted)


def _select(table: Table, names: list[str], wanted: str) -> tuple[Table, str]:
    values = table.values[:, [names.index(name) for name in wanted]]
    return replace(table, values=values), "".join(n for n in names if n in wanted)


def _without_row_numbers(table: Table) -> Table:
    n_rows, n_columns = table.values.shape
    if n_rows < _FEWEST_NUMBERED_ROWS or n_columns == 1:
        return table
    counts = (np.diff(table.values, axis=0) == 1).all(axis=0) & (table.values[0] <= 1)
    return replace(table, values=table.values[:, ~counts])
