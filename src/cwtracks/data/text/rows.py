"""Text files of numbers in columns that need no names: segments, timestamps, spectra and instrumental lines.

Every line is a row, a comment, or a title or header above the rows. Titles are reported, and so are comments that
look like rows.
"""

import re
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from cwtracks.data.text.cells import (
    COMMENT,
    DECIMAL_COMMA,
    GROUPED,
    MISSING,
    SEPARATORS,
    has_decimal_commas,
    split,
    split_csv,
    to_number,
)
from cwtracks.data.text.decode import TYPOGRAPHY, read_text, report_skipped
from cwtracks.errors import InputError

MAX_FREQUENCY = 1e7  # Hz. This lies above any detector's band, but below a GPS time that was given by mistake.
COLUMN_SPREAD = 1e4  # the largest ratio of two numbers that are taken to be of one column
JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[\]{])')
DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?")
DATE_AND_TIME = re.compile(rf"({DATE.pattern}) +(\d\d:\d\d[\d:.]*)(?: ?(UTC|GMT))?", re.IGNORECASE)
# This is wide enough to match a mistyped number, because a row that begins with one must not be skipped as a title.
NUMBER_LIKE = re.compile(r"#|\W*(\d|nan$|inf$)|.?\d[\d.]{3}", re.IGNORECASE)
NUMBERED_TITLE = re.compile(rf"[A-Z][a-z]{{2,}}:? (\d{{1,4}}|\d\.\d|{DATE.pattern})")  # such as Run 3
# A header begins with a usual name of the first column, and holds no number that could be data.
HEADER = re.compile(r"(?!.*\d[\d.]{2})\W*(gps|start|time|epoch|index|freq|f(min|0|\b)|spacing).*", re.IGNORECASE)
COMMENTED_ROW = re.compile(r"\W*\d|/\*.*\*/\W*\d")
# A label whose quote is still open at the end of its line may continue, over at most so many lines.
OPEN_QUOTE, MAX_LABEL_LINES = re.compile(r'\d"?[\s,;|]+"([^"]|"")*$'), 100
LOOKS_LIKE_ROW = re.compile(r'\W*\d[\d.]*"?\s*([,;|\t]|$|\s[-+]?\d)|\W*\d+[.,]\d')
NOT_UNICODE = re.compile("[\udc80-\udcff]")  # the surrogates that `read_text` keeps for bytes that are not UTF-8


@dataclass(frozen=True)
class Row:
    """One line of a file, split into cells. A comment or an empty line has no cells."""

    path: str
    line: int  # counted from 1
    text: str
    separator: str
    cells: list[str]  # the cells before any comment
    legacy: bool  # whether the text had to be read as Windows-1252
    decimal_commas: bool = False

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: int, dates: bool = False) -> float:
        try:
            return to_number(self.cells[column], self.decimal_commas, dates)
        except InputError as error:
            raise self.error(str(error)) from None

    def require_columns(self, counts: tuple[int, ...], layout: str) -> None:
        if len(self.cells) not in counts:
            raise self.error(f"{self.text[:80]!r} has {len(self.cells)} columns. Write each row as {layout}.")

    def label(self, numbers: int) -> str:
        """Return the text after the first `numbers` cells, without the quotes or the comment marks around it."""
        separator, rest = self.separator, self.text
        ends = r"\s" if separator == " " else separator
        cell = re.compile(rf'\s*(?:"[^"]*"|[^#%/{ends}]*)\s*[{separator}]?')
        # Remove the empty cells in front, then the numbers one by one, and then the empty cells at the end.
        rest = re.sub(rf'^(\s*("")?\s*[{separator}])+', "", rest)
        own_cell = False
        for _ in range(numbers):
            end = match.end() if (match := cell.match(rest)) else 0
            rest, own_cell = rest[end:], separator != " " and rest[:end].endswith(separator)
        rest = re.sub(rf'([{separator}]\s*"")*[\s{separator}]*$', "", rest.lstrip(f" \t{separator}"), count=1)
        if rest.startswith("/*"):
            return rest.strip("/* \t")
        # A label such as #2 keeps its mark if it has a cell of its own.
        if COMMENT.match(rest) and not (own_cell and re.match(r"[#%]\w", rest)):
            return rest.lstrip("#% \t")
        if rest.startswith('"') and (cells := split_csv(rest, separator)):
            return f"{separator.strip()} ".join(filter(None, cells))
        return " ".join(rest.split()) if separator == " " else rest


@dataclass(frozen=True)
class Sheet:
    """The rows of data in a file, and the text above them."""

    rows: list[Row]
    above: list[str]  # the titles and comments before the first row

    def names(self) -> list[str]:
        """Return the columns' names in lower case, from the nearest line above the rows that has a word for each."""
        for line in reversed(self.above):
            for separator in SEPARATORS:
                text = line.lstrip("#% \t")
                text = re.sub(r"\s*(\[.*?\]|\(.*?\))", "", text) if separator == " " else text
                names = [name.lower() for name in split(text, separator) if name]
                if len(names) == len(self.rows[0].cells):
                    return names
        return []


def read_rows(path: str | Path) -> Sheet:
    return parse_rows(read_text(path, any_code_page=True), path)


def parse_rows(text: str, path: str | Path, labelled: bool = False) -> Sheet:
    """Return the rows of data in the `text` of the file `path`. With `labelled`, a label may follow a row's numbers.

    The data begin at the first line that starts with a number, or at an earlier line that looks like a damaged row.
    """
    if JSON.match(text):
        raise InputError(f"{path}: is JSON, which is read only as segments. Give rows of numbers.")
    texts = _join_multiline_labels(text.split("\n")) if labelled else text.split("\n")
    lines = [_parse_line(str(path), number, line, labelled) for number, line in enumerate(texts, 1)]
    filled = [row for row in lines if row.cells]
    first = next((row for row in filled if NUMBER_LIKE.match(next(filter(None, row.cells)))), None)
    if first is None:
        raise InputError(f"{path}: holds no rows that begin with a number. Check that this is the right file.")
    start = next(row.line for row in filled if row is first or _is_damaged_row(row, first, labelled))
    rows = [row for row in filled if row.line >= start]
    titles = [row for row in filled if row.line < start]
    if titles and HEADER.fullmatch(titles[-1].text):
        titles.pop()
    report_skipped(path, {row.line: row.text for row in titles}, "a title")
    commented_out = {row.line: row.text for row in lines if not row.cells and COMMENTED_ROW.match(row.text)}
    report_skipped(path, commented_out, "a comment")
    # Spreadsheets pad every row with the same empty columns. Any other empty cell is a missing value.
    if margin := min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows):
        rows = [replace(row, cells=row.cells[margin:]) for row in rows]
    return Sheet(with_decimal_mark(rows), [row.text for row in lines[: start - 1] if row.text])


def with_decimal_mark(rows: list[Row], columns: int | None = None) -> list[Row]:
    """Return the rows with `decimal_commas` set, judging by the first `columns` cells of all rows."""
    commas = has_decimal_commas(cell for row in rows for cell in row.cells[:columns])
    return rows if commas == rows[0].decimal_commas else [replace(row, decimal_commas=commas) for row in rows]


def _join_multiline_labels(lines: list[str]) -> list[str]:
    """Join each quoted label that runs over several lines onto its first line, in place, and return the lines.

    The lines that it leaves become empty, so that the numbering holds. The search for the closing quote stops at a
    line that looks like a row, so that a quote that was left open swallows no data.
    """
    for first, line in enumerate(lines):
        if OPEN_QUOTE.search(line) and line.count('"') % 2:
            rest = list(
                takewhile(lambda more: not LOOKS_LIKE_ROW.match(more), lines[first + 1 : first + MAX_LABEL_LINES])
            )
            if closing := next((k for k, more in enumerate(rest, 1) if more.count('"') % 2), 0):
                lines[first : first + closing + 1] = [" ".join([line, *rest[:closing]]), *[""] * closing]
    return lines


def _parse_line(path: str, number: int, line: str, labelled: bool) -> Row:
    """Return one line as a Row: decoded, cut at the first comment mark outside quotes, and split into cells."""
    legacy = bool(NOT_UNICODE.search(line))
    if legacy:
        line = NOT_UNICODE.sub(lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"), line)
    line = (line if line.isascii() else line.translate(TYPOGRAPHY)).strip()
    # A spreadsheet that holds a whole line in one cell puts quotes round it.
    if quoted := re.fullmatch(r'"([#%].*|[^"]*\s[^"]*)"[,;]*', line):
        line = quoted[1]
    marks = (mark.start() for mark in COMMENT.finditer(line))
    content = line[: next((at for at in marks if line.count('"', 0, at) % 2 == 0), None)].strip()
    if ":" in content and not labelled:
        # The blank between a date and its time of day must not split them into two cells.
        content = DATE_AND_TIME.sub(r"\1T\2", content)
    separator = _separator(content)
    cells = split(content, separator)
    while cells and not cells[-1]:
        cells.pop()
    return Row(path, number, line, separator, cells, legacy)


def _separator(line: str) -> str:
    """Return the separator that follows the line's first cell. Later ones prove nothing, as a label may hold any."""
    # The first two tests keep the comma in a number, as in "1,024;7" or "110,5 111,5", from being the separator.
    if (grouped := GROUPED.match(line)) and (after := re.match(r"\s*([;|])", line[grouped.end() :])):
        return after[1]
    if (comma := DECIMAL_COMMA.match(line)) and (after := re.match(r"\s*([;|])|\t|\s+[-+\d]", line[comma.end() :])):
        return after[1] or " "
    first = re.match(r'(?:"[^"]*"|[^\s;|,]*)\s*([;|,]?)', line)
    return (first and first[1]) or " "


def _is_damaged_row(line: Row, first: Row, labelled: bool) -> bool:
    """Return whether a line above the `first` row that starts with a number is a damaged row rather than a title.

    It is a damaged row if it starts with a mark for a missing value, such as NaN, or if its cells resemble at least
    half of the numbers in the `first` row.
    """
    cells = line.cells
    if line.separator != first.separator:
        # The bad cell may hold blanks, as in "not known,1238256018".
        cells = split(line.text, first.separator) if first.separator != " " else []
    if cells and all(MISSING.fullmatch(cell) for cell in cells) and re.search(r"\w", line.text):
        return True
    if (len(cells) != len(first.cells) and not labelled) or NUMBERED_TITLE.fullmatch(line.text):
        return False
    columns = [index for index, cell in enumerate(first.cells) if NUMBER_LIKE.match(cell)]
    alike = sum(_alike(cells[index], first.cells[index]) for index in columns if index < len(cells))
    return 2 * alike >= len(columns) or bool(cells and cells[0][:1].isalpha() and MISSING.fullmatch(cells[0]))


def _alike(cell: str, other: str) -> bool:
    """Return whether two cells could belong to one column: both are dates, or both are numbers of a similar size."""
    # A short whole number above a column of decimals or dates is more likely part of a title, such as a year.
    if re.fullmatch(r"\d{1,4}", cell) and not other.isdigit():
        return False
    if DATE.match(cell) or DATE.match(other):
        return bool(DATE.match(cell) and DATE.match(other))
    try:
        low, high = sorted(abs(float(each.replace(",", "."))) for each in (cell, other))
    except ValueError:
        return False
    return high <= COLUMN_SPREAD * (low or 1)
