"""Each row and each cell of a text file is read, reported as skipped, or refused."""

import csv
import io
import logging
import re
from contextlib import contextmanager
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cwtracks import errors
from cwtracks.data.text.asd import read_asd
from cwtracks.data.text.lines import read_lines
from cwtracks.data.text.segments import read_segments, read_timestamps
from cwtracks.data.text.tables import column_floats, read_table
from cwtracks.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
START = 1238166018
PIECES = ["a", "fan", "é", " ", " ", "#", "%", ",", ";", "|", '"', "'", "1", "2,5", "0.5", "/*", "Hz", "-", "n/a"]
free_text = st.lists(st.sampled_from(PIECES), max_size=6).map(lambda pieces: "".join(pieces).strip())
separators = st.sampled_from(",;|\t ")
DAMAGE = ["", "n/a", "nan", "?", "x", "#N/A", "not known", "O{}", "{}x", "#{}", "%{}", "{} 7", '"{}']


def notches(path):
    return [(line.low, line.high) for line in read_lines(path, "H1")]


def spectrum(path):
    curve = read_asd(path)
    return list(zip(curve.frequency, curve.value, strict=True))


def templates(path):
    table = read_table(path, {"f0", "alpha"}.__contains__)
    return list(zip(column_floats(table, "f0"), column_floats(table, "alpha"), strict=True))


# For each kind: its reader, a header, the cells of row k, and what they should give.
KINDS = {
    "segments": (
        lambda path: [tuple(row) for row in read_segments(path)],
        ["start", "end", "duration"],
        lambda k: [START + 1000 * k, START + 1000 * k + 500, 500],
        lambda row: tuple(row[:2]),
    ),
    "timestamps": (lambda path: list(read_timestamps(path)), ["gps"], lambda k: [START + k], lambda row: row[0]),
    "asd": (spectrum, ["frequency", "asd"], lambda k: [10.5 + k, 1.5e-23], tuple),
    "notches": (notches, ["fmin", "fmax", "why"], lambda k: [10.25 + k, 10.5 + k, "fan"], lambda row: tuple(row[:2])),
    "lvk": (
        notches,
        ["spacing", "type", "offset", "first", "last", "left", "right"],
        lambda k: [60.5 + k, 0, 0, 1, 1, 0.25, 0.5],
        lambda row: (row[0] - 0.25, row[0] + 0.5),
    ),
    "table": (templates, ["f0", "alpha", "note"], lambda k: [100.5 + k, 1.25, "a"], lambda row: tuple(row[:2])),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "file.txt"


@contextmanager
def reported():
    """The numbers of the lines that were reported as skipped."""
    numbers = set()
    errors.warn_once.cache_clear()
    with patch.object(logging.getLogger(errors.__name__), "warning") as warning:
        yield numbers
    for call in warning.call_args_list:
        if places := re.search(r"lines? ([\d, -]+): skipped", call.args[1]):
            for span in places[1].split(","):
                ends = [int(end) for end in span.split("-")]
                numbers.update(range(ends[0], ends[-1] + 1))


def as_csv(rows, separator, quoting=csv.QUOTE_MINIMAL):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, quoting=quoting).writerows(rows)
    return out.getvalue()


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(data=st.data(), separator=separators, count=st.integers(2, 4), titled=st.booleans())
def test_a_damaged_row_is_read_right_or_reported_or_refused(path, kind, data, separator, count, titled):
    read, header, make, meaning = KINDS[kind]
    rows = [make(k) for k in range(count)]
    cells, bad = [list(map(str, row)) for row in rows], data.draw(st.integers(0, count - 1))
    column = data.draw(st.sampled_from([k for k, cell in enumerate(rows[0]) if not isinstance(cell, str)]))
    cells[bad][column] = data.draw(st.sampled_from(DAMAGE)).format(cells[bad][column])
    top = [header] if titled or kind == "table" else []
    path.write_text("\n".join(separator.join(row) for row in top + cells), encoding="utf-8")
    try:
        with reported() as skipped:
            found = read(path)
    except InputError as error:
        assert str(error).startswith(f"{path}")
        return
    kept = [row for k, row in enumerate(rows) if len(top) + k + 1 not in skipped and any(cells[k])]
    assert found == [meaning(row) for row in kept]
    assert len(kept) >= count - 1


@pytest.mark.parametrize("kind", KINDS)
@settings(seeded, max_examples=40)
@given(
    separator=separators,
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "H1, O3a", "Run 3", "Exported 2024-01-31"]),
    hidden=st.sets(st.integers(0, 2)),
    mark=st.sampled_from(["#", "# ", "% "]),
)
def test_a_sound_file_is_read_and_just_its_titles_and_hidden_rows_are_reported(
    path, kind, separator, quoting, title, hidden, mark
):
    read, header, make, meaning = KINDS[kind]
    rows = [make(k) for k in range(4)]
    top, *lines = as_csv([header, *rows], separator, quoting).splitlines()
    path.write_text("\n".join([title, top, *(mark * (k in hidden) + line for k, line in enumerate(lines))]))
    with reported() as skipped:
        assert read(path) == [meaning(row) for k, row in enumerate(rows) if k not in hidden]
    assert skipped == {k + 3 for k in hidden} | ({1} if title else set())


@seeded
@given(
    notes=st.lists(st.tuples(free_text, free_text, st.booleans()), min_size=1, max_size=3),
    separator=st.sampled_from(",;|\t"),
    heading=st.sampled_from(["name", "candidate #", "#", "duty %"]),
)
def test_the_cells_of_a_csv_table_come_back_whole(path, notes, separator, heading):
    rows = [
        [name, f"{100 + k}.125", "1.5", "two\nlines" if broken else note]
        for k, (name, note, broken) in enumerate(notes)
    ]
    # A comment's mark in the first cell needs quotes, unless it begins a name in a column of text.
    marks = r"[#%]|/\*" if any(row[0][:1] in tuple("-,012") for row in rows) else r"[#%](\W|$)|/\*"
    marked = any(re.match(marks, row[0]) for row in rows)
    names = [heading, "f0", "alpha", "note"]
    path.write_text(as_csv([names, *rows], separator, csv.QUOTE_ALL if marked else csv.QUOTE_MINIMAL), "utf-8")
    table = read_table(path, {"f0", "alpha"}.__contains__)
    assert list(table) == names
    assert table.to_numpy().tolist() == [[cell.strip() for cell in row] for row in rows]
    assert column_floats(table, "f0").tolist() == [100.125 + k for k in range(len(rows))]


@seeded
@given(label=free_text, separator=st.sampled_from(",;|"), numbers=st.sampled_from(["331.300", "331.300 332.125"]))
def test_any_label_comes_back_whole_and_changes_no_number(path, label, separator, numbers):
    cells = numbers.split()
    path.write_text(as_csv([[*cells, "fan"], [*cells, f"see {label}".strip()]], separator), "utf-8")
    line = read_lines(path, "H1")[1]
    assert (line.low, line.high, line.label) == (float(cells[0]), float(cells[-1]), f"see {label}".strip())


@pytest.mark.parametrize("kind", ["segments", "timestamps", "asd", "lvk", "table"])
@settings(seeded, max_examples=60)
@given(pieces=st.lists(st.sampled_from([*PIECES, "\n", "\n", "\t", "f0", "alpha", str(START), "{", "["]), max_size=25))
def test_any_text_is_read_or_refused_by_name(path, kind, pieces):
    path.write_text("".join(pieces), "utf-8")
    try:
        KINDS[kind][0](path)
    except InputError as error:
        assert str(error).startswith(f"{path}") and "\n" not in str(error)
