"""The verdict on a row in one run: search its region, follow up the loudest templates, and compare with the row."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cwtracks.candidates.confirm.earlier import EarlierFit, with_unseen
from cwtracks.candidates.confirm.estimate import Epoch, Estimate
from cwtracks.candidates.confirm.grid import Derivatives, RegionGrid, grids_of, phase_differences
from cwtracks.candidates.confirm.ladder import RegionLadder
from cwtracks.candidates.confirm.prediction import chance_of_less, predicted_two_f
from cwtracks.candidates.confirm.search import loudest_sources
from cwtracks.candidates.follow.arrays import Names, Rng, Vector
from cwtracks.candidates.follow.candidate import Candidate, Decision
from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.decision import ascend, decide
from cwtracks.candidates.follow.errors import Steps, covariance_root, unseen_steps
from cwtracks.candidates.follow.history import StageHistory, StageResult, Start
from cwtracks.candidates.follow.ladder import Ladder
from cwtracks.candidates.follow.measure import measured
from cwtracks.candidates.follow.outcome import CONFIRMED, NOISE, UNDECIDED, Outcome

AGREES, DISAGREES = "agrees with the earlier fit", "differs from the earlier fit in its"
ABSENT = "a star of the earlier amplitude would have been louder than anything in its region"
TOO_WEAK = "not found, but these data could have missed a star of the earlier amplitude"
NOT_STEADY = "not found, but a transient need not return, and a spin that wanders may leave its region"
NO_EPOCH = "not found, but the row does not say when f0 holds; add a column ref_time"
NO_AMPLITUDE = "not found; give h0, cosi and psi to learn whether it should have been"
VETOED = "the loudest peak in its region fails a veto"
TOO_LARGE = "not searched: its region needs too many templates at any coherence"

FOLLOWED = 10  # So many of the loudest templates are taken up the ladder.
NEGLIGIBLE_MISMATCH = 0.05  # Parameters that the config holds still stay at the row's values if that loses less.


@dataclass(frozen=True)
class RunVerdict:
    """The outcome in one run, at that run's epoch. A confirmed one has its `fit`, and the steps that are `unseen`."""

    outcome: Outcome
    epoch: Epoch
    fit: Estimate | None = None
    unseen: Steps | None = None


def confirm(ladder: RegionLadder, earlier: EarlierFit, rng: Rng) -> RunVerdict:
    """Return the verdict on a row in the run whose data the `ladder` has.

    Each grid covers the whole region. The sensitive one is searched only if the quick one leaves the row open.
    """
    data, region, settings = ladder.data, ladder.region, ladder.settings
    derivatives, report = data.derivatives(region.source, data.space.all_freed), {"templates": 0.0}
    if earlier.amplitudes is not None:
        report["two_f_predicted"] = predicted_two_f(data.spectrogram, region.source, earlier.amplitudes)
    trail = np.full(len(data.stages), np.nan)
    outcome = Outcome(UNDECIDED, region.source, math.nan, math.nan, math.nan, trail, TOO_LARGE, report)
    for grid in grids_of(data, derivatives, region, settings.false_dismissal, earlier.longest_coherence):
        report = report | {"templates": report["templates"] + grid.count}
        decision = _decide_on_grid(ladder, earlier, derivatives, grid, rng)
        (verdict, reason, _, history), best = decision, decision.history.best
        trail = history.z_by_stage(len(data.stages))
        outcome = Outcome(verdict, best.source, best.stage.seconds, best.z, best.false_alarm, trail, reason, report)
        if verdict in CONFIRMED:
            return _compared(outcome, decision, earlier, region)
        if reason == ABSENT:
            break
    return RunVerdict(outcome, region.epoch)


def _decide_on_grid(
    ladder: RegionLadder, earlier: EarlierFit, derivatives: Derivatives, grid: RegionGrid, rng: Rng
) -> Decision:
    """Take the grid's loudest templates up the ladder, and decide on those that stand out as on any candidate."""
    data, region = ladder.data, ladder.region

    def candidate_at(source: Vector, result: StageResult | None = None) -> Candidate:
        # A freed parameter that proves needless goes back to the template's value, which must be the row's.
        template = _held_at(region, source, data.space.all_freed)
        return Candidate(ladder, template, data.no_injection, rng, is_given=True, earlier=result)

    sources = loudest_sources(data, region.source, grid, FOLLOWED)
    histories = [ascend(candidate_at(x), _start(data, derivatives, region, x, grid.stage)) for x in sources]
    histories.sort(key=lambda history: (history.best.false_alarm, -history.best.z))
    vetoed = None
    for history in (history for history in histories if history.stands_out):
        candidate = candidate_at(history.best.source, history.best)
        decision = decide(candidate.reweighted(history.best) or candidate)
        if decision.verdict in CONFIRMED:
            return decision
        if decision.verdict != NOISE:
            vetoed = vetoed or decision
    if vetoed:  # An artefact says nothing of the star, which it may hide.
        return vetoed._replace(verdict=UNDECIDED, reason=f"{VETOED}: {vetoed.reason}")
    verdict, reason = _without_a_find(ladder, earlier, grid, histories)
    return Decision(verdict, reason, candidate_at(sources[0]), histories[0])


def _held_at(region: Estimate, source: Vector, names: Names) -> Vector:
    """Return the source with the parameters of these `names` back at the centre of the region."""
    return np.where(np.isin(region.names, names), region.source, source)


def _start(
    data: CoherentData, derivatives: Derivatives, region: Estimate, source: Vector, stage: CoherenceStage
) -> Start:
    """Return a start at a template of the grid, which frees only those parameters whose offset from the row matters."""
    slopes, freed = phase_differences(derivatives, data.stages[-1]), tuple[str, ...]()
    for group in data.space.freeable:
        held = _held_at(region, source, group)
        if (((source - held) @ slopes) ** 2).sum() > NEGLIGIBLE_MISMATCH:
            freed += group
        else:
            source = held
    return Start(source, stage, freed, dismissible=False)


def _without_a_find(
    ladder: Ladder, earlier: EarlierFit, grid: RegionGrid, histories: list[StageHistory]
) -> tuple[str, str]:
    """Return the verdict and the reason if nothing stands out.

    If the row gives amplitudes, it is noise only if such a star would have been the loudest.
    """
    if not earlier.is_steady:
        return UNDECIDED, NOT_STEADY
    if not earlier.knows_epoch:
        return UNDECIDED, NO_EPOCH
    if earlier.amplitudes is None:
        return NOISE, NO_AMPLITUDE
    loudest = max((history.results[0] for history in histories), key=lambda result: result.z)
    is_absent = chance_of_less(earlier, loudest, ladder.data.unit, grid.mismatch) < ladder.settings.false_dismissal
    return (NOISE, ABSENT) if is_absent else (UNDECIDED, TOO_WEAK)


def _compared(outcome: Outcome, decision: Decision, earlier: EarlierFit, region: Estimate) -> RunVerdict:
    """Measure a confirmed signal, and say whether its parameters and its amplitude agree with the earlier fit."""
    candidate, best = decision.candidate, decision.history.best
    data, signal, settings = candidate.data, candidate.fit(best), candidate.settings
    fit = replace(region, source=best.source, root=covariance_root(data, signal, best))
    unseen = unseen_steps(data, signal, best)
    chances = {"parameters": region.joined(with_unseen(fit, unseen, settings)).agreement}
    if earlier.amplitudes is not None and earlier.is_steady:
        less = chance_of_less(earlier, best, data.unit)
        chances["amplitude"] = 2 * min(less, 1 - less)
    # Either test could have been the worse one, so each probability counts once for every test.
    chances = {name: min(len(chances) * chance, 1.0) for name, chance in chances.items()}
    differing = " and ".join(name for name, chance in chances.items() if chance < settings.false_dismissal)
    # So far the outcome holds the number of templates and the predicted 2F, which the measurements would replace.
    of_search, found = outcome.measured, measured(outcome, candidate, decision.history)
    reason = "; ".join(filter(None, [f"{DISAGREES} {differing}" if differing else AGREES, found.reason]))
    columns = found.measured | of_search | {"agreement": min(chances.values())}
    return RunVerdict(replace(found, reason=reason, measured=columns), region.epoch, fit, unseen)
