"""The list of statistics, and the choice among them by the config."""

from cwtracks.statistic.detection import DetectionStatistic, Settings, StatisticFactory
from cwtracks.statistic.power.statistic import WeightedPower
from cwtracks.statistic.semicoherent.long_segments import LongSegments
from cwtracks.statistic.semicoherent.long_segments import blocks_per_half as blocks_per_half
from cwtracks.statistic.semicoherent.statistic import Semicoherent

PAPER_STATISTIC = WeightedPower
# The first statistic that a config asks for is used. The paper's statistic accepts any config, so it must stay last.
STATISTICS: list[type[DetectionStatistic]] = [LongSegments, Semicoherent, PAPER_STATISTIC]


def choose_statistic(search: Settings) -> StatisticFactory:
    """Return the factory of the statistic that the config's `search` section asks for."""
    return next(StatisticFactory(kind, own) for kind in STATISTICS if (own := kind.settings_in(search)) is not None)
