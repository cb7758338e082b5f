"""Random numbers addressed by index, so that any template can be drawn without those before it."""

from typing import Any

import numpy as np

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def advanced(state: Any, part: Any) -> Any:
    """By one part of an address, with the output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    x = state + (part.astype(np.uint64) + np.uint64(1)) * _GAMMA
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def as_fraction(state: Any) -> Any:
    return ((state >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def state_of(*address: int | np.ndarray) -> np.ndarray:
    state = np.zeros(1, np.uint64)
    for part in address:
        state = advanced(state, np.atleast_1d(part))
    return state


def uniform(*address: int | np.ndarray) -> np.ndarray:
    """A number in (0, 1) for each address. The parts broadcast against one another."""
    return np.asarray(as_fraction(state_of(*address)))


def band_key(band: tuple[float, float]) -> int:
    """A band's part of an address: its lower edge in microhertz."""
    return round(band[0] * 1e6)
