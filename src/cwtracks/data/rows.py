"""Text files of numbers in columns that have no names: segments, timestamps, spectra and lines."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from cwtracks.data.text import COMMENT, DECIMAL_COMMA, TYPOGRAPHY, has_decimal_commas, read_text, to_number
from cwtracks.errors import InputError

DATE_AND_TIME = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?) +(\d\d:\d\d[\d:.]*)(?: ?(UTC|GMT))?", re.IGNORECASE)
# Wide enough to catch a mistyped number, which must not pass for a title.
NUMBER_LIKE = re.compile(r"#|\W*(\d|nan$|inf$)|.?\d[\d.]{3}", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    path: str
    line: int
    cells: list[str]
    comment: str
    decimal_commas: bool

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: int, dates: bool = False) -> float:
        try:
            return to_number(self.cells[column], self.decimal_commas, dates)
        except InputError as error:
            raise self.error(str(error)) from None

    def require_columns(self, counts: tuple[int, ...], layout: str) -> None:
        if len(self.cells) not in counts:
            found = " ".join(self.cells)[:80]
            raise self.error(f"{found!r} has {len(self.cells)} columns. Write each row as {layout}.")


def read_rows(path: str | Path) -> list[Row]:
    """The rows of data, without comments, empty rows, and titles above the first row."""
    found: list[tuple[int, list[str], str]] = []
    lines = read_text(path, any_code_page=True).translate(TYPOGRAPHY).split("\n")
    for number, line in enumerate(lines, 1):
        content, *comment = COMMENT.split(line, maxsplit=1)
        try:
            cells = _split(content.strip())
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Check that this is the right file.") from None
        if cells and (found or NUMBER_LIKE.match(cells[0])):
            found.append((number, cells, "".join(comment).strip(" \t%#*/")))
    if not found:
        raise InputError(f"{path}: holds no rows of numbers. Check that this is the right file.")
    commas = has_decimal_commas(cell for _, cells, _ in found for cell in cells)
    return [Row(str(path), number, cells, comment, commas) for number, cells, comment in found]


def _split(line: str) -> list[str]:
    line = DATE_AND_TIME.sub(r"\1T\2", line) if ":" in line else line
    # The separator is the one after the first cell: a description further on may hold any of them.
    first = re.match(r'(?:"[^"]*"|[^\s;|,]*)\s*([;|,]?)', line)
    separator = first[1] if first else ""
    if (comma := DECIMAL_COMMA.match(line)) and (after := re.match(r"\s*([;|])|\s+[-+\d]", line[comma.end() :])):
        separator = after[1] or ""
    if not separator:
        return [cell.strip('"') for cell in line.split()]
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    # Spreadsheets pad rows with empty cells on either side.
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []
