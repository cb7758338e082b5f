"""The kernels of a random bank's near search: one finds the templates closest to each signal, one ranks them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.arrays import Array, Float, Integer, Shaped
from cwtracks.engine.device_toplists import DeviceToplists
from cwtracks.engine.lookup.bank import DeviceBank
from cwtracks.engine.slide import sum_lists
from cwtracks.kernels.calls import quick_to_compile
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import each_of
from cwtracks.kernels.tracks import DetectorMotion, residuals
from cwtracks.kernels.unit_cube import ravel, unravel
from cwtracks.statistic.table import POWER, Table

NEAR_CELLS = 256  # the number of cells around a signal whose shapes are drawn
GROWING_CELLS = 32  # the number of cells whose neighbours are tried in one step
FIELDS = ("tile", "serial", "lane")  # the numbers that identify a template of the bank

Cells = Integer[Array, "cell axis"]  # positions in the grid of all cells of the bank


@dataclass(frozen=True)
class NeighbourLimits:
    """The sizes of the arrays for one signal, which are compiled in."""

    cells: int  # the closest cells that are kept
    shapes: int  # the most shapes in any cell
    templates: int  # the closest templates that are kept


class SignalPosition(NamedTuple):
    p: dict[str, Float[Array, "*batch"]]
    u: Float[Array, "*batch 2 axis"]  # the signal and its mirror image in the ecliptic, in unit coordinates


class NearTemplates(NamedTuple):
    """The templates of the bank that are closest to a signal, the closest first."""

    p: dict[str, Float[Array, "*batch template"]]
    names: dict[str, Shaped[Array, "*batch template"]]  # the FIELDS of each template
    used: Integer[Array, "*batch"]  # how many of the templates are not padding


@quick_to_compile
def nearest(
    bank: DeviceBank, epochs: DetectorMotion, signals: SignalPosition, count: int, *, room: NeighbourLimits
) -> tuple[NearTemplates, dict[str, Array]]:
    """Return the templates whose tracks lie closest to each of the first `count` signals.

    The second result has the FIELDS of the single closest template of each, so that the host can download those alone.
    """
    step = step_size(bytes_each=8 * room.cells * room.shapes * len(epochs.t), most=len(signals.u) / 2)
    near = each_of(lambda signal: _closest(bank, epochs, signal, room), signals, count, step)
    used = jnp.where(jnp.arange(len(signals.u)) < count, near.used, 0)
    return near._replace(used=used), {name: x[:, 0] for name, x in near.names.items()}


@quick_to_compile
def loudest(table: Table, near: NearTemplates, *, keep: int) -> DeviceToplists:
    """Return a toplist of the `keep` loudest templates near each signal. Of equal z, the closer comes first.

    Signal k is read in view k of the table.
    """
    z = sum_lists(table, jnp.arange(len(near.used), dtype=jnp.int32), near.p, near.used, POWER)
    _, slots = lax.top_k(z.astype(jnp.float32), keep)
    return DeviceToplists(z, near.names).at(slots)


def _cells(bank: DeviceBank, epochs: DetectorMotion, signal: SignalPosition, room: int) -> tuple[Cells, Array]:
    """Return the `room` cells closest to a signal, and whether each entry is a cell and not padding.

    The set starts from the cells of the signal and of its mirror image. Each step tries the neighbours of some cells in
    the set and keeps the closest, until the neighbours of all have been tried.
    """
    grid, growing = bank.tiles * bank.cells, min(GROWING_CELLS, room)
    # The `steps` lead one cell up and down each axis, and the `seeds` are the cells of the signal and of its image.
    steps = jnp.concatenate([jnp.eye(len(grid), dtype=int), -jnp.eye(len(grid), dtype=int)])
    seeds = jnp.clip(jnp.floor(signal.u * grid.astype(float)[None]).astype(int), 0, grid[None] - 1)

    def grow(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Merge the `fresh` cells into the set, and take the neighbours of some waiting cells as the next fresh ones.

        The set is each cell's number (-1 for padding), its distance, and whether it is `waiting` to have its neighbours
        tried. The last entry of the `state` says whether to go on.
        """
        cell, distance, waiting, fresh, _ = state
        flat = ravel(fresh, grid)
        # A fresh cell is `known` if it repeats an earlier fresh one, or is in the set already.
        earlier = jnp.tri(len(flat), k=-1, dtype=bool) & (flat[:, None] == flat[None])
        known = earlier.any(axis=1) | (flat[:, None] == cell[None]).any(axis=1)
        found = jnp.where(known, jnp.inf, _distance(bank, epochs, signal, fresh))
        # Of equally close cells `top_k` keeps the earlier, so the loop cannot swap them for ever.
        closeness, best = lax.top_k(-jnp.concatenate([distance, found]), room)
        cell, waiting = jnp.concatenate([cell, flat])[best], jnp.concatenate([waiting, ~known])[best]
        chosen = jnp.argsort(~waiting, stable=True)[:growing]  # the closest that are waiting
        fresh = (unravel(jnp.maximum(cell[chosen], 0), grid)[:, None] + steps[None]).reshape(-1, len(grid))
        fresh = jnp.where(bank.cube.wraps[None], fresh % grid[None], jnp.clip(fresh, 0, grid[None] - 1))
        return cell, -closeness, waiting.at[chosen].set(False), fresh, waiting.any()

    empty_set = jnp.full(room, -1, int), jnp.full(room, jnp.inf, jnp.float32), jnp.zeros(room, bool)
    # The two seeds are repeated to fill the fixed number of fresh cells.
    start: tuple[jax.Array, ...] = *empty_set, seeds[jnp.arange(growing * len(steps)) % 2], jnp.array(True)
    cell, *_ = lax.while_loop(lambda state: state[-1], grow, start)
    return unravel(jnp.maximum(cell, 0), grid), cell >= 0


def _distance(bank: DeviceBank, epochs: DetectorMotion, signal: SignalPosition, corner: Cells) -> jax.Array:
    """Return the mean square distance in bins from the signal to the middle of each cell, at the cell's best f0."""
    cube, grid, corner = bank.cube, (bank.tiles * bank.cells).astype(float)[None], corner.astype(float)
    # A cell is long along an axis where tracks jump, so there its point nearest to the signal replaces its middle.
    nearest_point = jnp.clip(signal.u[:1], corner / grid, (corner + 1) / grid)
    middle = jnp.where(bank.jumps[None], nearest_point, (corner + 0.5) / grid)
    offset, variance = _track_difference(bank, epochs, fusion_barrier(cube.from_unit(middle)), signal.p)
    # A cell spans this many `bins` of f0, the last axis. So its best f0 makes up for a mean offset of half as many.
    bins = (cube.bounds[-1, 1] - cube.bounds[-1, 0]) * cube.model.run.t_coh / grid[0, -1]
    return variance + jnp.maximum(jnp.abs(offset) - bins.astype(jnp.float32) / 2, 0) ** 2


def _closest(bank: DeviceBank, epochs: DetectorMotion, signal: SignalPosition, room: NeighbourLimits) -> NearTemplates:
    """Draw all shapes of the cells near one `signal`, and return the templates among them that are closest to it."""
    corner, is_real = _cells(bank, epochs, signal, room.cells)
    t_coh, cells = bank.cube.model.run.t_coh, bank.cells[None]
    tile, cell = ravel(corner // cells, bank.tiles), ravel(corner % cells, bank.cells)
    # Of C cells that share n shapes, cell c has the serial numbers from ⌊c n / C⌋ up to ⌊(c + 1) n / C⌋.
    first, stop = ((index * bank.count(tile) // cells.prod())[:, None] for index in (cell, cell + 1))
    serial = first + jnp.arange(room.shapes)[None]
    exists = (serial < stop) & is_real[:, None]
    tile, serial, exists = fusion_barrier((jnp.repeat(tile, room.shapes), serial.ravel(), exists.ravel()))
    p = bank.shapes(tile, serial)
    offset, variance = _track_difference(bank, epochs, p, signal.p)
    lane, exists = jnp.zeros((len(tile), 1)), exists[:, None]  # [shape, lane]
    if bank.sliding:
        # Each shape offers the two lanes on either side of the signal, or the lane at the nearer end of its subband.
        last = jnp.ceil((bank.edges[tile % bank.tiles[-1] + 1] - p["f0"]) * t_coh) - 1
        lane = jnp.clip(jnp.floor(-offset).astype(float)[:, None] + jnp.arange(2.0)[None], 0, last[:, None])
        exists &= jnp.diff(lane, axis=1, prepend=-jnp.inf) != 0  # A lane that is offered twice counts once.
    # A template's mean square distance is the variance of the tracks' difference plus the square of its mean.
    squares = jnp.where(exists, variance[:, None] + (offset[:, None] + lane.astype(jnp.float32)) ** 2, jnp.inf).ravel()
    squares = jnp.pad(squares, (0, max(room.templates - len(squares), 0)), constant_values=jnp.inf)
    closeness, best = lax.top_k(-squares, room.templates)
    best = jnp.where(closeness > -jnp.inf, best, best[0])  # The closest template also serves as padding.
    shape, lane = best // lane.shape[1], lane.ravel()[best]
    p = {name: x[shape] for name, x in p.items()}
    names = dict(zip(FIELDS, (tile[shape], serial[shape], lane), strict=True))
    return NearTemplates({**p, "f0": p["f0"] + lane / t_coh}, names, (closeness > -jnp.inf).sum())


def _track_difference(
    bank: DeviceBank, epochs: DetectorMotion, p: dict[str, Array], signal: dict[str, Array]
) -> tuple[Array, ...]:
    """Return the mean and the variance over time of each track minus the signal's, in bins and square bins."""
    apart = fusion_barrier(residuals(bank.cube.model, epochs, p, signal))
    return apart.mean(axis=0), apart.var(axis=0)
