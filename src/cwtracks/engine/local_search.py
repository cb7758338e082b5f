"""A random local search around given templates, which runs on the device for many boxes at once.

The search goes in *rounds*. Each round takes the loudest templates of a box so far as its *seeds*, and draws random
*trials* in an ellipsoid around each seed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float, Integer, Shaped
from cwtracks.bank.coverage import TINY_STEP
from cwtracks.bank.draws import state_of
from cwtracks.bank.region import Region
from cwtracks.engine.device_toplists import DeviceToplists
from cwtracks.engine.slide import CELL, sum_lists
from cwtracks.kernels.calls import Kernel, quick_to_compile
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.tracks import DetectorMotion, Tracks, offsets
from cwtracks.kernels.unit_cube import STATIC, UnitCubeMap, uniform, unravel
from cwtracks.models.epochs import SampleEpochs
from cwtracks.statistic.table import COUNT, POWER, Table

COUNTED = 8  # In each round, only this many of a box's loudest trials get a number count.
SMOOTH_WEIGHT = 2  # the weight of a starting template's given z, relative to its z from the table
SHORTFALL = 100.0  # z taken off per σ of number count below the filter, so that templates that pass rank first

Points = Float[Array, "point axis"]  # in unit coordinates
Ellipsoids = Float[Array, "point axis axis"]
Thresholds = Float[Array, "threshold list"]
BestAndSeeds = tuple[DeviceToplists, DeviceToplists]  # what passes from round to round


class Round(NamedTuple):
    seeds: int  # how many of each box's loudest templates are seeds
    trials: int  # new templates around each seed
    radius: float  # their typical distance from the seed, in bins rms


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rounds:
    """The rounds of a local search as arrays, so that only their largest sizes are compiled in.

    Scoring the starting templates is an extra round with the number -1, which lets one loop do all the work.
    """

    # The arrays hold each round's number, its `seeds`, `trials` and `radius`, and how many templates go on from it.
    plans: tuple[Shaped[Array, " round"], ...]
    most_seeds: int = field(metadata=STATIC)
    most_trials: int = field(metadata=STATIC)  # of one box in one round
    keep: int = field(metadata=STATIC)  # templates that each box has in the result

    @classmethod
    def of(cls, rounds: Sequence[Round], keep: int) -> "Rounds":
        """Return the arrays for these `rounds`, after which each box keeps its best `keep` templates."""
        # Round -1 draws no trials that count, so it simply copies the sizes of round 0. As many templates go on from a
        # round as the next has seeds.
        seeds, trials, radius = map(np.array, zip(rounds[0], *rounds, strict=True))
        plans = np.arange(-1, len(rounds)), seeds, trials, radius, np.append(seeds[1:], keep)
        return cls(plans, most_seeds=max(keep, int(seeds.max())), most_trials=int((seeds * trials).max()), keep=keep)

    def no_thresholds(self, lists: int) -> Thresholds:
        """Return thresholds that drop nothing, for a `local_search` of whole boxes."""
        # There is one for entering the search, and one for going on from each round, including round -1.
        return np.full((1 + len(self.plans[0]), lists), -np.inf)

    def raised(self, thresholds: Thresholds, rise: Float[np.ndarray, " list"]) -> Thresholds:
        """Return the `thresholds` that hold if each list's competitors are louder by `rise` in z.

        Threshold 1 rises by 1 + SMOOTH_WEIGHT times as much, because it applies to a weighted sum of two z.
        """
        return thresholds + np.outer(1 + SMOOTH_WEIGHT * (np.arange(len(thresholds)) == 1), rise)


class SearchDomain(NamedTuple):
    """What a local search needs to draw its trials: the region, its boxes, and the epochs for comparing tracks."""

    cube: UnitCubeMap
    shape: Integer[Array, " axis"]  # the number of boxes along each axis
    epochs: DetectorMotion
    state: Integer[Array, ""]  # of the random numbers, from `bank.draws.state_of`

    @classmethod
    def of(cls, region: Region, shape: Sequence[int], epochs: SampleEpochs, *address: int) -> "SearchDomain":
        """Return the domain of a region that is cut into boxes of this `shape`. The `address` seeds its trials."""
        return cls(UnitCubeMap.of(region), np.array(shape), DetectorMotion.at(epochs), state_of(*address)[0])


@quick_to_compile
def scatter(
    domain: SearchDomain, seeds: dict[str, Array], radius: float, draws: Float[Array, "seed trial axis"]
) -> dict[str, Array]:
    """Return random templates about `radius` bins rms from each seed, with all trials of the first seed first.

    The `domain` must have a single box. The `draws` are uniform in (0, 1).
    """
    low, trials = jnp.zeros(draws[:, 0].shape), draws.shape[1]  # The only box has its lowest corner at the origin.
    u, ellipsoid = (jnp.repeat(x, trials, axis=0) for x in _ellipsoids(domain, seeds, low, radius))
    return _moved(domain, u, ellipsoid, low=jnp.zeros_like(u), draws=draws.reshape(u.shape))


@Kernel
def local_search(
    table: Table,
    domain: SearchDomain,
    box: Integer[Array, " list"],
    view: Integer[Array, " list"],
    start: DeviceToplists,
    count_sigmas: float,
    rounds: Rounds,
    thresholds: Thresholds,
) -> tuple[DeviceToplists, Thresholds]:
    """Search around the templates in each list of `start`, within that list's `box` and in its `view` of the table.

    Return the best templates of each list, and the thresholds that the list itself has set. Threshold 0 is the z that a
    template needed to be in `start`, and the others are the z that it needed to go on from each round.

    A near search has only a part of a box in its list. It passes the `thresholds` from the search of the whole box, and
    templates below them are dropped, as they would have been there.

    `start.z` comes from a smoother statistic than the table's, and so shows better whether a peak is near. The first
    seeds are therefore ranked by a weighted sum of the two. Without the filter, `count_sigmas` is -inf.
    """
    # Each list has `slots` for the trials of a round, `counted` slots for the loudest of them, and `carried` slots for
    # the templates that pass from round to round. `sum_lists` needs whole cells.
    (lists, starts), carried = start.z.shape, rounds.most_seeds
    counted, entry_threshold = CELL * math.ceil(max(starts, COUNTED) / CELL), start.z[:, -1]
    slots = CELL * math.ceil(max(counted, rounds.most_trials) / CELL)
    start = start._replace(z=jnp.where(start.z >= thresholds[0][:, None], start.z, -jnp.inf))
    start = start.joined(DeviceToplists.empty(list(start.p), lists, slots - starts))
    low = unravel(box, domain.shape).astype(float) / domain.shape.astype(float)[None]  # each box's lowest corner

    def advance(state: BestAndSeeds, plan: tuple[jax.Array, ...]) -> tuple[BestAndSeeds, jax.Array]:
        """Do one round. The `state` is the best templates so far and the seeds, and `plan` is the round's settings.

        Return the new state, and the z that a template of each list needed to go on.
        """
        (found, seeds), (number, most_seeds, trials, _, going_on, threshold) = state, plan
        # Round -1 scores the starting templates in the place of trials.
        is_first, p = number < 0, _trial_templates(domain, seeds, box, low, plan, slots)
        p = {name: jnp.where(is_first, start.p[name], x) for name, x in p.items()}
        used = jnp.where(is_first, start.used, jnp.minimum(seeds.used, most_seeds) * trials)
        # Every trial gets its power, but only the loudest get a number count.
        trial = DeviceToplists(sum_lists(table, view, p, used, POWER), p)
        order = trial.order(counted)
        # Without a number count to pay for, enough trials are admitted to give all templates that go on.
        admitted = COUNTED if table.layout.has_count else jnp.maximum(COUNTED, going_on)
        loudest, used = trial.at(order), jnp.minimum(used, jnp.where(is_first, counted, admitted))
        z = jnp.where(jnp.arange(counted)[None] < used[:, None], loudest.z, -jnp.inf)
        filters = count_sigmas > -jnp.inf
        z_count = jnp.full_like(z, jnp.inf)  # Where no count is summed, every template passes.
        if table.layout.has_count:
            z_count = jnp.where(filters, sum_lists(table, view, loudest.p, jnp.where(filters, used, 0), COUNT), z_count)
        shortfall = jnp.where(z_count < count_sigmas, count_sigmas - z_count, 0)
        found = found.joined(loudest._replace(z=z - SHORTFALL * shortfall))
        # Only round -1 ranks by this sum. The cap keeps templates that cross an artefact from becoming seeds.
        # The templates of this round are those after the first `carried` slots of `found`.
        combined = jnp.minimum(z, table.z_cap_from_count(z_count)) + SMOOTH_WEIGHT * start.at(order).z
        pool = found._replace(z=jnp.where(is_first, found.z.at[:, carried:].set(combined), found.z))
        seeds = pool.best(carried)
        surviving = seeds._replace(z=jnp.where(seeds.z >= threshold[:, None], seeds.z, -jnp.inf))
        return (found.best(carried), surviving), seeds.z[:, going_on - 1]

    nothing = DeviceToplists.empty(list(start.p), lists, carried)
    # The templates that go on from the last round are the result.
    (_, best), round_thresholds = lax.scan(advance, (nothing, nothing), (*rounds.plans, thresholds[1:]))
    return jax.tree.map(lambda x: x[:, : rounds.keep], best), jnp.concatenate([entry_threshold[None], round_thresholds])


def _trial_templates(
    domain: SearchDomain, seeds: DeviceToplists, box: Array, low: Points, plan: tuple[Array, ...], slots: int
) -> dict[str, Float[Array, "list slot"]]:
    """Draw the trials of one round. Each list has those around its first seed, then its second, and so on.

    `low` is the lowest corner of each list's `box`, and `plan` starts with the round's entries in `Rounds.plans`.
    """
    (lists, n_seeds), (number, _, trials, radius, *_) = seeds.z.shape, plan
    flat = {name: x.ravel() for name, x in seeds.p.items()}
    ellipsoids = _ellipsoids(domain, flat, jnp.repeat(low, n_seeds, axis=0), radius)
    # Each slot is one `trial` around the seed of this `rank`, and takes that seed's place and ellipsoid.
    rank, trial = jnp.divmod(jnp.arange(slots), trials)
    u, ellipsoid = (x.reshape(lists, n_seeds, *x.shape[1:])[:, jnp.minimum(rank, n_seeds - 1)] for x in ellipsoids)
    # The draws are [list, slot, axis]. Their address has the box and not the list, so a near search gets the same ones.
    address = box[:, None, None], rank[None, :, None], trial[None, :, None], jnp.arange(low.shape[1])[None, None]
    draws = uniform(domain.state, number, *address)
    low = jnp.broadcast_to(low[:, None], u.shape)
    p = _moved(domain, *(x.reshape(-1, *x.shape[2:]) for x in (u, ellipsoid, low, draws)))
    return {name: x.reshape(lists, slots) for name, x in p.items()}


def _ellipsoids(domain: SearchDomain, seeds: dict[str, Array], low: Points, radius: Array) -> tuple[Points, Ellipsoids]:
    """Return each seed in unit coordinates, and the matrix that turns uniform draws into steps away from it.

    The matrix comes from the metric of the tracks at the seed, so that a step is about `radius` bins rms in any
    direction. `low` is the lowest corner of each seed's box.
    """
    cube, (count, axes), side = domain.cube, low.shape, 1 / domain.shape.astype(float)
    # The parameters of an empty slot are zeros, which may lie outside the region or give NaN.
    u = fusion_barrier(jnp.clip(jnp.nan_to_num(cube.to_unit(seeds)), low, low + side[None]))
    step = jnp.where(u > 0.5, -TINY_STEP, TINY_STEP)  # towards the middle, as in `track_metric`
    # Each seed gives a template that is stepped along each axis, and last of all one that is not stepped.
    p = fusion_barrier(cube.from_unit(u[None] + np.eye(axes + 1, axes)[:, None] * step[None]))
    tracks = fusion_barrier(Tracks.of(cube.model, p, 0, jnp.float64))
    bins = fusion_barrier(offsets(cube.model, tracks, domain.epochs))
    # The offsets leave out f0, so its change is added. The slopes are [epoch, axis, seed].
    change = bins[:, :-1] - bins[:, -1:] + ((p["f0"][:-1] - p["f0"][-1:]) * cube.model.run.t_coh)[None]
    slopes = change / step.T[None]
    # The diagonal term keeps steps to a part of the box along any direction that hardly changes the track.
    metric = jnp.einsum("pin,pjn->nij", slopes, slopes) / len(slopes) + jnp.diag((2 * radius / side) ** 2)[None]
    # With the metric L Lᵀ, the step L⁻ᵀ w moves a track by |w| bins rms. Draws that are uniform over a unit interval
    # have a mean |w|² of axes / 12 about its middle.
    identity = jnp.broadcast_to(jnp.eye(axes), (count, axes, axes))
    inverse = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(metric), identity, lower=True)
    return u, radius * np.sqrt(12 / axes) * inverse


def _moved(domain: SearchDomain, u: Points, ellipsoid: Ellipsoids, low: Points, draws: Points) -> dict[str, Array]:
    """Return the templates that the `draws` give in the ellipsoids around `u`, clipped to their boxes.

    An angle wraps round instead, if its box spans the whole circle. `low` is the lowest corner of each point's box.
    """
    side, draws = 1 / domain.shape.astype(float)[None], fusion_barrier(draws - 0.5)
    moved = u + sum(draws[:, k, None] * ellipsoid[:, k] for k in range(u.shape[1]))
    # The small margin keeps rounding from putting a template into the next box.
    inside = jnp.clip(moved, low + 1e-9 * side, low + side - 1e-9 * side)
    wrapped = jnp.where(domain.cube.wraps[None] & (side == 1), moved % 1, inside)
    return fusion_barrier(domain.cube.from_unit(fusion_barrier(wrapped)))
