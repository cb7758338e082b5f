"""The interface of an engine, and the steps that all engines share: cutting boxes into tiles, and rescoring."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from types import MappingProxyType
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from cwtracks.arrays import Float
from cwtracks.bank.coverage import Coverage
from cwtracks.bank.extent import TrackExtent
from cwtracks.bank.hyperboxes import BankSettings, Hyperboxes
from cwtracks.bank.region import Region
from cwtracks.engine.rivals import Rivals
from cwtracks.engine.toplist import LazyToplist, Toplist
from cwtracks.kernels.overlap import ahead
from cwtracks.kernels.tracks import EXACT_BATCH
from cwtracks.models.base import Templates, take
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.table import TableSpec

RESCORED = 6  # templates per box that get the exact statistic
# A candidate detects a signal if their tracks are within NEAR_BINS bins rms, since the follow-up looks that far. In a
# very sparse bank the limit is instead NEAR_GAPS times the usual distance from a source to its nearest template.
NEAR_BINS, NEAR_GAPS = 1.0, 2.0
MOST_BOXES = 1024  # about the most that are searched at once, which bounds the memory
PAPER_SPEC = TableSpec()

State = Mapping[str, np.ndarray]
"""The values of an engine's `state_columns`, for every box of a band."""
NO_STATE: State = MappingProxyType({})


class NearSearch(Protocol):
    def __call__(self, data: Statistic, filtered: bool = True) -> pd.DataFrame:
        """Return a row for each box near each signal, with the signal's number k as its index.

        Signal k is sought in injection k of the `data`. The filter applies only if `filtered` is true.
        """


@dataclass(frozen=True)
class Rates:
    """The work that one device does in a second. `cwtracks bench` measures it."""

    direct: float = 9.0e8  # look-ups of the engine `direct`
    sliding: float = 1.8e10  # look-ups of the engine `sliding`
    exact: float = 9.0e7  # look-ups of the exact statistic
    folded: float = 1.7e8  # templates of the folded grid
    device: str = "one core of an AMD EPYC (Zen 3)"

    @property
    def is_gpu(self) -> bool:
        """Whether the rates are a GPU's. A CPU's `device` is the default one, or else ends in "CPU core"."""
        return not self.device.endswith(" CPU core") and self.device != Rates.device

    @property
    def speed_up(self) -> float:
        """The device's speed relative to the default core, for pricing work that has no rate of its own."""
        return self.direct / Rates.direct


@dataclass(frozen=True)
class Progress:
    """How far the sweep of a tile has come. A checkpoint needs nothing else to resume the sweep."""

    position: int  # the track shapes or period rows that are done; of the first tile, if several are swept at once
    toplist: LazyToplist


@dataclass(eq=False, repr=False)
class Engine(ABC):
    """Finds the loudest template of each hyperbox of one band, a tile at a time."""

    name: ClassVar[str]
    has_own_tables: ClassVar[bool] = False  # It makes them from the blocks, for long segments, and serves no others.
    region: Region
    extent: TrackExtent
    settings: BankSettings
    count_sigmas: float | None  # None turns the filter off
    table_spec: TableSpec = PAPER_SPEC
    coarse_pass: bool = False  # whether the config allows one; see `has_coarse_pass`
    boxes: Hyperboxes = field(init=False)
    tile_size: int = field(init=False)  # in boxes
    # `finish` adds these columns to the rows, for `around` to read. They are stored, but not shown to users.
    state_columns: tuple[str, ...] = field(init=False, default=())

    @abstractmethod
    def __post_init__(self) -> None:
        """Lay out the bank, and set `boxes` and `tile_size`."""

    @property
    def uses_count(self) -> bool:
        """Whether the sweep sums the number count as well as the power."""
        return self.count_sigmas is not None and self.table_spec.layout.has_count

    @property
    def has_coarse_pass(self) -> bool:
        """Whether the engine makes use of `search.coarse_pass`, which then changes its results."""
        return False

    @staticmethod
    def unsuitable_because(region: Region, extent: TrackExtent, oversampling: float, spec: TableSpec) -> str | None:
        """Return the reason why this engine cannot search the region, or None if it can."""
        return None

    @staticmethod
    def sufficient_oversampling(region: Region, usual: float) -> float:
        """Return an oversampling, at least the `usual` one, that leaves gaps no wider than in the paper's bank."""
        return usual

    @abstractmethod
    def seconds(self, n_rows: int, rates: Rates) -> float:
        """Return the time that one device would take to search the whole band."""

    @abstractmethod
    def near_seconds(self, n_rows: int, rates: Rates) -> float:
        """Return the time to inject one signal and run the near search for it."""

    @property
    @abstractmethod
    def trials(self) -> float:
        """The number of templates in the bank, or that a local search would try if it started from all of them."""

    def share_reached(self, z: np.ndarray) -> np.ndarray:
        """Return the probability that the engine finds a peak of Gaussian noise that one of its `trials` has at `z`.

        It is 1 unless the engine skips trials, as a local search does. It serves to predict false alarms.
        """
        return np.ones_like(z)

    @cached_property
    def coverage(self) -> Coverage:
        """How the gap from a source to its nearest template depends on the size of a random bank in this region."""
        return Coverage.of(self.region)

    @property
    def equivalent_templates(self) -> float:
        """The size of the random bank that has this engine's mismatch."""
        return self.trials

    def relative_work(self) -> Float[np.ndarray, " part"]:
        """Return the relative costs of n equally long runs of consecutive boxes, for sharing the band among jobs.

        The engine chooses n. A single value, as here, means that all boxes cost the same.
        """
        return np.ones(1)

    def workspace_bytes(self, n_rows: int) -> float:
        """Return the memory that a search needs in addition to the spectrogram."""
        return 0.0

    @abstractmethod
    def sweep(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        """Sweep one range of boxes from `tiles`, starting at `progress`.

        After each call of the kernel, yield the fraction that is done and the new progress.
        """

    @abstractmethod
    def around(self, signals: Templates, statistic: Statistic, state: State = NO_STATE) -> NearSearch:
        """Return a search of the bank's templates near these signals, which reports what the full search would.

        `state` comes from the full search of the same data without the signals, if there has been one.
        """

    def detections(self, rows: pd.DataFrame, signals: Templates, statistic: Statistic) -> pd.DataFrame:
        """Return the `rows` of a NearSearch whose template is close enough to its signal to detect it.

        In the other rows, a more distant template won the box. A signal also makes the rest of the band louder (see
        `Rivals`). Each `z` is lowered by that rise, so that it can be ranked among the boxes of a search without the
        signal.
        """
        model = self.region.model
        p = model.from_columns({name: rows[name].to_numpy(float) for name in model.columns})
        # A row's index is the number of its signal. `apart` is the difference of their tracks in bins, [row, epoch].
        apart = statistic.epochs.residuals(model, p, take(signals, rows.index.to_numpy()))
        near = rows[(apart**2).mean(axis=1) < self._near_distance**2]
        return near.assign(z=near["z"] - self.rise_in_band(near["z"].to_numpy()))

    def rise_in_band(self, z: np.ndarray) -> np.ndarray:
        """Return how much a signal of this `z` raises the z that a candidate needs."""
        return self._rivals_in_band.rise(z)

    @cached_property
    def _rivals_in_band(self) -> Rivals:
        """The distant templates of the whole band, which compete with a signal for a place among the candidates."""
        return Rivals(self.boxes, self._near_distance, own_box=False)

    @cached_property
    def _near_distance(self) -> float:
        """The distance in bins rms within which a template detects a signal."""
        return max(NEAR_BINS, NEAR_GAPS * self.coverage.gap(self.equivalent_templates))

    def usual_state(self, statistic: Statistic) -> State:
        """Return a typical `state` for `around`, for data that have had no full search."""
        return NO_STATE

    def usual_state_seconds(self, n_rows: int, rates: Rates) -> float:
        """Return the time that `usual_state` takes."""
        return 0.0

    def start(self) -> Progress:
        """Return the progress of a sweep that has not begun."""
        return Progress(position=0, toplist=Toplist.empty(self.region.names))

    @property
    def min_job_boxes(self) -> int:
        """The fewest consecutive boxes that are worth a job, because fewer would cost about as much."""
        return self.tile_size

    @property
    def most_boxes(self) -> int:
        """MOST_BOXES, rounded up to a multiple of `min_job_boxes`."""
        return self.min_job_boxes * math.ceil(MOST_BOXES / self.min_job_boxes)

    def tiles(self, boxes: range, n_rows: int) -> Iterator[range]:
        """Cut `boxes` into the ranges to sweep: at the end of each tile, and every `most_boxes` within a large one."""
        first, piece = boxes.start, self.most_boxes
        while first < boxes.stop:
            tile_start = first - first % self.tile_size
            piece_start = first - (first - tile_start) % piece
            stop = min(tile_start + self.tile_size, piece_start + piece, boxes.stop)
            yield range(first, stop)
            first = stop

    def search(self, statistic: Statistic, boxes: range) -> pd.DataFrame:
        """Sweep and rescore these `boxes` without checkpoints, and return a row for each."""
        found = map(itemgetter(1), self.searching(statistic, boxes))
        return pd.concat(filter(lambda each: isinstance(each, pd.DataFrame), found), ignore_index=True)

    def searching(
        self, statistic: Statistic, boxes: range, resumed: Progress | None = None
    ) -> Iterator[tuple[float, Progress | pd.DataFrame]]:
        """Search these `boxes`, and yield at every point at which a checkpoint can be saved.

        Yield the number of the box that has been reached, which is fractional within a tile. With it comes the tile's
        progress, or its rows once it is finished. The first tile goes on from `resumed`.
        """

        def sweeps() -> Iterator[tuple[range, float | None, Progress]]:
            """Yield the share of a tile that is done after each call, and then None."""
            for tile in self.tiles(boxes, len(statistic.rows.time)):
                latest = resumed if resumed and tile.start == boxes.start else self.start()
                for share, latest in self.sweep(statistic, tile, latest):  # noqa: B020
                    yield tile, share, latest
                yield tile, None, latest

        # A GPU sweeps the next tile while the host finishes this one.
        for tile, share, progress in ahead(sweeps()):
            if share is None:
                yield tile.stop, self.finish(statistic, tile, progress.toplist)
            else:
                yield tile.start + share * len(tile), progress
            del progress  # It may hold the tile's table, which must be freed before the next is made.

    def split(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, State]:
        """Separate the rows of a search into the columns that users see and the engine's state."""
        return rows.drop(columns=list(self.state_columns)), {name: rows[name].to_numpy() for name in self.state_columns}

    def finish(self, statistic: Statistic, boxes: range, toplist: LazyToplist) -> pd.DataFrame:
        """Rescore a sweep's toplist, and return a row for each box. It has NaNs if no template passes the filter."""
        index = pd.Index(boxes, name="box")
        return self.rescore(statistic, toplist.to_host()).set_index("box").reindex(index).reset_index()

    def rescore(
        self, statistic: Statistic, toplist: Toplist, injection_index: np.ndarray | None = None, filtered: bool = True
    ) -> pd.DataFrame:
        """Score a toplist exactly, and return a row for the best template of each box that passes the filter.

        With an `injection_index` for each template, every injection gets rows of its own, which have it as their index.
        """
        model = self.region.model
        index = np.zeros(len(toplist), np.int64) if injection_index is None else injection_index
        columns = model.to_columns(toplist.p)
        # The parameters are taken back from the reported columns, so that scoring a reported row gives the same digits.
        scores = statistic.score(model.from_columns(columns), injection_index)
        # For the paper's statistic, `veto` is the number count in σ and `rank` is z. The semicoherent statistic uses a
        # clipped z for both, so that an artefact does not win a signal's box. The z that is reported is never clipped.
        passing = np.flatnonzero(scores.veto >= self.count_threshold(filtered))
        # Each pair of an injection and a box is numbered as a box of its own, so that each gets a winner.
        scored = Toplist(box=index * self.boxes.count + toplist.box, z=scores.rank, p=toplist.p)
        best = passing[scored[passing].best_index(keep=1)]
        table = {"box": toplist.box, **columns, **scores.columns, "z": scores.z}
        return pd.DataFrame({name: value[best] for name, value in table.items()}, index[best])

    def count_threshold(self, filtered: bool = True) -> float:
        """Return the number count, in σ, that a template needs to pass the filter, or -inf if there is no filter."""
        return float(self.count_sigmas) if filtered and self.count_sigmas is not None else -math.inf

    def table_count_threshold(self, filtered: bool = True) -> float:
        """Return the `count_threshold` that applies during the sweep. It is -inf if the table has no number count."""
        return self.count_threshold(filtered and self.uses_count)

    @property
    def exact_per_tile(self) -> int:
        """The exact scores that a tile costs, in whole batches: one batch for its table, and more for rescoring."""
        return EXACT_BATCH * (1 + math.ceil(RESCORED * self.tile_size / EXACT_BATCH))

    def exact_seconds(self, templates: float, n_rows: int, rates: Rates) -> float:
        """Return the time to score so many templates with the exact statistic."""
        return templates * n_rows * self.table_spec.exact_work / rates.exact

    def table_seconds(self, n_rows: int, rates: Rates) -> float:
        """Return the time to make the tables of all patches."""
        # The first two axes are the sky, and `table_work` is in look-ups for each SFT.
        return math.prod(self.boxes.shape[:2]) * n_rows * self.table_spec.table_work / rates.direct
