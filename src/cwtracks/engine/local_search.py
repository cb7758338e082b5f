"""A random local search around given templates, on the device and for many boxes at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.bank.coverage import TINY_STEP
from cwtracks.bank.draws import state_of
from cwtracks.bank.region import Region
from cwtracks.engine.lists import Lists
from cwtracks.engine.slide import CELL, looked_up
from cwtracks.kernels.calls import quick_to_compile
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.tracks import DetectorMotion, Tracks, offsets
from cwtracks.kernels.unit_cube import FIXED, UnitCubeMap, uniform, unravel
from cwtracks.models.epochs import SampleEpochs
from cwtracks.statistic.table import COUNT, POWER, Table

COUNTED = 8  # of each box's new templates in a round, the loudest get a number count
SMOOTH_WEIGHT = 2  # of the z that the seeds came with, against one look-up's
SHORTFALL = 100.0  # z taken off per σ of number count below the filter, so that those that pass come first


class Round(NamedTuple):
    seeds: int  # the loudest so far of each box
    trials: int  # new templates around each
    radius: float  # bins rms from the seed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rounds:
    """Only their sizes are compiled in. Looking up the starts is one more round, so that all share their code."""

    plans: tuple[Any, ...]  # the number of each, from -1; the fields of Round; and how many templates go on from it
    most_seeds: int = field(metadata=FIXED)
    most_trials: int = field(metadata=FIXED)
    keep: int = field(metadata=FIXED)  # templates of each box, in the end

    @classmethod
    def of(cls, rounds: Sequence[Round], keep: int) -> "Rounds":
        seeds, trials, radius = map(np.array, zip(rounds[0], *rounds, strict=True))
        plans = np.arange(-1, len(rounds)), seeds, trials, radius, np.append(seeds[1:], keep)
        return cls(plans, max(keep, int(seeds.max())), int((seeds * trials).max()), keep)

    def no_floors(self, lists: int) -> np.ndarray:
        """For a `climb` of whole boxes."""
        return np.full((1 + len(self.plans[0]), lists), -np.inf)

    def raised(self, floors: np.ndarray, rise: np.ndarray) -> np.ndarray:
        """The `floors` if the rivals in each list have `rise` more z. The second floor is that of a weighted sum."""
        return np.asarray(floors + np.outer(1 + SMOOTH_WEIGHT * (np.arange(len(floors)) == 1), rise))


class SearchDomain(NamedTuple):
    """Where a climb takes place."""

    cube: UnitCubeMap
    shape: Any  # of the grid of boxes
    epochs: DetectorMotion
    state: Any  # of the random numbers

    @classmethod
    def of(cls, region: Region, shape: Sequence[int], epochs: SampleEpochs, *address: int) -> "SearchDomain":
        return cls(UnitCubeMap.of(region), np.array(shape), DetectorMotion.at(epochs), state_of(*address)[0])


@quick_to_compile
def scatter(domain: SearchDomain, seeds: dict[str, Any], radius: Any, draws: Any) -> dict[str, Any]:
    """Templates about `radius` bins rms from each seed, in a terrain of one box. `draws` are [seed, trial, axis]."""
    low, trials = jnp.zeros(draws[:, 0].shape), draws.shape[1]
    u, shape = (jnp.repeat(x, trials, axis=0) for x in _ellipsoids(domain, seeds, low, radius))
    return _moved(domain, u, shape, jnp.zeros_like(u), draws.reshape(u.shape))


@quick_to_compile
def climb(
    table: Table,
    domain: SearchDomain,
    box: Any,
    view: Any,
    start: Lists,
    count_sigmas: Any,
    rounds: Rounds,
    floors: Any,
) -> tuple[Lists, Any]:
    """The best templates found near each list of `start`, within its `box`; and the list's floors.

    A *floor* is the z that a template needed to enter the list, and then to go on from each round: [floor, list].
    A list that holds only part of its box is given the box's `floors`, and loses whatever falls below them.

    `start.z` comes from a smoother statistic, which tells better than one look-up where a peak is near, so
    the first seeds are picked by the two together. Without the filter, `count_sigmas` is -inf.
    """
    (lists, starts), carried = start.z.shape, rounds.most_seeds
    counted, entry = CELL * -(-max(starts, COUNTED) // CELL), start.z[:, -1]
    slots = CELL * -(-max(counted, rounds.most_trials) // CELL)
    start = start._replace(z=jnp.where(start.z >= floors[0][:, None], start.z, -jnp.inf))
    start = start.joined(Lists.empty(list(start.p), lists, slots - starts))
    low = unravel(box, domain.shape).astype(float) / domain.shape.astype(float)[None]

    def advance(state: tuple[Lists, Lists], plan: tuple[jax.Array, ...]) -> tuple[tuple[Lists, Lists], jax.Array]:
        (found, seeds), (number, most_seeds, trials, radius, going_on, floor) = state, plan
        is_first, p = number < 0, _around(domain, seeds, box, low, number, trials, radius, slots)
        p = {name: jnp.where(is_first, start.p[name], x) for name, x in p.items()}
        used = jnp.where(is_first, start.used, jnp.minimum(seeds.used, most_seeds) * trials)
        trial = Lists(looked_up(table, view, p, used, POWER), p)
        order = trial.order(counted)
        admitted = COUNTED if table.layout.has_count else jnp.maximum(COUNTED, going_on)
        loudest, used = trial.at(order), jnp.minimum(used, jnp.where(is_first, counted, admitted))
        z = jnp.where(jnp.arange(counted)[None] < used[:, None], loudest.z, -jnp.inf)
        filters = count_sigmas > -jnp.inf
        z_count = jnp.full_like(z, jnp.inf)
        if table.layout.has_count:
            z_count = jnp.where(filters, looked_up(table, view, loudest.p, jnp.where(filters, used, 0), COUNT), z_count)
        shortfall = jnp.where(z_count < count_sigmas, count_sigmas - z_count, 0)
        found = found.joined(loudest._replace(z=z - SHORTFALL * shortfall))
        hopeful = jnp.minimum(z, table.z_cap_from_count(z_count)) + SMOOTH_WEIGHT * start.at(order).z
        pool = found._replace(z=jnp.where(is_first, found.z.at[:, carried:].set(hopeful), found.z))
        seeds = pool.best(carried)
        left = seeds._replace(z=jnp.where(seeds.z >= floor[:, None], seeds.z, -jnp.inf))
        return (found.best(carried), left), seeds.z[:, going_on - 1]

    nothing = Lists.empty(list(start.p), lists, carried)
    (_, found), own = lax.scan(advance, (nothing, nothing), (*rounds.plans, floors[1:]))
    return jax.tree.map(lambda x: x[:, : rounds.keep], found), jnp.concatenate([entry[None], own])


def _around(
    domain: SearchDomain,
    seeds: Lists,
    box: jax.Array,
    low: jax.Array,
    number: jax.Array,
    trials: jax.Array,
    radius: jax.Array,
    slots: int,
) -> dict[str, jax.Array]:
    """[list, slot]: `trials` around the first seed, then as many around the second, and so on."""
    lists, n_seeds = seeds.z.shape
    flat = {name: x.ravel() for name, x in seeds.p.items()}
    ellipsoids = _ellipsoids(domain, flat, jnp.repeat(low, n_seeds, axis=0), radius)
    rank, trial = jnp.divmod(jnp.arange(slots), trials)
    u, shape = (x.reshape(lists, n_seeds, *x.shape[1:])[:, jnp.minimum(rank, n_seeds - 1)] for x in ellipsoids)
    address = box[:, None, None], rank[None, :, None], trial[None, :, None], jnp.arange(low.shape[1])[None, None]
    draws = uniform(domain.state, number, *address)
    low = jnp.broadcast_to(low[:, None], u.shape)
    p = _moved(domain, *(x.reshape(-1, *x.shape[2:]) for x in (u, shape, low, draws)))
    return {name: x.reshape(lists, slots) for name, x in p.items()}


def _ellipsoids(
    domain: SearchDomain, seeds: dict[str, jax.Array], low: jax.Array, radius: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each seed in unit coordinates, and the matrix that turns draws into steps of about `radius` bins rms."""
    cube, (count, axes), side = domain.cube, low.shape, 1 / domain.shape.astype(float)
    # An empty slot's zeros may have no place in the cube.
    u = fusion_barrier(jnp.clip(jnp.nan_to_num(cube.to_unit(seeds)), low, low + side[None]))
    step = jnp.where(u > 0.5, -TINY_STEP, TINY_STEP)  # towards the middle, as in `track_metric`
    p = fusion_barrier(cube.from_unit(u[None] + np.eye(axes + 1, axes)[:, None] * step[None]))
    tracks = fusion_barrier(
        offsets(cube.model, fusion_barrier(Tracks.of(cube.model, p, 0, jnp.float64)), domain.epochs)
    )
    change = tracks[:, :-1] - tracks[:, -1:] + ((p["f0"][:-1] - p["f0"][-1:]) * cube.model.run.t_coh)[None]
    slopes = change / step.T[None]
    # Along a direction that hardly changes the track, steps are held to a part of the box.
    metric = jnp.einsum("pin,pjn->nij", slopes, slopes) / len(slopes) + jnp.diag((2 * radius / side) ** 2)[None]
    identity = jnp.broadcast_to(jnp.eye(axes), (count, axes, axes))
    inverse = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(metric), identity, lower=True)
    return u, radius * np.sqrt(12 / axes) * inverse


def _moved(
    domain: SearchDomain, u: jax.Array, shape: jax.Array, low: jax.Array, draws: jax.Array
) -> dict[str, jax.Array]:
    side, draws = 1 / domain.shape.astype(float)[None], fusion_barrier(draws - 0.5)
    moved = u + sum(draws[:, k, None] * shape[:, k] for k in range(u.shape[1]))
    inside = jnp.clip(moved, low + 1e-9 * side, low + side - 1e-9 * side)
    return fusion_barrier(
        domain.cube.from_unit(fusion_barrier(jnp.where(domain.cube.wraps[None] & (side == 1), moved % 1, inside)))
    )
