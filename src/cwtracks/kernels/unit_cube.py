"""A region's unit cube and the bank's random numbers, on the device."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.bank.draws import advanced, as_fraction
from cwtracks.bank.region import Region
from cwtracks.models.base import TWO_PI, Model

FIXED = {"static": True}  # marks a field that is compiled in


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitCubeMap:
    """The maps of `Region`. The bounds are not compiled in, so that bands can share a kernel."""

    bounds: Any  # [axis, 2]
    wraps: Any  # [axis]
    model: Model = field(metadata=FIXED)
    names: tuple[str, ...] = field(metadata=FIXED)
    powers: tuple[float, ...] = field(metadata=FIXED)  # of each parameter that is uniform; 0 stands for the logarithm
    angles: tuple[bool, ...] = field(metadata=FIXED)

    @classmethod
    def of(cls, region: Region) -> "UnitCubeMap":
        axes, bounds = region.axes, np.array([axis.bounds for axis in region.axes], float)
        powers = tuple(float(1 + x * (low < high)) for x, (low, high) in zip(region.exponents, bounds, strict=True))
        wraps = np.array([region.wraps(k) for k in range(len(axes))])
        return cls(bounds, wraps, region.model, tuple(region.names), powers, tuple(axis.angle for axis in axes))

    def from_unit(self, u: jax.Array) -> dict[str, jax.Array]:
        p = {}
        for k, (name, power) in enumerate(zip(self.names, self.powers, strict=True)):
            low, high = _raised(self.bounds[k], power)
            even = low + u[..., k] * (high - low)
            p[name] = even if power == 1 else even ** (1 / power) if power else jnp.exp(even)
        return p

    def to_unit(self, p: dict[str, jax.Array]) -> jax.Array:
        columns = []
        for k, (name, power) in enumerate(zip(self.names, self.powers, strict=True)):
            opposite = self.bounds[k].sum() / 2 - math.pi
            value = opposite + (p[name] - opposite) % TWO_PI if self.angles[k] else p[name]
            low, high = _raised(self.bounds[k], power)
            columns.append(jnp.where(low == high, 0.5, (_raised(value, power) - low) / (high - low)))
        return jnp.stack(columns, axis=-1)


def _raised(x: jax.Array, power: float) -> jax.Array:
    return x if power == 1 else x**power if power else jnp.log(x)


def uniform(state: jax.Array, *address: Any) -> jax.Array:
    """`bank.draws.uniform`, from the `state_of` the first parts of an address. The others have one rank."""
    for part in address:
        state = advanced(state, jnp.asarray(part))
    return jnp.asarray(as_fraction(state))


def unravel(flat: jax.Array, shape: jax.Array) -> jax.Array:
    """`bank.boxes.unravel`, for a grid that is not compiled in: [..., axis]."""
    places = []
    for k in reversed(range(len(shape))):
        places.append(jax.lax.rem(flat, shape[k]))
        flat = jax.lax.div(flat, shape[k])
    return jnp.stack(places[::-1], axis=-1)


def ravel(place: jax.Array, shape: jax.Array) -> jax.Array:
    flat = place[..., 0]
    for k in range(1, len(shape)):
        flat = flat * shape[k] + place[..., k]
    return flat
