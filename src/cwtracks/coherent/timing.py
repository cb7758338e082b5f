"""A source's phase in barycentric time, for any model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cwtracks.models import Binary, Isolated, Model, Templates

ORBIT = ("asini", "omega", "phase")
SHAPE = ("kappa", "eta")  # ecc × cos(argp) and ecc × sin(argp), which stay regular in a circular orbit

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Timing:
    """The model with the parameters that a real source has beyond it. A source is a vector of `names`."""

    model: Model

    @property
    def is_exact(self) -> bool:
        """The two models that ship have a closed form. The phase of any other is the integral of its track."""
        return type(self.model) in (Binary, Isolated)

    @cached_property
    def names(self) -> tuple[str, ...]:
        if self.is_exact:
            return ("f0", "alpha", "delta", "f1", "f2", *((*ORBIT, *SHAPE) if self._has_orbit else ()))
        return ("f0", "alpha", "delta", *dict.fromkeys([*self.own_names, "f1"]))

    @cached_property
    def own_names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.model.parameters())

    @property
    def _has_orbit(self) -> bool:
        return type(self.model) is Binary

    def vector(self, p: Templates) -> np.ndarray:
        """From one template of the bank."""
        return np.asarray(self.vectors(p)[0])

    def vectors(self, p: Templates) -> np.ndarray:
        """[template, name]"""
        p = {**p, "delta": np.arcsin(p["sin_delta"])}
        if self._has_orbit and "ecc" in p:
            p["kappa"], p["eta"] = (p["ecc"] * f(p["argp"]) for f in (np.cos, np.sin))
        return np.stack([p.get(name, 0 * p["f0"]) for name in self.names], axis=1).astype(np.float64)

    def named(self, vector: Any) -> Values:
        return dict(zip(self.names, vector, strict=True))

    def templates(self, vectors: np.ndarray) -> Templates:
        """The inverse of `vectors`. It has all of `names`, whether the model does or not."""
        p = dict(self.named(np.array(vectors).T))
        p["sin_delta"] = np.sin(p.pop("delta"))
        if self._has_orbit:
            # An orbit of negative size is the same one half a turn on.
            turn = np.pi * (p["asini"] < 0)
            shape = (p.pop("kappa") + 1j * p.pop("eta")) * np.where(turn, -1, 1)
            p |= {"asini": np.abs(p["asini"]), "phase": (p["phase"] + turn) % (2 * np.pi)}
            p |= {"ecc": np.abs(shape), "argp": np.angle(shape) % (2 * np.pi)}
        return p

    def frequency(self, p: Values, tau: Any, xp: Any) -> Any:
        """At the barycentre and less `f0`, in Hz. `tau` is in seconds from the middle of the data."""
        if self.is_exact:
            return self.cycles_and_frequency(p, tau, xp)[1]
        own = self.model.track({name: p[name] for name in ("f0", *self.own_names)}, tau, 0 * tau, xp) + 0 * tau
        return own if "f1" in self.own_names else own + p["f1"] * self._age(tau)

    def cycles_and_frequency(self, p: Values, tau: Any, xp: Any) -> tuple[Any, Any]:
        """The phase less f0 × `tau`, and its rate. Unless it `is_exact`, `tau` must rise in short steps."""
        if not self.is_exact:
            frequency = self.frequency(p, tau, xp)
            gains = xp.diff(tau) * (frequency[1:] + frequency[:-1]) / 2
            return xp.cumsum(xp.concatenate([0 * tau[:1], gains])), frequency
        delay, rate = _light_time(p, tau, xp) if self._has_orbit else (0.0, 0.0)
        age = self._age(tau) - delay
        change = age * (p["f1"] + age * p["f2"] / 2)
        return age * age * (p["f1"] / 2 + age * p["f2"] / 6) - p["f0"] * delay, change - (p["f0"] + change) * rate

    def _age(self, tau: Any) -> Any:
        return tau + (self.model.run.middle - self.model.reference_time)


def _light_time(p: Values, tau: Any, xp: Any) -> tuple[Any, Any]:
    """Across a Kepler orbit, for the wave that reaches the barycentre at `tau`; and its rate.

    With u the eccentric anomaly plus argp and q = ecc × sin(eccentric anomaly), the light time is
    R = asini (sin u - eta - kappa q / (1 + √(1 - ecc²))), and omega × tau - phase = u - q + omega R.
    """
    kappa, eta, asini, omega = p["kappa"], p["eta"], p["asini"], p["omega"]
    squash = kappa / (1 + xp.sqrt(1 - kappa * kappa - eta * eta))
    mean = u = omega * tau - p["phase"]
    for _ in range(2):  # Halley's method: at an eccentricity of 0.2 the second step leaves 1e-9 rad
        sin, cos = xp.sin(u), xp.cos(u)
        q, dq = kappa * sin - eta * cos, kappa * cos + eta * sin
        delay, speed = asini * (sin - eta - squash * q), asini * (cos - squash * dq)
        bend = -(delay + asini * eta)
        excess, slope, curve = u - mean - q + omega * delay, 1 - dq + omega * speed, q + omega * bend
        step = -excess * slope / (slope * slope - excess * curve / 2)
        u = u + step
    return delay + step * (speed + step * bend / 2), omega * (speed + step * bend) / (slope + step * curve)
