"""The statistics, and the choice among them."""

from cwtracks.statistic.detection import DetectionStatistic, Settings, StatisticFactory
from cwtracks.statistic.power.statistic import WeightedPower
from cwtracks.statistic.semicoherent.statistic import Semicoherent

PAPER_STATISTIC = WeightedPower
# The first that a config asks for is taken. The paper's serves any config, so it stays last.
STATISTICS: list[type[DetectionStatistic]] = [Semicoherent, PAPER_STATISTIC]


def choose_statistic(search: Settings) -> StatisticFactory:
    return next(StatisticFactory(kind, own) for kind in STATISTICS if (own := kind.settings_in(search)) is not None)
