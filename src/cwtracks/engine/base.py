"""What the engines have in common."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from cwtracks.bank.coverage import Coverage
from cwtracks.bank.extent import TrackExtent
from cwtracks.bank.hyperboxes import BankSettings, Hyperboxes
from cwtracks.bank.region import Region
from cwtracks.engine.rivals import Rivals
from cwtracks.engine.toplist import Kept, Toplist
from cwtracks.kernels.tracks import EXACT_BATCH
from cwtracks.models.base import Templates, take
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.table import TableSpec

RESCORED = 6  # templates per box that get the exact statistic
NEAR_BINS = 1.0  # rms; a candidate finds a signal if their tracks are this close, since the follow-up looks that far
NEAR_GAPS = 2.0  # in a very sparse bank, it may lie so many times the usual distance to the nearest template away

MOST_BOXES = 1024  # that are searched at once
PAPER_SPEC = TableSpec()

State = Mapping[str, np.ndarray]
"""An engine's `state_columns` for every box of a band."""
NO_STATE: State = MappingProxyType({})


class NearSearch(Protocol):
    def __call__(self, data: Statistic, filtered: bool = True) -> pd.DataFrame:
        """Signal k is sought in layer k of the `data`. The index of each box's row is that k."""


@dataclass(frozen=True)
class Rates:
    """What one device does in a second."""

    direct: float = 9.0e8  # look-ups
    sliding: float = 1.8e10  # look-ups
    exact: float = 9.0e7  # look-ups
    folded: float = 1.7e8  # points of a plane
    device: str = "one core of an AMD EPYC (Zen 3)"

    @property
    def is_gpu(self) -> bool:
        return not self.device.endswith(" CPU core") and self.device != Rates.device

    @property
    def speed_up(self) -> float:
        """Over the default core, for work that has no rate of its own."""
        return self.direct / Rates.direct


@dataclass(frozen=True)
class Progress:
    """How far a sweep has come: all that is needed to take it up again."""

    position: int  # within the first tile
    toplist: Kept


def exact_templates(boxes: int) -> int:
    """For costs: the whole batches that give a tile its table and rescore its boxes."""
    return EXACT_BATCH * (1 + math.ceil(RESCORED * boxes / EXACT_BATCH))


class Engine(ABC):
    """Finds the loudest template of each box, a tile at a time. A tile is consecutive boxes that share work."""

    name: ClassVar[str]
    # Columns that `finish` adds for `around`. They are stored with the boxes, and not shown to users.
    state_columns: tuple[str, ...] = ()
    boxes: Hyperboxes
    tile_size: int

    def __init__(
        self,
        region: Region,
        extent: TrackExtent,
        settings: BankSettings,
        count_sigmas: float | None,
        table_spec: TableSpec = PAPER_SPEC,
    ) -> None:
        self.region, self.extent, self.count_sigmas, self.table_spec = region, extent, count_sigmas, table_spec
        self.counts = count_sigmas is not None and table_spec.layout.has_count
        """Whether it sweeps a table of number counts too."""

    @staticmethod
    def unsuitable_because(
        region: Region, extent: TrackExtent, oversampling: float, table_spec: TableSpec
    ) -> str | None:
        """Why this engine cannot search the region, if it cannot."""
        return None

    @staticmethod
    def sufficient_oversampling(region: Region, usual: float) -> float:
        """What leaves the region gaps like those of the paper's bank, and no less than the `usual` oversampling."""
        return usual

    @abstractmethod
    def seconds(self, n_sfts: int, rates: Rates) -> float:
        """The time that the whole band would take on one device."""

    @abstractmethod
    def near_seconds(self, n_sfts: int, rates: Rates) -> float:
        """The time to inject one signal and search around it."""

    @property
    @abstractmethod
    def trials(self) -> float:
        """The number of templates in its bank, or that its local search would try if it began everywhere."""

    def share_reached(self, z: np.ndarray) -> np.ndarray:
        """Of those `trials` at which Gaussian noise has this `z`, the share that it does try."""
        return np.ones_like(z)

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.region)

    @property
    def equivalent_templates(self) -> float:
        """The size of the random bank that has this engine's mismatch."""
        return self.trials

    def relative_work(self) -> np.ndarray:
        """Of each of some equal runs of boxes, that together are all of them."""
        return np.ones(1)

    def workspace_bytes(self) -> float:
        """The memory needed beyond the spectrogram's."""
        return 0.0

    @abstractmethod
    def sweep(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        """Search one of `tiles`. Yields the share done and the progress after each call."""

    @abstractmethod
    def around(self, signals: Templates, statistic: Statistic, state: State = NO_STATE) -> NearSearch:
        """A search of the bank's own templates near a batch of signals, giving what the full search would report.

        `state` is that of the full search, where there has been one.
        """

    def finding(self, rows: pd.DataFrame, signals: Templates, statistic: Statistic) -> pd.DataFrame:
        """The `rows` of a NearSearch that find their signal. In the other boxes a more distant template was louder.

        A signal makes the other boxes louder too. Its `z` is lowered by as much, so that it can be compared with the
        boxes of the search that had no signal.
        """
        model = self.region.model
        p = model.from_columns({name: rows[name].to_numpy(float) for name in model.columns})
        apart = statistic.epochs.residuals(model, p, take(signals, rows.index.to_numpy()))
        near = rows[(apart**2).mean(axis=1) < self._near_distance**2]
        return near.assign(z=near["z"] - self.rivals.rise(near["z"].to_numpy()))

    @cached_property
    def rivals(self) -> Rivals:
        return Rivals(self.boxes, self._near_distance, own_box=False)

    @cached_property
    def _near_distance(self) -> float:
        return max(NEAR_BINS, NEAR_GAPS * self.coverage.gap(self.equivalent_templates))

    def usual_state(self, statistic: Statistic) -> State:
        """For `around`, where the data are Gaussian noise that has not been searched."""
        return NO_STATE

    def usual_state_seconds(self, n_sfts: int, rates: Rates) -> float:
        return 0.0

    def start(self) -> Progress:
        return Progress(0, Toplist.empty(self.region.names))

    @property
    def grain(self) -> int:
        """The fewest consecutive boxes that are worth a job: fewer would cost about as much."""
        return self.tile_size

    @property
    def most_boxes(self) -> int:
        return self.grain * -(-MOST_BOXES // self.grain)

    def tiles(self, boxes: range, n_sfts: int) -> Iterator[range]:
        """`boxes`, cut where a tile ends, and within a very large tile so that memory stays flat."""
        first, piece = boxes.start, self.most_boxes
        while first < boxes.stop:
            within = first % self.tile_size
            stop = min(first - within + min(self.tile_size, within - within % piece + piece), boxes.stop)
            yield range(first, stop)
            first = stop

    def search(self, statistic: Statistic, boxes: range) -> pd.DataFrame:
        """A row for each of `boxes`."""
        tables = []
        for tile in self.tiles(boxes, len(statistic.rows.time)):
            _, progress = deque(self.sweep(statistic, tile, self.start()), maxlen=1).pop()
            tables.append(self.finish(statistic, tile, progress.toplist))
        return pd.concat(tables, ignore_index=True)

    def split(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, State]:
        """The rows of a search as users see them, and this engine's own state."""
        return rows.drop(columns=list(self.state_columns)), {name: rows[name].to_numpy() for name in self.state_columns}

    def finish(self, statistic: Statistic, boxes: range, toplist: Kept) -> pd.DataFrame:
        """A row for each of `boxes`, empty but for its number where no template passes the filter."""
        index = pd.Index(boxes, name="box")
        return self.rescore(statistic, toplist.fetched()).set_index("box").reindex(index).reset_index()

    def rescore(
        self, statistic: Statistic, toplist: Toplist, injection_index: np.ndarray | None = None, filtered: bool = True
    ) -> pd.DataFrame:
        """The loudest template of each box and `injection_index` among those that pass, by the exact statistic."""
        model, index = (
            self.region.model,
            np.zeros(len(toplist), np.int64) if injection_index is None else injection_index,
        )
        columns = model.to_columns(toplist.p)
        # From the columns, so that scoring a reported row again gives the same digits.
        scores = statistic.score(model.from_columns(columns), injection_index)
        passing = np.flatnonzero(scores.veto >= self.least_count(filtered))
        scored = Toplist(index * self.boxes.count + toplist.box, scores.rank, toplist.p)
        best = passing[scored[passing].best_index(1)]
        table = {"box": toplist.box, **columns, **scores.columns, "z": scores.z}
        return pd.DataFrame({name: value[best] for name, value in table.items()}, index[best])

    def least_count(self, filtered: bool = True) -> float:
        """The number count, in σ, that a template needs."""
        return float(self.count_sigmas) if filtered and self.count_sigmas is not None else -math.inf

    def least_in_tables(self, filtered: bool = True) -> float:
        """The same before the exact statistic."""
        return self.least_count(filtered and self.counts)

    def exact_seconds(self, templates: float, n_sfts: int, rates: Rates) -> float:
        return templates * n_sfts * self.table_spec.exact_work / rates.exact

    def table_seconds(self, n_sfts: int, rates: Rates) -> float:
        """To make those of all patches."""
        return math.prod(self.boxes.shape[:2]) * n_sfts * self.table_spec.table_work / rates.direct
