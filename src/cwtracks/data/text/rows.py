"""Text files of numbers in columns that need no names: segments, timestamps, spectra and instrumental lines.

Every line is a row, a comment, or a title or header above the rows. Titles are reported, and so are comments that
look like rows.
"""

import re
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from cwtracks.data.text.cells import COMMENT, MISSING, SEPARATORS, has_decimal_commas, separator_of, split, to_number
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
        """Return an error, for the caller to raise, that names the row's file and line."""
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: int, dates: bool = False) -> float:
        """Return the cell in this `column` as a number. With `dates`, a UTC date becomes GPS seconds."""
        try:
            return to_number(self.cells[column], self.decimal_commas, dates)
        except InputError as error:
            raise self.error(str(error)) from None

    def require_columns(self, counts: tuple[int, ...], layout: str) -> None:
        """Refuse the row unless its number of cells is one of `counts`. `layout` describes a good row."""
        if len(self.cells) not in counts:
            raise self.error(f"{self.text[:80]!r} has {len(self.cells)} columns. Write each row as {layout}.")


@dataclass(frozen=True)
class Sheet:
    """The rows of data in a file, and the text above them."""

    rows: list[Row]
    above: list[str]  # the titles and comments before the first row

    def names(self) -> list[str]:
        """Return the columns' names in lower case, from the nearest line above the rows that has a word for each.

        A name keeps its unit, unless blanks separate the names. The list is empty if no line fits.
        """
        for line in reversed(self.above):
            for separator in SEPARATORS:
                text = line.lstrip("#% \t")
                # Between blanks, the unit in `freq [Hz]` or `freq (Hz)` would count as a column, so it is removed.
                text = re.sub(r"\s*(\[.*?\]|\(.*?\))", "", text) if separator == " " else text
                names = [name.lower() for name in split(text, separator) if name]
                if len(names) == len(self.rows[0].cells):
                    return names
        return []


def read_rows(path: str | Path) -> Sheet:
    """Return the rows of data in a file that has no labels."""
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
    # This is the first row whose first cell, not counting empty ones, looks like a number.
    first = next((row for row in filled if NUMBER_LIKE.match(next(filter(None, row.cells)))), None)
    if first is None:
        raise InputError(f"{path}: holds no rows that begin with a number. Check that this is the right file.")
    start = next(row.line for row in filled if row is first or _is_damaged_row(row, first, labelled))
    rows = [row for row in filled if row.line >= start]
    titles = [row for row in filled if row.line < start]
    # A header just above the rows is expected, so it is not reported.
    if titles and HEADER.fullmatch(titles[-1].text):
        titles.pop()
    report_skipped(path, {row.line: row.text for row in titles}, "a title")
    commented_out = {row.line: row.text for row in lines if not row.cells and COMMENTED_ROW.match(row.text)}
    report_skipped(path, commented_out, "a comment")
    # Spreadsheets pad every row with the same empty columns. Any other empty cell is a missing value.
    # `margin` is the number of empty cells with which all rows begin.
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
            following = lines[first + 1 : first + MAX_LABEL_LINES]
            rest = list(takewhile(lambda more: not LOOKS_LIKE_ROW.match(more), following))
            # The quote closes on the next line that has an odd number of quotes, which is `closing` lines further on.
            if closing := next((k for k, more in enumerate(rest, 1) if more.count('"') % 2), 0):
                lines[first : first + closing + 1] = [" ".join([line, *rest[:closing]]), *[""] * closing]
    return lines


def _parse_line(path: str, number: int, line: str, labelled: bool) -> Row:
    """Return one line as a Row: decoded, cut at the first comment mark outside quotes, and split into cells."""
    # Each surrogate is turned back into its byte, which is then read as Windows-1252.
    line, n_legacy = NOT_UNICODE.subn(lambda m: m[0].encode(errors="surrogateescape").decode("cp1252", "replace"), line)
    line = (line if line.isascii() else line.translate(TYPOGRAPHY)).strip()
    # A spreadsheet that holds a whole line in one cell puts quotes round it.
    if quoted := re.fullmatch(r'"([#%].*|[^"]*\s[^"]*)"[,;]*', line):
        line = quoted[1]
    # A mark is outside quotes if an even number of quotes come before it.
    marks = (mark.start() for mark in COMMENT.finditer(line))
    content = line[: next((at for at in marks if line.count('"', 0, at) % 2 == 0), None)].strip()
    if ":" in content and not labelled:
        # The blank between a date and its time of day must not split them into two cells.
        content = DATE_AND_TIME.sub(r"\1T\2", content)
    separator = separator_of(content)
    cells = split(content, separator)
    while cells and not cells[-1]:
        cells.pop()
    return Row(path, number, line, separator, cells, legacy=n_legacy > 0)


def _is_damaged_row(line: Row, first: Row, labelled: bool) -> bool:
    """Return whether a line above the `first` row that starts with a number is a damaged row rather than a title.

    It is a damaged row if it starts with a mark for a missing value, such as NaN, or if its cells resemble at least
    half of the numbers in the `first` row.
    """
    cells = line.cells
    if line.separator != first.separator:
        # The bad cell may hold blanks, as in "not known,1238256018".
        cells = split(line.text, first.separator) if first.separator != " " else []
    # A row of nothing but NaN or N/A is damaged, whereas a rule of dashes or dots is a title.
    if cells and all(MISSING.fullmatch(cell) for cell in cells) and re.search(r"\w", line.text):
        return True
    if (len(cells) != len(first.cells) and not labelled) or NUMBERED_TITLE.fullmatch(line.text):
        return False
    columns = [index for index, cell in enumerate(first.cells) if NUMBER_LIKE.match(cell)]
    alike = sum(_alike(cells[index], first.cells[index]) for index in columns if index < len(cells))
    # The second test is for a first cell that is a word for a missing value, whatever follows it.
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
    # A zero has no size, so it is compared as a one.
    return high <= COLUMN_SPREAD * (low or 1)
