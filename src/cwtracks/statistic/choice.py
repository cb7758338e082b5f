"""The statistics, and the choice among them."""

from cwtracks.statistic.base import Recipe, Settings, Statistic
from cwtracks.statistic.in_phase.statistic import InPhase
from cwtracks.statistic.power.statistic import WeightedPower

PAPER_STATISTIC = WeightedPower
# The first that a config asks for is taken. The paper's serves any config, so it stays last.
STATISTICS: list[type[Statistic]] = [InPhase, PAPER_STATISTIC]


def choose_statistic(search: Settings) -> Recipe:
    return next(Recipe(kind, own) for kind in STATISTICS if (own := kind.settings_in(search)) is not None)
