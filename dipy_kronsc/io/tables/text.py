"""Tables of numbers in text files, however they were typed or exported."""

import json
import re
import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import PathLike, existing_file

_LARGEST_FILE = 16_000_000  # bytes; a larger file is an image given by mistake
# Invisible marks, quotes and brackets go, and a typeset minus becomes a plain one.
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", "\ufeff\u200b\x1a\"'[]")
# A spreadsheet's #N/A or #DIV/0! is a broken number, not a comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//|^```).*")
_SEPARATORS = " \t\xa0,;"
_NUMBER = re.compile(
    r"""[-+]?(
        (\d+\.?|\d*[.,]\d+)(e[-+]?\d+)?
        | [1-9]\d{0,2}((,\d{3})+\.|(\.\d{3})+,)\d+  # 1,234.5 or 1.234,5
        | nan | inf(inity)?
    )""",
    re.IGNORECASE | re.VERBOSE,
)
# A cell that neither starts like a number nor hides one, as "x: 0.5" would.
_LABEL = re.compile(r"(?!nan$|inf(inity)?$|.*[:=]\s*[-+.\d])[^-+.,#(\d]", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """The numbers of a text file, and the words around them.

    Attributes
    ----------
    path : Path
    values : ndarray, shape (rows, columns)
    lines : list of int
        The line of each row, counting from 1.
    heading : list of str
        All the lines above the numbers, comments included.
    titles : dict
        The lines of the heading that were skipped without being comments, by number.
    row_starts : list of str
        The first cell of each row, which may be a label.
    """

    path: Path
    values: NDArray
    lines: list[int]
    heading: list[str]
    titles: dict[int, str]
    row_starts: list[str]

    @property
    def size(self) -> str:
        """The table's shape in words, for messages."""
        return "{} rows by {} columns".format(*self.values.shape)

    @property
    def skipped(self) -> str:
        """A sentence that names the last titles, since a broken row passes for one."""
        if not self.titles:
            return ""
        named = [f"line {n} ({text[:30]!r})" for n, text in self.titles.items()]
        return f" In {self.path}, taken for a title: {', '.join(named[-3:])}."


def read_text(path: PathLike) -> str:
    """Return the content of a small text file in UTF-8, UTF-16 or UTF-32.

    In a legacy code page, digits and ASCII letters are read rightly, and any other
    character becomes U+FFFD.
    """
    with existing_file(path).open("rb") as file:
        raw = file.read(_LARGEST_FILE + 1)
    # Not a statistical detector: those misjudge short files of digits.
    text = raw.decode(json.detect_encoding(raw), errors="replace").rstrip("\0")
    if len(raw) > _LARGEST_FILE or "\0" in text:
        raise ValueError(
            f"{path} is not a text file of numbers. The order of the files is: "
            "image, b-values, b-vectors, mask."
        )
    return text


def read_table(path: PathLike, *, fractions: bool = False) -> Table:
    """Read a rectangular table of numbers.

    Comments, blank lines, titles above the numbers, and labels at either end of a row
    are set aside. The last row tells the separator.

    Parameters
    ----------
    path : str or path-like
    fractions : bool, optional
        Read 1.000 or 1,000 as 1 where no other number shows the decimal mark. By
        default it is refused, since a b-value of a thousand would pass for a b0.

    Raises
    ------
    ValueError
        For anything else, naming the file and the line.
    """
    path = Path(path)
    raw_lines = read_text(path).translate(_TYPOGRAPHY).splitlines()
    stripped = [_COMMENT.sub("", line).strip(_SEPARATORS) for line in raw_lines]
    lines = {number: line for number, line in enumerate(stripped, start=1) if line}
    if not lines:
        raise ValueError(f"{path} holds no rows of numbers. Check the file.")
    last = max(lines)
    separator = _separator(lines[last])
    cells = {number: re.split(separator, line) for number, line in lines.items()}

    first = next(n for n in cells if not _is_title(cells[n], cells[last]))
    rows = {n: _without_labels(path, n, cells[n]) for n in cells if n >= first}
    width = statistics.mode(map(len, rows.values()))
    if width > 1 and rows[first] == [str(len(rows) - 1)]:
        del rows[first]  # a count of the rows that follow
    for number, row in rows.items():
        if len(row) != width:
            raise ValueError(
                f"{path}, line {number}: there are {len(row)} numbers, but other rows "
                f"have {width}. Every row needs the same count."
            )
    return Table(
        path,
        values=_to_floats(path, rows, fractions),
        lines=list(rows),
        heading=raw_lines[: first - 1],
        titles={n: line for n, line in lines.items() if n < first},
        row_starts=[cells[n][0] for n in rows],
    )


def _separator(row: str) -> str:
    """Return the pattern between the cells of a row; other commas are in numbers."""
    if ";" in row:
        return r"\s*;\s*"
    if all(_NUMBER.fullmatch(word) for word in row.split() if "," in word):
        return r"\s+"
    return r"\s*,\s*"


def _is_title(cells: list[str], last_row: list[str]) -> bool:
    """Return whether a line is half words or more, and unlike the table's last row."""
    # At any separator, so that a row with another one is refused and not skipped.
    words = re.split(r"[\s,;]+", " ".join(cells))
    is_wordy = 2 * sum(_are_numbers(words)) <= len(words)
    return is_wordy and _are_numbers(cells) != _are_numbers(last_row)


def _are_numbers(cells: list[str]) -> list[bool]:
    return [bool(_NUMBER.fullmatch(cell)) for cell in cells]


def _without_labels(path: Path, line: int, cells: list[str]) -> list[str]:
    """Return the cells between the labels at a row's ends, which must be numbers."""
    unlabelled = [i for i, cell in enumerate(cells) if not _LABEL.match(cell)]
    columns = range(min(unlabelled, default=0), max(unlabelled, default=0) + 1)
    for column in columns:
        if not _NUMBER.fullmatch(cells[column]):
            raise ValueError(
                f"{path}, line {line}, column {column + 1}: {cells[column][:30]!r} is "
                "not a number. Correct it, or start the line with # if it is a comment."
            )
    return [cells[column] for column in columns]


def _to_floats(path: Path, rows: dict[int, list[str]], fractions: bool) -> NDArray:
    """Convert the cells, by the one decimal mark that the unambiguous ones show."""
    decimal_marks = set()
    ambiguous = []
    for line, row in rows.items():
        for cell in row:
            if _MAYBE_THOUSANDS.fullmatch(cell):
                ambiguous.append(f"line {line}: {cell!r}")
            else:
                decimal_marks.update(re.findall(r"([.,])[^.,]*$", cell))
            if len(decimal_marks) > 1:
                raise ValueError(
                    f"{path}, line {line}: {cell!r} has another decimal mark than the "
                    "numbers before it. Use one, and no thousands separators."
                )
    if ambiguous and not decimal_marks and not fractions:
        raise ValueError(
            f"{path}, {ambiguous[0]} may have a thousands separator or a decimal mark. "
            "Write b-values in s/mm^2, with no separator, as in 1000."
        )
    cells = np.array(list(rows.values()))
    if decimal_marks:
        (thousands_mark,) = {".", ","} - decimal_marks
        cells = np.strings.replace(cells, thousands_mark, "")
    return np.strings.replace(cells, ",", ".").astype(float)
