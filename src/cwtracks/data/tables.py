"""Tables with named columns, as spreadsheets and scripts save them."""

import csv
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cwtracks.data.text import COMMENT, TYPOGRAPHY, has_decimal_commas, read_text, to_number
from cwtracks.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

SEPARATORS = "\t;|, "
NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
MAX_TITLE_LINES = 100


def read_table(path: str | Path) -> "pd.DataFrame":
    """Cells as stripped strings under lower-case names. The index is the line number in the file."""
    import pandas as pd

    numbered = enumerate(read_text(path).translate(TYPOGRAPHY).split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip(SEPARATORS + '"')]
    try:
        position, separator = _find_header(lines, path)
        names = [name.lower() for name in _cells(lines[position][1].lstrip("#%"), separator)]
        rows = {n: _cells(line, separator) for n, line in lines[position + 1 :] if not _is_comment(line)}
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV table ({error}). Check that this is the right file.") from None
    for name in {name for name in names if name and names.count(name) > 1}:
        raise InputError(f"{path}: two columns are named {name!r}. Rename or remove one.")
    for number, cells in rows.items():
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise InputError(
                f"{path}, line {number}: has {len(cells)} cells, but the header has {len(names)}. "
                "Give every column a cell, and write numbers with a decimal point."
            )
        rows[number] = (cells + [""] * len(names))[: len(names)]
    columns = [name or f"column_{index + 1}" for index, name in enumerate(names)]
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=columns, dtype=object)
    table = table[[column for column, name in zip(columns, names, strict=True) if name or table[column].any()]]
    table.attrs.update(path=str(path), decimal_commas=has_decimal_commas(table.to_numpy().ravel()))
    return table


def column_floats(table: "pd.DataFrame", name: str, dates: bool = False) -> np.ndarray:
    """A column of `read_table`'s result as finite numbers. With `dates`, UTC dates become GPS times."""
    path, commas = table.attrs.get("path", "the table"), table.attrs.get("decimal_commas", False)
    if name not in table:
        raise InputError(f"{path}: has no column {name!r}, only {', '.join(table.columns)}. Add or rename one.")
    values = np.empty(len(table))
    for index, (line, cell) in enumerate(table[name].items()):
        try:
            values[index] = to_number(cell, commas, dates)
        except InputError as error:
            raise InputError(f"{path}, line {line}, column {name}: {error}") from None
        if dates and 30_000 < values[index] < 70_000:
            raise InputError(
                f"{path}, line {line}, column {name}: {cell} looks like a spreadsheet's date or an MJD. "
                "Give GPS seconds or a UTC date such as 2019-04-01 15:00:00."
            )
    return values


def _is_comment(line: str) -> bool:
    return bool(COMMENT.match(line.lstrip()))


def _cells(line: str, separator: str) -> list[str]:
    line = re.split(r"\s[#%]", line)[0] if '"' not in line else line
    line = " ".join(line.split()) if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _find_header(lines: list[tuple[int, str]], path: str | Path) -> tuple[int, str]:
    """The header is the last line above the first row of numbers. NumPy writes it as a comment."""
    top = [line for _, line in lines[:MAX_TITLE_LINES]]
    plain = [index for index, line in enumerate(top) if not _is_comment(line)]
    for rank, row in enumerate(plain):
        above = plain[max(rank - 1, 0) : rank] + ([row - 1] if row else [])
        for header, separator in ((header, separator) for header in above for separator in SEPARATORS):
            names = [name for name in _cells(top[header].lstrip("#%"), separator) if name]
            cells = _cells(top[row], separator)
            numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
            named = len(names) > 1 and not any(NUMBER.fullmatch(name) for name in names)
            if named and numbers > (separator == " "):
                return header, separator
    raise InputError(
        f"{path}: has no header with rows of numbers below it. Name the columns in the first row, "
        "as in 'f0,alpha,delta'."
    )
