"""The source `data.expect`: a description of files that have not arrived, with which a campaign can be planned."""

from dataclasses import replace

from cwtracks.data.names import parse_window
from cwtracks.data.sfts import SFTs
from cwtracks.digests import digest_of
from cwtracks.sources.base import UNLIMITED, DataSource, DataSummary, Paths, RangeDigest, summary_of
from cwtracks.sources.simulation import scheduled_starts


class ExpectedSource(DataSource):
    def summary(self, checksums: dict[str, str]) -> DataSummary:
        """Describe the SFTs that the config's schedule promises. They have every bin, and are not on disk."""
        starts, window = scheduled_starts(self.config, "data.expect"), parse_window(self.config.window)
        part = RangeDigest(0, UNLIMITED, digest_of("expect", starts, self.config.tsft, window.beta))
        return replace(summary_of(starts, self.config.tsft, window, bins=None, parts=[part]), on_disk=False)

    def load(self, first_bin: int, n_bins: int, seed: int, strain_sfts: Paths) -> SFTs:
        raise NotImplementedError("Expected data serve only for planning.")
