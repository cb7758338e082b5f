"""The classes of the engines `direct` and `sliding`, with their cost model."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cwtracks.bank.coverage import Coverage
from cwtracks.bank.extent import TrackExtent
from cwtracks.bank.hyperboxes import SHAPE_ERROR, SUBBAND_BINS, lay_out
from cwtracks.bank.random import RandomBank
from cwtracks.bank.region import Region
from cwtracks.engine.base import NO_STATE, RESCORED, Engine, NearSearch, Progress, Rates, State
from cwtracks.engine.lookup import near
from cwtracks.engine.lookup.bank import DeviceBank
from cwtracks.engine.lookup.sweep import LANES, BankSweeper, width_of
from cwtracks.engine.toplist import Toplist
from cwtracks.kernels.calls import download, padded
from cwtracks.kernels.tracks import DetectorMotion
from cwtracks.models.base import Templates
from cwtracks.models.epochs import ecliptic_image
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.signal import signals_at_once
from cwtracks.statistic.table import TableSpec

FEWEST_TEMPLATES = 1000  # per box; with fewer, most boxes would have none that passes the filter
NEAR_TEMPLATES, NEAR_RESCORED = 512, 32  # A near search sums so many of the closest templates, and rescores so many.
WIDEST_GAP = 0.28  # bins rms from a source to its nearest template, for a mismatch of 0.1

# The cost model, fitted to benchmarks/engines.py and scaling.py. It picks the engine for `auto`, and so the bank.
SMALL_BATCH, LARGE_SLIDING_BATCH, LARGE_DIRECT_BATCH = 64, 256, 2048  # shapes that a CPU sums at once
STEP_SHAPES = 2048  # shapes between two updates of the toplists
CALL_LOOK_UPS = 2500  # the overhead of a batch for each SFT, since a batch weights every row of the table once
COUNTED_PER_ENTRY = 3  # number counts that are summed for each template that enters a toplist
SCARCE_PASSING = 20  # If only n templates of a box pass the filter, 1 + SCARCE_PASSING / n² times as many are counted.
TILE_SECONDS, SHAPE_SECONDS, LANE_SECONDS = 0.006, 5e-7, 6e-8  # for one core to draw templates and keep the toplists
FILLING_SHAPES = 4096  # After this many shapes the toplists are full, and few lanes need examining.
NEAREST_LOOK_UPS = 1e7  # the cost of finding the templates closest to a signal


class Direct(Engine):
    """Sums the table along the track of every template of a random bank, as in the paper. It serves any model."""

    name = "direct"
    slides: ClassVar[bool] = False  # whether a shape gives a template in every bin of its subband

    def __post_init__(self) -> None:
        region, shear, patch_side = self.region, self.extent.shear, self.table_spec.patch_side
        self.boxes = lay_out(region, self.settings, shear, FEWEST_TEMPLATES, region.lengths, patch_side)
        self.bank = RandomBank(self.boxes, self.slides)
        self.tile_size = self.bank.tile_size

    @staticmethod
    def sufficient_oversampling(region: Region, usual: float) -> float:
        """Return the `usual` oversampling, doubled until the gap to the nearest template is at most WIDEST_GAP."""
        needed = Coverage.of(region).templates_for(WIDEST_GAP) / region.volume
        # The oversampling rises only by doubling, so that the last digits of an eigenvalue cannot change the bank.
        return usual * 2.0 ** max(0, math.ceil(math.log2(needed / usual)))

    @property
    def trials(self) -> float:
        """The number of templates: shapes times lanes, summed over the subbands, for every tile of the other axes."""
        # Every tile has at least one shape, so a very sparse bank is larger than was asked for.
        subbands = np.arange(self.bank.tiles[-1])
        return math.prod(self.bank.tiles[:-1]) * float(self.bank.count(subbands) @ self.bank.subband_bins)

    def seconds(self, n_rows: int, rates: Rates) -> float:
        """Return the time for the band: each tile's look-ups, toplists and rescoring, and the tables of all patches."""
        tiles, width = self.boxes.count / self.tile_size, width_of(self.bank, tile=0)
        shapes = self.boxes.templates / tiles / self.bank.subband_bins.mean()  # in one tile
        large = LARGE_SLIDING_BATCH if self.slides else LARGE_DIRECT_BATCH
        small_batches = math.ceil(shapes / SMALL_BATCH) + math.ceil(self._counted(shapes) / SMALL_BATCH)
        # Each batch has an overhead. Where the shapes fill a large batch, that one replaces several small ones.
        calls = small_batches - (large // SMALL_BATCH - 1) * (shapes // large)
        per_sft = small_batches * SMALL_BATCH * self._per_shape(rates) + calls * CALL_LOOK_UPS / rates.sliding
        listing = TILE_SECONDS + SHAPE_SECONDS * shapes + LANE_SECONDS * width * min(shapes, FILLING_SHAPES)
        rescoring = self.exact_seconds(self.exact_per_tile, n_rows, rates)
        per_tile = listing / rates.speed_up + n_rows * per_sft + rescoring
        return float(tiles * per_tile + self.table_seconds(n_rows, rates))

    def near_seconds(self, n_rows: int, rates: Rates) -> float:
        """Return the time for one signal: to find its closest templates, inject it, sum them, and rescore the best."""
        look_ups = NEAREST_LOOK_UPS + n_rows * (self.table_spec.signal_work + NEAR_TEMPLATES)
        return look_ups / rates.direct + self.exact_seconds(NEAR_RESCORED, n_rows, rates)

    def _per_shape(self, rates: Rates) -> float:
        """Return the seconds to look up all lanes of one shape in one SFT."""
        # The first lane costs a direct look-up. The others are priced so that a full subband runs at the sliding rate.
        further_lanes = width_of(self.bank, tile=0) - 1
        return 1 / rates.direct + further_lanes * (1 / rates.sliding - 1 / rates.direct / SUBBAND_BINS)

    def _counted(self, shapes: float) -> float:
        """Return the expected number of a tile's `shapes` whose number count has to be summed."""
        if not self.uses_count:
            return 0.0
        steps = shapes / STEP_SHAPES
        # The first step fills the toplists, and step k replaces about 1 / k of them, which adds up to a logarithm.
        entering = RESCORED * self.tile_size * (COUNTED_PER_ENTRY + COUNTED_PER_ENTRY * math.log1p(steps))
        # In Gaussian noise, so many templates of a box pass the filter.
        passing = self.boxes.templates / self.boxes.count * ndtr(-self.count_threshold())
        # Each step also ends with a batch that is half empty.
        return float(min(shapes, entering * (1 + SCARCE_PASSING / passing**2) + SMALL_BATCH / 2 * (1 + steps)))

    def tiles(self, boxes: range, n_rows: int) -> Iterator[range]:
        """Cut `boxes` into the ranges to sweep. Each has as many tiles as fill a call and can share one table."""
        size, first = self.tile_size * self.sweeper(n_rows).tiles_at_once, boxes.start
        # So many consecutive boxes can share a table. A range ends after `size` boxes of whole tiles, or with those.
        sharing = self.boxes.per_patch if self.table_spec.layout.per_patch else self.boxes.count
        while first < boxes.stop:
            stop = min(first - first % self.tile_size + size, first - first % sharing + sharing, boxes.stop)
            yield range(first, stop)
            first = stop

    def sweep(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        """Sweep the `boxes` as `Engine.sweep` says, by calling a sweeper that is sized for the statistic's rows."""
        return self.sweeper(len(statistic.rows.time))(statistic, boxes, progress)

    def sweeper(self, n_rows: int) -> BankSweeper:
        """Return the object that sweeps the bank. It sizes its calls by the default rates, which are for one core."""
        return BankSweeper(self.bank, self.table_count_threshold(), n_rows, n_rows * self._per_shape(Rates()))

    def around(self, signals: Templates, statistic: Statistic, state: State = NO_STATE) -> NearSearch:
        """Find the templates closest to each signal, and return a search that ranks them and rescores the loudest."""
        count, room = len(signals["f0"]), signals_at_once(len(statistic.rows.time))
        u = np.stack([self.region.to_unit(x) for x in (signals, ecliptic_image(signals))], axis=1)
        positions, epochs = padded(near.SignalPosition(signals, u), room), DetectorMotion.at(statistic.epochs)
        templates, closest = near.nearest(DeviceBank.of(self.bank), epochs, positions, count, room=self._near_limits)
        # Each signal's view of the table is weighted for the middle of the box that holds its closest template.
        closest = {name: x[:count] for name, x in download(closest, used=count / room).items()}
        centres = self.boxes.centre(self.boxes.containing(self.bank.templates(**closest)))

        def search(data: Statistic, filtered: bool = True) -> pd.DataFrame:
            # As in the full search, the table ranks the templates and the exact statistic picks among the best.
            table = data.table(centres, room, np.arange(count))
            found = near.loudest(table, templates, keep=NEAR_RESCORED).entries(near.FIELDS)
            p = self.bank.templates(**found.p)
            # There is a list for each signal, so `found.box` holds the signals' numbers, which are their injections.
            return self.rescore(data, Toplist(self.boxes.containing(p), found.z, p), found.box, filtered)

        return search

    @cached_property
    def _near_limits(self) -> near.NeighbourLimits:
        """The sizes of the arrays with which `near.nearest` finds the templates closest to one signal."""
        cells = math.prod(self.bank.cells)  # in one tile
        kept = min(near.NEAR_CELLS, cells * math.prod(self.bank.tiles))
        return near.NeighbourLimits(cells=kept, shapes=-(-self.bank.most_shapes // cells), templates=NEAR_TEMPLATES)


class Sliding(Direct):
    """Slides each track shape over all bins of a subband, which lie side by side and are read as one vector."""

    name = "sliding"
    slides = True

    @staticmethod
    def unsuitable_because(region: Region, extent: TrackExtent, oversampling: float, spec: TableSpec) -> str | None:
        """Return why one shape cannot serve even LANES neighbouring bins, or None if it can."""
        if region.bins < LANES:
            return f"the band is only {region.bins:.3g} bins wide, and sliding needs {LANES}"
        # The shear is the change of a shape for each bin of f0, and the end lanes are LANES / 2 from the middle.
        if extent.shear * LANES > 2 * SHAPE_ERROR:
            return "the shape of a track changes too quickly with f0"
        return None
