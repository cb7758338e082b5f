"""The host's part of the folded sweep: it cuts a patch's period rows into calls of the kernel `planes.sweep`."""

import math
from collections.abc import Iterator

import numpy as np

from cwtracks.arrays import Array, Complex, Integer
from cwtracks.bank.lattice import ASINI, Lattice, PeriodRows
from cwtracks.engine.base import Rates
from cwtracks.engine.device_toplists import DeviceToplists
from cwtracks.engine.folded import planes
from cwtracks.engine.folded.fold import GUARD, PLANE_BYTES, FoldSegments, FoldSizes
from cwtracks.engine.toplist import rank_in_box
from cwtracks.kernels.calls import padded, zeros
from cwtracks.kernels.device import call_seconds, step_size
from cwtracks.models.base import Templates, take
from cwtracks.statistic.table import Table

LONGEST_POINT = 15.0  # seconds of one core; a longer point is split among calls, and each repeats its transform
SPARE = 1.08  # room for points whose dither gives them more planes than usual
MOST_PEAKS = 1 << 19  # that one call sorts; a call has a peak for each plane and box


class GridSweeper:
    """Sweeps a patch of the grid, in calls that are sized for the current device.

    A template needs a number count of `min_count` σ to enter a toplist. With None, no number count is summed.
    """

    def __init__(self, lattice: Lattice, sizes: FoldSizes, min_count: float | None) -> None:
        self.lattice, self.sizes, self.min_count = lattice, sizes, min_count
        # `rows` is [point, row] for three points. Point 1 has the typical amplitudes, and the others the extreme ones.
        rows, kinds = lattice.extremes, 1 if min_count is None else 2
        # For each number of phases, a step takes no more planes than a typical row with about that number has.
        steps = []
        for n in lattice.phase_counts:
            typical_planes = rows.planes[1, np.abs(rows.n_phases[1] - n).argmin()]
            steps.append((n, step_size(PLANE_BYTES * n * sizes.n_out, typical_planes)))
        self._plane_sizes = planes.PlaneSizes(kinds, sizes.n_bins, sizes.n_out, sizes.width, tuple(steps))
        # A call has room for so many points, planes and rows. It holds whole points where it can, and never more than
        # the largest patch has.
        point_seconds = (rows.planes * rows.n_phases)[1].sum() * sizes.n_out * kinds / Rates().folded
        largest_patch = lattice.all_sky_counts.max() * lattice.n_spins
        self._most_points = int(min(largest_patch, max(1, call_seconds() // point_seconds)))
        # The planes of so many `points` fit a call. That may be a fraction of one point, but a whole row must fit.
        sortable_points = MOST_PEAKS / lattice.boxes.per_subband / rows.planes[1].sum()
        points = min(self._most_points, LONGEST_POINT / point_seconds, sortable_points)
        self._most_planes = math.ceil(SPARE * max(points * rows.planes.sum(axis=1).max(), rows.planes.max()) + 1)
        self._most_rows = self._most_points * rows.planes.shape[1]

    def __call__(
        self, table: Table, segments: FoldSegments, sky: Templates, boxes: range, position: int, lists: DeviceToplists
    ) -> Iterator[tuple[int, DeviceToplists]]:
        """Sweep the points `sky`. After each call, yield the new position and the toplists of the `boxes`.

        The `position` counts the period rows that are done, over all subbands and points.
        """
        # `before` counts the period rows of the earlier subbands.
        lattice, points, before = self.lattice, np.arange(len(sky["alpha"])), 0
        patch, wanted = boxes.start // lattice.boxes.per_patch, np.int32(len(boxes))
        for subband in range(lattice.boxes.subbands):
            rows = lattice.period_rows(np.full(len(points), patch), subband, points)
            per_point, spectra = rows.planes.shape[1], None
            for first, stop in self._calls(rows.planes, max(position - before, 0)):
                point, row = np.divmod(np.arange(first, stop), per_point)
                part, own_sky = rows.at((point, row)), take(sky, np.unique(point))
                if work := self._work(part, own_sky, point - point[0], subband, boxes):
                    # The first call of a subband works out its spectra, and the later ones are handed them back.
                    is_new, layout = spectra is None, self._subband(table, subband)
                    spectra = self._no_spectra(segments) if is_new else spectra
                    spectra, lists = planes.sweep(
                        table, segments, layout, spectra, is_new, work, lists, wanted, sizes=self._plane_sizes
                    )
                yield before + stop, lists
            before += rows.planes.size

    def _calls(self, planes: Integer[np.ndarray, "point row"], first: int) -> Iterator[tuple[int, int]]:
        """Yield the range of rows for each call, from row `first` on. A call ends with a whole point where it can.

        `planes` is the number of planes in each period row. The rows are numbered through, point after point.
        """
        planes_before, per_point = np.append(0, np.cumsum(planes)), planes.shape[1]
        while first < planes.size:
            # A call takes as many rows as its room for planes, for rows and for points allows.
            stop = int(np.searchsorted(planes_before, planes_before[first] + self._most_planes, side="right")) - 1
            stop = min(stop, first + self._most_rows, (first // per_point + self._most_points) * per_point)
            stop = stop - stop % per_point if stop - stop % per_point > first else stop
            yield first, stop
            first = stop

    def _work(
        self, rows: PeriodRows, sky: Templates, point: Integer[np.ndarray, " row"], subband: int, boxes: range
    ) -> planes.SweepWork | None:
        """Return those planes of the `rows` that cover any of the `boxes`, or None if there are none.

        `point` is the index into `sky` of each row.
        """
        # The rows are expanded into planes. `row` says whose each plane is, and `rank_in_box` its place in that row.
        lattice, row = self.lattice, np.repeat(np.arange(len(point)), rows.planes)
        omega = rows.at(row).omega(rank_in_box(row))
        asini = lattice.asini(subband, rows.amplitude[row], omega)
        # A plane covers `per_subband` boxes from `first` on, which is counted from the start of `boxes`.
        first = lattice.first_boxes(boxes.start // lattice.boxes.per_patch, subband, asini, omega) - boxes.start
        wanted = (first + lattice.boxes.per_subband > 0) & (first < len(boxes))
        if not wanted.any():
            return None
        # These are the first and the stop of each row among the wanted planes.
        spans = (np.searchsorted(row[wanted], np.arange(len(point)), side) for side in ("left", "right"))
        device_rows = planes.DevicePeriodRow(
            point, rows.amplitude, rows.orbit, rows.n_phases, rows.phase_offset, rows.frequency_offset, *spans
        )
        # The rows are in order of point and then of their number of phases. Each such pair is a `group`, and `bounds`
        # has the row at which each group starts.
        n_groups, n_points = len(lattice.phase_counts), len(sky["alpha"])
        group = point * n_groups + np.searchsorted(lattice.phase_counts, rows.n_phases)
        bounds = np.searchsorted(group, np.arange(n_points)[:, None] * n_groups + np.arange(n_groups + 1))
        each_plane = padded((omega[wanted], first[wanted].astype(np.int32)), self._most_planes)
        each_point, each_row = padded((sky, bounds), self._most_points), padded(device_rows, self._most_rows)
        return planes.SweepWork(n_points, *each_point, each_row, int(wanted.sum()), *each_plane)

    def _subband(self, table: Table, subband: int) -> planes.Subband:
        """Return what the kernel must know of a subband, above all which columns of the table to transform."""
        boxes, sizes = self.lattice.boxes, self.sizes
        edges = boxes.frequency_edges(subband)
        # `lowest` is the column of the subband's lowest f0. The transform starts far enough below it for any track,
        # but stays within the table.
        lowest = edges[0] * boxes.region.model.run.t_coh - table.first_bin
        column = min(max(round(lowest - sizes.wing - sizes.spin_down - GUARD), 0), int(table.n_columns) - sizes.n_bins)
        min_count = -math.inf if self.min_count is None else self.min_count
        scale, asini = self.lattice.bins_per_velocity(subband), np.array(boxes.region.axes[ASINI].bounds, float)
        return planes.Subband(scale, edges, np.int32(column), float(lowest - column), min_count, asini)

    def _no_spectra(self, segments: FoldSegments) -> Complex[Array, "detector kind term segment"]:
        """Return a placeholder for the spectra, for the first call of a subband."""
        _, detectors, n_segments = segments.members.shape
        return zeros((detectors, self._plane_sizes.kinds, (self.sizes.n_bins + 1) // 2, n_segments), np.complex64)
