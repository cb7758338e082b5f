"""Search again in the boxes that a confirmed signal has won, with its track hidden. The stage `follow` calls this.

A box keeps only its loudest template, so a loud star hides any weaker one in the boxes around it.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cwtracks.candidates.follow.follower import Follower
from cwtracks.candidates.follow.outcome import NOISE, Outcome
from cwtracks.data.sfts import CellMask, Cleaning, SFTs
from cwtracks.data.spectrogram import Spectrogram, normalise
from cwtracks.planning.follow_up import SECOND_SEARCH_SECONDS
from cwtracks.stages.base import Job
from cwtracks.statistic.detection import DetectionStatistic

log = logging.getLogger(__name__)
OnProgress = Callable[[str], None]  # It gets a phrase that says how far the work has come.


class SecondPeak(NamedTuple):
    """A candidate that a louder signal had hidden."""

    box: int
    z: float  # in the second search
    outcome: Outcome


class SecondSearch:
    """Finds and follows up what the `follower`'s signals hide."""

    def __init__(self, job: Job, follower: Follower, sfts: SFTs, data: Spectrogram) -> None:
        self._job, self._follower, self._sfts, self._data = job, follower, sfts, data
        self._seconds_left = SECOND_SEARCH_SECONDS
        self.peaks = list[SecondPeak]()  # those that are neither noise nor explained by a signal of the first search
        self.n_unsearched = 0  # the boxes that would have taken too long, and may still hide a star

    def run(self, boxes: np.ndarray, lowest_z: float, on_progress: OnProgress) -> None:
        """Search these `boxes`, follow up their templates above `lowest_z`, and add to `peaks`.

        A new signal can hide a third in turn, so the boxes that it has won are searched once more.
        """
        follower, model = self._follower, self._job.band.region.model
        while len(boxes) and (rows := self._search(boxes, on_progress)) is not None:
            rows, n_known, won = rows[rows["z"] > lowest_z], len(follower.confirmed.outcomes), []
            p = model.from_columns({name: rows[name].to_numpy() for name in model.columns})
            outcomes = follower.follow_all(p, rows["box"].tolist(), loud=[False] * len(rows))
            for box, z, outcome in zip(rows["box"], rows["z"], outcomes, strict=True):
                if outcome.owner >= n_known:
                    won.append(box)
                if outcome.owner >= n_known or (outcome.owner < 0 and outcome.verdict != NOISE):
                    self.peaks.append(SecondPeak(box, z, outcome))
                on_progress("in the follow-up of the second search")
            boxes = np.array(won)

    def _search(self, boxes: np.ndarray, on_progress: OnProgress) -> pd.DataFrame | None:
        """Return the rows of these `boxes`, loudest first, or None if the search would take too long."""
        band, engine = self._job.band, self._job.band.engine
        everywhere = engine.tiles(range(engine.boxes.count), band.n_rows)
        tiles = [tile for tile in everywhere if ((boxes >= tile.start) & (boxes < tile.stop)).any()]
        self._seconds_left -= self._job.seconds(engine.seconds) * sum(map(len, tiles)) / engine.boxes.count
        if self._seconds_left < 0:
            self.n_unsearched = len(boxes)
            log.warning("A signal has won %d boxes, which would take too long to search again.", len(boxes))
            return None
        log.info("Searching %d boxes again, without the signals that won them", len(boxes))
        statistic, tables = self._statistic_without(self._follower.confirmed.cells), []
        for tile in tiles:
            tables.append(engine.search(statistic, tile))
            on_progress(f"at box {tile.stop} of the second search")
        rows = pd.concat(tables)
        return rows[rows["box"].isin(boxes)].sort_values("z", ascending=False, kind="stable")

    def _statistic_without(self, cells: CellMask) -> DetectionStatistic:
        """Return the band's statistic, with these `cells` treated as if cleaning had removed them."""
        sfts = self._sfts
        before = sfts.cleaning or Cleaning(cells, listed=np.zeros((len(sfts.detectors), cells.shape[1]), bool))
        cleaning = replace(before, removed=before.removed | cells)
        sfts = replace(sfts, data=np.where(cells, 0, sfts.data), cleaning=cleaning)
        return self._job.band.statistic(normalise(sfts, self._data.states, self._data.moments), sfts)
