"""z against coherence: signals keep gaining, and noise does not."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cwtracks.report.style import BLUE, GREY, ORANGE, RED, legend, log_y
from cwtracks.units import DAY

# The colour, the width and the opacity of each kind of trail, in the order in which they are drawn.
LOOKS = {
    "injections": (BLUE, 0.8, 0.35),
    "dismissed as noise": (GREY, 0.8, 0.45),
    "artefacts": (ORANGE, 0.9, 0.6),
    "signals": (RED, 1.8, 1.0),
}
TICKS = {"10 min": 600, "1 h": 3600, "6 h": 21600, "1 d": DAY, "1 week": 604800, "1 month": 2.63e6, "1 year": 3.156e7}
LOWEST_Z = 1.0


def ladder(axes: Axes, trails: Mapping[str, Sequence[np.ndarray]], tsft: float, span: float) -> None:
    """A trail has z for each rung, or NaN. The rungs double from `tsft`, and the last is `span`."""
    axes.set_xscale("log")
    for label, (colour, width, opacity) in LOOKS.items():
        points = [np.stack([_seconds(len(z), tsft, span), np.maximum(z, LOWEST_Z)], axis=1) for z in trails[label]]
        if lines := [each[np.isfinite(each[:, 1])] for each in points if np.isfinite(each[:, 1]).any()]:
            axes.add_collection(LineCollection(lines, colors=colour, linewidths=width, alpha=opacity))
            axes.plot(*np.array([line[-1] for line in lines]).T, "o", color=colour, ms=2.5 * width, alpha=opacity)
            axes.plot([], [], color=colour, label=label)
    log_y(axes)
    ticks = {label: seconds for label, seconds in TICKS.items() if tsft <= seconds <= 1.2 * span}
    axes.set_xticks(list(ticks.values()), list(ticks))
    axes.set_xticks([], minor=True)
    axes.set(xlim=(tsft / 1.2, span * 1.2), xlabel="coherence time", ylabel="$z$ in phase")
    legend(axes, 4)


def _seconds(rungs: int, tsft: float, span: float) -> np.ndarray:
    return np.append(tsft * 2.0 ** np.arange(rungs - 1), span)
