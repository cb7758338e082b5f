"""What a statistic gives the engines: a table in time and frequency, to sum along tracks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.kernels.cube import FIXED
from cwtracks.kernels.tracks import Orbit
from cwtracks.models.base import Model

PAD = 10  # empty columns at each end, for the lanes of a subband that lie past its last template
POWER, COUNT = 0, 1  # the kinds of value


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
