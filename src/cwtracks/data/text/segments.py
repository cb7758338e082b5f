"""Reading files of SFT timestamps, and of segments, which are the intervals of GPS time in which data may be used."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.arrays import Float
from cwtracks.data.gps import EPHEMERIS, check_ephemeris, to_gps
from cwtracks.data.segments import union
from cwtracks.data.text.decode import read_text
from cwtracks.data.text.rows import JSON, Row, parse_rows, read_rows
from cwtracks.errors import InputError, warn_once

SEGMENT_FORMS = "'start end', 'start end duration' or 'index start end duration'"
LEAST_SECONDS_PER_SFT = 60  # A number of SFTs that would need shorter ones is more likely a wrong duration.
LONGEST_SEGMENT = 1e6  # seconds. This only serves to recognise segments that were given as timestamps.


def read_segments(path: str | Path) -> Float[np.ndarray, "segment 2"]:
    """Return the sorted [start, end) of each segment, in GPS seconds. Segments that touch are joined.

    The file has rows in one of the `SEGMENT_FORMS`, or is a list from LALSuite, or is GWOSC's timeline in JSON.
    """
    text = read_text(path, any_code_page=True)
    if JSON.match(text):
        return union(_timeline(path, text))
    rows = parse_rows(text, path).rows
    segments = np.array([_segment(row) for row in rows])
    _check_other_columns(rows, segments[:, 1] - segments[:, 0])
    return union(segments)


def _is_indexed(row: Row) -> bool:
    """Return whether the row is 'index start end duration', which shows in a first number too small for a GPS time."""
    return len(row.cells) == 4 and row.number(0, dates=True) < EPHEMERIS.start


def _segment(row: Row) -> tuple[float, float]:
    """Return the GPS start and end in one row."""
    row.require_columns((2, 3, 4), SEGMENT_FORMS)
    first = 1 if _is_indexed(row) else 0  # the column of the start
    start, end = row.number(first, dates=True), row.number(first + 1, dates=True)
    if end < start:
        raise row.error(f"the end, {row.cells[first + 1]}, is before the start. Write 'start end'.")
    check_ephemeris(start, end, f"{row.path}, line {row.line}")
    return start, end


def _check_other_columns(rows: list[Row], durations: Float[np.ndarray, " row"]) -> None:
    """Refuse columns after the start and the end that contradict the `durations`, which are in seconds.

    The last column must be the duration in every row, or else LALSuite's number of SFTs in every row.
    """
    wide = [(row, duration) for row, duration in zip(rows, durations, strict=True) if len(row.cells) > 2]
    # A duration may be off by a second, from rounding.
    not_durations = [(row, duration) for row, duration in wide if abs(row.number(-1) - duration) > 1]
    for row, duration in not_durations:
        count = row.number(-1)
        may_count_sfts = len(not_durations) == len(rows) and not _is_indexed(row) and count.is_integer()
        if not (may_count_sfts and 0 < count <= duration / LEAST_SECONDS_PER_SFT):
            raise row.error(
                f"the last column, {row.cells[-1]}, is not the segment's duration of {duration:g} s, nor does the "
                "file fit LALSuite's 'start end number_of_SFTs'. Correct it, or keep only 'start end'."
            )
    for row, duration in wide:
        # Old lists of LALSuite give the duration in a third column, as rounded hours or as seconds.
        if len(row.cells) == 4 and not _is_indexed(row):
            hours = row.number(2)
            if abs(hours - duration / 3600) > 1 and abs(hours - duration) > 1:
                raise row.error(
                    f"the third column, {row.cells[2]}, is not the {duration / 3600:.4g} hours of LALSuite's "
                    "'start end hours number_of_SFTs'. Correct it, or keep only 'start end'."
                )
    if not_durations:
        warn_once(f"{rows[0].path}: skipped the last column, as LALSuite's number of SFTs in each segment.")


def _timeline(path: str | Path, text: str) -> Float[np.ndarray, "segment 2"]:
    """Return the segments in JSON `text`, which is a list of [start, end] or has one under the key `segments`."""

    def refuse_repeated_key(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        """Return a JSON object as a dictionary. Left to itself, `json` would keep only the last `segments`."""
        if sum(key == "segments" for key, _ in pairs) > 1:
            raise ValueError("`segments` is given twice")
        return dict(pairs)

    try:
        found = json.loads(text, object_pairs_hook=refuse_repeated_key)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Fetch the file again.") from None
    pairs = found.get("segments") if isinstance(found, dict) else found
    if not isinstance(pairs, list) or not pairs:
        raise InputError(f"{path}: is JSON with no `segments`. Give GWOSC's timeline, or rows of 'start end'.")
    segments = np.empty((len(pairs), 2))
    for index, pair in enumerate(pairs):
        place = f"{path}, segment {index + 1}"
        # Whatever is not a list of two times raises an error here, and its NaN then fails the test below.
        try:
            start, end = segments[index] = [to_gps(time) for time in pair] if isinstance(pair, list) else []
        except (ValueError, OverflowError):
            start = end = np.nan
        if not start <= end:
            raise InputError(f"{place}: {str(pair)[:60]} is not [start, end] in GPS seconds. Correct or remove it.")
        check_ephemeris(start, end, place)
    return segments


def read_timestamps(path: str | Path) -> Float[np.ndarray, " sft"]:
    """Return the sorted GPS starts of SFTs, from rows that hold one time or 'seconds nanoseconds'."""
    lines: dict[float, int] = {}  # the number of the line that gives each time
    rows = read_rows(path).rows
    for row in rows:
        row.require_columns((1, 2), "one GPS time, or 'seconds nanoseconds'")
        nanoseconds = row.number(1) if len(row.cells) == 2 else 0.0
        if not (0 <= nanoseconds < 1e9 and nanoseconds.is_integer()):
            raise row.error(f"{row.cells[1]} is not a number of nanoseconds. Give a segment list as segments.")
        time = row.number(0, dates=True) + nanoseconds / 1e9
        if time in lines:
            raise row.error(f"{row.cells[0]} repeats line {lines[time]}. Remove one of them.")
        check_ephemeris(time, time, f"{path}, line {row.line}")
        lines[time] = row.line
    if all(map(_could_be_segment, rows)):
        raise rows[0].error(
            f"{rows[0].cells[1]} looks like a segment's end or duration, as in every row. Give 'start end' as "
            "segments, or write each timestamp as one number with a decimal point."
        )
    return np.array(sorted(lines))


def _could_be_segment(row: Row) -> bool:
    """Return whether a row of 'seconds nanoseconds' could as well be 'start duration' or 'start end'.

    An end can pass for nanoseconds, because a GPS time had only nine digits until 2011.
    """
    if len(row.cells) != 2:
        return False
    start, second = row.number(0, dates=True), row.number(1)
    return 0 < second < LONGEST_SEGMENT or 0 < second - start < LONGEST_SEGMENT
