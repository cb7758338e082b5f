"""The parameters that the follow-up fits, with their ranges and their scales.

A model is *standard* if it is one of the two that ship, whose phase has a closed form. For those, the eccentricity and
the argument of periapsis are replaced by κ = e cos ω and η = e sin ω, the orbit's *shape*.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.arrays import Float
from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.candidates.follow.arrays import Names, Vector
from cwtracks.candidates.follow.coordinates import Limits
from cwtracks.coherent.timing import ECCENTRICITY_VECTOR, TimingModel
from cwtracks.models.base import Templates
from cwtracks.models.binary import MAX_ECCENTRICITY
from cwtracks.models.epochs import jittered_fractions

LINEAR_SKY, LINEAR_ANGLE = 0.3, 0.5  # radians on the sky and of other angles, within which the phase is nearly linear
FREE_HZ = 1.0  # the width for f0, which must be free to make up for a change in any other parameter
# A freed parameter may move the track by so many bins. A source that needed more would have been lost by the search.
UNSEEN_BINS = 2.0
# Finite differences use these fractions of `steps`. A user's own track may jump, so it needs the longer OWN_NUDGE.
EXACT_NUDGE, OWN_NUDGE = 1e-5, 0.02
HIGHEST_SHAPE = 2 * MAX_ECCENTRICITY  # the bound on |κ| and |η|
# `steady_seconds` looks at a sample of tracks and times, and lets the gap between tracks change by STEADY_SHARE.
SAMPLED_TRACKS, SAMPLED_TIMES, STEADY_SHARE = 16, 64, 0.4
GROUPS = (("f1",), ECCENTRICITY_VECTOR, ("f2",))  # The parameters of a group are freed together.


@dataclass(frozen=True)
class ParameterSpace:
    """The follow-up's parameters for one region of the search. They are those of `timing.names`, in that order."""

    region: Region
    blocks_per_half: int = 1  # of a segment of the search. With more than one, its segments are long.

    @property
    def has_long_segments(self) -> bool:
        return self.blocks_per_half > 1

    @cached_property
    def timing(self) -> TimingModel:
        return TimingModel(self.region.model)

    @cached_property
    def ranges(self) -> dict[str, float]:
        """The length of each range in the search, or 0 if it was fixed. That of α is not scaled by cos δ."""
        model = self.region.model
        ranges = {axis.name: axis.bounds[1] - axis.bounds[0] for axis in self.region.axes}
        ranges["delta"] = model.delta[1] - model.delta[0]
        if self.timing.is_standard and "ecc" in ranges:
            ranges |= dict.fromkeys(ECCENTRICITY_VECTOR, 2 * self._bounds["ecc"][1])
        return {name: ranges.get(name, 0.0) for name in self.timing.names}

    @cached_property
    def freeable(self) -> tuple[Names, ...]:
        """The groups of parameters that a real source has, and that the search held fixed."""
        held = {name for name, length in self.ranges.items() if not length}
        # A user's own model can gain only f1, and an orbit of size zero has no shape.
        if not self.timing.is_standard:
            held &= {"f1"}
        elif self.ranges.get("asini") == 0 == self._bounds["asini"][1]:
            held -= set(ECCENTRICITY_VECTOR)
        return tuple(group for group in GROUPS if held.issuperset(group))

    @cached_property
    def all_freed(self) -> Names:
        """The names in all `freeable` groups."""
        return tuple(name for group in self.freeable for name in group)

    @cached_property
    def steady_seconds(self) -> float:
        """The time over which the gap between two neighbouring tracks stays about the same."""
        region, run = self.region, self.region.model.run
        u = uniform(0, np.arange(SAMPLED_TRACKS)[:, None], np.arange(len(region.axes)))
        t, rates = (jittered_fractions(SAMPLED_TIMES) - 0.5) * run.duration, [0.0]
        # For each searched axis but the sky and f0, compare tracks a small step apart along it. The rate is the change
        # of their gap per second, over the gap itself.
        for k in (k for k, length in enumerate(region.lengths[:-1]) if k >= 2 and length):
            step = np.eye(len(region.axes))[k] * OWN_NUDGE / max(region.lengths[k], 1)
            near = ({name: x[:, None] for name, x in region.from_unit(v).items()} for v in (u, np.minimum(u + step, 1)))
            # The track is taken without the Doppler shift, at the times t and one coherence time later.
            first, second = ([region.model.track(p, at, 0 * t, np) for at in (t, t + run.t_coh)] for p in near)
            now, later = np.subtract(second, first).reshape(2, -1)
            # Medians keep a single jump in a track from counting.
            rates.append(np.median(np.abs(later - now)) / (np.median(np.abs(now)) + 1e-30) / run.t_coh)
        return STEADY_SHARE / (max(rates) + 1e-30)

    @cached_property
    def column_names(self) -> list[str]:
        """The names of the model's columns, followed by those of the parameters that may be freed."""
        # The tables give the orbit's shape as ecc and argp.
        extra = ({"kappa": "ecc", "eta": "argp"}.get(name, name) for name in self.all_freed)
        return list(dict.fromkeys([*self.region.model.columns, *extra]))

    def columns(self, sources: Float[np.ndarray, "source parameter"]) -> Templates:
        """Return the sources as the columns of a table."""
        p = self.timing.templates(sources)
        own = self.region.model.to_columns({name: p[name] for name in self.region.names})
        return {name: own[name] if name in own else p[name] for name in self.column_names}

    @staticmethod
    def in_words(freed: Names) -> str:
        """Return the freed parameters as users know them, such as "f1 and ecc"."""
        return " and ".join("ecc" if name == "kappa" else name for name in freed if name != "eta")

    def moving(self, with_freed: bool) -> tuple[int, ...]:
        """Return the indices of f0, α, δ and the other searched parameters, and if asked of all that may be freed."""
        names = enumerate(self.timing.names)
        return tuple(k for k, name in names if k < 3 or self.ranges[name] or (with_freed and name in self.all_freed))

    def lengths(self, source: Vector, freed: Names) -> Vector:
        """Return the length of the range in which each parameter could have been found. Those on the sky are arcs."""
        steps = self.steps(source) if freed else {}
        lengths = self.ranges | {name: UNSEEN_BINS * steps[name] for name in freed}
        lengths |= {name: min(lengths[name], MAX_ECCENTRICITY) for name in freed if name in ECCENTRICITY_VECTOR}
        # The arc to the east must not vanish at a pole, where east is a direction like any other. So cos δ counts as at
        # least the range of δ, since a patch there is as wide as it is tall, and that floor is at most 0.1.
        lengths["alpha"] *= max(math.cos(source[2]), min(lengths["delta"], 0.1))
        return np.array(list(lengths.values()))

    def steps(self, source: Vector) -> dict[str, float]:
        """Return the change in each parameter that moves the track by about a bin."""
        run, p = self.region.model.run, self.timing.named(np.abs(source))
        # f1 moves the frequency by f1 T over the duration T, and f2 by f2 (T/2)² / 2 from the middle to an end.
        coherence = self.blocks_per_half * run.t_coh
        steps = {"f1": 1 / (coherence * run.duration), "f2": 8 / (coherence * run.duration**2)}
        for axis in self.region.axes:
            # This is the number of resolution steps per unit of the parameter, at this source.
            density = axis.density * math.prod(p.get(name, 1.0) ** power for name, power in axis.exponents.items())
            steps[axis.name] = 1 / max(density, 1e-30)
        steps["delta"] = steps["alpha"]
        if self.timing.is_standard and "phase" in steps:
            steps |= dict.fromkeys(ECCENTRICITY_VECTOR, min(steps["phase"], 1.0))
        return steps

    def limits(self, source: Vector, moving: tuple[int, ...], freed: Names) -> Limits:
        """Return the `Limits` of the `moving` parameters, for a fit that starts at `source`."""
        steps, width = self.steps(source), np.minimum(self.lengths(source, freed), self._linear_ranges)
        width[0] = FREE_HZ
        # A nudge is a fraction of the step, or of the width if that is less. A fixed parameter has a width of zero.
        nudge = np.minimum([steps[name] for name in self.timing.names], np.where(width, width, math.inf))
        nudge *= EXACT_NUDGE if self.timing.is_standard else OWN_NUDGE
        return Limits(*np.array([width, nudge, *self._ends])[:, moving])

    def within_bounds(self, source: Vector) -> Vector:
        """Return the source with each parameter clipped to what a fit may give it."""
        return np.asarray(np.minimum(np.maximum(source, self._ends[0]), self._ends[1]))

    @cached_property
    def _linear_ranges(self) -> Vector:
        """For each parameter, the range within which the phase is nearly linear in it."""
        linear = {"alpha": LINEAR_SKY, "delta": LINEAR_SKY}
        linear |= {axis.name: LINEAR_ANGLE for axis in self.region.axes[2:] if axis.angle}
        if self.timing.is_standard:
            # A change Δ in the orbit's angular frequency turns its phase by Δ × duration / 4 on average.
            linear["omega"] = 4 * LINEAR_ANGLE / self.region.model.run.duration
        return np.array([linear.get(name, math.inf) for name in self.timing.names])

    @cached_property
    def _ends(self) -> Float[np.ndarray, "2 parameter"]:
        """The lowest and the highest value that a fit may give each parameter."""
        return np.transpose([self._allowed(name) for name in self.timing.names])

    def _allowed(self, name: str) -> tuple[float, float]:
        """Return the bounds of one parameter in a fit.

        A source may lie outside the search's ranges, so a standard model bounds only the orbit's shape. A user's own
        track need not be defined out there, so the parameters that it adds stay in their ranges, unless they are
        angles.
        """
        if self.timing.is_standard:
            return (-HIGHEST_SHAPE, HIGHEST_SHAPE) if name in ECCENTRICITY_VECTOR else (-math.inf, math.inf)
        own = [axis for axis in self.region.axes[2:-1] if axis.name == name and not axis.angle and self.ranges[name]]
        return own[0].bounds if own else (-math.inf, math.inf)

    @cached_property
    def _bounds(self) -> dict[str, tuple[float, float]]:
        """The ends of each range in the search."""
        return {axis.name: axis.bounds for axis in self.region.axes}
