"""The `strain:` source: which SFTs the files hold, and the jobs that make them."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.config.data import DataConfig, StrainConfig
from cwtracks.config.values import for_detector
from cwtracks.data.names import parse_window
from cwtracks.data.patterns import NoFilesError, find_files, stamp
from cwtracks.data.segments import intersection, tile, union
from cwtracks.data.sft.catalogue import require_range
from cwtracks.data.sft.files import write_merged
from cwtracks.data.strain.conditioning import ConditioningSettings, Transformer
from cwtracks.data.strain.files import Piece, read_pieces
from cwtracks.data.strain.validity import FULL_RATE, valid_range
from cwtracks.data.text.segments import read_segments
from cwtracks.digests import digest_of
from cwtracks.errors import InputError, warn_once

log = logging.getLogger(__name__)
DEFAULT_FLAGS = ("DATA", "CBC_CAT1")
DATA_CHANGED = "data: its files have changed since this job was queued. Run the campaign again."


@dataclass(frozen=True)
class StrainChunk:
    """The work of one job. Its name tells which SFTs it makes, and ends in a digest of all that decides them."""

    name: str
    detector: str
    start: int  # GPS start of the first SFT
    end: int  # GPS end of the last
    files: tuple[Path, ...]


class Strain:
    """Each detector's files and usable time, from metadata alone."""

    def __init__(self, config: StrainConfig, cache: Path | None = None, files: Sequence[Path] = ()) -> None:
        self.config = config
        self.recipe = ConditioningSettings(
            config.tsft, parse_window(config.window), config.highpass, config.gate, config.max_zero_seconds
        )
        named = config.channel.values() if isinstance(config.channel, dict) else [config.channel or ()]
        self.channels = [channel for channels in named for channel in channels]
        self.files = list(files) or find_files(config.files, "data.strain.files")
        pieces = read_pieces(self.files, self.channels, cache)
        self.pieces = {name: list(group) for name, group in groupby(pieces, lambda piece: piece.detector)}
        for group in self.pieces.values():
            _check_fit(group)
        nyquist = min(piece.rate for piece in pieces) / 2
        if config.highpass >= nyquist:
            raise InputError(f"data.strain.highpass must be below {nyquist:g} Hz, half the sample rate.")
        self.bins = ((math.ceil(config.highpass * config.tsft), math.floor(nyquist * config.tsft)),)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that decide the SFTs other than through the files and the segments."""
        return self.config.model_dump(
            mode="json", exclude={"files", "segments", "flags", "exclude_injections", "chunk_hours"}
        )

    def valid_bins(self) -> tuple[tuple[int, int], str]:
        """The part of `bins` that may be searched, and what to tell a user who needs more."""
        (first, stop), tsft = self.bins[0], self.config.tsft
        below, above = "Lower data.strain.highpass to search lower.", "The top is half the sample rate."
        for piece in (piece for pieces in self.pieces.values() for piece in pieces):
            low, high = valid_range(piece)
            if low * tsft >= first and low:
                first, below = math.ceil(low * tsft), f"{piece.detector} is not calibrated below {low:g} Hz."
            if high * tsft < stop:
                stop = math.floor(high * tsft)
                above = f"GWOSC's {piece.detector} strain at {piece.rate} Hz is not valid above {high:.0f} Hz"
                _, wider = valid_range(replace(piece, rate=FULL_RATE))
                above += f"; its files at {FULL_RATE} Hz reach {wider:g} Hz." if wider > high else "."
        return (first, stop), f"{below} {above} Keep the bands within these limits."

    def chunk(self, detector: str, start: int, end: int, segments: np.ndarray) -> StrainChunk:
        """Of the SFTs between two GPS times, given the detector's `segments`."""
        low, high = start - self.recipe.padding, end + self.recipe.padding
        pieces = [piece for piece in self.pieces[detector] if piece.start < high and piece.end > low]
        files = tuple(map(Path, sorted({piece.path for piece in pieces})))
        read = intersection(segments, np.array([[low, high]])).astype(int).tolist()
        digest = digest_of(self.settings, read, sorted(map(stamp, files)), [p.sample for p in pieces])
        return StrainChunk(f"{detector}-{start}-{end - start}-{digest}", detector, start, end, files)

    def segments(self, detector: str) -> np.ndarray:
        """The whole seconds that are on disk, pass the flags, and are in the user's segments."""
        good = union(np.concatenate([self._flagged(piece) for piece in self.pieces[detector]]))
        listed = self.config.segments
        if listed is None:
            return good
        if isinstance(listed, dict) and detector not in listed:
            raise InputError(f"data.strain.segments has no list for {detector}, whose strain is given. Add one.")
        good = intersection(good, read_segments(for_detector(listed, detector)))
        return union(np.column_stack([np.ceil(good[:, 0]), np.floor(good[:, 1])]))

    def starts(self) -> dict[str, np.ndarray]:
        """The SFTs of the whole observing run, before any are lost to unflagged NaN or zeros."""
        read = {piece.channel for pieces in self.pieces.values() for piece in pieces}
        for channel in sorted(set(self.channels) - read):
            raise InputError(f"data.strain.channel: no file has {channel}. Correct or remove it.")
        if "CW" in self.config.exclude_injections:
            warn_once(
                "data.strain.exclude_injections has CW, which leaves out nearly all data, because continuous hardware "
                "injections are almost always on. Remove it, and expect those injections among the signals."
            )
        starts = {}
        for name in self.pieces:
            segments = self.segments(name)
            starts[name] = tile(segments, self.config.tsft, self.config.overlap)
            if not len(starts[name]):
                raise InputError(
                    f"data.strain: no SFT of {self.config.tsft} s fits in {name}'s strain, whose longest "
                    f"usable stretch is {np.diff(segments).max(initial=0):g} s. Shorten tsft, or relax "
                    "the flags, segments and exclude_injections."
                )
        return starts

    def transformer(self, detector: str) -> Transformer:
        return Transformer(self.pieces[detector], self.segments(detector), self.recipe)

    def _flagged(self, piece: Piece) -> np.ndarray:
        flags = self.config.flags
        if flags is None:
            flags = tuple(flag for flag in DEFAULT_FLAGS if flag in piece.flags)
        good = np.array([[piece.start, piece.end]], float)
        for flag in (*flags, *(f"NO_{kind}_HW_INJ" for kind in self.config.exclude_injections)):
            if flag not in piece.flags:
                raise InputError(
                    f"{piece.path}: has no flag {flag}; it has {', '.join(piece.flags) or 'none'}. Correct "
                    "data.strain.flags or exclude_injections, or remove the flag there and give the good times as "
                    "data.strain.segments."
                )
            good = intersection(good, np.array(piece.flags[flag], float).reshape(-1, 2))
        return good


def _check_fit(pieces: Sequence[Piece]) -> None:
    for a, b in pairwise(pieces):
        if b.start < a.end:
            raise InputError(
                f"{a.path} and {b.path} both hold {a.detector} strain at GPS {b.start}. "
                "Narrow the pattern to one of them."
            )
        if a.rate != b.rate:
            raise InputError(
                f"The strain has mixed sample rates: {a.rate} Hz in {a.path} and {b.rate} Hz in {b.path}. "
                "Narrow the pattern to one rate."
            )


def strain_chunks(data: DataConfig, cache: Path | None = None) -> list[StrainChunk]:
    """The fan-out by time. Empty for other sources, and while `expect` stands in for the files."""
    if data.strain is None:
        return []
    try:
        strain = Strain(data.strain, cache)
    except NoFilesError:
        if data.expect is None:
            raise
        return []
    chunks = []
    for name, starts in strain.starts().items():
        # Cut at fixed GPS times, so that adding later files leaves earlier chunks as they are.
        period, segments = starts // (3600 * data.strain.chunk_hours), strain.segments(name)
        for part in np.split(starts, np.flatnonzero(np.diff(period)) + 1):
            chunks.append(strain.chunk(name, int(part[0]), int(part[-1]) + data.strain.tsft, segments))
    return chunks


def make_sfts(
    data: DataConfig,
    chunk_name: str,
    fmin: float,
    fmax: float,
    output: Path,
    files: Sequence[Path] = (),
    cache: Path | None = None,
) -> int:
    """Write one chunk's SFTs, covering what is valid of [fmin, fmax), to one file, and return their number.

    Given the chunk's `files`, it looks at no others.
    """
    if data.strain is None:
        raise InputError("data.strain is not set, so there is no strain to make SFTs from.")
    detector, start, duration, _ = chunk_name.split("-")
    strain, tsft = Strain(data.strain, cache, files), data.strain.tsft
    first, stop = math.floor(round(fmin * tsft, 6)), math.ceil(round(fmax * tsft, 6))
    # The workflow rounds its bands outwards to whole hertz, which may pass a limit that the bands keep.
    (lowest, highest), advice = strain.valid_bins()
    if first < highest and stop > lowest:
        first, stop = max(first, lowest), min(stop, highest)
    require_range([(lowest, highest)], tsft, first, stop - first, advice)
    span = int(start), int(start) + int(duration)
    transform = strain.transformer(detector) if detector in strain.pieces else None
    if not transform or strain.chunk(detector, *span, transform.segments).name != chunk_name:
        raise InputError(DATA_CHANGED)
    starts, lost = tile(intersection(transform.segments, np.array([span])), tsft, data.strain.overlap), []

    def rows() -> Iterator[tuple[float, np.ndarray]]:
        for time in starts:
            bins = transform(int(time))
            if bins is None:
                lost.append(time)
            else:
                yield time, bins[first:stop]

    count = write_merged(Path(output), rows(), detector, first, tsft, strain.recipe.window)
    if lost:
        message = "%s: left out %d of %d SFTs whose strain has NaN or a stretch of zeros, the first at GPS %.0f."
        log.warning(message, chunk_name, len(lost), len(starts), lost[0])
    if transform.gates:
        gates = union(np.array(transform.gates))
        log.warning("%s: gated %d glitches, %.1f s in all.", chunk_name, len(gates), np.diff(gates).sum())
    return count
