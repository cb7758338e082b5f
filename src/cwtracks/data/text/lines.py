"""Reading lists of known instrumental lines.

Each row has some numbers and then an optional label. The count of the numbers tells the formats apart, and is called
the row's *layout*. A label may itself begin with a number, as "60 Hz mains" does, so a row's layout can be in doubt.
"""

import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from cwtracks.data.text.cells import COMMENT, GROUPED, NUMBER, is_damaged, split_csv
from cwtracks.data.text.decode import read_text
from cwtracks.data.text.rows import MAX_FREQUENCY, Row, parse_rows, with_decimal_mark
from cwtracks.errors import warn_once

LAYOUTS = {
    7: "an LVK row, 'spacing type offset first last left right'",
    5: "an SFTClean row, 'f0 spacing count left right'",
    2: "a notch, 'fmin,fmax,description'",
    1: "an unidentified line, 'frequency,comment'",
}
HERTZ = re.compile(r"[\d.,]+ [km]?Hz\b", re.IGNORECASE)  # a number with its unit, such as 60 Hz
# This is what follows the first number in a notch that is written with units, such as "59.9 Hz, 60.1 Hz".
UNIT_THEN_NUMBER = re.compile(r"[km]?Hz ?[,;|] ?\d[\d.]*( ?[km]?Hz)? ?([,;|]|$)", re.IGNORECASE)
PERCENTAGE = re.compile(r"\d+%(\s|$)")
MAX_LINES = 1_000_000
MIN_FREQUENCY = 1e-15  # Hz. This lies below any comb's spacing, but above an ASD that was given by mistake.


@dataclass(frozen=True)
class Line:
    """The frequencies that one known line, or one harmonic of a comb, covers in one detector."""

    detector: str
    low: float  # Hz
    high: float
    label: str


def read_lines(path: str | Path, detector: str) -> list[Line]:
    """Return the lines that the file lists, with an entry for each harmonic of a comb."""
    text = read_text(path, any_code_page=True)
    filled = [line.strip() for line in text.split("\n") if line.strip()]
    # A file that has only comments in words is an empty list. One with rows that are commented out is refused below.
    if filled and all(line.startswith("# ") and line[2].isalpha() for line in filled):
        warn_once(f"{path}: lists no lines, only comments.")
        return []
    rows = parse_rows(text, path, labelled=True).rows
    columns = _layout_of_file(rows)
    lines: list[Line] = []
    for row in with_decimal_mark(rows, columns):
        label = _label(row, columns) or f"{Path(path).name}:{row.line}"
        ranges = _frequency_ranges(row, [row.number(column) for column in range(columns)], MAX_LINES - len(lines))
        lines += [Line(detector, low, high, label) for low, high in ranges]
    if legacy := [row for row in rows if row.legacy]:
        warn_once(
            f"{path}, line {legacy[0].line}: is in a legacy code page, and is read as Windows-1252: "
            f"{_label(legacy[0], columns)[:60]!r}. If that is wrong, save the file as UTF-8."
        )
    return lines


def _label(row: Row, numbers: int) -> str:
    """Return the text after the first `numbers` cells, without the quotes or the comment marks around it."""
    separator, rest = row.separator, row.text
    # The label is cut from the row's text, since splitting it into cells would lose its own separators. `cell` matches
    # one cell, quoted or not, and the separator after it. A comment mark also ends a cell.
    ends = r"\s" if separator == " " else separator
    cell = re.compile(rf'\s*(?:"[^"]*"|[^#%/{ends}]*)\s*[{separator}]?')
    # Remove the empty cells in front, then the numbers one by one, and then the empty cells at the end.
    rest = re.sub(rf'^(\s*("")?\s*[{separator}])+', "", rest)
    own_cell = False  # whether a separator other than a blank stands between the last number and the label
    for _ in range(numbers):
        end = match.end() if (match := cell.match(rest)) else 0
        rest, own_cell = rest[end:], separator != " " and rest[:end].endswith(separator)
    rest = re.sub(rf'([{separator}]\s*"")*[\s{separator}]*$', "", rest.lstrip(f" \t{separator}"), count=1)
    if rest.startswith("/*"):
        return rest.strip("/* \t")
    # A label such as #2 keeps its mark if it has a cell of its own.
    if COMMENT.match(rest) and not (own_cell and re.match(r"[#%]\w", rest)):
        return rest.lstrip("#% \t")
    # A quoted label loses its quotes, and any further cells are joined to it.
    if rest.startswith('"') and (cells := split_csv(rest, separator)):
        return f"{separator.strip()} ".join(filter(None, cells))
    return " ".join(rest.split()) if separator == " " else rest


def _layout_of_file(rows: list[Row]) -> int:
    """Return the file's layout. The first row whose layout is certain sets it, and every other row must allow it."""
    layouts = [_layouts_of_row(row) for row in rows]
    example, columns = next(((row, sure) for row, (sure, _) in zip(rows, layouts, strict=True) if sure), (rows[0], 0))
    if not columns:
        # No row has a certain layout, so the error says what is wrong with the first.
        count = _leading_numbers(example.cells)
        cause = f"begins with {count} numbers, which is none of the formats"
        if count in LAYOUTS or not count:
            cause = f"has {example.cells[count][:30]!r} where a number may belong"
        raise example.error(f"{example.text[:80]!r} {cause}. Write {', or '.join(LAYOUTS.values())}.")
    for row, allowed in zip(rows, layouts, strict=True):
        if columns not in allowed:
            raise row.error(
                f"is not {LAYOUTS[columns]}, as line {example.line} is: {row.text[:80]!r}. Correct it, and keep one "
                "format in a file."
            )
    return columns


def _layouts_of_row(row: Row) -> tuple[int, int]:
    """Return the layout that the row would have on its own, and another that it allows if other rows have it.

    Either is 0 if there is none.
    """
    count = _leading_numbers(row.cells)
    # The last leading number may really begin the label, as in "60 Hz mains" or "50% duty". `last` is that label.
    last = _label(row, count - 1) if count > 1 else ""
    if count in LAYOUTS:
        if _may_be_mistyped(row.cells, count):
            # A row such as "110,53 fan" allows no layout, because the label would take a part of the frequency.
            return 0, 0 if count == 1 and row.cells[0].isdigit() else count
        return count, count - 1 if PERCENTAGE.match(last) else 0
    if count - 1 not in LAYOUTS:
        return 0, 0
    # There is one number too many, which is allowed only if it reads as the beginning of the label.
    words_follow = row.separator == " " and len(row.cells) > count
    if PERCENTAGE.match(last) or (words_follow and HERTZ.match(last)):
        return count - 1, 0
    # A whole number before words, as in "2 fans", may begin the label, but only if other rows have that layout.
    return 0, count - 1 if words_follow and row.cells[count - 1].isdigit() else 0


def _leading_numbers(cells: list[str]) -> int:
    """Return how many of the first cells are numbers."""
    return len(list(takewhile(lambda cell: NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell), cells)))


def _may_be_mistyped(cells: list[str], count: int) -> bool:
    """Return whether a row with `count` leading numbers could be of a wider layout, with one number mistyped.

    The label would then begin with a damaged number or a number with a unit, or further numbers would follow.
    """
    if len(cells) == count:
        return False
    # `cells[count]` is the label's first cell. `bad` says that it is nearly a number, and `after` counts the numbers
    # that follow it, with or without a unit.
    bad = is_damaged(cells[count]) or bool(HERTZ.fullmatch(cells[count]))
    after = _leading_numbers([cell.split()[0] if HERTZ.fullmatch(cell) else cell for cell in cells[count + 1 :]])
    if count == 1:
        # A lone frequency could be the start of a notch, so any sign of a second number is enough.
        if UNIT_THEN_NUMBER.match(" ".join(cells[1:])):
            return True
        # The pattern matches a cell that begins with a number, unless a letter or % is attached to it.
        return bad or after > 0 or bool(re.match(r"\W*\d[\d.]*(?![\w%.])", cells[1]))
    # With that cell taken as a number, the row must have enough numbers for a wider layout.
    return any(count < wider <= count + 1 + after for wider in LAYOUTS) and (bad or after > 1)


def _frequency_ranges(row: Row, values: list[float], limit: int) -> list[tuple[float, float]]:
    """Return the (low, high) frequencies, in Hz, of each harmonic that a row's `values` describe, up to `limit`.

    Harmonic i lies at offset + i × spacing. It reaches `left` Hz below and `right` Hz above that, or i times as far
    in a comb of type 2.
    """
    # GPS times and noise levels would otherwise pass for frequencies.
    for value in values[:2]:
        if value > MAX_FREQUENCY or 0 < value < MIN_FREQUENCY:
            raise row.error(f"{value:.10g} is not a frequency in Hz. Check that this is a list of lines.")
    # One number is a single frequency, and two are the ends of a notch.
    if len(values) <= 2:
        if values[-1] < values[0]:
            raise row.error(f"fmax, {values[1]:g}, is below fmin. Write 'fmin,fmax,description'.")
        if values[-1] <= 0:
            raise row.error(f"{values[-1]:g} is not a frequency above 0 Hz. Correct or remove the row.")
        return [(values[0], values[-1])]
    if len(values) == 7:
        spacing, kind, offset, first, last, left, right = values
    else:
        offset, spacing, count, left, right = values
        # An SFTClean row is a comb of fixed width, whose harmonics count from 0.
        kind, first, last = 1, 0, count - 1
    if kind not in (0, 1, 2, 3):
        raise row.error(f"the type, {kind:g}, must be 0 (a line), 1 (a comb), 2 (a comb that widens) or 3 (a band).")
    if first % 1 or last % 1 or last < first or min(left, right, spacing) < 0:
        raise row.error(
            f"{' '.join(row.cells[: len(values)])!r} needs whole, rising harmonic numbers and no negative "
            f"width or spacing. Write {LAYOUTS[len(values)]}."
        )
    if last - first >= limit:
        raise row.error(f"takes the list past the limit of {MAX_LINES:,} lines. List fewer harmonics.")
    harmonics = ((offset + i * spacing, i if kind == 2 else 1) for i in range(int(first), int(last) + 1))
    return [(centre - scale * left, centre + scale * right) for centre, scale in harmonics]
