"""The engines that look up every SFT for every template of a random bank: `direct` and `sliding`."""

import math
from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cwtracks.bank.boxes import PAPER_OVERSAMPLING, SHAPE_ERROR, SUBBAND_BINS, BankSettings, lay_out
from cwtracks.bank.coverage import Coverage
from cwtracks.bank.random import RandomBank
from cwtracks.bank.reach import Reach
from cwtracks.bank.region import Region
from cwtracks.engine.base import (
    HOST_SECONDS,
    NO_STATE,
    RESCORED,
    Engine,
    NearSearch,
    Progress,
    Rates,
    State,
    exact_templates,
)
from cwtracks.engine.shortlist import Shortlist, admit_passing
from cwtracks.engine.slide import batches, slide
from cwtracks.kernels.tracks import EXACT_BATCH
from cwtracks.models.base import Templates, take
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.table import Table

FEWEST_TEMPLATES = 1000  # per box; with fewer, most boxes would have none that passes the filter
NEAR_TEMPLATES, NEAR_RESCORED = 512, 32
WIDEST_GAP = 0.28  # bins rms from a source to its nearest template, for a mismatch of 0.1
BATCHES_PER_STEP = 8
LANES = 8  # subbands are searched in whole vectors

# The cost model, fitted to benchmarks/engines.py and scaling.py. It picks the engine for `auto`, and so the bank.
SMALL_BATCH, LARGE_SLIDING_BATCH, LARGE_DIRECT_BATCH, STEP_SHAPES = 64, 256, 2048, 2048  # shapes, on a CPU
CALL_LOOK_UPS = 2500  # per SFT; each call weights every row once
COUNTED_PER_ENTRY = 3  # number counts for each template that enters a shortlist
SCARCE_PASSING = 20  # the square of the templates that pass in a box, below which most shapes are counted
TILE_SECONDS, SHAPE_SECONDS, LANE_SECONDS, NEAR_SECONDS = 0.006, 5e-7, 6e-8, 0.02  # on the host
FILLING_SHAPES = 4096  # after which the shortlists are full, and few lanes are looked at


class Direct(Engine):
    """Any templates, one look-up per template and SFT."""

    name = "direct"
    slides: ClassVar[bool] = False

    def __init__(self, region: Region, reach: Reach, settings: BankSettings, count_sigmas: float | None) -> None:
        super().__init__(region, reach, settings, count_sigmas)
        self.boxes = lay_out(region, settings, reach.shear, FEWEST_TEMPLATES, region.lengths)
        self.bank = RandomBank(self.boxes, self.slides)
        self.tile_size = self.bank.tile_size

    @staticmethod
    def sufficient_oversampling(region: Region) -> float:
        needed = Coverage.of(region).templates_for(WIDEST_GAP) / region.volume
        # In doublings, so that the last digits of an eigenvalue cannot change the bank.
        return PAPER_OVERSAMPLING * 2.0 ** max(0, math.ceil(math.log2(needed / PAPER_OVERSAMPLING)))

    @property
    def trials(self) -> float:
        # Every tile has at least one shape, so a very sparse bank is larger than was asked for.
        subbands = np.arange(self.bank.tiles[-1])
        return math.prod(self.bank.tiles[:-1]) * float(self.bank.count(subbands) @ self.bank.subband_bins)

    def seconds(self, n_sfts: int, rates: Rates) -> float:
        tiles, width = self.boxes.count / self.tile_size, self._width(0)
        shapes = self.boxes.templates / tiles / self.bank.subband_bins.mean()
        large = LARGE_SLIDING_BATCH if self.slides else LARGE_DIRECT_BATCH
        small_batches = math.ceil(shapes / SMALL_BATCH) + math.ceil(self._counted(shapes) / SMALL_BATCH)
        calls = small_batches - (large // SMALL_BATCH - 1) * (shapes // large)
        per_shape = 1 / rates.direct + (width - 1) * (1 / rates.sliding - 1 / rates.direct / SUBBAND_BINS)
        look_ups = small_batches * SMALL_BATCH * per_shape + calls * CALL_LOOK_UPS / rates.sliding
        host = TILE_SECONDS + SHAPE_SECONDS * shapes + LANE_SECONDS * width * min(shapes, FILLING_SHAPES)
        return float(tiles * (host + n_sfts * (look_ups + exact_templates(self.tile_size) / rates.exact)))

    def near_seconds(self, n_sfts: int, rates: Rates) -> float:
        exact = (EXACT_BATCH + NEAR_RESCORED) / rates.exact
        return NEAR_SECONDS + n_sfts * (HOST_SECONDS + NEAR_TEMPLATES / rates.direct + exact)

    def _counted(self, shapes: float) -> float:
        """How many of a tile's shapes get a number count."""
        if self.count_sigmas is None:
            return 0.0
        steps = shapes / STEP_SHAPES
        entering = RESCORED * self.tile_size * (COUNTED_PER_ENTRY + COUNTED_PER_ENTRY * math.log1p(steps))
        passing = self.boxes.templates / self.boxes.count * ndtr(-self.count_sigmas)
        # Each step also ends with a batch that is half empty.
        return float(min(shapes, entering * (1 + SCARCE_PASSING / passing**2) + SMALL_BATCH / 2 * (1 + steps)))

    def sweep(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        tile = boxes.start // self.tile_size
        total, shortlist = int(self.bank.count(tile)), progress.shortlist
        table = statistic.table(self.boxes.centre(tile * self.tile_size))
        step = BATCHES_PER_STEP * batches(self._width(tile))[0]
        for first in range(progress.position, total, step):
            stop = min(first + step, total)
            shapes = self.bank.shapes(tile, np.arange(first, stop))
            shortlist = self._step(table, boxes, shapes, shortlist)
            yield stop / total, Progress(stop, shortlist)

    def around(self, signal: Templates, statistic: Statistic, state: State = NO_STATE) -> NearSearch:
        p = self.bank.near(signal, statistic.probes, NEAR_TEMPLATES)
        box = self.boxes.containing(p)
        centre = self.boxes.centre(box[0])

        def search(data: Statistic) -> pd.DataFrame:
            # As in the full search: the fast kernel ranks the templates, and the exact one has the last word.
            z = slide(data.table(centre), p)[:, 0]
            return self.rescore(data, Shortlist(box, z, p)[np.argsort(-z, kind="stable")[:NEAR_RESCORED]])

        return search

    def _step(self, table: Table, boxes: range, shapes: Templates, shortlist: Shortlist) -> Shortlist:
        tile = boxes.start // self.tile_size
        width = self._width(tile)
        slid = partial(slide, table, width=width, slides=(width - 1) / 2)
        z = slid(shapes)
        # Once the lists are full, few shapes are worth a closer look.
        loud = z.max(axis=1) >= shortlist.floors(boxes, RESCORED).min()
        shapes, z = take(shapes, loud), z[loud]
        f0 = shapes["f0"][:, None] + np.arange(width) / self.region.model.run.tsft
        box = np.full(f0.shape, tile * self.tile_size)
        if self.slides:
            box += np.searchsorted(self.boxes.frequency_edges(tile % self.boxes.subbands)[1:], f0, side="right")

        def passes(rows: np.ndarray) -> np.ndarray:
            if self.count_sigmas is None:
                return np.ones((len(rows), width), bool)
            return self.passes(slid(take(shapes, rows), count=True))

        def templates(row: np.ndarray, lane: np.ndarray) -> Templates:
            return {**take(shapes, row), "f0": f0[row, lane]}

        batch = batches(width)[-1]
        return admit_passing(shortlist, RESCORED, boxes, box, z, templates, passes, batch)

    def _width(self, tile: int) -> int:
        if not self.slides:
            return 1
        return LANES * math.ceil(self.bank.subband_bins[tile % self.boxes.subbands] / LANES - 1e-6)


class Sliding(Direct):
    """One track shape serves a whole subband of neighbouring frequencies, which are read as one vector."""

    name = "sliding"
    slides = True

    @staticmethod
    def objection(region: Region, reach: Reach, oversampling: float) -> str | None:
        if region.bins < LANES:
            return f"the band is only {region.bins:.3g} bins wide, and sliding needs {LANES}"
        if reach.shear * LANES > 2 * SHAPE_ERROR:
            return "the shape of a track changes too quickly with f0"
        return None
