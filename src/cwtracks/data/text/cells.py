"""Splitting a line into cells, and reading a cell as a number."""

import csv
import math
import re
from collections.abc import Iterable
from contextlib import suppress

from cwtracks.data.gps import to_gps
from cwtracks.data.text.decode import TYPOGRAPHY
from cwtracks.errors import InputError

SEPARATORS = "\t;|, "
LONGEST_NUMBER = 40  # characters
# Spreadsheets write a failed cell as #N/A or #DIV/0!, which must not pass for a comment.
COMMENT = re.compile(r"%|#(?!N/A|(?:DIV/0|NULL|NUM|REF|VALUE)!|NAME\?)|/\*")
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+−]?\d+)?", re.IGNORECASE)
# People and programs write these in place of a missing value.
MISSING = re.compile(r"|[-–—?.]+|#?n/?a|[-+]?(nan|inf)|null|none|tbd|#[\w/]+[!?]", re.IGNORECASE)
DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
# In 1,024 or 1.024 the mark could be a decimal mark or a thousands separator.
AMBIGUOUS_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# This is a number with thousands separators, such as 1,238,166,018 or 1.024,5. Group 1 is the separator.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")


def separator_of(line: str) -> str:
    """Return the separator that follows the line's first cell. Later ones prove nothing, as a label may hold any."""
    # The first two tests keep the comma in a number, as in "1,024;7" or "110,5 111,5", from being the separator.
    if (grouped := GROUPED.match(line)) and (after := re.match(r"\s*([;|])", line[grouped.end() :])):
        return after[1]
    if (comma := DECIMAL_COMMA.match(line)) and (after := re.match(r"\s*([;|])|\t|\s+[-+\d]", line[comma.end() :])):
        return after[1] or " "
    # The first cell is quoted, or else ends at a blank or a separator. If none of ; | , follows, blanks separate.
    first = re.match(r'(?:"[^"]*"|[^\s;|,]*)\s*([;|,]?)', line)
    return (first and first[1]) or " "


def split_csv(text: str, separator: str) -> list[str] | None:
    """Return the stripped cells of one CSV record, or None if its quotes do not pair up."""
    if separator == " ":
        text = text.translate(TYPOGRAPHY).replace("\t", " ").strip()
    # Aligned columns have blanks between a closing quote and the separator, which CSV itself forbids. So a line
    # that has such blanks gets a second attempt without them.
    for attempt in (text, re.sub(rf'" +(?=[{separator}]|$)', '"', text)) if '" ' in text else (text,):
        with suppress(csv.Error):
            reader = csv.reader([attempt], delimiter=separator, skipinitialspace=True, strict=True)
            return [cell.strip() for cell in next(reader, [])]
    return None


def split(text: str, separator: str) -> list[str]:
    """Return the stripped cells of a line. If its quotes do not pair up, they are kept as ordinary characters."""
    cells = split_csv(text, separator)
    return [cell.strip() for cell in text.split(None if separator == " " else separator)] if cells is None else cells


def split_unit(name: str) -> tuple[str, str]:
    """Return the name and the unit in a column's heading, such as `f0 [Hz]`. The unit is empty if none is given."""
    match = re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", name)
    return (match[1], match[2]) if match else (name, "")


def is_damaged(cell: str) -> bool:
    """Return whether the cell marks a missing value, or would be a number if one character were removed."""
    if MISSING.fullmatch(cell):
        return True
    # A cell with a single digit, such as H1, is more likely a name than a mistyped number.
    many_digits = len(cell) < LONGEST_NUMBER and sum(map(str.isdigit, cell)) > 1
    return many_digits and any(NUMBER.fullmatch(cell[:k] + cell[k + 1 :]) for k in range(len(cell)))


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """Return whether some cell has a comma that can only be a decimal comma, as in 110,5 but not in 1,024."""
    plain = (cell.translate(TYPOGRAPHY).strip() for cell in cells if "," in cell)
    return any(DECIMAL_COMMA.fullmatch(cell) and not AMBIGUOUS_MARK.fullmatch(cell) for cell in plain)


def to_number(cell: str, decimal_commas: bool = False, dates: bool = False) -> float:
    """Return the cell as a finite number, or raise an InputError to which the caller adds the file and the line.

    `decimal_commas` says which decimal mark the file uses. A cell such as 1,024 is accepted only if it has that mark,
    which is then read as decimal. With `dates`, a UTC date is returned as GPS seconds.
    """
    cell = cell if cell.isascii() else cell.translate(TYPOGRAPHY).strip()
    if AMBIGUOUS_MARK.fullmatch(cell):
        # The cell's mark is not the file's decimal mark, so it may be a thousands separator.
        if ("," in cell) != decimal_commas:
            whole = re.sub("[.,]", "", cell)
            raise InputError(
                f"{cell!r} could be {cell.replace(',', '.')} or {whole}. "
                "Write all numbers with a decimal point and no thousands separator."
            )
        plain = cell.replace(",", ".")
    elif grouped := GROUPED.fullmatch(cell):
        plain = cell.replace(grouped[1], "").replace(",", ".")
    else:
        plain = cell.replace(",", ".") if DECIMAL_COMMA.fullmatch(cell) else cell
    try:
        value = float(plain)
    except ValueError:
        value = to_gps(cell) if dates and cell else math.nan
    if not math.isfinite(value):
        shown = repr(cell[:60]) if cell else "an empty cell"
        raise InputError(f"{shown} is not a finite number. Correct or remove the row.")
    return value
