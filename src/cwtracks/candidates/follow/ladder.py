"""The two tests of a stage's result: whether it stands out from Gaussian noise, and whether it is dismissed."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from cwtracks.arrays import Float
from cwtracks.candidates.follow.arrays import Names, Rng, Vector
from cwtracks.candidates.follow.climb import LocalMaximum
from cwtracks.candidates.follow.coherence_stages import log_tail, log_trials
from cwtracks.candidates.follow.coherent_data import ClimbOptions, CoherentData, InjectionSlot
from cwtracks.kernels.batching import run_batched
from cwtracks.models.base import Templates, take
from cwtracks.statistic.detection import DetectionStatistic

SCORE_ONLY = ClimbOptions(starts=0)  # scores the source without moving it
KEPT = 0.9  # The thresholds assume that a climb finds this share of a weak signal's z.


@dataclass(frozen=True)
class FollowUpRules:
    """The user's settings for the verdicts. The names of the fields enter the digests."""

    weakest_z: float  # the mean z, in the search, of the weakest signal to protect
    false_dismissal: float  # the probability that one stage's threshold dismisses that signal
    false_alarm: float  # the probability that Gaussian noise gives a signal anywhere in the campaign
    n_bands: int  # an upper bound on the number of bands in the campaign


@dataclass(frozen=True, eq=False)
class StageResult:
    """The result of one climb."""

    index: int  # the stage's place in the ladder
    freed: Names
    maximum: LocalMaximum
    false_alarm: float  # the probability in the whole campaign
    stands_out: bool

    @property
    def z(self) -> float:
        return float(self.maximum.z)

    @property
    def source(self) -> Vector:
        return np.asarray(self.maximum.source)

    @property
    def variance_per_z(self) -> float:
        return float(self.maximum.moments.variance_per_z)


class Ladder:
    """Climbs on any stage and judges the result. The thresholds are calibrated on the `typical` templates."""

    def __init__(
        self, data: CoherentData, statistic: DetectionStatistic, rules: FollowUpRules, typical: Templates
    ) -> None:
        self.data, self.rules, self._statistic, self._typical = data, rules, statistic, typical
        self._gains: dict[int, float] = {}

    def climb(
        self, source: Vector, added: InjectionSlot, index: int, options: ClimbOptions, freed: Names, rng: Rng
    ) -> StageResult:
        """Climb from the `source` on one stage, and return the maximum with its false-alarm probability.

        The probability is cautious. It assumes that all of the campaign's parameter space was searched on every stage,
        with every choice of freed parameters.
        """
        maximum = self.data.climb(source, added, self.data.stages[index], options, freed, rng)
        log_chance = log_tail(maximum.z, float(maximum.moments.heaviest))
        log_templates = log_trials(maximum.metric, self.data.space.lengths(source, freed), log_chance)
        searches = self.rules.n_bands * 2 ** len(self.data.space.freeable) * len(self.data.stages)
        # This is 1 - exp(-N) for N expected false alarms. The cap of 10 avoids an overflow where the result is 1
        # anyway.
        false_alarm = -math.expm1(-searches * math.exp(min(log_chance + log_templates, 10)))
        return StageResult(index, freed, maximum, false_alarm, false_alarm < self.rules.false_alarm)

    def threshold(self, result: StageResult) -> float:
        """Return the z below which the weakest protected signal falls with the chance `false_dismissal`."""
        if result.index not in self._gains:
            self._gains[result.index] = self._gain(result.index)
        mean = KEPT * self.rules.weakest_z * self._gains[result.index]
        deviation = math.sqrt(1 + result.variance_per_z * mean)
        # `ndtri` is the quantile of the normal distribution, and is negative for a small probability.
        return mean + float(ndtri(self.rules.false_dismissal)) * deviation

    def _gain(self, index: int) -> float:
        """Return a signal's z on a stage over its z in the search.

        This is the median over the typical templates, each with the linear polarisation that gains least.
        """
        data, angle = self.data, np.linspace(0, np.pi, 16, endpoint=False)
        # A linear polarisation is cos θ a + sin θ b. These are the factors of a², ab and b² in its square.
        terms = np.stack([np.cos(angle) ** 2, np.sin(2 * angle), np.sin(angle) ** 2])

        def gain(k: int) -> float:
            source = data.space.timing.vector(take(self._typical, [k]))
            result = self.climb(source, data.no_injection, index, SCORE_ONLY, freed=(), rng=np.random.default_rng(0))
            # This is the mean z on this stage at depth 1, where the amplitude is √Sn, for each polarisation.
            here = result.maximum.moments.response @ terms * (data.spectrogram.sqrt_sn / data.unit) ** 2
            return float((here / (self._in_search[k] @ terms)).min())

        # These run as a pool of their own, so that no other candidate begins the same work meanwhile.
        return max(float(np.median(list(run_batched(partial(gain, k) for k in range(len(self._in_search)))))), 0.0)

    @cached_property
    def _in_search(self) -> list[Float[np.ndarray, " 3"]]:
        """For each typical template, the search's mean z at depth 1 for a unit of a², of ab and of b²."""
        tracks = (take(self._typical, [k]) for k in range(len(self._typical["f0"])))
        # `z_per_pattern` has the order a², b², ab.
        return [self._statistic.response(p).z_per_pattern[[0, 2, 1]] for p in tracks]
