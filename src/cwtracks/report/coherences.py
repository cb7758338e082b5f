"""Depth against cost, as `cwtracks plan --coherences` shows it."""

from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

from cwtracks.atomic import atomic_path
from cwtracks.errors import InputError
from cwtracks.report.style import BLUE, GREY, ORANGE, STYLE, legend
from cwtracks.report.terminal import MODELLED_NOTE, rounded
from cwtracks.units import DAY


def print_coherences(found: dict[str, Any], plot: Path) -> None:
    """Print the result of `compare_coherences` as a table, and name the deepest search within the budget."""
    console, best, hours = Console(markup=False, highlight=False), found["best"], found["hours"]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title in ("coherence, s", "engine", "device hours", "of them searching", "depth"):
        table.add_column(title, justify="right", no_wrap=True)
    for row in found["rows"]:
        cells = rounded(row["hours"]), rounded(row["search_hours"]), f"{row['depth']:.1f}"
        name = f"{row['coherence']:.10g}" if row["coherence"] else "none"
        engine = row["engine"] + (f" with\noversampling {row['oversampling']:g}" if row["oversampling"] else "")
        table.add_row(name, engine, *cells, style="bold" if row is best else None)
    console.print(table)
    console.print(
        "With none, the search adds power as the paper's does. Hours cover every band and stage. Depth is the mean "
        f"over the bands, at 95 % in Gaussian noise and with one candidate per band. The plot is in {plot}."
    )
    if found["modelled"]:
        console.print(MODELLED_NOTE.format(**found))
    if found["limit"]:
        console.print(found["limit"])
    if best:
        setting = f"search.coherence: {best['coherence']:.10g}" if best["coherence"] else "no search.coherence"
        setting += f" with search.oversampling: {best['oversampling']:g}" if best["oversampling"] else ""
        console.print(f"Within {hours:g} hours the deepest is {setting}, at a depth of {best['depth']:.1f}.")
    elif hours:
        console.print(f"None fits in {hours:g} hours. Search fewer bands, narrow the model or make fewer injections.")


def draw_coherences(found: dict[str, Any], path: Path) -> None:
    """Save a plot of depth against device hours, from the result of `compare_coherences`."""
    coherent = [row for row in found["rows"] if row["coherence"]]
    paper = [row for row in found["rows"] if not row["coherence"]]  # The paper's statistic sums power.
    with matplotlib.style.context(["default", STYLE]):
        figure = Figure((6.4, 4), layout="constrained")
        if (kind := path.suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
            raise InputError(f"--plot: {path} is no kind of picture. End its name in .png, .pdf or .svg.")
        hours = "modelled device hours" if found["modelled"] else "device hours"
        axes = figure.add_subplot(xscale="log", xlabel=hours, ylabel="depth at 95 %, 1/√Hz")
        for rows, style, colour, label in ((coherent, "o-", BLUE, "in phase"), (paper, "s", ORANGE, "the paper's")):
            if rows:
                axes.plot(*([row[key] for row in rows] for key in ("hours", "depth")), style, color=colour, label=label)
        for row in coherent:
            place, days = (row["hours"], row["depth"]), row["coherence"] / DAY
            label = f"{days:.3g} d" if days >= 1 else f"{row['coherence']:g} s"
            # The best may lie close to another, so its label goes on the other side.
            offset, side = ((-4, 6), "right") if row is found["best"] else ((7, -9), "left")
            axes.annotate(label, place, xytext=offset, textcoords="offset points", ha=side, fontsize=8)
        if found["hours"]:
            axes.axvline(found["hours"], color=GREY, linestyle="--", label=f"{found['hours']:g} hours")
        axes.margins(0.1)
        axes.xaxis.set_major_formatter(lambda hours, _: rounded(hours))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        legend(axes)
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=kind, dpi=150)
