"""The phase and the frequency of a source, for any model: at the barycentre, and as they reach the Earth.

`Model.phase` gives the phase Φ(τ) at the barycentre. The Earth's centre has that phase at the time t with

    τ = t + r·n/c + Δ_Einstein - Δ_Shapiro,

as in LALSuite's `Barycenter`, against which the tests hold it. The frequency there is (1 + v·n/c) dΦ/dτ.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwtracks.arrays import Array
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import fast_numpy
from cwtracks.models import Binary, Model, Templates
from cwtracks.models.spindown import SpinningDown
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.sky import dot, project, sky_frame

ORBIT = ("asini", "omega", "phase")
SHAPE = ("kappa", "eta")  # ecc × cos(argp) and ecc × sin(argp), which stay regular in a circular orbit
SUN_SECONDS, AU_SECONDS = 9.852e-6, 499.004786  # 2GM/c³, and the astronomical unit
GRAZING_SECONDS = 0.005  # the least argument of the Shapiro delay's logarithm: at the Sun's limb

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Timing:
    """The model with the parameters that a real source has beyond it. A source is a vector of `names`."""

    model: Model

    @cached_property
    def is_standard(self) -> bool:
        return self.model.has_standard_track

    @cached_property
    def names(self) -> tuple[str, ...]:
        if self.is_standard:
            return ("f0", "alpha", "delta", "f1", "f2", *((*ORBIT, *SHAPE) if self._has_orbit else ()))
        return ("f0", "alpha", "delta", *dict.fromkeys([*self.own_names, "f1"]))

    @cached_property
    def own_names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.model.parameters())

    @property
    def _has_orbit(self) -> bool:
        return self.is_standard and isinstance(self.model, Binary)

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
        """Return the frequency at the barycentre less `f0`, in Hz. `tau` is in seconds from the middle of the data."""
        return self.phase_and_frequency(p, tau, xp, with_phase=False)[1]

    def phase_and_frequency(self, p: Values, tau: Any, xp: Any, with_phase: bool = True) -> tuple[Any, Any]:
        """Return the phase less f0 × `tau`, in cycles, and the `frequency`.

        Unless the model `has_exact_phase`, `tau` must rise in short steps.
        """
        model = self.model
        if self.is_standard:
            return cast(SpinningDown, model).phase_and_frequency(p, tau, xp)
        own = {name: p[name] for name in ("f0", *self.own_names)}
        f1, age = 0.0 if "f1" in own else p["f1"], tau + (model.run.middle - model.reference_time)
        # A model may use the name `phase` for something else, unless it says that it has an exact one.
        phase = (type(model) if model.has_exact_phase else Model).phase(model, own, tau, xp) if with_phase else 0.0
        return phase + f1 * age * age / 2, model.track(own, tau, 0 * tau, xp) + f1 * age

    def track(self, source: Any, t: Any, position: Any, velocity: Any, xp: Any) -> Any:
        """Return the frequency at a detector, in bins. The vectors have their components along the first axis."""
        n = sky_frame(source[1], source[2], xp)[0]
        frequency = source[0] + self.frequency(self.named(source), t + dot(n, position), xp)
        return self.in_bins(frequency, dot(n, velocity))

    def in_bins(self, frequency: Any, doppler: Any) -> Any:
        """Return the bin in which a barycentric `frequency` is seen, with the Doppler shift v·n/c."""
        return frequency * (1 + doppler) * self.model.run.t_coh


class Arrival(NamedTuple):
    """A wave at the Earth's centre, at the middle of each block."""

    tau: Float[Array, " block"]  # when it passes the barycentre, in seconds from the middle of the data
    cycles: Float[Array, " block"]
    frequency: Float[Array, " block"]  # at the barycentre, in Hz
    bins: Float[Array, " block"]  # the frequency at the Earth's centre


def arrival(timing: Timing, sites: BarycentricStates, source: jax.Array) -> Arrival:
    """Return the wave of a `source`, with τ = t + the Rømer delay + the Einstein delay - the Shapiro delay."""
    n, sun = sky_frame(source[1], source[2], jnp)[0], sites.from_sun
    passing = jnp.sqrt(dot(sun, sun)) + project(n, sun)
    shapiro = SUN_SECONDS * jnp.log(AU_SECONDS / jnp.maximum(passing, GRAZING_SECONDS))
    tau = fusion_barrier(sites.t + project(n, sites.position) + sites.einstein - shapiro.astype(jnp.float64))
    cycles, change = timing.phase_and_frequency(timing.named(source), tau, fast_numpy)
    cycles, frequency = fusion_barrier((source[0] * tau + cycles, source[0] + change))
    return Arrival(tau, cycles, frequency, timing.in_bins(frequency, project(n, sites.velocity)))
