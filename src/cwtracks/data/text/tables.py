"""Tables with named columns, as spreadsheets and scripts save them.

Below the header, every line is read as a row of CSV, or reported as a comment or as the row of units, or refused.
Throughout, `known(name)` is true for the name of a column that the caller reads as numbers. Such names show which line
is the header.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cwtracks.arrays import Float
from cwtracks.data.gps import GIVE_A_TIME
from cwtracks.data.text.cells import COMMENT, NUMBER, SEPARATORS, has_decimal_commas, split, split_csv, to_number
from cwtracks.data.text.decode import TYPOGRAPHY, read_text, report_skipped
from cwtracks.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MAX_TITLE_LINES = 1000  # The header and the first row must lie within so many lines.
MAX_RECORD_LINES = 100  # Line breaks in quoted cells may spread one row over so many lines.
FIRST_DAY, LAST_DAY = 30_000, 70_000  # The years 1983 to 2049 lie between these, as an MJD or a spreadsheet's date.
END_COMMENT = re.compile(r"\s+[#%]")
UNIT = re.compile(r"\b([kmµμun]?hz|rad(ian)?s?|deg(ree)?s?)\b|°|^[\[(]?(s|sec|seconds|days?|gps)[\])]?$", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """One way of reading a line as the names of the columns."""

    index: int  # the line's index in the file, counted from 0
    separator: str
    names: list[str]
    known: int  # how many of the names the caller knows


def read_table(path: str | Path, known: Callable[[str], object] = lambda _: False) -> "pd.DataFrame":
    """Return the cells as stripped strings, under lower-case names. The index is each row's line number in the file.

    The table's `attrs` hold the `path`, the titles and comments as `notes`, each column's `units`, whether the numbers
    have `decimal_commas`, and as `counted_in` the word by which errors call an entry of the index.
    """
    import pandas as pd

    lines = read_text(path).split("\n")
    header = _find_header(lines, known, path)
    names, above = header.names, lines[: header.index]
    if repeated := {name for name in names if name and names.count(name) > 1}:
        raise InputError(f"{path}: two columns are named {repeated.pop()!r}. Rename or remove one.")
    titles = {number: line for number, line in enumerate(above, 1) if not (_is_empty(line) or _is_comment(line))}
    report_skipped(path, titles, "a title")
    rows = dict(_rows(lines, header, path, text_first=not known(names[0]) and _begins_with_text(lines, header)))
    columns = [name or f"column_{index + 1}" for index, name in enumerate(names)]
    first, units = min(rows, default=0), {}
    if rows and _are_units(rows[first]):
        units = dict(zip(columns, rows.pop(first), strict=True))
        report_skipped(path, {first: lines[first - 1]}, "a row of units")
    if not rows:
        raise InputError(f"{path}: has no rows below its header, other than comments. Check the file.")
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=columns, dtype=object)
    # A column that has neither a name nor any contents is a spreadsheet's padding.
    table = table[[column for column, name in zip(columns, names, strict=True) if name or table[column].any()]]
    # Free text such as "modes 1,2" could suggest decimal commas, so it is ignored if any number has a decimal point.
    numbers = table[[column for column in table if known(column)]].to_numpy().ravel()
    evidence = numbers if any("." in cell for cell in numbers) else table.to_numpy().ravel()
    notes = "\n".join([*above, *filter(_is_comment, lines[header.index + 1 :])])
    table.attrs.update(path=str(path), notes=notes, units=units, counted_in="line")
    table.attrs["decimal_commas"] = has_decimal_commas(evidence)
    return table


def column_floats(table: "pd.DataFrame", name: str, dates: bool = False) -> Float[np.ndarray, " row"]:
    """Return a column of `read_table`'s result as finite numbers. With `dates`, UTC dates become GPS seconds."""
    path, commas = table.attrs.get("path", "the table"), table.attrs.get("decimal_commas", False)
    if name not in table:
        raise InputError(f"{path}: has no column {name!r}, only {', '.join(table.columns)}. Add or rename one.")
    values, comments, counted_in = np.empty(len(table)), {}, table.attrs.get("counted_in", "line")
    for index, (line, cell) in enumerate(table[name].items()):
        # A comment at the end of a row is still part of its last cell.
        if name == table.columns[-1] and (comment := END_COMMENT.search(cell)):
            cell, comments[line] = cell[: comment.start()], cell[comment.start() :]
        try:
            values[index] = to_number(cell, commas, dates)
            if dates and is_day_number(values[index]):
                raise InputError(f"{cell} looks like a spreadsheet's date or an MJD. {GIVE_A_TIME}")
        except InputError as error:
            raise InputError(f"{path}, {counted_in} {line}, column {name}: {error}") from None
    report_skipped(path, comments, "a comment after the row")
    return values


def is_day_number(time: np.ndarray) -> np.ndarray:
    """Return whether a time looks like an MJD or a spreadsheet's date, rather than GPS seconds."""
    return (time > FIRST_DAY) & (time < LAST_DAY)


def _is_empty(line: str) -> bool:
    """Return whether the line has nothing but separators and quotes, as a spreadsheet's empty row does."""
    return not line.translate(TYPOGRAPHY).strip(SEPARATORS + '"')


def _is_comment(line: str) -> bool:
    return bool(COMMENT.match(line.lstrip()))


def _may_be_row(line: str) -> bool:
    """Return False for a sure comment, whose mark has a blank or another mark after it. A cell #2 may be a name."""
    return not _is_comment(line) or bool(re.match(r"\s*[#%][^\s#%]", line))


def _are_units(cells: list[str]) -> bool:
    """Return whether some cell names a unit, and none begins with a number other than the units 1 and 1/s."""
    return any(map(UNIT.search, cells)) and not any(re.match(r"(?!1/|1$)[-+.]?\d", cell) for cell in cells)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell.strip('"'))) for cell in cells)


def _has_width(cells: list[str], names: list[str]) -> bool:
    """Return whether the row is as wide as the header, ignoring the empty cells that spreadsheets add at the end."""
    return not any(cells[len(names) :]) and not any(names[len(cells) :])


def _opening_cells(line: str, separator: str) -> list[str]:
    """Return the cells on a row's first line, allowing for a last quote that closes only on a later line."""
    return split_csv(line, separator) or split_csv(line + '"', separator) or split(line, separator)


def _begins_with_text(lines: list[str], header: Header) -> bool:
    """Return whether the first column holds text, so that a first cell such as #2 may be a name.

    In a column of numbers, such as `band` in candidates.csv, #110.5 begins a row that was commented out.
    """
    plain = [line for line in lines[header.index + 1 :] if not (_is_empty(line) or _is_comment(line))]
    return not plain or not all(NUMBER.fullmatch(_opening_cells(line, header.separator)[0]) for line in plain)


def _rows(lines: list[str], header: Header, path: str | Path, text_first: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row below the header, and report the comments that are skipped.

    `text_first` says that the first column holds names, which may begin with a comment mark.
    """
    names, index = header.names, header.index + 1
    comments: dict[int, str] = {}
    end_comments: dict[int, str] = {}
    while index < len(lines):
        line, number = lines[index], index + 1
        index += 1
        if _is_empty(line):
            continue
        opening = _opening_cells(line, header.separator)
        # A line such as `#2,110.5` is a row, and no comment, if it is as wide as the header and has a number.
        starts_with_name = text_first and _may_be_row(line) and _has_width(opening, names) and _count_numbers(opening)
        # A spreadsheet puts quotes round a comment that holds the separator.
        if (_is_comment(line) and not starts_with_name) or (not any(opening[1:]) and _is_comment("".join(opening))):
            comments[number] = line
            continue
        try:
            cells, used, comment = _parse_record(lines[number - 1 : number - 1 + MAX_RECORD_LINES], header)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        index += used - 1
        if comment:
            end_comments[number] = comment
        # The cells are padded or cut to the header's width, which adds or drops only empty ones.
        yield number, (cells + [""] * len(names))[: len(names)]
    report_skipped(path, comments, "a comment")
    report_skipped(path, end_comments, "a comment after the row")


def _parse_record(lines: list[str], header: Header) -> tuple[list[str], int, str]:
    """Return the cells of the row that begins at `lines[0]`, the number of lines it takes, and any comment after it."""
    names, separator = header.names, header.separator
    # Lines are added until the quotes pair up, which is when `split_csv` no longer returns None.
    for used in range(1, len(lines) + 1):
        text = "\n".join(lines[:used])
        whole = split_csv(text, separator)
        if used > 1 and whole and any(_holds_row(cell, header) for cell in whole if "\n" in cell):
            break
        if whole is not None and _has_width(whole, names):
            return whole, used, ""
        # The row may fit the header once a comment at its end is cut off.
        for mark in END_COMMENT.finditer(text):
            cells = split_csv(text[: mark.start()], separator)
            if cells is not None and _has_width(cells, names):
                return cells, used, text[mark.start() :]
        if whole is not None:
            raise InputError(
                f"has {len(whole)} cells, but the header has {len(names)}. Give every column a cell, quote text that "
                "holds the separator, and write numbers with a decimal point."
            )
    raise InputError(
        f"{lines[0][:80]!r} is not CSV. Close each quote at the end of its cell, and double a quote within it."
    )


def _holds_row(cell: str, header: Header) -> bool:
    """Return whether a cell of several lines contains a row of data, which shows that a quote was left open."""
    parts = (split(line, header.separator) for line in cell.split("\n"))
    return any(len(cells) >= len(header.names) - 1 and _count_numbers(cells) > 1 for cells in parts)


def _possible_headers(index: int, line: str, known: Callable[[str], object]) -> Iterator[Header]:
    """Yield each way of reading a line as a header. A comment counts, since NumPy and LALSuite write headers so."""
    line = line.translate(TYPOGRAPHY)
    bare = re.sub(r"^\s*[#%]+", "", line)
    # The line is tried without its comment mark, without the blanks after that, and without a comment at its end. A
    # mark on its own may also be the name of a column of row numbers, and then the whole line is tried first.
    texts = ([line] if re.match(r"[#%][,;|\t]", line) else []) + [bare, bare.lstrip(), END_COMMENT.split(bare)[0]]
    for separator in SEPARATORS:
        for text in dict.fromkeys(texts):
            names = [name.lower() for name in split(text, separator)]
            # A known name with a comment attached, as in `f0 # Hz`, is left to the text that lacks the comment.
            if any(END_COMMENT.search(name) and known(END_COMMENT.split(name)[0]) for name in names):
                continue
            # Names such as `f0,` show that blanks are the wrong separator.
            if separator == " " and any(name.endswith(tuple(",;|")) for name in names):
                continue
            n_known = sum(bool(known(name)) for name in names)
            only_words = sum(map(bool, names)) > 1 and not _count_numbers(names) and not _are_units(names)
            # A header has several words and no numbers, or several known names, or a single name that is known.
            if only_words or n_known > 1 or n_known == len(names) == 1:
                yield Header(index, separator, names, n_known)


def _find_header(lines: list[str], known: Callable[[str], object], path: str | Path) -> Header:
    """Return the best header, by `_merit`, among the lines above the first row of numbers.

    While the best has fewer than two known names, the search goes on, because those numbers may belong to a preamble.
    """
    headers: list[Header] = []
    found = None
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        if _is_empty(line):
            continue
        if _may_be_row(line):
            cells = {separator: _opening_cells(line, separator) for separator in SEPARATORS}
            # These separators make the line a row of numbers. Blanks must give two, since a title often has one.
            numeric = [each for each in SEPARATORS if _count_numbers(cells[each]) >= (2 if each == " " else 1)]
            # The headers with such a separator compete. Once one has won, only those with two known names still do.
            above = [header for header in headers if header.separator in numeric and (header.known > 1 or not found)]
            if above:
                # A line break in a quoted cell hides the row's width, so a line with an open quote gives no cells.
                row = {each: cells[each] for each in numeric if line.count('"') % 2 == 0}
                found = max(above, key=lambda header: _merit(header, row, lines))
                if found.known > 1:
                    break
        headers += _possible_headers(index, line, known)
    if found is None:
        raise InputError(
            f"{path}: has no header with rows of numbers below it. Name the columns in the first row, "
            "as in 'f0,alpha,delta'."
        )
    return found


def _merit(header: Header, row: dict[str, list[str]], lines: list[str]) -> tuple[int, ...]:
    """Return a key by which better headers sort higher. `row` holds the first row's cells for each separator.

    In order of importance, a header should have two known names, be as wide as the row, be no comment, have many known
    names, and lie near the row.
    """
    # If the row's cells are unknown, the header counts as fitting. A comment at the row's end need not count.
    cells = row.get(header.separator, header.names)
    comment_at = next((k for k, cell in enumerate(cells) if k and _is_comment(cell)), None)
    fits = _has_width(cells, header.names) or _has_width(cells[:comment_at], header.names)
    plain = not _is_comment(lines[header.index])
    return min(header.known, 2), fits, plain, header.known, header.index
