"""The kernels that find a random bank's templates near each of a batch of signals, and rank them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.engine.lists import Lists
from cwtracks.engine.lookup.bank import Bank
from cwtracks.engine.slide import looked_up
from cwtracks.kernels.calls import quick_to_compile
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import each_of
from cwtracks.kernels.tracks import DetectorMotion, residuals
from cwtracks.kernels.unit_cube import ravel, unravel
from cwtracks.statistic.table import POWER, Table

NEAR_CELLS, GROWING_CELLS = 256, 32  # that are kept, and whose neighbours are tried at once
FIELDS = ("tile", "serial", "lane")  # that name a template


@dataclass(frozen=True)
class Room:
    cells: int  # that are kept
    shapes: int  # the most in any cell
    templates: int


class Sought(NamedTuple):
    p: dict[str, Any]
    u: Any  # [2, axis]: the signal and its image in the ecliptic, in unit coordinates


class Near(NamedTuple):
    """[signal, template], the closest first."""

    p: dict[str, Any]
    names: dict[str, Any]
    used: Any  # [signal]


@quick_to_compile
def nearest(
    bank: Bank, epochs: DetectorMotion, signals: Sought, count: Any, *, room: Room
) -> tuple[Near, dict[str, Any]]:
    """The templates whose tracks lie closest to each signal's, and once more the names of the very closest."""

    def search(signal: Sought) -> Near:
        return _templates(bank, epochs, signal.p, *_cells(bank, epochs, signal, room.cells), room)

    step = step_size(8 * room.cells * room.shapes * len(epochs.t), len(signals.u) / 2)
    near = each_of(search, signals, count, step)
    return near._replace(used=jnp.where(jnp.arange(len(signals.u)) < count, near.used, 0)), {
        name: x[:, 0] for name, x in near.names.items()
    }


@quick_to_compile
def loudest(table: Table, near: Near, *, keep: int) -> Lists:
    """Each signal has the view of its own number. Of equal z, the closer goes first."""
    z = looked_up(table, jnp.arange(len(near.used), dtype=jnp.int32), near.p, near.used, POWER)
    return Lists(z, near.names).at(lax.top_k(z.astype(jnp.float32), keep)[1])


def _cells(bank: Bank, epochs: DetectorMotion, signal: Sought, room: int) -> tuple[jax.Array, jax.Array]:
    """Grow the set of closest cells outwards from the signal and its image. Gives their corners, and which are real."""
    grid, growing = bank.tiles * bank.cells, min(GROWING_CELLS, room)
    steps = jnp.concatenate([jnp.eye(len(grid), dtype=int), -jnp.eye(len(grid), dtype=int)])
    seeds = jnp.clip(jnp.floor(signal.u * grid.astype(float)[None]).astype(int), 0, grid[None] - 1)

    def grow(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        cell, distance, waiting, fresh, _ = state
        flat = ravel(fresh, grid)
        earlier = jnp.tri(len(flat), k=-1, dtype=bool) & (flat[:, None] == flat[None])
        known = earlier.any(axis=1) | (flat[:, None] == cell[None]).any(axis=1)
        found = jnp.where(known, jnp.inf, _distance(bank, epochs, signal, fresh))
        # Of equal ones `top_k` keeps the earlier, so the set comes to rest.
        closeness, best = lax.top_k(-jnp.concatenate([distance, found]), room)
        cell, waiting = jnp.concatenate([cell, flat])[best], jnp.concatenate([waiting, ~known])[best]
        chosen = jnp.argsort(~waiting, stable=True)[:growing]
        fresh = (unravel(jnp.maximum(cell[chosen], 0), grid)[:, None] + steps[None]).reshape(-1, len(grid))
        fresh = jnp.where(bank.cube.wraps[None], fresh % grid[None], jnp.clip(fresh, 0, grid[None] - 1))
        return cell, -closeness, waiting.at[chosen].set(False), fresh, waiting.any()

    none = jnp.full(room, -1, int), jnp.full(room, jnp.inf, jnp.float32), jnp.zeros(room, bool)
    start: tuple[jax.Array, ...] = *none, seeds[jnp.arange(growing * len(steps)) % 2], jnp.array(True)
    cell, *_ = lax.while_loop(lambda state: state[-1], grow, start)
    return unravel(jnp.maximum(cell, 0), grid), cell >= 0


def _distance(bank: Bank, epochs: DetectorMotion, signal: Sought, corner: jax.Array) -> jax.Array:
    """Mean square bins from the signal to the middle of each cell, at the cell's best frequency."""
    cube, grid, corner = bank.cube, (bank.tiles * bank.cells).astype(float)[None], corner.astype(float)
    # Where tracks jump a cell is long, and its middle says nothing of its nearest template.
    middle = jnp.where(
        bank.jumps[None], jnp.clip(signal.u[:1], corner / grid, (corner + 1) / grid), (corner + 0.5) / grid
    )
    offset, scatter = _apart(bank, epochs, fusion_barrier(cube.from_unit(middle)), signal.p)
    bins = (cube.bounds[-1, 1] - cube.bounds[-1, 0]) * cube.model.run.t_coh / grid[0, -1]
    return scatter + jnp.maximum(jnp.abs(offset) - bins.astype(jnp.float32) / 2, 0) ** 2


def _templates(
    bank: Bank, epochs: DetectorMotion, signal: dict[str, jax.Array], corner: jax.Array, is_real: jax.Array, room: Room
) -> Near:
    tsft, cells = bank.cube.model.run.t_coh, bank.cells[None]
    tile, cell = ravel(corner // cells, bank.tiles), ravel(corner % cells, bank.cells)
    first, stop = ((index * bank.count(tile) // cells.prod())[:, None] for index in (cell, cell + 1))
    serial = first + jnp.arange(room.shapes)[None]
    tile, serial, exists = fusion_barrier(
        (jnp.repeat(tile, room.shapes), serial.ravel(), ((serial < stop) & is_real[:, None]).ravel())
    )
    p = bank.shapes(tile, serial)
    offset, scatter = _apart(bank, epochs, p, signal)
    lane, exists = jnp.zeros((len(tile), 1)), exists[:, None]
    if bank.sliding:
        # The two templates of each shape that lie on either side of the signal, or the end of its subband.
        last = jnp.ceil((bank.edges[tile % bank.tiles[-1] + 1] - p["f0"]) * tsft) - 1
        lane = jnp.clip(jnp.floor(-offset).astype(float)[:, None] + jnp.arange(2.0)[None], 0, last[:, None])
        exists &= jnp.diff(lane, axis=1, prepend=-jnp.inf) != 0
    squares = jnp.where(exists, scatter[:, None] + (offset[:, None] + lane.astype(jnp.float32)) ** 2, jnp.inf).ravel()
    closeness, best = lax.top_k(
        -jnp.pad(squares, (0, max(room.templates - len(squares), 0)), constant_values=jnp.inf), room.templates
    )
    best = jnp.where(closeness > -jnp.inf, best, best[0])
    shape, lane = best // lane.shape[1], lane.ravel()[best]
    p = {name: x[shape] for name, x in p.items()}
    names = dict(zip(FIELDS, (tile[shape], serial[shape], lane), strict=True))
    return Near({**p, "f0": p["f0"] + lane / tsft}, names, (closeness > -jnp.inf).sum())


def _apart(
    bank: Bank, epochs: DetectorMotion, p: dict[str, jax.Array], signal: dict[str, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance of each track less the signal's, in bins."""
    apart = fusion_barrier(residuals(bank.cube.model, epochs, p, signal))
    return apart.mean(axis=0), apart.var(axis=0)
