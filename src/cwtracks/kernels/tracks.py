"""Templates and detectors as the kernels take them, and the columns that their tracks pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import fast_numpy
from cwtracks.models.base import Model
from cwtracks.models.epochs import SampleEpochs
from cwtracks.physics.sky import direction

EXACT_BATCH = 16  # templates that are scored exactly at once, on a CPU


class Tracks(NamedTuple):
    """A batch of templates, of any shape."""

    p: dict[str, Any]
    n: tuple[Any, ...]  # x, y and z
    origin: Any  # the column of `f0`, plus a half so that rounding down finds the nearest bin

    @classmethod
    def of(cls, model: Model, p: dict[str, Any], first_bin: Any, dtype: type, xp: Any = jnp) -> "Tracks":
        """From parameters in double precision, for a table that starts at `first_bin`."""
        origin = p["f0"] * model.run.t_coh - first_bin + 0.5
        return cls(*jax.tree.map(lambda x: x.astype(dtype), cls(p, tuple(direction(p, xp)), origin)))


class DetectorMotion(NamedTuple):
    """The detectors at each row of a table."""

    t: Any  # seconds from the middle of the data
    velocity: Any  # [row, 3]
    position: Any  # [row, 3]

    @classmethod
    def at(cls, epochs: SampleEpochs) -> "DetectorMotion":
        return cls(epochs.t, np.ascontiguousarray(epochs.velocity.T), np.ascontiguousarray(epochs.position.T))


def offsets(model: Model, tracks: Tracks, orbit: DetectorMotion) -> jax.Array:
    """Each track less its `f0`, in bins and in the precision of the `tracks`: [row, ...]."""
    dtype = tracks.origin.dtype

    def at(state: DetectorMotion) -> jax.Array:
        return jnp.broadcast_to(model.observed(tracks.p, tracks.n, *state, fast_numpy), tracks.origin.shape)

    orbit = jax.tree.map(lambda x: x.astype(dtype), orbit)
    # Otherwise one NumPy number in a user's model would make the whole track double.
    with jax.enable_x64(dtype == jnp.float64):
        return jax.vmap(at)(orbit)


def columns(model: Model, tracks: Tracks, orbit: DetectorMotion, points: int = 1) -> jax.Array:
    """The column that each track passes at each row, where a bin has so many `points`: [row, ...]."""
    place = tracks.origin[None] + offsets(model, tracks, orbit)
    # Without the barrier XLA works the track out again for every use.
    return jnp.asarray(
        lax.optimization_barrier((place if points == 1 else (place - 0.5) * points + 0.5).astype(jnp.int32))
    )


def residuals(model: Model, epochs: DetectorMotion, p: dict[str, jax.Array], signal: dict[str, jax.Array]) -> jax.Array:
    """As `SampleEpochs.residuals`, for a `signal` of scalars: [probe, template]."""
    tracks, own = fusion_barrier(
        [Tracks.of(model, x, signal["f0"] * model.run.t_coh + 0.5, jnp.float32) for x in (p, signal)]
    )
    return tracks.origin[None] + offsets(model, tracks, epochs) - offsets(model, own, epochs)[:, None]
