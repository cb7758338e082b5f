"""Bands that versions up to 0.2.0 prepared. Those kept every SFT, however faint."""

import logging
from pathlib import Path

import numpy as np

from cwtracks.data.faint import too_faint
from cwtracks.errors import InputError
from cwtracks.store import hdf5
from cwtracks.store.layout import Layout

log = logging.getLogger(__name__)


def spoiled_bands(layout: Layout) -> tuple[str, ...]:
    """Those whose spectrogram holds SFTs that would now be left out."""
    spoiled, unknown = [], []
    for name in sorted(folder.name for folder in layout.band("*").parent.glob("[0-9]*")):
        try:
            spoiled += [name] if _is_spoiled(layout.spectrogram(name)) else []
        except InputError:
            unknown.append(name)
    if spoiled:
        log.warning("%d bands, from %s Hz on, hold faint or repeated SFTs and are redone.", len(spoiled), spoiled[0])
    if unknown:
        log.warning(
            "%d bands, from %s Hz on, have no spectrogram.h5 here, and may have been searched with SFTs that are too "
            "faint to be true. If `cwtracks inspect` finds any, delete those bands' folders and run again.",
            *(len(unknown), unknown[0]),
        )
    return tuple(spoiled)


def _is_spoiled(spectrogram: Path) -> bool:
    with hdf5.read(spectrogram, "spectrogram") as file:
        if "screening" in file:
            return False
        psd, time, detector = (file[name][()] for name in ("psd", "time", "detector"))
        cleaned = "cleaning" in file
    # Equal levels betray a repeat, except that cleaning gives one level to all the SFTs that it removes whole.
    repeats = not cleaned and len(np.unique(psd)) < len(psd)
    return repeats or any(too_faint(psd[detector == k], time[detector == k]).any() for k in np.unique(detector))
