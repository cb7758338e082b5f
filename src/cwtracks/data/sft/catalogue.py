"""A set of SFT files that has been found to fit together, and the loading of one band from it."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cwtracks.arrays import Bool, Complex, Float, Inexact, Integer
from cwtracks.data.gps import check_ephemeris
from cwtracks.data.names import parse_detector
from cwtracks.data.segments import union
from cwtracks.data.sft.headers import BETA_STEPS, BIN_BYTES, Blocks, read_headers
from cwtracks.data.sfts import SFTs, Window
from cwtracks.errors import InputError

log = logging.getLogger(__name__)
RANGES_SHOWN = 4  # An error message lists at most so many ranges of frequency.
# The workflow names the SFT files that it makes from strain by detector, start, duration and an optional digest.
CHUNK_FILE = re.compile(r"[A-Z]\d-\d+-\d+(-[0-9a-f]{16})?\.sft")


@dataclass(frozen=True)
class Catalogue:
    """The headers of a set of SFT files, as `open_catalogue` has checked them."""

    files: Sequence[Path]
    blocks: Blocks  # sorted by detector, time and frequency
    tsft: float  # seconds
    window: Window | None  # None if neither the headers nor the user state it
    bins: tuple[tuple[int, int], ...]  # the half-open ranges of bins that can be loaded

    def starts(self) -> dict[str, Float[np.ndarray, " _sft"]]:
        """Return the sorted GPS starts of each detector's SFTs."""
        names = self.blocks["detector"]
        return {str(name): np.unique(self.blocks["start"][names == name]) for name in np.unique(names)}

    def within(self, first_bin: int, n_bins: int) -> "Catalogue":
        """Return a catalogue of only those blocks that hold any of these bins."""
        low, high = self.blocks["low"], self.blocks["high"]
        return replace(self, blocks=self.blocks[(low < first_bin + n_bins) & (high > first_bin)])

    def at(self, detector: str, starts: Float[np.ndarray, " sft"]) -> "Catalogue":
        """Return a catalogue of only those SFTs of one detector that have these GPS starts."""
        blocks = self.blocks[np.isin(self.blocks["start"], starts)]
        return replace(self, blocks=blocks[blocks["detector"] == detector])

    def known_window(self) -> Window:
        """Return the window, or raise an InputError that asks the user to state it."""
        if self.window is None:
            path = self.files[self.blocks["file"][np.isnan(self.blocks["beta"])][0]]
            raise InputError(
                f"{path}: does not record its window, as is usual for version-2 SFTs. State it in "
                "data.window: 'rectangular', 'hann' or, for instance, 'tukey 0.001'."
            )
        return self.window

    def read(self, first_bin: int, n_bins: int) -> tuple[Blocks, Complex[np.ndarray, "block bin"]]:
        """Return, for each SFT that has these bins, its first block and the bins exactly as they are on disk."""
        require_range(self.bins, self.tsft, first_bin, n_bins)
        stop, blocks = first_bin + n_bins, self.within(first_bin, n_bins).blocks
        is_first = _is_first_of_sft(blocks)
        data = np.empty((is_first.sum(), n_bins), np.complex64)
        low, high = np.maximum(blocks["low"], first_bin), np.minimum(blocks["high"], stop)
        offsets = blocks["offset"] + BIN_BYTES * (low - blocks["low"])
        # Each block fills the columns [left, right) of one row of `data`, from the byte `offset` of its file.
        reads = np.column_stack([np.cumsum(is_first) - 1, low - first_bin, high - first_bin, offsets])
        # The blocks are grouped by file, so that each file is opened once.
        by_file = np.argsort(blocks["file"], kind="stable")
        for group in np.split(by_file, np.flatnonzero(np.diff(blocks["file"][by_file])) + 1):
            with self.files[blocks["file"][group[0]]].open("rb", buffering=0) as file:
                orders = blocks["order"][group]
                for (row, left, right, offset), order in zip(reads[group].tolist(), orders, strict=True):
                    raw = os.pread(file.fileno(), BIN_BYTES * (right - left), offset)
                    data[row, left:right] = np.frombuffer(raw, order + "c8")  # complex64 in the file's byte order
        return blocks[is_first], data

    def load(self, first_bin: int, n_bins: int) -> SFTs:
        """Return the SFTs of one band. Those that are not `usable` there are left out with a warning."""
        window = self.known_window()
        blocks, data = self.read(first_bin, n_bins)
        good = usable(data)
        band = f"{first_bin / self.tsft:.4f} to {(first_bin + n_bins) / self.tsft:.4f} Hz"
        if not good.any():
            raise InputError(f"data: every SFT is NaN or zero from {band}. Search another band, or remake the SFTs.")
        if not good.all():
            first = blocks[~good][0]
            log.warning(
                "Left out %d of %d SFTs that hold NaN or only zeros from %s. The first is at GPS %.0f in %s.",
                *((~good).sum(), len(good), band, first["start"], self.files[first["file"]]),
            )
            blocks, data = blocks[good], data[good]
        names, detector = np.unique(blocks["detector"], return_inverse=True)
        return SFTs(data, first_bin, self.tsft, blocks["start"].copy(), detector, tuple(names.tolist()), window)


def range_keys(blocks: Blocks) -> Integer[np.ndarray, " block"]:
    """Return each block's range of bins as one integer, which sorts as the pair (low, high) does."""
    return np.asarray(blocks["low"] << 32 | blocks["high"])


def usable(data: Inexact[np.ndarray, "sft bin"]) -> Bool[np.ndarray, " sft"]:
    """Return which SFTs are finite in every bin, and not zero in all of them."""
    return np.asarray(np.isfinite(data).all(axis=1) & (data != 0).any(axis=1))


def require_range(bins: Sequence[Sequence[int]], tsft: float, first_bin: int, n_bins: int, advice: str = "") -> None:
    """Raise an InputError that ends in `advice`, unless one of the half-open ranges `bins` holds the whole band."""
    if not any(low <= first_bin and first_bin + n_bins <= high for low, high in bins):
        # The message lists the ranges that lie nearest to the band.
        distances = [max(low - first_bin, first_bin - high) for low, high in bins]
        nearest = [bins[index] for index in np.argsort(distances, kind="stable")[:RANGES_SHOWN]]
        present = ", ".join(f"{low / tsft:.4f} to {high / tsft:.4f} Hz" for low, high in nearest)
        raise InputError(
            f"data: {first_bin / tsft:.4f} to {(first_bin + n_bins) / tsft:.4f} Hz is needed (the band, with "
            f"room for Doppler shifts, spin-down and the running median), but the data cover {present}"
            f"{' and ranges further off' if len(bins) > RANGES_SHOWN else ''}. "
            f"{advice or 'Use wider data, or narrow the bands or the model.'}"
        )


def open_catalogue(files: Sequence[Path], window: Window | None = None, cache: Path | None = None) -> Catalogue:
    """Read the files' headers, and refuse SFTs that do not fit together. `window` is the one that the user states."""
    files = _without_empty_chunks(files)
    blocks = read_headers(files, cache)
    blocks = blocks[np.lexsort((blocks["low"], blocks["start"], blocks["detector"]))]
    tsft = float(blocks["tsft"][0])
    if len(others := blocks[blocks["tsft"] != tsft]):
        raise InputError(
            f"The SFTs have mixed Tsft: {tsft:g} s in {files[blocks['file'][0]]} and {others['tsft'][0]:g} s in "
            f"{files[others['file'][0]]}. Narrow the pattern to one Tsft."
        )
    # One block of each detector shows whether its name is known, and the earliest and the latest block whether the
    # ephemeris covers the data.
    for block in blocks[np.unique(blocks["detector"], return_index=True)[1]]:
        try:
            parse_detector(str(block["detector"]))
        except InputError as error:
            raise InputError(f"{files[block['file']]}: {error}") from None
    for block in blocks[[blocks["start"].argmin(), blocks["start"].argmax()]]:
        check_ephemeris(block["start"], block["start"] + tsft, str(files[block["file"]]))
    _refuse_repeats(files, blocks)
    return Catalogue(files, blocks, tsft, _common_window(files, blocks, window), _common_bins(files, blocks))


def _without_empty_chunks(files: Sequence[Path]) -> list[Path]:
    """Drop the empty files that jobs write for strain with only NaN or zeros. Other empty files are refused later."""
    empty = {path for path in files if CHUNK_FILE.fullmatch(path.name) and not path.stat().st_size}
    if empty and empty == set(files):
        raise InputError(f"{files[0]}: its strain gave no SFTs, since all of it has NaN or zeros. Check the strain.")
    if empty:
        log.warning("Left out %d empty files, whose strain had only NaN or zeros, such as %s.", len(empty), min(empty))
    return [path for path in files if path not in empty]


def _is_first_of_sft(blocks: Blocks) -> Bool[np.ndarray, " block"]:
    """Return which of the sorted blocks are the first, and so the lowest in frequency, of their SFT."""
    # A block begins an SFT if its detector or its start differs from that of the block before it.
    return np.r_[True, (blocks["detector"][1:] != blocks["detector"][:-1]) | (np.diff(blocks["start"]) != 0)]


def _common_window(files: Sequence[Path], blocks: Blocks, stated: Window | None) -> Window | None:
    """Return the window on which the headers and the user agree, or None if that of some SFT is unknown."""
    recorded = blocks[~np.isnan(blocks["beta"])]
    if not len(recorded):
        return stated
    window, path = Window(float(recorded["beta"][0])), files[recorded["file"][0]]
    if len(others := recorded[recorded["beta"] != window.beta]):
        raise InputError(
            f"The SFTs have mixed windows: {window} in {path} and {Window(others['beta'][0])} in "
            f"{files[others['file'][0]]}. Narrow the pattern to one window."
        )
    # A header rounds beta to steps of 1 / BETA_STEPS.
    if stated and abs(stated.beta - window.beta) > 0.5 / BETA_STEPS:
        raise InputError(f"data.window is '{stated}', but {path} records '{window}'. Correct or remove the key.")
    return window if stated or len(recorded) == len(blocks) else None


def _refuse_repeats(files: Sequence[Path], blocks: Blocks) -> None:
    """Refuse two blocks that hold the same bin of the same SFT."""
    # The blocks are sorted, so a repeat shows as a block that begins below the end of the one before it in its SFT.
    if len(repeats := np.flatnonzero(~_is_first_of_sft(blocks)[1:] & (blocks["low"][1:] < blocks["high"][:-1]))):
        a, b = blocks[repeats[0]], blocks[repeats[0] + 1]
        same = (a["low"], a["high"]) == (b["low"], b["high"])
        cause = "are duplicates" if same else "overlap in frequency"
        raise InputError(
            f"{files[a['file']]} and {files[b['file']]} {cause}: both hold "
            f"{b['low'] / a['tsft']:.4f} to {min(a['high'], b['high']) / a['tsft']:.4f} Hz of the "
            f"{a['detector']} SFT at GPS {a['start']:.0f}. Narrow the pattern to one of them."
        )


def _common_bins(files: Sequence[Path], blocks: Blocks) -> tuple[tuple[int, int], ...]:
    """Return, for each unbroken stretch of frequency in the files, the range of bins that all its SFTs have.

    An SFT with a hole inside such a stretch is refused, and so is a stretch whose SFTs have no bin in common.
    """
    ranges = []
    # Millions of blocks may share a few ranges, so only the distinct ranges are joined.
    distinct = blocks[np.unique(range_keys(blocks), return_index=True)[1]]
    stretches = union(np.column_stack([distinct["low"], distinct["high"]]))
    # The blocks are grouped by stretch. The stable sort keeps each `part` in the order of detector, time and frequency.
    stretch = np.searchsorted(stretches[:, 0], blocks["low"], "right")
    order = np.argsort(stretch, kind="stable")
    for part in np.split(blocks[order], np.flatnonzero(np.diff(stretch[order])) + 1):
        is_first = _is_first_of_sft(part)
        # These are the lowest and the highest block of each SFT. A block is the highest if the next one begins an SFT.
        first, last = part[is_first], part[np.r_[is_first[1:], True]]
        low, high = int(first["low"].max()), int(last["high"].min())
        holes = np.flatnonzero(~is_first[1:] & (part["low"][1:] > part["high"][:-1]))
        # For the message, `block` is the one after which bins are missing, and `resumes` is the bin at which they end.
        if len(holes):
            block, resumes = part[holes[0]], part["low"][holes[0] + 1]
        elif low >= high:
            block, resumes = last[last["high"].argmin()], last["high"].max()
        else:
            ranges.append((low, high))
            continue
        raise InputError(
            f"A frequency piece is missing: the {block['detector']} SFT at GPS {block['start']:.0f} (in "
            f"{files[block['file']]}) lacks {block['high'] / block['tsft']:.4f} to "
            f"{resumes / block['tsft']:.4f} Hz, which other SFTs have. Add the missing file, or narrow the pattern."
        )
    return tuple(ranges)
