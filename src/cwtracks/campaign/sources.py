"""One interface to the three sources of data: SFT files, strain and simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cwtracks.campaign.data_config import DataConfig, Schedule, SimulateConfig
from cwtracks.campaign.digests import digest_of, versioned
from cwtracks.campaign.simulation import Simulation, scheduled_starts
from cwtracks.campaign.strain import Strain, StrainChunk, make_sfts, strain_chunks
from cwtracks.data.catalogue import Catalogue, open_catalogue, require_range
from cwtracks.data.lines import Line, read_lines
from cwtracks.data.names import parse_window
from cwtracks.data.patterns import NoFilesError, find_files, stamp
from cwtracks.data.segments import typical_overlap
from cwtracks.data.sft_files import check_crc
from cwtracks.data.sfts import SFTs, Window
from cwtracks.errors import InputError

__all__ = [
    "Line",
    "StrainChunk",
    "Survey",
    "band_fingerprint",
    "known_lines",
    "load_sfts",
    "make_sfts",
    "require_bins",
    "strain_chunks",
    "survey",
    "verify",
]

Bins = tuple[tuple[int, int], ...]
UNLIMITED = 2**31


@dataclass(frozen=True)
class Survey:
    """What can be known of the data without loading them."""

    tsft: float
    start: float  # GPS start of the first SFT
    end: float  # GPS end of the last
    n_sfts: dict[str, int]  # distinct timestamps of each detector
    window_beta: float
    overlap: float  # the typical share of an SFT that the next one covers again
    bins: Bins | None  # the half-open ranges of bins that can be loaded; None if there is no limit
    on_disk: bool  # False when all this comes from `expect`
    fingerprint: str  # changes when the data do
    parts: tuple[tuple[int, int, str], ...] = ()  # ranges of bins, each with a digest of what decides them


def survey(data: DataConfig, cache: Path | None = None) -> Survey:
    """From headers and metadata alone. What is found of each file is kept in the folder `cache`."""
    if data.simulate:
        return _survey_simulation(data.simulate)
    try:
        return _survey_strain(Strain(data.strain, cache)) if data.strain else _survey_sfts(_catalogue(data, cache))
    except NoFilesError:
        if data.expect is None:
            raise
        return _survey_expected(data.expect)


def require_bins(data: DataConfig, survey: Survey, first_bin: int, n_bins: int) -> None:
    """Refuse data that lack this range of bins."""
    require_range(survey.bins or ((0, UNLIMITED),), survey.tsft, first_bin, n_bins)


def band_fingerprint(survey: Survey, first_bin: int, n_bins: int) -> str:
    """Like the survey's fingerprint, but blind to files that hold none of these bins."""
    return digest_of([digest for low, high, digest in survey.parts if low < first_bin + n_bins and high > first_bin])


def verify(data: DataConfig, cache: Path) -> None:
    """Check the CRC of every SFT file that has not passed before."""
    if data.sfts:
        check_crc(_catalogue(data, cache).files, cache)


def load_sfts(
    data: DataConfig,
    first_bin: int,
    n_bins: int,
    seed: int,
    strain_sfts: Sequence[Path] = (),
    cache: Path | None = None,
) -> SFTs:
    """One band. With `cache`, the headers that `survey` has read are not read again."""
    if data.simulate:
        return Simulation(data.simulate).sfts(first_bin, n_bins, seed)
    if data.strain:
        # A chunk in which nothing survived is an empty file.
        files = [Path(path) for path in strain_sfts if Path(path).stat().st_size]
        if not files:
            raise InputError("data.strain: gave no SFTs, since all of it has NaN or zeros. Check the files.")
        return open_catalogue(files).load(first_bin, n_bins)
    return _catalogue(data, cache).load(first_bin, n_bins)


def known_lines(data: DataConfig, detectors: Sequence[str]) -> list[Line]:
    """The lines of `data.lines` in these detectors, by frequency."""
    files = data.lines if isinstance(data.lines, dict) else dict.fromkeys(detectors, data.lines or ())
    lines = [line for name in detectors for path in files.get(name, ()) for line in read_lines(path, name)]
    return sorted(lines, key=lambda line: line.low)


def _catalogue(data: DataConfig, cache: Path | None) -> Catalogue:
    window = parse_window(data.window) if data.window else None
    return open_catalogue(find_files(data.sfts or (), "data.sfts"), window, cache)


def _summary(
    starts: dict[str, np.ndarray],
    tsft: float,
    window: Window,
    bins: Bins | None,
    parts: Sequence[tuple[int, int, str]],
    on_disk: bool = True,
) -> Survey:
    return Survey(
        tsft=float(tsft),
        start=float(min(times[0] for times in starts.values())),
        end=float(max(times[-1] for times in starts.values()) + tsft),
        n_sfts={name: len(times) for name, times in starts.items()},
        window_beta=window.beta,
        overlap=typical_overlap(starts, tsft),
        bins=bins,
        on_disk=on_disk,
        fingerprint=digest_of(parts),
        parts=tuple(parts),
    )


def _survey_sfts(catalogue: Catalogue) -> Survey:
    window = catalogue.known_window()
    stamps: dict[tuple[int, int], list[str]] = {}
    for low, high, file in set(catalogue.blocks[["low", "high", "file"]].tolist()):
        stamps.setdefault((low, high), []).append(stamp(catalogue.files[file]))
    parts = [(low, high, digest_of(sorted(stamps[low, high]), window.beta)) for low, high in sorted(stamps)]
    return _summary(catalogue.starts(), catalogue.tsft, window, catalogue.bins, parts)


def _survey_strain(strain: Strain) -> Survey:
    config, starts = strain.config, strain.starts()
    settings = config.model_dump(
        mode="json", exclude={"files", "segments", "flags", "exclude_injections", "chunk_hours"}
    )
    segments = {name: strain.segments(name) for name in starts}
    parts = [(0, UNLIMITED, versioned("strain", digest_of(settings, segments, sorted(map(stamp, strain.files)))))]
    return _summary(starts, config.tsft, strain.recipe.window, strain.bins, parts)


def _survey_expected(expect: Schedule) -> Survey:
    starts, window = scheduled_starts(expect, "data.expect"), parse_window(expect.window)
    parts = [(0, UNLIMITED, digest_of("expect", starts, expect.tsft, window.beta))]
    return _summary(starts, expect.tsft, window, None, parts, on_disk=False)


def _survey_simulation(config: SimulateConfig) -> Survey:
    simulation = Simulation(config)
    curves = simulation.curves.values()
    settings = config.model_dump(mode="json", include={"tsft", "window", "drift", "signals", "lines", "bursts"})
    parts = [(0, UNLIMITED, digest_of(settings, simulation.starts, [(c.frequency, c.value) for c in curves]))]
    bins = None
    if config.asd is not None:
        low, high = max(c.frequency[0] for c in curves), min(c.frequency[-1] for c in curves)
        bins = ((math.ceil(low * config.tsft), math.floor(high * config.tsft) + 1),)
    return _summary(simulation.starts, config.tsft, parse_window(config.window), bins, parts)
