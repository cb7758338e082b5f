"""The engines that look up every SFT for every template of a random bank: `direct` and `sliding`."""

import math
from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cwtracks.bank.boxes import PAPER_OVERSAMPLING, SHAPE_ERROR, BankSettings, lay_out
from cwtracks.bank.coverage import Coverage
from cwtracks.bank.random import RandomBank
from cwtracks.bank.reach import Reach
from cwtracks.bank.region import Region
from cwtracks.engine.base import HOST_SECONDS, RESCORED, Engine, NearSearch, Progress, Rates
from cwtracks.engine.shortlist import Shortlist, admit_passing
from cwtracks.engine.statistic import Statistic, Weights
from cwtracks.models.base import Templates, take

FEWEST_TEMPLATES = 1000  # per box; with fewer, most boxes would have none that passes the filter
NEAR_TEMPLATES, NEAR_RESCORED = 512, 32
WIDEST_GAP = 0.28  # bins rms from a source to its nearest template, for a mismatch of 0.1
BATCHES_PER_STEP = 8
LANES = 8  # runs are searched in whole vectors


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
        runs = np.arange(self.bank.tiles[-1])
        return math.prod(self.bank.tiles[:-1]) * float(self.bank.count(runs) @ self.bank.run_bins)

    def seconds(self, n_sfts: int, rates: Rates) -> float:
        tiles, width = self.boxes.count / self.tile_size, self._width(0)
        shapes = self.boxes.templates / tiles / self.bank.run_bins.mean()
        small, large = 64, 256 if self.slides else 2048  # batches on a CPU
        counted = 0.0
        if self.count_sigmas is not None:
            # Some three templates are counted for each that enters a list, and more where few can pass.
            passing = self.boxes.templates / self.boxes.count * ndtr(-self.count_sigmas)
            entering = RESCORED * self.tile_size * (3 + 3 * math.log1p(shapes / (32 * small)))
            counted = min(shapes, entering * (1 + 20 / passing**2) + small / 2 * (1 + shapes / (32 * small)))
        batches = math.ceil(shapes / small) + math.ceil(counted / small)
        per_shape = 1 / rates.direct + (width - 1) * (1 / rates.sliding - 1 / rates.direct / 128)
        # Each call also weights every row once, which costs about as much as 20 shapes of 128 bins.
        calls = batches - (large // small - 1) * (shapes // large)
        exact = 16 * (1 + math.ceil(RESCORED * self.tile_size / 16)) / rates.exact
        host = 0.006 + 5e-7 * shapes + 6e-8 * width * min(shapes, 4096)
        return float(tiles * (host + n_sfts * (batches * small * per_shape + calls * 2500 / rates.sliding + exact)))

    def near_seconds(self, n_sfts: int, rates: Rates) -> float:
        return 0.02 + n_sfts * (HOST_SECONDS + NEAR_TEMPLATES / rates.direct + (16 + NEAR_RESCORED) / rates.exact)

    def sweep(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        tile = boxes.start // self.tile_size
        total, shortlist = int(self.bank.count(tile)), progress.shortlist
        weights = statistic.weights(self.boxes.centre(tile * self.tile_size))
        step = BATCHES_PER_STEP * statistic.batches(self._width(tile))[0]
        for first in range(progress.position, total, step):
            stop = min(first + step, total)
            shapes = self.bank.shapes(tile, np.arange(first, stop))
            shortlist = self._step(statistic, weights, boxes, shapes, shortlist)
            yield stop / total, Progress(stop, shortlist)

    def around(self, signal: Templates, statistic: Statistic, floors: np.ndarray | None = None) -> NearSearch:
        p = self.bank.near(signal, statistic.probes, NEAR_TEMPLATES)
        box = self.boxes.containing(p)
        weights = statistic.weights(self.boxes.centre(box[0]))

        def search(data: Statistic) -> pd.DataFrame:
            # As in the full search: the fast kernel ranks the templates, and the exact one has the last word.
            z = data.slide(p, weights)[:, 0]
            return self.rescore(data, Shortlist(box, z, p)[np.argsort(-z, kind="stable")[:NEAR_RESCORED]])

        return search

    def _step(
        self, statistic: Statistic, weights: Weights, boxes: range, shapes: Templates, shortlist: Shortlist
    ) -> Shortlist:
        tile = boxes.start // self.tile_size
        width = self._width(tile)
        slide = partial(statistic.slide, weights=weights, width=width, slides=(width - 1) / 2)
        z = slide(shapes)
        # Once the lists are full, few shapes are worth a closer look.
        loud = z.max(axis=1) >= shortlist.floors(boxes, RESCORED).min()
        shapes, z = take(shapes, loud), z[loud]
        f0 = shapes["f0"][:, None] + np.arange(width) / self.region.model.run.tsft
        box = np.full(f0.shape, tile * self.tile_size)
        if self.slides:
            box += np.searchsorted(self.boxes.frequency_edges(tile % self.boxes.runs)[1:], f0, side="right")

        def passes(rows: np.ndarray) -> np.ndarray:
            if self.count_sigmas is None:
                return np.ones((len(rows), width), bool)
            return self.passes(slide(take(shapes, rows), count=True))

        def templates(row: np.ndarray, lane: np.ndarray) -> Templates:
            return {**take(shapes, row), "f0": f0[row, lane]}

        batch = statistic.batches(width)[-1]
        return admit_passing(shortlist, RESCORED, boxes, box, z, templates, passes, batch)

    def _width(self, tile: int) -> int:
        if not self.slides:
            return 1
        return LANES * math.ceil(self.bank.run_bins[tile % self.boxes.runs] / LANES - 1e-6)


class Sliding(Direct):
    """One track shape serves a whole run of neighbouring frequencies, which are read as one vector."""

    name = "sliding"
    slides = True

    @staticmethod
    def objection(region: Region, reach: Reach, oversampling: float) -> str | None:
        if region.bins < LANES:
            return f"the band is only {region.bins:.3g} bins wide, and sliding needs {LANES}"
        if reach.shear * LANES > 2 * SHAPE_ERROR:
            return "the shape of a track changes too quickly with f0"
        return None
