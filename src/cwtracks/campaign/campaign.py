"""A config together with what is known of its data: all that the plan and the jobs are made from."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cwtracks.bank.region import Region
from cwtracks.campaign import sources
from cwtracks.campaign.band import Band
from cwtracks.campaign.config import Config, load_config, parse_config
from cwtracks.campaign.digests import digest_of, versioned
from cwtracks.campaign.layout import Layout, band_name
from cwtracks.campaign.model_config import build_model, source_digest
from cwtracks.campaign.model_imports import import_digests
from cwtracks.campaign.rates import load_rates
from cwtracks.campaign.strain import strain_chunks
from cwtracks.data.lines import Line
from cwtracks.engine.base import Rates
from cwtracks.errors import InputError
from cwtracks.models import Model, Run

MAX_JOBS = 200_000
MAX_BOXES = 5_000_000  # per band
MAX_BAND_BYTES = 4e9  # of one band's complex SFTs


@dataclass(frozen=True)
class Campaign:
    config: Config
    survey: sources.Survey
    rates: Rates
    lines: tuple[Line, ...] = ()
    strain_chunks: dict[str, list[str]] = field(default_factory=dict)  # the files of each, by its name
    strain_ranges: tuple[tuple[int, int], ...] = ()  # whole hertz; SFTs are made from strain once for each
    earlier: dict[str, tuple[str, int]] = field(default_factory=dict)  # see Band.earlier

    @classmethod
    def load(cls, path: str | Path) -> "Campaign":
        return cls.of(load_config(path))

    @classmethod
    def of(cls, config: Config) -> "Campaign":
        """Reads the data's headers, and writes nothing before the campaign has an output folder."""
        layout, data = Layout(Path(config.output)), config.data
        cache = layout.cache if layout.cache.is_dir() else None
        try:
            before = json.loads(layout.campaign.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            before = {"groupings": {}, "config": {}, "strain_ranges": [], "survey": {}}
        survey = sources.survey(data, cache, before["survey"].get("contents"))
        chunks = {chunk.name: list(map(str, chunk.files)) for chunk in strain_chunks(data, cache)}
        lines = tuple(sources.known_lines(data, list(survey.n_sfts)))
        campaign = cls(config, survey, load_rates(), lines, chunks)
        return replace(campaign, strain_ranges=campaign._strain_ranges(before), earlier=campaign._groupings(before))

    @classmethod
    def thaw(cls, frozen: dict[str, Any]) -> "Campaign":
        """The inverse of `frozen`. It reads none of the user's data, which a worker may not have."""
        return cls(
            parse_config(frozen["config"]),
            sources.Survey(**frozen["survey"]),
            Rates(**frozen["rates"]),
            tuple(Line(**line) for line in frozen["lines"]),
            dict(frozen["strain_chunks"]),
            tuple(map(tuple, frozen["strain_ranges"])),
            {name: tuple(grouping) for name, grouping in frozen["groupings"].items()},
        )

    @cached_property
    def frozen(self) -> dict[str, Any]:
        groupings = {name: (band.digests["search"], band.boxes_per_job) for name, band in self.bands.items()}
        return {
            "config": self.config.model_dump(mode="json", by_alias=True, exclude_unset=True),
            "survey": asdict(self.survey),
            "rates": asdict(self.rates),
            "lines": [asdict(line) for line in self.lines],
            "strain_chunks": self.strain_chunks,
            "strain_ranges": self.strain_ranges,
            "groupings": self.earlier | groupings,
        }

    @cached_property
    def digest(self) -> str:
        """Of all that decides the tables and the report."""
        return versioned("tables", digest_of([band.digests["inject"] for band in self.bands.values()]))

    @property
    def layout(self) -> Layout:
        return Layout(Path(self.config.output))

    @cached_property
    def model(self) -> Model:
        return build_model(self.config.model, Run(self.survey.tsft, self.survey.start, self.survey.end))

    @cached_property
    def bands(self) -> dict[str, Band]:
        """By name, in rising frequency. A band works out its bank only when asked."""
        return {band_name(edges[0]): self.band(edges) for edges in self.config.bands.ranges}

    def band(self, edges: tuple[float, float]) -> Band:
        earlier = self.earlier.get(band_name(edges[0]))
        return Band(self.config, self.survey, Region(self.model, edges), self.rates, self._outside, earlier)

    def strain_sfts(self, band: Band, layout: Layout) -> list[Path]:
        """The files made from strain that hold the band."""
        held = _holding(self.strain_ranges, band)
        return [layout.strain_sfts(f"{held[0]}-{held[1]}", chunk) for chunk in self.strain_chunks] if held else []

    def check(self) -> None:
        """Refuse what no job could do, and campaigns too large to schedule."""
        jobs = len(self.strain_chunks) * len(self.strain_ranges)
        # From the top, where a band is largest and a refusal comes soonest.
        for name, band in reversed(self.bands.items()):
            if band.bins[0] < 0:
                raise InputError(f"bands: the band at {name} Hz and its wings reach below 0 Hz. Start higher.")
            boxes = band.engine.boxes.count
            sources.require_bins(self.config.data, self.survey, *band.bins)
            if 8 * band.n_sfts * band.bins[1] > MAX_BAND_BYTES:
                raise InputError(
                    f"bands.width: the band at {name} Hz holds {band.bins[1]:,} bins of {band.n_sfts:,} SFTs, more "
                    f"than the {MAX_BAND_BYTES / 1e9:g} GB of one job. Narrow the bands or the model's ranges."
                )
            if boxes > MAX_BOXES:
                raise InputError(
                    f"search: the band at {name} Hz has {boxes:,} boxes, more than the limit of {MAX_BOXES:,}. "
                    f"{_fewer_boxes(band)}"
                )
            jobs += band.n_search_jobs + len(band.inject_jobs) + 4
            if jobs > MAX_JOBS:
                raise InputError(
                    f"search: this campaign has more than {MAX_JOBS:,} jobs. Raise search.job_minutes or "
                    "search.boxes_per_job, or split the bands over several configs, each with its own output."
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

    def _groupings(self, before: dict[str, Any]) -> dict[str, tuple[str, int]]:
        """Work already done keeps its jobs: new rates regroup nothing, and new settings no finished band."""
        groupings, search = before["groupings"], before["config"].get("search", {})
        same = all(search.get(key) == getattr(self.config.search, key) for key in ("boxes_per_job", "job_minutes"))
        return {
            name: (digest, size)
            for name, (digest, size) in groupings.items()
            if self.layout.band_file(name, "boxes").exists()
            or (same and self.layout.part(name, "search", "").parent.exists())
        }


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
