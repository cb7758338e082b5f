"""The slow change of a star's own frequency."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cwtracks.models.base import Model, Parameter, Range, Run


def reference_time_in(run: Run, ref_time: float | None) -> float:
    """Also for stored results, whose model may no longer be at hand."""
    return run.middle if ref_time is None else ref_time


@dataclass(frozen=True, kw_only=True)
class SpinningDown(Model):
    """`f0` holds at the GPS time `ref_time`, by default the middle of the data."""

    f1: Range | None = None
    f2: Range | None = None
    ref_time: float | None = None

    @property
    def reference_time(self) -> float:
        return reference_time_in(self.run, self.ref_time)

    def parameters(self) -> list[Parameter]:
        """Eq. (27), for the most that a term changes in the run: `f1` × span, and `f2` × (span / 2)² / 2."""
        tsft, span = self.run.tsft, self.run.duration
        orders = [("f1", self.f1, tsft * span), ("f2", self.f2, tsft * span**2 / 8)]
        return [Parameter(name, bounds, density) for name, bounds, density in orders if bounds is not None]

    def spin_down(self, p: Mapping[str, Any], t: Any) -> Any:
        """The star's frequency less `f0`, in Hz."""
        age = t + (self.run.middle - self.reference_time)
        change = p["f1"] * age if self.f1 is not None else 0.0
        return change + 0.5 * p["f2"] * age * age if self.f2 is not None else change
