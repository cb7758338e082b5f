"""What can be known of the data without loading them, for every kind of source."""

from dataclasses import replace
from pathlib import Path

from cwtracks.config.data import DataConfig
from cwtracks.data.patterns import NoFilesError
from cwtracks.data.sft.catalogue import require_range
from cwtracks.sources.base import UNLIMITED, DataSummary, band_digest
from cwtracks.sources.registry import source_of


def summarise_data(data: DataConfig, cache: Path | None = None, contents: dict[str, str] | None = None) -> DataSummary:
    """Describe the data from headers and metadata alone. While no file has arrived, describe `data.expect` instead.

    `contents` is the field of that name in the last summary that was made for the same output folder. It holds the
    checksums of the files seen so far, and the source adds those of new files to a copy of it.
    """
    checksums = dict(contents or {})
    try:
        summary = source_of(data, cache).summary(checksums)
    except NoFilesError:
        if data.expect is None:
            raise
        summary = source_of(data, cache, key="expect").summary(checksums)
    return replace(summary, contents=checksums)


def require_bins(summary: DataSummary, first_bin: int, n_bins: int) -> None:
    """Refuse data that lack this range of bins."""
    # A summary without `bins` has no limits.
    require_range(summary.bins or ((0, UNLIMITED),), summary.tsft, first_bin, n_bins, summary.advice)


def band_fingerprint(summary: DataSummary, first_bin: int, n_bins: int) -> str:
    """Return a digest of one band's data. Unlike `summary.fingerprint`, it ignores files of other frequencies."""
    return band_digest(summary.parts, first_bin, n_bins)
