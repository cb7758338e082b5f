"""What can be known of SFT files, strain or a simulation without loading them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cwtracks.config.data import DataConfig, Schedule, SimulateConfig
from cwtracks.data.names import parse_window
from cwtracks.data.patterns import NoFilesError, find_files, stamp
from cwtracks.data.segments import observing_times, typical_overlap
from cwtracks.data.sft.catalogue import Catalogue, open_catalogue, range_keys, require_range
from cwtracks.data.sfts import Window
from cwtracks.digests import digest_of
from cwtracks.sources.simulation import Simulation, scheduled_starts
from cwtracks.sources.strain import Strain

Bins = tuple[tuple[int, int], ...]
UNLIMITED = 2**31  # a bin beyond any band


class Part(NamedTuple):
    """A half-open range of bins, with a digest of what decides them. JSON and digests take it as a plain list."""

    low: int
    high: int
    digest: str


@dataclass(frozen=True)
class DataSummary:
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
    parts: tuple[Part, ...] = ()
    advice: str = ""  # for a user who needs more than `bins`
    contents: dict[str, str] = field(default_factory=dict)  # see `_told_apart`
    observing: dict[str, float] = field(default_factory=dict)  # seconds of exactly these detectors, as "H1 L1"
    stretch: float = 0.0  # the mean seconds for which a detector has no gap


def survey(data: DataConfig, cache: Path | None = None, contents: dict[str, str] | None = None) -> DataSummary:
    """From headers and metadata alone. What is found of each file is kept in the folder `cache`.

    `contents` is that of the last survey for the same output.
    """
    contents = dict(contents or {})
    try:
        if data.simulate:
            found = survey_simulation(data.simulate)
        elif data.strain:
            found = _survey_strain(Strain(data.strain, cache), contents)
        else:
            found = _survey_sfts(sft_catalogue(data, cache), contents)
    except NoFilesError:
        if data.expect is None:
            raise
        found = _survey_expected(data.expect)
    return replace(found, contents=contents)


def require_bins(data: DataConfig, survey: DataSummary, first_bin: int, n_bins: int) -> None:
    """Refuse data that lack this range of bins."""
    require_range(survey.bins or ((0, UNLIMITED),), survey.tsft, first_bin, n_bins, survey.advice)


def band_fingerprint(survey: DataSummary, first_bin: int, n_bins: int) -> str:
    """Like the survey's fingerprint, but blind to files that hold none of these bins."""
    return parts_digest(survey.parts, first_bin, n_bins)


def parts_digest(parts: Sequence[Part], first_bin: int, n_bins: int) -> str:
    return digest_of([digest for low, high, digest in parts if low < first_bin + n_bins and high > first_bin])


def sft_catalogue(data: DataConfig, cache: Path | None) -> Catalogue:
    window = parse_window(data.window) if data.window else None
    return open_catalogue(find_files(data.sfts or (), "data.sfts"), window, cache)


def _summary(
    starts: dict[str, np.ndarray],
    tsft: float,
    window: Window,
    bins: Bins | None,
    parts: Sequence[Part],
    on_disk: bool = True,
) -> DataSummary:
    observing, stretch = observing_times(starts, tsft)
    return DataSummary(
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
        observing=observing,
        stretch=stretch,
    )


def _told_apart(part: Part, content: str, contents: dict[str, str]) -> Part:
    """Other files can have the same names, sizes and times, which is all that the part's digest knows of them.

    `contents` remembers what the first such files held. Those keep the plain digest, which their results carry.
    """
    first = contents.setdefault(digest_of(part), content)
    return part if first == content else part._replace(digest=digest_of(part, content))


def sft_parts(
    catalogue: Catalogue, contents: dict[str, str], first_bin: int = 0, n_bins: int = UNLIMITED
) -> list[Part]:
    window, blocks = catalogue.known_window(), catalogue.within(first_bin, n_bins).blocks
    stamps: dict[tuple[int, int], list[str]] = {}
    for low, high, file in set(blocks[["low", "high", "file"]].tolist()):
        stamps.setdefault((low, high), []).append(stamp(catalogue.files[file]))
    crcs = np.zeros(len(stamps), np.uint64)
    np.add.at(crcs, np.unique(range_keys(blocks), return_inverse=True)[1], blocks["crc"])
    parts = []
    for (low, high), crc in zip(sorted(stamps), crcs, strict=True):
        digest = digest_of(sorted(stamps[low, high]), window.beta)
        parts.append(_told_apart(Part(low, high, digest), f"{crc:x}", contents))
    return parts


def _survey_sfts(catalogue: Catalogue, contents: dict[str, str]) -> DataSummary:
    window, parts = catalogue.known_window(), sft_parts(catalogue, contents)
    return _summary(catalogue.starts(), catalogue.tsft, window, catalogue.bins, parts)


def _survey_strain(strain: Strain, contents: dict[str, str]) -> DataSummary:
    starts, (bins, advice) = strain.starts(), strain.valid_bins()
    segments = {name: strain.segments(name) for name in starts}
    digest = digest_of(strain.settings, segments, sorted(map(stamp, strain.files)))
    samples = digest_of([piece.sample for pieces in strain.pieces.values() for piece in pieces])
    parts = [_told_apart(Part(0, UNLIMITED, digest), samples, contents)]
    return replace(_summary(starts, strain.config.tsft, strain.recipe.window, (bins,), parts), advice=advice)


def _survey_expected(expect: Schedule) -> DataSummary:
    starts, window = scheduled_starts(expect, "data.expect"), parse_window(expect.window)
    parts = [Part(0, UNLIMITED, digest_of("expect", starts, expect.tsft, window.beta))]
    return _summary(starts, expect.tsft, window, None, parts, on_disk=False)


def survey_simulation(config: SimulateConfig) -> DataSummary:
    simulation = Simulation(config)
    curves = simulation.curves.values()
    settings = config.model_dump(mode="json", include={"tsft", "window", "drift", "signals", "lines", "bursts"})
    # Keys that came later leave no mark unless they are used, so that stored results stay current.
    settings |= config.model_dump(mode="json", include={"combs", "bumps"}, exclude_defaults=True)
    for line in settings["lines"]:
        for key in [key for key in ("wander", "wander_days", "on_days", "every_days") if line[key] is None]:
            del line[key]
    parts = [Part(0, UNLIMITED, digest_of(settings, simulation.starts, [(c.frequency, c.value) for c in curves]))]
    bins = None
    if config.asd is not None:
        low, high = max(c.frequency[0] for c in curves), min(c.frequency[-1] for c in curves)
        bins = ((math.ceil(low * config.tsft), math.floor(high * config.tsft) + 1),)
    return _summary(simulation.starts, config.tsft, parse_window(config.window), bins, parts)
