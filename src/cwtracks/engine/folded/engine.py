"""The engine for binaries: a coarse grid by folding, then a local search on the direct kernel."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.fft import next_fast_len
from scipy.special import ndtr, ndtri

from cwtracks.bank.draws import band_key
from cwtracks.bank.extent import MAX_SPEED, TrackExtent
from cwtracks.bank.hyperboxes import PAPER_OVERSAMPLING, SUBBAND_BINS, BankSettings, lay_out
from cwtracks.bank.lattice import OMEGA, Lattice, grid_step
from cwtracks.bank.region import Region
from cwtracks.engine.base import (
    MOST_BOXES,
    NEAR_BINS,
    NO_STATE,
    PAPER_SPEC,
    RESCORED,
    Engine,
    NearSearch,
    Progress,
    Rates,
    State,
    exact_templates,
)
from cwtracks.engine.folded import near
from cwtracks.engine.folded.fold import GUARD, FoldSizes, Segments
from cwtracks.engine.folded.planes import PHASE_BITS
from cwtracks.engine.folded.sweep import Sweeper
from cwtracks.engine.folded.visits import NEAR_SKY_POINTS, GridNeighbours
from cwtracks.engine.lists import BoxLists, Lists, empty_lists
from cwtracks.engine.local_search import COUNTED, Round, Rounds, SearchDomain, climb
from cwtracks.engine.rivals import Rivals
from cwtracks.engine.toplist import Kept, Toplist
from cwtracks.kernels.calls import download, padded, upload
from cwtracks.kernels.device import gpu_bytes
from cwtracks.models.base import Templates
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.signal import signals_at_once
from cwtracks.statistic.table import STRIP_BINS, Rows, Table, TableLayout, TableSpec

CIRCULAR_AXES = ["alpha", "sin_delta", "asini", "omega", "phase", "f0"]
FEWEST_TEMPLATES = 1e6  # per box; with fewer, the local search would cost more than the grid
GATE_SLACK = 0.5  # σ; a grid point's number count may rise by about this much in the local search
MAX_AMPLITUDE, MAX_TABLE_BYTES = 400, 450e6  # limits of the region, at the paper's oversampling; the first in bins
MAX_PHASES, MAX_WORKSPACE_BYTES = 1 << PHASE_BITS, 7e9  # limits of the grid, at the oversampling asked for
NEAR_MARGIN = 2  # bins from a signal to the furthest frequency that is worked out
PERIOD_STRETCH = 16  # a box is so much longer in period than along the other axes
# A peak of noise is found from the few loudest points of its box. The correlation of its z with that of the nearest
# point is fitted to false alarms, in other regions than benchmarks/false_alarm.py draws.
LEADING_POINTS, GRID_CORRELATION = 6, 0.68

# The cost model, fitted to benchmarks/engines.py and scaling.py. It picks the engine for `auto`, and so the bank.
# Work is in points of a plane: for a point of one kind, a harmonic, starting a rung, and a bin of a segment.
POINT_WORK, HARMONIC_WORK, RUNG_WORK, SEGMENT_WORK = 2 / 3, 0.8, 4e5, 2
SFT_WORK, NEAR_SFT_WORK, NEAR_HARMONIC_WORK = 0.2, 0.5, 1.3  # the first two for a bin of an SFT
CLIMB_BATCH, CLIMB_PADDING, CALL_LOOK_UPS = 64, 1.15, 150  # of the local search; the last is per SFT
TILE_SECONDS, BOX_SECONDS, NEAR_SECONDS = 0.01, 3e-4, 0.005  # to draw templates and keep the lists, on a core
BOX_WORK = 1e6  # of climbing in a box, on data like O3a's
CLIMB_BYTES = 1e5  # for each box; from benchmarks/memory.py


class Tuning(NamedTuple):
    subband_bins: float  # at most
    keep: int  # grid points per box that the direct kernel rescores
    rounds: tuple[Round, ...]
    # The local search climbs noise too, so a point of the grid counts as so many templates in false alarms.
    trials_per_point: float
    gap_per_step: float  # bins rms that the local search leaves to a signal, from the measured mismatches
    # For the cost: of one of its look-ups, which a wider table slows; and the look-ups near a signal, per row.
    look_up_work: float
    near_look_ups: float


# benchmarks/depth.py and engines.py set this one, and benchmarks/false_alarm.py checks both `trials_per_point`.
WHOLE_BINS = Tuning(
    subband_bins=SUBBAND_BINS,
    keep=32,
    rounds=(Round(seeds=6, trials=14, radius=0.32), Round(3, 20, 0.2)),
    trials_per_point=100,
    gap_per_step=0.29,
    look_up_work=1,
    near_look_ups=1500,
)
# benchmarks/coherence.py set this one. Where a table resolves fractions of a bin, a longer local search buys more
# depth than a finer grid would.
FRACTIONS_OF_BINS = Tuning(
    subband_bins=300,
    keep=96,
    rounds=(Round(seeds=32, trials=8, radius=0.38), Round(12, 12, 0.28), Round(4, 20, 0.18), Round(2, 24, 0.1)),
    trials_per_point=145,
    gap_per_step=0.155,
    look_up_work=2.2,
    near_look_ups=7000,
)


def _tuning_for(layout: TableLayout) -> Tuning:
    return FRACTIONS_OF_BINS if layout.points_per_bin > 1 else WHOLE_BINS


class Folded(Engine):
    """A tile is one patch of sky, since its boxes share the statistic's table and the demodulation."""

    name = "folded"

    def __init__(
        self,
        region: Region,
        extent: TrackExtent,
        settings: BankSettings,
        count_sigmas: float | None,
        table_spec: TableSpec = PAPER_SPEC,
    ) -> None:
        super().__init__(region, extent, settings, count_sigmas, table_spec)
        self._tuning = tuning = _tuning_for(table_spec.layout)
        # These are the floors that `climb` returns.
        self.state_columns = ("floor", *(f"floor_{k}" for k in range(len(tuning.rounds) + 1)))
        # A plane holds every phase, and a patch should hold several sky points: about three steps a side.
        # A box holds every shape of the orbit and every spin-down too.
        lengths = list(region.lengths)
        lengths[OMEGA:-1] = lengths[OMEGA] / PERIOD_STRETCH, *[0] * (len(lengths) - OMEGA - 2)
        self.boxes = lay_out(
            region, settings, extent.shear, FEWEST_TEMPLATES, lengths, table_spec.patch_side, tuning.subband_bins
        )
        self.tile_size = self.boxes.per_patch
        self.lattice = Lattice(self.boxes)
        subband_bins = np.diff(self.boxes.frequency_edges(0)[[0, -1]])[0] * region.model.run.t_coh
        self.sizes = FoldSizes.of(region, subband_bins, self.lattice.step, table_spec.layout.barycentric)
        self._rounds = Rounds.of(tuning.rounds, RESCORED)
        self._sky_points = lru_cache(maxsize=4096)(self.lattice.points)
        self._segments_of = lru_cache(maxsize=1)(self._segments)
        self._sweeper_for = lru_cache(maxsize=1)(self._sweeper)

    @staticmethod
    def unsuitable_because(
        region: Region, extent: TrackExtent, oversampling: float, table_spec: TableSpec
    ) -> str | None:
        model = region.model
        if not model.can_be_folded:
            return "it serves only the model `binary`, and subclasses that keep its track"
        if region.names != CIRCULAR_AXES and not table_spec.layout.barycentric:
            return "it needs search.coherence for a spin-down or an eccentricity"
        if model.roemer_delay and not table_spec.layout.barycentric:
            return "it needs search.coherence to follow model.roemer_delay"
        if region.bins < 2:
            return "the band is under two bins wide"
        subband_bins = min(region.bins, _tuning_for(table_spec.layout).subband_bins)
        usual, asked = (FoldSizes.of(region, subband_bins, grid_step(o)) for o in (PAPER_OVERSAMPLING, oversampling))
        if usual.wing > MAX_AMPLITUDE or usual.table_bytes > MAX_TABLE_BYTES:
            return (
                f"tracks swing by {usual.wing:.0f} bins over {usual.n_segments} segments, and the table to fold "
                f"({usual.table_bytes / 1e6:.0f} MB) would not fit a job"
            )
        if asked.n_phases > MAX_PHASES or asked.workspace_bytes > MAX_WORKSPACE_BYTES:
            return (
                f"at search.oversampling {oversampling:g} its grid needs {asked.n_phases:,} orbital phases and "
                f"{asked.workspace_bytes / 1e9:.1f} GB, and may have {MAX_PHASES:,} and {MAX_WORKSPACE_BYTES / 1e9:g}; "
                "a lower oversampling would do"
            )
        return None

    @cached_property
    def _sky_count(self) -> float:
        """The mean number of points in a patch, from a sample of patches."""
        sample = np.unique(np.arange(48) * 0.6180339887 % 1 * self.lattice.patches // 1).astype(np.int64)
        return float(self.lattice.sky_counts(sample).mean()) * self.lattice.n_spins

    @cached_property
    def _ladder_size(self) -> tuple[int, int]:
        return self.lattice.rows_per_point(self.boxes.subbands // 2)

    @property
    def grid_points(self) -> float:
        return self.lattice.patches * self.boxes.subbands * self._sky_count * self._ladder_size[1] * self.sizes.width

    def sweep_work(self, n_sfts: int, patch: int | None = None) -> float:
        """What sweeping a patch costs, or an average one, in units of one point of a plane."""
        points = self._sky_count if patch is None else len(self._sky_points(patch)["alpha"])
        (rungs, rows), sizes, kinds = self._ladder_size, self.sizes, 1 + self.counts
        per_kind = POINT_WORK * rows * sizes.n_out + HARMONIC_WORK * sizes.length * sizes.n_bins
        segments = (
            kinds
            * sizes.n_bins
            * (SFT_WORK * n_sfts + SEGMENT_WORK * sizes.n_segments)
            * self.table_spec.layout.points_per_bin
        )
        return self.boxes.subbands * (points * (kinds * per_kind + rungs * RUNG_WORK) + segments)

    def seconds(self, n_sfts: int, rates: Rates) -> float:
        trials = [self._tuning.keep, *(step.seeds * step.trials for step in self._tuning.rounds)]
        if self.counts:
            trials += [self._tuning.keep, *[COUNTED] * len(self._tuning.rounds)]
        batches = (math.ceil(n * self.tile_size / CLIMB_BATCH) for n in trials)
        looked_up = sum(CLIMB_BATCH * n * CLIMB_PADDING + CALL_LOOK_UPS for n in batches)
        looked_up *= self._tuning.look_up_work
        per_sft = looked_up / rates.direct + self.exact_seconds(exact_templates(self.tile_size), 1, rates)
        refining = (TILE_SECONDS + BOX_SECONDS * self.tile_size) / rates.speed_up + n_sfts * per_sft
        return self.lattice.patches * (self.sweep_work(n_sfts) / rates.folded + refining) + self.table_seconds(
            n_sfts, rates
        )

    def relative_work(self) -> np.ndarray:
        """Of each patch. The jobs of a band that has begun follow from it, so it must not change."""
        point = self.boxes.subbands * self._ladder_size[1] * self.sizes.n_out * self.lattice.n_spins
        return np.asarray(point * self.lattice.all_sky_counts + BOX_WORK * self.tile_size)

    def near_seconds(self, n_sfts: int, rates: Rates) -> float:
        planes = NEAR_SKY_POINTS * self._near_bins * (NEAR_HARMONIC_WORK * self.sizes.length + NEAR_SFT_WORK * n_sfts)
        look_ups = (self.table_spec.signal_work + self._tuning.near_look_ups) / rates.direct + self.exact_seconds(
            near.NEAR_BOXES * RESCORED, 1, rates
        )
        return NEAR_SECONDS / rates.speed_up + planes / rates.folded + n_sfts * look_ups

    @property
    def grain(self) -> int:
        # Boxes of other periods and amplitudes have planes of their own, and repeat only the demodulation.
        return self.boxes.shape[-1]

    @property
    def trials(self) -> float:
        return self._tuning.trials_per_point * self.grid_points

    def share_reached(self, z: np.ndarray) -> np.ndarray:
        """The chance that the nearest point of the grid is among the few loudest of its box."""
        needed = self._z_of_rank(LEADING_POINTS)
        return np.asarray(ndtr((GRID_CORRELATION * z - needed) / math.sqrt(1 - GRID_CORRELATION**2)))

    def _z_of_rank(self, rank: int) -> float:
        """The z that so many points of a box's grid exceed in Gaussian noise."""
        return float(-ndtri(min(0.5, rank * self.boxes.count / self.grid_points)))

    @property
    def equivalent_templates(self) -> float:
        return self.coverage.templates_for(self._tuning.gap_per_step * self.lattice.step)

    def workspace_bytes(self) -> float:
        return self.sizes.workspace_bytes + CLIMB_BYTES * min(self.tile_size, MOST_BOXES)

    def sweep(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        sky, segments = self._sky_points(boxes.start // self.tile_size), self._segments_of(statistic.rows)
        total = len(sky["alpha"]) * sum(self.lattice.rows_per_point(k)[0] for k in range(self.boxes.subbands))
        table, lists = self._table(statistic, boxes), self._lists(progress.toplist, boxes)
        for position, kept in self._sweeper_for(gpu_bytes())(table, segments, sky, boxes, progress.position, lists):
            yield position / total, Progress(position, BoxLists(kept, boxes.start, self.region.names))

    def finish(self, statistic: Statistic, boxes: range, toplist: Kept) -> pd.DataFrame:
        lists = self._lists(toplist, boxes)
        box, view = padded((np.array(boxes), np.zeros(len(boxes), np.int32)), len(lists.z))
        table, none = self._table(statistic, boxes), self._rounds.no_floors(len(box))
        found, floors = self._climbed(statistic, table, box, view, lists, self.least_in_tables(), none)
        rows = super().finish(statistic, boxes, BoxLists(found, boxes.start, self.region.names))
        floors = download(floors, len(boxes) / len(box))[:, : len(boxes)]
        return rows.assign(**dict(zip(self.state_columns, floors, strict=True)))

    def usual_state(self, statistic: Statistic) -> State:
        """From a few boxes in a patch of the size that the typical source has."""
        counts = self.lattice.all_sky_counts
        first = self.tile_size * int(np.abs(counts - counts @ counts / counts.sum()).argmin())
        first += self.grain * (self.tile_size // self.grain // 2)
        sample = self.search(statistic, range(first, first + self.grain))
        return {name: np.full(self.boxes.count, np.median(sample[name])) for name in self.state_columns}

    def usual_state_seconds(self, n_sfts: int, rates: Rates) -> float:
        return self.seconds(n_sfts, rates) * self.grain / self.boxes.count

    def around(self, signals: Templates, statistic: Statistic, state: State = NO_STATE) -> NearSearch:
        entry = state["floor"] if state else np.broadcast_to(self._z_of_rank(self._tuning.keep), self.boxes.count)
        sought, views = self._visitor(signals, statistic.epochs, entry.__getitem__)
        count, room = len(signals["f0"]), signals_at_once(len(statistic.rows.time))
        sought, centres = upload(padded(sought, room)), self.lattice.centres(views.patch)
        segments = self._segments_of(statistic.rows)

        def search(data: Statistic, filtered: bool = True) -> pd.DataFrame:
            table = data.table(centres, room * self._visitor.most_views, views.signal)
            sigmas = self.least_in_tables(filtered)
            n_bins = min(self._near_bins, int(table.n_columns))
            window = near.NearSizes(1 + self.counts, n_bins, self.lattice.phase_counts[-1], self._tuning.keep)
            box, view, lists = near.shortlists(table, segments, sought, count, sigmas - GATE_SLACK, window=window)
            number = download(box, count / room)
            floors = self._rounds.no_floors(len(number))
            if state:
                rise = padded(self._rivals_in_box.rise(data.score(signals, np.arange(count)).z), room)
                stored = np.array([state[name][number] for name in self.state_columns])
                floors = self._rounds.raised(stored, np.repeat(rise, near.NEAR_BOXES))
            found = self._climbed(statistic, table, box, view, lists, sigmas, floors)[0].entries(self.region.names)
            toplist = Toplist(number[found.box], found.z, found.p)
            return self.rescore(data, toplist, found.box // near.NEAR_BOXES, filtered)

        return search

    @cached_property
    def _rivals_in_box(self) -> Rivals:
        return Rivals(self.boxes, NEAR_BINS, own_box=True)

    @cached_property
    def _visitor(self) -> GridNeighbours:
        return GridNeighbours(
            self.lattice, self.sizes, self.table_spec, list(map(self._sky_points, range(self.lattice.patches)))
        )

    @cached_property
    def _near_bins(self) -> int:
        """Of the window around a signal."""
        if self.table_spec.layout.per_patch:
            return STRIP_BINS
        orbit = self.sizes.wing - self.region.band[1] * self.region.model.run.t_coh * MAX_SPEED
        return int(next_fast_len(math.ceil(2 * (orbit + NEAR_MARGIN + GUARD)), real=True))

    def _sweeper(self, _memory: int | None) -> Sweeper:
        return Sweeper(self.lattice, self.sizes, self.least_count() - GATE_SLACK if self.counts else None)

    def _segments(self, rows: Rows) -> Segments:
        return (Segments.unfilled if self.table_spec.layout.barycentric else Segments.of)(
            rows, self.region.model.run, self.sizes
        )

    def _table(self, statistic: Statistic, boxes: range) -> Table:
        return statistic.table(self.lattice.centres(np.array([boxes.start // self.tile_size])))

    def _lists(self, kept: Kept, boxes: range) -> Lists:
        """There are as many for any part of a tile, so that all share their compiled kernels."""
        if isinstance(kept, BoxLists):
            return kept.lists
        earlier, room = kept.fetched().within(boxes), min(self.tile_size, self.most_boxes)
        return (
            Lists.of(earlier, boxes.start, room, self._tuning.keep)
            if len(earlier)
            else empty_lists(tuple(self.region.names), room, self._tuning.keep)
        )

    def _climbed(
        self,
        statistic: Statistic,
        table: Table,
        box: np.ndarray,
        view: np.ndarray,
        lists: Lists,
        sigmas: float,
        floors: np.ndarray,
    ) -> tuple[Lists, Any]:
        address = self.boxes.settings.seed, band_key(self.region.band)
        domain = SearchDomain.of(self.region, self.boxes.shape, statistic.epochs, *address)
        return climb(table, domain, box, view, lists, sigmas, self._rounds, floors)
