"""Tables of numbers in text files, however they were typed or exported."""

import codecs
import json
import re
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import PathLike, existing_file

_LARGEST_FILE = 16_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's #N/A or #DIV/0! is a broken number, not a comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//|^```).*")
_NUMBER = re.compile(
    r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE
)
_WORD = re.compile(r"[^\s,;]+")
# Nothing, or text with a letter and no two numbers in a row.
_LABEL = re.compile(r"|(?!.*\d[\s,;]+[-+.\d])(?=\w*[^\W\de]|e)(?!nan$).*", re.I)
_FEWEST_LABELLED_ROWS = 5
_GROUPED = re.compile(r"[1-9]\d?[.,]\d{3}")
# Invisible marks and quotes go, and a typeset minus becomes a plain one.
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", "\ufeff\u200b\x1a\"'[]")


@dataclass(frozen=True)
class Table:
    """The numbers of a file, and the words around them.

    Attributes
    ----------
    values : ndarray, shape (rows, columns)
    lines : list of int
        The line of each row.
    titles : dict
        The skipped lines above the numbers, by line.
    heading : list of str
        Those lines and the comments among them, in order.
    labels : dict
        The cells of each column of words, by its place in the file.
    """

    path: Path
    values: NDArray
    lines: list[int]
    titles: dict[int, str]
    heading: list[str]
    labels: dict[int, list[str]]

    @property
    def size(self) -> str:
        """The shape, for messages."""
        return "{} rows by {} columns".format(*self.values.shape)

    @property
    def skipped(self) -> str:
        """A sentence for a count that fails, since a broken row passes for a title."""
        if not self.titles:
            return ""
        named = [f"line {n} ({text[:30]!r})" for n, text in self.titles.items()]
        return f" In {self.path}, taken for a title: {', '.join(named[-3:])}."


def read_table(path: PathLike, *, fractions: bool = False) -> Table:
    """Read a rectangular table, setting aside comments, titles and labels.

    With `fractions`, a lone 1.000 or 1,000 is 1, where otherwise it is refused.
    """
    path = existing_file(path)
    raw_lines = re.split(r"\r\n|\r|\n", read_text(path).translate(_TYPOGRAPHY))
    lines = {
        number: line
        for number, raw in enumerate(raw_lines, start=1)
        if _WORD.search(line := _COMMENT.sub("", raw).strip(" "))
    }
    body, labels = _split_labels(lines) or (_without_titles(lines), {})
    if not body:
        raise ValueError(f"{path} holds no rows of numbers. Check the file.")
    first = min(body)
    titles = {n: line.strip() for n, line in lines.items() if n < first}

    body = _without_thousands_marks(body)
    separator = _separator(list(body.values()))
    rows = {n: _cells(path, n, line.strip(), separator) for n, line in body.items()}
    if not fractions:
        _refuse_grouped_digits(path, rows)
    if rows[first] == [str(len(rows) - 1)] and len(rows[max(rows)]) > 1:
        del rows[first]  # a count of the rows that follow
    width = len(next(iter(rows.values())))
    for number, cells in rows.items():
        if len(cells) != width:
            raise ValueError(
                f"{path}, line {number}: there are {len(cells)} numbers, but line "
                f"{min(rows)} has {width}. Every row needs the same count."
            )
    values = [
        [float(cell.replace(",", ".")) for cell in cells] for cells in rows.values()
    ]
    heading = raw_lines[: first - 1]
    return Table(path, np.array(values), list(rows), titles, heading, labels)


def as_json(record: dict[str, Any]) -> dict[str, Any]:
    """Return `record` as it reads back from JSON, with null for NaN and infinity."""
    text = json.dumps(record, default=lambda value: value.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write `record` for people to read, as valid JSON in ASCII."""
    path.write_text(json.dumps(as_json(record), indent=2) + "\n")


def _is_title(line: str) -> bool:
    words = _WORD.findall(line)
    return sum(bool(_NUMBER.fullmatch(word)) for word in words) <= len(words) / 2


def _without_titles(lines: dict[int, str]) -> dict[int, str]:
    return dict(dropwhile(lambda item: _is_title(item[1]), lines.items()))


def _split_labels(
    lines: dict[int, str],
) -> tuple[dict[int, str], dict[int, list[str]]] | None:
    """Return the rows without their columns of words, and those; None if none."""
    for delimiter in (";", "\t", None, ","):
        rows = {
            number: [cell.strip() for cell in line.split(delimiter)]
            for number, line in lines.items()
        }
        last = rows[max(rows)] if rows else []
        numeric = [i for i, cell in enumerate(last) if _NUMBER.fullmatch(cell)]
        if len(numeric) in (0, len(last)):
            continue
        body = {
            number: cells
            for number, cells in rows.items()
            if len(cells) == len(last)
            and all(_NUMBER.fullmatch(cells[i]) for i in numeric)
        }
        labels = {
            i: [cells[i] for cells in body.values()]
            for i in range(len(last))
            if i not in numeric
        }
        others = lines.keys() - body.keys()
        # Amid the numbers of a few long rows, a word is a broken number.
        is_inside = any(numeric[0] < i < numeric[-1] for i in labels)
        if (
            all(number < min(body) and _is_title(lines[number]) for number in others)
            and not (is_inside and len(body) < _FEWEST_LABELLED_ROWS)
            and any(map(any, labels.values()))
            and all(map(_are_labels, labels.values()))
        ):
            numbers = {
                number: (delimiter or " ").join(cells[i] for i in numeric)
                for number, cells in body.items()
            }
            return numbers, labels
    return None


def _are_labels(cells: list[str]) -> bool:
    """Return whether most cells are words, which hide no further numbers."""
    n_words = sum(bool(_LABEL.fullmatch(cell)) for cell in cells)
    return n_words > len(cells) / 2


def read_text(path: Path) -> str:
    """Return a small text file's content, in whatever encoding it was saved."""
    with existing_file(path).open("rb") as file:
        raw = file.read(_LARGEST_FILE + 1)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:4]:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page; only titles can come out wrong.
        text = raw.decode("cp1252", errors="replace")
    if len(raw) > _LARGEST_FILE or "\0" in text.rstrip("\0"):
        raise ValueError(
            f"{path} is not a text file of numbers. The order of the files is: "
            "image, b-values, b-vectors, mask."
        )
    return text.rstrip("\0").removeprefix("\ufeff")


def _without_thousands_marks(lines: dict[int, str]) -> dict[int, str]:
    """Drop the mark that groups thousands, where the table's other mark is decimal."""
    words = [word for line in lines.values() for word in re.findall(r"[^\s;]+", line)]
    for group, decimal in (".,", ",."):
        grouped = re.compile(rf"[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d+)?")
        marked = [word for word in words if group in word]
        others = [word for word in words if group not in word]
        decimals = [word for word in words if decimal in word]
        if (
            marked
            and all(map(grouped.fullmatch, marked))
            and all(map(_NUMBER.fullmatch, others))
            and not all(map(_GROUPED.fullmatch, decimals))
        ):
            return {number: line.replace(group, "") for number, line in lines.items()}
    return lines


def _separator(lines: list[str]) -> str:
    """Return the pattern between cells. Commas that it leaves are decimal commas."""
    text = "\n".join(lines)
    if ";" in text and any(";" in line.rstrip(";") for line in lines):
        return r"\s*;\s*|\s+"
    words = text.replace(";", " ").split()
    are_numbers = all(_NUMBER.fullmatch(w) and w == w.strip(",") for w in words)
    if are_numbers and "." not in text:
        return r"\s+"
    return r"\s*,\s*|\s+"


def _cells(path: Path, number: int, line: str, separator: str) -> list[str]:
    edges = "; \t" if separator != r"\s*,\s*|\s+" else ",; \t"
    cells = re.split(separator, line.strip(edges))
    for column, cell in enumerate(cells, start=1):
        if not _NUMBER.fullmatch(cell):
            raise ValueError(
                f"{path}, line {number}, column {column}: {cell[:30]!r} is not a "
                "number. Correct it, or start the line with # if it is a comment."
            )
    return cells


def _refuse_grouped_digits(path: Path, rows: dict[int, list[str]]) -> None:
    """Raise where 1,000 or 1.000 may mean a thousand, which would pass for a b0."""
    marked = [
        (n, cell)
        for n, cells in rows.items()
        for cell in cells
        if re.search("[.,]", cell)
    ]
    if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
        number, cell = marked[0]
        raise ValueError(
            f"{path}, line {number}: {cell!r} may have a thousands separator or a "
            "decimal mark. Write b-values in s/mm^2, with no separator, as in 1000."
        )
