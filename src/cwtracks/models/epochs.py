"""Tracks at a few dozen times, which is enough to tell how far apart two templates are."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cwtracks.models.base import NOMINAL_SPEED, TWO_PI, Model, Run, Templates
from cwtracks.physics.sky import direction

OBLIQUITY = math.radians(23.439)
ECLIPTIC_POLE = np.array([0.0, -math.sin(OBLIQUITY), math.cos(OBLIQUITY)])
LIGHT_TIME = 499.0  # seconds from the Sun to the Earth
YEAR, SIDEREAL_DAY = 31558150.0, 86164.1  # seconds
EQUINOX = 637_570_000.0  # GPS time at which the mean Sun passed longitude 0 in the year 2000
ROTATION_SPEED = 1.2e-6  # v/c of a detector at middling latitude


@dataclass(frozen=True)
class SampleEpochs:
    t: np.ndarray  # seconds from the middle of the data
    velocity: np.ndarray  # [3, probe], in units of c
    position: np.ndarray  # [3, probe], in light-seconds

    @classmethod
    def nominal(cls, run: Run, count: int = 48) -> "SampleEpochs":
        """Probes on a circular orbit, for laying out a bank before any data or ephemeris is read."""
        t = (spread(count) - 0.5) * run.duration
        year, day = TWO_PI * (t + run.middle - EQUINOX) / YEAR, TWO_PI * t / SIDEREAL_DAY
        plane = np.array([[1.0, 0.0], [0.0, math.cos(OBLIQUITY)], [0.0, math.sin(OBLIQUITY)]])
        orbit = NOMINAL_SPEED * plane @ np.stack([np.sin(year), -np.cos(year)])
        rotation = ROTATION_SPEED * np.stack([np.cos(day), np.sin(day), 0 * day])
        return cls(t, orbit + rotation, -LIGHT_TIME * plane @ np.stack([np.cos(year), np.sin(year)]))

    def offsets(self, model: Model, p: Templates, dtype: Any = np.float64) -> np.ndarray:
        """Tracks less `f0`, in bins: [template, probe]."""
        columns = {name: value.astype(dtype)[:, None] for name, value in p.items()}
        t, velocity, position = (x.astype(dtype) for x in (self.t, self.velocity, self.position))
        return model.observed(columns, direction(columns), t, velocity, position, np)

    def residuals(self, model: Model, p: Templates, signal: Templates) -> np.ndarray:
        """Tracks less the track of `signal`, which is one template or one for each, in bins: [template, probe]."""
        apart = ((p["f0"] - signal["f0"]) * model.run.t_coh).astype(np.float32)[:, None]
        return apart + self.offsets(model, p, np.float32) - self.offsets(model, signal, np.float32)


def ecliptic_image(p: Templates) -> Templates:
    """The same templates mirrored in the ecliptic, which the Earth's orbit cannot tell from them."""
    n = direction(p)
    x, y, z = n - 2 * (ECLIPTIC_POLE[:, None] * n).sum(axis=0) * ECLIPTIC_POLE[:, None]
    return {**p, "alpha": np.arctan2(y, x), "sin_delta": np.clip(z, -1, 1)}


def spread(count: int) -> np.ndarray:
    """One fraction in each of `count` equal steps, irregular so that no orbit beats with them."""
    index = np.arange(count)
    return (index + (0.5 + index**2 * math.sqrt(2)) % 1) / count
