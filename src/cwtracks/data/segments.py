"""Stretches of time, as sorted, disjoint rows of [start, end), and the SFTs that fit in them."""

from pathlib import Path

import numpy as np

from cwtracks.data.gps import check_ephemeris
from cwtracks.data.rows import read_rows
from cwtracks.errors import InputError

MAX_SFTS = 5_000_000


def read_segments(path: str | Path) -> np.ndarray:
    """`start end`, `start end duration` or `index start end duration`. Segments that touch are joined."""
    segments = []
    for row in read_rows(path):
        row.require_columns((2, 3, 4), "'start end' or 'start end duration'")
        first = 1 if len(row.cells) == 4 else 0
        start, end = row.number(first, dates=True), row.number(first + 1, dates=True)
        if end < start:
            raise row.error(f"the end, {row.cells[first + 1]}, is before the start. Write 'start end'.")
        if len(row.cells) > 2 and abs(row.number(-1) - (end - start)) > 1:
            raise row.error(
                f"the last column, {row.cells[-1]}, is not the segment's duration of {end - start:g} s. "
                "Correct it, or keep only 'start end'."
            )
        check_ephemeris(start, end, f"{path}, line {row.line}")
        segments.append((start, end))
    return union(np.array(segments))


def read_timestamps(path: str | Path) -> np.ndarray:
    """Sorted SFT starts, from `epoch` or `seconds nanoseconds`."""
    lines: dict[float, int] = {}
    for row in read_rows(path):
        row.require_columns((1, 2), "one GPS time, or 'seconds nanoseconds'")
        nanoseconds = row.number(1) if len(row.cells) == 2 else 0.0
        if not (0 <= nanoseconds < 1e9 and nanoseconds.is_integer()):
            raise row.error(f"{row.cells[1]} is not a number of nanoseconds. Give a segment list as segments.")
        time = row.number(0, dates=True) + nanoseconds / 1e9
        if time in lines:
            raise row.error(f"{row.cells[0]} repeats line {lines[time]}. Remove one of them.")
        check_ephemeris(time, time, f"{path}, line {row.line}")
        lines[time] = row.line
    return np.array(sorted(lines))


def union(segments: np.ndarray) -> np.ndarray:
    segments = segments[segments[:, 1] > segments[:, 0]]
    if not len(segments):
        return segments
    starts, ends = segments[np.argsort(segments[:, 0])].T
    ends = np.maximum.accumulate(ends)
    gap = starts[1:] > ends[:-1]
    return np.column_stack([starts[np.r_[True, gap]], ends[np.r_[gap, True]]])


def intersection(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    edges = np.union1d(a, b)
    pieces = np.column_stack([edges[:-1], edges[1:]])
    # A time is inside a segment when an odd number of edges come before it.
    inside = [np.searchsorted(each.ravel(), edges[:-1], "right") % 2 == 1 for each in (a, b)]
    return union(pieces[inside[0] & inside[1]])


def runs(mask: np.ndarray) -> np.ndarray:
    """The [first, stop) indices of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def tile(segments: np.ndarray, tsft: float, overlap: float) -> np.ndarray:
    """The starts of the whole SFTs that fit, from the first whole second of each segment on."""
    step = round(tsft * (1 - overlap))
    first = np.ceil(segments[:, 0])
    counts = np.maximum((segments[:, 1] - first - tsft) // step + 1, 0).astype(np.int64)
    if counts.sum() > MAX_SFTS:
        raise InputError(
            f"data: these times hold {counts.sum():,} SFTs of {tsft:g} s, over the limit of {MAX_SFTS:,} "
            "per detector. Use a longer tsft or less time."
        )
    return np.concatenate([np.empty(0), *(start + step * np.arange(n) for start, n in zip(first, counts, strict=True))])


def typical_overlap(starts: dict[str, np.ndarray], tsft: float) -> float:
    """The median share of an SFT that the next one covers again, not counting steps across gaps."""
    steps = np.concatenate([np.diff(times) for times in starts.values()])
    steps = steps[steps <= tsft]
    return float(1 - np.median(steps) / tsft) if len(steps) else 0.0
