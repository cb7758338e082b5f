"""Frequency tracks on the device: the paper's f(t; λ) for a batch of templates, as columns of a table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.arrays import Array, Float, Integer
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import fast_numpy
from cwtracks.models.base import Model
from cwtracks.models.epochs import SampleEpochs
from cwtracks.physics.sky import direction

EXACT_BATCH = 16  # the number of templates whose exact statistic a CPU works out in one step


class Tracks(NamedTuple):
    """A batch of templates, in the form from which a kernel works out their tracks. The batch may have any shape."""

    p: dict[str, Float[Array, "..."]]  # the parameters, by name
    n: tuple[Float[Array, "..."], ...]  # x, y and z of the direction to the source
    origin: Float[Array, "..."]  # the column of `f0`, plus a half so that rounding down finds the nearest bin

    @classmethod
    def of(cls, model: Model, p: dict[str, Any], first_bin: Any, dtype: type, xp: Any = jnp) -> "Tracks":
        """Convert the templates `p` to the precision `dtype`, for a table whose column 0 is the bin `first_bin`.

        `p` must be in double precision. `origin` is small, so it stays precise in single precision where `f0` would
        not.
        """
        origin = p["f0"] * model.run.t_coh - first_bin + 0.5
        return cls(*jax.tree.map(lambda x: x.astype(dtype), cls(p, tuple(direction(p, xp)), origin)))


class DetectorMotion(NamedTuple):
    """The time of each row of a table, and the velocity and position of that row's detector."""

    t: Float[Array, "*row"]  # in seconds from the middle of the data
    velocity: Float[Array, "*row 3"]  # in units of c
    position: Float[Array, "*row 3"]  # in light-seconds from the barycentre

    @classmethod
    def at(cls, epochs: SampleEpochs) -> "DetectorMotion":
        """Return the motion with a row for each of the `epochs`, which have their components on the first axis."""
        return cls(epochs.t, np.ascontiguousarray(epochs.velocity.T), np.ascontiguousarray(epochs.position.T))


def offsets(model: Model, tracks: Tracks, motion: DetectorMotion) -> Float[Array, "row ..."]:
    """Return each track's frequency less its `f0` at each row, in bins and in the precision of the `tracks`."""
    dtype = tracks.origin.dtype

    def at_row(row: DetectorMotion) -> jax.Array:
        return jnp.broadcast_to(model.observed(tracks.p, tracks.n, *row, fast_numpy), tracks.origin.shape)

    motion = jax.tree.map(lambda x: x.astype(dtype), motion)
    # If double precision stayed on, one NumPy number in a user's model would promote the whole track to it.
    with jax.enable_x64(dtype == jnp.float64):
        return jax.vmap(at_row)(motion)


def columns(model: Model, tracks: Tracks, motion: DetectorMotion, points: int = 1) -> Integer[Array, "row ..."]:
    """Return the column nearest to each track at each row, in a table with `points` columns per frequency bin."""
    place = tracks.origin[None] + offsets(model, tracks, motion)
    # `place` is in bins, plus the half that makes the cast to an integer round to the nearest. For finer columns that
    # half is taken off, and added again after the scaling.
    return jnp.asarray(place if points == 1 else (place - 0.5) * points + 0.5).astype(jnp.int32)


def residuals(model: Model, motion: DetectorMotion, p: dict, signal: dict) -> Float[Array, "epoch template"]:
    """Return the tracks of the templates `p` less the track of one `signal`, whose parameters are scalars, in bins."""
    # Bins are counted from the signal's f0, and the 0.5 cancels the half that `Tracks.of` adds. So `origin` is a
    # template's f0 less the signal's, taken in double precision.
    zero = signal["f0"] * model.run.t_coh + 0.5
    tracks, signal_track = fusion_barrier([Tracks.of(model, x, zero, jnp.float32) for x in (p, signal)])
    return tracks.origin[None] + offsets(model, tracks, motion) - offsets(model, signal_track, motion)[:, None]
