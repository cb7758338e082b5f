"""Stretches of time, as sorted, disjoint rows of [start, end), and the SFTs that fit in them."""

from itertools import chain

import numpy as np
from igwn_segments import segment, segmentlist

from cwtracks.errors import InputError

MAX_SFTS = 5_000_000


def union(segments: np.ndarray) -> np.ndarray:
    """Of rows in any order. Rows that touch are joined, and one that does not end after its start is empty."""
    return _as_rows(_coalesced(segments), segments.dtype)


def intersection(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _as_rows(_coalesced(a) & _coalesced(b), np.result_type(a, b))


def _coalesced(rows: np.ndarray) -> segmentlist:
    starts, ends = rows.T.tolist()
    # `segment` would swap the ends of a row that is backwards.
    return segmentlist([segment(start, end) for start, end in zip(starts, ends, strict=True) if start < end]).coalesce()


def _as_rows(segments: segmentlist, dtype: np.dtype) -> np.ndarray:
    """The type is kept, because digests take an array's bytes and whole numbers serve as indices."""
    return np.fromiter(chain.from_iterable(segments), dtype).reshape(-1, 2)


def segments_where(mask: np.ndarray) -> np.ndarray:
    """The [first, stop) indices of each stretch of True."""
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


def observing_times(starts: dict[str, np.ndarray], tsft: float) -> tuple[dict[str, float], float]:
    """The seconds for which each set of detectors observes alone, by their names; and the mean length of a stretch."""
    edges = np.unique(np.concatenate([times + end for times in starts.values() for end in (0, tsft)]))
    sets = np.zeros(len(edges) - 1, np.int64)
    for k, times in enumerate(starts.values()):
        begun, ended = (np.searchsorted(times + end, edges[:-1], "right") for end in (0, tsft))
        sets |= (begun > ended).astype(np.int64) << k
    names = {x: [name for k, name in enumerate(starts) if x >> k & 1] for x in np.unique(sets[sets > 0]).tolist()}
    seconds = {" ".join(own): float(np.diff(edges)[sets == x].sum()) for x, own in names.items()}
    stretches = sum(1 + int((np.diff(times) > tsft).sum()) for times in starts.values())
    return seconds, sum(len(key.split()) * x for key, x in seconds.items()) / stretches


def typical_overlap(starts: dict[str, np.ndarray], tsft: float) -> float:
    """The median share of an SFT that the next one covers again, not counting steps across gaps."""
    steps = np.concatenate([np.diff(times) for times in starts.values()])
    steps = steps[steps <= tsft]
    return float(1 - np.median(steps) / tsft) if len(steps) else 0.0
