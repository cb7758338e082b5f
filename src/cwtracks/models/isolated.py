"""A star on its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cwtracks.models.base import Range
from cwtracks.models.spindown import SpinningDown


@dataclass(frozen=True, kw_only=True)
class Isolated(SpinningDown):
    f1: Range | None = (0.0, 0.0)

    def track(self, p: Mapping[str, Any], t: Any, doppler: Any, xp: Any) -> Any:
        change = self.spin_down(p, t)
        return change + (p["f0"] + change) * doppler
