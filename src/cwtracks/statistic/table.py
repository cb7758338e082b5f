"""What a statistic gives the engines: a table in time and frequency, to sum along tracks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.bank.boxes import PAPER_OVERSAMPLING
from cwtracks.kernels.cube import FIXED
from cwtracks.kernels.tracks import Orbit, Tracks, columns
from cwtracks.models.base import Model

PAD = 10  # empty columns at each end, for the lanes of a subband that lie past its last template
STRIP_BINS = 10  # of a PatchTable around an injection's track
POWER, COUNT = 0, 1  # the kinds of value


@dataclass(frozen=True)
class Form:
    """What the engines and the plan must know of a statistic's tables before there are data.

    Work is in look-ups for each row.
    """

    by_patch: bool = False  # they are PatchTables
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
class Layers:
    """Versions of the data, each with its own signal. In every row a layer replaces one strip of columns.

    The strips are stored after the ordinary columns, so that all layers share one table.
    """

    first: Any  # int32 [layer, row]: the first column that is replaced
    width: int = field(metadata=FIXED)

    def place(self, column: jax.Array, layer: jax.Array, first: jax.Array, n_columns: int) -> jax.Array:
        """Where a `layer` has its `column`, among `n_columns` in all. `first` is its own, for the same rows."""
        within = column - first
        stored = n_columns + (layer - len(self.first)) * self.width + within
        return jnp.where((within >= 0) & (within < self.width), stored, column)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """On the device. A track's z is the sum over the rows of a view's `weights` times the `values` that it passes.

    A *view* is the data as weighted for one patch of sky, in one layer.
    """

    points: ClassVar[int] = 1  # in a bin

    orbit: Orbit  # float32
    first_bin: Any  # a float: of column 0, which is the first of the padding
    n_columns: Any  # that hold the data and their padding; the strips of the `layers` are at the end of `values`
    values: Any  # float32 [kind, row, column]: the power and the number count, less their means in noise
    weights: Any  # float32 [view, row]
    count_scale: Any  # float32 [view]: turns the weighted number count into standard deviations
    layer: Any  # int32 [view]
    layers: Layers | None
    model: Model = field(metadata=FIXED)
    # The most z that noise or a signal gives with so many σ of number count. It must be one object for all tables.
    z_cap_from_count: Callable[[Any], Any] = field(metadata=FIXED)

    def passed(self, tracks: Tracks, orbit: Orbit) -> jax.Array:
        """The point that each track passes at each row of the `orbit`: [row, ...]."""
        return columns(self.model, tracks, orbit, self.points)

    def place(self, point: jax.Array, layer: jax.Array | None = None, first: jax.Array | None = None) -> jax.Array:
        """Where a `point` is along the last axis of the `values`. `first` is that of its `layer`, if there are any."""
        if self.layers is None or layer is None or first is None:
            return point
        return self.layers.place(point, layer, first, self.values.shape[2])

    def sheet(self, kind: int, layer: jax.Array) -> Any:
        """Where a `layer` has that `kind`, along the first axis of the `values`."""
        return kind


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PatchTable(Table):
    """Made for a patch of sky. Its rows follow the Earth's centre in order of time, and it has no number count.

    A row holds the first point of every bin, then the second of every bin, and so on. With `layers`, each view has
    `values` of its own, for one strip whose ends are zero. Without, one view stands for all.
    """

    points: ClassVar[int] = 3  # reading the nearest loses 3 % of a signal

    towards: Any  # [view, 3]: the middle of its patch

    @property
    def width(self) -> int:
        """In bins."""
        return int(self.values.shape[2]) // self.points

    def place(self, point: jax.Array, layer: jax.Array | None = None, first: jax.Array | None = None) -> jax.Array:
        column, within = lax.div(point, jnp.int32(self.points)), lax.rem(point, jnp.int32(self.points))
        return within * self.width + (column if first is None else jnp.clip(column - first, 0, self.width - 1))

    def sheet(self, kind: int, layer: jax.Array) -> Any:
        return layer if self.layers else 0
