"""The false alarm of a result whose place an earlier fit has foretold."""

import math
from dataclasses import replace

import numpy as np

from cwtracks.candidates.confirm.estimate import Epoch, Estimate
from cwtracks.candidates.follow.arrays import Names, Rng, Vector
from cwtracks.candidates.follow.coherence_stages import CoherenceStage, false_alarm
from cwtracks.candidates.follow.coherent_data import ClimbOptions, CoherentData, InjectionSlot
from cwtracks.candidates.follow.history import StageResult
from cwtracks.candidates.follow.ladder import Ladder
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.models.base import Templates
from cwtracks.statistic.detection import DetectionStatistic


class RegionLadder(Ladder):
    """A ladder on which a result inside one region is charged only for the trials of that region.

    That holds if the data are independent of those that gave the region. A result outside it is charged for the whole
    campaign, like any other candidate.
    """

    def __init__(
        self,
        data: CoherentData,
        statistic: DetectionStatistic,
        settings: FollowUpSettings,
        typical: Templates,
        region: Estimate,
    ) -> None:
        super().__init__(data, statistic, settings, typical)
        self.region = region.at(Epoch.of(data.space.region.model))
        self.radius = region.radius(settings.false_dismissal)

    def climb(
        self, source: Vector, added: InjectionSlot, stage: CoherenceStage, options: ClimbOptions, freed: Names, rng: Rng
    ) -> StageResult:
        result = super().climb(source, added, stage, options, freed, rng)
        chance = self._false_alarm(result)
        if chance >= result.false_alarm or not self._is_inside(result):
            return result
        return replace(result, false_alarm=chance, stands_out=chance < self.settings.false_alarm)

    def _false_alarm(self, result: StageResult) -> float:
        """Return the probability that Gaussian noise is as loud somewhere in the region, on some stage."""
        root, n = self.region.root, self.region.dimensions
        # A cube with this edge has the volume of the ball of n dimensions.
        edge = self.radius * math.sqrt(math.pi) / math.gamma(n / 2 + 1) ** (1 / n)
        metric = root @ result.maximum.metric @ root.T
        return false_alarm(result.maximum, metric, np.full(len(root), edge), searches=len(self.data.stages))

    def _is_inside(self, result: StageResult) -> bool:
        """Return whether a result lies in the region, within its `peak_errors`."""
        root = result.peak_errors(self.settings.weakest_z)
        peak = replace(self.region, source=result.source, root=root)
        return self.region.joined(peak, np.asarray(root.any(axis=0))).agreement > self.settings.false_dismissal
