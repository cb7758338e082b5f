"""The table of `follow-up.csv`: how many peaks and injections are left after each stage and veto of the follow-up."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwtracks.arrays import Float
from cwtracks.candidates.follow.follower import DISMISSED, FADES, FROM_LINE
from cwtracks.candidates.follow.outcome import CONFIRMED, NOISE, UNDECIDED
from cwtracks.candidates.follow.vetoes import VETOES
from cwtracks.models import Run
from cwtracks.results.injections import InjectionCounts, Step

FOLLOWED, UNRECORDED = "followed up", "no reason recorded"


def coherence_times(t_coh: float, span: float) -> Float[np.ndarray, " stage"]:
    """Return the coherence time of each stage in seconds. It doubles from `t_coh`, and the last is the `span`."""
    return np.append(t_coh * 2.0 ** np.arange(math.ceil(math.log2(span / t_coh))), span)


def follow_up_counts(verdicts: pd.DataFrame, injections: Sequence[InjectionCounts], run: Run) -> pd.DataFrame:
    """Return a row for the start, and then one for each stage and for each reason for which a candidate can be stopped.

    `injections` has each band's counts under its chosen selection. The last row is left with what was confirmed.
    """
    seconds = coherence_times(run.t_coh, run.duration)
    stopped, lost = _stopped(verdicts, seconds), sum((each.losses for each in injections), Counter[Step]())
    undecided = _stopped(verdicts[verdicts["verdict"] == UNDECIDED], seconds)
    n_lost = int(sum(each.lost.sum() for each in injections))
    n_found = n_lost + int(sum(each.found.sum() for each in injections))
    # Two kinds of loss have no reason: all in version 0.2.0, and those confirmed only from a box that is not selected.
    lost += Counter({Step(UNRECORDED): n_lost - lost.total()})
    stages = [Step(DISMISSED, k) for k in range(len(seconds))]
    reasons = [Step(reason) for reason in (*(reason for _, reason in VETOES), FROM_LINE, FADES)]
    # Two vetoes can give one reason, and then share a row. Any other reason gets a row only if it occurs.
    steps = list(dict.fromkeys([Step(FOLLOWED), *stages, *reasons, *sorted(stopped + lost)]))
    peaks, injected = (np.array([counts[step] for step in steps]) for counts in (stopped, lost))
    columns = {
        "step": [step.reason for step in steps],
        "coherence": [seconds[step.stage] if step in stages else np.nan for step in steps],
        "peaks_stopped": peaks,
        "peaks_undecided": [undecided[step] for step in steps],
        "peaks_left": len(verdicts) - peaks.cumsum(),
        "injections_lost": injected,
        "injections_left": n_found - injected.cumsum(),
    }
    return pd.DataFrame(columns)


def _stopped(verdicts: pd.DataFrame, seconds: Float[np.ndarray, " stage"]) -> Counter[Step]:
    """Count the peaks that were not confirmed, by the step that stopped them."""
    is_noise = verdicts["verdict"] == NOISE
    reasons = verdicts["reason"][~is_noise & ~verdicts["verdict"].isin(CONFIRMED)]
    counts = Counter({Step(str(reason)): n for reason, n in reasons.value_counts().items()})
    # The coherence of a peak of noise is that of the last stage which it reached.
    for coherence, n in zip(*np.unique(verdicts["coherence"][is_noise], return_counts=True), strict=True):
        counts[Step(DISMISSED, int(np.abs(seconds - coherence).argmin()))] += int(n)
    return counts
