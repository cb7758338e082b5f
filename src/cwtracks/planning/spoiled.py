"""Bands that versions up to 0.2.0 may have got wrong.

Those kept every SFT, however faint, took the noise floor as flat, and cleaned as if the noise level were steady.
"""

import logging
from pathlib import Path

import numpy as np

from cwtracks.data.faint import too_faint
from cwtracks.data.spectrogram import floor_of
from cwtracks.errors import InputError
from cwtracks.store import hdf5
from cwtracks.store.layout import Layout
from cwtracks.store.prepared import read_sfts

log = logging.getLogger(__name__)
SAMPLE_SFTS = 1000
UNSTEADY = 2  # the ratio of the upper to the lower decile of a detector's PSDs


def spoiled_bands(layout: Layout, is_screened: bool) -> tuple[str, ...]:
    """Those whose prepared files hold an uneven floor, SFTs that would now be left out, or doubtful cleaning."""
    spoiled, unknown = [], []
    for folder in sorted(layout.root.glob("bands/[0-9]*")):
        try:
            spoiled += [folder.name] if _is_spoiled(folder, is_screened) else []
        except InputError:
            unknown.append(folder.name)
    if spoiled:
        log.warning(
            "The limits of %d bands, from %s Hz on, are redone: they have an uneven noise floor, faint or repeated "
            "SFTs, or were cleaned in noise of changing level.",
            *(len(spoiled), spoiled[0]),
        )
    if unknown and is_screened:
        log.warning(
            "%d bands, from %s Hz on, lack their prepared files, so their limits cannot be checked for faint SFTs or "
            "an uneven noise floor. If `cwtracks inspect` shows either, delete those bands' folders and run again.",
            *(len(unknown), unknown[0]),
        )
    return tuple(spoiled)


def _is_spoiled(folder: Path, is_screened: bool) -> bool:
    with hdf5.read(folder / "spectrogram.h5", "spectrogram") as file:
        if "floor_is_even" in file.attrs:  # only later versions record it
            return False
        psd, time, detector = (file[name][()] for name in ("psd", "time", "detector"))
        # Equal levels betray a repeat, except that cleaning gives one level to all the SFTs that it removes whole.
        repeats = "cleaning" not in file and len(np.unique(psd)) < len(psd)
        removed = any(each.attrs["share"] for each in file.get("cleaning", {}).values())
    rows = [detector == k for k in np.unique(detector)]
    if is_screened and (repeats or any(too_faint(psd[own], time[own]).any() for own in rows)):
        return True
    if removed and any(np.quantile(psd[own], 0.9) > UNSTEADY * np.quantile(psd[own], 0.1) for own in rows):
        return True
    return floor_of(read_sfts(folder / "sfts.h5", every=len(psd) // SAMPLE_SFTS + 1)) is not None
