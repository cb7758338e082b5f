"""The work on which a device is tested: a binary search like the paper's, in one band of simulated noise."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from cwtracks.commands.score import data_of
from cwtracks.config.schema import parse_config
from cwtracks.engine.base import Progress, Rates
from cwtracks.engine.folded.engine import Folded
from cwtracks.engine.lookup.engine import Direct, Sliding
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


class Workload:
    """The band, with its SFTs, its statistic and its engines."""

    def __init__(self) -> None:
        config = parse_config(CONFIG)
        # The stored rates are not read, because `cwtracks bench` must work when their file is damaged.
        campaign = Campaign(config, summarise_data(config.data), Rates())
        (self.band,) = campaign.bands.values()
        data, sfts = data_of(campaign, self.band, self.band.bins, with_sfts=True)
        assert sfts is not None and isinstance(self.band.engine, Folded)
        self.sfts, self.folded, self.statistic = sfts, self.band.engine, WeightedPower(data, campaign.model, {}, None)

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
