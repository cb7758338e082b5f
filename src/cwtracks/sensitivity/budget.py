"""How many candidates to follow up: in one band, and across bands that share a budget."""

import heapq
from collections.abc import Sequence

import numpy as np

from cwtracks.errors import InputError
from cwtracks.sensitivity.estimate import Choice

CLOSE_ENOUGH = 0.01  # the share of the best depth that the economical choice may give up
MOST_CANDIDATES = 100_000  # A budget gives no band more candidates than this.


def n_cand_grid(most: int) -> list[int]:
    """Return the values of N_cand to try, up to `most`: every one below 20, and then steps of about 10 %."""
    steps = np.rint(1.1 ** np.arange(np.log(max(most, 1)) / np.log(1.1))).astype(int)
    return sorted({*range(1, min(most, 20)), *map(int, steps), max(most, 1)})


def economical(choices: Sequence[Choice]) -> Choice | None:
    """Return the choice with the fewest candidates whose depth is within 1 % of the best, or None if none has one."""
    reached = [choice for choice in choices if np.isfinite(choice.depth)]
    best = max((choice.depth for choice in reached), default=0.0)
    close = [choice for choice in reached if choice.depth >= (1 - CLOSE_ENOUGH) * best]
    return min(close, key=lambda choice: choice.n_cand, default=None)


def share_budget(bands: Sequence[Sequence[Choice]], budget: int) -> list[Choice]:
    """Return one choice for each band, so that the mean depth is greatest with at most `budget` candidates in all.

    Each band's choices must be in order of rising N_cand. The algorithm is greedy: the next candidates always go to the
    band where they buy the most depth per candidate. That is optimal except for the last step.
    """
    picked = [0] * len(bands)  # the index of each band's present choice
    left = budget - sum(choices[0].n_cand for choices in bands)
    if left < 0:
        raise InputError(
            f"selection.budget: {budget} is less than one candidate for each of {len(bands)} bands. Raise it."
        )
    counts = [np.array([choice.n_cand for choice in choices]) for choices in bands]
    depths = [np.nan_to_num([choice.depth for choice in choices]) for choices in bands]
    # An offer is (-depth per candidate, band, index of the choice). The heap yields the least, and so the best, first.
    offers: list[tuple[float, int, int]] = []

    def offer(band: int) -> None:
        """Put the band's affordable step with the most depth per candidate on the heap, if it has any."""
        cost, gain = (x[band] - x[band][picked[band]] for x in (counts, depths))
        possible = np.flatnonzero((cost > 0) & (cost <= left) & (gain > 0))
        if len(possible):
            worth = gain[possible] / cost[possible]
            heapq.heappush(offers, (-worth.max(), band, int(possible[worth.argmax()])))

    for band in range(len(bands)):
        offer(band)
    while offers:
        _, band, step = heapq.heappop(offers)
        cost = counts[band][step] - counts[band][picked[band]]
        # Other bands may have spent the budget since this offer was made.
        if cost <= left:
            picked[band], left = step, left - cost
        offer(band)
    return [choices[step] for choices, step in zip(bands, picked, strict=True)]
