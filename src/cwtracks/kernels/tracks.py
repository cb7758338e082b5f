"""Templates and detectors as the kernels take them, and the columns that their tracks pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.kernels.trig import fast_numpy
from cwtracks.models.base import Model, Templates, direction

BLOCK = 16  # rows per pass over the running sums; 8 is five times slower on a CPU
EXACT_BATCH = 16  # templates that are scored exactly at once, on a CPU


class Tracks(NamedTuple):
    """A batch of templates."""

    p: dict[str, Any]
    n: Any  # [3, template]
    origin: Any  # the column of `f0`, plus a half so that rounding down finds the nearest bin

    @classmethod
    def of(cls, model: Model, p: Templates, first_bin: int, dtype: type, slides: float = 0) -> "Tracks":
        """In a table that starts at `first_bin`, each track starting `slides` bins below its `f0`."""
        origin = p["f0"] * model.run.tsft - first_bin - slides + 0.5
        return cls(*jax.tree.map(lambda x: x.astype(dtype), cls(p, direction(p), origin)))


class Orbit(NamedTuple):
    """The detectors at each row of a table."""

    t: Any  # seconds from the middle of the data
    velocity: Any  # [row, 3]
    position: Any  # [row, 3]


def columns(model: Model, tracks: Tracks, orbit: Orbit) -> jax.Array:
    """The column that each track passes at each row: [row, template]."""

    def at(state: Orbit) -> jax.Array:
        return jnp.asarray(tracks.origin + model.observed(tracks.p, tracks.n, *state, fast_numpy))

    # Without the barrier XLA works the track out again for every use.
    return jnp.asarray(lax.optimization_barrier(jax.vmap(at)(orbit).astype(jnp.int32)))
