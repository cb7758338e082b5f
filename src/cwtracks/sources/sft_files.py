"""The source `data.sfts`: the user's own SFT files."""

from functools import cached_property
from pathlib import Path

import numpy as np

from cwtracks.data.names import parse_window
from cwtracks.data.patterns import find_files, stamp
from cwtracks.data.sft.catalogue import Catalogue, open_catalogue, range_keys
from cwtracks.data.sft.files import check_crc
from cwtracks.data.sfts import SFTs
from cwtracks.digests import digest_of
from cwtracks.sources import base
from cwtracks.sources.base import DataSource, DataSummary, Paths, RangeDigest, SFTSample

SAMPLED_SFTS = 200  # of each detector. A band of an SFT on disk is cheap to read, so the sample can be large.


class SFTSource(DataSource):
    @cached_property
    def catalogue(self) -> Catalogue:
        """The index of the files that the patterns in `data.sfts` match."""
        window = parse_window(self.data.window) if self.data.window else None
        return open_catalogue(find_files(self.config, "data.sfts"), window, self.cache)

    def summary(self, checksums: dict[str, str]) -> DataSummary:
        """Describe the files from their headers, with a digest for every range of bins that they hold."""
        catalogue, parts = self.catalogue, self.range_digests(0, base.UNLIMITED, checksums)
        return base.summary_of(catalogue.starts(), catalogue.tsft, catalogue.known_window(), catalogue.bins, parts)

    def load(self, first_bin: int, n_bins: int, seed: int, strain_sfts: Paths) -> SFTs:
        return self.catalogue.load(first_bin, n_bins)

    def verify(self, cache: Path) -> None:
        check_crc(self.catalogue.files, cache)

    def sample(self, bins: range, quick: bool) -> dict[str, SFTSample]:
        """Read SFTs at times spread over the run. That is cheap, so `quick` changes nothing."""
        band, tsft, samples = self.catalogue.within(bins.start, len(bins)), self.catalogue.tsft, {}
        for name, starts in band.starts().items():
            blocks, data = band.at(name, base.evenly_chosen(starts, SAMPLED_SFTS)).read(bins.start, len(bins))
            samples[name] = SFTSample(blocks["start"], data, tsft, hertz=(bins.start + bins.stop) / 2 / tsft)
        return samples

    def range_digests(self, first_bin: int, n_bins: int, checksums: dict[str, str]) -> list[RangeDigest]:
        """Return a digest for each range of bins into which the files divide this band.

        Only the files that hold the band are examined, which is faster than a whole summary.
        """
        window, blocks = self.catalogue.known_window(), self.catalogue.within(first_bin, n_bins).blocks
        stamps: dict[tuple[int, int], list[str]] = {}
        for low, high, file_index in set(blocks[["low", "high", "file"]].tolist()):
            stamps.setdefault((low, high), []).append(stamp(self.catalogue.files[file_index]))
        # The checksum of a range is the sum, modulo 2⁶⁴, of the CRCs in the headers of its blocks.
        crcs = np.zeros(len(stamps), np.uint64)
        # `unique` numbers the ranges in sorted order, which is also the order of `parts`.
        _, range_of_block = np.unique(range_keys(blocks), return_inverse=True)
        np.add.at(crcs, range_of_block, blocks["crc"])
        parts = [RangeDigest(*edges, digest_of(sorted(stamps[edges]), window.beta)) for edges in sorted(stamps)]
        return [base.with_checksum(part, f"{crc:x}", checksums) for part, crc in zip(parts, crcs, strict=True)]
