"""Take a candidate up the ladder from one starting point, and apply the vetoes to the result."""

from dataclasses import dataclass, field

import numpy as np

from cwtracks.candidates.follow import vetoes
from cwtracks.candidates.follow.arrays import Names, Vector
from cwtracks.candidates.follow.coherent_data import ClimbOptions, InjectionSlot
from cwtracks.candidates.follow.fit import SignalFit
from cwtracks.candidates.follow.ladder import Ladder, StageResult
from cwtracks.kernels.batching import await_turn

QUICK = ClimbOptions(iterations=3)  # enough to dismiss noise
CAREFUL = ClimbOptions(iterations=8, shortest_step=0.02)  # for a candidate that has passed the stage's threshold
POLISH = ClimbOptions(iterations=12, shortest_step=1e-4)  # for the parameters that are reported
WIDE = ClimbOptions(tries=96, starts=4, iterations=6)  # for a candidate that may sit on a secondary maximum
# As the windows come to span a day, the Earth's rotation splits a broad peak on the sky into many.
WIDER = WIDE._replace(sky_tries=400, starts=6)
# A climb is exact only near its start, so it is repeated while it moves further than CONVERGED, in √mismatch.
CONVERGED, MOST_REPEATS = 0.15, 4
USUAL_GAIN = 1.15  # z should grow by √2 a stage. If it grows by less than this factor, a wide climb is tried too.
NEARLY_BEST = 0.85  # The best stage is the longest whose z is at least this share of the highest.
# A stage must recover this share of the ρ²/2 of any shorter stage. Short windows, which use no F-statistic, measure
# ρ²/2 badly and so ask for less. For long windows the share is lowered by NOISE_Z / z, to allow for noise.
KEPT_OF_SHORT, KEPT_OF_LONG, NOISE_Z = 0.4, 0.8, 4.0
# The first stage with this z decides whether a signal lasts, since on longer stages a wandering spin may lose phase.
DECISIVE_Z = 20.0


@dataclass(frozen=True)
class StageHistory:
    """The results of one run up the ladder, from the shortest stage to the longest."""

    results: list[StageResult]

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
        least = NEARLY_BEST * self.highest.z
        return ([result for result in self.results if result.stands_out and result.z >= least] or self.results)[-1]


@dataclass
class HierarchicalFollowUp:
    """Runs one candidate up the ladder, from any number of starting points."""

    ladder: Ladder
    added: InjectionSlot
    rng: np.random.Generator
    # On a GPU many candidates run at once. If this is set, one that stands out waits for the verdicts on those before
    # it, since one of them may be the same signal.
    takes_turns: bool
    # For each stage, this is the least ρ²/2 that a longer stage must recover.
    _least_half_snr2: dict[int, float] = field(default_factory=dict)
    _reasons: dict[tuple[StageResult, StageResult], str] = field(default_factory=dict)  # a cache for `veto_reason`
    _fitted: tuple[StageResult, SignalFit] | None = None  # a cache for `fit`

    def run(self, source: Vector, first: int, freed: Names, stop_early: bool = False) -> StageHistory:
        """Climb on each stage from the index `first` on, each time from the maximum of the stage before.

        The run ends early if z falls below the stage's threshold, if the candidate loses phase coherence, or if it is
        obviously an artefact when it first stands out. With `stop_early` it also ends as soon as it is confirmed.
        """
        results: list[StageResult] = []
        for index in range(first, len(self.ladder.data.stages)):
            stood_out = any(result.stands_out for result in results)
            # Once the candidate stands out, its polarisation is known and it is worth more work. Zeros leave that free.
            amplitudes = self._polarisation(results[-1], index) if stood_out else (0, 0)
            careful, wide = (x._replace(amplitudes=amplitudes) for x in (CAREFUL, WIDER if stood_out else WIDE))
            result = self.climb(source, index, careful if stood_out else QUICK, freed)
            if not (stood_out or result.stands_out or result.z >= self.ladder.threshold(result)):
                return StageHistory([*results, result])
            result = self._converged(result, careful)
            # Too small a gain suggests a secondary maximum.
            if results and result.z < USUAL_GAIN * results[-1].z:
                wider = self._converged(self.climb(source, index, wide, freed), careful)
                result = max(result, wider, key=lambda each: each.z)
            if (stood_out or result.stands_out) and not self._keeps_phase(result) and results:
                break
            results.append(result)
            if result.stands_out and stop_early and not self.veto_reason(StageHistory([result])):
                break
            if result.stands_out and not stood_out and self.is_obvious_artefact(result):
                break
            if result.stands_out and not stood_out and self.takes_turns:
                self.await_turn()
            source = result.source
        return StageHistory(results)

    def await_turn(self) -> None:
        """Wait for the verdicts on earlier candidates. Hundreds may be waiting, so the cached samples are dropped."""
        self._fitted = None
        await_turn()

    def climb(self, source: Vector, index: int, options: ClimbOptions, freed: Names) -> StageResult:
        """Climb once on the stage `index`, with this candidate's injection and random numbers."""
        return self.ladder.climb(source, self.added, index, options, freed, self.rng)

    def polished(self, history: StageHistory) -> StageHistory:
        """Converge tightly on the best stage, and return the history up to that stage."""
        best = history.best
        # A climb is exact only near its start, so a second one sets out from the maximum of the first.
        for _ in range(2):
            best = self.climb(best.source, best.index, POLISH, history.freed)
        return StageHistory([*(result for result in history.results if result.index < best.index), best])

    def fit(self, result: StageResult) -> SignalFit:
        """Return the signal that fits the data along a result's track. Several vetoes ask for it, so it is cached."""
        if self._fitted is None or self._fitted[0] is not result:
            data = self.ladder.data
            self._fitted = result, SignalFit(data.read(result.source, self.added), data.stages[result.index])
        return self._fitted[1]

    def veto_reason(self, history: StageHistory) -> str:
        """Return why a history that stands out is an artefact, or an empty string if it passes all vetoes."""
        best = history.best
        # The second result is the decisive one: the first to reach DECISIVE_Z, or the best if no earlier one does.
        key = best, next((each for each in history.results if each.z >= DECISIVE_Z and each.index <= best.index), best)
        if key not in self._reasons:
            self._reasons[key] = self._apply_vetoes(*key)
        return self._reasons[key]

    def is_obvious_artefact(self, result: StageResult) -> bool:
        """Return whether the result fails a veto so badly that no template would pass."""
        one_detector = vetoes.in_one_detector(self.fit(result), result.z, result.variance_per_z, obviously=True)
        return one_detector or vetoes.is_line_at_rest(self.fit(result), obviously=True)

    def _apply_vetoes(self, result: StageResult, decisive: StageResult) -> str:
        """Return the first veto that the `result` fails. Its duration is tested on the stage of `decisive`."""
        fit, data = self.fit(result), self.ladder.data
        if vetoes.in_one_detector(fit, result.z, result.variance_per_z):
            return vetoes.ONE_DETECTOR
        # No line follows the Earth's orbit in phase over all the data, unless freed parameters help the template to
        # fit.
        unmistakable = fit.stage.fully_coherent and not result.freed and data.resolves_earth_orbit(result.source)
        on_track = vetoes.line_on_track(fit, data.stages, unmistakable)
        if on_track != vetoes.LIKE_A_LINE and vetoes.is_line_at_rest(fit):
            return vetoes.DOPPLER_OFF
        early = fit if decisive is result else SignalFit(fit.track, data.stages[decisive.index])
        if vetoes.in_short_time(early, decisive.z, decisive.variance_per_z):
            return vetoes.SHORT_TIME
        return on_track

    def _polarisation(self, below: StageResult, index: int) -> tuple[complex, complex]:
        """Return the unit amplitudes of a and b that the stage `below` has fitted, or zeros to allow any polarisation.

        Over hours the antenna patterns turn, and a wrong polarisation can mimic that with a shift in frequency. The
        peak is then flat over a few cycles a day, and the longer stages would lose a template that drifts along it. A
        fixed polarisation prevents this. Stages that use the F-statistic get zeros.
        """
        v = self.fit(below).amplitudes
        if self.ladder.data.stages[index].window.whitened or not v.any():
            return 0, 0
        return complex(v[0] / np.linalg.norm(v)), complex(v[1] / np.linalg.norm(v))

    def _converged(self, result: StageResult, options: ClimbOptions) -> StageResult:
        """Repeat the climb from its own maximum until it hardly moves."""
        for _ in range(MOST_REPEATS):
            if result.maximum.distance < CONVERGED:
                break
            result = self.climb(result.source, result.index, options, result.freed)
        return result

    def _keeps_phase(self, result: StageResult) -> bool:
        """Return whether the result recovers enough of the ρ²/2 of shorter stages. If so, note what longer ones need.

        The bar holds for all of the candidate's runs, so that starting afresh does not lower it.
        """
        half_snr2, least_by_stage = self.fit(result).half_snr2, self._least_half_snr2
        if half_snr2 < max((least for index, least in least_by_stage.items() if index < result.index), default=0):
            return False
        share = KEPT_OF_LONG - NOISE_Z / max(result.z, 1) if self.fit(result).stage.window.whitened else KEPT_OF_SHORT
        least_by_stage[result.index] = max(least_by_stage.get(result.index, 0), share * half_snr2)
        return True
