"""Coordinates around a source in which distance measures the loss of z, and the way back to its parameters.

A *curve* is a track or a phase at some times, scaled so that its squared length is that loss. Its `slopes` are
[parameter, time]. The sky's two parameters are arcs to the east and the north.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.physics.sky import project, sky_frame

STRAIGHT = 0.003  # of the squared distance, to within which the parameters must give the curve that was found
MOST_CORRECTIONS = 6


class Limits(NamedTuple):
    """For each of the moving parameters."""

    width: Any  # over which it may range, or over which the phase stays linear in it; zero holds it still
    nudge: Any  # for finite differences
    low: Any
    high: Any


def moved(moving: tuple[int, ...], source: jax.Array, step: jax.Array, limits: Limits) -> jax.Array:
    index, (n, east, north) = np.array(moving), sky_frame(source[1], source[2], jnp)
    x, y, z = n + step[1] * east + step[2] * north
    values = jnp.clip(source[index] + step, limits.low, limits.high)
    values = values.at[1:3].set(jnp.array([jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))]))
    return source.at[index].set(jnp.where(limits.width > 0, values, source[index]))


def gram(slopes: jax.Array) -> jax.Array:
    return (slopes[:, None] * slopes[None]).sum(axis=2)


def unit_steps(slopes: jax.Array, limits: Limits, width_loss: float) -> jax.Array:
    """[coordinate, parameter]. A step across a parameter's width counts as `width_loss`, even if the curve stays."""
    metric = gram(limits.width[:, None] * slopes)
    metric += jnp.diag(width_loss + 1e-11 * jnp.diag(metric))
    return jnp.asarray(jnp.linalg.inv(jnp.linalg.cholesky(metric)) * limits.width[None])


def combined(unit: jax.Array, slopes: jax.Array) -> jax.Array:
    """The slopes along the coordinates."""
    return jnp.asarray(sum(unit[:, k, None] * slopes[k][None] for k in range(len(unit))))


def carried_back(
    moving: tuple[int, ...],
    curve: Callable[[jax.Array], jax.Array],
    source: jax.Array,
    offset: jax.Array,
    limits: Limits,
    slopes: jax.Array,
    unit: jax.Array,
) -> jax.Array:
    """The source whose curve is the linear one at `offset`. Valleys bend, so a straight step would leave them."""
    offset, slopes = offset.astype(jnp.float64), combined(unit, slopes)

    def correct(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, step, wanted, best, least = state
        vector = jnp.where(count > 0, moved(moving, source, project(step, unit), limits), source)
        found = curve(vector)
        wanted = jnp.where(count > 0, wanted, found + project(offset, slopes))
        # Staying put is the last resort, even if the curve hardly changes on the way.
        missed = ((found - wanted) ** 2).sum() + jnp.where(count > 0, 0.0, STRAIGHT * (offset**2).sum())
        step -= jnp.where(count > 0, (slopes * (found - wanted)[None]).sum(axis=1), 0.0)
        return count + 1, step, wanted, jnp.where(missed < least, vector, best), jnp.fmin(missed, least)

    def onward(state: tuple[jax.Array, ...]) -> jax.Array:
        count, *_, least = state
        return (count < 2) | ((count <= MOST_CORRECTIONS) & (least > STRAIGHT * (offset**2).sum()))

    start: tuple[jax.Array, ...] = (jnp.int32(0), offset, 0 * slopes[0], source, jnp.float64(np.inf))
    return lax.while_loop(onward, correct, start)[3]
