"""A random local search around given templates, on the direct kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cwtracks.bank.boxes import unravel
from cwtracks.bank.coverage import track_metric
from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.engine.shortlist import Shortlist, rank_in_box
from cwtracks.engine.slide import slide
from cwtracks.models.base import Templates
from cwtracks.models.probes import Probes
from cwtracks.statistic.table import Table

COUNTED = 8  # of each box's new templates in a round, the loudest get a number count
SMOOTH_WEIGHT = 2  # of the z that the seeds came with, against one look-up's
SHORTFALL = 100.0  # z taken off per σ of number count below the filter, so that those that pass come first


@dataclass(frozen=True)
class Round:
    seeds: int  # the loudest so far of each box
    trials: int  # new templates around each
    radius: float  # bins rms from the seed


def scatter(
    region: Region,
    probes: Probes,
    seeds: Templates,
    low: np.ndarray,
    high: np.ndarray,
    radius: float,
    draws: np.ndarray,
) -> Templates:
    """Templates about `radius` bins rms from each seed, between its `low` and `high` in unit coordinates.

    `draws[seed, trial, axis]` are uniform in (0, 1).
    """
    u = np.clip(region.to_unit(seeds), low, high)
    axes = u.shape[1]
    # Along a direction that hardly changes the track, steps are held to a part of the box.
    metric = track_metric(region, probes, u) + np.eye(axes) * (2 * radius / (high - low))[:, None] ** 2
    shape = np.linalg.inv(np.linalg.cholesky(metric))
    moved = u[:, None] + radius * np.sqrt(12 / axes) * np.einsum("nti,nij->ntj", draws - 0.5, shape)
    wraps = np.array([region.wraps(k) for k in range(axes)]) & (high - low == 1)
    inset = 1e-9 * (high - low)
    moved = np.where(wraps[:, None], moved % 1, np.clip(moved, (low + inset)[:, None], (high - inset)[:, None]))
    return region.from_unit(moved.reshape(-1, axes))


def climb(
    table: Table,
    probes: Probes,
    region: Region,
    shape: tuple[int, ...],
    start: Shortlist,
    rounds: Sequence[Round],
    count_sigmas: float | None,
    address: tuple[int, ...],
) -> Shortlist:
    """The best templates found near `start`, each within its own box of the grid `shape`.

    `start.z` comes from a smoother statistic, which tells better than one look-up where a peak is near, so
    the first seeds are picked by the two together.
    """

    def counted(trial: Shortlist) -> np.ndarray:
        if count_sigmas is None:
            return np.full(len(trial), np.inf)
        return slide(table, trial.p, count=True)[:, 0].astype(np.float64)

    def judged(trial: Shortlist, z_count: np.ndarray) -> Shortlist:
        return replace(trial, z=trial.z - SHORTFALL * np.maximum((count_sigmas or 0) - z_count, 0))

    def looked_up(box: np.ndarray, p: Templates) -> Shortlist:
        return Shortlist(box, slide(table, p)[:, 0].astype(np.float64), p)

    rescored, z_count = looked_up(start.box, start.p), counted(start)
    found = judged(rescored, z_count)
    pool = replace(start, z=np.minimum(rescored.z, table.z_cap_from_count(z_count)) + SMOOTH_WEIGHT * start.z)
    for number, step in enumerate(rounds):
        seeds = pool.best(step.seeds)
        low = unravel(seeds.box, shape) / shape
        origin = (x[:, None, None] for x in (seeds.box, rank_in_box(seeds.box)))
        draws = uniform(*address, number, *origin, np.arange(step.trials)[:, None], np.arange(len(shape)))
        p = scatter(region, probes, seeds.p, low, low + 1 / np.array(shape), step.radius, draws)
        loudest = looked_up(np.repeat(seeds.box, step.trials), p).best(COUNTED)
        found = pool = found + judged(loudest, counted(loudest))
    return found
