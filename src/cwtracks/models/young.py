"""An isolated star whose ranges of spin-down follow from its age and its braking index."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cwtracks.errors import InputError
from cwtracks.models.base import Parameter, Range
from cwtracks.models.isolated import Isolated
from cwtracks.units import YEAR


@dataclass(frozen=True, kw_only=True)
class YoungStar(Isolated):
    """What `isolated` becomes with `age_years` or `braking_index`, which replace the ranges `f1` and `f2`.

    A star that brakes as f1 ∝ -fⁿ has f2 = n f1² / f. If it was born much faster, its age is τ = -f / ((n - 1) f1). So
    for any n of 2 or more, f1 lies between -f / τ and 0.
    """

    age_years: float | None = None
    braking_index: Range | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.age_years is not None and not 1 <= self.age_years <= 1e11:
            raise InputError(f"model.age_years: {self.age_years:g} is no star's age. Give 1 to 1e11 years.")
        if self.braking_index is not None and self.age_years is None and not any(self.f1 or ()):
            raise InputError("model.braking_index: it gives f2 from f1, which is zero here. Give `age_years` or `f1`.")
        # A model has a parameter only if it has a range for it. `axes` replaces these by the band's own.
        for name, source in (("f1", self.age_years), ("f2", self.braking_index)):
            if source is not None:
                object.__setattr__(self, name, (0.0, 0.0))

    def axes(self, band: Range) -> list[Parameter]:
        """Return the axes for a `band`. That of `f2` spans the `dependent_ranges` of all its templates."""
        assert self.f1 is not None
        bounds = {"f1": self.f1 if self.age_years is None else (-band[1] / (self.age_years * YEAR), 0.0)}
        if self.braking_index is not None:
            low, high = bounds["f1"]
            # f1² is least at the f1 that is nearest to zero, and greatest at one of the ends.
            slopes = low, high, min(max(low, 0.0), high)
            corners = [n * f1**2 / f0 for n in self.braking_index for f1 in slopes for f0 in band]
            bounds["f2"] = min(corners), max(corners)
        return [replace(axis, bounds=bounds.get(axis.name, axis.bounds)) for axis in super().axes(band)]

    def dependent_ranges(self, p: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
        if self.braking_index is None:
            return {}
        (low, high), scale = self.braking_index, p["f1"] ** 2 / p["f0"]
        return {"f2": (low * scale, high * scale)}
