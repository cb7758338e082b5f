"""One way up the rungs, and the vetoes on where it ends."""

from dataclasses import dataclass, field

import numpy as np

from cwtracks.candidates.follow import vetoes
from cwtracks.candidates.follow.coherent_data import Injected, Work
from cwtracks.candidates.follow.fit import Fit
from cwtracks.candidates.follow.ladder import Ladder, Step
from cwtracks.kernels.together import await_turn

QUICK, STEADY, POLISH = Work(steps=3), Work(steps=8, shortest_step=0.02), Work(steps=12, shortest_step=1e-4)
WIDE = Work(tries=96, starts=4, steps=6)
# As the windows come to span a day, the Earth's rotation splits a broad peak on the sky into many.
WIDER = WIDE._replace(sky_tries=400, starts=6)
SETTLED, MOST_ROUNDS = 0.15, 4  # a climb that went further is repeated from its summit, where it is more exact
USUAL_GAIN = 1.15  # z should grow by √2 a rung; with less, a wider look is taken
NEARLY_BEST = 0.85  # of the highest z; the longest rung that has so much is the best
# A rung must keep in phase such a share of the energy that a shorter one found. Windows under a day measure that badly.
KEPT_OF_SHORT, KEPT_OF_LONG, NOISE_Z = 0.4, 0.8, 4.0
PLAIN_Z = 20.0  # a rung with so much z decides whether a signal lasts: on longer ones a wandering spin may stray


@dataclass(frozen=True)
class StageHistory:
    steps: list[Step]

    @property
    def opened(self) -> tuple[str, ...]:
        return self.steps[0].opened

    @property
    def stands_out(self) -> bool:
        return any(step.stands_out for step in self.steps)

    @property
    def highest(self) -> Step:
        return max([step for step in self.steps if step.stands_out] or self.steps, key=lambda step: step.z)

    @property
    def best(self) -> Step:
        """For a candidate that never stood out, the last."""
        good = [step for step in self.steps if step.stands_out and step.z >= NEARLY_BEST * self.highest.z]
        return (good or self.steps)[-1]


@dataclass
class HierarchicalFollowUp:
    """Of one candidate."""

    ladder: Ladder
    added: Injected
    rng: np.random.Generator
    takes_turns: bool  # an earlier candidate may be the same signal, so a long climb waits for its verdict
    _least_energy: dict[int, float] = field(default_factory=dict)  # that each rung asks of those above it
    _objections: dict[tuple[Step, Step], str] = field(default_factory=dict)
    _fitted: tuple[Step, Fit] | None = None

    def ascend(self, source: np.ndarray, first: int, opened: tuple[str, ...], hasty: bool = False) -> StageHistory:
        """Until it is dismissed, is plainly a line or loses the phase; if `hasty`, also once it is confirmed."""
        steps: list[Step] = []
        for rung in range(first, len(self.ladder.ground.rungs)):
            stood_out = any(step.stands_out for step in steps)
            known = self._polarisation(steps[-1], rung) if stood_out else (0, 0)
            steady, wide = (x._replace(amplitudes=known) for x in (STEADY, WIDER if stood_out else WIDE))
            step = self.step(source, rung, steady if stood_out else QUICK, opened)
            if not (stood_out or step.stands_out or step.z >= self.ladder.threshold(step)):
                return StageHistory([*steps, step])
            step = self._settled(step, steady)
            if steps and step.z < USUAL_GAIN * steps[-1].z:
                wider = self._settled(self.step(source, rung, wide, opened), steady)
                step = max(step, wider, key=lambda each: each.z)
            if (stood_out or step.stands_out) and not self._keeps_phase(step) and steps:
                break
            steps.append(step)
            if step.stands_out and hasty and not self.veto_reason(StageHistory([step])):
                break
            if step.stands_out and not stood_out and self.plain_objection(step):
                break
            if step.stands_out and not stood_out and self.takes_turns:
                self.await_turn()
            source = step.source
        return StageHistory(steps)

    def await_turn(self) -> None:
        """Hundreds may be waiting, so none keeps its samples meanwhile."""
        self._fitted = None
        await_turn()

    def step(self, source: np.ndarray, rung: int, work: Work, opened: tuple[str, ...]) -> Step:
        return self.ladder.step(source, self.added, rung, work, opened, self.rng)

    def polished(self, ascent: StageHistory) -> StageHistory:
        best = ascent.best
        for _ in range(2):
            best = self.step(best.source, best.rung, POLISH, ascent.opened)
        return StageHistory([*(step for step in ascent.steps if step.rung < best.rung), best])

    def fit(self, step: Step) -> Fit:
        """The last one is kept, since several tests ask for it in turn."""
        if self._fitted is None or self._fitted[0] is not step:
            ground = self.ladder.ground
            self._fitted = step, Fit(ground.read(step.source, self.added), ground.rungs[step.rung])
        return self._fitted[1]

    def veto_reason(self, ascent: StageHistory) -> str:
        """Why an ascent that stands out is an artefact, if it is."""
        best = ascent.best
        key = best, next((step for step in ascent.steps if step.z >= PLAIN_Z and step.rung <= best.rung), best)
        if key not in self._objections:
            self._objections[key] = self._vetoed(*key)
        return self._objections[key]

    def plain_objection(self, step: Step) -> str:
        """One that no better template could mend."""
        fit = self.fit(step)
        if vetoes.in_one_detector(fit, step.z, float(step.summit.moments.variance_per_z), plainly=True):
            return vetoes.ONE_DETECTOR
        return vetoes.DOPPLER_OFF if vetoes.is_line_at_rest(fit, plainly=True) else ""

    def _vetoed(self, step: Step, lasting: Step) -> str:
        fit, ground = self.fit(step), self.ladder.ground
        if vetoes.in_one_detector(fit, step.z, float(step.summit.moments.variance_per_z)):
            return vetoes.ONE_DETECTOR
        unmistakable = fit.rung.is_whole and not step.opened and ground.shows_the_year(step.source)
        on_track = vetoes.line_on_track(fit, ground.rungs, unmistakable)
        if on_track != vetoes.LIKE_A_LINE and vetoes.is_line_at_rest(fit):
            return vetoes.DOPPLER_OFF
        early = fit if lasting is step else Fit(fit.reading, ground.rungs[lasting.rung])
        if vetoes.in_short_time(early, lasting.z, float(lasting.summit.moments.variance_per_z)):
            return vetoes.SHORT_TIME
        return on_track

    def _polarisation(self, below: Step, rung: int) -> tuple[complex, complex]:
        """Over hours the antenna patterns turn, which another polarisation can pass off as a shift in frequency.

        The peak is then flat over some cycles a day, and the longer rungs would lose a template that strays on it.
        """
        v = self.fit(below).amplitudes
        if self.ladder.ground.rungs[rung].window.whitened or not v.any():
            return 0, 0
        return complex(v[0] / np.linalg.norm(v)), complex(v[1] / np.linalg.norm(v))

    def _settled(self, step: Step, work: Work) -> Step:
        for _ in range(MOST_ROUNDS):
            if step.summit.distance < SETTLED:
                break
            step = self.step(step.source, step.rung, work, step.opened)
        return step

    def _keeps_phase(self, step: Step) -> bool:
        """Against all of the candidate's ascents, so that starting afresh does not lower the bar."""
        energy, asked = self.fit(step).energy, self._least_energy
        if energy < max((least for rung, least in asked.items() if rung < step.rung), default=0):
            return False
        share = KEPT_OF_LONG - NOISE_Z / max(step.z, 1) if self.fit(step).rung.window.whitened else KEPT_OF_SHORT
        asked[step.rung] = max(asked.get(step.rung, 0), share * energy)
        return True
