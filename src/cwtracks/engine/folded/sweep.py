"""The host's part of the folded sweep: it cuts the period rows of some patches into calls of `planes.sweep`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cwtracks.arrays import Integer
from cwtracks.bank.lattice import ASINI, MOST_RUNS, OMEGA, Lattice, PeriodRows
from cwtracks.engine.base import Rates
from cwtracks.engine.device_toplists import DeviceToplists
from cwtracks.engine.folded import planes
from cwtracks.engine.folded.fold import GUARD, PLANE_BYTES, FoldSegments, FoldSizes
from cwtracks.engine.toplist import rank_in_box
from cwtracks.kernels.calls import padded
from cwtracks.kernels.device import call_seconds, gpu_bytes, power_of_two, step_size
from cwtracks.models.base import Templates, take
from cwtracks.statistic.table import Table

LONGEST_POINT = 15.0  # seconds of one core; a longer point is split among calls, and each repeats its transform
SPARE = 1.08  # room for points whose dither gives them more planes than usual
CPU_PEAKS, GPU_PEAKS = 1 << 19, 1 << 22  # the most that one call sorts; a call has a peak for each plane and box
GPU_BOXES = 4096  # the most boxes of several tiles that a GPU searches at once
GROUP_SHARE = 1 / 4  # the share of a GPU's memory for the transforms of a group of points
GPU_STEPS = 4  # A GPU takes about so many steps for the planes of a group that have one number of phases.

Points = tuple[Templates, np.ndarray, np.ndarray]  # the `sky`, the `view` and the `first_list` of SweepWork


class Call(NamedTuple):
    """One call of the kernel, and how far the sweep has come after it."""

    subband: int
    work: planes.SweepWork | None  # It is None if these period rows have no plane in the boxes.
    position: int  # the period rows of the first patch that are done, over all subbands and points
    done: float  # the share of all period rows


class GridSweeper:
    """Sweeps patches of the grid, in calls that are sized for the current device.

    It sums these `kinds` of the table's values. A template needs a number count of `min_count` σ to enter a toplist.
    """

    def __init__(self, lattice: Lattice, sizes: FoldSizes, kinds: tuple[int, ...], min_count: float) -> None:
        self._lattice, self._min_count, memory = lattice, min_count, gpu_bytes()
        # `rows` is [point, row] for three points. Point 1 has the typical amplitudes, and the others the extreme ones.
        rows, per_patch = lattice.extremes, lattice.all_sky_counts * lattice.n_spins
        point_seconds = (rows.planes * rows.n_phases)[1].sum() * sizes.n_out * len(kinds) / Rates().folded
        # A call holds whole points where it can. A GPU transforms them all at once, and so must have the memory.
        fitting = memory * GROUP_SHARE / sizes.workspace_bytes if memory else math.inf
        sortable = (GPU_PEAKS if memory else CPU_PEAKS) / lattice.boxes.per_subband / rows.planes[1].sum()
        points = max(1, min(call_seconds() / point_seconds, fitting) // 1)
        # One tile keeps a CPU busy. A GPU takes as many as a call has room for.
        tiles = min(min(points, sortable) / per_patch.mean(), GPU_BOXES / lattice.boxes.per_patch, lattice.patches)
        self.tiles_at_once = power_of_two(tiles) if memory else 1
        self._most_points = int(min(points, np.sort(per_patch)[-self.tiles_at_once :].sum()))
        # The planes of so many `points` fit a call. That may be a fraction of one point, but a whole row must fit.
        points = min(self._most_points, max(LONGEST_POINT, call_seconds()) / point_seconds, sortable)
        most_planes = math.ceil(SPARE * max(points * rows.planes.sum(axis=1).max(), rows.planes.max()) + 1)
        # In a part of a patch, each period row can come as several runs of planes.
        in_parts = MOST_RUNS * min(self._most_points, int(per_patch.max()))
        self._most_rows = max(self._most_points, in_parts) * rows.planes.shape[1]
        steps = tuple(_steps(rows, n, sizes, points) for n in lattice.phase_counts)
        self._sizes = planes.SweepSizes(sizes, kinds, self._most_points if memory else 1, steps, most_planes)

    def __call__(
        self, table: Table, segments: FoldSegments, boxes: range, position: int, lists: DeviceToplists
    ) -> Iterator[tuple[Call, DeviceToplists]]:
        """Sweep the patches of these `boxes`, and yield each call with the toplists after it.

        The first patch goes on from `position`. View k of the table must be that of the k-th patch.
        """
        sizes, wanted, latest = self._sizes, np.int32(len(boxes)), None
        for call in self._calls(boxes, position):
            if call.work:
                subband = self._subband(table, call.subband)
                if call.subband != latest:
                    n_views, latest = np.int32(len(self._lattice.patches_of(boxes))), call.subband
                    views = planes.view_spectra(table, segments, subband.column, n_views, sizes=sizes)
                lists = planes.sweep(table, segments, subband, views, call.work, lists, wanted, sizes=sizes)
            yield call, lists

    def _calls(self, boxes: range, position: int) -> Iterator[Call]:
        """Yield the calls for the planes of these `boxes`, without the first `position` rows of the first patch."""
        lattice, patches = self._lattice, self._lattice.patches_of(boxes)
        # The points of all patches form one list, and each knows the `view` of its patch.
        sky, view = lattice.points(patches)
        # `before` counts the first patch's period rows in the earlier subbands.
        before, own_points, subbands = 0, int((view == 0).sum()), lattice.boxes.subbands
        for subband in range(subbands):
            rows = lattice.period_rows(patches[view], subband, rank_in_box(view))
            per_point = rows.planes.shape[1]
            first_list = patches[view] * lattice.boxes.per_patch + subband * lattice.boxes.per_subband - boxes.start
            own_rows = own_points * per_point
            for first, stop in self._spans(rows.planes, min(max(position - before, 0), own_rows)):
                point, row = np.divmod(np.arange(first, stop), per_point)
                used = slice(point[0], point[-1] + 1)
                points = take(sky, used), view[used].astype(np.int32), first_list[used]
                work = self._work(rows.at((point, row)), points, point - point[0], subband, boxes)
                # A resumed sweep may have more of the first patch behind it than this subband.
                done = (subband + stop / rows.planes.size) / subbands
                yield Call(subband, work, max(position, before + min(stop, own_rows)), done)
            before += own_rows

    def _spans(self, planes: Integer[np.ndarray, "point row"], first: int) -> Iterator[tuple[int, int]]:
        """Yield the range of rows for each call, from row `first` on. A call ends with a whole point where it can.

        `planes` is the number of planes in each period row. The rows are numbered through, point after point.
        """
        planes_before, per_point = np.append(0, np.cumsum(planes)), planes.shape[1]
        while first < planes.size:
            # A call takes as many rows as its room for planes and for points allows.
            stop = int(np.searchsorted(planes_before, planes_before[first] + self._sizes.most_planes, side="right")) - 1
            stop = min(stop, (first // per_point + self._most_points) * per_point)
            stop = stop - stop % per_point if stop - stop % per_point > first else stop
            yield first, stop
            first = stop

    def _work(
        self, rows: PeriodRows, points: Points, point: np.ndarray, subband: int, boxes: range
    ) -> planes.SweepWork | None:
        """Return those planes of the `rows` that cover any of the `boxes`, or None if there are none.

        `point` has each row's index into the `points`.
        """
        lattice, size, n_classes = self._lattice, self._lattice.boxes.per_patch, len(self._sizes.steps)
        runs = np.array([0 * rows.planes, rows.planes])[..., None]
        if len(boxes) < size:  # Otherwise the boxes are whole patches.
            runs = lattice.planes_within(rows, subband, range(boxes.start % size, (boxes.stop - 1) % size + 1))
        # The kernel takes each run of wanted planes as a row, in order of their group and then their number of phases.
        key = point // self._sizes.points * n_classes + np.searchsorted(lattice.phase_counts, rows.n_phases)
        order = np.argsort(key, kind="stable")
        row, run = np.nonzero(runs[1, order] > runs[0, order])
        if not len(row):
            return None
        order = order[row]
        skipped, stop = runs[:, order, run]
        groups = np.arange(self._most_points // self._sizes.points)
        bounds = np.searchsorted(key[order], groups[:, None] * n_classes + np.arange(n_classes + 1)).astype(np.int32)
        rows, counts = rows.at(order), stop - skipped
        orbits = rows.amplitude, rows.orbit, rows.n_phases, rows.phase_offset, rows.frequency_offset
        places = (x.astype(np.int32) for x in (skipped, np.cumsum(counts) - counts, np.cumsum(counts)))
        device_rows = planes.DevicePeriodRow(
            point[order].astype(np.int32), *orbits, rows.omega(np.zeros(1)), rows.spacing, *places
        )
        each_point, each_row = padded(points, self._most_points), padded(device_rows, self._most_rows)
        return planes.SweepWork(int(point[-1]) + 1, *each_point, bounds, each_row)

    def _subband(self, table: Table, subband: int) -> planes.Subband:
        """Return what the kernel must know of a subband, above all which columns of the table to transform."""
        lattice, boxes, sizes = self._lattice, self._lattice.boxes, self._sizes.fold
        edges = boxes.frequency_edges(subband)
        # `lowest` is the column of the subband's lowest f0. The transform starts far enough below it for any track,
        # but stays within the table.
        lowest = edges[0] * boxes.region.model.run.t_coh - table.first_bin
        column = min(max(round(lowest - sizes.wing - sizes.spin_down - GUARD), 0), int(table.n_columns) - sizes.n_bins)
        along_f0 = lattice.bins_per_velocity(subband), edges, np.int32(column), float(lowest - column)
        orbits = (
            np.array(boxes.region.axes[ASINI].bounds, float),
            lattice.inner_edges(ASINI),
            lattice.inner_edges(OMEGA),
        )
        return planes.Subband(*along_f0, self._min_count, *orbits, boxes.shape[-1])


def _steps(rows: PeriodRows, n_phases: int, sizes: FoldSizes, points: float) -> planes.PlaneSteps:
    """Return the steps for the planes with `n_phases`, in a call with so many `points`. `rows` are the `extremes`."""
    plane_bytes, nearest = PLANE_BYTES * n_phases * sizes.n_out, np.abs(rows.n_phases[1] - n_phases).argmin()
    if not gpu_bytes():  # A step takes no more planes than a typical row with about that number of phases has.
        return planes.PlaneSteps(n_phases, rows=1, planes=step_size(plane_bytes, rows.planes[1, nearest]))
    own = rows.n_phases == n_phases
    n_rows = max(1.0, points) * max(1, own.sum(axis=1).max())
    n_planes = max(points * (rows.planes * own).sum(axis=1).mean(), rows.planes[1, nearest])
    # `step_size` rounds down to a power of two, so twice the number of rows lets one step take them all.
    return planes.PlaneSteps(
        n_phases, step_size(plane_bytes, 2 * n_rows), step_size(plane_bytes / 4, n_planes / GPU_STEPS)
    )
