"""The tables that the folded engine reads: the statistic's own, or for `search.coarse_pass` those with merged rows."""

import math
from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.fft import next_fast_len

from cwtracks.arrays import Array
from cwtracks.bank.extent import MAX_SPEED
from cwtracks.bank.lattice import Lattice
from cwtracks.engine.folded import merged
from cwtracks.engine.folded.fold import GUARD, FoldSegments, FoldSizes
from cwtracks.engine.folded.neighbours import NearViews
from cwtracks.kernels.calls import padded
from cwtracks.models.base import Templates, take
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.table import COUNT, POWER, STRIP_BINS, Rows, Table, TableSpec

NEAR_MARGIN = 2  # bins from a signal to the furthest frequency that its near search works out

NearTable = Callable[[Statistic, bool], Table]
"""A function of the data with their injections, and of whether the filter applies."""


class Tables:
    """Gives the engine the statistic's own tables, and the segments into which their rows are added.

    What is cached belongs to a statistic or to its rows, and is freed with them.
    """

    def __init__(self, lattice: Lattice, sizes: FoldSizes, spec: TableSpec, uses_count: bool) -> None:
        self._lattice, self._sizes, self._spec, self._uses_count = lattice, sizes, spec, uses_count
        self._run, self._segments = lattice.boxes.region.model.run, WeakKeyDictionary[Rows, FoldSegments]()

    @property
    def kinds(self) -> tuple[int, ...]:
        """The kinds of the table's values that are summed on the grid."""
        return (POWER, COUNT) if self._uses_count else (POWER,)

    @cached_property
    def near_bins(self) -> int:
        """The number of bins around a signal that its near search transforms."""
        if self._spec.layout.per_patch:
            return STRIP_BINS
        # The window follows the signal's Doppler shift, so of the `wing` it needs only the orbit's swing on each side.
        orbit = self._sizes.wing - self._lattice.boxes.region.band[1] * self._run.t_coh * MAX_SPEED
        return int(next_fast_len(math.ceil(2 * (orbit + NEAR_MARGIN + GUARD)), real=True))

    def rows(self, n_rows: int) -> float:
        """Return the number of rows that the engine reads, if the statistic's table has `n_rows`."""
        return n_rows

    def cells_merged(self, n_rows: int, columns: float) -> float:
        """Return the number of the statistic's cells that are merged for a view with so many `columns`."""
        return 0.0

    def segments(self, statistic: Statistic) -> FoldSegments:
        """Return the segments into which the table's rows are added. A barycentric table fills them for each view."""
        if statistic.rows not in self._segments:
            self._segments[statistic.rows] = self._new_segments(statistic)
        return self._segments[statistic.rows]

    def of_patches(self, statistic: Statistic, patches: np.ndarray, room: int) -> Table:
        """Return the table with a view for the middle of each of the `patches`, padded to `room` views."""
        return statistic.table(self._lattice.centres(patches), room)

    def near(self, statistic: Statistic, signals: Templates, views: NearViews, room: int) -> NearTable:
        """Return the function that makes the table with these `views` of the `signals`, padded to `room` views."""
        centres = self._lattice.centres(views.patch)
        return lambda data, _: data.table(centres, room, views.signal)

    def _new_segments(self, statistic: Statistic) -> FoldSegments:
        make = FoldSegments.unfilled if self._spec.layout.barycentric else FoldSegments.of
        return make(statistic.rows, self._run, self._sizes)


class MergedTables(Tables):
    """Gives the engine tables with merged rows. The grid sums one kind, the clipped power, in place of two."""

    def __init__(self, lattice: Lattice, sizes: FoldSizes, spec: TableSpec, uses_count: bool) -> None:
        super().__init__(lattice, sizes, spec, uses_count)
        self._rows = WeakKeyDictionary[Rows, tuple[Rows, merged.Members]]()
        self._means = WeakKeyDictionary[Statistic, Array]()

    @property
    def kinds(self) -> tuple[int, ...]:
        return (merged.CLIPPED,)

    @cached_property
    def near_bins(self) -> int:
        return merged.NEAR_BINS

    def rows(self, n_rows: int) -> float:
        per_segment = max(1.0, self._sizes.segment / self._spec.row_spacing)
        return n_rows / per_segment * math.ceil(per_segment / merged.MOST_MERGED)

    def cells_merged(self, n_rows: int, columns: float) -> float:
        return n_rows * columns

    def of_patches(self, statistic: Statistic, patches: np.ndarray, room: int) -> Table:
        table, (_, members) = super().of_patches(statistic, patches, room), self._merged_rows(statistic)
        mean = self._clipped_mean(statistic, table) if self._uses_count else None
        return merged.merged(table, members, len(patches), mean)

    def near(self, statistic: Statistic, signals: Templates, views: NearViews, room: int) -> NearTable:
        whole, (_, members) = super().near(statistic, signals, views, room), self._merged_rows(statistic)
        by_view = padded(take(signals, views.signal), room)

        def table(data: Statistic, filtered: bool) -> Table:
            found = whole(data, filtered)
            mean = self._clipped_mean(statistic, found) if self._uses_count and filtered else None
            return merged.merged(found, members, len(views.signal), mean, by_view)

        return table

    def _new_segments(self, statistic: Statistic) -> FoldSegments:
        return FoldSegments.of(self._merged_rows(statistic)[0], self._run, self._sizes, centred=True)

    def _merged_rows(self, statistic: Statistic) -> tuple[Rows, merged.Members]:
        if statistic.rows not in self._rows:
            self._rows[statistic.rows] = merged.merged_rows(statistic.rows, self._run, self._sizes)
        return self._rows[statistic.rows]

    def _clipped_mean(self, statistic: Statistic, table: Table) -> Array:
        """Return the `merged.clipped_mean` of a statistic's data. Any of its tables will do, with injections or not."""
        if statistic not in self._means:
            self._means[statistic] = merged.clipped_mean(table)
        return self._means[statistic]
