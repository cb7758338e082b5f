"""A band's SFTs and known lines, from whichever source the config names."""

from collections.abc import Sequence
from pathlib import Path

from cwtracks.config.data import DataConfig
from cwtracks.data.sfts import SFTs
from cwtracks.data.text.lines import Line, read_lines
from cwtracks.errors import InputError
from cwtracks.sources.base import DataSummary
from cwtracks.sources.registry import source_of
from cwtracks.sources.strain import DATA_CHANGED


def verify(data: DataConfig, cache: Path) -> None:
    """Refuse damaged files. For SFT files, this checks the CRC of each that has not passed before."""
    source_of(data, cache).verify(cache)


def load_sfts(
    data: DataConfig,
    first_bin: int,
    n_bins: int,
    seed: int,
    strain_sfts: Sequence[Path] = (),
    cache: Path | None = None,
    planned: DataSummary | None = None,
) -> SFTs:
    """Return the SFTs of one band. `seed` is for simulated noise, and `strain_sfts` are the files made from strain.

    If the summary with which the campaign was `planned` is given, data that have changed since then are refused.
    """
    source = source_of(data, cache)
    if planned and source.has_changed(planned, first_bin, n_bins):
        raise InputError(DATA_CHANGED)
    return source.load(first_bin, n_bins, seed, strain_sfts)


def known_lines(data: DataConfig, detectors: Sequence[str]) -> list[Line]:
    """Return the instrumental lines that the files of `data.lines` list for these detectors, sorted by frequency."""
    # `data.lines` has either a list of files for each detector, or one list that holds for all of them.
    files = data.lines if isinstance(data.lines, dict) else dict.fromkeys(detectors, data.lines or ())
    lines = [line for name in detectors for path in files.get(name, ()) for line in read_lines(path, name)]
    return sorted(lines, key=lambda line: line.low)
