"""One candidate: its track over the spectrogram, and how its z builds up."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from cwtracks.data.text.lines import Line
from cwtracks.report.style import BLUE, GREY, INK, ORANGE, RED, SERIES, legend
from cwtracks.units import DAY

Arrays = dict[str, np.ndarray]
DARKEST = 5.0  # standard deviations
LEAST_MARGIN = 12  # rows of the thumbnail on each side of the track


def view(thumbnail: Arrays, portrait: Arrays) -> slice:
    """The thumbnail's rows around the track."""
    low, high = thumbnail["frequency"].searchsorted([portrait["frequency"].min(), portrait["frequency"].max()])
    margin = max(LEAST_MARGIN, (high - low) // 2)
    return slice(max(low - 1 - margin, 0), min(high + margin, len(thumbnail["frequency"]) - 1))


def lines_in_view(thumbnail: Arrays, portrait: Arrays, lines: Sequence[Line]) -> list[Line]:
    rows = view(thumbnail, portrait)
    low, high = thumbnail["frequency"][[rows.start, rows.stop]]
    return [line for line in lines if line.high >= low and line.low <= high]


def draw_excess(axes: Axes, time: np.ndarray, frequency: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """A spectrogram in σ, from the edges of its cells. Gives those in time as days."""
    days = (time - time[0]) / DAY
    mesh = axes.pcolormesh(days, frequency, excess.T, cmap="Greys", vmin=-1, vmax=DARKEST, rasterized=True)
    axes.set_facecolor("#e3eef7")  # gaps in the data
    axes.figure.colorbar(mesh, label="excess power (σ)", extend="both", pad=0.02, aspect=28)
    if np.isnan(excess).any():
        axes.fill([], [], facecolor=axes.get_facecolor(), edgecolor=BLUE, lw=0.3, label="no data")
    axes.set(xlim=days[[0, -1]], ylim=frequency[[0, -1]], xlabel=_days(time[0]), ylabel="frequency (Hz)")
    return np.asarray(days)


def track(axes: Axes, thumbnail: Arrays, portrait: Arrays, lines: Sequence[Line]) -> None:
    rows, start = view(thumbnail, portrait), thumbnail["time"][0]
    draw_excess(
        axes, thumbnail["time"], thumbnail["frequency"][rows.start : rows.stop + 1], thumbnail["excess"][:, rows]
    )
    axes.plot((portrait["time"] - start) / DAY, portrait["frequency"], color=RED, lw=1.1, label="track")
    for k, (low, high) in enumerate(sorted({(line.low, line.high) for line in lines})):
        # The dashed edge keeps a line of no width visible.
        label = None if k else "known line"
        axes.axhspan(low, high, facecolor=(ORANGE, 0.2), edgecolor=ORANGE, ls="--", lw=0.9, label=label)
    legend(axes)


def build_up(axes: Axes, portrait: Arrays, detectors: Sequence[str], start: float) -> None:
    days = (portrait["time"] - start) / DAY
    axes.plot(days, portrait["build_up"].sum(axis=0), color=INK, label="total" if len(detectors) > 1 else detectors[0])
    if len(detectors) > 1:
        for k, (name, share) in enumerate(zip(detectors, portrait["build_up"], strict=True)):
            axes.plot(days, share, color=SERIES[k % len(SERIES)], lw=1.1, label=name)
    axes.plot(days, portrait["expected"], color=GREY, ls="--", lw=1.1, label="steady signal", zorder=1)
    axes.set(xlim=(0, days[-1]), xlabel=_days(start), ylabel="contribution to $z$ so far")
    legend(axes, 4)


def _days(start: float) -> str:
    return f"days from GPS {start:.0f}"
