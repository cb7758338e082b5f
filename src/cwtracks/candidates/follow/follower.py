"""Give verdicts on the candidates of one band, loudest first, and test whether injections would be confirmed."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.candidates.diagnostics import STRETCHES, is_seen_by_all, persistence_of
from cwtracks.candidates.follow import vetoes
from cwtracks.candidates.follow.arrays import PerStage, Vector
from cwtracks.candidates.follow.candidate import Candidate, Decision
from cwtracks.candidates.follow.coherent_data import CoherentData, InjectionSlot
from cwtracks.candidates.follow.confirmed import SAME_SOURCE, ConfirmedSignals
from cwtracks.candidates.follow.decision import decide, decide_if_plain
from cwtracks.candidates.follow.history import StageHistory
from cwtracks.candidates.follow.ladder import SCORE_ONLY, Ladder
from cwtracks.candidates.follow.lines import fit_lines
from cwtracks.candidates.follow.measure import measured
from cwtracks.candidates.follow.outcome import ARTEFACT, CONFIRMED, NOISE, SIGNAL, UNDECIDED, Outcome
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.candidates.follow.tracks import TrackDistances
from cwtracks.data.sfts import SFTs
from cwtracks.kernels.batching import run_batched
from cwtracks.models.base import Templates, take
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.statistic.signal import Signal, amplitudes_of

FADES = "loud in the search, but not in phase"
FROM_SIGNAL = "its z comes from a signal"
FROM_LINE = "its z comes from a line"
DISMISSED = "dismissed as noise"  # These two are reasons for which an injection is lost, beside those of the vetoes.
STRAYED = "confirmed on another track"

UNLIKE = 0.6  # A signal whose `likeness` to a line is below this is safely clear of the veto.
TYPICAL_TRACKS = 5  # the number of tracks on which the gain of each stage is measured
STREAM = 6  # keeps these random numbers apart from those of other modules


class Confirmation(NamedTuple):
    """What became of an injection."""

    start: int  # the index of the first start from which it was confirmed, or -1
    trail: PerStage  # z on each stage, from that start or else from the first
    reason: str  # why it was lost, or empty


class Follower:
    """Follows up the candidates of one band.

    Each signal that it confirms is hidden from later candidates, so that a source is found only once. `address` seeds
    the random numbers. `typical` are a few templates whose tracks lie within the data, on which the thresholds are
    calibrated. By default they are drawn from the region. With `given`, the candidates are a user's own templates.
    """

    def __init__(
        self,
        statistic: DetectionStatistic,
        sfts: SFTs,
        region: Region,
        settings: FollowUpSettings,
        address: Sequence[int],
        typical: Templates | None = None,
        given: bool = False,
    ) -> None:
        self.space, self.settings = ParameterSpace(region, statistic.blocks_per_half), settings
        self.tracks = TrackDistances(self.space.timing, statistic.epochs)
        self.confirmed = ConfirmedSignals(self.tracks, sfts, statistic.spectrogram)
        self._statistic, self._sfts, self._address, self._given = statistic, sfts, (STREAM, *address), given
        quantiles = uniform(0, np.arange(TYPICAL_TRACKS)[:, None], np.arange(len(region.axes)))
        self._typical = typical or region.population(quantiles)
        self._current_ladder: Ladder | None = None
        self._sites: BarycentricStates | None = None

    @property
    def ladder(self) -> Ladder:
        """The ladder on the data in which all signals so far are hidden."""
        if self._current_ladder is None:
            spectrogram = self._statistic.spectrogram
            data = CoherentData(self.space, self._sfts, spectrogram, self.confirmed.cells, sites=self._sites)
            self._current_ladder, self._sites = Ladder(data, self._statistic, self.settings, self._typical), data.sites
        return self._current_ladder

    def follow(self, p: Templates, number: int, is_loud: bool) -> Outcome:
        """Return the verdict on one template.

        `number` seeds its random numbers. A candidate `is_loud` if it stood out from Gaussian noise in the search. If
        such a candidate fades in the follow-up, it is an artefact or undecided, and not noise.
        """
        return next(self.follow_all(p, [number], [is_loud]))

    def follow_all(self, p: Templates, numbers: Sequence[int], loud: Sequence[bool]) -> Iterator[Outcome]:
        """Yield what `follow` gives for each template in turn.

        On a GPU many candidates make their first run at once. The few that it leaves open are then followed whole,
        one at a time. If one proves to be a new signal the data change, so the candidates after it begin again.
        """
        done = 0
        while done < len(numbers):
            n_before, arguments = len(self.confirmed.outcomes), lambda k: (take(p, [k]), numbers[k], loud[k])
            jobs = (partial(self._outcome, *arguments(k), only_if_plain=True) for k in range(done, len(numbers)))
            with closing(run_batched(jobs)) as outcomes:
                for plain in outcomes:
                    outcome = plain or self._outcome(*arguments(done), only_if_plain=False)
                    assert outcome is not None
                    done += 1
                    yield outcome
                    if len(self.confirmed.outcomes) > n_before:
                        break

    def confirms(self, signal: Signal, h0: float, starts: Sequence[Templates], number: int) -> Confirmation:
        """Inject a signal, and follow it up from each of the `starts` until one confirms it.

        To save time the follow-up is brief, unless the signal looks so much like a line that a longer stage could still
        veto it.
        """
        data, truth = self.ladder.data, self.space.timing.vector(signal.p)
        added, lost = data.injection(signal, h0), list[Confirmation]()
        lines = partial(fit_lines, data, truth, added, data.stages[-1], amplitudes_of([signal])[0], self.settings)
        is_brief = data.resolves_earth_orbit(truth) or lines().likeness < UNLIKE
        for k, p in enumerate(starts):
            candidate = self._candidate(self.space.timing.vector(p), added, number, k, is_brief=is_brief)
            verdict, reason, _, history = decide(candidate, may_be_transient=False)
            trail = history.z_by_stage(len(data.stages))
            if verdict == SIGNAL and self.tracks.distance(history.best.source, truth) < SAME_SOURCE:
                return Confirmation(k, trail, "")
            lost.append(Confirmation(-1, trail, reason or (DISMISSED if verdict == NOISE else STRAYED)))
        return lost[0] if lost else Confirmation(-1, np.full(len(data.stages), np.nan), "")

    def remember(self, signal: Outcome) -> None:
        """Record a confirmed signal, which may come from a checkpoint, and hide its track from later candidates."""
        self.confirmed.add(signal)
        self._current_ladder = None

    def _outcome(self, p: Templates, number: int, is_loud: bool, only_if_plain: bool) -> Outcome | None:
        """Return the verdict on one template. With `only_if_plain`, return None if its first run leaves it open."""
        template, settings = self.space.timing.vector(p), self.settings
        if signal := self.confirmed.same_as(template):
            return signal
        candidate = self._candidate(template, self.ladder.data.no_injection, number, is_brief=only_if_plain)
        z, z_given, owner = 0.0, 0.0, -1
        if self.confirmed.outcomes:
            z_by_sft = self._statistic.z_by_sft(p)
            z, (z_given, owner) = float(z_by_sft.sum()), self.confirmed.z_given(template, z_by_sft)
        from_signal = z_given > settings.explained_share * max(z, settings.weakest_z)
        if from_signal and z - z_given < settings.weakest_z and not self._given:
            # Too little is left to pursue, so the template is only scored, to fill its row of the table.
            scored = self.ladder.climb(
                template, candidate.added, candidate.data.grid_stage, SCORE_ONLY, (), candidate.rng
            )
            return self._described(Decision(NOISE, FROM_SIGNAL, candidate, StageHistory([scored], settings)), owner)
        decision = decide_if_plain(candidate) if only_if_plain else _decided_with_full_weight(candidate)
        if decision is None:
            return None
        if from_signal and decision.verdict not in CONFIRMED:
            return self._described(decision._replace(verdict=NOISE, reason=FROM_SIGNAL), owner)
        if decision.verdict == NOISE and is_loud:
            reason = self._why_it_fades(p, template)
            decision = decision._replace(verdict=UNDECIDED if reason == FADES else ARTEFACT, reason=reason)
        outcome = self._described(decision, len(self.confirmed.outcomes) if decision.verdict in CONFIRMED else -1)
        # A very loud signal leaks beyond the cells that are hidden.
        if outcome.verdict != NOISE and (signal := self.confirmed.explaining(outcome, z)):
            return self._described(decision._replace(verdict=NOISE, reason=FROM_SIGNAL), signal.owner)
        if outcome.verdict in CONFIRMED:
            self.remember(outcome)
        return outcome

    def _described(self, decision: Decision, owner: int) -> Outcome:
        """Return the outcome of a decision, at the best stage of its run."""
        (verdict, reason, candidate, history), best = decision, decision.history.best
        trail = history.z_by_stage(len(self.ladder.data.stages))
        outcome = Outcome(
            verdict, best.source, best.stage.seconds, best.z, best.false_alarm, trail, reason, owner=owner
        )
        return measured(outcome, candidate, history) if verdict in CONFIRMED else outcome

    def _candidate(self, start: Vector, added: InjectionSlot, *seeds: int, is_brief: bool) -> Candidate:
        rng = np.random.default_rng([*self._address, *seeds])
        return Candidate(self.ladder, start, added, rng, is_given=self._given, is_brief=is_brief)

    def _why_it_fades(self, p: Templates, template: Vector) -> str:
        """Return where a candidate that does not stand out here got the z that it had in the search, or else FADES."""
        parts = self._statistic.score_parts(p, STRETCHES)
        if not is_seen_by_all(parts)[0]:
            return vetoes.ONE_DETECTOR
        if persistence_of(parts)[0] < self.settings.least_share:
            return vetoes.SHORT_TIME
        z = self._statistic.z_by_sft(p)
        on_line = self.confirmed.along(template, self.ladder.data.line_cells)
        return FROM_LINE if z[on_line].sum() > self.settings.explained_share * z.sum() else FADES


def _decided_with_full_weight(candidate: Candidate) -> Decision:
    """Decide on a candidate, and decide again if it stands out and has lowered its own weight by passing for a line."""
    decision = decide(candidate)
    if not decision.history.stands_out or vetoes.is_hopeless(decision.candidate, decision.history):
        return decision
    reweighted = decision.candidate.reweighted(decision.history.best)
    return again if reweighted and (again := decide(reweighted)).history.stands_out else decision
