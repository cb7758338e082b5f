"""The host's part of a random bank's sweep: the sizes of its calls, and the tiles that share one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cwtracks.bank.random import RandomBank
from cwtracks.engine.base import MOST_BOXES, RESCORED, Progress
from cwtracks.engine.lists import Lists, empty_lists
from cwtracks.engine.lookup import sieve
from cwtracks.engine.lookup.bank import Bank
from cwtracks.engine.toplist import Toplist
from cwtracks.kernels.calls import padded
from cwtracks.kernels.device import call_seconds, power_of_two, step_size
from cwtracks.kernels.loops import BLOCK, stripes_at_once
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.table import COUNT, POWER

LANES = 8  # subbands are searched in whole vectors
FEWEST_SHAPES = 64  # in a step, which weights every row of the table once
CHUNK_STEPS, CALL_STEPS = 8, 16  # of the first pass; a call has at least the second, if its tile does
COUNT_FIRST_GAIN = 0.2  # the share of a pass that sieving by the number count must save, since lines would spoil it
SPARE = 1.3  # room for the shapes that the number count leaves, over their mean number
MOST_TILES, VIEW_SFTS = 128, 4e6  # in a call; fewer if the weights of their views would exceed the second


def width_of(bank: RandomBank, tile: int) -> int:
    """The lanes of a shape."""
    return LANES * math.ceil(bank.subband_bins[tile % bank.boxes.subbands] / LANES - 1e-6) if bank.sliding else 1


@dataclass(frozen=True)
class Swept:
    """The lists of consecutive tiles, and what a checkpoint had for the first of them."""

    bank: RandomBank
    first_tile: int
    lists: Lists
    earlier: Toplist

    def fetched(self) -> Toplist:
        found, size = self.lists.entries(sieve.FIELDS), self.bank.tile_size
        p = self.bank.templates(self.first_tile + found.box // size, found.p["serial"], found.p["lane"])
        return (self.earlier + Toplist(self.first_tile * size + found.box, found.z, p)).best(RESCORED)


class Sweeper:
    """Its sizes are those of the device for which it was made. One core takes `shape_seconds` for a shape."""

    def __init__(self, bank: RandomBank, least_count: float, n_sfts: int, shape_seconds: float) -> None:
        self._bank, self._least_count, self._n_sfts = bank, least_count, n_sfts
        self._worth_a_call, size = call_seconds() / shape_seconds, bank.tile_size
        chunk = self._passes(width_of(bank, 0)).chunk
        self.shapes_at_once = chunk * math.ceil(self._worth_a_call / chunk)
        limits = MOST_TILES, VIEW_SFTS / n_sfts, MOST_BOXES / size, 2 * bank.boxes.count / size - 1
        self.tiles_at_once = power_of_two(min(self._worth_a_call / bank.most_shapes, *limits))

    def __call__(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        bank, grid, size, room = self._bank, self._bank.boxes, self._bank.tile_size, self.tiles_at_once
        tile = np.arange(boxes.start // size, (boxes.stop - 1) // size + 1)
        table, drawn, counts = statistic.table(grid.centre(tile * size), room), Bank.of(bank), bank.count(tile)
        earlier = progress.toplist.fetched().within(range(boxes.start, (tile[0] + 1) * size))
        floors, before = np.full(len(tile) * size, np.inf), boxes.start - tile[0] * size
        floors[before : before + len(boxes)] = earlier.best(RESCORED).floors(boxes, RESCORED)
        upper = (tile % bank.tiles[-1] * size)[:, None] + 1 + np.arange(size)
        edges = grid.region.value(len(grid.shape) - 1, upper / grid.shape[-1])
        widths = np.array([width_of(bank, k) for k in tile.tolist()])
        lists = empty_lists(sieve.FIELDS, room * size, RESCORED)
        first = np.where(tile == tile[0], progress.position, 0)
        while (first < counts).any():
            stop = np.minimum(first + self.shapes_at_once, counts)
            spans = sieve.Span(np.arange(len(tile), dtype=np.int32), tile, first, stop, edges, floors.reshape(-1, size))
            for width in np.unique(widths).tolist():
                some, count = padded(sieve.Span(*(x[widths == width] for x in spans)), room), (widths == width).sum()
                lists = sieve.sweep(table, drawn, lists, some, count, self._least_count, passes=self._passes(width))
            yield stop.sum() / counts.sum(), Progress(int(stop[0]), Swept(bank, int(tile[0]), lists, earlier))
            first = stop

    def _passes(self, width: int) -> sieve.Passes:
        """A small tile's shapes are shared evenly among the fewest steps that hold them."""
        shapes, boxes, filters = self._bank.most_shapes, self._bank.boxes, self._least_count > -math.inf
        shape_bytes = 4 * max(width, BLOCK) * stripes_at_once(self._n_sfts)
        largest = step_size(shape_bytes, self._worth_a_call / CALL_STEPS, FEWEST_SHAPES)
        steps = -(-shapes // largest)
        first = largest if steps > CHUNK_STEPS else _in_blocks(shapes / steps)
        chunk, passing = first * min(steps, CHUNK_STEPS), max(float(ndtr(-self._least_count)), 1e-30)
        # The shares of the shapes that each sieve leaves to the second pass.
        by_power = -math.expm1(-width * RESCORED * boxes.count / boxes.templates / passing)
        by_count = 1 - (1 - passing) ** width
        kind = COUNT if filters and by_power > by_count + COUNT_FIRST_GAIN else POWER
        second = min(first, max(FEWEST_SHAPES, first / 8), 1 + SPARE * by_count * chunk if kind == COUNT else math.inf)
        return sieve.Passes(width, kind, filters, first, _in_blocks(second), chunk)


def _in_blocks(count: float) -> int:
    return BLOCK * math.ceil(count / BLOCK)
