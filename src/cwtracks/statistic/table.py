"""What a statistic gives the engines: a table in time and frequency, to sum along tracks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.bank.hyperboxes import PAPER_OVERSAMPLING
from cwtracks.kernels.tracks import DetectorMotion, Tracks, columns
from cwtracks.kernels.unit_cube import FIXED
from cwtracks.models.base import Model

PAD = 10  # empty columns at each end, for the lanes of a subband that lie past its last template
STRIP_BINS = 10  # of a PatchTable around an injection's track
POWER, COUNT = 0, 1  # the kinds of value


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

    Work is in look-ups for each row.
    """

    layout: TableLayout = field(default_factory=TableLayout)
    patch_side: float = 1.0  # of the largest patch of sky, over the paper's
    # Templates on one track but in different directions have different noise, as if so many square bins per square
    # radian apart. The paper's statistic has that from its weights alone. It is fitted to false alarms.
    sky_metric: float = 0.2
    oversampling: float = PAPER_OVERSAMPLING  # by default
    rows: int | None = None  # by default, one for each SFT
    table_work: float = 0.0  # to make that of one patch
    signal_work: float = 800.0  # to inject a signal; from benchmarks/whole_band.py
    exact_work: float = 1.0  # at the exact statistic's rate
    extra_bytes: float = 0.0  # of memory, beyond what the paper's statistic needs


@dataclass(frozen=True, eq=False)
class Rows:
    """When and where a statistic's data were observed, for the host. They go by detector and then by time."""

    filled: np.ndarray  # the row of the table that each is in; weightless ones fill up the kernels' stripes
    time: np.ndarray  # GPS
    detector: np.ndarray
    velocity: np.ndarray  # [3, row]
    n_detectors: int
    bin_correlations: np.ndarray  # in noise, of columns -8 to 8 apart in one row


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InjectionStrips:
    """Versions of the data, each with its own signal. In every row a layer replaces one strip of columns.

    The strips are stored after the ordinary columns, so that all layers share one table.
    """

    first: Any  # int32 [layer, row]: the first column that is replaced
    width: int = field(metadata=FIXED)

    def place(self, column: jax.Array, injection_index: jax.Array, first: jax.Array, n_columns: int) -> jax.Array:
        """Where a `injection_index` has its `column`, among `n_columns` in all. `first` is its own, for the same rows."""
        within = column - first
        stored = n_columns + (injection_index - len(self.first)) * self.width + within
        return jnp.where((within >= 0) & (within < self.width), stored, column)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """On the device. A track's z is the sum over the rows of a view's `weights` times the `values` that it passes.

    A *view* is the data as weighted for one patch of sky, in one layer.
    """

    layout: ClassVar[TableLayout] = TableLayout()

    orbit: DetectorMotion  # float32
    first_bin: Any  # a float: of column 0, which is the first of the padding
    n_columns: (
        Any  # that hold the data and their padding; the strips of the `injection_strips` are at the end of `values`
    )
    values: Any  # float32 [kind, row, column]: the power and the number count, less their means in noise
    weights: Any  # float32 [view, row]
    count_scale: Any  # float32 [view]: turns the weighted number count into standard deviations
    injection_index: Any  # int32 [view]
    injection_strips: InjectionStrips | None
    model: Model = field(metadata=FIXED)
    # The most z that noise or a signal gives with so many σ of number count. It must be one object for all tables.
    z_cap_from_count: Callable[[Any], Any] = field(metadata=FIXED)
    towards: Any = None  # [view, 3]: the middle of each view's patch, where the `layout` is barycentric

    @property
    def points(self) -> int:
        return self.layout.points_per_bin

    def passed(self, tracks: Tracks, orbit: DetectorMotion) -> jax.Array:
        """The point that each track passes at each row of the `orbit`: [row, ...]."""
        return columns(self.model, tracks, orbit, self.points)

    def place(
        self, point: jax.Array, injection_index: jax.Array | None = None, first: jax.Array | None = None
    ) -> jax.Array:
        """Where a `point` is along the last axis of the `values`. `first` is that of its `injection_index`, if there are any."""
        if self.injection_strips is None or injection_index is None or first is None:
            return point
        return self.injection_strips.place(point, injection_index, first, self.values.shape[2])

    def sheet(self, kind: int, injection_index: jax.Array) -> Any:
        """Where a `injection_index` has that `kind`, along the first axis of the `values`."""
        return kind


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PatchTable(Table):
    """Made for a patch of sky. Its rows follow the Earth's centre in order of time, and it has no number count.

    A row holds the first point of every bin, then the second of every bin, and so on. With `injection_strips`, each view has
    `values` of its own, for one strip whose ends are zero. Without, one view stands for all.
    """

    # Reading the nearest of three points in a bin loses 3 % of a signal.
    layout: ClassVar[TableLayout] = TableLayout(points_per_bin=3, per_patch=True, barycentric=True, has_count=False)

    @property
    def width(self) -> int:
        """In bins."""
        return int(self.values.shape[2]) // self.points

    def place(
        self, point: jax.Array, injection_index: jax.Array | None = None, first: jax.Array | None = None
    ) -> jax.Array:
        column, within = lax.div(point, jnp.int32(self.points)), lax.rem(point, jnp.int32(self.points))
        return within * self.width + (column if first is None else jnp.clip(column - first, 0, self.width - 1))

    def sheet(self, kind: int, injection_index: jax.Array) -> Any:
        return injection_index if self.injection_strips else 0
