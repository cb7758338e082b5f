"""Plots of one detector's spectrogram, before and after lines and bursts were removed.

A `picture` has the cells' edges `time` and `frequency`, their excess power `before` and `after` cleaning, and the share
of each cell that was `removed`.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm

from cwtracks.report.candidate_plots import Arrays, draw_excess
from cwtracks.report.style import ORANGE, legend


def before(axes: Axes, picture: Arrays) -> None:
    """Draw the excess power before cleaning."""
    draw_excess(axes, picture["time"], picture["frequency"], picture["before"])
    legend(axes)


def after(axes: Axes, picture: Arrays) -> None:
    """Draw the excess power after cleaning, and shade in orange what was removed."""
    days = draw_excess(axes, picture["time"], picture["frequency"], picture["after"])
    # The shade is the removed share of a cell. A power of 0.4 keeps a brief artefact visible in a long cell.
    shades = LinearSegmentedColormap.from_list("removed", [(ORANGE, 0.0), (ORANGE, 1.0)])
    removed, norm = np.nan_to_num(picture["removed"].T), PowerNorm(0.4, vmin=0, vmax=1)
    axes.pcolormesh(days, picture["frequency"], removed, cmap=shades, norm=norm, rasterized=True)
    axes.fill([], [], facecolor=ORANGE, label="removed")  # for the legend
    legend(axes)
