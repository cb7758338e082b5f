"""Random numbers that are computed from an address, so that any template can be drawn without those before it.

An *address* is a list of integers, such as the seed, the band, the box and a serial number. Its parts are hashed one
after another into a 64-bit *state*.
"""

import numpy as np

from cwtracks.arrays import Array, Float, Integer, Shaped

_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # the increment of SplitMix64, which is 2⁶⁴ over the golden ratio


def hash_in(state: Integer[Array, "..."], part: Shaped[Array, "..."]) -> Integer[Array, "..."]:
    """Return the state after hashing in one more part of an address, with the output function of SplitMix64."""
    x = state + (part.astype(np.uint64) + np.uint64(1)) * _GAMMA
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def as_fraction(state: Integer[Array, "*draw"]) -> Float[Array, "*draw"]:
    """Return a number in (0, 1) from the highest 52 bits of a state."""
    return ((state >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def state_of(*address: int | np.ndarray) -> Integer[np.ndarray, "..."]:
    """Return the state of each address. The result has at least one axis."""
    state = np.zeros(1, np.uint64)
    for part in address:
        state = hash_in(state, np.atleast_1d(part))
    return state


def uniform(*address: int | np.ndarray) -> Float[np.ndarray, "..."]:
    """Return a uniform random number in (0, 1) for each address. The parts broadcast against one another."""
    return as_fraction(state_of(*address))


def band_key(band: tuple[float, float]) -> int:
    """Return the integer that stands for a band in an address: its lower edge in microhertz."""
    return round(band[0] * 1e6)
