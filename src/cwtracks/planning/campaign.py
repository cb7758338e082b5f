"""A config together with what is known of its data: all that the plan and the jobs are made from."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.bank.extent import MAX_DRIFT_IN_PHASE, SHORTEST_COHERENCE, coherence_advice, longest_stretch
from cwtracks.bank.region import Region
from cwtracks.config.data import DataConfig
from cwtracks.config.model import build_model, source_digest
from cwtracks.config.model_imports import import_digests
from cwtracks.config.schema import LONGEST_COHERENCE, Config, load_config, parse_config
from cwtracks.data.strain.validity import warn_of_calibration
from cwtracks.data.text.lines import Line
from cwtracks.digests import digest_of
from cwtracks.engine.base import Rates
from cwtracks.errors import InputError
from cwtracks.models import Model, Run
from cwtracks.planning.band import Band
from cwtracks.planning.grouping import Grouping, in_equal_numbers
from cwtracks.planning.rates import load_rates
from cwtracks.planning.spoiled import spoiled_bands
from cwtracks.sources.load import known_lines
from cwtracks.sources.strain import StrainChunk, strain_chunks
from cwtracks.sources.summary import DataSummary, require_bins, survey
from cwtracks.sources.unmarked import are_sound, unmarked_name
from cwtracks.store.layout import Layout, band_name, found_lines_name

MAX_BOXES = 5_000_000  # per band
MAX_BAND_BYTES = 4e9  # of one band's complex SFTs


@dataclass(frozen=True)
class Campaign:
    config: Config
    survey: DataSummary
    rates: Rates
    lines: tuple[Line, ...] = ()
    strain_chunks: dict[str, list[str]] = field(default_factory=dict)  # the files of each, by its name
    strain_ranges: tuple[tuple[int, int], ...] = ()  # whole hertz; SFTs are made from strain once for each
    earlier: dict[str, Grouping] = field(default_factory=dict)  # see Band.earlier
    unmarked_ranges: tuple[tuple[int, int], ...] = ()  # those of `strain_ranges` that keep the SFTs of version 0.1.0
    spoiled: tuple[str, ...] = ()  # the bands whose limits an earlier version got wrong
    uncorrected: bool = False  # its digests are those of each stage's `readable_version`

    @classmethod
    def load(cls, path: str | Path) -> "Campaign":
        return cls.of(load_config(path))

    @classmethod
    def of(cls, config: Config) -> "Campaign":
        """Reads the data's headers, and writes nothing before the campaign has an output folder."""
        layout, data = Layout(Path(config.output)), config.data
        cache = layout.existing_cache
        try:
            before = json.loads(layout.campaign.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            before = {"groupings": {}, "config": {}, "strain_ranges": [], "survey": {}}
        found = survey(data, cache, before["survey"].get("contents"))
        chunks = strain_chunks(data, cache)
        _refuse_own_lines(data, layout)
        lines = tuple(known_lines(data, list(found.n_sfts)))
        campaign = cls(config, found, load_rates(), lines, {c.name: list(map(str, c.files)) for c in chunks})
        return replace(
            campaign,
            strain_ranges=campaign._strain_ranges(before),
            earlier=campaign._groupings(before),
            unmarked_ranges=campaign._unmarked_ranges(before, chunks),
            # They are examined once, and stay on the list because their digests depend on it.
            spoiled=tuple(before["spoiled"]) if "spoiled" in before else spoiled_bands(layout, data.is_screened),
        )

    @classmethod
    def thaw(cls, frozen: dict[str, Any]) -> "Campaign":
        """The inverse of `frozen`. It reads none of the user's data, which a worker may not have."""
        return cls(
            parse_config(frozen["config"]),
            DataSummary(**frozen["survey"]),
            Rates(**frozen["rates"]),
            tuple(Line(**line) for line in frozen["lines"]),
            dict(frozen["strain_chunks"]),
            tuple(map(tuple, frozen["strain_ranges"])),
            {name: Grouping(*grouping) for name, grouping in frozen["groupings"].items()},
            tuple(map(tuple, frozen["unmarked_ranges"])),
            tuple(frozen["spoiled"]),
        )

    @cached_property
    def frozen(self) -> dict[str, Any]:
        groupings = {name: band.grouping for name, band in self.bands.items()}
        return {
            "config": self.config.model_dump(mode="json", by_alias=True, exclude_unset=True),
            "survey": asdict(self.survey),
            "rates": asdict(self.rates),
            "lines": [asdict(line) for line in self.lines],
            "strain_chunks": self.strain_chunks,
            "strain_ranges": self.strain_ranges,
            "groupings": self.earlier | groupings,
            "unmarked_ranges": self.unmarked_ranges,
            "spoiled": self.spoiled,
        }

    @cached_property
    def digests(self) -> dict[tuple[str, str | None], str]:
        """Where the stages keep theirs once worked out, by stage and band."""
        return {}

    @cached_property
    def before_corrections(self) -> "Campaign":
        return replace(self, uncorrected=True)

    @property
    def layout(self) -> Layout:
        return Layout(Path(self.config.output))

    @cached_property
    def model(self) -> Model:
        """In phase, its bins are those of a segment and its time is the barycentre's."""
        survey, coherence = self.survey, self.config.search.coherence
        if not coherence:
            return build_model(self.config.model, Run(survey.tsft, survey.start, survey.end))
        shortest, span = SHORTEST_COHERENCE * survey.tsft, survey.end - survey.start
        keys, top = self.config.model | {"roemer_delay": True}, self.config.bands.ranges[-1]
        if shortest <= coherence <= span:
            return build_model(keys, Run(coherence, survey.start, survey.end))
        region = Region(build_model(keys, Run(min(span, LONGEST_COHERENCE), survey.start, survey.end)), top)
        if coherence > span:
            raise InputError(
                f"search.coherence: {coherence:g} s is longer than the data. {coherence_advice(region, shortest)}."
            )
        fits = longest_stretch(region, MAX_DRIFT_IN_PHASE) >= math.ceil(shortest)
        remedy = f"Give at least {math.ceil(shortest)} seconds, or use" if fits else "Use"
        raise InputError(
            f"search.coherence: {coherence:g} s is too short for SFTs of {survey.tsft:g} s. {remedy} shorter SFTs."
        )

    @cached_property
    def bands(self) -> dict[str, Band]:
        """By name, in rising frequency. A band works out its bank only when asked."""
        return {band_name(edges[0]): self.band(edges) for edges in self.config.bands.ranges}

    def band(self, edges: tuple[float, float]) -> Band:
        earlier = self.earlier.get(band_name(edges[0]))
        return Band(self.config, self.survey, Region(self.model, edges), self.rates, self._outside, earlier)

    def lines_between(self, low: float, high: float) -> list[Line]:
        lows, highs = self._line_edges
        return [self.lines[k] for k in np.flatnonzero((lows <= high) & (highs >= low))]

    @cached_property
    def _line_edges(self) -> np.ndarray:
        return np.reshape([(line.low, line.high) for line in self.lines], (-1, 2)).T

    def strain_range(self, band: Band) -> tuple[int, int] | None:
        """The one of `strain_ranges` that holds the band."""
        return _holding(self.strain_ranges, band)

    def check(self, band: Band) -> None:
        """Refuse a band that no job could do."""
        if band.bins[0] < 0:
            raise InputError(f"bands: the band at {band.name} Hz and its wings reach below 0 Hz. Start higher.")
        boxes = band.engine.boxes.count
        require_bins(self.config.data, self.survey, *band.bins)
        if not self.config.data.simulate:
            warn_of_calibration(self.survey.n_sfts, self.survey.start, self.survey.end, band.region.band)
        if 8 * band.cells > MAX_BAND_BYTES:
            raise InputError(
                f"bands.width: the band at {band.name} Hz holds {band.bins[1]:,} bins of {band.n_sfts:,} SFTs, more "
                f"than the {MAX_BAND_BYTES / 1e9:g} GB of one job. Narrow the bands or the model's ranges."
            )
        if boxes > MAX_BOXES:
            raise InputError(
                f"search: the band at {band.name} Hz has {boxes:,} boxes, more than the limit of {MAX_BOXES:,}. "
                f"{_fewer_boxes(band)}"
            )

    @cached_property
    def _outside(self) -> dict[str, str]:
        lines = digest_of([asdict(line) for line in self.lines])
        model, imported = source_digest(self.config.model["name"]), import_digests(self.config.model["name"])
        return {"model": digest_of(model, imported) if imported else model, "model_file": model, "lines": lines}

    def _strain_ranges(self, before: dict[str, Any]) -> tuple[tuple[int, int], ...]:
        """Added bands get a range of their own, so that the SFTs of finished ones stay."""
        if not self.config.data.strain:
            return ()
        ranges = [(low, high) for low, high in before["strain_ranges"]]
        held = [_holding(ranges, band) for band in self.bands.values()]
        new = [band.bins for band, found in zip(self.bands.values(), held, strict=True) if not found]
        kept = [edges for edges in ranges if edges in held]
        if new:
            kept.append((math.floor(new[0][0] / self.survey.tsft), math.ceil(sum(new[-1]) / self.survey.tsft)))
        return tuple(kept)

    def _unmarked_ranges(self, before: dict[str, Any], chunks: Sequence[StrainChunk]) -> tuple[tuple[int, int], ...]:
        """They are examined once, and then stand until the strain, its settings or its chunks change."""
        config, names = self.config.data.strain, [unmarked_name(chunk.name) for chunk in chunks]
        if not config or before["survey"].get("fingerprint") != self.survey.fingerprint:
            return ()
        if "unmarked_ranges" in before:
            same = list(map(unmarked_name, before["strain_chunks"])) == names
            return tuple((low, high) for low, high in before["unmarked_ranges"] if same)
        folders = {(low, high): self.layout.strain_sfts / f"{low}-{high}" for low, high in before["strain_ranges"]}
        return tuple(edges for edges, folder in folders.items() if are_sound(config, chunks, folder, edges[0]))

    def _groupings(self, before: dict[str, Any]) -> dict[str, Grouping]:
        """Work already done keeps its jobs: new rates regroup nothing, and new settings no finished band."""
        groupings, search = before["groupings"], before["config"].get("search", {})
        same = all(search.get(key) == getattr(self.config.search, key) for key in ("boxes_per_job", "job_minutes"))
        kept = {
            name: Grouping(*grouping)
            for name, grouping in groupings.items()
            if self.layout.boxes(name).exists() or (same and self.layout.search_folder(name).exists())
        }
        # Where the record is lost, finished injections still show their jobs by their names.
        for name in {band_name(low) for low, _ in self.config.bands.ranges} - groupings.keys():
            total, spans = self.config.injections.count, self.layout.injection_spans(name)
            for size in sorted({len(span) for span in spans}):
                if spans.issuperset(in_equal_numbers(total, size)):
                    kept[name] = Grouping("", 0, 0, total, size)
        return kept


def _refuse_own_lines(data: DataConfig, layout: Layout) -> None:
    """The campaign would rewrite such a list, and so never be up to date."""
    for path in data.line_files:
        if data.clean and path.parent == layout.root.resolve() and path.match(found_lines_name("*")):
            raise InputError(f"data.lines: {path} is written by this campaign. Copy it elsewhere, and name the copy.")


def _fewer_boxes(band: Band) -> str:
    """Two keys set the number of boxes: whichever asks for more."""
    search = band.config.search
    by_size = band.engine.boxes.templates / search.templates_per_box
    remedy = "search.templates_per_box, or split the model's ranges over several configs."
    # A grid of boxes overshoots what was asked, so a little under the limit can be too many.
    if search.min_boxes <= max(MAX_BOXES / 2, min(by_size, MAX_BOXES)):
        return f"Raise {remedy}"
    lower = f"Lower search.min_boxes from {search.min_boxes:,}"
    return f"{lower}, and raise {remedy}" if by_size > MAX_BOXES else f"{lower}."


def _holding(ranges: Sequence[tuple[int, int]], band: Band) -> tuple[int, int] | None:
    tsft = band.survey.tsft
    return next((r for r in ranges if r[0] * tsft <= band.bins[0] and sum(band.bins) <= r[1] * tsft), None)
