"""Find the *spoiled* bands: those whose upper limits a release up to 0.2.0 may have got wrong.

Those releases kept SFTs that were repeated or far too faint, took the noise floor to be flat across a band, and cleaned
the data as if the noise level were constant in time. A band is spoiled if its data break one of these assumptions.
The stage `prepare` gives such a band a new digest, so that it is redone while all other bands are kept.
"""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.data.faint import too_faint
from cwtracks.data.spectrogram import floor_of
from cwtracks.errors import InputError
from cwtracks.store import hdf5
from cwtracks.store.layout import Layout
from cwtracks.store.prepared import read_sfts

log = logging.getLogger(__name__)
MAX_SAMPLED_SFTS = 1000  # The noise floor is judged from a sample, so that a launch need not read every SFT.
UNSTEADY_PSD_RATIO = 2  # The noise level is unsteady if the upper decile of the PSDs is this far above the lower one.
REDONE = (
    "The limits of %d bands, from %s Hz on, are redone: they have an uneven noise floor, faint or repeated "
    "SFTs, or were cleaned in noise of changing level."
)
UNCHECKED = (
    "%d bands, from %s Hz on, lack their prepared files, so their limits cannot be checked for faint SFTs or "
    "an uneven noise floor. If `cwtracks inspect` shows either, delete those bands' folders and run again."
)


def spoiled_bands(stored: dict[str, Any], layout: Layout, is_screened: bool) -> tuple[str, ...]:
    """Return the names of the spoiled bands. `is_screened` says whether faint and repeated SFTs are now left out."""
    # The bands are examined only once. A band stays on the list after it is redone, because its digest depends on that.
    if "spoiled" in stored:
        return tuple(stored["spoiled"])
    spoiled, unknown = [], []
    for folder in sorted(layout.root.glob("bands/[0-9]*")):
        try:
            spoiled += [folder.name] if _is_spoiled(folder, is_screened) else []
        except InputError:  # The band's prepared files are missing or damaged.
            unknown.append(folder.name)
    if spoiled:
        log.warning(REDONE, len(spoiled), spoiled[0])
    if unknown and is_screened:
        log.warning(UNCHECKED, len(unknown), unknown[0])
    return tuple(spoiled)


def _is_spoiled(folder: Path, is_screened: bool) -> bool:
    """Return whether a release prepared the band in this `folder`, and its data break one of the three assumptions."""
    with hdf5.read(folder / "spectrogram.h5", "spectrogram") as file:
        # Only today's code writes this attribute. So whatever its value, a band that has it is not from a release.
        if "floor_is_even" in file.attrs:
            return False
        psd, time, detector = (file[name][()] for name in ("psd", "time", "detector"))
        # Two equal PSDs show a repeated SFT, unless the data were cleaned: all wholly removed SFTs get the same PSD.
        repeats = "cleaning" not in file and len(np.unique(psd)) < len(psd)
        # Each detector's summary of the cleaning has the share of its data that was removed.
        removed = any(summary.attrs["share"] for summary in file.get("cleaning", {}).values())
    masks = [detector == k for k in np.unique(detector)]  # Each picks one detector's own SFTs.
    # The release kept SFTs that are now screened out.
    if is_screened and (repeats or any(too_faint(psd[own], time[own]).any() for own in masks)):
        return True
    # It cleaned data whose noise level changes with time.
    if removed and any(np.quantile(psd[own], 0.9) > UNSTEADY_PSD_RATIO * np.quantile(psd[own], 0.1) for own in masks):
        return True
    # It took an uneven noise floor to be flat. `floor_of` returns None for a flat floor.
    return floor_of(read_sfts(folder / "sfts.h5", every=len(psd) // MAX_SAMPLED_SFTS + 1)) is not None
