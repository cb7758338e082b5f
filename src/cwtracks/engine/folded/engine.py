"""The engine for circular binaries: a coarse grid by folding, then a local search on the direct kernel."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cwtracks.bank.boxes import PAPER_OVERSAMPLING, SUBBAND_BINS, BankSettings, lay_out
from cwtracks.bank.coverage import Coverage
from cwtracks.bank.draws import band_key
from cwtracks.bank.lattice import OMEGA, Lattice, Rung, grid_step
from cwtracks.bank.reach import Reach
from cwtracks.bank.region import Region
from cwtracks.engine.base import (
    HOST_SECONDS,
    MOST_BOXES,
    NO_STATE,
    RESCORED,
    Engine,
    NearSearch,
    Progress,
    Rates,
    State,
    exact_templates,
)
from cwtracks.engine.climb import COUNTED, Round, climb
from cwtracks.engine.folded.fold import Fold, FoldSizes, Segments
from cwtracks.engine.folded.kernels import PHASE_BITS
from cwtracks.engine.shortlist import Shortlist
from cwtracks.models import Binary
from cwtracks.models.base import Templates, direction, take
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.table import Table

AXES = ["alpha", "sin_delta", "asini", "omega", "phase", "f0"]
KEEP = 32  # grid points per box that the direct kernel rescores
ROUNDS = (Round(6, 14, 0.32), Round(3, 20, 0.2))
# The local search climbs noise too, so a point of the grid counts as so many independent templates.
# benchmarks/false_alarm.py sets it, at the false alarm of 1 % that makes a candidate stand out.
TRIALS_PER_POINT = 150
GAP_PER_STEP = 0.29  # bins rms that the local search leaves to a signal, from the mismatches of benchmarks/bank.py
FEWEST_TEMPLATES = 1e6  # per box; with fewer, the local search would cost more than the grid
GATE_SLACK = 0.5  # σ; a grid point's number count may rise by about this much in the local search
MAX_AMPLITUDE, MAX_TABLE_BYTES = 400, 450e6  # limits of the region, at the paper's oversampling; the first in bins
MAX_PHASES, MAX_WORKSPACE_BYTES = 1 << PHASE_BITS, 7e9  # limits of the grid, at the oversampling asked for
NEAR_SKY_POINTS = 6
NEAR_SKY_SQUARE = 0.35  # square bins beyond the nearest point, where a signal has lost another 40 %
NEAR_BOXES = 6
NEAR_BINS = 1.0  # rms distance from a signal within which a grid point counts as near
NEAR_RUNGS = 3  # amplitudes at each sky point, and periods at each amplitude
OTHER_WEIGHTS = 0.05  # square bins per square radian, for the loss from weights made for another part of the sky
PERIOD_STRETCH = 16  # a box is so much longer in period than along the other axes

# The cost model, fitted to benchmarks/engines.py and scaling.py. It picks the engine for `auto`, and so the bank.
# Work is in points of a plane: for a point of one kind, a harmonic, starting a rung, and a bin of a segment.
POINT_WORK, HARMONIC_WORK, RUNG_WORK, SEGMENT_WORK = 2 / 3, 0.8, 4e5, 2
SFT_WORK, NEAR_SFT_WORK = 0.2, 0.3  # for a bin of an SFT, in a sweep and near a signal
CLIMB_BATCH, CLIMB_PADDING, CALL_LOOK_UPS = 64, 1.15, 150  # of the local search; the last is per SFT
NEAR_LOOK_UPS = 5000  # per SFT
TILE_SECONDS, BOX_SECONDS, NEAR_SECONDS = 0.01, 3e-4, 0.03  # on the host
CLIMB_BYTES = 1e5  # for each box; from benchmarks/memory.py


class Folded(Engine):
    """A tile is one patch of sky, since its boxes share the statistic's table and the demodulation."""

    name = "folded"
    state_columns = ("floor",)  # the z that a grid point needed to enter its box's shortlist

    def __init__(self, region: Region, reach: Reach, settings: BankSettings, count_sigmas: float | None) -> None:
        super().__init__(region, reach, settings, count_sigmas)
        # A plane holds every phase, and a patch should hold several sky points: about three steps a side.
        lengths = list(region.lengths)
        lengths[OMEGA + 1], lengths[OMEGA] = 0, lengths[OMEGA] / PERIOD_STRETCH
        self.boxes = lay_out(region, settings, reach.shear, FEWEST_TEMPLATES, lengths)
        self.tile_size = self.boxes.per_patch
        self.lattice = Lattice(self.boxes)
        subband_bins = np.diff(self.boxes.frequency_edges(0)[[0, -1]])[0] * region.model.run.tsft
        self.sizes = FoldSizes.of(region, subband_bins, self.lattice.step)
        self._sky_points = lru_cache(maxsize=4096)(self.lattice.sky_points)
        self._segments: Segments | None = None

    @staticmethod
    def objection(region: Region, reach: Reach, oversampling: float) -> str | None:
        model = region.model
        if type(model) is not Binary or region.names != AXES:
            return "it serves only the model `binary`, without spin-down or eccentricity"
        if model.roemer_delay:
            return "it cannot follow model.roemer_delay"
        if region.bins < 2:
            return "the band is under two bins wide"
        subband_bins = min(region.bins, SUBBAND_BINS)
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
        """The mean number of sky points in a patch, from a sample of patches."""
        sample = np.unique(np.arange(48) * 0.6180339887 % 1 * self.lattice.patches // 1).astype(np.int64)
        return float(self.lattice.sky_counts(sample).mean())

    @cached_property
    def _ladder_size(self) -> tuple[int, int]:
        return self.lattice.rows_per_point(self.boxes.subbands // 2)

    @property
    def grid_points(self) -> float:
        return self.lattice.patches * self.boxes.subbands * self._sky_count * self._ladder_size[1] * self.sizes.width

    def sweep_work(self, n_sfts: int, patch: int | None = None) -> float:
        """What sweeping a patch costs, or an average one, in units of one point of a plane."""
        points = self._sky_count if patch is None else len(self._sky_points(patch)["alpha"])
        (rungs, rows), sizes, kinds = self._ladder_size, self.sizes, 1 if self.count_sigmas is None else 2
        per_kind = POINT_WORK * rows * sizes.n_out + HARMONIC_WORK * sizes.length * sizes.n_bins
        segments = kinds * sizes.n_bins * (SFT_WORK * n_sfts + SEGMENT_WORK * sizes.n_segments)
        return self.boxes.subbands * (points * (kinds * per_kind + rungs * RUNG_WORK) + segments)

    def seconds(self, n_sfts: int, rates: Rates) -> float:
        trials = [KEEP, *(step.seeds * step.trials for step in ROUNDS)]
        if self.count_sigmas is not None:
            trials += [KEEP, *[COUNTED] * len(ROUNDS)]
        batches = (math.ceil(n * self.tile_size / CLIMB_BATCH) for n in trials)
        looked_up = sum(CLIMB_BATCH * n * CLIMB_PADDING + CALL_LOOK_UPS for n in batches)
        per_sft = looked_up / rates.direct + exact_templates(self.tile_size) / rates.exact
        refining = TILE_SECONDS + BOX_SECONDS * self.tile_size + n_sfts * per_sft
        return self.lattice.patches * (self.sweep_work(n_sfts) / rates.folded + refining)

    def near_seconds(self, n_sfts: int, rates: Rates) -> float:
        sizes = self.sizes
        harmonics = sizes.n_bins * (2 * HARMONIC_WORK * sizes.length + NEAR_SFT_WORK * n_sfts)
        planes = NEAR_SKY_POINTS * (harmonics + NEAR_RUNGS * RUNG_WORK)
        return NEAR_SECONDS + planes / rates.folded + n_sfts * (HOST_SECONDS + NEAR_LOOK_UPS / rates.direct)

    @property
    def grain(self) -> int:
        # Boxes of other periods and amplitudes have planes of their own, and repeat only the demodulation.
        return self.boxes.shape[-1]

    @property
    def trials(self) -> float:
        return TRIALS_PER_POINT * self.grid_points

    def equivalent_templates(self, coverage: Coverage) -> float:
        return coverage.templates_for(GAP_PER_STEP * self.lattice.step)

    def workspace_bytes(self) -> float:
        return self.sizes.workspace_bytes + CLIMB_BYTES * min(self.tile_size, MOST_BOXES)

    def sweep(self, statistic: Statistic, boxes: range, progress: Progress) -> Iterator[tuple[float, Progress]]:
        patch, shortlist = boxes.start // self.tile_size, progress.shortlist
        sky, rungs = self._sky_points(patch), self.lattice.rows_per_point
        n_points, along = len(sky["alpha"]), np.arange(self.boxes.per_subband)
        total, position = n_points * sum(rungs(subband)[0] for subband in range(self.boxes.subbands)), 0
        for subband in range(self.boxes.subbands):
            fold = None
            for point in range(n_points):
                harmonics = None
                for rung in self.lattice.ladder(patch, subband, point):
                    position += 1
                    if position <= progress.position:
                        continue
                    fold = fold or self._fold(statistic, patch, subband)
                    box = fold.row_boxes(patch, rung)
                    wanted = (box + self.boxes.per_subband > boxes.start) & (box < boxes.stop)
                    if wanted.any():
                        harmonics = fold.demodulate(take(sky, [point])) if harmonics is None else harmonics
                        omega, box = rung.omega[wanted], box[wanted]
                        # Boxes of other jobs get a floor that nothing reaches.
                        floors = np.pad(shortlist.floors(boxes, KEEP), 1, constant_values=np.inf)
                        floors = floors[np.clip(box[:, None] + along - boxes.start + 1, 0, len(floors) - 1)]
                        peaks = fold.peaks(
                            fold.planes(harmonics, rung, omega), take(sky, [point]), rung, omega, box, floors
                        )
                        shortlist = (shortlist + peaks).best(KEEP)
                    yield position / total, Progress(position, shortlist)

    def finish(self, statistic: Statistic, boxes: range, shortlist: Shortlist) -> pd.DataFrame:
        table = super().finish(statistic, boxes, self._refine(statistic, shortlist))
        return table.assign(floor=shortlist.floors(boxes, KEEP))

    def around(self, signal: Templates, statistic: Statistic, state: State = NO_STATE) -> NearSearch:
        model, along = self.region.model, np.arange(self.boxes.per_subband)
        usual = -ndtri(min(0.5, KEEP * self.boxes.count / self.grid_points))
        visits = list(self._near_planes(signal, statistic))

        def search(data: Statistic) -> pd.DataFrame:
            shortlist, folds = self.start().shortlist, {}
            for patch, subband, sky, rungs in visits:
                if (patch, subband) not in folds:
                    folds[patch, subband] = self._fold(data, patch, subband)
                fold = folds[patch, subband]
                harmonics = fold.demodulate(sky)
                for rung in rungs:
                    box = fold.row_boxes(patch, rung)
                    limits = (
                        np.full((len(box), len(along)), usual) if not state else state["floor"][box[:, None] + along]
                    )
                    shortlist += fold.peaks(
                        fold.planes(harmonics, rung, rung.omega), sky, rung, rung.omega, box, limits
                    )
            near = (statistic.probes.residuals(model, shortlist.p, signal) ** 2).mean(axis=1) < NEAR_BINS**2
            shortlist = shortlist[near].best(KEEP)
            tops = shortlist.best(1)
            shortlist = shortlist[np.isin(shortlist.box, tops.box[np.argsort(-tops.z, kind="stable")[:NEAR_BOXES]])]
            return self.rescore(data, self._refine(data, shortlist))

        return search

    def _near_planes(self, signal: Templates, statistic: Statistic) -> Iterator[tuple[int, int, Templates, list[Rung]]]:
        """The grid's sky points nearest a signal, each with the amplitudes and periods nearest to it."""
        lattice, n = self.lattice, direction(signal)[:, 0]

        def distance(sky: Templates) -> np.ndarray:
            apart = np.moveaxis(direction(sky), 0, -1) - n
            return np.asarray(((apart @ lattice.metric.T) ** 2).sum(axis=-1) + OTHER_WEIGHTS * (apart**2).sum(axis=-1))

        patches = np.argsort(distance(self._patch_samples).min(axis=1), kind="stable")[: 2 * NEAR_SKY_POINTS]
        points = [(d, int(k), i) for k in patches for i, d in enumerate(distance(self._sky_points(int(k))))]
        points = sorted(points)[:NEAR_SKY_POINTS]
        for _, patch, point in (entry for entry in points if entry[0] < points[0][0] + NEAR_SKY_SQUARE):
            sky = take(self._sky_points(patch), [point])
            moved = statistic.probes.residuals(self.region.model, {**signal, **sky}, signal).mean()
            f0 = signal["f0"] - (moved + np.array([-1, 1]) * NEAR_BINS) / self.region.model.run.tsft
            nearest = self.boxes.containing({**take(signal, [0, 0]), "f0": f0})
            for subband in np.unique(nearest % self.boxes.shape[-1] // self.boxes.per_subband):
                amplitude = lattice.bins_per_velocity(subband) * signal["asini"][0] * signal["omega"][0]
                rungs = sorted(lattice.ladder(patch, subband, point), key=lambda rung: abs(rung.amplitude - amplitude))
                nearby = [
                    replace(rung, omega=rung.omega[np.argsort(np.abs(rung.omega - signal["omega"]))[:NEAR_RUNGS]])
                    for rung in rungs[:NEAR_RUNGS]
                ]
                yield patch, int(subband), sky, nearby

    @cached_property
    def _patch_samples(self) -> Templates:
        return self.lattice.patch_samples(np.arange(self.lattice.patches), 4)

    def _refine(self, statistic: Statistic, shortlist: Shortlist) -> Shortlist:
        refined = self.start().shortlist
        address = (self.boxes.settings.seed, band_key(self.region.band))
        for patch in np.unique(shortlist.box // self.tile_size):
            table, start = self._table(statistic, patch), shortlist[shortlist.box // self.tile_size == patch]
            refined += climb(
                table, statistic.probes, self.region, self.boxes.shape, start, ROUNDS, self.count_sigmas, address
            )
        return refined.best(RESCORED)

    def _fold(self, statistic: Statistic, patch: int, subband: int) -> Fold:
        gate = None if self.count_sigmas is None else self.count_sigmas - GATE_SLACK
        table = self._table(statistic, patch)
        # Patches and injections share their rows.
        if self._segments is None or self._segments.rows is not table.rows:
            self._segments = Segments.of(table.rows, self.region.model.run, self.sizes)
        return Fold(table, self.lattice, self.sizes, self._segments, subband, gate)

    def _table(self, statistic: Statistic, patch: int) -> Table:
        middle = np.full((1, len(self.boxes.shape)), 0.5)
        middle[0, :2] = (np.array(divmod(patch, self.boxes.shape[1])) + 0.5) / self.boxes.shape[:2]
        return statistic.table(self.region.from_unit(middle))
