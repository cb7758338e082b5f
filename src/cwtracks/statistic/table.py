"""The tables in time and frequency that a statistic gives to the engines, which sum them along tracks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float, Integer
from cwtracks.bank.hyperboxes import PAPER_OVERSAMPLING
from cwtracks.kernels.tracks import DetectorMotion, Tracks, columns
from cwtracks.kernels.unit_cube import STATIC
from cwtracks.models.base import Model

# A table has this many empty columns at each end. An engine reads several neighbouring frequencies at once, and the
# last of them may lie beyond its last template.
PAD = 10
STRIP_BINS = 10  # the width of a PatchTable around an injection's track
POWER, COUNT = 0, 1  # the indices of the power and of the number count along the first axis of `Table.values`

Count = Integer[Array, ""]


@dataclass(frozen=True)
class TableLayout:
    """How a statistic's tables are built, which decides how an engine must read them. The defaults are the paper's."""

    points_per_bin: int = 1
    per_patch: bool = False  # The values hold for one patch of sky, and each injection has a strip of its own.
    barycentric: bool = False  # The rows are to be folded in the barycentre's time, and not in the detector's.
    has_count: bool = True  # There is a number count beside the power.


@dataclass(frozen=True)
class TableSpec:
    """What the engines and the plan must know of a statistic's tables before there are data.

    The fields that end in `_work` are costs for each row of the table, in units of one look-up of a value.
    """

    layout: TableLayout = field(default_factory=TableLayout)
    patch_side: float = 1.0  # the side of the largest sky patch, relative to that for the paper's statistic
    # Two templates with the same track but different sky positions see different noise, because their weights differ.
    # They count as this many square bins apart for each square radian between them. The value is fitted to false
    # alarms, and benchmarks/false_alarm.py checks it.
    sky_metric: float = 0.2
    oversampling: float = PAPER_OVERSAMPLING  # the default of `search.oversampling`
    rows: int | None = None  # None means one row for each SFT.
    row_spacing: float = math.inf  # seconds from one row of a detector to the next; the default rules out merging
    table_work: float = 0.0  # to make the table of one sky patch
    signal_work: float = 800.0  # to inject one signal; from benchmarks/whole_band.py
    exact_work: float = 1.0  # to score one template, relative to the paper's exact statistic
    extra_bytes: float = 0.0  # memory beyond what the paper's statistic needs
    # If this is set, a segment is so many times `run.t_coh`, and the engine must make its tables from the blocks.
    blocks_per_half: int | None = None
    detectors: tuple[str, ...] = ()  # whose blocks those are


@dataclass(frozen=True, eq=False)
class Rows:
    """When and where the rows of a table that hold data were observed. They are sorted by detector and then by time.

    A table also has rows of zero weight, which pad it to whole stripes. Those are not listed here.
    """

    table_row: Integer[np.ndarray, " row"]  # the index of each in the table
    time: Float[np.ndarray, " row"]  # in GPS seconds
    detector: Integer[np.ndarray, " row"]
    velocity: Float[np.ndarray, "3 row"]
    n_detectors: int
    bin_correlations: Float[np.ndarray, "17"]  # of the noise in two columns of one row that are -8 to 8 apart


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InjectionStrips:
    """Where each injection of a batch replaces the data: in every row, `width` columns around its track.

    The strips are stored after the ordinary columns, one injection after another, so that all share one table.
    """

    first: Integer[Array, "injection row"]  # the first column that is replaced
    width: int = field(metadata=STATIC)

    def place(self, column: jax.Array, injection_index: jax.Array, first: jax.Array, n_columns: int) -> jax.Array:
        """Return where an injection's value for a `column` is stored: in its strip, or else in that column itself.

        `first` is the start of that injection's strip in the same rows, and `n_columns` includes all strips.
        """
        within = column - first
        # The strips fill the last columns, so count back from the end. `len(self.first)` is the number of strips.
        stored = n_columns + (injection_index - len(self.first)) * self.width + within
        return jnp.where((within >= 0) & (within < self.width), stored, column)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """A table on the device. A track's z is about Σ weights[view, row] × values[POWER, row, the track's column]."""

    layout: ClassVar[TableLayout] = TableLayout()

    motion: DetectorMotion  # in single precision, as are the `values` and the `weights`
    first_bin: Float[Array, ""]  # the frequency bin of column 0, which is the first column of the padding
    n_columns: Count  # that hold the data and their padding, without the injections' strips
    values: Float[Array, "kind row column"]  # the power and the number count, less their means in noise
    weights: Float[Array, "view row"]
    count_scale: Float[Array, " view"]  # It turns the weighted number count into standard deviations.
    injection_index: Integer[Array, " view"]
    injection_strips: InjectionStrips | None
    model: Model = field(metadata=STATIC)
    # This returns the highest z that noise or a signal plausibly gives with a number count of so many σ. All tables
    # must share one function object, or the kernels are compiled again for each.
    z_cap_from_count: Callable[[Array], Array] = field(metadata=STATIC)
    direction: Float[Array, "view 3"] = None  # the unit vector to each patch's centre, if the `layout` is barycentric

    @property
    def points(self) -> int:
        """The number of points that a row has in each frequency bin."""
        return self.layout.points_per_bin

    def track_points(self, tracks: Tracks, motion: DetectorMotion) -> jax.Array:
        """Return the point that each track passes in each row, with the rows along the first axis.

        A point is a step in frequency of 1 / `points` of a bin, counted from `first_bin`.
        """
        return columns(self.model, tracks, motion, self.points)

    def place(self, point: Array, injection_index: Array | None = None, first: Array | None = None) -> Array:
        """Return the index of a `point` along the last axis of `values`.

        With injections, `first` is the first column of the strip of that `injection_index`, in the same rows.
        """
        if self.injection_strips is None or injection_index is None or first is None:
            return point
        return self.injection_strips.place(point, injection_index, first, self.values.shape[2])

    def values_index(self, kind: int, injection_index: Array) -> Array:
        """Return the index along the first axis of `values` at which an injection finds this `kind` of value."""
        return kind


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PatchTable(Table):
    """A table that holds for one sky patch only. It has no number count.

    The detectors are already combined, so the rows follow the Earth's centre in order of time. A row holds the first
    point of every bin, then the second point of every bin, and so on.

    The first axis of `values` runs over the views. With injections, each view holds only the strip around its
    injection, with zeros in the first and the last bin.
    """

    # Reading the nearest of three points in a bin loses 3 % of a signal.
    layout: ClassVar[TableLayout] = TableLayout(points_per_bin=3, per_patch=True, barycentric=True, has_count=False)

    @property
    def width(self) -> int:
        """The number of bins in a row."""
        return int(self.values.shape[2]) // self.points

    def place(self, point: Array, injection_index: Array | None = None, first: Array | None = None) -> Array:
        """Return the index of a `point` in its row. Beyond a strip, this is a bin at the strip's end, which is zero."""
        column, point_in_bin = lax.div(point, jnp.int32(self.points)), lax.rem(point, jnp.int32(self.points))
        return point_in_bin * self.width + (column if first is None else jnp.clip(column - first, 0, self.width - 1))

    def values_index(self, kind: int, injection_index: Array) -> Array:
        """Return the view itself, whose number is also its `injection_index`. All values are powers."""
        return injection_index
