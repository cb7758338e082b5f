"""What every signal model shares: a frequency, a sky position and the detector's Doppler shift."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cwtracks.errors import InputError

Range = tuple[float, float]
Templates = dict[str, np.ndarray]
"""One array per parameter, by name."""

TWO_PI = 2 * math.pi
NOMINAL_SPEED = 1e-4  # the v/c that sets the sky resolution


@dataclass(frozen=True)
class Run:
    """The SFT length and the GPS span of the data: all that a bank needs to know of it."""

    tsft: float
    start: float
    end: float

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2


@dataclass(frozen=True)
class Parameter:
    """One axis of the parameter space.

    A unit of it holds `density × Π p[name] ** exponents[name]` templates: the number of bins by which
    a unit change moves the track. Sources are spread as `value ** prior_exponent`.
    """

    name: str
    bounds: Range
    density: float
    exponents: Mapping[str, float] = field(default_factory=dict)
    prior_exponent: float = 0.0
    angle: bool = False


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A family of tracks. Every field but `run` is a key of the config's `model` section."""

    run: Run
    alpha: Range = (0.0, TWO_PI)
    delta: Range = (-math.pi / 2, math.pi / 2)
    roemer_delay: bool = False

    def __post_init__(self) -> None:
        if self.alpha[0] > self.alpha[1]:
            raise InputError(
                f"model.alpha: {list(self.alpha)} runs backwards. Put the lower end first; to cross zero, write "
                f"[{self.alpha[0] - TWO_PI:.4f}, {self.alpha[1]:g}]."
            )
        for name in (f.name for f in fields(self)):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) == 2 and not value[0] <= value[1]:
                raise InputError(f"model.{name}: {list(value)} runs backwards. Put the lower end first.")
        # The slack admits 6.2832 and 1.5708.
        if self.alpha[1] - self.alpha[0] > TWO_PI + 5e-3 or max(map(abs, self.alpha)) > 2 * TWO_PI:
            raise InputError(f"model.alpha: {list(self.alpha)} exceeds a circle. Give radians, not degrees.")
        if max(map(abs, self.delta)) > math.pi / 2 + 5e-3:
            raise InputError(f"model.delta: {list(self.delta)} passes a pole. Give radians within ±π/2.")

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """The axes beyond `f0` and the sky."""

    @abstractmethod
    def track(self, p: Mapping[str, Any], t: Any, doppler: Any, xp: Any) -> Any:
        """The frequency at the detector less `p["f0"]`, in Hz.

        `t` is in seconds from `run.middle`, `doppler` is v·n/c, and `xp` is the array library to use.
        Leaving `f0` out keeps the result precise in float32.
        """

    def to_columns(self, p: Templates) -> Templates:
        """Turn parameters into the columns that users see."""
        rest = {name: value for name, value in p.items() if name not in ("f0", "alpha", "sin_delta")}
        return {"f0": p["f0"], "alpha": p["alpha"] % TWO_PI, "delta": np.arcsin(p["sin_delta"]), **rest}

    def from_columns(self, columns: Templates) -> Templates:
        p = dict(columns)
        p["sin_delta"] = np.sin(p.pop("delta"))
        return p

    @property
    def reference_time(self) -> float:
        """The GPS time at which `f0` holds."""
        return self.run.middle

    @property
    def columns(self) -> list[str]:
        return list(self.to_columns({axis.name: np.ones(1) for axis in self.axes((1.0, 1.0))}))

    def axes(self, band: Range) -> list[Parameter]:
        """Every axis for a band of `f0`: the sky first and the frequency last."""
        sky = self.run.tsft * NOMINAL_SPEED
        alpha = (self.alpha[0], min(self.alpha[1], self.alpha[0] + TWO_PI))
        sin_delta = (math.sin(self.delta[0]), math.sin(self.delta[1]))
        # Along a single meridian the arc counts, not the area, which vanishes towards a pole.
        meridian = (alpha[1] - alpha[0]) * sky * band[1] < 1 and sin_delta[1] > sin_delta[0]
        arc = (self.delta[1] - self.delta[0]) / (sin_delta[1] - sin_delta[0]) if meridian else 1.0
        return [
            Parameter("alpha", alpha, sky, {"f0": 1}, angle=True),
            Parameter("sin_delta", sin_delta, sky * arc, {"f0": 1}),
            *self.parameters(),
            Parameter("f0", band, self.run.tsft),
        ]

    def observed(self, p: Mapping[str, Any], n: Any, t: Any, velocity: Any, position: Any, xp: Any) -> Any:
        """`track` in bins, for the direction `n` and a detector's state. Vectors have x, y, z first."""
        # Written out, because a GPU would do a matrix product in reduced precision.
        doppler = n[0] * velocity[0] + n[1] * velocity[1] + n[2] * velocity[2]
        if self.roemer_delay:
            t = t + (n[0] * position[0] + n[1] * position[1] + n[2] * position[2])
        return self.track(p, t, doppler, xp) * self.run.tsft


def direction(p: Mapping[str, np.ndarray]) -> np.ndarray:
    """Unit vectors towards the sources, in equatorial axes, with x, y, z first."""
    cos_delta = np.sqrt(1 - p["sin_delta"] ** 2)
    return np.stack([cos_delta * np.cos(p["alpha"]), cos_delta * np.sin(p["alpha"]), p["sin_delta"]])


def take(p: Templates, index: Any) -> Templates:
    return {name: value[index] for name, value in p.items()}
