"""One interface to the three sources of data: SFT files, strain and simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cwtracks.campaign.data_config import DataConfig, Schedule, SimulateConfig
from cwtracks.campaign.digests import digest_of
from cwtracks.campaign.simulation import Simulation, scheduled_starts
from cwtracks.campaign.strain import DATA_CHANGED, Strain, StrainChunk, make_sfts, strain_chunks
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
Part = tuple[int, int, str]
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
    parts: tuple[Part, ...] = ()  # ranges of bins, each with a digest of what decides them
    advice: str = ""  # for a user who needs more than `bins`
    contents: dict[str, str] = field(default_factory=dict)  # see `_told_apart`


def survey(data: DataConfig, cache: Path | None = None, contents: dict[str, str] | None = None) -> Survey:
    """From headers and metadata alone. What is found of each file is kept in the folder `cache`.

    `contents` is that of the last survey for the same output.
    """
    contents = dict(contents or {})
    try:
        if data.simulate:
            found = _survey_simulation(data.simulate)
        elif data.strain:
            found = _survey_strain(Strain(data.strain, cache), contents)
        else:
            found = _survey_sfts(_catalogue(data, cache), contents)
    except NoFilesError:
        if data.expect is None:
            raise
        found = _survey_expected(data.expect)
    return replace(found, contents=contents)


def require_bins(data: DataConfig, survey: Survey, first_bin: int, n_bins: int) -> None:
    """Refuse data that lack this range of bins."""
    require_range(survey.bins or ((0, UNLIMITED),), survey.tsft, first_bin, n_bins, survey.advice)


def band_fingerprint(survey: Survey, first_bin: int, n_bins: int) -> str:
    """Like the survey's fingerprint, but blind to files that hold none of these bins."""
    return _band_digest(survey.parts, first_bin, n_bins)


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
    planned: Survey | None = None,
) -> SFTs:
    """One band. With `cache`, the headers that `survey` has read are not read again.

    With `planned`, it refuses data that are no longer those of that survey.
    """

    def require_unchanged(parts: Sequence[Part]) -> None:
        if planned and _band_digest(parts, first_bin, n_bins) != band_fingerprint(planned, first_bin, n_bins):
            raise InputError(DATA_CHANGED)

    if data.simulate:
        require_unchanged(_survey_simulation(data.simulate).parts)
        return Simulation(data.simulate).sfts(first_bin, n_bins, seed)
    if data.strain:
        return open_catalogue(list(map(Path, strain_sfts))).load(first_bin, n_bins)
    catalogue = _catalogue(data, cache)
    require_unchanged(_sft_parts(catalogue, dict(planned.contents) if planned else {}, first_bin, n_bins))
    return catalogue.load(first_bin, n_bins)


def known_lines(data: DataConfig, detectors: Sequence[str]) -> list[Line]:
    """The lines of `data.lines` in these detectors, by frequency."""
    files = data.lines if isinstance(data.lines, dict) else dict.fromkeys(detectors, data.lines or ())
    lines = [line for name in detectors for path in files.get(name, ()) for line in read_lines(path, name)]
    return sorted(lines, key=lambda line: line.low)


def _band_digest(parts: Sequence[Part], first_bin: int, n_bins: int) -> str:
    return digest_of([digest for low, high, digest in parts if low < first_bin + n_bins and high > first_bin])


def _catalogue(data: DataConfig, cache: Path | None) -> Catalogue:
    window = parse_window(data.window) if data.window else None
    return open_catalogue(find_files(data.sfts or (), "data.sfts"), window, cache)


def _summary(
    starts: dict[str, np.ndarray],
    tsft: float,
    window: Window,
    bins: Bins | None,
    parts: Sequence[Part],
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


def _told_apart(part: Part, content: str, contents: dict[str, str]) -> Part:
    """Other files can have the same names, sizes and times, which is all that the part's digest knows of them.

    `contents` remembers what the first such files held. Those keep the plain digest, which their results carry.
    """
    first = contents.setdefault(digest_of(part), content)
    return part if first == content else (*part[:2], digest_of(part, content))


def _sft_parts(
    catalogue: Catalogue, contents: dict[str, str], first_bin: int = 0, n_bins: int = UNLIMITED
) -> list[Part]:
    window, blocks = catalogue.known_window(), catalogue.blocks
    blocks = blocks[(blocks["low"] < first_bin + n_bins) & (blocks["high"] > first_bin)]
    stamps: dict[tuple[int, int], list[str]] = {}
    for low, high, file in set(blocks[["low", "high", "file"]].tolist()):
        stamps.setdefault((low, high), []).append(stamp(catalogue.files[file]))
    crcs = np.zeros(len(stamps), np.uint64)
    np.add.at(crcs, np.unique(blocks["low"] << 32 | blocks["high"], return_inverse=True)[1], blocks["crc"])
    parts = []
    for (low, high), crc in zip(sorted(stamps), crcs, strict=True):
        digest = digest_of(sorted(stamps[low, high]), window.beta)
        parts.append(_told_apart((low, high, digest), f"{crc:x}", contents))
    return parts


def _survey_sfts(catalogue: Catalogue, contents: dict[str, str]) -> Survey:
    window, parts = catalogue.known_window(), _sft_parts(catalogue, contents)
    return _summary(catalogue.starts(), catalogue.tsft, window, catalogue.bins, parts)


def _survey_strain(strain: Strain, contents: dict[str, str]) -> Survey:
    starts, (bins, advice) = strain.starts(), strain.valid_bins()
    segments = {name: strain.segments(name) for name in starts}
    digest = digest_of(strain.settings, segments, sorted(map(stamp, strain.files)))
    samples = digest_of([piece.sample for pieces in strain.pieces.values() for piece in pieces])
    parts = [_told_apart((0, UNLIMITED, digest), samples, contents)]
    return replace(_summary(starts, strain.config.tsft, strain.recipe.window, (bins,), parts), advice=advice)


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
