"""The host's part of sweeping a random bank: it sizes the calls of the kernel `prefilter.sweep`, and makes them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cwtracks.bank.random import RandomBank
from cwtracks.bank.region import F0_AXIS
from cwtracks.engine.base import MOST_BOXES, RESCORED, Progress
from cwtracks.engine.device_toplists import DeviceToplists, empty_toplists
from cwtracks.engine.lookup import prefilter
from cwtracks.engine.lookup.bank import DeviceBank
from cwtracks.engine.toplist import Toplist
from cwtracks.kernels.calls import padded
from cwtracks.kernels.device import call_seconds, power_of_two, step_size
from cwtracks.kernels.loops import ROW_BLOCK, stripes_at_once
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.table import COUNT, POWER

LANES = 8  # A shape's lanes are rounded up to a multiple of this, so that they fill whole vectors.
FEWEST_SHAPES = 64  # in one step, to repay the step's cost of weighting every row of the table
CHUNK_STEPS = 8  # the most steps of the first pass in one chunk
CALL_STEPS = 16  # Steps are kept small enough for a full call to have this many.
# The number count is the prefilter only if that saves this fraction of a pass, since lines would spoil the saving.
COUNT_FIRST_GAIN = 0.2
SPARE = 1.3  # the room for shapes that pass the number count, relative to their expected number
MOST_TILES = 128  # in one call
VIEW_SFTS = 4e6  # the most weights in one call, which has one for each tile and SFT


def width_of(bank: RandomBank, tile: int) -> int:
    """Return the number of lanes that are summed for each shape of a tile."""
    # The subband's bins are rounded up to a multiple of LANES. The 1e-6 keeps a rounding error from adding more.
    return LANES * math.ceil(bank.subband_bins[tile % bank.boxes.subbands] / LANES - 1e-6) if bank.sliding else 1


@dataclass(frozen=True)
class SweptToplists:
    """The device's toplists of consecutive tiles, as a LazyToplist."""

    bank: RandomBank
    first_tile: int
    lists: DeviceToplists
    earlier: Toplist  # what a checkpoint held for the first tile

    def to_host(self) -> Toplist:
        """Download the lists, draw their templates again on the host, and merge them with the `earlier` ones."""
        found, size = self.lists.entries(prefilter.FIELDS), self.bank.tile_size
        # `found.box` counts boxes from the start of the first tile.
        p = self.bank.templates(self.first_tile + found.box // size, found.p["serial"], found.p["lane"])
        return (self.earlier + Toplist(self.first_tile * size + found.box, found.z, p)).best(RESCORED)


class BankSweeper:
    """Sweeps tiles of a random bank, in calls that are sized for the current device.

    `least_count` is the number count in σ that the filter demands, or -inf. `shape_seconds` is the time that one core
    takes for one shape. A call takes up to `shapes_at_once` shapes from each of up to `tiles_at_once` tiles.
    """

    def __init__(self, bank: RandomBank, least_count: float, n_rows: int, shape_seconds: float) -> None:
        self._bank, self._least_count, self._n_rows = bank, least_count, n_rows
        self._shapes_per_call, size = call_seconds() / shape_seconds, bank.tile_size
        chunk = self._passes(width_of(bank, tile=0)).chunk
        self.shapes_at_once = chunk * math.ceil(self._shapes_per_call / chunk)
        # `power_of_two` rounds down, so the last limit allows the first power of two that holds all tiles of the band.
        limits = MOST_TILES, VIEW_SFTS / n_rows, MOST_BOXES / size, 2 * bank.boxes.count / size - 1
        self.tiles_at_once = power_of_two(min(self._shapes_per_call / bank.most_shapes, *limits))

    def __call__(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        """Do the work of `Engine.sweep`.

        A tile's *width* is the number of lanes of each of its shapes. It is compiled into the kernel, so each call
        takes the next shapes of all tiles that have the same width.
        """
        bank, hyperboxes, size, room = self._bank, self._bank.boxes, self._bank.tile_size, self.tiles_at_once
        tile = np.arange(boxes.start // size, (boxes.stop - 1) // size + 1)
        # Each tile gets a view of the table, which is weighted for the middle of its first box.
        table, device_bank = statistic.table(hyperboxes.centre(tile * size), room), DeviceBank.of(bank)
        view, counts = np.arange(len(tile), dtype=np.int32), bank.count(tile)
        # A checkpoint holds the progress of the first tile only. The others start again.
        earlier = progress.toplist.to_host().within(range(boxes.start, (tile[0] + 1) * size))
        # The end tiles may hold boxes of other jobs. An infinite threshold keeps their lists empty.
        thresholds, before = np.full(len(tile) * size, np.inf), boxes.start - tile[0] * size
        thresholds[before : before + len(boxes)] = earlier.best(RESCORED).thresholds(boxes, RESCORED)
        # A shape's lanes cross all boxes of its tile, and the kernel finds each lane's box by comparing its f0 with the
        # `edges`. These are the boxes' upper edges, as [tile, box]: first counted in boxes along f0, and then in Hz.
        upper = (tile % bank.tiles[-1] * size)[:, None] + 1 + np.arange(size)
        edges = hyperboxes.region.value(F0_AXIS, upper / hyperboxes.shape[-1])
        widths = np.array([width_of(bank, k) for k in tile.tolist()])
        lists = empty_toplists(prefilter.FIELDS, room * size, RESCORED)
        first = np.where(tile == tile[0], progress.position, 0)  # the next serial number of each tile
        while (first < counts).any():
            stop = np.minimum(first + self.shapes_at_once, counts)
            spans = prefilter.ShapeRange(view, tile, first, stop, edges, thresholds.reshape(-1, size))
            for width in np.unique(widths).tolist():
                chosen, plan = widths == width, self._passes(width)
                some = padded(prefilter.ShapeRange(*(x[chosen] for x in spans)), room)
                lists = prefilter.sweep(table, device_bank, lists, some, chosen.sum(), self._least_count, passes=plan)
            yield stop.sum() / counts.sum(), Progress(int(stop[0]), SweptToplists(bank, int(tile[0]), lists, earlier))
            first = stop

    def _passes(self, width: int) -> prefilter.PassPlan:
        """Return the plan for shapes with `width` lanes: which kind is the prefilter, and how large the steps are."""
        shapes, boxes, filters = self._bank.most_shapes, self._bank.boxes, self._least_count > -math.inf
        shape_bytes = 4 * max(width, ROW_BLOCK) * stripes_at_once(self._n_rows)
        largest = step_size(shape_bytes, most=self._shapes_per_call / CALL_STEPS, least=FEWEST_SHAPES)
        steps = -(-shapes // largest)
        # A small tile's shapes are shared evenly among the fewest steps that hold them.
        first = largest if steps > CHUNK_STEPS else _in_blocks(shapes / steps)
        # `passing` is the probability that a template passes the filter in Gaussian noise.
        chunk, passing = first * min(steps, CHUNK_STEPS), max(float(ndtr(-self._least_count)), 1e-30)
        # These are the fractions of the shapes that each choice of prefilter would leave to the second pass, which
        # takes a shape if any of its lanes qualifies. About RESCORED / `passing` templates of a box are loud enough.
        by_power = -math.expm1(-width * RESCORED * boxes.count / boxes.templates / passing)
        by_count = 1 - (1 - passing) ** width
        kind = COUNT if filters and by_power > by_count + COUNT_FIRST_GAIN else POWER
        # A step of the second pass is smaller, and need not exceed what the number count leaves of a chunk.
        second = min(first, max(FEWEST_SHAPES, first / 8), 1 + SPARE * by_count * chunk if kind == COUNT else math.inf)
        return prefilter.PassPlan(width, kind, filters, first, _in_blocks(second), chunk)


def _in_blocks(count: float) -> int:
    """Round up to a multiple of ROW_BLOCK."""
    return ROW_BLOCK * math.ceil(count / ROW_BLOCK)
