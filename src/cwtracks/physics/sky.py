"""Directions on the sky, as vectors in equatorial axes.

A source at right ascension α and declination δ lies along n = (cos δ cos α, cos δ sin α, sin δ). A detector at the
position r, with the velocity v, meets a wavefront r·n/c before the barycentre does, and has the Doppler shift v·n/c of
the paper's Eq. (2).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cwtracks.arrays import Array, Float


def sky_axes(alpha: Array, cos_delta: Array, sin_delta: Array, xp: Any) -> list[list[Array]]:
    """Return x, y and z of the unit vectors that point at the source, to its east and to its north."""
    cos, sin = xp.cos(alpha), xp.sin(alpha)
    return [
        [cos_delta * cos, cos_delta * sin, sin_delta],
        [-sin, cos, 0 * cos],
        [-sin_delta * cos, -sin_delta * sin, cos_delta],
    ]


def direction(p: Mapping[str, Array], xp: Any = np) -> Float[Array, "3 ..."]:
    """Return n for templates, which give their position as `alpha` and `sin_delta`."""
    return xp.stack(sky_axes(p["alpha"], xp.sqrt(1 - p["sin_delta"] ** 2), p["sin_delta"], xp)[0])


def sky_frame(alpha: Array, delta: Array, xp: Any = np) -> Float[Array, "3 3 ..."]:
    """Return n, east and north along the first axis, and their components along the second. Angles are in radians."""
    return xp.array(sky_axes(alpha, xp.cos(delta), xp.sin(delta), xp))


def dot(first: Any, second: Any) -> Array:
    """Return the scalar product of two vectors, each a sequence of components that broadcast.

    The sum is written out, so that its last digits depend neither on the other axes nor on the number of threads.
    """
    return sum((first[k] * second[k] for k in range(1, len(first))), start=first[0] * second[0])


def project(vector: Float[Array, "component ..."], series: Float[Array, "... component time"]) -> Array:
    """Return the scalar product of one `vector` with each vector of a time `series`, in the precision of the series."""
    return dot(vector.astype(series.dtype), [series[..., k, :] for k in range(len(vector))])
