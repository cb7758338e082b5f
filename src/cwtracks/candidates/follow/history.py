"""The results of one run up the ladder, and which of two runs is the better."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cwtracks.candidates.follow.arrays import Matrix, Names, Vector
from cwtracks.candidates.follow.climb import LocalMaximum
from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.settings import FollowUpSettings

TWO_F_PER_Z = 8**0.5  # the standard deviation of 2F in noise, which converts a fully coherent z


class Start(NamedTuple):
    """Where a run up the ladder begins."""

    source: Vector
    stage: CoherenceStage
    freed: Names = ()
    dismissible: bool = True  # If false, the run goes on to full coherence however low its z.


@dataclass(frozen=True, eq=False)
class StageResult:
    """The best fit on one stage."""

    stage: CoherenceStage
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

    def peak_errors(self, weakest_z: float) -> Matrix:
        """Return independent steps of one σ in the place of the peak, as rows. z counts as at least `weakest_z`.

        The stage has the metric g and a peak z exp(-Δ g Δ). Noise of variance v shifts that peak by an error with the
        covariance v g⁻¹ / 2z².
        """
        z = max(self.z, weakest_z)
        return np.asarray(self.maximum.unit_steps * np.sqrt((1 + self.variance_per_z * z) / 2) / z)

    @property
    def shorter_z(self) -> np.ndarray:
        """z on each shorter stage, of the template from which the last climb set out. The last stage gives none."""
        # Entry k of `moments.z` is for windows of 2ᵏ blocks. The last stage has no doublings.
        shorter = self.maximum.moments.z[: int(self.stage.window.doublings)]
        return np.asarray(shorter[len(shorter) - self.stage.index :])


@dataclass(frozen=True, eq=False)
class StageHistory:
    """The results of one run up the ladder, from the shortest stage to the longest."""

    results: list[StageResult]
    settings: FollowUpSettings

    @property
    def freed(self) -> Names:
        return self.results[0].freed

    @property
    def stands_out(self) -> bool:
        return any(result.stands_out for result in self.results)

    @property
    def highest(self) -> StageResult:
        """The result with the highest z, among those that stand out if any do."""
        return max([each for each in self.results if each.stands_out] or self.results, key=lambda each: each.z)

    @property
    def best(self) -> StageResult:
        """The longest stage that stands out with nearly the highest z, or the last stage if none stands out."""
        least = self.settings.nearly_best * self.highest.z
        return ([result for result in self.results if result.stands_out and result.z >= least] or self.results)[-1]

    @property
    def decisive(self) -> StageResult:
        """The first stage that reaches `decisive_z`, or the best if no earlier one does."""
        best = self.best
        return next(each for each in self.results if each.z >= self.settings.decisive_z or each is best)

    def then(self, result: StageResult) -> "StageHistory":
        """Return the history with this `result` as its last, in place of any on the same or a longer stage."""
        shorter = (each for each in self.results if each.stage.index < result.stage.index)
        return StageHistory([*shorter, result], self.settings)

    def z_by_stage(self, n_stages: int) -> np.ndarray:
        """Return z on each stage, with NaN where the run gives none."""
        z, shorter = np.full(n_stages, np.nan), self.results[0].shorter_z
        z[: len(shorter)] = shorter
        z[[result.stage.index for result in self.results]] = [result.z for result in self.results]
        return z

    def or_better(self, other: "StageHistory") -> "StageHistory":
        """Return the `other` run if it is better than this one, and else this one.

        A run that stands out beats one that does not. If both do, z decides, with a penalty for freed parameters and a
        preference for full coherence. If neither does, `other` needs a higher z and no freed parameters.
        """
        if self.stands_out != other.stands_out:
            return self if self.stands_out else other
        # `more` counts the further parameters that `other` frees. If it is negative, the penalty becomes a bonus.
        more, gain = len(other.freed) - len(self.freed), other.highest.z / max(self.highest.z, 1)
        if not self.stands_out:
            return other if gain > 1 and not other.freed else self
        settings, coherent, other_coherent = self.settings, *(x.best.stage.fully_coherent for x in (self, other))
        if coherent and other_coherent:
            needed = np.sign(more) * settings.worth_freeing(abs(more))
            return other if TWO_F_PER_Z * (other.best.z - self.best.z) > needed else self
        if coherent != other_coherent and 1 / settings.incoherent_gain < gain < settings.incoherent_gain:
            return self if coherent else other
        return other if gain > (settings.freed_gain ** np.sign(more) if more else settings.better_gain) else self
