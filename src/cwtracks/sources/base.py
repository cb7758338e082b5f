"""The interface that every kind of source implements, and the records that a source returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cwtracks.arrays import Complex, Float
from cwtracks.config.data import DataConfig
from cwtracks.data.segments import observing_times, typical_overlap
from cwtracks.data.sfts import SFTs, Window
from cwtracks.digests import digest_of

UNLIMITED = 2**31  # a bin beyond any band

Bins: TypeAlias = tuple[tuple[int, int], ...]  # half-open ranges of bins
Paths: TypeAlias = Sequence[Path]
Starts: TypeAlias = dict[str, Float[np.ndarray, " _sft"]]  # the GPS starts of each detector's SFTs, in rising order


class RangeDigest(NamedTuple):
    """A digest of all that decides the data in the bins [low, high). The frozen campaign stores it as a plain list."""

    low: int
    high: int
    digest: str


@dataclass(frozen=True)
class DataSummary:
    """What can be known of the data without loading them. The frozen campaign stores these fields by name."""

    tsft: float  # seconds
    start: float  # GPS start of the first SFT
    end: float  # GPS end of the last SFT
    n_sfts: dict[str, int]  # the number of distinct timestamps of each detector
    window_beta: float
    overlap: float  # the typical share of an SFT that the next one covers again
    bins: Bins | None  # the bins that can be loaded, or None if there is no limit
    on_disk: bool  # False if the summary describes `data.expect`, because the files have not arrived
    fingerprint: str  # a digest of all the data
    parts: tuple[RangeDigest, ...] = ()  # a digest of each range of bins
    advice: str = ""  # what to tell a user whose bands lie outside `bins`
    contents: dict[str, str] = field(default_factory=dict)  # the checksums that `with_checksum` has recorded
    observing: dict[str, float] = field(default_factory=dict)  # for a key "H1 L1", the seconds when just these observe
    stretch: float = 0.0  # the mean number of seconds for which a detector observes without a gap


class SFTSample(NamedTuple):
    """A few SFTs of one detector, from which its noise level is judged."""

    start: Float[np.ndarray, " sft"]  # GPS seconds
    data: Complex[np.ndarray, "sft bin"]
    tsft: float
    hertz: float  # the middle frequency of the bins


@dataclass
class DataSource(ABC):
    """One kind of source. Creating it reads no file, because a job may run where the user's files are absent."""

    config: Any  # the value of this source's own key in `data`
    data: DataConfig
    cache: Path | None

    @abstractmethod
    def summary(self, checksums: dict[str, str]) -> DataSummary:
        """Describe the data from headers and metadata alone.

        `checksums` holds the checksums of the files that earlier launches saw. A source that reads data files adds new
        ones in place, through `with_checksum`. The other sources ignore it.
        """

    @abstractmethod
    def load(self, first_bin: int, n_bins: int, seed: int, strain_sfts: Paths) -> SFTs:
        """Return one band. `seed` is for simulated noise, and `strain_sfts` are the files made from strain."""

    def has_changed(self, planned: DataSummary, first_bin: int, n_bins: int) -> bool:
        """Return whether the data in this band are no longer those that `planned` describes."""
        parts = self.range_digests(first_bin, n_bins, checksums=dict(planned.contents))
        return band_digest(parts, first_bin, n_bins) != band_digest(planned.parts, first_bin, n_bins)

    def range_digests(self, first_bin: int, n_bins: int, checksums: dict[str, str]) -> Sequence[RangeDigest]:
        """Return the present digests of at least those ranges of bins that overlap this band. By default, of all."""
        return self.summary(checksums).parts

    def verify(self, cache: Path) -> None:  # noqa: B027
        """Raise an InputError if a file is damaged. By default there is nothing to check."""

    def sample(self, bins: range, quick: bool) -> dict[str, SFTSample]:
        """Return a few SFTs of each detector in `bins`. A `quick` sample may be a cheaper and rougher stand-in.

        By default there are none, and so the noise level is not checked.
        """
        return {}


def summary_of(starts: Starts, tsft: float, window: Window, bins: Bins | None, parts: list[RangeDigest]) -> DataSummary:
    """Return the summary of SFTs with these GPS `starts`. `DataSummary` explains `bins` and `parts`."""
    observing, stretch = observing_times(starts, tsft)
    return DataSummary(
        tsft=float(tsft),
        start=float(min(times[0] for times in starts.values())),
        end=float(max(times[-1] for times in starts.values()) + tsft),
        n_sfts={name: len(times) for name, times in starts.items()},
        window_beta=window.beta,
        overlap=typical_overlap(starts, tsft),
        bins=bins,
        on_disk=True,
        fingerprint=digest_of(parts),
        parts=tuple(parts),
        observing=observing,
        stretch=stretch,
    )


def band_digest(parts: Sequence[RangeDigest], first_bin: int, n_bins: int) -> str:
    """Return one digest of all the `parts` that overlap the band."""
    return digest_of([digest for low, high, digest in parts if low < first_bin + n_bins and high > first_bin])


def with_checksum(part: RangeDigest, checksum: str, checksums: dict[str, str]) -> RangeDigest:
    """Return `part`, with its files' `checksum` mixed into its digest if their contents have changed unnoticed.

    A part's digest covers the names, sizes and modification times of its files, so it misses a file that is rewritten
    with all three the same. `checksums` maps a hash of each part to the first checksum seen for it, and is added to in
    place. While the checksum is still that one, the part is returned as it is, so that stored results stay current.
    """
    first_seen = checksums.setdefault(digest_of(part), checksum)
    return part if first_seen == checksum else part._replace(digest=digest_of(part, checksum))


def evenly_chosen(starts: Float[np.ndarray, " sft"], count: int) -> Float[np.ndarray, " chosen"]:
    """Cut `starts` into `count` equal runs, and return the middle start of each run, without repeats."""
    # The middle of run k lies at the fraction (k + ½) / count of the list.
    return np.unique(starts[(2 * np.arange(count) + 1) * len(starts) // (2 * count)])
