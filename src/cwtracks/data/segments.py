"""Segments of time, and the SFTs that fit in them. A list of segments is an array with rows of [start, end)."""

from itertools import chain

import numpy as np
from igwn_segments import segment, segmentlist

from cwtracks.arrays import Real
from cwtracks.errors import InputError

Segments = Real[np.ndarray, "_segment 2"]  # The underscore lets two such arrays differ in length.
MAX_SFTS = 5_000_000


def union(segments: Segments) -> Segments:
    """Return sorted, disjoint segments that cover the same times.

    Segments that touch are joined. One that does not end after its start counts as empty.
    """
    return _as_rows(_coalesced(segments), segments.dtype)


def intersection(a: Segments, b: Segments) -> Segments:
    """Return sorted, disjoint segments that cover the times that are in both `a` and `b`."""
    return _as_rows(_coalesced(a) & _coalesced(b), np.result_type(a, b))


def _coalesced(rows: np.ndarray) -> segmentlist:
    """Return the segments as a `segmentlist`, sorted and with those that touch or overlap joined."""
    starts, ends = rows.T.tolist()
    # `segment` would swap the ends of a row that is backwards.
    return segmentlist([segment(start, end) for start, end in zip(starts, ends, strict=True) if start < end]).coalesce()


def _as_rows(segments: segmentlist, dtype: np.dtype) -> np.ndarray:
    """Return the segments as an array. The dtype matters: digests hash the bytes, and integers serve as indices."""
    return np.fromiter(chain.from_iterable(segments), dtype).reshape(-1, 2)


def segments_where(mask: np.ndarray) -> Segments:
    """Return the indices [first, stop) of each run of True in a one-dimensional mask."""
    # With False added at both ends, the places where the mask changes are a run's first and its stop in turn.
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def tile(segments: Segments, tsft: float, overlap: float) -> np.ndarray:
    """Return the GPS starts of the whole SFTs that fit in the segments, from the first whole second of each."""
    step = round(tsft * (1 - overlap))
    first = np.ceil(segments[:, 0])
    counts = np.maximum((segments[:, 1] - first - tsft) // step + 1, 0).astype(np.int64)
    if counts.sum() > MAX_SFTS:
        raise InputError(
            f"data: these times hold {counts.sum():,} SFTs of {tsft:g} s, over the limit of {MAX_SFTS:,} "
            "per detector. Use a longer tsft or less time."
        )
    # The empty array lets this work when there are no segments.
    return np.concatenate([np.empty(0), *(start + step * np.arange(n) for start, n in zip(first, counts, strict=True))])


def observing_times(starts: dict[str, np.ndarray], tsft: float) -> tuple[dict[str, float], float]:
    """Return how long each combination of detectors observes, and the mean length of a gapless stretch, in seconds.

    `starts` holds the sorted starts of each detector's SFTs. A key such as "H1 L1" stands for the times at which
    exactly those detectors have data.
    """
    edges = np.unique(np.concatenate([times + end for times in starts.values() for end in (0, tsft)]))
    # Bit k of `sets` says whether detector k has data between two consecutive edges.
    sets = np.zeros(len(edges) - 1, np.int64)
    for k, times in enumerate(starts.values()):
        # A detector has data wherever more of its SFTs have begun than have ended.
        begun, ended = (np.searchsorted(times + end, edges[:-1], "right") for end in (0, tsft))
        sets |= (begun > ended).astype(np.int64) << k
    # `names` spells out each set of detectors that occurs.
    names = {x: " ".join(name for k, name in enumerate(starts) if x >> k & 1) for x in np.unique(sets[sets > 0])}
    seconds = {key: float(np.diff(edges)[sets == x].sum()) for x, key in names.items()}
    stretches = sum(1 + int((np.diff(times) > tsft).sum()) for times in starts.values())
    # The stretches are counted in each detector, so a time counts once for each detector that observes.
    return seconds, sum(len(key.split()) * duration for key, duration in seconds.items()) / stretches


def typical_overlap(starts: dict[str, np.ndarray], tsft: float) -> float:
    """Return the median share of an SFT that the next one covers again. Steps across gaps do not count."""
    steps = np.concatenate([np.diff(times) for times in starts.values()])
    steps = steps[steps <= tsft]
    return float(1 - np.median(steps) / tsft) if len(steps) else 0.0
