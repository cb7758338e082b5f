"""Split the data into observing runs, and join the verdicts of the runs into one.

The runs are not added in phase. Across years the number of the star's cycles is unknown, so the peak would split into
fringes of nearly equal height, and the blocks would fill the gap with zeros.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cwtracks.candidates.confirm.decision import ABSENT, RunVerdict
from cwtracks.candidates.confirm.earlier import with_braking_limit, with_unseen
from cwtracks.candidates.confirm.estimate import Epoch, Estimate
from cwtracks.candidates.follow.errors import Steps, error_columns
from cwtracks.candidates.follow.outcome import CONFIRMED, NOISE, SIGNAL, UNDECIDED, Outcome
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.data.sfts import PerSFT
from cwtracks.models import Range
from cwtracks.units import DAY

LONG_GAP = 60 * DAY  # This parts two observing runs, and not the halves of one, such as O3a and O3b.


def runs_of(starts: PerSFT, tsft: float, shortest: float) -> list[Range]:
    """Return the GPS start and end of each run. A piece that spans less than `shortest` joins the nearest run."""
    times = np.unique(starts)
    pieces = [(x[0], x[-1] + tsft) for x in np.split(times, np.flatnonzero(np.diff(times) > LONG_GAP) + 1)]
    runs = [(start, end) for start, end in pieces if end - start >= shortest] or pieces[:1]
    for start, end in pieces:
        k = int(np.argmin([max(first - end, start - last) for first, last in runs]))
        runs[k] = min(runs[k][0], start), max(runs[k][1], end)
    return [(float(start), float(end)) for start, end in runs]


def joint_outcome(verdicts: Sequence[RunVerdict], space: ParameterSpace, settings: FollowUpSettings) -> Outcome:
    """Return one outcome for all runs, at the epoch of the `space`. What cannot be joined is the best run's."""
    outcomes, epoch = [each.outcome for each in verdicts], Epoch.of(space.region.model)
    found = [each for each in verdicts if each.outcome.verdict in CONFIRMED]
    best = max(found or verdicts, key=lambda each: (each.outcome.verdict == SIGNAL, np.nan_to_num(each.outcome.z)))
    columns = best.outcome.measured | _total_two_f([each.outcome for each in found or verdicts])
    columns["templates"] = sum(outcome.measured["templates"] for outcome in outcomes)
    if found:
        columns["snr"] = math.hypot(*(each.outcome.measured["snr"] for each in found))  # The runs' ρ² add up.
        columns["agreement"] = min(each.outcome.measured["agreement"] for each in found)
        fit, unseen = _joint_fit(best, found, epoch, settings)
        source, columns = fit.source, columns | error_columns(space, fit.source, fit.root, unseen)
    else:
        source = Estimate.exact(space.timing.names, best.epoch, best.outcome.source).at(epoch).source
    outcome = replace(best.outcome, source=source, measured=columns)
    if len(verdicts) == 1:
        return outcome
    reasons = (f"run {k}: {each.verdict} ({each.reason})" for k, each in enumerate(outcomes, 1))
    return replace(outcome, verdict=_joint_verdict(outcomes), reason="; ".join(reasons))


def _joint_verdict(outcomes: Sequence[Outcome]) -> str:
    """Return the verdict of the runs that have decided. If one shows the star and another rules it out, none has."""
    verdicts = {outcome.verdict for outcome in outcomes}
    shown = next((verdict for verdict in CONFIRMED if verdict in verdicts), None)
    if shown:
        return UNDECIDED if any(outcome.reason == ABSENT for outcome in outcomes) else shown
    return NOISE if NOISE in verdicts else UNDECIDED


def _total_two_f(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Return the sum over the runs of each 2F: that of all detectors, that of each, and the predicted one."""
    names = {name for outcome in outcomes for name in outcome.measured if name.startswith("two_f")}
    return {name: sum(outcome.measured.get(name, 0) for outcome in outcomes) for name in names}


def _joint_fit(
    best: RunVerdict, found: Sequence[RunVerdict], epoch: Epoch, settings: FollowUpSettings
) -> tuple[Estimate, Steps]:
    """Return the fit to the runs in which the star was `found`, and its unseen steps, both at the `epoch`.

    A fit to several runs holds no parameter still. A run is left out if its fit contradicts the `best`, or if the
    number of orbits between the two is uncertain.
    """
    assert best.fit and best.unseen is not None
    joint = alone = with_unseen(best.fit, best.unseen, settings)
    for each in (each for each in found if each is not best):
        assert each.fit and each.unseen is not None
        other = with_unseen(each.fit, each.unseen, settings).at(best.epoch)
        both, error = joint.joined(other), min(x.sigma.get("phase", 0) for x in (other, joint.at(each.epoch)))
        if both.agreement > settings.false_dismissal and settings.sigmas() * error < math.pi:
            joint = both.estimate
    if joint is alone:
        return best.fit.at(epoch), replace(best.fit, root=best.unseen).at(epoch).root
    if not any(each.fit and (each.fit.sigma["f2"] or each.fit.source[joint.names.index("f2")]) for each in found):
        joint = with_braking_limit(joint, settings)
    return joint.at(epoch), best.unseen[:0]
