"""The source `data.strain`: which SFTs can be made from the strain files, and the jobs that make them.

A *chunk* is a run of one detector's SFTs, by default a day of them, which one job makes and writes to one file. The
search then reads those files. A *segment* is an interval [start, end) of GPS seconds in which the strain may be used.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.arrays import Float
from cwtracks.config.data import DataConfig, StrainConfig
from cwtracks.config.values import for_detector, of_all_detectors
from cwtracks.data.names import parse_window
from cwtracks.data.patterns import NoFilesError, find_files, stamp
from cwtracks.data.segments import intersection, tile, union
from cwtracks.data.sft.catalogue import open_catalogue, require_range
from cwtracks.data.sft.files import write_merged
from cwtracks.data.sfts import REPEAT_BINS, SFTs, Window
from cwtracks.data.strain.conditioning import ConditioningSettings, SFTMaker
from cwtracks.data.strain.files import StrainPiece, read_pieces
from cwtracks.data.strain.frames import read_channel
from cwtracks.data.strain.validity import FULL_RATE, valid_range
from cwtracks.data.text.segments import read_segments
from cwtracks.digests import digest_of
from cwtracks.errors import InputError, warn_once
from cwtracks.sources import base
from cwtracks.sources.base import DataSource, DataSummary, RangeDigest, SFTSample, Starts

log = logging.getLogger(__name__)
DEFAULT_FLAGS = ("DATA", "CBC_CAT1")
DATA_CHANGED = "data: its files have changed since this job was queued. Run the campaign again."
SAMPLED_SFTS = 11  # of each detector. The sample is small, because making one SFT from strain can take seconds.
QUICK_TSFT = 8  # seconds. A quick sample is one transform of this length, which reads little strain.


class StrainSource(DataSource):
    @cached_property
    def strain(self) -> "Strain":
        return Strain(self.config, self.cache)

    def summary(self, checksums: dict[str, str]) -> DataSummary:
        """Describe the SFTs that the strain will give. One digest covers all their bins."""
        strain = self.strain
        starts, (bins, advice) = strain.starts(), strain.valid_bins()
        segments = {name: strain.segments(name) for name in starts}
        part = RangeDigest(0, base.UNLIMITED, digest_of(strain.digest_keys, segments, sorted(map(stamp, strain.files))))
        # A piece's `sample` is a hash of a part of its file, which stands in for a checksum of the whole.
        part = base.with_checksum(part, digest_of([piece.sample for piece in strain.all_pieces]), checksums)
        summary = base.summary_of(starts, self.config.tsft, strain.conditioning.window, (bins,), [part])
        return replace(summary, advice=advice)

    def load(self, first_bin: int, n_bins: int, seed: int, strain_sfts: base.Paths) -> SFTs:
        """Read the band from `strain_sfts`, the files that `make_sfts` has written."""
        return open_catalogue(list(map(Path, strain_sfts))).load(first_bin, n_bins)

    def has_changed(self, planned: DataSummary, first_bin: int, n_bins: int) -> bool:
        """Return False, because `make_sfts` has already refused strain that changed after the planning."""
        return False

    def sample(self, bins: range, quick: bool) -> dict[str, SFTSample]:
        """Make SFTs at times spread over the run. A `quick` sample is one short transform of each detector.

        That transform is not gated, and has a Hann window, which is the Tukey window with beta = 1.
        """
        settings, count, samples = self.strain.conditioning, 1 if quick else SAMPLED_SFTS, {}
        if quick:
            settings = replace(settings, tsft=min(settings.tsft, QUICK_TSFT), window=Window(beta=1.0), gate=None)
            (_, valid_stop), _ = self.strain.valid_bins()
            # A shorter transform has wider bins, so find the band's start and the end of the valid range among those.
            first, top = (k * settings.tsft // self.config.tsft for k in (bins.start, valid_stop))
            # Take as many bins as screening compares, or fewer if the valid range ends, but at least one.
            bins = range(first, max(min(first + REPEAT_BINS, top), first + 1))
        hertz = (bins.start + bins.stop) / 2 / settings.tsft
        try:
            for name, starts in self.strain.starts().items():
                maker = replace(self.strain.sft_maker(name), settings=settings)
                # `in_bins` yields (start, SFT) on demand and skips bad strain. Only the first `count` are made.
                if made := dict(islice(maker.in_bins(base.evenly_chosen(starts, SAMPLED_SFTS), bins), count)):
                    samples[name] = SFTSample(np.array([*made]), np.array([*made.values()]), settings.tsft, hertz)
        finally:
            read_channel.cache_clear()  # Frames are large, and this process lasts as long as the campaign.
        return samples


@dataclass(frozen=True)
class StrainChunk:
    """The SFTs that one job makes, and the strain files that it reads."""

    name: str  # DETECTOR-START-DURATION-DIGEST, where the digest covers all that decides these SFTs
    detector: str
    start: int  # GPS start of the first SFT
    end: int  # GPS end of the last SFT
    files: tuple[Path, ...]


class Strain:
    """Each detector's files and usable time, found from metadata alone. Given `files`, it ignores the config's."""

    def __init__(self, config: StrainConfig, cache: Path | None = None, files: Sequence[Path] = ()) -> None:
        self.config = config
        self.conditioning = ConditioningSettings(
            config.tsft, parse_window(config.window), config.highpass, config.gate, config.max_zero_seconds
        )
        self.channels = of_all_detectors(config.channel)
        self.files = list(files) or find_files(config.files, "data.strain.files")
        self.all_pieces = read_pieces(self.files, self.channels, cache)
        self.pieces = {name: list(group) for name, group in groupby(self.all_pieces, lambda piece: piece.detector)}
        for group in self.pieces.values():
            _refuse_overlaps_and_mixed_rates(group)
        nyquist = min(piece.rate for piece in self.all_pieces) / 2
        if config.highpass >= nyquist:
            raise InputError(f"data.strain.highpass must be below {nyquist:g} Hz, half the sample rate.")
        # The SFTs have a single range of bins, from the high-pass filter's frequency to the Nyquist frequency.
        self.bins = ((math.ceil(config.highpass * config.tsft), math.floor(nyquist * config.tsft)),)

    @property
    def digest_keys(self) -> dict[str, Any]:
        """The keys of `data.strain` that say how strain is turned into SFTs, with their values, for use in digests.

        The keys that only choose files and times are left out, since a digest hashes the chosen ones directly.
        """
        left_out = {"files", "segments", "flags", "exclude_injections", "chunk_hours"}
        return self.config.model_dump(mode="json", exclude=left_out)

    def valid_bins(self) -> tuple[tuple[int, int], str]:
        """Return the range within `bins` in which the strain is valid, and advice for a user who needs a wider one."""
        (first, stop), tsft = self.bins[0], self.config.tsft
        # `below` and `above` explain the lower and the upper limit. Each piece may tighten a limit and reword it.
        below, above = "Lower data.strain.highpass to search lower.", "The top is half the sample rate."
        for piece in self.all_pieces:
            low, high = valid_range(piece)
            if low and low * tsft >= first:  # A `low` of zero sets no limit.
                first, below = math.ceil(low * tsft), f"{piece.detector} is not calibrated below {low:g} Hz."
            if high * tsft < stop:
                stop = math.floor(high * tsft)
                above = f"GWOSC's {piece.detector} strain at {piece.rate} Hz is not valid above {high:.0f} Hz"
                _, wider = valid_range(replace(piece, rate=FULL_RATE))
                above += f"; its files at {FULL_RATE} Hz reach {wider:g} Hz." if wider > high else "."
        return (first, stop), f"{below} {above} Keep the bands within these limits."

    def chunk(self, detector: str, start: int, end: int, segments: Float[np.ndarray, "segment 2"]) -> StrainChunk:
        """Return the chunk of the SFTs between two GPS times. `segments` are all those of the detector."""
        # The job reads some seconds of strain beyond either end, to let the filters settle.
        low, high = start - self.conditioning.padding, end + self.conditioning.padding
        pieces = [piece for piece in self.pieces[detector] if piece.start < high and piece.end > low]
        files = tuple(map(Path, sorted({piece.path for piece in pieces})))
        segments_read = intersection(segments, np.array([[low, high]])).astype(int).tolist()
        digest = digest_of(
            self.digest_keys, segments_read, sorted(map(stamp, files)), [piece.sample for piece in pieces]
        )
        return StrainChunk(f"{detector}-{start}-{end - start}-{digest}", detector, start, end, files)

    def segments(self, detector: str) -> Float[np.ndarray, "segment 2"]:
        """Return the segments of whole GPS seconds that are on disk, pass the flags and lie in the user's segments."""
        good = union(np.concatenate([self._passing_flags(piece) for piece in self.pieces[detector]]))
        listed = self.config.segments
        if listed is None:
            return good
        if isinstance(listed, dict) and detector not in listed:
            raise InputError(f"data.strain.segments has no list for {detector}, whose strain is given. Add one.")
        good = intersection(good, read_segments(for_detector(listed, detector)))
        # Shrink each segment to whole seconds.
        return union(np.column_stack([np.ceil(good[:, 0]), np.floor(good[:, 1])]))

    def starts(self) -> Starts:
        """Return the GPS starts of each detector's SFTs, including any that will be lost to unflagged NaN or zeros."""
        if missing := set(self.channels) - {piece.channel for piece in self.all_pieces}:
            raise InputError(f"data.strain.channel: no file has {min(missing)}. Correct or remove it.")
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

    def sft_maker(self, detector: str) -> SFTMaker:
        """Return the object that turns this detector's usable strain into SFTs."""
        return SFTMaker(self.pieces[detector], self.segments(detector), self.conditioning)

    def _passing_flags(self, piece: StrainPiece) -> Float[np.ndarray, "segment 2"]:
        """Return the segments of `piece` in which all required flags are on and no excluded injection is made."""
        flags = self.config.flags
        if flags is None:
            flags = tuple(flag for flag in DEFAULT_FLAGS if flag in piece.flags)
        good = np.array([[piece.start, piece.end]], float)
        # GWOSC's flag NO_<kind>_HW_INJ is on while no hardware injection of that kind is made.
        for flag in (*flags, *(f"NO_{kind}_HW_INJ" for kind in self.config.exclude_injections)):
            if flag not in piece.flags:
                raise InputError(
                    f"{piece.path}: has no flag {flag}; it has {', '.join(piece.flags) or 'none'}. Correct "
                    "data.strain.flags or exclude_injections, or remove the flag there and give the good times as "
                    "data.strain.segments."
                )
            good = intersection(good, np.array(piece.flags[flag], float).reshape(-1, 2))
        return good


def _refuse_overlaps_and_mixed_rates(pieces: Sequence[StrainPiece]) -> None:
    """Refuse one detector's pieces, given in order of time, if two overlap or differ in sample rate."""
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
    """Return the chunks of all detectors.

    The list is empty if the data are not strain, or if no strain file has arrived yet and `data.expect` describes them.
    """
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
        # The cuts lie at fixed GPS times, so that adding later files leaves earlier chunks as they are.
        chunk_number, segments = starts // (3600 * data.strain.chunk_hours), strain.segments(name)
        for in_chunk in np.split(starts, np.flatnonzero(np.diff(chunk_number)) + 1):
            chunks.append(strain.chunk(name, int(in_chunk[0]), int(in_chunk[-1]) + data.strain.tsft, segments))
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
    """Make the SFTs of one chunk, write them to `output`, and return their number.

    They cover the part of [fmin, fmax) Hz in which the strain is valid. Given the chunk's `files`, no others are read.
    """
    if data.strain is None:
        raise InputError("data.strain is not set, so there is no strain to make SFTs from.")
    detector, start, duration, _ = chunk_name.split("-")
    strain, tsft = Strain(data.strain, cache, files), data.strain.tsft
    # Rounding to six decimals keeps a floating-point error from adding a bin at either end.
    first, stop = math.floor(round(fmin * tsft, 6)), math.ceil(round(fmax * tsft, 6))
    # The workflow rounds fmin and fmax outwards to whole hertz, so they may be invalid although every band is valid.
    # A range that overlaps the valid bins is therefore cut to them, and only one that misses them is refused.
    (lowest, highest), advice = strain.valid_bins()
    if first < highest and stop > lowest:
        first, stop = max(first, lowest), min(stop, highest)
    require_range([(lowest, highest)], tsft, first, stop - first, advice)
    span = int(start), int(start) + int(duration)
    maker = strain.sft_maker(detector) if detector in strain.pieces else None
    # A chunk's name ends in a digest of its strain, so it comes out differently if that has changed.
    if not maker or strain.chunk(detector, *span, maker.segments).name != chunk_name:
        raise InputError(DATA_CHANGED)
    starts = tile(intersection(maker.segments, np.array([span])), tsft, data.strain.overlap)
    rows = maker.in_bins(starts, range(first, stop))
    count = write_merged(Path(output), rows, detector, first, tsft, strain.conditioning.window)
    if lost := maker.lost:
        message = "%s: left out %d of %d SFTs whose strain has NaN or a stretch of zeros, the first at GPS %.0f."
        log.warning(message, chunk_name, len(lost), len(starts), lost[0])
    if maker.gates:
        gates = union(np.array(maker.gates))
        log.warning("%s: gated %d glitches, %.1f s in all.", chunk_name, len(gates), np.diff(gates).sum())
    return count
