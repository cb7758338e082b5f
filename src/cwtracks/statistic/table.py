"""What a statistic gives the engines for one patch of sky: a table in time and frequency, to sum along tracks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from cwtracks.kernels.tracks import Orbit
from cwtracks.models.base import Model

PAD = 10  # empty columns at each end, for the lanes of a subband that lie past its last template

Excess = Callable[[jax.Array, jax.Array, Any], jax.Array]
"""From rows of `values`, `mean` and whether to count: the rows' power or number count, less its mean in noise."""


@dataclass(frozen=True, eq=False)
class Rows:
    """When and where each row of a table was observed. Rows go by detector and then by time.

    Weightless rows fill up whole blocks of the kernels. `orbit` includes them, and the other arrays do not.
    """

    orbit: Orbit  # on the device, in float32
    filled: np.ndarray  # the rows that hold data
    time: np.ndarray  # GPS
    detector: np.ndarray
    velocity: np.ndarray  # [3, row]
    n_detectors: int


@dataclass(frozen=True, eq=False)
class Table:
    """A track's z is the sum over the rows of `weights` times the `excess` in the column that it passes.

    The two functions are compiled into kernels, so each must be the same object for every table.
    """

    model: Model
    rows: Rows
    first_bin: int  # of column 0, which is the first of the padding
    values: jax.Array  # float32 [row, column]
    mean: jax.Array  # [2, column]: of the power and of the number count, in noise
    weights: jax.Array  # [row]
    count_scale: float  # turns the weighted excess of number count into standard deviations
    bin_correlations: np.ndarray  # in noise, of columns -8 to 8 apart in one row
    excess: Excess
    z_cap_from_count: Callable[[Any], Any]  # the most z that noise or a signal gives with so many σ of number count
