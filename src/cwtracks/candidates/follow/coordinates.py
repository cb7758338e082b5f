"""Coordinates around a source in which the metric is the identity, and the way back from them to parameters.

A *curve* is a source's track or phase at some points in time, scaled so that the squared distance between two curves
measures the loss of z. Its *slopes* are its derivatives by the moving parameters, and their Gram matrix is the metric.
There are as many coordinates as moving parameters. A step on the sky is a pair of arcs, to the east and to the north.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float
from cwtracks.candidates.follow.arrays import Offset, Vector
from cwtracks.coherent.timing import source_frame
from cwtracks.physics.sky import project

# `to_parameters` stops once its squared error is below this share of the squared offset.
TOLERANCE = 0.003
MOST_CORRECTIONS = 6

Slopes: TypeAlias = Float[Array, "moving point"]
Curve: TypeAlias = Callable[[Vector], Float[Array, " point"]]
Square: TypeAlias = Float[Array, "moving moving"]


class Limits(NamedTuple):
    """The scales and the bounds of the moving parameters."""

    width: Offset  # the parameter's range, or that over which the phase is linear in it if less; zero holds it fixed
    nudge: Offset  # the step for finite differences
    low: Offset
    high: Offset


def moved(moving: tuple[int, ...], source: Vector, step: Offset, limits: Limits) -> Vector:
    """Return the source after a `step` in its `moving` parameters, kept within the limits.

    `moving` always begins with f0, α and δ, so `step[1]` and `step[2]` are the arcs to the east and to the north.
    """
    index, (n, east, north) = np.array(moving), source_frame(source, jnp)
    # On the sky the step is taken in the tangent plane, which also works at a pole.
    x, y, z = n + step[1] * east + step[2] * north
    values = jnp.clip(source[index] + step, limits.low, limits.high)
    # Arcs cannot simply be added to α and δ, so these two are overwritten with the direction of (x, y, z).
    values = values.at[1:3].set(jnp.array([jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))]))
    return source.at[index].set(jnp.where(limits.width > 0, values, source[index]))


def gram(slopes: Slopes) -> Square:
    """Return the scalar product of each row with each other row, which is the metric."""
    return (slopes[:, None] * slopes[None]).sum(axis=2)


def unit_steps(slopes: Slopes, limits: Limits, width_loss: float) -> Square:
    """Return a row for each coordinate, with the change in the parameters that a unit step along it makes.

    A step across a parameter's whole width adds `width_loss` to the squared distance. That keeps the steps finite along
    directions in which the curve does not change.
    """
    # The metric is taken in units of the widths. The 1e-11 keeps it positive definite in spite of rounding.
    metric = gram(limits.width[:, None] * slopes)
    metric += jnp.diag(width_loss + 1e-11 * jnp.diag(metric))
    # If the metric is L Lᵀ, then the rows of L⁻¹ are orthonormal in it.
    return jnp.asarray(jnp.linalg.inv(jnp.linalg.cholesky(metric)) * limits.width[None])


def along_coordinates(unit: Square, slopes: Slopes) -> Slopes:
    """Return the derivatives of the curve along the coordinates, from those by the parameters and the `unit_steps`."""
    return jnp.asarray(sum(unit[:, k, None] * slopes[k][None] for k in range(len(unit))))


def to_parameters(
    moving: tuple[int, ...], curve: Curve, source: Vector, offset: Offset, limits: Limits, slopes: Slopes, unit: Square
) -> Vector:
    """Return the source whose exact curve is nearest to the one that the linear model gives at `offset`.

    The ridges of z are curved in the parameters, so a straight step would leave them. The step is corrected a few times
    by the Gauss-Newton method, and the best attempt is kept.
    """
    offset, slopes = offset.astype(jnp.float64), along_coordinates(unit, slopes)

    def correct(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Try the `step`, keep its source if it misses the `wanted` curve by the `least` so far, and amend the step."""
        count, step, wanted, best, least = state
        vector = jnp.where(count > 0, moved(moving, source, project(step, unit), limits), source)
        found = curve(vector)
        # Pass 0 finds the curve of the unmoved source, and sets the target from it.
        wanted = jnp.where(count > 0, wanted, found + project(offset, slopes))
        # Pass 0 scores the unmoved source. Its penalty makes it the last resort, even if the curve hardly changes.
        missed = ((found - wanted) ** 2).sum() + jnp.where(count > 0, 0.0, TOLERANCE * (offset**2).sum())
        # The slopes are nearly orthonormal, so projecting the error on them gives the Gauss-Newton correction.
        step -= jnp.where(count > 0, (slopes * (found - wanted)[None]).sum(axis=1), 0.0)
        return count + 1, step, wanted, jnp.where(missed < least, vector, best), jnp.fmin(missed, least)

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        count, *_, least = state
        return (count < 2) | ((count <= MOST_CORRECTIONS) & (least > TOLERANCE * (offset**2).sum()))

    start: tuple[jax.Array, ...] = (jnp.int32(0), offset, 0 * slopes[0], source, jnp.float64(np.inf))
    *_, best, _ = lax.while_loop(goes_on, correct, start)
    return best
