"""Lists of known instrumental lines: LVK, SFTClean and notch lists, told apart by their columns."""

from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from cwtracks.data.rows import Row, read_rows
from cwtracks.data.tables import NUMBER

LAYOUTS = {
    7: "an LVK row, 'spacing type offset first last left right'",
    5: "an SFTClean row, 'f0 spacing count left right'",
    2: "a notch, 'fmin,fmax,description'",
}
MAX_LINES = 1_000_000


@dataclass(frozen=True)
class Line:
    detector: str
    low: float  # Hz
    high: float
    label: str


def read_lines(path: str | Path, detector: str) -> list[Line]:
    """One entry for each harmonic."""
    rows = read_rows(path)
    columns = _layout(rows[0])
    lines: list[Line] = []
    for row in rows:
        if _layout(row) != columns:
            raise row.error(f"is not {LAYOUTS[columns]}, as line {rows[0].line} is. Keep one format in a file.")
        label = " ".join([*row.cells[columns:], row.comment]).strip() or f"{Path(path).name}:{row.line}"
        ranges = _ranges(row, [row.number(column) for column in range(columns)], MAX_LINES - len(lines))
        lines += [Line(detector, low, high, label) for low, high in ranges]
    return lines


def _layout(row: Row) -> int:
    numbers = len(list(takewhile(NUMBER.fullmatch, row.cells)))
    # A description may begin with a number, as in "60 Hz mains", but it is not a number alone.
    for columns in (numbers, numbers - 1) if len(row.cells) > numbers else (numbers,):
        if columns in LAYOUTS:
            return columns
    raise row.error(
        f"{' '.join(row.cells)[:80]!r} begins with {numbers} numbers. Write {', or '.join(LAYOUTS.values())}."
    )


def _ranges(row: Row, values: list[float], limit: int) -> list[tuple[float, float]]:
    if len(values) == 2:
        if values[1] < values[0]:
            raise row.error(f"fmax, {values[1]:g}, is below fmin. Write 'fmin,fmax,description'.")
        return [(values[0], values[1])]
    if len(values) == 7:
        spacing, kind, offset, first, last, left, right = values
    else:
        offset, spacing, count, left, right = values
        kind, first, last = 1, 0, count - 1
    if kind not in (0, 1, 2):
        raise row.error(f"the type, {kind:g}, must be 0 (a line), 1 (a comb) or 2 (a comb that widens).")
    if first % 1 or last % 1 or last < first or min(left, right, spacing) < 0:
        raise row.error(
            f"{' '.join(row.cells[: len(values)])!r} needs whole, rising harmonic numbers and no negative "
            f"width or spacing. Write {LAYOUTS[len(values)]}."
        )
    if last - first >= limit:
        raise row.error(f"takes the list past the limit of {MAX_LINES:,} lines. List fewer harmonics.")
    harmonics = ((offset + i * spacing, i if kind == 2 else 1) for i in range(int(first), int(last) + 1))
    return [(centre - scale * left, centre + scale * right) for centre, scale in harmonics]
