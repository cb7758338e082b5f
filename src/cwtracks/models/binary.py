"""A star in a circular or nearly circular orbit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cwtracks.errors import InputError
from cwtracks.models.base import TWO_PI, Parameter, Range, Templates
from cwtracks.models.spindown import SpinningDown

DAY = 86400.0
MAX_ECCENTRICITY = 0.1


@dataclass(frozen=True, kw_only=True)
class Binary(SpinningDown):
    """The bank works in `omega` and `phase`, in which the template density separates.

    `phase` is `omega` times the time of the ascending node from the middle of the data.
    """

    asini: Range
    period_days: Range
    ecc: Range | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("ecc", "f1", "f2"):
            # Zero is the same as absent, and only then can the orbit be folded.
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
        tsft = self.run.tsft
        omega = (TWO_PI / (self.period_days[1] * DAY), TWO_PI / (self.period_days[0] * DAY))
        amplitude = {"f0": 1, "asini": 1, "omega": 1}
        orbit = [
            Parameter("asini", self.asini, tsft, {"f0": 1, "omega": 1}),
            # Sources are uniform in period.
            Parameter("omega", omega, tsft * self.run.duration, amplitude, prior_exponent=-2),
            Parameter("phase", (0.0, TWO_PI), tsft, amplitude, angle=True),
        ]
        if self.ecc is not None:
            orbit.append(Parameter("ecc", self.ecc, tsft, amplitude))
            orbit.append(Parameter("argp", (0.0, TWO_PI), tsft, {**amplitude, "ecc": 1}, angle=True))
        return orbit + super().parameters()

    def track(self, p: Mapping[str, Any], t: Any, doppler: Any, xp: Any) -> Any:
        anomaly = p["omega"] * t - p["phase"]
        recession = xp.cos(anomaly)
        if self.ecc is not None:
            recession = recession + p["ecc"] * xp.cos(2 * anomaly - p["argp"])
        change = self.spin_down(p, t)
        return change + (p["f0"] + change) * (doppler - p["asini"] * p["omega"] * recession)

    def to_columns(self, p: Templates) -> Templates:
        columns = {}
        for name, value in super().to_columns(p).items():
            if name == "omega":
                columns["period"] = TWO_PI / value
            elif name == "phase":
                columns["tasc"] = self.run.middle + value / p["omega"]
            else:
                columns[name] = value
        return columns

    def from_columns(self, columns: Templates) -> Templates:
        p = super().from_columns(columns)
        p["omega"] = TWO_PI / p.pop("period")
        p["phase"] = (p.pop("tasc") - self.run.middle) * p["omega"] % TWO_PI
        return p
