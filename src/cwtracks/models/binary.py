"""A star in a circular or nearly circular orbit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar

from cwtracks.errors import InputError
from cwtracks.models.base import TWO_PI, Parameter, Range, Templates
from cwtracks.models.spindown import SpinningDown
from cwtracks.units import DAY, SHORTEST_PERIOD

MAX_ECCENTRICITY = 0.1
M = TypeVar("M")


def _takes_seconds(cls: type[M]) -> type[M]:
    """Let the class's constructor take `period`, in seconds, in place of `period_days`.

    `period` is not a field of its own, because every field is a key in every stored config.
    """
    in_days = cls.__init__

    @wraps(in_days)
    def init(self: M, *, period: Range | None = None, **keys: Any) -> None:
        if period is not None:
            if "period_days" in keys:
                raise InputError("model: the period is given twice, as `period_days` and as `period`. Keep one.")
            if min(period) < SHORTEST_PERIOD:
                raise InputError(
                    f"model.period is in seconds, and no orbit takes {min(period)}. For days, write `period_days`."
                )
            keys["period_days"] = (period[0] / DAY, period[1] / DAY)
        in_days(self, **keys)

    cls.__init__ = init  # type: ignore[method-assign, assignment]
    return cls


@_takes_seconds
@dataclass(frozen=True, kw_only=True)
class Binary(SpinningDown):
    """A star in a circular or nearly circular orbit: the track of Eq. (2) and the template density of Eq. (A9).

    The bank works in `omega` and `phase`, the paper's Ω and φ_b, in which the density separates (Eq. (A10)). `phase` is
    `omega` times the time of the ascending node from the middle of the data, and all of it is searched. Results give
    `period` in seconds and `tasc` in GPS seconds instead.

    Parameters
    ----------
    asini : Range
        The projected semi-major axis, the paper's a_p, in light-seconds.
    period_days : Range
        The orbital period, in days. Or give `period`, in seconds.
    ecc : Range, optional
        The eccentricity, up to 0.1. It adds the argument of periapsis `argp`, in radians, of which all is searched.
    f1, f2 : Range, optional
        The first two derivatives of the frequency, in Hz/s and Hz/s².
    ref_time : float, optional
        When `f0` and `f1` hold, in GPS seconds: by default the middle of the data.
    run, alpha, delta, roemer_delay
        As for `Model`. The sky is in radians.

    Examples
    --------
    >>> import numpy as np
    >>> from cwtracks import Binary
    >>> from cwtracks.models import Run
    >>> model = Binary(run=Run(1024, 1238166018, 1240758018), asini=(5, 15), period_days=(7, 15))
    >>> model.columns
    ['f0', 'alpha', 'delta', 'asini', 'period', 'tasc']

    At the ascending node the star recedes fastest, which lowers the frequency by f0 × asini × omega:

    >>> p = {"f0": 100.0, "asini": 10.0, "omega": 1e-5, "phase": 0.0}
    >>> print(f"{model.track(p, t=0.0, doppler=0.0, xp=np):.4f} Hz")
    -0.0100 Hz
    """

    asini: Range
    period_days: Range
    ecc: Range | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # The engine `folded` refuses a model with an axis ecc, f1 or f2, unless `search.coherence` is set. So those
        # that are fixed at zero, and change no track, are dropped. The class is frozen, hence `object.__setattr__`.
        for name in ("ecc", "f1", "f2"):
            if getattr(self, name) == (0, 0):
                object.__setattr__(self, name, None)
        if self.asini[0] < 0:
            raise InputError(f"model.asini: {list(self.asini)} is negative. Give light-seconds from 0 up.")
        if self.period_days[0] <= 0:
            raise InputError(f"model.period_days: {list(self.period_days)} must lie above 0 days.")
        if self.ecc is not None and not 0 <= self.ecc[0] <= self.ecc[1] <= MAX_ECCENTRICITY:
            raise InputError(
                f"model.ecc: the track is first order in the eccentricity, so {list(self.ecc)} is out of "
                f"reach. Keep it within 0 to {MAX_ECCENTRICITY}."
            )

    def parameters(self) -> list[Parameter]:
        """Return the axes of the orbit and of any spin-down.

        The orbit's densities are one over the resolutions of Eq. (28). With those of `f0` and the sky, they multiply to
        Eq. (A9).
        """
        t_coh, (shortest, longest) = self.run.t_coh, self.period_days
        omega = (TWO_PI / (longest * DAY), TWO_PI / (shortest * DAY))
        amplitude = {"f0": 1, "asini": 1, "omega": 1}  # The orbit moves the track by up to f0 × asini × omega.
        orbit = [
            Parameter("asini", self.asini, t_coh, {"f0": 1, "omega": 1}),
            # Sources are uniform in the period, so their density in omega goes as 1 / omega².
            Parameter("omega", omega, t_coh * self.run.duration, amplitude, prior_exponent=-2),
            Parameter("phase", (0.0, TWO_PI), t_coh, amplitude, angle=True),
        ]
        if self.ecc is not None:
            orbit.append(Parameter("ecc", self.ecc, t_coh, amplitude))
            orbit.append(Parameter("argp", (0.0, TWO_PI), t_coh, {**amplitude, "ecc": 1}, angle=True))
        return orbit + super().parameters()

    def track(self, p: Mapping[str, Any], t: Any, doppler: Any, xp: Any) -> Any:
        """Return Eq. (2) less `f0`, in Hz, with the spin-down and the first order in the eccentricity added."""
        anomaly = p["omega"] * t - p["phase"]  # the mean angle along the orbit, from the ascending node
        recession = xp.cos(anomaly)  # the star's speed away from us, in units of asini × omega
        if self.ecc is not None:
            recession = recession + p["ecc"] * xp.cos(2 * anomaly - p["argp"])
        change = self.spin_down(p, t)
        return change + (p["f0"] + change) * (doppler - p["asini"] * p["omega"] * recession)

    def orbital_delay(self, p: Mapping[str, Any], tau: Any, xp: Any) -> tuple[Any, Any]:
        """Return the light time R across a Kepler orbit, for the wave that reaches the barycentre at `tau`, and dR/dτ.

        The shape may be given as κ = ecc cos(argp) and η = ecc sin(argp), which stay regular in a circular orbit.
        With E the eccentric anomaly, u = E + argp and q = ecc sin E,

            R = asini (sin u - η - κ q / (1 + √(1 - ecc²))),    omega τ - phase = u - q + omega R.
        """
        if "ecc" in p:
            p = {**p, "kappa": p["ecc"] * xp.cos(p["argp"]), "eta": p["ecc"] * xp.sin(p["argp"])}
        kappa, eta, asini, omega = p.get("kappa", 0.0), p.get("eta", 0.0), p["asini"], p["omega"]
        squash = kappa / (1 + xp.sqrt(1 - kappa * kappa - eta * eta))  # the factor on q in R
        mean = u = omega * tau - p["phase"]  # the left side of the second equation, and the first guess at u
        # Solve for u by Halley's method. At an eccentricity of 0.2, two steps leave an error of 1e-9 radians. `speed`
        # and `bend` are the first two derivatives of R in u, and `slope` and `curve` those of the equation's `excess`.
        for _ in range(2):
            sin, cos = xp.sin(u), xp.cos(u)
            q, dq = kappa * sin - eta * cos, kappa * cos + eta * sin  # q = ecc sin(u - argp), and dq/du
            delay, speed = asini * (sin - eta - squash * q), asini * (cos - squash * dq)
            bend = -(delay + asini * eta)
            excess, slope, curve = u - mean - q + omega * delay, 1 - dq + omega * speed, q + omega * bend
            step = -excess * slope / (slope * slope - excess * curve / 2)
            u = u + step
        # A Taylor series carries R over the last step. Its rate is dR/du × du/dτ, with du/dτ = omega / slope.
        return delay + step * (speed + step * bend / 2), omega * (speed + step * bend) / (slope + step * curve)

    @property
    def has_standard_track(self) -> bool:
        return self._has_same_track_as(Binary)

    @property
    def can_be_folded(self) -> bool:
        # A subclass may change the prior, which sets only the population of sources and not the grid of templates.
        own = [replace(axis, prior_exponent=0) for axis in self.parameters()]
        usual = [replace(axis, prior_exponent=0) for axis in Binary.parameters(self)]
        return self.has_standard_track and own == usual

    def to_columns(self, p: Templates) -> Templates:
        """Replace `omega` by `period` and `phase` by `tasc`, in the same places among the columns."""
        columns = {}
        for name, value in super().to_columns(p).items():
            if name == "omega":
                name, value = "period", TWO_PI / value
            elif name == "phase":
                name, value = "tasc", self.run.middle + value / p["omega"]
            columns[name] = value
        return columns

    def from_columns(self, columns: Templates) -> Templates:
        """The inverse of `to_columns`. `phase` is brought to between 0 and 2π."""
        p = super().from_columns(columns)
        p["omega"] = TWO_PI / p.pop("period")
        p["phase"] = (p.pop("tasc") - self.run.middle) * p["omega"] % TWO_PI
        return p
