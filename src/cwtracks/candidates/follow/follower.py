"""Verdicts on the candidates of one band, loudest first."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.candidates.diagnostics import LEAST_PERSISTENCE, diagnose
from cwtracks.candidates.follow import measure, vetoes
from cwtracks.candidates.follow.candidate import Candidate
from cwtracks.candidates.follow.coherent_data import CoherentData, Injected
from cwtracks.candidates.follow.fit import Fit
from cwtracks.candidates.follow.hierarchy import HierarchicalFollowUp, StageHistory
from cwtracks.candidates.follow.ladder import LOOK, Ladder, Rules
from cwtracks.candidates.follow.outcome import ARTEFACT, NOISE, SIGNAL, Outcome
from cwtracks.candidates.follow.sky import SkyMap
from cwtracks.candidates.follow.space import Space
from cwtracks.candidates.follow.tracks import TrackDistances
from cwtracks.candidates.follow.two_f import two_f
from cwtracks.data.correlations import leakage
from cwtracks.data.sfts import SFTs
from cwtracks.kernels.together import together
from cwtracks.models.base import Templates, take
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.statistic.signal import Signal

FADES = "loud in the search, but not in phase"
LIT = "its z comes from a signal"

SAME_SOURCE = 1.0  # bins rms from a signal, within which a candidate is that signal
HIDDEN_SIDE, MOST_HIDDEN, FAINT = 2, 12, 0.02  # bins beside a signal's track are hidden until it leaks less than that
LEAST_LIT, SPENT = 2.0, 3.0  # z that a signal must lend a candidate to own it, and z left that is worth no climb
OWN_LINE = 1.005  # the noise factor from which a signal may have been taken for a line, and weighed down
UNLIKE = 0.6  # a likeness to a line that is safely below the veto
TYPICAL = 5  # tracks
STREAM = 6  # of random numbers


class Follower:
    """Each signal that it confirms is hidden from the candidates after it, so that one source is found once.

    `typical` are a few tracks within the data. By default they are drawn from the region.
    """

    def __init__(
        self,
        statistic: DetectionStatistic,
        sfts: SFTs,
        region: Region,
        rules: Rules,
        address: Sequence[int],
        typical: Templates | None = None,
    ) -> None:
        self.space, self.signals = Space(region), list[Outcome]()
        self.tracks = TrackDistances(self.space.timing, statistic.epochs)
        self._statistic, self._sfts, self._rules, self._address = statistic, sfts, rules, (STREAM, *address)
        self._typical = typical or region.population(
            uniform(0, np.arange(TYPICAL)[:, None], np.arange(len(region.axes)))
        )
        self._hidden = np.zeros(sfts.data.shape, bool)
        self._usual: Ladder | None = None

    @property
    def ladder(self) -> Ladder:
        """With the signals so far hidden."""
        self._usual = self._usual or self._ladder(None)
        return self._usual

    @cached_property
    def _sky(self) -> SkyMap:
        return SkyMap(self.ladder.ground)

    def follow_all(self, p: Templates, numbers: Sequence[int], loud: Sequence[bool]) -> Iterator[Outcome]:
        """What `follow` gives each in turn. Many begin at once, and begin again if an earlier one is a signal."""
        done = 0
        while done < len(numbers):
            known, left = len(self.signals), range(done, len(numbers))
            with closing(together(partial(self.follow, take(p, [k]), numbers[k], loud[k]) for k in left)) as outcomes:
                for outcome in outcomes:
                    done += 1
                    yield outcome
                    if outcome.verdict == SIGNAL and outcome.owner >= known:
                        break

    def follow(self, p: Templates, number: int, is_loud: bool) -> Outcome:
        """`number` seeds the climb. A candidate `is_loud` if it stood out from Gaussian noise in the search."""
        start = self.space.timing.vector(p)
        for signal in self.signals:
            if self.tracks.apart(start, signal.source) < SAME_SOURCE:
                return signal
        lent, left, owner = self._lent(p, start)
        candidate, is_lit = self._candidate(self.ladder, start, None, number), lent > max(left, LEAST_LIT)
        if is_lit and left < SPENT:
            look = candidate.climber.step(start, candidate.ground.surveyed, LOOK, ())
            return self._outcome(NOISE, StageHistory([look]), LIT, owner)
        ascent = candidate.pursue()
        reason = candidate.climber.veto_reason(ascent) if ascent.stands_out else ""
        if ascent.stands_out and not reason:
            candidate.climber.await_turn()
            candidate, ascent = self._unweighed(candidate, ascent, number)
            reason = candidate.climber.veto_reason(ascent)
            if not reason:
                return self._confirmed(candidate, ascent)
        if is_lit:
            return self._outcome(NOISE, ascent, LIT, owner)
        if is_loud and not reason:
            reason = self._why_it_fades(p, candidate)
        return self._outcome(ARTEFACT if reason else NOISE, ascent, reason)

    def confirms(self, signal: Signal, h0: float, starts: Sequence[Templates], number: int) -> tuple[int, np.ndarray]:
        """The first of `starts` from which an injection is confirmed, or -1; and its z on each rung.

        It stops early only if longer rungs could not veto it. They can where a star looks like a line.
        """
        ground, truth = self.ladder.ground, self.space.timing.vector(signal.p)
        added, trail = ground.injection(signal, h0), np.full(len(ground.rungs), np.nan)
        whole = ground.rungs[-1]
        hasty = ground.shows_the_year(truth) or vetoes.likeness(Fit(ground.read(truth, added), whole), whole) < UNLIKE
        for k, p in enumerate(starts):
            candidate = self._candidate(self.ladder, self.space.timing.vector(p), added, number, k)
            ascent = replace(candidate, hasty=hasty).pursue()
            is_it, trail = self.tracks.apart(ascent.best.source, truth) < SAME_SOURCE, self._trail(ascent)
            if ascent.stands_out and is_it and not candidate.climber.veto_reason(ascent):
                return k, trail
        return -1, trail

    def remember(self, signal: Outcome) -> None:
        """A signal that is confirmed, here or before a checkpoint."""
        self.signals.append(signal)
        self._hidden, self._usual = self._hidden | self._cells_of(signal.source, signal.measured["snr"] ** 2 / 2), None

    def _ladder(self, spared: np.ndarray | None) -> Ladder:
        ground = CoherentData(self.space, self._sfts, self._statistic.spectrogram, self._hidden, spared)
        return Ladder(ground, self._statistic, self._rules, self._typical)

    def _candidate(self, ladder: Ladder, start: np.ndarray, added: Injected | None, *numbers: int) -> Candidate:
        rng = np.random.default_rng([*self._address, *numbers])
        climber = HierarchicalFollowUp(ladder, added or ladder.ground.nothing, rng, takes_turns=added is None)
        return Candidate(climber, self._sky, start)

    def _unweighed(self, candidate: Candidate, ascent: StageHistory, number: int) -> tuple[Candidate, StageHistory]:
        """A loud signal raises the level of the bins in which it lingers, so it is measured anew without that."""
        fit = candidate.climber.fit(ascent.best)
        factor = candidate.ground.line_factor(fit.reading)
        if factor < OWN_LINE:
            return candidate, ascent
        ladder = self._ladder(self._cells_of(fit.reading.source, fit.energy * factor))
        again = self._candidate(ladder, candidate.start, None, number)
        better = again.resume(ascent)
        return (again, better) if better.stands_out else (candidate, ascent)

    def _confirmed(self, candidate: Candidate, ascent: StageHistory) -> Outcome:
        ground, best = candidate.ground, ascent.best
        fit, outcome = candidate.climber.fit(best), self._outcome(SIGNAL, ascent, owner=len(self.signals))
        root = measure.covariance_root(ground, fit, best)
        measured = {
            **two_f(ground, fit.reading),
            **measure.amplitudes(fit, ground.unit, candidate.climber.rng),
            **measure.errors(self.space, outcome.source, root),
            "snr": (2 * fit.energy) ** 0.5,
        }
        notes = [f"needs {self.space.in_words(ascent.opened)}"] if ascent.opened else []
        notes += [] if fit.rung.is_whole else ["stops gaining before full coherence: its spin may wander"]
        outcome = replace(outcome, measured=measured, reason="; ".join(notes))
        self.remember(outcome)
        return outcome

    def _outcome(self, verdict: str, ascent: StageHistory, reason: str = "", owner: int = -1) -> Outcome:
        best, trail = ascent.best, self._trail(ascent)
        seconds = self.ladder.ground.rungs[best.rung].seconds
        return Outcome(verdict, best.source, seconds, best.z, best.false_alarm, trail, reason, owner=owner)

    def _trail(self, ascent: StageHistory) -> np.ndarray:
        """Below its first rung, z is that of the template with which it began."""
        trail, first = np.full(len(self.ladder.ground.rungs), np.nan), ascent.steps[0]
        if first.rung < len(trail) - 1:
            trail[: first.rung] = first.summit.moments.z[1 : first.rung + 1]
        for step in ascent.steps:
            trail[step.rung] = step.z
        return trail

    def _cells_of(self, source: np.ndarray, energy: float) -> np.ndarray:
        sfts = self._sfts
        loudness = energy / len(sfts.start) * 4  # over the noise, in the SFTs that see it best
        side = max(HIDDEN_SIDE, int((loudness * leakage(sfts.window, MOST_HIDDEN) > FAINT).sum()))
        # With a coherence shorter than the SFTs, a track can cross many of their bins in one.
        side += math.ceil(max(sfts.tsft / self.space.region.model.run.t_coh, 1) ** 2) - 1
        return np.asarray(np.abs(self._columns(source)[:, None] - np.arange(sfts.data.shape[1])) <= side + 0.5)

    def _columns(self, source: np.ndarray) -> np.ndarray:
        return self.tracks.in_sfts(source, self._statistic.spectrogram) - self._sfts.first_bin

    def _lent(self, p: Templates, start: np.ndarray) -> tuple[float, float, int]:
        """The candidate's z in the search from cells that signals fill, the rest, and the signal that lends most."""
        if not self.signals:
            return 0.0, 0.0, -1
        columns, z = self._columns(start), self._statistic.z_by_sft(p)
        hidden = self._hidden[np.arange(len(z)), np.clip(np.rint(columns), 0, self._sfts.data.shape[1] - 1).astype(int)]
        nearest = np.argmin([np.abs(columns - self._columns(signal.source)) for signal in self.signals], axis=0)
        return float(z[hidden].sum()), float(z[~hidden].sum()), int(np.bincount(nearest, z * hidden).argmax())

    def _why_it_fades(self, p: Templates, candidate: Candidate) -> str:
        row = diagnose(self._statistic, p, ()).iloc[0]
        if row["persistence"] < LEAST_PERSISTENCE and not row["consistent"]:
            return vetoes.SHORT_TIME
        if not row["consistent"]:
            return vetoes.ONE_DETECTOR
        ground = candidate.ground
        return (
            vetoes.DOPPLER_OFF if ground.line_factor(ground.read(candidate.start, ground.nothing)) > OWN_LINE else FADES
        )
