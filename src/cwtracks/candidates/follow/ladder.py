"""The rungs' tests: what is dismissed, and what stands out from Gaussian noise."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from cwtracks.candidates.follow.climb import LocalMaximum
from cwtracks.candidates.follow.coherence_stages import log_looks, log_tail
from cwtracks.candidates.follow.coherent_data import CoherentData, Injected, Work
from cwtracks.kernels.together import together
from cwtracks.models.base import Templates, take
from cwtracks.statistic.detection import DetectionStatistic

LOOK = Work(starts=0)
KEPT = 0.9  # of a weak signal's z, which the climb is counted on to find


@dataclass(frozen=True)
class Rules:
    weakest_z: float  # the mean z, in the search, of the weakest signal to protect
    false_dismissal: float  # the chance that a rung's threshold dismisses it
    false_alarm: float  # the chance that Gaussian noise gives a signal anywhere in the campaign
    n_bands: int  # at most


@dataclass(frozen=True, eq=False)
class Step:
    rung: int
    opened: tuple[str, ...]
    summit: LocalMaximum
    false_alarm: float  # in the whole campaign
    stands_out: bool

    @property
    def z(self) -> float:
        return float(self.summit.z)

    @property
    def source(self) -> np.ndarray:
        return np.asarray(self.summit.source)


class Ladder:
    """The gain of each rung over the search is measured on the `typical` tracks."""

    def __init__(self, ground: CoherentData, statistic: DetectionStatistic, rules: Rules, typical: Templates) -> None:
        self.ground, self.rules, self._statistic, self._typical = ground, rules, statistic, typical
        self._gains: dict[int, float] = {}

    def step(
        self,
        source: np.ndarray,
        added: Injected,
        rung: int,
        work: Work,
        opened: tuple[str, ...],
        rng: np.random.Generator,
    ) -> Step:
        """The false alarm is that of searching all of the campaign's space on every rung, with every opening."""
        ground = self.ground
        summit = ground.climb(source, added, ground.rungs[rung], work, opened, rng)
        log_chance = log_tail(summit.z, float(summit.moments.heaviest))
        looks = log_looks(summit.metric, ground.space.lengths(source, opened), log_chance)
        searches = self.rules.n_bands * 2 ** len(ground.space.openable) * len(ground.rungs)
        false_alarm = -math.expm1(-searches * math.exp(min(log_chance + looks, 10)))
        return Step(rung, opened, summit, false_alarm, false_alarm < self.rules.false_alarm)

    def threshold(self, step: Step) -> float:
        """What the weakest protected signal falls below with the chance `false_dismissal`."""
        if step.rung not in self._gains:
            self._gains[step.rung] = self._gain(step.rung)
        mean = KEPT * self.rules.weakest_z * self._gains[step.rung]
        deviation = math.sqrt(1 + float(step.summit.moments.variance_per_z) * mean)
        return mean + float(ndtri(self.rules.false_dismissal)) * deviation

    def _gain(self, rung: int) -> float:
        """A signal's z on a rung over its z in the search, for the polarisation that gains least."""
        ground, angle = self.ground, np.linspace(0, np.pi, 16, endpoint=False)
        terms = np.stack([np.cos(angle) ** 2, np.sin(2 * angle), np.sin(angle) ** 2])

        def gain(k: int) -> float:
            p = take(self._typical, [k])
            step = self.step(ground.space.timing.vector(p), ground.nothing, rung, LOOK, (), np.random.default_rng(0))
            here = step.summit.moments.response @ terms * (ground.spectrogram.sqrt_sn / ground.unit) ** 2
            return float((here / (self._in_search[k] @ terms)).min())

        # By themselves, so that no other candidate begins the same work meanwhile.
        return max(float(np.median(list(together(partial(gain, k) for k in range(len(self._in_search)))))), 0.0)

    @cached_property
    def _in_search(self) -> list[np.ndarray]:
        """Each typical track's mean z for a unit of a², ab and b²."""
        tracks = (take(self._typical, [k]) for k in range(len(self._typical["f0"])))
        return [self._statistic.response(p).z_per_pattern[[0, 2, 1]] for p in tracks]
