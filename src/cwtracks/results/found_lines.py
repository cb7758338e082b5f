"""The artefacts that cleaning found, as lists that `data.lines` reads."""

from collections.abc import Collection, Iterable
from pathlib import Path

from cwtracks.atomic import write_text
from cwtracks.data.cleaning.summary import LINE_SHARE
from cwtracks.results.band import BandResult
from cwtracks.store.layout import found_lines_name


def write_found_lines(bands: Iterable[BandResult], folder: Path, in_use: Collection[Path]) -> None:
    """Write a list of the found lines for each detector.

    Lists that earlier settings left in the folder are deleted, except the files `in_use` by the config.
    """
    rows: dict[str, list[str]] = {}  # the lines of text of each file, by its name
    for result in bands:
        for detector in result.cleaned:
            title = f"# Artefacts that cleaning found in {detector}: fmin,fmax,description"
            rows.setdefault(found_lines_name(detector), [title]).extend(_rows(result, detector))
    for name, listed in rows.items():
        write_text(folder / name, "\n".join(listed) + "\n")
    for path in folder.glob(found_lines_name("??")):  # The pattern matches the name of any detector.
        if path.name not in rows and path.resolve() not in in_use:
            path.unlink()


def _rows(result: BandResult, detector: str) -> Iterable[str]:
    """Yield the lines of text for one band and one detector.

    Brief artefacts and whole SFTs become comments, since a line in `data.lines` counts at all times.
    """
    # `found` has a row for each artefact: its edges in Hz, the share of the SFTs that it spoils, and its GPS times.
    # `whole` has a row for each stretch of SFTs that were removed whole.
    found, whole = (result.arrays(f"cleaning/{detector}/{kind}") for kind in ("found", "whole"))
    yield f"# band {result.band.name} Hz"
    for low, high, share, start, end in zip(*(found[k] for k in ("low", "high", "share", "start", "end")), strict=True):
        when = f"for {100 * share:.3g} per cent of the time between GPS {start:.0f} and {end:.0f}"
        yield f"# brief: {low:.6f} to {high:.6f} Hz {when}" if share < LINE_SHARE else f"{low:.6f},{high:.6f},{when}"
    for start, end in zip(whole["start"], whole["end"], strict=True):
        yield f"# whole SFTs from GPS {start:.0f} to {end:.0f}"
