"""What the commands print on the terminal."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table

from cwtracks.data.text.spreadsheet import as_text

MOST_BANDS = 24  # rows in the table of the plan
MODELLED_NOTE = (
    "These hours are a model, and not a measurement: nothing has run on an {device}. The model rests on the output of "
    "the GPU compiler and on the card's published figures."
)


def progress(description: str) -> Callable[[Sequence[Any]], Iterable[Any]]:
    """Return a wrapper for a loop's items that draws a progress bar on standard error, if that is a terminal."""
    console = Console(stderr=True)
    return lambda items: track(items, description, console=console, transient=True, disable=not console.is_terminal)


def print_csv(table: pd.DataFrame) -> None:
    """Print the table as CSV on standard output, with its text made safe to open in a spreadsheet."""
    table = table.rename(columns=as_text)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(as_text)
    table.to_csv(sys.stdout, index=False)


def print_plan(plan: dict[str, Any]) -> None:
    """Print the result of `make_plan` as a table of bands, with notes."""
    console, bands = Console(markup=False, highlight=False), plan["bands"]
    detectors = ", ".join(f"{name} {count:,}" for name, count in plan["detectors"].items())
    sfts = f"{plan['n_sfts']:,} SFTs{'' if plan['data_on_disk'] else ' expected'} ({detectors}) of {plan['tsft']:g} s"
    in_phase = f", added in phase over {plan['coherence']:g} s" if plan["coherence"] else ""
    console.print(f"{sfts} over {plan['span_days']:.1f} days, window {plan['window']}{in_phase}")
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=0)
    hours = "modelled\nhours" if plan["modelled"] else "device\nhours"
    costs = ("templates", "boxes", "jobs", hours, "memory\nGB", "disk\nGB")
    for title in ("band\nHz", "engine", *costs, "depth", *(["h0"] if plan["h0"] else [])):
        table.add_column(title, justify="right", no_wrap=True)
    # Of too many bands, show every n-th and the last. The stride n is rounded up, so that they fit in MOST_BANDS rows.
    shown = bands if len(bands) <= MOST_BANDS else bands[: -1 : -(-len(bands) // (MOST_BANDS - 1))] + bands[-1:]
    for band in shown:
        table.add_row(f"{band['band']:.3f}", band["engine"], *_figures(band), end_section=band is shown[-1])
    table.add_row("total", "", *_figures(plan), style="bold")
    console.print(table)
    if len(shown) < len(bands):
        console.print(f"{len(shown)} of {len(bands):,} bands are shown; --json has all.")
    # Each engine is explained once, by the lowest band that uses it.
    for band in {band["engine"]: band for band in reversed(bands)}.values():
        console.print(f"Engine {band['engine']} at {band['band']:.3f} Hz: {band['reason']}.")
    console.print(
        f"Jobs are search jobs, of {plan['all_jobs']:,} in all. Hours cover every stage, on {plan['device']}; "
        "`cwtracks bench` measures this device. Memory is the largest job's request. Depth is that expected at 95 % in "
        f"Gaussian noise, with one candidate per band and a mean mismatch of {plan['mismatch']:.2f}."
        + (" h0 is the config's √Sn over the depth; the last row has the lowest." if plan["h0"] else "")
    )
    if plan["gpu_hours"]:
        console.print(f"The jobs that have a GPU take {rounded(plan['gpu_hours'])} of those hours.")
    if plan["modelled"]:
        console.print(MODELLED_NOTE.format(**plan))
    console.print("--coherences shows what more hours would buy.")
    if plan["follow_hours"]:
        console.print(f"The follow-up takes {plan['follow_hours']:.3g} of those hours, if the candidates are noise.")
    if thin := [band for band in bands if band["oversampling_needed"]]:
        worst = max(thin, key=lambda band: band["oversampling_needed"])
        console.print(
            f"The bank is thin in {len(thin):,} of {len(bands):,} bands: at {worst['band']:.3f} Hz it loses "
            f"{worst['mismatch']:.0%} of a signal's z. To lose about {worst['usual_mismatch']:.0%}, raise "
            f"search.oversampling from {worst['oversampling']:g} to {worst['oversampling_needed']:g}, or set it to "
            "auto."
        )


def _figures(row: dict[str, Any]) -> list[str]:
    """Return the numeric cells of the plan's table, for one band or for the total."""
    boxes = f"{row['boxes']:,}" if row["boxes"] < 1e7 else f"{row['boxes']:.2e}"
    sizes = [f"{row['templates']:.2e}", boxes, f"{row['jobs']:,}"]
    costs = [rounded(row["device_hours"]), f"{row['memory_gb']:.1f}", rounded(row["disk_gb"])]
    return [*sizes, *costs, f"{row['depth']:.1f}", *([f"{row['h0']:.1e}"] if row["h0"] else [])]


def rounded(value: float) -> str:
    """Format to three significant digits, or to a whole number from 100 up."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
