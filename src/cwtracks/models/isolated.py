"""A star on its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cwtracks.models.base import Range
from cwtracks.models.spindown import SpinningDown


@dataclass(frozen=True, kw_only=True)
class Isolated(SpinningDown):
    """A star on its own: the track of Eq. (2) with no orbit, and with spin-down.

    The resolutions are those of Eq. (A1) in frequency, Eq. (A2) on the sky and Eq. (27) in spin-down.

    Parameters
    ----------
    f1 : Range, default (0, 0)
        The first derivative of the frequency, in Hz/s. It is negative for a star that slows down.
    f2 : Range, optional
        The second derivative, in Hz/s².
    ref_time : float, optional
        When `f0` and `f1` hold, in GPS seconds: by default the middle of the data.
    run, alpha, delta, roemer_delay
        As for `Model`. The sky is in radians.

    Examples
    --------
    >>> import numpy as np
    >>> from cwtracks import Isolated
    >>> from cwtracks.models import Run
    >>> model = Isolated(run=Run(1024, 1238166018, 1240758018), f1=(-1e-9, 0))
    >>> model.columns
    ['f0', 'alpha', 'delta', 'f1']

    A million seconds after `ref_time`, spin-down has taken 1 mHz and the detector's approach adds 10 mHz:

    >>> print(f"{model.track({'f0': 100.0, 'f1': -1e-9}, t=1e6, doppler=1e-4, xp=np):.4f} Hz")
    0.0090 Hz
    """

    f1: Range | None = (0.0, 0.0)

    @property
    def has_standard_track(self) -> bool:
        return self._has_same_track_as(Isolated)

    def track(self, p: Mapping[str, Any], t: Any, doppler: Any, xp: Any) -> Any:
        """Return Eq. (2) less `f0`, in Hz, with no orbit and with the spin-down added."""
        change = self.spin_down(p, t)
        return change + (p["f0"] + change) * doppler
