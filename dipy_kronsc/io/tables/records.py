"""Tables with named columns, as BIDS keeps them and spreadsheets save them again."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from dipy_kronsc.io.tables.text import read_text

MISSING = "n/a"
_SEPARATORS = "\t", ";", ",", " "
_FORMULA_STARTS = "=", "+", "-", "@"


def read_records(path: Path, columns: Sequence[str]) -> list[dict[str, str]]:
    """Return the rows below the header that names all the `columns`, in any case.

    Titles above that header and empty rows are passed over.
    """
    lines = read_text(path).splitlines(keepends=True)
    for separator in _SEPARATORS:  # a space is the last, as a title has those too
        for number, line in enumerate(lines):
            header = [name.lower() for name in next(_cells([line], separator))]
            if set(columns) <= set(header):
                rows = _cells(lines[number + 1 :], separator, is_strict=True)
                try:
                    return [_record(path, header, row) for row in rows if any(row)]
                except csv.Error as error:  # an open quote would swallow later rows
                    raise ValueError(
                        f"{path} has a quote that does not enclose a whole cell "
                        f"({error}). Delete that quote."
                    ) from None
    raise ValueError(
        f"{path} has no header with the columns {' and '.join(columns)}. Add one as "
        "its first line, with tabs between the columns."
    )


def write_records(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]
) -> None:
    """Write a TSV file. What a row lacks, and None and NaN, are written as n/a."""
    with path.open(
        "w", encoding="utf-8", errors="backslashreplace", newline=""
    ) as file:
        table = csv.writer(file, delimiter="\t", lineterminator="\n")
        table.writerow(columns)
        table.writerows([_as_text(row.get(name)) for name in columns] for row in rows)


def _cells(
    lines: list[str], separator: str, is_strict: bool = False
) -> Iterator[list[str]]:
    rows = csv.reader(
        lines, delimiter=separator, skipinitialspace=True, strict=is_strict
    )
    return ([cell.strip() for cell in row] for row in rows)


def _record(path: Path, header: list[str], row: list[str]) -> dict[str, str]:
    if any(row[len(header) :]):
        raise ValueError(
            f"In {path}, the row {' | '.join(row):.80} has more cells than the header. "
            "Put tabs between the columns, and nowhere else."
        )
    return dict(zip_longest(header, row[: len(header)], fillvalue=""))


def _as_text(value: object) -> str:
    """Return a cell; an apostrophe keeps a spreadsheet from running it as a formula."""
    if isinstance(value, str):
        text = " ".join(value.split())
        return f"'{text}" if text.startswith(_FORMULA_STARTS) else text
    if isinstance(value, float | np.floating):
        return f"{value:.5g}" if math.isfinite(value) else MISSING
    return MISSING if value is None else str(value)
