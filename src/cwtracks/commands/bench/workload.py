"""The work on which a device is tested: a binary search like the paper's, in one band of simulated noise."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

from cwtracks.commands.score import data_of
from cwtracks.config.schema import parse_config
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.engine.base import Progress, Rates
from cwtracks.engine.folded.engine import Folded
from cwtracks.engine.lookup.engine import Direct, Sliding
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.sources.summary import summarise_data
from cwtracks.statistic.power.statistic import WeightedPower

CONFIG = {
    "output": "unused",
    "data": {"simulate": {"start": 1238166018, "duration_days": 60, "sqrt_sn": 1e-23}},
    "bands": {"starts": [110.5]},
    "model": {"name": "binary", "asini": [9, 11], "period_days": [7, 11]},
    "search": {"engine": "folded", "min_boxes": 1000},
}
# This is for the engine `tree`, which has a statistic of its own.
LONG_SEGMENTS = CONFIG | {
    "data": {"simulate": {"start": 1238166018, "duration_days": 20, "sqrt_sn": 1e-23}},
    "model": {"name": "isolated", "alpha": [2, 2.05], "delta": [0.5, 0.55], "f1": [-2e-9, 0]},
    "search": {"coherence": 43_200, "min_boxes": 50},
}


def band_of(config: dict[str, Any]) -> tuple[Band, Spectrogram, SFTs]:
    """Return a config's only band, with its data."""
    parsed = parse_config(config)
    # The stored rates are not read, because `cwtracks bench` must work when their file is damaged.
    campaign = Campaign(parsed, summarise_data(parsed.data), Rates())
    (band,) = campaign.bands.values()
    data, sfts = data_of(campaign, band, band.bins, with_sfts=True)
    assert sfts is not None
    return band, data, sfts


class Workload:
    """The band, with its SFTs, its statistic and its engines."""

    def __init__(self) -> None:
        self.band, data, self.sfts = band_of(CONFIG)
        assert isinstance(self.band.engine, Folded)
        self.folded, self.statistic = self.band.engine, WeightedPower(data, self.band.region.model, {}, None)

    @cached_property
    def look_up_engines(self) -> tuple[Direct, Sliding]:
        """The direct and the sliding engine, with the same settings of the bank as the folded one."""
        bank = self.band.region, self.band.extent, self.folded.boxes.settings, self.folded.count_sigmas
        return Direct(*bank), Sliding(*bank)

    @cached_property
    def coarse(self) -> Folded:
        """The folded engine with `search.coarse_pass`."""
        return replace(self.folded, coarse_pass=True)

    def sweep_last_shapes(self, engine: Direct, count: int) -> Iterator[tuple[float, Progress]]:
        """Return the engine's search of only the last `count` track shapes in its first tile (group of boxes)."""
        # Pretend that a sweep has done all the other shapes and found nothing, and resume it from there.
        start = Progress(max(int(engine.bank.count(0)) - count, 0), engine.start().toplist)
        return engine.sweep(self.statistic, range(engine.tile_size), start)
